"""Numbers and arrays that record what numpy does to them, by its protocols for overriding."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from kaa_ray.model.expression import Expr, number
from kaa_ray.model.numbers import exact
from kaa_ray.readers.python.operations import ARITHMETIC, LOGIC, as_value, is_condition

# The numpy functions that need more than their own code on arrays of objects. See ``arrays``.
OVERRIDES: dict[Callable[..., Any], Callable[..., Any]] = {}
# A model's values are all finite.
_FOREGONE = {"isnan": False, "isinf": False, "isfinite": True}
_UNBOUNDED = {"maximum": -math.inf, "fmax": -math.inf, "minimum": math.inf, "fmin": math.inf}
# All of linalg that works on objects.
_PRODUCTS = ("matrix_power", "multi_dot", "matmul", "outer", "cross", "trace", "vecdot")
# These change an array, or give a view that may be changed.
_IN_PLACE = ("copyto", "fill_diagonal", "put", "place", "putmask", "reshape", "ravel", "transpose")


class Untraceable(Exception):
    """``need`` is "truth", "float" or "integer", if Python asked that of ``expr``; and otherwise
    the name of a function that models lack."""

    def __init__(self, need: str, expr: Expr | None = None) -> None:
        super().__init__(need)
        self.need, self.expr = need, expr


def expr_of(value: Any) -> Expr:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        return value.expr
    return number(int(value) if isinstance(value, bool | np.bool_) else exact(value))


def operate(name: str, *values: Any) -> Any:
    """One elementwise function of single numbers and symbols."""
    symbols = [value for value in values if isinstance(value, Symbol)]
    if name == "where" and not isinstance(values[0], Symbol):
        return values[1] if values[0] else values[2]
    if name in _FOREGONE and symbols:
        return _FOREGONE[name]
    if not symbols and hasattr(np, name):
        return getattr(np, name)(*values)
    if name in _UNBOUNDED and any(v == _UNBOUNDED[name] for v in values if isinstance(v, float)):
        return symbols[0]
    if name not in ARITHMETIC and name not in LOGIC:
        raise Untraceable(name, symbols[0].expr if symbols else None)
    exprs = list(map(expr_of, values))
    result = LOGIC[name](*exprs) if name in LOGIC else ARITHMETIC[name](*map(as_value, exprs))
    is_double = result.op == "number" and exact(float(result.value)) == result.value
    return float(result.value) if is_double else Symbol(result)


def holds_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_symbols, plain(value).flat))
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, Symbol)


def plain(value: Any) -> Any:
    """The value with no override left in it, for numpy's own code."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if isinstance(value, Symbol):
        boxed = np.ndarray((), object)
        boxed[()] = value
        return boxed
    return value.view(np.ndarray) if isinstance(value, SymbolArray) else value


def numeric(value: Any) -> Any:
    """The same, for a value that holds no symbols, as doubles."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(numeric, value))
    if not isinstance(value, SymbolArray) or value.dtype != object:
        return plain(value)
    is_mask = value.size and all(isinstance(x, bool | np.bool_) for x in plain(value).flat)
    return plain(value).astype(bool if is_mask else float)


def traced(value: Any) -> Any:
    """A result of numpy's own code, with the overrides back on."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(traced, value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "Of":
        objects = value.view(np.ndarray).astype(object, copy=False)
        return objects.view(SymbolArray) if value.ndim else objects.item()
    return value


def elementwise(name: str, *values: Any, method: str = "__call__", **options: Any) -> Any:
    arity = 2 if method != "__call__" else len(values)
    each = np.frompyfunc(partial(operate, name), arity, 1)
    return traced(getattr(each, method)(*map(_unboxed, values), **options))


def _unboxed(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return plain(as_array(value))
    return plain(value)


def as_array(value: Any) -> Any:
    """Nested lists as one array. An array of one number may stand beside single numbers."""
    if isinstance(value, list | tuple):
        parts = [plain(as_array(part)) for part in value]
        if len({part.shape for part in parts}) > 1 and all(part.size == 1 for part in parts):
            parts = [part.reshape(()) for part in parts]
        return (np.stack(parts) if parts else np.ndarray(0, object)).view(SymbolArray)
    array = plain(value) if isinstance(value, Symbol | np.ndarray) else np.asanyarray(value)
    return array.view(np.ndarray).astype(object, copy=False).view(SymbolArray)


def _ufunc(_self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    name, (out, *_) = ufunc.__name__, options.pop("out", (None,))
    mask, _ = options.pop("where", True), options.pop("dtype", None)
    if method == "at":
        return np.frompyfunc(partial(operate, name), ufunc.nin, 1).at(*map(plain, inputs))
    if not holds_symbols(inputs):
        result = traced(getattr(ufunc, method)(*numeric(inputs), **options))
    elif ufunc.signature or name.endswith("(vectorized)"):  # These work on objects as they are.
        result = traced(ufunc(*(plain(as_array(value)) for value in inputs), **options))
    elif method == "reduce" and options.get("axis", 0) is None:
        whole = plain(as_array(inputs[0])).ravel()
        result = elementwise(name, whole, method=method, **(options | {"axis": 0}))
    else:
        result = elementwise(name, *inputs, method=method, **options)
    if mask is not True and out is not None:
        result = elementwise("where", mask, result, out)
    # ``doubles += symbols`` binds its name to the result, so that array need not change.
    if out is None or (out.dtype != object and holds_symbols(result)):
        return result
    out[...] = numeric(result) if out.dtype != object else result
    return out


def _function(_self: Any, function: Any, _types: Any, args: Any, options: dict[str, Any]) -> Any:
    symbolic = holds_symbols([args, *options.values()])
    if symbolic and function in OVERRIDES:
        return OVERRIDES[function](*args, **options)
    if symbolic and function.__module__ == "numpy.linalg" and function.__name__ not in _PRODUCTS:
        raise Untraceable(f"linalg.{function.__name__}")
    convert = plain if symbolic or function.__name__ in _IN_PLACE else numeric
    return traced(function(*convert(args), **{k: convert(v) for k, v in options.items()}))


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Any, *others: Any) -> Any:
        values = (*others, self) if reflected else (self, *others)
        if any(isinstance(other, list | tuple | np.ndarray) for other in others):
            return elementwise(name, *values)
        return operate(name, *values)

    return method


def _refusal(need: str) -> Callable[..., NoReturn]:
    def refuse(self: "Symbol", *_: Any) -> NoReturn:
        raise Untraceable(need, self.expr)

    return refuse


class Symbol:
    """An expression or a condition, which behaves as one of numpy's scalars does."""

    __slots__ = ("expr",)
    shape, ndim, size, imag = (), 0, 1, 0.0
    __array_ufunc__, __array_function__ = _ufunc, _function

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    def __repr__(self) -> str:
        return str(self.expr)

    def __format__(self, _: str) -> str:
        return str(self.expr)

    def __hash__(self) -> int:
        return id(self.expr)

    def __deepcopy__(self, _: Any) -> "Symbol":
        return self

    def __getattr__(self, name: str) -> Any:
        """On an array of objects, numpy's functions call the method of their name."""
        if name in ARITHMETIC and name != "clip":
            return partial(operate, name, self)
        if name in ("real", "T"):
            return self
        if name.startswith("_") or name == "dtype" or not hasattr(np.ndarray, name):
            raise AttributeError(f"a number has no attribute {name!r}")
        return getattr(as_array(self), name)

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", True)
    __pow__, __rpow__ = _method("power"), _method("power", True)
    __neg__, __pos__, __abs__ = _method("negative"), _method("positive"), _method("absolute")
    __lt__, __le__ = _method("less"), _method("less_equal")
    __gt__, __ge__ = _method("greater"), _method("greater_equal")
    __eq__, __ne__ = _method("equal"), _method("not_equal")
    __and__ = __rand__ = _method("logical_and")
    __or__ = __ror__ = _method("logical_or")
    __invert__ = _method("logical_not")
    __bool__, __float__ = _refusal("truth"), _refusal("float")
    __int__ = __index__ = __trunc__ = _refusal("integer")
    __mod__ = __rmod__ = __divmod__ = _refusal("remainder")
    __floor__ = __floordiv__ = __rfloordiv__ = _refusal("floor")
    __ceil__, __round__ = _refusal("ceil"), _refusal("round")

    def __xor__(self, other: Any) -> Any:
        if not is_condition(self.expr):
            raise TypeError("'^' is no power in Python. Write '**'")
        return operate("logical_xor", self, other)


class SymbolArray(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of objects, each a number or a Symbol."""

    __array_ufunc__, __array_function__ = _ufunc, _function  # type: ignore[assignment]
    __array_priority__ = 100.0

    def __eq__(self, other: Any) -> Any:
        # python-control passes signals around an interconnection until they stop changing.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("control."):
            same = np.frompyfunc(lambda a, b: expr_of(a) is expr_of(b), 2, 1)
            return same(plain(self), plain(other)).astype(bool)
        return np.equal(self, other)

    def __getitem__(self, key: Any) -> Any:
        if holds_symbols(key):
            raise Untraceable("integer")
        return super().__getitem__(numeric(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        value = as_array(value)
        if isinstance(key, SymbolArray) and holds_symbols(key):
            key, value = ..., elementwise("where", key, value, self)
        elif holds_symbols(key):
            raise Untraceable("integer")
        plain(self)[numeric(key)] = value.item() if value.size == 1 else plain(value)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if not holds_symbols(self):
            return traced(plain(self).astype(dtype, *args, **options))
        conditions = all(is_condition(expr_of(x)) for x in plain(self).flat)
        if np.dtype(dtype).kind not in "Of" and not conditions:
            raise Untraceable("integer")
        return traced(plain(self).copy())

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Any:  # type: ignore[override]
        return np.clip(self, min, max, **options)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)
