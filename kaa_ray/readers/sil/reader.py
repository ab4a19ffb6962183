"""Turns a SIL file's statements into a Model."""

import re
from fractions import Fraction
from typing import Any

from kaa_ray.errors import InputError, shorten
from kaa_ray.model.expression import Expr, linear_form, names_in
from kaa_ray.readers.document import SETTINGS
from kaa_ray.readers.model import Model, Origin
from kaa_ray.readers.scope import EntryError
from kaa_ray.readers.sil.statements import Statements
from kaa_ray.readers.sil.syntax import COMMENT, SilError, parse_statements
from kaa_ray.readers.sil.terms import Range, text_of
from kaa_ray.sets.polytope import independent_rows

_USUAL_INVARIANT_STEPS, _MOST_INVARIANT_STEPS = 100, 10_000
# A minus that touches a decimal is part of it in Sapo, which matters before a power.
_SIGNED_BASE = re.compile(r"-[0-9]+(\.[0-9]+(e-?[0-9]+)?|e-?[0-9]+)\s*+\^")
_SIL_NAMES = {"dt": "integration_step", "substeps": "compose_dynamic", "steps": "iterations"}


def read_sil(text: str, source: str, name: str) -> Model:
    """``source`` names the file in messages."""

    def place(position: int) -> str:
        return f"{source}, line {text.count(chr(10), 0, position) + 1}"

    found = Statements()
    try:
        for statement in parse_statements(text):
            found.read(statement)
        _warn_of_tokens(text, found)
        entries = {"name": name, **_dynamics(found), **_sets(found), **_question(found)}
        entries["constants"] = _constants(found, entries)
        first_places = {note: position for position, note in sorted(found.notes, reverse=True)}
        notes = [
            f"{place(at)}: {note}"
            for note, at in sorted(first_places.items(), key=lambda n: n[1])[:100]
        ]
        problem: Any = (found.problem or "").removesuffix("_validation")
        transform: Any = found.settings.get("transformation", "AFO").lower()
        return Model.from_entries(entries, Origin(tuple(notes), problem, transform))
    except SilError as error:
        if error.position is None:
            raise InputError(f"{source}: {error}") from None
        start = text.rfind("\n", 0, error.position) + 1
        line = text[max(start, error.position - 60) :].partition("\n")[0]
        column = error.position - start + 1
        raise InputError(
            f"{place(error.position)}, column {column}: {error}\n    {shorten(line, 100)}"
        ) from None
    except EntryError as error:
        position = found.places.get(
            (error.table, _SIL_NAMES.get(error.key, error.key) if not error.table else error.key)
        )
        message = re.sub(r"^\[\w+\][ :]*", "", str(error))
        message = re.sub(r"as in (\w+) = \[0, 1\]", r"as in 'direction \1 in [0, 1];'", message)
        raise InputError(f"{source if position is None else place(position)}: {message}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _warn_of_tokens(text: str, found: Statements) -> None:
    for comment in COMMENT.finditer(text):
        body = comment[0][2:-1]
        if comment[0].startswith("/*") and (len(body) - len(body.rstrip("*"))) % 2 == 0:
            found.warn(comment.start(), "Sapo does not end a comment at '**/'. Here it ends there.")
    code = COMMENT.sub(lambda comment: " " * len(comment[0]), text)
    for match in _SIGNED_BASE.finditer(code):
        base = shorten(match[0][1:-1].strip())
        found.warn(
            match.start(), f"-{base}^… is read as -({base}^…). Sapo reads it as (-{base})^…."
        )


def _constants(found: Statements, entries: dict[str, Any]) -> dict[str, str]:
    """Without one that only set the horizon under a name like ``steps``: it would look
    misplaced."""
    used = set(re.findall(r"\w+", repr([*entries.values(), *found.constants.values()])))
    return {
        name: text for name, text in found.constants.items() if name in used or name not in SETTINGS
    }


def _dynamics(found: Statements) -> dict[str, Any]:
    if found.problem is None:
        raise SilError(None, "the problem is not stated. Begin with 'problem: reachability;'.")
    if not found.variables:
        raise SilError(None, "no variable is declared. Add one, as in 'var x in [0, 1];'.")
    table, settings = "ode" if found.laws["ode"] else "next", found.settings
    for name in found.variables:
        if name not in found.laws[table]:
            law = f"{shorten(name)}'" if table == "ode" else f"next({shorten(name)})"
            raise SilError(
                found.places["initial", name], f"'{shorten(name)}' has no law. Add {law} = …;"
            )
    entries: dict[str, Any] = {table: {name: found.laws[table][name] for name in found.variables}}
    if "compose_dynamic" in settings:
        entries["substeps"] = found.terms.value(settings["compose_dynamic"])
        if table == "ode" and entries["substeps"] != 1:
            note = (
                "compose_dynamic repeats the integration step. "
                "Sapo composes the vector field instead."
            )
            found.warn(found.places["", "compose_dynamic"], note)
    if table == "ode":
        if "integration_step" not in settings:
            raise SilError(None, "an ODE needs a time step. Add 'option integration_step 0.1;'.")
        entries["dt"] = text_of(settings["integration_step"])
        entries["integrator"] = "rk4" if settings.get("integrator") == "runge_kutta4" else "euler"
    for option in ("integration_step", "integrator") if table == "next" else ():
        if option in settings:
            found.warn(
                found.places["", option], f"'{option}' is ignored: the laws are a map, not an ODE."
            )
    return entries | {"definitions": found.definitions}


def _bounds(found: Statements, ranges: list[Range], names: list[str]) -> dict[str, list[str]]:
    """A table of bounds. Those on the same expression are merged."""
    ends: dict[str, list[Expr | None]] = {name: [None, None] for name in names}
    for expr, *given in ranges:
        # A bare name would declare an input of that name, so an abbreviation is written out.
        key = text_of(found.terms.meaning(expr) if expr.name else expr)
        merged = ends.setdefault(key, [None, None])
        for side, best in enumerate((max, min)):
            candidates = [end for end in (merged[side], given[side]) if end is not None]
            merged[side] = best(candidates, key=found.terms.value, default=None)
        if merged[0] and merged[1] and found.terms.value(merged[0]) > found.terms.value(merged[1]):
            kind = "parameter" if names else "initial"
            raise SilError(
                None,
                (
                    f"the {kind} set is empty: the bounds on '{shorten(key)}' contradict each "
                    "other. Widen one."
                ),
            )

    def text(end: Expr | None, missing: str) -> str:
        if end is None:
            return missing
        return f"({text_of(end)})" if "inf" in names_in(end) else text_of(end)

    return {key: [text(low, "-inf"), text(high, "inf")] for key, (low, high) in ends.items()}


def _templates(found: Statements) -> list[list[str]]:
    """The file's rows, completed as Sapo does until every direction is in one."""
    forms = [
        linear_form(found.terms.meaning(direction.expr)) or {} for direction in found.directions
    ]
    vectors = [tuple(form.get(name, Fraction(0)) for name in found.variables) for form in forms]
    rows = list(found.templates or [])
    unused = sorted(set(range(len(vectors))).difference(*rows))
    if "remove_unused_dirs" in found.settings and rows:
        if unused:
            note = (
                "Directions in no template row are left out of the bundles, "
                "but still bound the initial set."
            )
            found.warn(found.places["", "remove_unused_dirs"], note)
        unused = []
    while unused:
        order = unused + [k for k in range(len(vectors)) if k not in unused]
        row = [order[k] for k in independent_rows([vectors[k] for k in order])]
        if len(row) < len(found.variables):
            return []  # The initial set is unbounded, which the model reports.
        rows.append(sorted(row))
        unused = [k for k in unused if k not in row]
    texts = [text_of(direction.expr) for direction in found.directions]
    return [[texts[k] for k in row] for row in rows]


def _comparisons(ranges: list[Range]) -> list[str]:
    chains = (
        [part for part in (low, expr, high) if part is not None] for expr, low, high in ranges
    )
    return [" <= ".join(map(text_of, chain)) for chain in chains]


def _sets(found: Statements) -> dict[str, Any]:
    assume = _comparisons(found.assumptions)
    if assume and found.problem == "invariant_validation":
        found.warn(
            found.places["", "assume"],
            "'assume' is ignored when an invariant is validated, as in Sapo.",
        )
        assume = []
    return {
        "initial": _bounds(found, found.directions, []),
        "inputs": _bounds(found, found.parameter_directions, found.parameters),
        "templates": _templates(found),
        "assume": assume,
    }


def _question(found: Statements) -> dict[str, Any]:
    steps = found.settings.get("iterations")
    if found.problem == "invariant_validation":
        if not found.invariants:
            raise SilError(None, "the invariant is missing. Add one, as in 'invariant: x <= 1;'.")
        if found.specs:
            found.warn(
                found.places["", "spec"], "'spec' is ignored: the invariant is checked instead."
            )
        if steps and steps > _MOST_INVARIANT_STEPS:
            note = (
                "Failing a proof for all time, the invariant is checked for "
                f"{_MOST_INVARIANT_STEPS:,} steps, not {steps:,}. Use --steps for more."
            )
            found.warn(found.places["", "iterations"], note)
        steps = min(steps or _USUAL_INVARIANT_STEPS, _MOST_INVARIANT_STEPS)
        return {"steps": steps, "spec": f"always ({' and '.join(_comparisons(found.invariants))})"}
    if steps is None:
        raise SilError(None, "the horizon is missing. Add 'iterations: 50;'.")
    if found.invariants:
        found.warn(
            found.places["", "invariant"],
            "'invariant' is ignored: the problem is not invariant_validation.",
        )
    if not found.specs:
        if found.problem == "synthesis":
            raise SilError(None, "synthesis needs a spec. Add one, as in 'spec: G[0,10] x <= 1;'.")
        return {"steps": steps}
    spec = found.specs[0] if len(found.specs) == 1 else found.terms.both(*found.specs)
    note = (
        "A comparison in the spec refers to the state at its own step. "
        "In Sapo it refers to the next one."
    )
    found.warn(found.places["", "spec"], note)
    if found.problem != "synthesis":
        return {"steps": steps, "spec": spec.plain}
    if spec.lookahead > steps:
        found.warn(
            found.places["", "spec"],
            f"The spec needs {spec.lookahead} steps, so that is the horizon.",
        )
    return {"steps": max(steps, spec.lookahead), "spec": spec.plain, "pave": found.parameters}
