import numpy as np
import pytest
from oracle import assert_sound, trajectories

import kaa_ray as kr
from kaa_ray.model.expression import apply, number, substitute, symbol, to_text

STATIC = {"templates": kr.Static(), "method": "paper"}


def widths(flowpipe):
    return np.diff(flowpipe.bounds)[..., 0].sum(axis=0)


def simulated_widths(model, count):
    states = np.array(
        [
            [[float(state[v]) for v in model.variables] for state in path]
            for path in trajectories(model, count)
        ]
    )
    return np.ptp(states, axis=0).sum(axis=0)


@pytest.mark.parametrize(
    ("name", "volume"),
    [("vanderpol", 2.86534), ("neuron", 202.591), ("sir", 0.0209018), ("covid", 4.0275e-9)],
)
def test_plain_bernstein_gives_the_reference_volumes(name, volume):
    assert kr.reach(name, optimizer="bernstein", **STATIC).cumulative_volume == pytest.approx(
        volume, rel=1e-3, abs=0
    )


@pytest.mark.parametrize(
    ("name", "volume"),
    [
        ("vanderpol", 2.863307),
        ("jet-engine", 66182.18),
        ("neuron", 202.406),
        ("sir", 0.020894),
        ("covid", 4.0275e-9),
    ],
)
def test_branch_and_bound_gives_the_papers_static_column(name, volume):
    found = kr.reach(name, optimizer="branch-and-bound", **STATIC)
    assert found.cumulative_volume == pytest.approx(volume, rel=5e-3, abs=0)


@pytest.mark.parametrize(
    ("name", "floor", "ceiling"),
    [
        ("vanderpol", 0.12514, 0.1262),
        ("jet-engine", 103.58, 121),
        ("neuron", 50.70, 53.2),
        ("sir", 2.295e-5, 3.0e-5),
        ("coupled-vanderpol", 3.08, 3.10),
        ("covid", 4.13e-11, 4.15e-11),
    ],
)
def test_the_default_is_near_the_hull_of_simulations(name, floor, ceiling):
    flowpipe = kr.reach(name)
    assert floor <= flowpipe.cumulative_volume <= ceiling
    assert flowpipe.cumulative_volume == pytest.approx(
        np.cumsum(flowpipe.volumes).sum(), rel=1e-12, abs=0
    )


def in_other_units(model, factors, offsets):
    """The same system, in coordinates ``factor * x + offset``."""
    changes = list(zip(model.variables, map(number, factors), map(number, offsets), strict=False))
    back = {name: apply("/", apply("-", symbol(name), b), a) for name, a, b in changes}
    laws = zip(changes, substitute(model.system.laws, back), model.system.initial.box, strict=True)
    entries = {
        name: (
            to_text(apply("+", apply("*", a, law), b), 10**5),
            [a.value * end + b.value for end in ends],
        )
        for (name, a, b), law, ends in laws
    }
    laws, initial = ({name: entry[k] for name, entry in entries.items()} for k in (0, 1))
    return kr.Model(next=laws, initial=initial, steps=model.steps)


@pytest.mark.parametrize(
    "name", ["vanderpol", "jet-engine", "neuron", "sir", "coupled-vanderpol", "covid", "pendulum"]
)
def test_units_and_the_origin_do_not_matter(name):
    model = kr.load_model(name)
    n, expected = len(model.variables), widths(kr.reach(model))
    for factors, offsets in (
        ([1, 1000, 1, 10**6, 1, 7, 1], [0] * 7),
        ([1] * 7, [1000, -50, 3, 0, 10, 0, 1]),
    ):
        found = widths(kr.reach(in_other_units(model, factors, offsets))) / factors[:n]
        np.testing.assert_allclose(found, expected, rtol=0.005)


@pytest.mark.parametrize("name", ["pendulum", "stirred-tank"])
def test_non_polynomial_models_are_within_a_twentieth_of_simulation(name):
    model = kr.load_model(name)
    assert (
        widths(kr.reach(model)) <= 1.05 * simulated_widths(model, 150 if model.inputs else 20)
    ).all()


def test_cancellation_in_a_direction_is_kept():
    model = kr.Model(
        next={"x": "x + sin(x*y)", "y": "y - sin(x*y)"},
        initial={"x": (1, 1.5), "y": (1, 1.5)},
        steps=1,
        templates=[["x", "x + y"]],
    )
    (bundle,) = kr.reach(model, **STATIC)[1].bundles
    assert bundle.ranges([1, 1])[0] == pytest.approx([2, 3], abs=0.01)


def test_more_boxes_and_more_precision_tighten_branch_and_bound():
    model = kr.Model(next={"x": "x*sin(9*x) + exp(-x^2)"}, initial={"x": (-2, 2)}, steps=1)
    grid = np.linspace(-2, 2, 10**6)
    true = np.ptp(grid * np.sin(9 * grid) + np.exp(-(grid**2)))
    capped, coarse, fine = (
        kr.reach(model, optimizer="branch-and-bound", max_pieces=1, **effort)[1].volume
        for effort in ({"max_boxes": 2}, {"precision": 0.05}, {"precision": 1e-9})
    )
    assert true <= fine < coarse < capped
    assert fine == pytest.approx(true, rel=1e-7)


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_forty_dimensions_need_no_tensor(integrator):
    names = [f"x{k}" for k in range(40)]
    laws = {name: f"-{name} + {names[k - 1]}*{names[k - 2]}/2" for k, name in enumerate(names)}
    model = kr.Model(
        ode=laws, dt=0.05, integrator=integrator, initial=dict.fromkeys(names, (0.9, 1)), steps=4
    )
    flowpipe = kr.reach(model)
    assert flowpipe.gap < 0.01
    assert_sound(flowpipe, count=2)
    assert_sound(
        kr.reach(model, templates=kr.Random(1), method="paper", optimizer="bernstein"), count=2
    )


def test_a_rotating_triangle_keeps_its_area():
    model = kr.Model(
        next={"x": "0.6*x - 0.8*y", "y": "0.8*x + 0.6*y"},
        initial={"x": (0, "inf"), "y": (0, "inf"), "x + y": ("-inf", 1)},
        steps=50,
    )
    assert kr.reach(model).volumes == pytest.approx(0.5, rel=1e-6)
