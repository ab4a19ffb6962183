"""Every private name of Ray that Kaa-Ray uses. Any version of Ray may drop one."""

import pkgutil
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import ray

from kaa_ray.errors import ClusterError

# A private Ray is not started without these. Each has what it is needed for.
API_SERVER = "ray._private.node.Node.start_api_server"
OPEN_TO_NETWORK = "ray._private.ray_constants.ENABLE_RAY_CLUSTER"
READ_SETTINGS = "ray._raylet.Config.initialize"
TOKEN_LOADER = "ray._raylet.AuthenticationTokenLoader.instance"
FORGET_TOKEN = "ray._raylet.AuthenticationTokenLoader.reset_cache"
SAFEGUARDS = {
    API_SERVER: "keep it from asking cloud metadata addresses",
    OPEN_TO_NETWORK: "keep it on loopback",
    **dict.fromkeys((READ_SETTINGS, TOKEN_LOADER, FORGET_TOKEN), "give it a token of its own"),
}

# Without these the work is the same, but noisier or slower to fail.
PRINT_WORKER_LOGS = "ray._private.worker.print_to_stdstream"
FIND_CLUSTER = "ray._private.services.canonicalize_bootstrap_address"
THIS_WORKER = "ray._private.worker.global_worker"
SESSION_FOLDER = "ray._private.worker._global_node.get_session_dir_path"


def find(name: str) -> Any:
    """None if this version of Ray has no such name."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def silenced(name: str) -> AbstractContextManager[object]:
    """Within this block the function does nothing."""
    return nullcontext() if find(name) is None else mock.patch(name)


def require_safeguards() -> None:
    for name, purpose in SAFEGUARDS.items():
        if find(name) is None:
            raise unsafe_ray(f"it has no {name}, which is needed to {purpose}")


def unsafe_ray(reason: str) -> ClusterError:
    return ClusterError(
        f"Ray {ray.__version__} cannot be used as a private Ray: {reason}. Install the version in "
        "Kaa-Ray's constraints.txt, or use --ray off, or give the address of a cluster."
    )
