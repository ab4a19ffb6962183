"""Sound reachability analysis of discrete-time nonlinear systems, with parallelotope bundles.

Names are imported on first use, so that the command line starts quickly.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kaa_ray.api import load_model as load_model
    from kaa_ray.api import open_results as open_results
    from kaa_ray.api import reach as reach
    from kaa_ray.api import sweep as sweep
    from kaa_ray.api import verify as verify
    from kaa_ray.distributed.ledger import SweepResult as SweepResult
    from kaa_ray.errors import ClusterError as ClusterError
    from kaa_ray.errors import InputError as InputError
    from kaa_ray.errors import KaaRayError as KaaRayError
    from kaa_ray.errors import StorageError as StorageError
    from kaa_ray.model.model import Model as Model
    from kaa_ray.reach.flowpipe import Flowpipe as Flowpipe
    from kaa_ray.sets.bundle import Bundle as Bundle
    from kaa_ray.sets.parallelotope import Parallelotope as Parallelotope
    from kaa_ray.store.results import Results as Results
    from kaa_ray.templates.automatic import Automatic as Automatic
    from kaa_ray.templates.dynamic import Dynamic as Dynamic
    from kaa_ray.templates.static import Random as Random
    from kaa_ray.templates.static import Static as Static
    from kaa_ray.templates.strategy import Context as Context
    from kaa_ray.templates.strategy import TemplateStrategy as TemplateStrategy
    from kaa_ray.verify.verdict import Verdict as Verdict

_HOMES = {
    **dict.fromkeys(("load_model", "reach", "verify", "sweep", "open_results"), "api"),
    **dict.fromkeys(("KaaRayError", "InputError", "StorageError", "ClusterError"), "errors"),
    **dict.fromkeys(("TemplateStrategy", "Context"), "templates.strategy"),
    **dict.fromkeys(("Static", "Random"), "templates.static"),
    "Automatic": "templates.automatic",
    "Dynamic": "templates.dynamic",
    "Model": "model.model",
    "Flowpipe": "reach.flowpipe",
    "Bundle": "sets.bundle",
    "Parallelotope": "sets.parallelotope",
    "Verdict": "verify.verdict",
    "Results": "store.results",
    "SweepResult": "distributed.ledger",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name == "__all__":
            return sorted(_HOMES)
        if name == "__version__":
            return import_module("kaa_ray.version").VERSION
        if name not in _HOMES:
            raise AttributeError(f"module 'kaa_ray' has no attribute {name!r}")
        return getattr(import_module(f"kaa_ray.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: object) -> None:
        # Importing the packages reach/ and verify/ must not hide the functions of those names.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted(_HOMES)


sys.modules[__name__].__class__ = _Package
