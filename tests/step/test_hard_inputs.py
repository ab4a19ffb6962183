"""Inputs of the kinds that have broken other reachability tools."""

import os
from fractions import Fraction

import numpy as np
import pytest
from oracle import assert_sound
from PIL import Image

import kaa_ray as kr

METHODS = [
    {},
    {"method": "paper", "templates": kr.Static()},
    {"method": "paper", "templates": kr.Dynamic(1, 1)},
    {"templates": kr.Dynamic(1, 1)},
]
every_method = pytest.mark.parametrize(
    "how", METHODS, ids=["default", "static", "paper", "dynamic"]
)


def model(laws, initial, steps=3, **more):
    return kr.Model(next=laws, initial=initial, steps=steps, **more)


@pytest.mark.parametrize(
    ("upper", "spec", "verdict"),
    [
        (0.7, "always x <= 0.69999999", "unsafe"),
        (1, "always x < 0.999999999", "unsafe"),
        (1, "always x < 1", "unsafe"),
        (1, "always x <= 1", "safe"),
        (0.1, "always x < 0.1", "unsafe"),
        (0.1, "x <= 0.1", "safe"),
        (0.1, "x <= 0.09999999999999999999999", "unsafe"),
    ],
)
def test_no_tolerance_hides_an_overlap(upper, spec, verdict):
    assert kr.verify(model({"x": "x"}, {"x": (0, upper)}), spec).verdict == verdict


@every_method
def test_a_thousand_tenths_make_a_hundred(how):
    last = kr.reach(model({"x": "x + 0.1"}, {"x": 0}, 1000), **how)[1000]
    assert last.contains([100])
    assert last.volume < 1e-9


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        ('x = [0, 1]\n"2*x" = [2.00000018, 3]', "the initial set is empty"),
        ("x = [0, inf]", "'x' has no upper bound"),
        ("x = [nan, 1]", "finite"),
    ],
)
def test_empty_and_unbounded_starts_are_refused(cli, write, initial, words):
    outcome = cli("run", write(f'steps = 1\n[next]\nx = "x"\n[initial]\n{initial}'))
    assert outcome.status == 2
    assert words in outcome.err


def coloured_pixels(ax):
    ax.figure.canvas.draw()
    left, bottom, right, top = ax.bbox.extents.astype(int)
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, :3].astype(
        int
    )
    return (np.ptp(pixels, axis=2) > 40).sum()


@every_method
def test_a_flat_set_stays_flat_and_shows(how):
    flowpipe = kr.reach(model({"x": "x^2", "y": "y"}, {"x": (0, 1), "y": 0}), **how)
    assert (flowpipe.status, flowpipe.total_volume) == ("completed", 0)
    assert all(step.contains([0.5, 0]) and not step.contains([0.5, 0.001]) for step in flowpipe)
    assert coloured_pixels(flowpipe.plot("x", "y", trajectories=0)) > 300


def test_a_point_set_shows_as_markers(cli, write):
    path = write('steps = 5\n[next]\nx = "x/2"\n[initial]\nx = 0')
    outcome = cli("run", path, "--json", "--plot", "point.png")
    assert outcome.json["final_box"] == {"x": [0, 0]}
    assert Image.open("point.png").size[0] > 500
    assert {line.get_marker() for line in kr.reach(path).plot(trajectories=0).lines} == {"o"}
    plane = kr.reach(model({"x": "x/2", "y": "y"}, {"x": 0, "y": 1}))
    assert coloured_pixels(plane.plot(trajectories=0)) > 10


@every_method
def test_a_constant_map_gives_a_point(how):
    flowpipe = kr.reach(model({"x": "0", "y": "2"}, {"x": (-1, 1), "y": (-1, 1)}), **how)
    assert flowpipe[3].box == {"x": (0, 0), "y": (2, 2)}
    assert flowpipe.volumes.tolist() == pytest.approx([4, 0, 0, 0])
    assert_sound(flowpipe)


@pytest.mark.parametrize("how", [METHODS[0], *METHODS[2:]])
def test_rotation_does_not_wrap(how):
    laws = {"x": "0.6*x - 0.8*y", "y": "0.8*x + 0.6*y"}
    volumes = kr.reach(model(laws, {"x": (1, 2), "y": (0, 0.5)}, 1000), **how).volumes
    assert volumes[1000] == pytest.approx(0.5, rel=1e-3)


@every_method
def test_a_polytope_start(how):
    initial = {"x": (0, np.inf), "y": (0, np.inf), "x + y": (-np.inf, 10)}
    flowpipe = kr.reach(model({"x": "x", "y": "y + x^2/100"}, initial), **how)
    assert flowpipe[0].volume == pytest.approx(50)
    assert_sound(flowpipe, count=20)


def test_a_parallelotope_start():
    flowpipe = kr.reach(model({"x": "x", "y": "y"}, {"x - y": (0, 1), "y": (0, 1)}))
    _, slanted = flowpipe[0].bundles[0].parallelotopes
    assert flowpipe[0].volume == pytest.approx(1)
    assert slanted.anchor.tolist() == [0, 0]
    assert slanted.generators.tolist() == [[1, 0], [1, 1]]


def test_a_slanted_segment_is_a_start():
    segment = model({"x": "x*y", "y": "y"}, {"x": (0, 1), "x + 3*y": 1})
    flowpipe = kr.reach(segment, split=3)
    assert flowpipe[0].volume == pytest.approx(0, abs=1e-12)
    assert flowpipe[1].contains([Fraction(1, 12), Fraction(1, 6)])
    assert kr.verify(segment, "always[1,1] x <= 0.08").verdict == "unsafe"


def test_an_explosion_keeps_its_finished_steps(cli, write):
    outcome = cli(
        "run", write('steps = 50\n[next]\nx = "x^2"\n[initial]\nx = [2, 3]'), "--json", "--out", "r"
    )
    assert (outcome.status, outcome.json["status"], outcome.json["steps"]) == (3, "diverged", 7)
    assert "step 8" in outcome.err
    assert "The system itself blows up" in outcome.err
    assert kr.open_results("r")[0][7].contains([3**128])


@every_method
@pytest.mark.parametrize(
    "law", ["1/x", "x^(-2)", "log(x)", "tan(x)", "x^1.5", "0*(1/x)", "1/x - 1/x"]
)
def test_a_pole_never_gets_a_finite_bound(law, how):
    flowpipe = kr.reach(model({"x": law}, {"x": (-1, 2)}), **how)
    assert (flowpipe.status, flowpipe.steps) == ("domain-error", 0)
    assert ("1/x" if "1/x" in law else law) in flowpipe.message


@every_method
def test_a_domain_that_is_left_late(how):
    flowpipe = kr.reach(model({"x": "x - 0.3*sqrt(x)"}, {"x": (0.5, 1)}, 20), **how)
    assert (flowpipe.status, flowpipe.steps) == ("domain-error", 4)
    assert "sqrt(x)" in flowpipe.message
    assert "Step 5" in flowpipe.message
    assert_sound(flowpipe)


@pytest.mark.parametrize(
    "how", [METHODS[0], METHODS[3], {"method": "paper", "templates": kr.Static()}]
)
@pytest.mark.parametrize(
    "law", ["sqrt(x - y)", "log(x - y)", "1/(x - y)", "1/(x^2 - x + 1)", "sqrt((x - y)^3)"]
)
def test_a_box_may_stick_out_of_the_domain_while_the_bundle_does_not(law, how):
    start = {"y": (-2, 2), "x - y": (0.1, 0.5), "z": 0}
    flowpipe = kr.reach(
        model({"x": "x", "y": "y", "z": law}, start, templates=[["x - y", "y", "z"]]), **how
    )
    assert flowpipe.status == "completed"
    assert_sound(flowpipe, count=20)


@pytest.mark.parametrize(
    ("law", "lower"), [("sqrt(x)", 0), ("x^1.5", 0), ("0.1 + sqrt(x - 0.1)", 0.1)]
)
def test_a_set_may_touch_the_edge_of_the_domain(law, lower):
    flowpipe = kr.reach(
        model({"x": law}, {"x": (lower, 1)}, assume=[f"x >= {lower}"] * bool(lower))
    )
    assert flowpipe.status == "completed"
    assert_sound(flowpipe)


@every_method
def test_an_extremum_inside_the_interval(how):
    low, high = kr.reach(model({"x": "cos(2*pi*x)"}, {"x": (0.25, 1.25)}, 1), **how)[1].box["x"]
    assert -1.1 < low <= -1 and 1 <= high < 1.1


def test_a_parameter_is_fixed_and_an_input_is_free():
    law, start, ranges = {"x": "p*x"}, {"x": 1}, {"p": (-1, 1)}
    assert kr.reach(model(law, start, 2, inputs=ranges))[2].box == {"x": (-1, 1)}
    fixed = model(law, start, 2, parameters=ranges)
    assert kr.reach(fixed)[2].box["x"] == pytest.approx((0, 1), abs=1e-9)
    lows = [kr.reach(fixed, split=n, **METHODS[1])[2].box["x"][0] for n in (1, 3, 17)]
    assert lows[0] < lows[2] and -0.02 < lows[2] <= 0


def test_assumptions_drop_states_until_none_is_left(cli, write):
    path = write('steps = 9\nassume = ["x <= 3.5"]\n[next]\nx = "x + 1"\n[initial]\nx = [0, 1]')
    outcome = cli("run", path, "--json")
    assert (outcome.status, outcome.json["status"], outcome.json["steps"]) == (0, "empty", 3)
    assert outcome.json["final_box"] == {"x": [3, 3.5]}
    assert cli("verify", path, "--spec", "always x <= 3.6").status == 0


def test_names_do_not_matter():
    def bounds(names):
        laws = {name: f"{name} - 0.1*{names[k - 1]}*{names[k - 2]}" for k, name in enumerate(names)}
        return kr.reach(model(laws, dict.fromkeys(names, (1, 1.1)))).bounds

    odd = [
        "I",
        "E",
        "lambda",
        "gamma",
        "alpha0",
        "time",
        "S",
        "N",
        "θ",
        "pi",
        "sin",
        "always",
        "inf",
        "steps",
    ]
    np.testing.assert_array_equal(bounds(odd), bounds([f"v{k}" for k in range(len(odd))]))


def test_code_in_a_model_never_runs(cli, write):
    outcome = cli(
        "run", write("""steps = 1\n[next]\nx = "__import__('os').mkdir('ran')"\n[initial]\nx = 0""")
    )
    assert outcome.status == 2
    assert "line 3: [next] x, column 12" in outcome.err
    assert os.listdir() == ["model.toml"]  # noqa: PTH208
