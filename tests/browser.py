"""Opens a local page in Chromium, with no network."""

import os
import subprocess

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync dump-dom virtual-time-budget=5000"
)


def dom_of(path):
    """The page once its scripts have run."""
    flags = [f"--{flag}" for flag in FLAGS.split()] + ["--no-sandbox"] * (os.geteuid() == 0)
    command = [
        "chromium",
        *flags,
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={path.parent}/profile",
        path.as_uri(),
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
