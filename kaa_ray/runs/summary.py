"""What a run found, apart from its bundles."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kaa_ray.runs.answer import Answer
from kaa_ray.runs.meaning import ABSURD
from kaa_ray.runs.rounded import interval_text, percent_up, rounded
from kaa_ray.step.transform import Stop
from kaa_ray.trajectories.fate import Fate
from kaa_ray.version import VERSION

LOOSE_GAP = 0.5  # Above this a result says that it may be loose.
_FACTOR_FROM = 100  # A gap this large reads better as a factor.


@dataclass(frozen=True)
class Summary:
    """``answer`` is what ``verify`` adds. docs/results.md defines each field."""

    run: str
    model: str
    variables: list[str]
    status: str
    steps: int
    pieces: int
    total_volume: float
    cumulative_volume: float
    volume_kind: str
    final_box: dict[str, list[float]]
    gap: float | None
    seconds: float
    complete: bool
    message: str
    answer: Answer | None = None
    version: str = VERSION
    faults: list[str] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        """JSON has no infinity, so a figure that overflowed is null."""
        fields = {key: value for key, value in vars(self).items() if key != "answer"}
        fields |= self.answer.to_json() if self.answer else {}
        return {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in fields.items()
        }

    @property
    def tightness(self) -> str:
        if self.gap is None:
            return "not certified"
        if self.gap >= _FACTOR_FROM:
            return f"widths up to {rounded(1 + self.gap, 2, up=True)} times the true ones"
        return f"widths within {percent_up(self.gap)} of the true ones"

    def facts(self) -> list[tuple[str, str]]:
        """Labelled lines for people. Bounds are rounded outward, so they hold as printed."""
        pieces = f", {self.pieces:,} pieces" * (self.pieces > 1)
        author = f", by Kaa-Ray {self.version}" * (self.version != VERSION)
        return [
            ("model", self.model),
            ("status", f"{self.status}, steps 0 to {self.steps}{pieces}"),
            ("total volume", f"{self.total_volume:.6g} ({self.volume_kind})"),
            ("gap", self.tightness),
            *(
                (f"{name} at step {self.steps}", interval_text(*ends))
                for name, ends in self.final_box.items()
            ),
            ("computed in", f"{self.seconds:.3g} s{author}"),
        ]


class Remedies(NamedTuple):
    """What a run has not tried yet."""

    defaults: bool  # The default method and templates.
    pieces: bool  # More than one piece.
    tolerance: bool

    def finer(self) -> list[str]:
        names = ("the default method and templates", "a higher --max-pieces", "--tolerance 0.1")
        return [name for name, is_left in zip(names, self, strict=True) if is_left]


def _advice(remedies: list[str]) -> str:
    return f"Try {', '.join(remedies)}{' or ' * bool(remedies)}a smaller initial set."


def _blurred(meaningful: int) -> str:
    return (
        f"After step {meaningful} the bounds are over {ABSURD:g} times as wide as all that "
        "simulated trajectories cover."
    )


def explain_looseness(gap: float, steps: int, meaningful: int, remedies: Remedies) -> str:
    """For a run that bounded every step, with a large or an infinite gap."""
    if meaningful < steps:
        shorter = [f"--steps {meaningful}"] * (meaningful > 0)
        return f"The result is loose. {_blurred(meaningful)} {_advice(remedies.finer() + shorter)}"
    if not math.isfinite(gap):
        return ""
    return (
        f"The result may be loose: a variable's bounds are up to {rounded(1 + gap, 2, up=True)} "
        f"times as wide as the trajectories that were found. {_advice(remedies.finer())}"
    )


def explain_stop(stop: Stop, fate: Fate, meaningful: int, remedies: Remedies) -> str:
    """``meaningful`` is the last step whose bounds are not absurd."""
    if stop.status == "empty":
        return (
            f"No state meets the assumptions at step {stop.step}, "
            "so nothing is reachable from there on."
        )
    if stop.status == "diverged":
        found, ends = f"The bounds diverged at step {stop.step}.", "blows up"
    else:
        found = f"Step {stop.step} cannot be bounded, because of {stop.cause}."
        ends = "leaves the domain"
    found += " The earlier steps are kept."
    found += f" {_blurred(meaningful)}" * (meaningful < stop.step - 1)
    tries = [f"--steps {meaningful}"] * (meaningful > 0)
    if fate.last_step is not None:
        cause = (
            f"The system itself {ends}: a simulated trajectory does at step {fate.last_step + 1}."
        )
        tries += ["an 'assume'"] * (stop.status == "domain-error")
    else:
        cause = (
            f"No simulated trajectory {ends} in {fate.steps:,} steps, "
            "so the enclosure is probably too coarse."
        )
        tries = remedies.finer() + tries
    return f"{found} {cause} {_advice(tries)}"
