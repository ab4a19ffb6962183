"""A validated model's default run may divide its initial set into cells that stay as they are."""

import io
import itertools
import math
import pickle

import numpy as np
import pytest
from claims import check
from oracle import assert_sound
from random_cases import Case
from scipy.integrate import solve_ivp

import kaa_ray as kr
from kaa_ray.pieces.division import Division
from kaa_ray.pieces.executor import InProcess
from kaa_ray.runs.policies import adaptive, ladder
from kaa_ray.runs.request import make_request
from kaa_ray.runs.start import start_run
from kaa_ray.store.spool import DataUnpickler

PENDULUM = kr.Model(
    ode={"x": "v", "v": "sin(x) + clip(-4*x - 2.5*v, -1.2, 1.2)"},
    initial={"x": (-0.5, 0.5), "v": (-0.3, 0.3)},
    duration=4,
    dt=0.2,
)


@pytest.fixture
def only_division(monkeypatch):
    """Gives the divisions that runs have begun."""
    begun, begin = [], Division.begin
    monkeypatch.setattr(adaptive.Adapt, "_wanted", lambda self: [0.0] * (not self.attempts))
    monkeypatch.setattr(ladder, "affordable_cells", lambda *_: 4)
    monkeypatch.setattr(Division, "begin", lambda *a: begun.append(begin(*a)) or begun[-1])
    return begun


def test_a_saturated_loop_is_tight_in_a_few_cells():
    def law(t, state):
        x, v = state
        return v, math.sin(x) + np.clip(-4 * x - 2.5 * v, -1.2, 1.2)

    starts = itertools.product(np.linspace(-0.5, 0.5, 5), np.linspace(-0.3, 0.3, 5))
    times = np.linspace(0, 4, 21)
    states = np.array([solve_ivp(law, (0, 4), s, t_eval=times, rtol=1e-10).y.T for s in starts])
    flowpipe, one = kr.reach(PENDULUM), kr.reach(PENDULUM, max_pieces=1)
    assert 1 < flowpipe.pieces <= 16 and flowpipe.gap < 0.25 < one.gap
    assert (flowpipe.bounds[..., 0] - 1e-5 <= states).all()
    assert (states <= flowpipe.bounds[..., 1] + 1e-5).all()
    assert kr.reach(PENDULUM, max_pieces=5).pieces <= 5


def test_it_ends_before_the_first_cell_that_fails(only_division):
    flowpipe = kr.reach(kr.Model(ode={"x": "x^2"}, initial={"x": (0.1, 1)}, duration=2, dt=0.15))
    assert (flowpipe.status, flowpipe.steps, flowpipe.pieces) == ("diverged", 6, 4)
    assert flowpipe.bounds[6, 0] == pytest.approx([0.1 / 0.91, 10], rel=0.1)
    assert_sound(flowpipe)


def test_cells_leave_as_an_assumption_empties_them(only_division):
    model = kr.Model(
        ode={"x": "1 + 0.1*x^2"}, initial={"x": (0, 1)}, assume=["x <= 2"], duration=3, dt=0.1
    )
    flowpipe = kr.reach(model)
    assert flowpipe.status == "empty" and 17 <= flowpipe.steps <= 19
    assert len(flowpipe[0].bundles) == 4 and len(flowpipe[-1].bundles) == 1
    assert only_division[0].intact == 8  # From x = 1, it reaches 2 at the time 0.81.
    assert_sound(flowpipe)


def test_a_proof_for_all_time_begins_with_cells_where_pieces_are_too_dear():
    steering = kr.Model(
        ode={"y": "5*sin(p)", "p": "2*tan(d)", "d": "4*(clip(-0.15*y - 0.9*p, -0.3, 0.3) - d) + w"},
        initial={"y": (-2, 2), "p": (-0.2, 0.2), "d": 0},
        inputs={"w": (-0.02, 0.02)},
        duration=10,
    )
    proof = kr.verify(steering, "always abs(y) <= 2.5", forever=True, time_limit=1000)
    assert proof.verdict == "safe" and proof.flowpipe.pieces > 1 and proof.check()


def test_restarts_change_no_bit(monkeypatch):
    def rows_of(restart):
        run, rows = start_run(make_request(PENDULUM, {}, verify=False)), []
        while not run.done:
            rows += run.work(InProcess())
            run = DataUnpickler(io.BytesIO(pickle.dumps(run))).load() if restart else run
        return [(r.piece, r.first_step, r.lower.tobytes(), r.tubes.tobytes()) for r in rows]

    reference = rows_of(restart=False)
    monkeypatch.setattr("kaa_ray.runs.run._SLICE_SECONDS", 0.0)
    assert rows_of(restart=True) == reference


def random_divisions(seeds):
    for case in map(Case, seeds):
        if case.is_validated:
            kept = case.options.keys() & {"steps", "scale", "set", "integrator"}
            case.options, case.has_spec = {key: case.options[key] for key in kept}, False
            yield case


def test_random_models(only_division):
    for case in random_divisions(range(300)):
        check(case)
    assert len(only_division) >= 8
