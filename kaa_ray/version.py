"""The version of Kaa-Ray, which every stored run records."""

import re

VERSION = "0.2.0"


def release(version: str) -> tuple[int, ...]:
    """A version's numbers, which sort as versions do."""
    return tuple(map(int, re.findall(r"[0-9]{1,9}", f"{version}.0.0.0")[:3]))
