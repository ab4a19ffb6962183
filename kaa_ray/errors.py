"""The errors that Kaa-Ray raises on purpose. Each message names the cause and a remedy."""

import difflib
from collections.abc import Iterable


class KaaRayError(Exception):
    """Base of every error below."""

    exit_status = 4


class InputError(KaaRayError, ValueError):
    """A model, spec, sweep or option is wrong, or past a limit."""

    exit_status = 2


class StorageError(KaaRayError):
    """Results could not be written or read."""


class ClusterError(KaaRayError):
    """Ray could not be started or reached, or lost the work."""


def shorten(text: str, length: int = 60) -> str:
    """Users' text as it may stand in a message: short, on one line, with no control codes."""
    cut = text if len(text) <= length else text[: length - 1] + "…"
    return printable(cut)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def without_secrets(location: str) -> str:
    """A URI without its user, password and query. A path is returned as it is.

    A password may hold any character unescaped, so all that precedes the last "@" is left out.
    """
    scheme, separator, rest = location.partition("://")
    if not separator:
        return location
    credentials, _, place = rest.rpartition("@")
    if "=" in credentials.partition("?")[2]:  # That "@" may be inside the query.
        return f"{scheme}://…"
    return f"{scheme}://{place.partition('?')[0]}"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    by_lower = {name.lower(): name for name in names}
    close = difflib.get_close_matches(word[:100].lower(), by_lower, n=1, cutoff=0.6)
    if close:
        return f"Did you mean '{shorten(by_lower[close[0]])}'?"
    return f"Choose from: {shorten(', '.join(names), 300)}." if names else "None is declared."
