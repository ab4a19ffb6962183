"""What a figure shows of a run: which steps, on which clock, and which quantities."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from kaa_ray.model.expression import Expr, apply, number
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.lowering import lower
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.cells import Grid, grid_of
from kaa_ray.runs.meaning import ABSURD, Growth
from kaa_ray.runs.outcome import Outcome
from kaa_ray.runs.outputs import output_bounds, output_tube, read_output
from kaa_ray.runs.summary import LOOSE_GAP
from kaa_ray.step.problem import Algorithm, prepare
from kaa_ray.templates.automatic import Automatic
from kaa_ray.trajectories.samples import Sampler, evaluate, paths_of

_MOST_SIMULATED_STEPS = 20_000
_SMOOTH_SAMPLES = 600  # A solution is drawn through at least so many points.
_BLOWN_UP = 1e3  # A run that diverges is drawn until it is this many times its first size.
_UNREADABLE = 30.0  # One that completes is drawn until it is this much wider than trajectories.
_STILL = 1e-9  # A variable whose bounds change by less than this share of their size is still.


def drawing_grid(run: Outcome) -> Grid:
    """The model's map and initial set, which do not depend on how the run was computed."""
    return grid_of(prepare(run.model, Algorithm(Automatic())), False)


def has_time(run: Outcome) -> bool:
    return bool(run.model.document.ode) or run.model.document.dt is not None


def tick_of(run: Outcome) -> float:
    return float(enclose_constant(run.model.system.tick)[0])


def sampled_paths(run: Outcome, count: int, samples: int = 1) -> Floats:
    """``result[step, coordinate, trajectory]``: the variables, and then the inputs."""
    grid = drawing_grid(run)
    sampler = Sampler(grid, grid.whole, min(run.summary.steps, _MOST_SIMULATED_STEPS))
    columns = np.concatenate([sampler.restless(count // 3), sampler.spread(max(count, 2))], axis=1)
    states, inputs = (
        sampler.simulate(columns[:, :count], samples=samples),
        sampler.inputs_by_step(columns[:, :count]),
    )
    return np.concatenate([states, inputs[np.arange(len(states)) // samples % len(inputs)]], axis=1)


class View:
    """A name is a variable's, or any expression. Unless ``in_time``, the clock counts steps."""

    def __init__(self, run: Outcome, trajectories: int = 0, in_time: bool = True) -> None:
        self.run, self._trajectories = run, trajectories
        self.clock = "time" if in_time and has_time(run) else "step"
        self.tick = tick_of(run) if self.clock == "time" else 1.0
        self._bounds: dict[str, Floats] = {}
        # Of the ``paths``, in each step.
        self.samples = (
            1 if run.model.system.field is None else -(-_SMOOTH_SAMPLES // (run.summary.steps + 1))
        )

    @cached_property
    def last(self) -> int:
        """The last step that is drawn. Later bounds would squeeze all that matters to a line."""
        summary, bounds = self.run.summary, self.run.bounds
        has_failed = summary.status in ("diverged", "domain-error")
        if not has_failed and summary.gap is not None and summary.gap <= LOOSE_GAP:
            return summary.steps
        growth = Growth(bounds.shape[1])
        growth.add(bounds, np.empty(0))
        factor = ABSURD if has_failed else _UNREADABLE
        last = growth.last_meaningful_step(drawing_grid(self.run).problem, factor)
        sizes = np.abs(bounds).max(axis=(1, 2))
        blown = np.flatnonzero(sizes > _BLOWN_UP * max(1.0, sizes[:2].max()))
        if summary.status == "diverged" and len(blown):
            last = min(last, int(blown[0]) - 1)
        found = summary.answer.counterexample if summary.answer else None
        return min(summary.steps, max(last, 1, found.step if found else 0))

    def stretch(self, first: float, last: float) -> str:
        """Some steps, in the unit of the spec's windows."""
        unit, word = float(self.run.model.system.window_unit), "step"
        if self.run.model.document.duration is not None:
            word = "time"
        ends = [f"{step / unit:.9g}" for step in (first, last)]
        return (
            f"{word} {ends[0]}"
            if first == last
            else f"{word}{'s' * (word == 'step')} {' to '.join(ends)}"
        )

    def expr(self, name: str) -> Expr:
        return read_output(self.run.model, name)

    def coordinate(self, name: str) -> int | None:
        """Its position, if it is a variable."""
        expr, variables = self.expr(name), self.run.model.variables
        return variables.index(expr.name) if expr.name in variables else None

    def bounds(self, name: str) -> Floats:
        """``result[step]`` is (lower, upper), for the steps that are drawn."""
        if name not in self._bounds:
            self._bounds[name] = output_bounds(self.run, name, self.last)
        return self._bounds[name]

    @cached_property
    def paths(self) -> Floats:
        if not self._trajectories:
            return np.empty((self.last + 1, 0, 0))
        return sampled_paths(self.run, self._trajectories, self.samples)[
            : self.last * self.samples + 1
        ]

    @cached_property
    def counterexample(self) -> Floats | None:
        """As one of the ``paths``. The inputs of its last step are unknown."""
        answer, model = self.run.summary.answer, self.run.model
        if answer is None or (found := answer.counterexample) is None:
            return None
        if self.solution is not None:
            return self.solution[1]
        start = np.array([[found.initial[name]] for name in model.variables])
        inputs = np.full((found.step + 1, len(model.inputs), 1), np.nan)
        for step, values in enumerate(found.inputs[: found.step]):
            inputs[step, :, 0] = [values[name] for name in model.inputs]
        problem = drawing_grid(self.run).problem
        states = paths_of(problem, start, inputs, found.step)
        return np.concatenate([states, inputs], axis=1)

    @cached_property
    def solution(self) -> tuple[Floats, Floats] | None:
        """A validated model's counterexample, finely: its times in steps, and the path."""
        answer, model = self.run.summary.answer, self.run.model
        found = answer.counterexample if answer else None
        if found is None or found.time is None or found.hold is None:
            return None
        problem, count = drawing_grid(self.run).problem, round(tick_of(self.run) / found.hold)
        problem = problem.in_shorter_steps(count) if count > 1 else problem
        start = np.array([[found.initial[name]] for name in model.variables])
        inputs = np.full((len(found.inputs) + 1, len(model.inputs), 1), np.nan)
        inputs[:-1, :, 0] = [
            [values[name] for name in model.inputs] for values in found.inputs
        ] or 0
        samples = max(1, _SMOOTH_SAMPLES // len(inputs))
        states = paths_of(problem, start, inputs, len(found.inputs), samples)
        path = np.concatenate([states, inputs[np.arange(len(states)) // samples]], axis=1)
        times = np.arange(len(path)) / (samples * count)
        kept = times * tick_of(self.run) <= found.time + found.hold / samples / 2
        return times[kept], path[kept]

    def tube(self, name: str) -> Floats | None:
        """``result[step]`` holds since the step before. None for a map."""
        if (boxes := self.run.tube) is None:
            return None
        j, boxes = self.coordinate(name), boxes[: self.last + 1]
        return boxes[:, j] if j is not None else output_tube(self.run, name, boxes)

    @property
    def failing_steps(self) -> Floats:
        """The times of the counterexample's states, in steps."""
        assert self.counterexample is not None
        return (
            np.arange(len(self.counterexample), dtype=float)
            if self.solution is None
            else self.solution[0]
        )

    def along(self, name: str, paths: Floats, stride: float = 1.0) -> Floats:
        """``result[k, trajectory]``, for states that are ``stride`` steps apart."""
        if not paths.size:
            return np.empty((len(paths), 0))
        if (j := self.coordinate(name)) is not None:
            return paths[:, j]
        system = self.run.model.system
        tick = apply("*", number(Fraction(stride)), system.tick)
        program = lower([self.expr(name)], system.variables + system.inputs, tick)
        return evaluate(program.tape, np.where(program.uses[0][:, None], paths, 0.0))[:, 0]

    def moving(self, names: Sequence[str]) -> list[str]:
        """Those of the variables whose bounds change, or all of them if none do."""

        def moves(name: str) -> bool:
            bounds = self.bounds(name)
            return bool(np.ptp(bounds, axis=0).max() > _STILL * np.abs(bounds).max() + 1e-100)

        states = [name for name in names if name not in self.run.model.parameters]
        return list(filter(moves, states)) or states or list(names)
