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
from kaa_ray.model.system import CLOCK
from kaa_ray.readers.advice import advice
from kaa_ray.readers.document import Document
from kaa_ray.readers.scope import Scope, entry, is_name
from kaa_ray.readers.timing import Timing


def check_dynamics(document: Document) -> None:
    if not document.ode and not document.next:
        remedy = advice("Add a [next] or an [ode] table.", "Pass next=… or ode=….")
        raise InputError(f"the model has no dynamics. {remedy}")
    if document.ode and document.dt is None and (document.duration is None or document.next):
        with entry("ode"):
            remedy = advice("Add 'dt = 0.1' above the first table.", "Pass dt=0.1.")
            what = "the controller's period" if document.next else "the time step"
            raise InputError(f"{what} is missing. {remedy}")
    for key in ("dt", "integrator", "duration"):
        if not document.ode and getattr(document, key) is not None:
            with entry("", key):
                remedy = "Use 'steps'." if key == "duration" else "Remove it, or use [constants]."
                raise InputError(f"this applies to [ode] only. {remedy}")
    if document.is_validated and document.next and (document.substeps or 1) > 1:
        with entry("", "substeps"):
            raise InputError("a validated step has one update of [next]. Remove this.")


def declare(document: Document) -> Scope:
    tables: dict[str, str] = {}
    for table in ("ode", "next", "parameters", "inputs", "constants", "definitions"):
        for name in getattr(document, table):
            if table in ("parameters", "inputs") and not is_name(name):
                continue
            with entry(table, name):
                if not is_name(name):
                    raise InputError("not a name. Use letters, digits and '_', a letter first.")
                if (tables.get(name), table) == ("ode", "next"):
                    raise InputError(
                        "it is in both [ode] and [next]. A variable either flows or is updated: "
                        "keep one of the two laws."
                    )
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


def _read_laws(scope: Scope, document: Document, table: str) -> list[Expr]:
    laws = []
    for name, text in getattr(document, table).items():
        with entry(table, name):
            laws.append(scope.expression(text))
    with entry(table):
        stages = (4 if document.scheme == "rk4" and table == "ode" else 1) * (
            document.substeps or 1
        )
        parts = list(postorder(laws))
        limits.check(
            "the number of operations in a step",
            (1 if document.is_validated else stages) * len(parts),
            limits.OPERATIONS,
            "Simplify the laws.",
        )
        if any(abs(part.value) > limits.CONSTANT for part in parts if part.op == "number"):
            raise InputError(f"a constant is past the limit of {limits.CONSTANT:g}. Rescale.")
    return laws


def step_map(
    scope: Scope, document: Document, timing: Timing
) -> tuple[list[Expr], list[Expr] | None]:
    """The next value of each state variable. For a validated model: its value after the update,
    and its slope by the time in steps."""
    slopes, updates = (_read_laws(scope, document, table) for table in ("ode", "next"))
    names, laws = [*document.ode, *document.next], [*map(symbol, document.ode), *updates]
    count, has_time = len(names), TIME not in scope.declared
    if document.is_validated:
        slopes = substitute(
            slopes, {TIME: apply("*", symbol(CLOCK), timing.tick)} if has_time else {}
        )
        field = [
            slope if slope is number(0) else apply("*", timing.tick, slope) for slope in slopes
        ]
        return laws, field + [number(0)] * len(updates)
    if timing.dt is not None:
        moving = list(document.ode)
        # Within a step, the time is one more variable.
        if has_time and symbol(TIME) in set(postorder([*slopes, *updates])):
            names, moving, slopes = [*names, TIME], [*moving, TIME], [*slopes, number(1)]
        with entry("", "dt"):
            moved = discretise(moving, slopes, timing.dt, document.scheme)
            held = dict(zip(document.next, updates, strict=True))
            by_name = (
                dict(zip(moving, substitute(moved, held) if held else moved, strict=True)) | held
            )
        laws = [by_name[name] for name in names]
    with entry("", "substeps"):
        return _repeated(names, laws, document.substeps or 1)[:count], None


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
