"""The faults that earlier versions had, and which stored runs each could have touched.

To add one, raise the version and add a row to ``FAULTS`` and to docs/results.md.
"""

import json
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kaa_ray.errors import InputError
from kaa_ray.model.expression import Expr, names_in, postorder
from kaa_ray.model.formula import Comparison, Formula, comparisons
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.numbers import read_decimal
from kaa_ray.numerics.jit import Floats
from kaa_ray.readers.document import Document, read_document
from kaa_ray.readers.dynamics import declare
from kaa_ray.readers.parser import NAME, parse_formula
from kaa_ray.readers.scope import Scope, is_name
from kaa_ray.store.copies import Place
from kaa_ray.store.parts import DamagedFile, read_boxes, steadily
from kaa_ray.store.tables import Record
from kaa_ray.version import release

# The rule by which 0.1.0 called a variable flat: width <= _FLAT * magnitude + _TINY.
_FLAT, _TINY = 1e-10, 1e-100
# Scaling writes an irrational bound as a number of 60 digits or more.
_ROUNDED_DIGITS = 40
_PLAIN_BOUND = re.compile(r"-?(inf|[0-9.]+(e-?[0-9]+)?)")


class StoredRun:
    """A row of the runs table, with what the tests need to know worked out on demand."""

    def __init__(self, record: Record, boxes: Callable[[], Floats]) -> None:
        self.record, self.boxes = record, boxes

    @cached_property
    def model(self) -> Document:
        return read_document(tomllib.loads(self.record["model_toml"], parse_float=read_decimal))

    @cached_property
    def scope(self) -> Scope:
        return declare(self.model)

    @cached_property
    def part_verdicts(self) -> set[str]:
        paving = self.record["paving"]
        return {part["verdict"] for part in json.loads(paving)["parts"]} if paving else set()

    @property
    def claims_safety(self) -> bool:
        return self.record["verdict"] == "safe" or "safe" in self.part_verdicts

    @property
    def rests_on_real_points(self) -> bool:
        found = self.record["counterexample"] or self.record["gap"] is not None
        return bool(found) or "unsafe" in self.part_verdicts


def _paved_inputs(run: StoredRun) -> bool:
    return run.record["task"] == "pave" and bool(run.model.pave)


def _strict_assumption(run: StoredRun) -> bool:
    assumed = (c for text in run.model.assume for c in comparisons(parse_formula(text)))
    return run.rests_on_real_points and any(comparison.strict for comparison in assumed)


def _irrational_bound(run: StoredRun) -> bool:
    def is_irrational(text: str) -> bool:
        if _PLAIN_BOUND.fullmatch(text):
            return False
        low, high = enclose_constant(run.scope.expression(text))
        return low != high

    def was_rounded(text: str) -> bool:
        numbers = re.findall("[0-9]+", text.replace(".", ""))
        return any(len(digits.strip("0")) >= _ROUNDED_DIGITS for digits in numbers)

    model = run.model
    initial = [end for ends in model.initial.values() for end in ends]
    others = [end for ends in (*model.parameters.values(), *model.inputs.values()) for end in ends]
    return run.rests_on_real_points and (
        any(map(is_irrational, initial + others))
        or (run.record["scale"] != 1 and any(map(was_rounded, initial)))
    )


def _has_domain(part: Expr) -> bool:
    """Whether some values of the variables make this operation undefined."""
    if part.op == "^" and part.degree:
        base, power = part.args
        whole = power.op == "number" and power.value.denominator == 1 and power.value >= 0
        return not whole and (base.degree > 0 or enclose_constant(base)[0] <= 0)
    return part.op in ("/", "log", "sqrt", "tan") and part.args[-1].degree > 0


def _domain_in_substeps(run: StoredRun) -> bool:
    if (run.model.substeps or 1) == 1 or not run.record["steps"]:
        return False
    laws = map(run.scope.expression, (run.model.next | run.model.ode).values())
    return any(map(_has_domain, postorder(laws)))


def _flat_only_in_sum(run: StoredRun) -> bool:
    if run.record["gap"] is None:
        return False
    boxes = run.boxes()
    widths, magnitudes = boxes[..., 1] - boxes[..., 0], np.abs(boxes).max(axis=2)
    # The factor covers sums that were rounded in another order.
    in_sum = widths.sum(axis=0) <= _FLAT * (1 + 1e-6) * magnitudes.sum(axis=0) + _TINY
    return bool((in_sum & (widths > _FLAT * magnitudes + _TINY).any(axis=0)).any())


def _own_pi(run: StoredRun) -> bool:
    model = run.model
    formulas = model.next | model.ode | model.constants | model.definitions
    ranges = model.initial | model.parameters | model.inputs
    if "pi" not in formulas and "pi" not in ranges:
        return False
    texts = [*formulas.values(), *model.assume, model.dt or "", run.record["spec"] or ""]
    texts += [end for ends in ranges.values() for end in ends]
    texts += [key for key in ranges if not is_name(key)]
    return any(word[0] == "pi" for text in texts for word in NAME.finditer(text))


def _vacuous_proof(run: StoredRun) -> bool:
    return run.record["status"] == "empty" and run.claims_safety


def _proof_at_step_0(run: StoredRun) -> bool:
    def has_bare_comparison(formula: Formula) -> bool:
        return isinstance(formula, Comparison) or (
            formula.op in ("not", "and", "or") and any(map(has_bare_comparison, formula.parts))
        )

    return run.claims_safety and has_bare_comparison(parse_formula(run.record["spec"]))


def _unsafe_part_without_states(run: StoredRun) -> bool:
    if "unsafe" not in run.part_verdicts:
        return False
    keys = run.model.initial | run.model.parameters
    oblique = (len(names_in(run.scope.expression(key))) > 1 for key in keys)
    return bool(run.model.assume) or any(oblique)


class Fault(NamedTuple):
    """``sentence`` follows "Kaa-Ray" and the version that computed the run."""

    fixed_in: str
    could_touch: Callable[[StoredRun], bool]
    sentence: str


FAULTS = (
    Fault(
        "0.2.0",
        _paved_inputs,
        "left out inputs that move between the parts of a paving, so the flowpipe, the verdict, "
        "the margin and the gap may be wrong.",
    ),
    Fault(
        "0.2.0",
        _strict_assumption,
        "kept trajectories that a strict assumption drops, so a counterexample, an unsafe part "
        "or the gap may be wrong.",
    ),
    Fault(
        "0.2.0",
        _irrational_bound,
        "used points just outside an irrational bound, so a counterexample, an unsafe part or "
        "the gap may be wrong.",
    ),
    Fault(
        "0.2.0",
        _domain_in_substeps,
        "could miss a domain error between substeps, so the map may be undefined at a step that "
        "has bounds.",
    ),
    Fault(
        "0.2.0",
        _flat_only_in_sum,
        "could count a variable as exact although it is wide at some step, so the gap may be "
        "too small.",
    ),
    Fault(
        "0.2.0",
        _own_pi,
        "read sympy's pi as the model's own 'pi', so if the model was built with sympy, this may "
        "be the result of another model.",
    ),
    Fault(
        "0.2.0",
        _vacuous_proof,
        "said safe with no warning that the assumptions leave no trajectory before the end, so "
        "the proof may be vacuous.",
    ),
    Fault(
        "0.2.0",
        _proof_at_step_0,
        "said safe with no warning that a comparison under no temporal operator is checked at "
        "step 0 alone.",
    ),
    Fault(
        "0.2.0",
        _unsafe_part_without_states,
        "could call a part unsafe that holds no real state, so the unsafe parts may be wrong.",
    ),
)
_UNCHECKED = "had faults that cannot be ruled out, because the run's model or boxes cannot be read."


def faults_since(version: str) -> list[Fault]:
    """Those that this version still had."""
    return [fault for fault in FAULTS if release(version) < release(fault.fixed_in)]


def _sentences(run: StoredRun) -> Iterator[str]:
    try:
        for fault in faults_since(run.record["version"]):
            if fault.could_touch(run):
                yield fault.sentence
    except (InputError, DamagedFile):
        yield _UNCHECKED


def faults_of(place: Place, records: Sequence[Record]) -> dict[str, list[str]]:
    """For runs of one part that did not fail, a sentence on each fault that may be in them."""
    boxes: dict[str, Floats] = {}

    def boxes_of(run: str) -> Floats:
        if not boxes:  # One pass over the file serves all its runs.
            steps = {record["run"]: record["steps"] for record in records}
            boxes.update(steadily(place.folder, lambda: read_boxes(*place, steps)))
        return boxes[run]

    return {
        record["run"]: [
            f"Kaa-Ray {record['version']} {sentence}"
            for sentence in _sentences(StoredRun(record, partial(boxes_of, record["run"])))
        ]
        for record in records
    }
