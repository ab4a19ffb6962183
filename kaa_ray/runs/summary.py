"""What a run found, apart from its bundles."""

import math
from dataclasses import dataclass, field
from typing import Any

from kaa_ray.runs.answer import Answer
from kaa_ray.runs.rounded import interval_text, percent_up
from kaa_ray.step.transform import Stop
from kaa_ray.trajectories.fate import Fate
from kaa_ray.version import VERSION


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

    def facts(self) -> list[tuple[str, str]]:
        """Labelled lines for people. Bounds are rounded outward, so they hold as printed."""
        pieces = f", {self.pieces:,} pieces" * (self.pieces > 1)
        author = f", by Kaa-Ray {self.version}" * (self.version != VERSION)
        tightness = (
            "not certified"
            if self.gap is None
            else f"widths within {percent_up(self.gap)} of the true ones"
        )
        return [
            ("model", self.model),
            ("status", f"{self.status}, steps 0 to {self.steps}{pieces}"),
            ("total volume", f"{self.total_volume:.6g} ({self.volume_kind})"),
            ("gap", tightness),
            *(
                (f"{name} at step {self.steps}", interval_text(*ends))
                for name, ends in self.final_box.items()
            ),
            ("computed in", f"{self.seconds:.3g} s{author}"),
        ]


def explain_stop(stop: Stop, fate: Fate, improvable: bool, splittable: bool) -> str:
    """``improvable``: the run did not use the default method and templates. ``splittable``: it
    did not split."""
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
    remedies = [f"--steps {stop.step - 1}"] * (stop.step > 1)
    if fate.last_step is not None:
        cause = (
            f"The system itself {ends}: a simulated trajectory does at step {fate.last_step + 1}."
        )
        remedies += ["an 'assume'"] * (stop.status == "domain-error")
    else:
        cause = (
            f"No simulated trajectory {ends} in {fate.steps:,} steps, "
            "so the enclosure is probably too coarse."
        )
        finer = ["the default method and templates"] * improvable
        remedies = finer + ["--tolerance 0.1"] * splittable + remedies
    return (
        f"{found} {cause} Try {', '.join(remedies)}{' or ' * bool(remedies)}a smaller initial set."
    )
