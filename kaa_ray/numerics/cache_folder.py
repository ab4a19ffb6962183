"""Where what is built once for each machine is kept."""

import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cache_folder() -> Path:
    """The first of the usual places that can be written."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    user = os.getuid() if hasattr(os, "getuid") else 0
    shared = Path(tempfile.gettempdir(), f"kaa-ray-{user}")
    for folder in (Path(os.environ.get("KAA_RAY_CACHE") or Path(home, "kaa-ray")), shared):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so in a shared place it must be this user's own.
            if folder != shared or folder.lstat().st_uid == user:
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return Path(tempfile.mkdtemp(prefix="kaa-ray-"))
