"""Bounded systems stay bounded and tight, and their pieces behave everywhere that rows go."""

import io
import pickle
from functools import cache

import numpy as np
import pytest
from oracle import assert_sound

import kaa_ray as kr
from kaa_ray.pieces import budget
from kaa_ray.pieces.executor import InProcess
from kaa_ray.runs.request import make_request
from kaa_ray.runs.start import start_run
from kaa_ray.store.spool import DataUnpickler

reach = cache(kr.reach)
CYCLE = kr.Model(
    ode={"x": "y", "y": "(1 - x^2)*y - x"},
    initial={"x": (1.25, 1.55), "y": (2.35, 2.45)},
    dt=0.05,
    steps=3000,
)
TENT = kr.Model(
    next={"x": "1 - 1.6*abs(x) + y + u", "y": "0.2*x"},
    initial={"x": (0, 0.1), "y": (0, 0.1)},
    inputs={"u": (0, 0.001)},
    assume=["x >= -0.7"],
    steps=12,
)


def simulated_widths(step, starts, steps):
    widths = []
    for _ in range(steps + 1):
        widths.append(np.ptp(starts, axis=1))
        starts = np.array(step(*starts))
    return np.sum(widths, axis=0)


def mesh(x, y):
    return np.array(
        [side.ravel() for side in np.meshgrid(np.linspace(*x, 150), np.linspace(*y, 150))]
    )


@pytest.mark.parametrize(
    ("name", "step", "starts"),
    [
        ("henon", lambda x, y: (1 - 1.4 * x**2 + y, 0.3 * x), mesh((0, 0.001), (0, 0.001))),
        (
            "vanderpol-wide",
            lambda x, y: (x + 0.05 * y, y + 0.05 * ((1 - x**2) * y - x)),
            mesh((-1, 1), (-1, 1)),
        ),
        (
            "bounce",
            lambda x, v: (
                np.maximum(0, x + 0.01 * v),
                np.where(x + 0.01 * v < 0, -0.75 * v, v - 0.01),
            ),
            mesh((10, 10.2), (0, 0)),
        ),
    ],
)
def test_widths_are_within_a_tenth_of_dense_simulation(name, step, starts):
    flowpipe = reach(name)
    assert flowpipe.status == "completed"
    widths = np.diff(flowpipe.bounds).sum(axis=0)[:, 0]
    assert (widths <= 1.1 * simulated_widths(step, starts, flowpipe.steps)).all()
    assert_sound(flowpipe, count=4)


@pytest.mark.parametrize(
    "options",
    [{"max_pieces": 1}, {"split": 2}, {"method": "paper"}, {"templates": kr.Dynamic(1, 1)}],
)
def test_these_options_keep_the_pieces_fixed(options):
    flowpipe = kr.reach("vanderpol-wide", **options)
    assert (flowpipe.status, flowpipe.pieces) == ("diverged", options.get("split", 1))
    assert "No simulated trajectory blows up" in flowpipe.message


def test_a_real_blow_up_is_told_from_a_coarse_enclosure():
    flowpipe = kr.reach(kr.Model(ode={"x": "x^2"}, initial={"x": (0.5, 1)}, dt=0.1, steps=100))
    assert (flowpipe.status, flowpipe.pieces) == ("diverged", 1)
    assert (
        f"The system itself blows up: a simulated trajectory does at step {flowpipe.steps + 1}"
        in flowpipe.message
    )


def test_a_time_limit_leaves_the_one_piece_and_says_so():
    flowpipe = kr.reach("henon", time_limit=1e-9)
    assert (flowpipe.status, flowpipe.pieces) == ("diverged", 1)
    assert "time_limit=" in flowpipe.message


@pytest.mark.parametrize(
    ("model", "steps", "is_cut"), [("thermostat", 100, False), ("vanderpol-wide", 60, True)]
)
def test_pieces_that_overdraw_their_work_go_on_only_if_one_is_useless(
    model, steps, is_cut, monkeypatch
):
    usual, lone = reach(model, steps=steps), reach(model, steps=steps, max_pieces=1)
    monkeypatch.setattr(budget, "_OVERDRAWN", 0.0)
    flowpipe = kr.reach(model, steps=steps)
    assert usual.pieces > 1 and flowpipe.status == "completed"
    assert np.array_equal(flowpipe.bounds, (usual if is_cut else lone).bounds)


def test_modes_stay_apart():
    flowpipe = reach("thermostat")
    modes = {(bundle.lower[1], bundle.upper[1]) for step in flowpipe for bundle in step.bundles}
    assert modes == {(0, 0), (1, 1)}
    assert 18.6 < flowpipe.bounds[:, 0].min() < flowpipe.bounds[:, 0].max() < 21.4
    assert_sound(flowpipe, count=4)


def test_chattering_does_not_multiply_pieces():
    flowpipe = kr.reach(kr.Model(ode={"x": "-sign(x)"}, initial={"x": (-1, 1)}, dt=0.05, steps=400))
    assert flowpipe.pieces < 50
    assert np.abs(flowpipe.bounds[-1]).max() < 0.06


def test_the_count_follows_the_orbit_and_not_the_horizon():
    flowpipe = kr.reach(CYCLE, steps=7000)
    assert flowpipe.status == "completed"
    assert flowpipe.pieces < 100
    assert np.abs(flowpipe.bounds[:, 1]).max() < 2.85


def test_a_proof_under_a_limit_and_a_load():
    verdict = kr.verify("motor")
    assert verdict.verdict == "safe"
    assert_sound(verdict.flowpipe, count=4)


def test_a_counterexample_through_a_switch():
    verdict = kr.verify("thermostat", "always T <= 21.1", steps=100)
    assert verdict.verdict == "unsafe"


def test_a_tolerance_is_met_where_halving_the_start_cannot_help():
    pushed = {"ode": {"x": "y", "y": "-x - 0.5*y - x^3 + w"}, "inputs": {"w": (-0.5, 0.5)}}
    model = kr.Model(**pushed, initial={"x": 0, "y": 0}, dt=0.1, steps=60)
    assert kr.reach(model, max_pieces=1).gap > 0.4
    flowpipe = kr.reach(model, tolerance=0.2)
    assert flowpipe.complete
    assert flowpipe.gap <= 0.2
    assert_sound(flowpipe)


def test_merges_do_not_put_a_floor_under_the_gap():
    flowpipe = kr.reach("vanderpol-wide", steps=100, tolerance=0.01, max_pieces=1000)
    assert flowpipe.gap <= 0.01
    counts = [len(step.bundles) for step in flowpipe]
    assert min(np.diff(counts)) < 0
    assert_sound(flowpipe)


def test_rows_are_stored_drawn_and_measured(tmp_path):
    flowpipe = kr.reach(TENT, out=tmp_path, max_pieces=60)
    stored = kr.open_results(tmp_path)[0]
    assert stored.to_arrow().equals(flowpipe.to_arrow())
    assert 1 < stored.pieces == max(len(step.bundles) for step in stored) <= 60
    keys = stored.to_arrow().select(["piece", "step"]).to_pylist()
    assert len({(key["piece"], key["step"]) for key in keys}) == len(keys)
    assert stored.volumes.sum() == pytest.approx(stored.total_volume)
    assert stored.plot().collections
    assert_sound(stored)


class OneByOne(InProcess):
    by_pair = True


def rows_of(model, executor, restart):
    run, rows = start_run(make_request(model, {"max_pieces": 60}, verify=False)), []
    while not run.done:
        rows += run.work(executor)
        run = DataUnpickler(io.BytesIO(pickle.dumps(run))).load() if restart else run
    return [
        (r.piece, r.first_step, r.directions.tobytes(), r.lower.tobytes(), r.upper.tobytes())
        for r in rows
    ]


@pytest.mark.parametrize("model", [TENT, kr.load_model("henon").with_changes(steps=32)])
def test_neither_restarts_nor_the_grain_change_a_bit(model, monkeypatch):
    reference = rows_of(model, InProcess(), restart=False)
    monkeypatch.setattr("kaa_ray.runs.run._SLICE_SECONDS", 0.0)
    assert rows_of(model, OneByOne(), restart=True) == reference
    assert len({row[0] for row in reference}) > 20
