"""A model as plain text and numbers: its keys checked for shape, and written back as TOML."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from decimal import Decimal
from functools import cached_property, partial
from typing import Any, TypeVar

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.expression import names_in, postorder
from kaa_ray.model.numbers import describe, exact, format_number
from kaa_ray.readers.advice import advice
from kaa_ray.readers.parser import NAME, normal_name, parse_expression
from kaa_ray.readers.scope import entry, is_name

T = TypeVar("T")
Bounds = tuple[str, str]
INTEGRATORS = ("euler", "rk4", "validated")
TIMES = ("duration", "dt")
_DECIMAL = re.compile(r"-?(inf|(0|[1-9][0-9]{0,17})(\.[0-9]+)?(e-?[0-9]+)?)")


@dataclass(frozen=True)
class Document:
    """The entries of a model file. Every number is held as exact text."""

    name: str = "model"
    description: str = ""
    steps: int | None = None
    duration: str | None = None
    dt: str | None = None
    integrator: str | None = None
    substeps: int | None = None
    templates: tuple[tuple[str, ...], ...] = ()
    assume: tuple[str, ...] = ()
    spec: str | None = None
    pave: tuple[str, ...] = ()
    ode: dict[str, str] = field(default_factory=dict)
    next: dict[str, str] = field(default_factory=dict)
    initial: dict[str, Bounds] = field(default_factory=dict)
    constants: dict[str, str] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Bounds] = field(default_factory=dict)
    inputs: dict[str, Bounds] = field(default_factory=dict)

    @property
    def scheme(self) -> str:
        return self.integrator or ("euler" if self.duration is None else "validated")

    @property
    def is_validated(self) -> bool:
        return bool(self.ode) and self.scheme == "validated"

    def setting(self, name: str) -> Bounds | None:
        """The present value or range of something that ``set`` can change."""
        value = self.constants.get(name, {"dt": self.dt, "duration": self.duration}.get(name))
        ranges = self.initial | self.parameters | self.inputs
        return ranges.get(name, None if value is None else (value, value))

    @cached_property
    def fingerprint(self) -> str:
        """Covers all that a run's result depends on. The spec in use is one of its settings."""
        text = replace(self, description="", spec=None).to_toml()
        return hashlib.sha256(text.encode()).hexdigest()

    def entries(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in KEYS}

    def to_toml(self) -> str:
        top, tables = [], []
        for key, value in self.entries().items():
            if isinstance(value, dict):
                if value:
                    tables += ["", f"[{key}]"]
                    tables += [f"{_key(k)} = {_entry(key, v)}" for k, v in value.items()]
            elif key == "templates" and value:
                top += ["templates = [", *(f"    {_value(row)}," for row in value), "]"]
            elif value not in (None, "", ()):
                top.append(f"{key} = {_number(value) if key in TIMES else _value(value)}")
        return "\n".join(top + tables) + "\n"


KEYS = tuple(item.name for item in fields(Document))
SETTINGS = KEYS[: KEYS.index("ode")]
_EXPRESSION_TABLES = ("ode", "next", "definitions")
_RANGE_TABLES = ("initial", "parameters", "inputs")


def _value(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_]+", key) else _value(key)


def _number(text: str) -> str:
    return text if _DECIMAL.fullmatch(text) else _value(text)


def _entry(table: str, value: str | Bounds) -> str:
    if isinstance(value, str):
        return _number(value) if table == "constants" else _value(value)
    low, high = map(_number, value)
    return low if low == high else f"[{low}, {high}]"


def as_text(value: object, declared: Collection[str] = ()) -> str:
    """An expression given as text, a number or a sympy object, as text for a model that has
    ``declared`` some names."""
    if isinstance(value, str):
        return _string(value).strip()
    if type(value).__module__.startswith("sympy."):
        from kaa_ray.readers.from_sympy import sympy_to_text

        return sympy_to_text(value, declared)
    if callable(value):
        raise InputError(
            "expected an expression as text, not a function. One function may give all the laws, "
            'as in next=f, states=["x", "y"].'
        )
    if isinstance(value, Mapping | list | tuple | bool):
        raise InputError(f"expected a number or an expression in quotes, not {describe(value)}.")
    return format_number(exact(value))


def _constant(value: object, declared: Collection[str]) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        return as_text(value, declared)
    in_a_function = "Build the model in Python, from a function: kr.Model(ode=f, states=…)."
    if any(isinstance(item, list | tuple) for item in value):
        raise InputError(f"a constant is one number, not a matrix. {in_a_function}")
    if len(value) != 2:
        raise InputError(
            f"a constant is one number, not a vector. Name each entry, or try several values in a "
            f"sweep. {in_a_function}"
        )
    raise InputError(
        "a constant is one number. For an unknown value in a range, "
        + advice("move it to [parameters].", "move it to parameters={…}.")
    )


def as_bounds(value: object, declared: Collection[str]) -> Bounds:
    if hasattr(value, "tolist"):
        value = value.tolist()
    ends = value if isinstance(value, list | tuple) else [value, value]
    if len(ends) != 2:
        comma = " Decimals use a point, not a comma." if len(ends) in (3, 4) else ""
        raise InputError(f"expected [lower, upper] or one number, not {len(ends)} values.{comma}")
    low, high = (_end(end, declared) for end in ends)
    return low, high


def _end(value: object, declared: Collection[str]) -> str:
    if isinstance(value, float | Decimal) and str(value).lstrip("-").lower().startswith("inf"):
        return "inf" if value == math.inf else "-inf"
    text = as_text(value, declared)
    if text == "inf" and getattr(value, "is_Symbol", False):
        return "(inf)"  # Bare, this name would mean "no bound".
    plain = text.replace("−", "-").replace("∞", "inf").lstrip("+")
    return plain if plain in ("inf", "-inf") else text


def _string(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"expected text in quotes, not {describe(value)}.")
    return value.encode(errors="replace").decode()


def whole_number(value: object, least: int, most: int) -> int:
    amount = None if isinstance(value, str | bool | list | dict) else exact(value)
    if amount is None or amount.denominator != 1 or amount < least:
        raise InputError(f"expected a whole number of at least {least}, not {describe(value)}.")
    limits.check("the value", int(amount), most, "Use a smaller one.")
    return int(amount)


def _list(value: object, item: Callable[[Any], T], most: int) -> tuple[T, ...]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise InputError(f"expected a list in square brackets, not {describe(value)}.")
    limits.check("the length of the list", len(value), most, "Use fewer entries.")
    return tuple(map(item, value))


def _table(
    table: str, value: object, as_key: Callable[[Any], str], item: Callable[[Any], T]
) -> dict[str, T]:
    if not isinstance(value, Mapping):
        file = f"a table, not {describe(value)}. Start it with [{table}]."
        python = f"a dict by name, not {describe(value)}. Write {table}={{'x': …}}."
        raise InputError(f"expected {advice(file, python)}")
    limits.check("the size of the table", len(value), limits.OPERATIONS // 10, "Shorten it.")
    result: dict[str, T] = {}
    for raw_key, raw in value.items():
        key = as_key(raw_key)
        key = normal_name(key) if is_name(key) else key
        with entry(table, key):
            if key in result:
                raise InputError("the key is given twice. Remove one.")
            try:
                result[key] = item(raw)
            except InputError:
                if key in SETTINGS:
                    raise _misplaced(table, key) from None
                raise
    return result


def _misplaced(table: str, key: str) -> InputError:
    file = f"TOML reads it as part of [{table}], so move it above the first table."
    return InputError(f"this is a setting of the model. {advice(file, f'Pass it as {key}=….')}")


def check_placement(document: Document) -> None:
    """Refuse a setting that was typed below a table's heading, unless it is in use as a name."""
    tables = {k: v for k, v in document.entries().items() if isinstance(v, dict)}
    for table, key in ((t, k) for t, found in tables.items() for k in found if k in SETTINGS):
        elsewhere = [
            {k: v for k, v in found.items() if (name, k) != (table, key)}
            for name, found in tables.items()
        ]
        uses = (
            *elsewhere,
            document.duration,
            document.dt,
            document.spec,
            document.assume,
            document.templates,
        )
        ends = tables[table][key]
        is_range = isinstance(ends, tuple) and len(set(filter(_DECIMAL.fullmatch, ends))) == 2
        if not is_range and key not in _words(_texts(uses)):
            with entry(table, key):
                raise _misplaced(table, key)


def _integrator(value: object) -> str:
    name = _string(value).strip().lower()
    if name not in INTEGRATORS:
        raise InputError(f"unknown integrator '{shorten(name)}'. {suggest(name, INTEGRATORS)}")
    return name


def _readers(declared: Collection[str]) -> dict[str, Callable[[Any], object]]:
    text, bounds = partial(as_text, declared=declared), partial(as_bounds, declared=declared)
    return {
        "name": _string,
        "description": _string,
        "steps": lambda value: whole_number(value, 0, limits.STEPS),
        **dict.fromkeys(TIMES, text),
        "integrator": _integrator,
        "substeps": lambda value: whole_number(value, 1, limits.SUBSTEPS),
        "templates": lambda value: _list(
            value, lambda row: _list(row, text, limits.DIMENSION), limits.TEMPLATES
        ),
        "assume": lambda value: _list(value, text, limits.CONSTRAINTS),
        "spec": text,
        "pave": lambda value: _list(value, text, limits.DIMENSION),
        **{key: partial(_table, key, as_key=text, item=text) for key in _EXPRESSION_TABLES},
        "constants": partial(
            _table, "constants", as_key=text, item=partial(_constant, declared=declared)
        ),
        **{key: partial(_table, key, as_key=text, item=bounds) for key in _RANGE_TABLES},
    }


def read_document(entries: Mapping[str, object]) -> Document:
    """Check the shape of every entry. None counts as absent."""
    tables = (table for table in entries.values() if isinstance(table, Mapping))
    readers = _readers({normal_name(str(key).strip()) for table in tables for key in table})
    values: dict[str, Any] = {}
    for key, value in entries.items():
        with entry("", key):
            if key not in KEYS:
                kind = "table" if isinstance(value, Mapping) else "key"
                raise InputError(f"unknown {kind}. {suggest(key, KEYS)}")
            if value is not None:
                values[key] = readers[key](value)
    texts = {
        text for key, value in values.items() if key != "description" for text in _texts(value)
    }
    limits.check(
        "the total length of the expressions",
        sum(map(len, texts)),
        limits.EXPRESSION_CHARACTERS,
        "Name repeated parts under [definitions].",
    )
    return _with_implied_names(Document(**values))


def _words(texts: Iterable[str]) -> list[str]:
    return [normal_name(word[0]) for text in texts for word in NAME.finditer(text)]


def implied_names(key: str, declared: Collection[str]) -> list[str]:
    """The names that only a quadratic key, such as ``w1^2 + w2^2``, would declare."""
    try:
        expr = parse_expression(key)
    except InputError:
        return []  # It is reported where the key is read.
    known = {*declared, "pi", "π"}
    is_round = any(
        (part.op == "^" or (part.op == "*" and part.args[0] is part.args[1]))
        and set(names_in(part.args[0])) - known
        for part in postorder([expr])
    )
    return [name for name in names_in(expr) if name not in known] * is_round


def _with_implied_names(document: Document) -> Document:
    """A round set of parameters or inputs declares its names, if the laws use them."""
    tables = {k: v for k, v in document.entries().items() if isinstance(v, dict)}
    declared = {name for key, table in tables.items() if key != "initial" for name in table}
    used = set(_words(text for key in _EXPRESSION_TABLES for text in tables[key].values()))
    for table in ("parameters", "inputs"):
        completed: dict[str, Bounds] = {}
        for key, bounds in tables[table].items():
            names = [] if is_name(key) else implied_names(key, declared)
            completed |= dict.fromkeys(filter(used.__contains__, names), ("-inf", "inf"))
            completed[key] = bounds
            declared |= completed.keys()
        tables[table] = completed
    return replace(document, parameters=tables["parameters"], inputs=tables["inputs"])


def _texts(value: object) -> list[str]:
    if isinstance(value, dict):
        value = tuple(value.items())
    if isinstance(value, tuple):
        return [text for item in value for text in _texts(item)]
    return [value] if isinstance(value, str) else []
