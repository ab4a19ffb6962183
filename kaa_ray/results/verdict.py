"""The answer to a spec."""

import math
from dataclasses import dataclass
from typing import Any

from kaa_ray.results.flowpipe import Flowpipe, facts_as_html
from kaa_ray.runs.summary import rounded
from kaa_ray.specs.wording import understood


@dataclass(frozen=True)
class Counterexample:
    """From ``initial``, under ``inputs[k]`` at step k, the spec has provably failed by ``step``."""

    step: int
    initial: dict[str, float]
    inputs: list[dict[str, float]]


@dataclass(frozen=True)
class Part:
    """A box of a paving: "safe", "unsafe" (every trajectory from it fails) or "undecided".

    If the box narrows an input, ``condition`` says that the verdict holds only while the input
    stays inside it.
    """

    verdict: str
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
        if not any(part.condition for part in self.parts):
            return None
        return (
            "Each part holds only while the inputs stay inside it. Inputs that move between safe "
            "parts may still break the spec."
        )

    def __repr__(self) -> str:
        return (
            f"<Paving: {self.safe:.1%} safe, {self.unsafe:.1%} unsafe, "
            f"{self.undecided:.1%} undecided>"
        )


class Verdict:
    """``verdict`` is "safe" (with ``margin``), "unsafe" (with ``counterexample``) or "unknown"
    (with ``reason``). ``flowpipe`` is the union of the pieces that were used.

    ``understood`` is the spec with its grouping and its steps written out, and ``warnings`` say
    where a proof is weaker than it may look.
    """

    def __init__(self, flowpipe: Flowpipe) -> None:
        answer = flowpipe._summary.answer
        self.flowpipe = flowpipe
        self.spec: str = answer["spec"]
        model = flowpipe.model
        self.understood: str = answer.get("understood") or understood(
            model._formula(self.spec), model.steps
        )
        self.warnings: list[str] = answer.get("warnings", [])
        self.verdict: str = answer["verdict"]
        self.margin: float | None = answer.get("margin")
        self.reason: str | None = answer.get("reason")
        found = answer.get("counterexample")
        self.counterexample = Counterexample(**found) if found else None
        self.paving = _paving(answer["paving"]) if "paving" in answer else None

    def __bool__(self) -> bool:
        """True only if safe, so that ``assert kr.verify(...)`` cannot pass by accident."""
        return self.verdict == "safe"

    def facts(self) -> list[tuple[str, str]]:
        facts = [("spec", self.spec), ("read as", self.understood), ("verdict", self.verdict)]
        if self.margin == math.inf:
            facts.append(("margin", "none, because nothing was tested"))
        elif self.margin is not None:
            facts.append(("margin", f"at least {rounded(self.margin, 4, up=False)}"))
        if found := self.counterexample:
            start = ", ".join(f"{name} = {value!r}" for name, value in found.initial.items())
            inputs = " (--json lists its inputs)" * any(found.inputs)
            facts.append(("counterexample", f"from {start}, fails by step {found.step}{inputs}"))
        if self.reason:
            facts.append(("reason", self.reason))
        if paving := self.paving:
            for name in ("safe", "unsafe", "undecided"):
                count = sum(part.verdict == name for part in paving.parts)
                label = name if name == "undecided" else f"proved {name}"
                facts.append(
                    (
                        label,
                        (
                            f"{getattr(paving, name):.1%} of the volume, "
                            f"in {count:,} part{'s' * (count != 1)}"
                        ),
                    )
                )
            facts += [("parts", paving.caveat)] if paving.caveat else []
        return facts

    def to_json(self) -> dict[str, Any]:
        """What ``kaa-ray verify --json`` prints."""
        return self.flowpipe.to_json()

    def plot(self, x: str | None = None, y: str | None = None, ax: Any = None) -> Any:
        """The paving if there is one; else the flowpipe, the unsafe region and the
        counterexample."""
        from kaa_ray.report.verdicts import plot_verdict

        return plot_verdict(self, x, y, ax)

    def __repr__(self) -> str:
        return f"<Verdict on {self.spec!r}: {self.verdict}>"

    def _repr_html_(self) -> str:
        model = self.flowpipe.model
        notes = *self.warnings, model.discretisation
        return facts_as_html([("model", model.name), *self.facts()], *notes)


def _paving(data: dict[str, Any]) -> Paving:
    names = data["coordinates"]
    parts = [
        Part(
            p["verdict"],
            p["share"],
            dict(zip(names, zip(p["lower"], p["upper"], strict=True), strict=True)),
            p.get("condition"),
        )
        for p in data["parts"]
    ]
    return Paving(data["safe"], data["unsafe"], data["undecided"], names, parts)
