"""Turns a model's entries with a function for its laws into entries of plain text."""

import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from kaa_ray.errors import InputError, shorten
from kaa_ray.model.expression import TIME, Expr, names_in, postorder, symbol
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.system import System
from kaa_ray.readers.document import Document, as_text, read_document
from kaa_ray.readers.parser import NAME, normal_name
from kaa_ray.readers.python.agreement import Values, check_agreement
from kaa_ray.readers.python.blame import blamed, cause_of
from kaa_ray.readers.python.interception import intercepted
from kaa_ray.readers.python.operations import as_value
from kaa_ray.readers.python.signature import Params, Point, caller_of
from kaa_ray.readers.python.symbols import Symbol, as_array, expr_of, plain
from kaa_ray.readers.python.writing import written
from kaa_ray.readers.scope import Scope, entry, is_name

_CLOCK = "<time>"  # Not a name, so that it cannot be taken for a state called t.


@dataclass
class Dynamics:
    """``call`` gives the laws and then the ``outputs``. ``inputs`` names the entries of its input
    vector, if the model's table does not. ``defaults`` are params that it has of its own."""

    call: Callable[[Point], Any]
    sources: list[Callable[..., Any]]
    subject: str
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] = ()
    defaults: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, point: Point) -> Any:
        return self.call(point)


def _function_table(entries: Mapping[str, Any]) -> str:
    table, *others = (key for key in ("ode", "next") if callable(entries.get(key)))
    if others:
        raise InputError("both ode and next are functions. Give the model one function.")
    return table


def state_names(states: Any) -> list[str]:
    with entry("", "states"):
        if states is None:
            raise InputError(
                "a function needs names for the entries of its state vector, in order. "
                'Add states=["p", "v"].'
            )
        if isinstance(states, numbers.Integral):
            return [f"x{k}" for k in range(int(states))]
        listed = states.replace(",", " ").split() if isinstance(states, str) else states
        if not isinstance(listed, Sequence | np.ndarray) or not len(listed):
            raise InputError('expected a list of names, such as ["p", "v"].')
        names = [normal_name(str(name).strip()) for name in listed]
        for name in names:
            if not is_name(name) or names.count(name) > 1:
                problem = "is given twice" if is_name(name) else "is not a name"
                raise InputError(f"'{shorten(name)}' {problem}. Use distinct names such as x1.")
        return names


def by_name(table: str, ranges: Any, names: Sequence[str]) -> Any:
    """Ranges in the order of a vector's entries, as a table."""
    if not isinstance(ranges, list | tuple | np.ndarray):
        return ranges
    if len(ranges) != len(names):
        raise InputError(
            f"{table}: expected a number or a (lower, upper) pair for each of "
            f"{shorten(', '.join(names), 200)}, but there are {len(ranges)} entries."
        )
    return dict(zip(names, ranges, strict=True))


def _is_scalar(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)
    return is_number and abs(value) < np.inf


def _is_formula(value: Any, constants: Collection[str]) -> bool:
    """Whether it is a constant such as "2*pi", and not a word for the function, such as "on"."""
    if isinstance(value, str):
        return not is_name(value) or value in (*constants, "pi")
    return hasattr(value, "free_symbols")


def _flat(result: Any) -> list[Any]:
    if isinstance(result, list | tuple):
        return [value for part in result for value in _flat(part)]
    return list(plain(as_array(result)).flat)


class Trace:
    """``entries`` are the model's, as text.

    A constant stays a name, so that ``set`` can change it, unless the function needs its value.
    """

    def __init__(self, entries: Mapping[str, Any], states: Any) -> None:
        self._table = table = _function_table(entries)
        self._states, law, given = (
            state_names(states),
            entries[table],
            entries.get("constants") or {},
        )
        if not isinstance(given, Mapping):
            raise InputError("constants: expected a dict by name, as in constants={'k': 2}.")
        given = {as_text(key): value for key, value in given.items()}
        self._given = {k: v for k, v in given.items() if _is_scalar(v) or _is_formula(v, given)}
        initial = by_name("initial", entries.get("initial"), self._states)
        self._entries = {**entries, table: None, "initial": initial}
        # Until they are known, the laws are taken to use every name that a round set has.
        keys = [entries.get(key) for key in ("parameters", "inputs")]
        named = " ".join(str(key) for found in keys if isinstance(found, Mapping) for key in found)
        laws = {table: dict.fromkeys(self._states, named), "constants": self._given}
        self._document = document = read_document(self._entries | laws)
        parameters = list(filter(is_name, document.parameters))
        inputs = list(filter(is_name, document.inputs))
        if not isinstance(law, Dynamics):
            law = getattr(law, "py_func", law)  # What numba has compiled.
            name = getattr(law, "__name__", "<")
            subject = f"the {table} function" if "<" in name else f"the function {shorten(name)}"
            with entry("", table):
                law = Dynamics(caller_of(law, [*given, *parameters], inputs), [law], subject)
        self._law = law
        self._inputs = inputs if law.inputs is None else list(law.inputs)
        self._params = {**law.defaults, **given}
        self._taken = _declared(document) | {*self._inputs, *law.outputs}
        own = [k for k, v in law.defaults.items() if _is_scalar(v) and is_name(k)]
        self._defaults = [k for k in own if k not in self._taken and k != TIME]
        self._symbolic = {*self._given, *self._defaults, *parameters}
        self.entries = self._as_entries(self._traced())

    def _point(self, value: Callable[[str], Any], as_vector: Callable[[Any], Any]) -> Point:
        params = Params(self._params | {name: value(name) for name in sorted(self._symbolic)})
        state, inputs = (as_vector([*map(value, n)]) for n in (self._states, self._inputs))
        return Point(value(_CLOCK), state, inputs, params)

    def _attempt(self, eager: bool) -> list[Expr]:
        point = self._point(lambda name: Symbol(symbol(name)), as_array)
        with intercepted(self._law.sources, eager), np.errstate(all="ignore"):
            result = self._law(point)
        if result is None or isinstance(result, Mapping):
            raise InputError(f"it must return a list or an array, not {type(result).__name__}.")
        return [as_value(expr_of(value)) for value in _flat(result)]

    def _traced(self) -> list[Expr]:
        """One call, unless it turns out to need constants as numbers, or real arrays of doubles."""
        eager, first = True, None
        while True:
            try:
                return self._attempt(eager)
            except Exception as error:
                cause, loose = cause_of(error), self._plain_constants()
                needed = set(names_in(cause.expr)) if cause and cause.expr else None
                if needed and needed <= loose:
                    self._symbolic -= needed
                    continue
                first = first or error
                if needed or not eager:
                    is_clearer = needed and eager
                    raise blamed(error if is_clearer else first, self._law.subject) from None
                eager, self._symbolic = False, self._symbolic - loose

    def _plain_constants(self) -> set[str]:
        """Those that may become plain numbers, because no text of the model names them."""
        text = replace(self._document, constants={}, name="", description="").to_toml()
        text += " ".join(self._document.constants.values())
        named = {normal_name(word[0]) for word in NAME.finditer(text)}
        numeric = {name for name, value in self._given.items() if _is_scalar(value)}
        return self._symbolic & ((numeric - named) | set(self._defaults))

    def _as_entries(self, exprs: list[Expr]) -> dict[str, Any]:
        law, count = self._law, len(self._states)
        if len(exprs) != count + len(law.outputs):
            raise InputError(
                f"{law.subject} returns {len(exprs) - len(law.outputs)} values, but there are "
                f"{count} states ({shorten(', '.join(self._states), 200)}). Return one for each."
            )
        used = {part.name for part in postorder(exprs) if part.op == "name"}
        if _CLOCK in used and TIME in self._taken:
            raise InputError(f"{law.subject} reads the time, so nothing else may be called 't'.")
        if missing := [k for k in self._inputs if k in used and k not in self._document.inputs]:
            raise InputError(
                f"inputs: {shorten(', '.join(missing), 200)} has no range. Add "
                f"inputs={{'{missing[0]}': (-1, 1)}}, or give 0 to hold it there."
            )
        texts, definitions = written(exprs, self._taken | set(self._defaults))
        texts = [text.replace(_CLOCK, TIME) for text in texts]
        definitions = {name: text.replace(_CLOCK, TIME) for name, text in definitions.items()}
        self._texts = list(zip([*self._states, *law.outputs], texts, strict=True))
        declared = _declared(self._document)
        for name, text in zip(law.outputs, texts[count:], strict=True):
            # An output that only shows a state or an input needs no definition.
            if text != name:
                definitions[name + "_out" * (name in declared)] = text
        constants = {k: law.defaults[k] for k in self._defaults if k in used}
        constants |= {k: v for k, v in self._given.items() if k in self._symbolic}
        return self._entries | {
            self._table: dict(zip(self._states, texts, strict=False)),
            "constants": constants,
            "parameters": self._document.parameters,
            "inputs": self._document.inputs,
            "definitions": definitions | self._document.definitions,
        }

    def check(self, system: System, scope: Scope) -> None:
        """Raise unless the model that was read from the ``entries`` agrees with the function."""
        constants = {
            name: float(enclose_constant(scope.expression(name))[0])
            for name in self._symbolic & self.entries["constants"].keys()
        }

        def function(point: Values) -> list[float] | None:
            values = {**self._law.defaults, **constants, **point, _CLOCK: point[TIME]}
            numbers = self._point(lambda name: values.get(name, 0.0), np.array)
            # A function of one state or one input may take it as a scalar.
            for fields in ((), ("inputs",), ("state",), ("state", "inputs")):
                try:
                    scalars = {name: getattr(numbers, name).item() for name in fields}
                    copies = {"state": numbers.state.copy(), "inputs": numbers.inputs.copy()}
                    return [*map(float, _flat(self._law(numbers._replace(**copies | scalars))))]
                except Exception:
                    continue
            return None

        exprs = [(name, scope.expression(text)) for name, text in self._texts]
        check_agreement(system, exprs, function, self._law.subject)


def _declared(document: Document) -> set[str]:
    return {
        key for table in document.entries().values() if isinstance(table, dict) for key in table
    }
