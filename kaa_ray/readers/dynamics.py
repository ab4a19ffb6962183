"""From a document's declarations and laws to the map of one step."""

from kaa_ray import limits
from kaa_ray.errors import InputError
from kaa_ray.model.expression import (
    TIME,
    Expr,
    apply,
    has_domain,
    node,
    number,
    postorder,
    substitute,
    symbol,
)
from kaa_ray.model.integrators import discretise
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.readers.advice import advice
from kaa_ray.readers.document import Document
from kaa_ray.readers.scope import Scope, entry, is_name


def law_table(document: Document) -> str:
    if document.ode and document.next:
        with entry("next"):
            raise InputError("the model has both [ode] and [next]. Keep one of them.")
    if not document.ode and not document.next:
        remedy = advice("Add a [next] or an [ode] table.", "Pass next=… or ode=….")
        raise InputError(f"the model has no dynamics. {remedy}")
    if document.ode and document.dt is None:
        with entry("ode"):
            remedy = advice("Add 'dt = 0.1' above the first table.", "Pass dt=0.1.")
            raise InputError(f"the time step is missing. {remedy}")
    for key in ("dt", "integrator"):
        if document.next and getattr(document, key) is not None:
            with entry("", key):
                raise InputError("this applies to [ode] only. Remove it, or use [constants].")
    return "ode" if document.ode else "next"


def declare(document: Document, laws: str) -> Scope:
    tables: dict[str, str] = {}
    for table in (laws, "parameters", "inputs", "constants", "definitions"):
        for name in getattr(document, table):
            if table in ("parameters", "inputs") and not is_name(name):
                continue
            with entry(table, name):
                if not is_name(name):
                    raise InputError("not a name. Use letters, digits and '_', a letter first.")
                if name in tables:
                    raise InputError(f"already declared in [{tables[name]}]. Rename one of them.")
            tables[name] = table
    scope = Scope(tables)

    def define(table: str) -> None:
        for name, text in getattr(document, table).items():
            with entry(table, name):
                scope.define(name, scope.expression(text))

    define("constants")
    for name, table in tables.items():
        if table not in ("constants", "definitions"):
            scope.define(name, symbol(name))
    scope.start_clock()
    define("definitions")
    return scope


def step_map(scope: Scope, document: Document, table: str) -> tuple[list[Expr], Expr]:
    """The next value of each state variable, and the time that a step takes."""
    texts: dict[str, str] = getattr(document, table)
    laws = []
    for name, text in texts.items():
        with entry(table, name):
            laws.append(scope.expression(text))
    with entry(table):
        stages = (4 if document.integrator == "rk4" else 1) * (document.substeps or 1)
        parts = list(postorder(laws))
        limits.check(
            "the number of operations in a step",
            stages * len(parts),
            limits.OPERATIONS,
            "Simplify the laws.",
        )
        if any(abs(part.value) > limits.CONSTANT for part in parts if part.op == "number"):
            raise InputError(f"a constant is past the limit of {limits.CONSTANT:g}. Rescale.")
    names, count, tick = list(texts), document.substeps or 1, number(1)
    if document.dt is not None:
        with entry("", "dt"):
            dt = scope.expression(document.dt)
            if dt.degree or enclose_constant(dt)[0] <= 0:
                raise InputError("the time step must be a positive constant.")
            # Within a step, the time is one more variable.
            if TIME not in scope.declared and symbol(TIME) in parts:
                names, laws = [*names, TIME], [*laws, number(1)]
            laws = discretise(names, laws, dt, document.integrator or "euler")
            tick = apply("*", number(count), dt)
    with entry("", "substeps"):
        return _repeated(names, laws, count)[: len(texts)], tick


def _repeated(names: list[str], once: list[Expr], count: int) -> list[Expr]:
    """The map applied ``count`` times. A value that the next substep overwrites unread must still
    be defined, so it stays in the result if it may not be."""
    laws, overwritten = once, []
    for _ in range(count - 1):
        overwritten += laws
        laws = substitute(once, dict(zip(names, laws, strict=True)))
    evaluated = set(postorder(laws, into_branches=False))
    doubtful: set[Expr] = set()  # What holds a function with a domain that nothing else evaluates.
    for part in postorder(overwritten):
        if part not in evaluated and (has_domain(part) or not doubtful.isdisjoint(part.args)):
            doubtful.add(part)
    first = laws[0]
    for value in filter(doubtful.__contains__, dict.fromkeys(overwritten)):
        first = node("after", value, first)
    return [first, *laws[1:]]
