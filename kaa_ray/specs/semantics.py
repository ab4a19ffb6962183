"""Three-valued temporal logic, as bounds on a margin: positive means true, negative false."""

import numpy as np

from kaa_ray.model.formula import Comparison, Connective, Formula, comparisons
from kaa_ray.numerics.jit import Floats

# A margin of exactly zero is true or false by its comparison's strictness. Moving it by the
# least double lets the sign alone carry the truth through every operator.
NUDGE = 5e-324


def sliding_max(values: Floats, length: int) -> Floats:
    covered = 1
    while covered < length:
        shift = min(covered, length - covered)
        values, covered = np.maximum(values[:-shift], values[shift:]), covered + shift
    return values


def eventually(values: Floats, window: tuple[int, int] | None) -> Floats:
    if window is None:
        return np.maximum.accumulate(values[::-1])[::-1]
    return sliding_max(values[window[0] :], window[1] - window[0] + 1)


def until(holds: Floats, goal: Floats, window: tuple[int, int] | None) -> Floats:
    """The goal at some step of the window, and ``holds`` at every step from now to before it."""
    ever = goal.copy()
    for step in range(len(ever) - 2, -1, -1):
        ever[step] = np.maximum(goal[step], np.minimum(holds[step], ever[step + 1]))
    if window is None:
        return ever
    first, last = window
    # The first goal from the window's start on is inside the window if any goal is.
    within = eventually(goal, window)
    result = np.minimum(within, ever[first : first + len(within)])
    if first:
        result = np.minimum(result, -sliding_max(-holds, first)[: len(goal) - last])
    return np.asarray(result)


class Semantics:
    """Margins come as ``[step, comparison, case]``, with ``comparisons`` in this order."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.comparisons = list(comparisons(formula))
        self._positions = {comparison: k for k, comparison in enumerate(self.comparisons)}

    def at_least(self, lower: Floats, upper: Floats) -> Floats:
        """Positive where the formula provably holds at step 0."""
        return np.asarray(self._least(self.formula, lower, upper, 1.0)[0])

    def at_most(self, lower: Floats, upper: Floats) -> Floats:
        """Negative where the formula provably fails at step 0."""
        return np.asarray(-self._least(self.formula, lower, upper, -1.0)[0])

    def _least(self, formula: Formula, lower: Floats, upper: Floats, sign: float) -> Floats:
        """A lower bound on ``sign`` times the margin, at each step where the formula fits."""
        if isinstance(formula, Comparison):
            values = (lower if sign > 0 else upper)[:, self._positions[formula]]
            return sign * np.where(values == 0, -NUDGE if formula.strict else NUDGE, values)
        if formula.op == "not":
            return self._least(formula.parts[0], lower, upper, -sign)
        parts = [sign * self._least(part, lower, upper, sign) for part in formula.parts]
        parts = [part[: min(map(len, parts))] for part in parts]
        if formula.op in ("and", "or"):
            combined = (np.minimum if formula.op == "and" else np.maximum).reduce(parts)
        elif formula.op == "always":
            combined = -self._awaited(formula, None, -parts[0], sign < 0)
        else:
            holds = parts[0] if formula.op == "until" else None
            combined = self._awaited(formula, holds, parts[-1], sign > 0)
        return np.asarray(sign * combined)

    def _awaited(
        self, formula: Connective, holds: Floats | None, goal: Floats, is_lower: bool
    ) -> Floats:
        """The goal within the formula's window, and ``holds`` until then, if that is given."""
        window = formula.window
        return eventually(goal, window) if holds is None else until(holds, goal, window)
