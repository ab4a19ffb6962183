"""The models that ship with the package."""

from functools import cache
from pathlib import Path


@cache
def bundled_models() -> dict[str, Path]:
    """Each model's file by name: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "bundled" if (package / "bundled").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
