"""Systems of python-control become models whose bounds hold the library's own simulations."""

import numpy as np
import pytest

import kaa_ray as kr

ct = pytest.importorskip("control")

PLANT = ct.ss([[0, 1], [-2, -0.5]], [[0], [1]], [[1, 0.5]], [[0.1]])


def pendulum():
    def update(t, x, u, params):
        damping = params.get("c", 0.3) if params["is_damped"] else 0
        return np.array([x[1], -params["g"] * np.sin(x[0]) - damping * x[1] + u[0]])

    return ct.nlsys(
        update,
        lambda t, x, u, params: [np.sin(x[0]), x[1]],
        states=["angle", "speed"],
        inputs="torque",
        outputs=["side", "speed"],
        params={"g": 9.81, "is_damped": True},
        name="pendulum",
    )


def closed_loop():
    limiter = ct.nlsys(
        None, lambda t, x, u, p: np.clip(u, -0.2, 0.2), inputs="demand", outputs="torque"
    )
    law = ct.ss(-1, 1, 2, 0.5, inputs="error", outputs="demand", name="law")
    junction = ct.summing_junction(["goal", "-side"], "error")
    parts = [pendulum(), limiter, law, junction]
    return ct.interconnect(parts, inputs="goal", outputs=["side", "torque"], check_unused=False)


SYSTEMS = {
    "continuous": lambda: PLANT,
    "sampled": lambda: ct.c2d(PLANT, 0.05),
    "transfer function": lambda: ct.tf([1, 1], [1, 2, 3]),
    "discrete transfer function": lambda: ct.tf([0.5], [1, -0.5], True),
    "linear feedback": lambda: ct.feedback(PLANT, ct.tf([1], [1, 1])),
    "nonlinear": pendulum,
    "nonlinear feedback": lambda: ct.feedback(pendulum(), ct.ss([], [], [], [[1.0, 0.2]])),
    "interconnected": closed_loop,
    "timed map": lambda: ct.nlsys(
        lambda t, x, u, p: 0.5 * x * x + np.sin(t) + u, None, states=1, inputs=1, dt=0.05
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_point_follows_the_librarys_simulation(name):
    system = SYSTEMS[name]()
    full = ct.ss(system) if isinstance(system, ct.TransferFunction) else system
    start, dt = np.linspace(0.3, 0.1, full.nstates), 1 if system.dt is True else 0.05
    timing = {"dt": dt / 4, "integrator": "rk4", "substeps": 4} if system.isctime() else {}
    model = kr.Model.from_control(system, initial=start, inputs=[0.5], steps=10, **timing)
    precise = {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-9}} if timing else {}
    response = ct.input_output_response(
        full, dt * np.arange(11), 0.5, start, squeeze=False, **precise
    )
    flowpipe = kr.reach(model, max_pieces=1)
    assert flowpipe.bounds[:, :, 1] == pytest.approx(response.states.T, abs=2e-5)


def test_labels_params_and_other_keywords():
    model = kr.Model.from_control(
        PLANT,
        initial={"x[0]^2 + x[1]^2": (0, 1)},
        inputs={"u[0]": (-1, 1)},
        dt=0.1,
        steps=5,
        spec="always[0,5] x[0] <= 2",
    )
    assert (model.variables, model.inputs) == (("x0", "x1"), ("u0",))
    assert model.document.definitions == {"y0": "x0 + 0.5*x1 + 0.1*u0"}
    assert kr.verify(model).verdict == kr.verify(model, "always x[1] <= 3").verdict == "safe"
    assert model.with_changes(set={"u[0]": 0}).document.inputs == {"u0": ("0", "0")}

    system, given = pendulum(), {"initial": [0, 0], "inputs": [0], "dt": 0.1, "steps": 1}
    model = kr.Model.from_control(system, **given)
    assert (model.name, model.document.constants) == ("pendulum", {"g": "9.81"})
    assert model.document.definitions == {"side": "sin(angle)"}
    uncertain = kr.Model.from_control(system, parameters={"g": (9, 10), "c": (0, 1)}, **given)
    assert uncertain.document.ode["speed"] == "-g*sin(angle) - c*speed + torque"
    assert system.params == pendulum().params


@pytest.mark.parametrize(
    ("system", "keywords", "words"),
    [
        (PLANT, {"inputs": None}, "u0 has no range"),
        (PLANT, {"dt": None}, "Pass dt="),
        (PLANT, {"states": ["a"]}, "has 2 states"),
        (ct.c2d(PLANT, 0.05), {}, "sampled every 0.05"),
        (ct.tf([1, 0], [1]), {}, "no state-space form"),
        (ct.ss([], [], [], [[1]]), {}, "no states"),
        (np.eye(2), {}, "not ndarray"),
        (
            ct.nlsys(lambda t, x, u, p: x if x[0] > 0 else -x, None, states=2, inputs=1),
            {},
            r"test_python_control.py, line \d+.*np.where",
        ),
    ],
)
def test_mistakes(system, keywords, words):
    given = {"initial": [0, 0], "inputs": [0], "dt": 0.1, "steps": 1}
    with pytest.raises(kr.InputError, match=words):
        kr.Model.from_control(system, **given | keywords)
