"""Checks every claim of a random run against the oracle."""

import itertools
import random
import tempfile
from contextlib import contextmanager
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
from oracle import START, Oracle, assert_sound, evaluate

import kaa_ray as kr
from kaa_ray.trajectories.samples import Sampler


def replayed(model, found):
    """The states of a counterexample, which must start inside and use real inputs."""
    oracle = Oracle(model)
    start, *inputs = (
        {name: Fraction(repr(x)) for name, x in point.items()}
        for point in [found.initial, *found.inputs]
    )
    assert len(inputs) == found.step
    real_inputs = [oracle.member(point, "inputs") for point in inputs]
    return oracle.trajectory(oracle.member(start, *START), real_inputs)


@contextmanager
def witnesses_noted():
    """The trajectories that the product chose, so that the oracle can follow them too."""
    noted, choose = [], Sampler.witness

    def witness(self, column):
        noted.append(choose(self, column))
        return noted[-1]

    with mock.patch.object(Sampler, "witness", witness):
        yield noted


def _combinations(points, is_box):
    """In a box, each coordinate may come from another of the points."""
    if not is_box:
        return list({tuple(point.values()): point for point in points}.values())
    ends = [{min(p[name] for p in points), max(p[name] for p in points)} for name in points[0]]
    return [dict(zip(points[0], values, strict=True)) for values in itertools.product(*ends)]


def superposed(oracle, starts, inputs, steps):
    """Real trajectories that are extreme at some step, if the system is linear."""
    keys = [key for table in START for key in oracle.file.get(table, {})]
    starts = _combinations(starts, set(keys) <= set(oracle.variables))
    inputs = _combinations(inputs, set(oracle.file.get("inputs", {})) <= set(oracle.inputs))
    held = [inputs[0]] * steps
    free = [oracle.trajectory(start, held) for start in starts]
    pushed = [oracle.trajectory(starts[0], [point, *held[1:]]) for point in inputs]
    for step, name, best in itertools.product(range(steps + 1), oracle.variables, (min, max)):
        start = best(free, key=lambda states: states[step][name])[0]
        picks = [best(pushed, key=lambda states: states[step - k][name]) for k in range(step)]
        yield oracle.trajectory(start, [inputs[pushed.index(states)] for states in picks])


def assert_gap_holds(flowpipe, witnesses):
    """Real, surviving trajectories are as far apart as the gap says."""
    if flowpipe.gap is None:
        return
    model, oracle = flowpipe.model, Oracle(flowpipe.model)
    if oracle.is_validated:
        return  # test_true_flow.py compares these gaps with the exact widths.

    def real(names, member, *tables):
        return oracle.member({n: low for n, (low, _) in zip(names, member, strict=True)}, *tables)

    paths, starts, used = [], [], []
    for start, inputs in set(filter(None, witnesses)):
        points = {member: real(model.inputs, member, "inputs") for member in set(inputs)}
        sequence = [points[inputs[k % len(inputs)]] for k in range(flowpipe.steps)]
        starts, used = [*starts, real(model.variables, start, *START)], [*used, *points.values()]
        paths.append(oracle.trajectory(starts[-1], sequence))
    if (
        paths
        and model.system.program(model.system.laws, True).degree in (0, 1)
        and "assume" not in oracle.file
    ):
        if oracle.is_round(*START, "inputs"):
            return  # test_round_sets.py compares these gaps with the exact widths.
        paths += superposed(oracle, starts, used, flowpipe.steps)
    for j, name in enumerate(() if oracle.lost_track else model.variables):
        by_step = [
            [states[k][name] for states in paths if k < len(states) and states[k]]
            for k in range(len(flowpipe))
        ]
        true = sum(max(values) - min(values) for values in by_step if values)
        bounds = flowpipe.bounds[:, j]
        widths = bounds[:, 1] - bounds[:, 0]
        is_flat = (widths <= 1e-10 * np.abs(bounds).max(axis=1) + 1e-100).all()
        assert is_flat or widths.sum() <= (1 + flowpipe.gap) * true, f"the gap of {name}"


def assert_parts_hold(case, paving):
    """For starts in a part and inputs that stay in it."""
    model, oracle, rng = case.model, Oracle(case.model), random.Random(case.seed)
    assert paving.safe + paving.unsafe + paving.undecided == pytest.approx(1)
    for start in (states[0] for states in case.paths if states):
        around = [
            part
            for part in paving.parts
            if all(
                side in model.inputs or low - 1e-15 <= evaluate(side, start) <= high + 1e-15
                for side, (low, high) in part.box.items()
            )
        ]
        assert around, "a start is in no part"
        for part in rng.sample(around, min(2, len(around))):
            states = [side for side in part.box if side not in model.inputs]
            inside = all(part.box[s][0] <= evaluate(s, start) <= part.box[s][1] for s in states)
            if part.verdict == "undecided" or not inside:
                continue
            box = oracle.input_box
            for name in set(part.box) & set(model.inputs):
                low, high = map(Fraction, part.box[name])
                box[name] = [max(low, box[name][0]), min(high, box[name][1])]
            if not part.condition:  # Then it must hold for any inputs.
                box = oracle.input_box
            inputs = [oracle.draw(rng, box, ("inputs",), True) for _ in range(model.steps)]
            if None not in inputs:
                truth = case.formula.truth(oracle.trajectory(start, inputs), model.steps)
                may_fail_between = case.is_validated
                assert truth > 0 if part.verdict == "safe" else truth == 0 or may_fail_between, part


def assert_fails_in_time(case, found):
    oracle, end, now = Oracle(case.model), Fraction(found.time), Fraction(0)
    state = oracle.member({k: Fraction(repr(x)) for k, x in found.initial.items()}, *START)
    try:
        for values in found.inputs:
            inputs = oracle.member({k: Fraction(repr(x)) for k, x in values.items()}, "inputs")
            length = min(Fraction(found.hold), end - now)
            state |= oracle.updated(state, inputs, now)
            state, now = state | oracle.flowed(state, inputs, now, length), now + length
    except OverflowError:
        return
    condition = case.formula.condition
    assert condition.truth([state], 0, time=now) == 0


def assert_verdict_holds(case, verdict):
    formula, steps = case.formula, case.model.steps
    if verdict.verdict == "safe":
        room = Fraction(min(verdict.margin, 1e100)) * Fraction(999_999, 1_000_000)
        assert all(formula.truth(states, steps, room=room) > 0 for states in case.paths)
        if verdict.margin == np.inf:
            assert any("vacuous" in warning for warning in verdict.warnings)
    if verdict.verdict == "unsafe" and case.is_validated:
        assert_fails_in_time(case, verdict.counterexample)
    elif verdict.verdict == "unsafe":
        assert formula.truth(replayed(case.model, verdict.counterexample), steps) == 0
    assert formula.has_untimed_atom == any("step 0 only" in text for text in verdict.warnings)
    if verdict.paving is not None:
        assert_parts_hold(case, verdict.paving)


def check(case):
    """Returns the run's verdict or status."""
    with tempfile.TemporaryDirectory() as folder, witnesses_noted() as witnesses:
        result = case.run(out=folder if case.is_stored else None)
        if case.is_stored:
            stored = kr.open_results(folder)
            result = stored.verdict(0) if case.has_spec else stored[0]
        flowpipe = result.flowpipe if case.has_spec else result
        assert_sound(flowpipe, paths=case.paths)
        assert_gap_holds(flowpipe, witnesses)
        if flowpipe.complete and "tolerance" in case.options:
            assert flowpipe.gap <= case.options["tolerance"]
        if case.has_spec:
            assert_verdict_holds(case, result)
    return result.verdict if case.has_spec else flowpipe.status
