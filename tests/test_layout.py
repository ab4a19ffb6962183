"""The shape of the source and of the public interface."""

import inspect
import pkgutil
from pathlib import Path

import kaa_ray as kr
from kaa_ray.readers.document import KEYS
from kaa_ray.runs.options import OPTIONS

PACKAGE = Path(kr.__file__).parent
PLACE = {"model", "templates", "ray", "grain", "workers", "out", "progress"}


def test_no_package_outgrows_its_job():
    sizes = {
        init.parent.name: len(list(init.parent.glob("*.py")))
        for init in PACKAGE.rglob("__init__.py")
    }
    assert {name: size for name, size in sizes.items() if size > 16} == {}


def test_no_module_hides_a_public_name():
    assert {module.name for module in pkgutil.iter_modules([str(PACKAGE)])} & set(
        kr.__all__
    ) == set()
    assert all(callable(getattr(kr, name)) for name in kr.__all__)


def test_the_python_signatures_take_every_option_and_every_key():
    for call, command in ((kr.reach, "run"), (kr.verify, "verify")):
        options = {
            k for k, o in OPTIONS.items() if o.command in (None, command) and not o.of_templates
        }
        assert inspect.signature(call).parameters.keys() - PLACE == options
    assert inspect.signature(kr.Model).parameters.keys() == {*KEYS, "states"}
