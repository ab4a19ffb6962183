"""Validated models hold their true solutions: at the steps, between them, and under any input."""

import math
import random
import re
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import random_models
from oracle import assert_sound, evaluate, to_fraction, to_mpf
from scipy.integrate import solve_ivp

import kaa_ray as kr

UNIT = {"inputs": {"w": (-1, 1)}}
VANDERPOL = {"x": "y", "y": "(1 - x^2)*y - x"}


def assert_holds(flowpipe, solution, dt, slack=0):
    """``solution`` gives a state for a time. It is looked at seven times in each step."""
    for step in range(len(flowpipe)):
        for part in range(7 if step else 1):
            point = solution((step - Fraction(part, 7)) * Fraction(dt))
            box = (flowpipe.tube if part else flowpipe.bounds)[step].tolist()
            assert all(
                a - slack <= x <= b + slack for x, (a, b) in zip(point, box, strict=False)
            ), (step, part)
            assert part or slack or len(point) < len(box) or point in flowpipe[step]


CLOSED_FORMS = {
    "-x": "c*exp(-t)",
    "-x^2": "c/(1 + c*t)",
    "x*(1 - x)": "c*exp(t)/(1 + c*(exp(t) - 1))",
    "cos(t)": "c + sin(t)",
    "-2*t*x": "c*exp(-t^2)",
    "1/x": "sqrt(c^2 + 2*t)",
    "sqrt(x)": "(sqrt(c) + t/2)^2",
    "x^(1/3)": "(c^(2/3) + 2*t/3)^1.5",
    "exp(-x)": "log(exp(c) + t)",
    "-x*log(x)": "c^exp(-t)",
    "sin(x)": "2*atan(tan(c/2)*exp(t))",
    "cos(x)^2": "atan(tan(c) + t)",
    "-tan(x)": "asin(sin(c)*exp(-t))",
    "-sinh(x)*cosh(x)": "log((1 + tanh(c)*exp(-t))/(1 - tanh(c)*exp(-t)))/2",
    "-tanh(x)": "log(sinh(c)*exp(-t) + sqrt(1 + (sinh(c)*exp(-t))^2))",
    "-(1 + x^2)*atan(x)": "tan(atan(c)*exp(-t))",
    "-(1 + x^2)*atan2(x, 1)": "tan(atan(c)*exp(-t))",
    "(1 + x^2)*(atan2(1, x) - pi/2)": "tan(atan(c)*exp(-t))",
    "-sqrt(1 - x^2)*asin(x)": "sin(asin(c)*exp(-t))",
    "sqrt(1 - x^2)*acos(x)/4": "cos(acos(c)*exp(-t/4))",
    "-1000*(x - t) + 1": "t + c*exp(-1000*t)",
    "-sign(x)": "max(c - t, 0)",
    "-min(x, 0.25)": "c - t/4 if t <= 4*c - 1 else exp(4*c - 1 - t)/4",
    "abs(t - 1)": "c + (1 + (t - 1)*abs(t - 1))/2",
    "1 if x < 1 else 2": "c + t if t <= 1 - c else 2*(t + c) - 1",
}


@pytest.mark.parametrize("ends", [("0.5", "0.5"), ("0.5", "0.55")], ids=["point", "set"])
@pytest.mark.parametrize("law", CLOSED_FORMS)
def test_closed_forms(law, ends):
    flowpipe = kr.reach(
        kr.Model(ode={"x": law}, initial={"x": ends}, duration=2, dt=0.25), max_pieces=1
    )
    finals = []
    for c in map(Fraction, ends):
        # At the start the oracle's own rounding would fall outside the exact initial set.
        assert_holds(
            flowpipe,
            lambda t, c=c: [evaluate(CLOSED_FORMS[law], {"c": c, "t": t}) if t else c],
            0.25,
        )
        finals.append(evaluate(CLOSED_FORMS[law], {"c": c, "t": 2}))
    is_smooth = not any(word in law for word in ("sign", "min", "abs", "if"))
    true = float(abs(finals[1] - finals[0]))
    assert flowpipe.status == "completed"
    assert np.ptp(flowpipe.bounds[-1]) <= (
        1.01 * true + 1e-11 if is_smooth else true + 0.06 * (true > 0) + 2e-3
    )


@pytest.mark.parametrize("seed", range(6))
def test_random_systems_against_mpmaths_integrator(seed):
    rng, names = random.Random(seed), ["x", "y", "z"][: 2 + seed % 2]
    waves = [f"{rng.choice(['sin', 'tanh', 'atan'])}({rng.choice(names)} + t)/2" for _ in names]
    laws = {
        x: f"({random_models.polynomial(rng, names)})/2 + {wave}"
        for x, wave in zip(names, waves, strict=True)
    }
    corner = [Fraction(rng.randint(-8, 8), 16) for _ in names]
    initial = {x: (c, c + Fraction(seed % 3, 50)) for x, c in zip(names, corner, strict=True)}
    flowpipe = kr.reach(kr.Model(ode=laws, initial=initial, duration=0.75, dt=0.25))
    functions = {name: getattr(mpmath, name) for name in ("sin", "tanh", "atan")}
    texts = [re.sub(r"\d\.\d+", lambda number: f"mpf('{number[0]}')", law) for law in laws.values()]
    codes = [compile(text, "law", "eval") for text in texts]

    def field(t, state):
        scope = functions | dict(zip(names, state, strict=True)) | {"t": t, "mpf": mpmath.mpf}
        return [eval(code, scope) for code in codes]

    with mpmath.workdps(22):
        solution = mpmath.odefun(field, 0, list(map(to_mpf, corner)))
        assert_holds(flowpipe, lambda t: list(map(to_fraction, solution(to_mpf(t)))), 0.25)
    assert flowpipe.status == "completed"


def test_a_peak_between_two_steps_is_seen():
    sine = kr.Model(ode={"x": "cos(t)"}, initial={"x": 0}, duration=4, dt=1)
    assert kr.reach(sine).bounds[:, 0, 1].max() < 0.95
    found = kr.verify(sine, "always x <= 0.99").counterexample
    assert found.step == 2 and math.sin(found.time) > 0.99 and found.time < math.asin(0.99) + 0.01
    assert kr.verify(sine, "always x <= 1.00001")


def test_an_input_that_cancels_if_held_does_not_if_it_varies():
    model = kr.Model(ode={"x": "(t - 0.5)*w"}, initial={"x": 0}, duration=1, dt=1, **UNIT)
    flowpipe = kr.reach(model)
    low, high = flowpipe[1].box["x"]
    assert -0.255 < low <= -0.25 and 0.25 <= high < 0.255 and flowpipe.gap < 0.02
    found = kr.verify(model, "always x <= 0.2").counterexample
    ends = np.minimum(found.hold * np.arange(len(found.inputs) + 1), found.time)
    assert found.step == 1 and np.diff((ends - 0.5) ** 2 / 2) @ [u["w"] for u in found.inputs] > 0.2


@pytest.mark.parametrize(
    ("laws", "true"),
    [
        ({"x": "v", "v": "-x + w"}, 8),  # The integral of |sin| over two turns.
        ({"x": "-x + w^2", "v": "0"}, (1 - math.exp(-4 * math.pi)) / 2),
        ({"x": "sign(w)", "v": "0"}, 4 * math.pi),
        ({"x": "0.1*w*(x + 1)", "v": "0"}, math.sinh(0.4 * math.pi)),
    ],
)
def test_the_reach_of_varying_inputs_is_known_in_closed_form(laws, true):
    flowpipe = kr.reach(
        kr.Model(ode=laws, initial={"x": 0, "v": 0}, duration="4*pi", **UNIT), max_pieces=20
    )
    assert 2 * true <= np.ptp(flowpipe.bounds[-1, 0]) <= 2.3 * true
    assert flowpipe.gap is not None


SWITCHING = {
    "a disturbed cycle": (
        {"x": "y", "y": "(1 - x^2)*y - x + 0.1*w*(1 + x/2)"},
        lambda x, y, w: [y, (1 - x * x) * y - x + 0.1 * w * (1 + x / 2)],
    ),
    "a saturation": (
        {"x": "y", "y": "clip(-4*x - 3*y + w, -1, 1)"},
        lambda x, y, w: [y, np.clip(-4 * x - 3 * y + w, -1, 1)],
    ),
    "drag": (
        {"x": "y", "y": "-x - y*abs(y) + 0.2*sin(w)"},
        lambda x, y, w: [y, -x - y * abs(y) + 0.2 * np.sin(w)],
    ),
}


@pytest.mark.parametrize("name", SWITCHING)
def test_inputs_that_jump_within_steps_stay_inside_through_cuts_and_merges(name):
    laws, field = SWITCHING[name]
    model = kr.Model(
        ode=laws, initial={"x": (0.9, 1.2), "y": (-0.1, 0.1)}, duration=3, dt=0.25, **UNIT
    )
    flowpipe, rng = kr.reach(model, max_pieces=12), np.random.default_rng(0)
    assert flowpipe.status == "completed"
    for trial in range(8):
        state, path = [rng.choice([0.9, 1.2]), rng.choice([-0.1, 0.1])], []
        signs = np.sign(np.sin(rng.uniform(0, 7) + np.arange(84) * [0.02, 0.1, 0.9, 2][trial % 4]))
        for w in signs:
            path.append(state)
            state = solve_ivp(
                lambda t, s, w=w: field(*s, w), (0, 1 / 28), state, rtol=1e-10, atol=1e-12
            ).y[:, -1]
        path.append(state)
        assert_holds(flowpipe, lambda t, path=path: path[int(28 * t)], 0.25, slack=1e-8)
        assert all(path[7 * step] in flowpipe[step] for step in range(3, 13))


def test_every_solution_of_a_law_that_is_not_lipschitz_is_held():
    flowpipe = kr.reach(kr.Model(ode={"x": "sqrt(abs(x))"}, initial={"x": 0}, duration=2, dt=0.25))
    for wait in (0, 1, 2):
        assert_holds(flowpipe, lambda t, wait=wait: [max(0, t - wait) ** 2 / 4], 0.25)


@pytest.mark.parametrize(
    ("law", "status", "last"),
    [("x^2", "diverged", 49), ("-sqrt(x)", "domain-error", 93), ("-1/x", "domain-error", 20)],
)
def test_a_solution_that_ends_stops_the_run_just_before(law, status, last):
    flowpipe = kr.reach(kr.Model(ode={"x": law}, initial={"x": (0.9, 1)}, duration=2))
    assert (flowpipe.status, flowpipe.steps) == (status, last)


def test_a_stiff_system_keeps_its_sum():
    laws = {"x": "-0.4*x + 100*y*z", "y": "0.4*x - 100*y*z - 1000*y^2", "z": "1000*y^2"}
    flowpipe = kr.reach(kr.Model(ode=laws, initial={"x": 1, "y": 0, "z": 0}, duration=40))
    low, high = flowpipe.range_of("x + y + z")[-1]
    assert low <= 1 <= high < low + 1e-9
    assert flowpipe[100].box["x"][0] == pytest.approx(0.3132201468, abs=1e-10)


def test_a_digital_controller_updates_first_and_is_then_held():
    entries = {
        "ode": {"x": "u"},
        "next": {"u": "-x", "old": "u"},
        "dt": 0.5,
        "initial": {"x": 1, "u": 7, "old": 0},
    }
    for more in ({"duration": 1.5}, {"steps": 3}, {"steps": 3, "integrator": "rk4"}):
        flowpipe = kr.reach(kr.Model(**entries, **more))
        assert flowpipe.variables == ("x", "u", "old")
        expected = [[1, 7, 0], [0.5, -1, 7], [0.25, -0.5, -1], [0.125, -0.25, -0.5]]
        assert flowpipe.bounds == pytest.approx(np.repeat(np.array(expected)[..., None], 2, axis=2))
    assert kr.verify(kr.Model(**entries, duration=1.5), "always[0.01,1.5] u <= 0")


def test_the_bundled_controller_is_proved_and_sound():
    verdict = kr.verify("digital-pendulum")
    assert verdict and verdict.flowpipe.model.discretisation is None
    assert_sound(kr.reach("digital-pendulum", steps=8), count=3)


@pytest.mark.parametrize(
    "options",
    [
        {"templates": kr.Static(), "method": "paper"},
        {"templates": kr.Dynamic(1, 2)},
        {"split": 3},
        {"tolerance": 1e-3},
    ],
)
def test_other_options_take_a_polytope_through_the_flow(options):
    initial = {"x": (1.25, 1.55), "y": (2.35, 2.45), "x + y": (3.7, 3.9)}
    flowpipe = kr.reach(kr.Model(ode=VANDERPOL, initial=initial, duration=0.5, dt=0.125), **options)
    assert flowpipe.complete and flowpipe.gap < 0.3
    assert_sound(flowpipe, count=3)


def test_a_state_that_an_assumption_drops_within_a_step_is_judged_until_then():
    model = kr.Model(
        ode={"x": "1", "y": "1"}, initial={"x": 0, "y": 0}, assume=["x <= 0.5"], duration=3, dt=1
    )
    assert 0.4 < kr.verify(model, "always y <= 0.4").counterexample.time <= 0.5
    assert kr.verify(model, "always x <= 0.5", set={"x": (-1, 0), "duration": 1})


def test_pavings_and_proofs_for_all_time():
    model = kr.Model(ode={"x": "v", "v": "-x - v"}, initial={"x": 0, "v": (0, 2)}, duration=4, dt=2)
    peak = math.exp(-math.pi / 3**1.5)  # for each unit of v, between the first two steps
    paving = kr.verify(model, "always x <= 0.5", pave=True).paving
    assert paving.safe <= 0.25 / peak <= 1 - paving.unsafe < paving.safe + 0.06
    proof = kr.verify(model, "always x <= 1.1", forever=True)
    assert proof and proof.check()
    assert kr.verify(model, "always x <= 1.09", forever=True).verdict == "unsafe"
    drift = kr.Model(ode={"x": "0.01"}, initial={"x": (0, 1)}, duration=10)
    assert kr.verify(drift, "always x <= 2", forever=True).counterexample.time == pytest.approx(
        100, abs=0.1
    )


def test_the_option_the_note_the_store_and_the_figure(cli):
    assert "--integrator validated" in " ".join(cli("run", "pendulum").err.split())
    outcome = cli(
        "run", "pendulum", "--integrator", "validated", "--out", "r", "--plot", "tube.png"
    )
    assert outcome.status == 0 and "guarantee" not in outcome.err
    stored, fresh = kr.open_results("r")[0], kr.reach("pendulum", integrator="validated")
    assert np.array_equal(stored.tube, fresh.tube) and stored.to_arrow().equals(fresh.to_arrow())
    assert kr.reach("pendulum").tube is None
    (band,) = stored.plot(stored.variables[0]).collections
    assert band.get_paths()[0].vertices[:, 1].min() == stored.tube[:, 0].min()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 3}, "Keep one"),
        ({"duration": -1}, "positive"),
        ({"ode": None, "next": {"x": "x"}}, "applies to .ode. only"),
        ({"next": {"u": "x"}, "initial": {"x": 0, "u": 0}}, "period is missing"),
        ({"integrator": "euler", "dt": 0.3, "spec": "always[0,1] x <= 1"}, "multiples of dt"),
        ({"spec": "always[0,2.5] x <= 1"}, "reach the time 2.5"),
        ({"dt": 1e-9}, "limit"),
    ],
)
def test_a_wrong_layout_of_time_is_refused(changes, message):
    entries = {"ode": {"x": "-x"}, "initial": {"x": 1}, "duration": 2, "spec": "always x <= 1"}
    with pytest.raises(kr.InputError, match=message):
        kr.verify(kr.Model(**entries | changes))
