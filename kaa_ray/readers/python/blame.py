"""Says which line of a user's function could not be traced, and what to write instead."""

import linecache
import re
import traceback
from pathlib import Path

from kaa_ray.errors import InputError, printable, shorten
from kaa_ray.readers.python.interception import LIBRARIES
from kaa_ray.readers.python.symbols import Untraceable

_VARYING = "a value that depends on the states, inputs or time"
_NUMPY_NAMES = {"fabs": "abs", "pow": "power"}
_NUMPY_NAMES |= {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
_SAME_NAMES = "sinh? cosh? tanh? exp expm1 log log2 log10 log1p sqrt cbrt hypot copysign radians"
_MATH = "|".join([*_SAME_NAMES.split(), "degrees", *_NUMPY_NAMES])
_MATH_CALL = re.compile(rf"(?<![\w.])(?!np\.|numpy\.)(?:\w+\.)?({_MATH})\(")
_ASSIGNMENT = r"[\w.]+\[.*\]\s*[-+*/]?=[^=]"
_BRANCH = "np.where(condition, a, b)"
# By what the failing text holds: the first that matches.
_TRUTH_ADVICE = (
    (r"^(?:(?:el)?if|while)\b|\bif\b.*\belse\b", f"Replace the 'if' by {_BRANCH}."),
    (r"^max\(", "Replace max(a, b) by np.maximum(a, b), or use np.clip."),
    (r"^min\(", "Replace min(a, b) by np.minimum(a, b), or use np.clip."),
    (r"^(?:any|all)\(", "Use np.any and np.all."),
    (r"^np\.\w+\(\s*[\[(][^<>]*$", "Wrap the list in np.array."),
    (r"sort|argm|median", "Use np.minimum and np.maximum."),
)
_LOGIC_ADVICE = "Join conditions with &, | and ~, each comparison in brackets: (0 < x) & (x < 1)."


def cause_of(error: BaseException) -> Untraceable | None:
    """numpy wraps some errors in its own."""
    found: BaseException | None = error
    while found is not None and not isinstance(found, Untraceable):
        found = found.__cause__ or found.__context__
    return found


def _users_frame(error: BaseException) -> traceback.FrameSummary | None:
    modules = [f.f_globals.get("__name__") or "" for f, _ in traceback.walk_tb(error.__traceback__)]
    frames = zip(modules, traceback.extract_tb(error.__traceback__), strict=True)
    foreign = (*LIBRARIES, "control", "sympy", "mpmath", "contextlib")
    own = [frame for module, frame in frames if module.partition(".")[0] not in foreign]
    return own[-1] if own else None


def _failing_text(frame: traceback.FrameSummary) -> str:
    line = linecache.getline(frame.filename, frame.lineno or 0).encode()
    end = frame.end_colno if frame.end_lineno == frame.lineno else None
    return line[frame.colno : end].decode(errors="replace").strip()


def _truth_advice(part: str, line: str) -> str:
    found = (
        advice
        for text in (part, line)
        for pattern, advice in _TRUTH_ADVICE
        if re.search(pattern, text)
    )
    is_joined = re.search(r"\b(?:and|or|not)\b|[<>]=?[^<>,&|]+[<>]", line)
    usual = f"Use {_BRANCH} for an 'if', and np.maximum and np.minimum for max and min."
    return f"{next(found, usual)} {_LOGIC_ADVICE * bool(is_joined or not line)}".strip()


def _float_advice(part: str, line: str) -> str:
    if call := _MATH_CALL.match(part) or (
        not part.startswith("float(") and _MATH_CALL.search(line)
    ):
        return f"Replace {call[0][:-1]} by np.{_NUMPY_NAMES.get(call[1], call[1])}."
    if re.search(r"\bfloat(?:32|64)?\(", line):
        return "Leave out the conversion to float."
    if re.match(_ASSIGNMENT, line):
        return "Make the array inside the function, with np.zeros, or return a list."
    return "Use numpy's functions, such as np.sin for math.sin, and no float()."


def _explained(cause: Untraceable, part: str, line: str) -> str:
    if cause.need == "truth":
        return f"Python cannot decide on {_VARYING}. {_truth_advice(part, line)}"
    if cause.need == "float":
        return f"{_VARYING} is not one float. {_float_advice(part, line)}"
    if cause.need == "integer" and re.match(_ASSIGNMENT, line) and "int(" not in line:
        return f"{_VARYING} cannot go into an array of integers. Make it with np.zeros."
    if cause.need == "integer":
        return f"{_VARYING} cannot be an integer, an index or a mask. Use {_BRANCH} or np.interp."
    return (
        f"models have no '{shorten(cause.need)}' of {_VARYING}. Build it from arithmetic, "
        "numpy's elementary functions, np.where, np.clip and np.interp."
    )


def blamed(error: Exception, subject: str) -> InputError:
    """``subject`` names the function."""
    frame, cause = _users_frame(error), cause_of(error)
    line, part = ((frame.line or "").strip(), _failing_text(frame)) if frame else ("", "")
    place = f"{printable(Path(frame.filename).name)}, line {frame.lineno}: " if frame else ""
    if cause is not None:
        problem = _explained(cause, part, line)
    elif "has no callable" in str(error):
        problem = "it gives numpy a list of numbers and symbols. Wrap the list in np.array."
    elif re.search(r"\b(?:sympy|sp|sym)\.\w+\(", part) and isinstance(error, RecursionError):
        problem = "it calls sympy. Use numpy's functions, or give sympy expressions in a dict."
    elif isinstance(error, InputError):
        problem = str(error)
    else:
        problem = (
            f"{type(error).__name__}: {shorten(str(error), 200).rstrip('.')}. It is called with "
            "arrays of symbols, one for each state and input, which only numpy can compute with: "
            "use dense arrays, and np.interp for tables."
        )
    shown = f"\n    {shorten(line, 100)}" if line else ""
    return InputError(f"{place}{subject} cannot be traced: {problem}{shown}")
