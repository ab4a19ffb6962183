"""Where a command runs. Reading this needs no Ray."""

import os
from typing import NamedTuple

from kaa_ray.errors import InputError, shorten, suggest, without_secrets
from kaa_ray.readers.document import whole_number
from kaa_ray.readers.scope import entry

_GRAINS = ("auto", "pair")


class Placement(NamedTuple):
    """``ray`` is "off", "local", "auto" or an address."""

    ray: str
    grain: str
    workers: int | None


def choose_placement(
    ray: str | None, grain: str | None, workers: int | None, default: str
) -> Placement:
    address = str(ray or os.environ.get("RAY_ADDRESS") or default).strip()
    if "@" in address or "?" in address:
        shown = without_secrets(address if "://" in address else f"://{address}").lstrip(":/")
        raise InputError(
            f"ray: the address {shorten(shown)} cannot carry a user, a password or a query. "
            "Leave them out, and set RAY_AUTH_TOKEN if the cluster needs a token."
        )
    if address.startswith(("http://", "https://")):
        raise InputError(
            f"ray: {shorten(address)} is the address for Ray Jobs. Use scripts/submit with it, "
            "or give the cluster's own address, as in 10.0.0.1:6379."
        )
    port = address.rpartition(":")[2]
    if address not in ("off", "local", "auto") and not (
        ":" in address and port.isdecimal() and int(port[:9]) < 65536
    ):
        hint = suggest(address, ("off", "local", "auto", "HOST:PORT"))
        raise InputError(f"ray: '{shorten(address)}' is not a choice. {hint}")
    if grain not in (None, *_GRAINS):
        raise InputError(
            f"grain: '{shorten(str(grain))}' is not a choice. {suggest(str(grain), _GRAINS)}"
        )
    with entry("", "workers"):
        return Placement(
            address, grain or "auto", None if workers is None else whole_number(workers, 1, 10**6)
        )
