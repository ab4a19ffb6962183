"""What a proof for all time rests on. docs/results.md describes its JSON."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaa_ray.sets.bundle import Bundle
from kaa_ray.step.lean import TEMPLATES


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The union of ``bundles`` holds every state at ``step``. From ``bundles[i]``, every state is
    back in the union after ``returns[i]`` steps, and meets the spec all the way."""

    step: int
    bundles: list[Bundle]
    returns: list[int]

    def describe(self) -> str:
        count, most = len(self.bundles), max(self.returns, default=0)
        if not count:
            return f"no state is left at step {self.step:,}"
        return (
            f"{count:,} bundle{'s' * (count > 1)} from step {self.step:,} on, "
            f"reached again within {most:,} step{'s' * (most > 1)}"
        )

    def to_json(self) -> dict[str, Any]:
        bundles = [
            {
                "directions": bundle.directions.tolist(),
                "lower": bundle.lower.tolist(),
                "upper": bundle.upper.tolist(),
                "returns": steps,
            }
            for bundle, steps in zip(self.bundles, self.returns, strict=True)
        ]
        return {"step": self.step, "bundles": bundles}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Certificate":
        def bundle(entries: Mapping[str, Any]) -> Bundle:
            rows, lower, upper = (
                np.array(entries[key], dtype=float) for key in ("directions", "lower", "upper")
            )
            m, n = rows.shape
            own = np.arange(m - TEMPLATES * n, m).reshape(-1, n)
            return Bundle(rows, lower, upper, np.concatenate([np.arange(n)[None], own]))

        listed = data["bundles"]
        return cls(data["step"], list(map(bundle, listed)), [each["returns"] for each in listed])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Certificate) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash((self.step, *self.returns))

    def __repr__(self) -> str:
        return f"<Certificate: {self.describe()}>"
