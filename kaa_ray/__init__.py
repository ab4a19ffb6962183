"""Sound reachability analysis of nonlinear maps and ODEs, with parallelotope bundles.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from kaa_ray.version import VERSION

if TYPE_CHECKING:
    from kaa_ray.api import load_model as load_model
    from kaa_ray.api import open_results as open_results
    from kaa_ray.api import reach as reach
    from kaa_ray.api import sweep as sweep
    from kaa_ray.api import verify as verify
    from kaa_ray.errors import ClusterError as ClusterError
    from kaa_ray.errors import InputError as InputError
    from kaa_ray.errors import KaaRayError as KaaRayError
    from kaa_ray.errors import StorageError as StorageError
    from kaa_ray.readers.model import Model as Model
    from kaa_ray.results.flowpipe import Flowpipe as Flowpipe
    from kaa_ray.results.stored import Results as Results
    from kaa_ray.results.stored import SweepResult as SweepResult
    from kaa_ray.results.verdict import Verdict as Verdict
    from kaa_ray.sets.bundle import Bundle as Bundle
    from kaa_ray.sets.parallelotope import Parallelotope as Parallelotope
    from kaa_ray.templates.automatic import Automatic as Automatic
    from kaa_ray.templates.dynamic import Dynamic as Dynamic
    from kaa_ray.templates.static import Random as Random
    from kaa_ray.templates.static import Static as Static
    from kaa_ray.templates.strategy import Context as Context
    from kaa_ray.templates.strategy import TemplateStrategy as TemplateStrategy

_HOMES = {
    **dict.fromkeys(("load_model", "reach", "verify", "sweep", "open_results"), "api"),
    **dict.fromkeys(("KaaRayError", "InputError", "StorageError", "ClusterError"), "errors"),
    **dict.fromkeys(("TemplateStrategy", "Context"), "templates.strategy"),
    **dict.fromkeys(("Static", "Random"), "templates.static"),
    "Automatic": "templates.automatic",
    "Dynamic": "templates.dynamic",
    "Model": "readers.model",
    "Flowpipe": "results.flowpipe",
    "Bundle": "sets.bundle",
    "Parallelotope": "sets.parallelotope",
    "Verdict": "results.verdict",
    "Results": "results.stored",
    "SweepResult": "results.stored",
}
__all__ = sorted(_HOMES)
__version__ = VERSION


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'kaa_ray' has no attribute {name!r}")
    return getattr(import_module(f"kaa_ray.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
