"""The answer to a spec, as plain records. docs/results.md describes their JSON."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from kaa_ray.invariants.certificate import Certificate
from kaa_ray.runs.rounded import rounded
from kaa_ray.specs.counterexample import Counterexample

Class = Literal["safe", "unsafe", "undecided"]
CLASSES: tuple[Class, ...] = ("safe", "unsafe", "undecided")
PARTS_CAVEAT = "Each part holds only while the inputs stay inside it."


@dataclass(frozen=True)
class Part:
    """A box of a paving: "safe", "unsafe" (every trajectory from it fails) or "undecided".

    If the box narrows an input, ``condition`` says that the verdict holds only while the input
    stays inside it.
    """

    verdict: Class
    share: float
    box: dict[str, tuple[float, float]]
    condition: str | None = None


@dataclass(frozen=True, repr=False)
class Paving:
    """Each class's share of the volume, and the parts, which are boxes in ``coordinates``."""

    safe: float
    unsafe: float
    undecided: float
    coordinates: list[str]
    parts: list[Part]

    @property
    def caveat(self) -> str | None:
        """What parts that narrow an input leave unsaid."""
        return PARTS_CAVEAT if any(part.condition for part in self.parts) else None

    def facts(self) -> list[tuple[str, str]]:
        facts = []
        for name in CLASSES:
            count = sum(part.verdict == name for part in self.parts)
            text = f"{getattr(self, name):.1%} of the volume, in {count:,} part{'s' * (count != 1)}"
            facts.append((name if name == "undecided" else f"proved {name}", text))
        moving = "Inputs that move between safe parts may still break the spec."
        return facts + ([("parts", f"{self.caveat} {moving}")] if self.caveat else [])

    def to_json(self) -> dict[str, Any]:
        parts = [
            {
                "verdict": part.verdict,
                "share": part.share,
                "lower": [low for low, _ in part.box.values()],
                "upper": [high for _, high in part.box.values()],
                **({"condition": part.condition} if part.condition else {}),
            }
            for part in self.parts
        ]
        return vars(self) | {"parts": parts}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Paving":
        def part(entries: Mapping[str, Any]) -> Part:
            ends = zip(entries["lower"], entries["upper"], strict=True)
            box = dict(zip(data["coordinates"], ends, strict=True))
            return Part(entries["verdict"], entries["share"], box, entries.get("condition"))

        return cls(**{**data, "parts": list(map(part, data["parts"]))})

    def __repr__(self) -> str:
        return (
            f"<Paving: {self.safe:.1%} safe, {self.unsafe:.1%} unsafe, "
            f"{self.undecided:.1%} undecided>"
        )


def _without_none(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


@dataclass(frozen=True)
class Answer:
    """A safe one has a ``margin``, an unsafe one a ``counterexample``, and an unknown one a
    ``reason``. Runs stored in format 1 have no ``understood``.

    One that speaks of all time is ``forever``. Its proof has a ``certificate``, and if it is
    unknown the spec may still be ``proved_until`` some step.
    """

    spec: str
    understood: str | None
    verdict: Literal["safe", "unsafe", "unknown"]
    warnings: list[str]
    margin: float | None = None
    counterexample: Counterexample | None = None
    reason: str | None = None
    paving: Paving | None = None
    forever: bool | None = None
    certificate: Certificate | None = None
    proved_until: int | None = None

    def to_json(self) -> dict[str, Any]:
        nested = {
            "counterexample": self.counterexample and _without_none(vars(self.counterexample)),
            "paving": self.paving and self.paving.to_json(),
            "certificate": self.certificate and self.certificate.to_json(),
        }
        return _without_none(vars(self) | nested)

    def facts(self) -> list[tuple[str, str]]:
        """Labelled lines for people."""
        facts = [("spec", self.spec)]
        facts += [("read as", self.understood)] if self.understood else []
        facts.append(("verdict", self.verdict))
        if self.margin == math.inf:
            facts.append(("margin", "none, because nothing was tested"))
        elif self.margin is not None:
            facts.append(("margin", f"at least {rounded(self.margin, 4, up=False)}"))
        facts += [("certificate", self.certificate.describe())] if self.certificate else []
        if found := self.counterexample:
            start = ", ".join(f"{name} = {value!r}" for name, value in found.initial.items())
            inputs = " (--json lists its inputs)" * any(found.inputs)
            when = f"step {found.step}" if found.time is None else f"time {found.time:.9g}"
            facts.append(("counterexample", f"from {start}, fails by {when}{inputs}"))
        facts += [("reason", self.reason)] if self.reason else []
        return facts + (self.paving.facts() if self.paving else [])
