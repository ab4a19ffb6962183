"""The shape of the source and of the public interface."""

import inspect
import pkgutil
import re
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


def public_callables():
    for name in kr.__all__:
        yield name, (thing := getattr(kr, name))
        is_ours = inspect.isclass(thing) and not issubclass(thing, Exception)
        for member, value in inspect.getmembers(thing, inspect.isroutine) if is_ours else ():
            if not member.startswith("_") and value.__module__.startswith("kaa_ray"):
                yield f"{name}.{member}", value


def test_help_explains_every_argument_and_its_default():
    gaps = []
    for name, thing in public_callables():
        text = inspect.getdoc(thing) or ""
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        arguments = {} if is_error else dict(inspect.signature(thing).parameters)
        arguments.pop("self", None)
        gaps += [name] * (not text)
        for key, argument in arguments.items():
            entry = re.search(rf"^    {key}: .*(\n     .*)*", text, re.MULTILINE)
            said = entry[0] if entry else text * (f"``{key}``" in text)
            if not said or (
                argument.default is not argument.empty and "default" not in said.lower()
            ):
                gaps.append(f"{name}({key})")
    assert gaps == []
