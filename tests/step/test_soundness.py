"""No state escapes: exact or 400-bit trajectories against the stored doubles, with no tolerance."""

import random
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import random_models
from oracle import assert_sound, trajectories

import kaa_ray as kr
from kaa_ray.readers.bundled import bundled_models

CUT = {"vanderpol-wide", "henon", "bounce", "thermostat", "motor"}  # See test_population.py.
SIX = ("vanderpol", "jet-engine", "neuron", "sir", "coupled-vanderpol", "covid")
SETTINGS = {
    "default": {},
    "static": {"templates": kr.Static()},
    "dynamic": {"templates": kr.Dynamic(pca=2, linear=2)},
    "random": {"templates": kr.Random(2, seed=1), "optimizer": "bernstein"},
    "one-for-one": {"transform": "ofo"},
    "split": {"split": 3},
    "paper-static": {"templates": kr.Static(), "method": "paper", "optimizer": "bernstein"},
    "paper-dynamic": {"templates": kr.Dynamic(pca=1, linear=2), "method": "paper"},
    "paper-diagonal-ofo": {
        "templates": kr.Random(2, diagonal=True),
        "method": "paper",
        "transform": "ofo",
    },
    "paper-branching": {
        "templates": kr.Static(),
        "method": "paper",
        "optimizer": "branch-and-bound",
        "max_boxes": 40,
    },
    "branching": {"optimizer": "branch-and-bound", "max_boxes": 10},
}


@cache
def paths_of(name):
    return list(trajectories(kr.load_model(name), 4))


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", SIX)
def test_the_papers_models_with_every_strategy(name, setting):
    flowpipe = kr.reach(name, **SETTINGS[setting])
    assert flowpipe.steps >= 10
    assert_sound(flowpipe, paths=paths_of(name))


@pytest.mark.parametrize("name", sorted(set(bundled_models()) - set(SIX) - CUT))
def test_every_other_bundled_model_completes(name):
    flowpipe = kr.reach(name)
    assert flowpipe.status == "completed"
    assert flowpipe.pieces == 1 or name in ("friction", "digital-pendulum")
    assert_sound(flowpipe, count=3)


@pytest.mark.parametrize(("name", "scale"), [("laub-loomis", 10), ("jet-engine", 2), ("neuron", 5)])
def test_large_sets_where_the_carried_polynomial_is_strained(name, scale):
    assert_sound(kr.reach(name, scale=scale), count=9)


@pytest.mark.parametrize("smooth", [True, False], ids=["polynomial", "general"])
@pytest.mark.parametrize("seed", range(20))
def test_random_systems_with_every_strategy(seed, smooth):
    model = kr.Model(
        **random_models.entries(random.Random(seed), "polynomial" if smooth else "general")
    )
    paths = list(trajectories(model, 9))
    for settings in SETTINGS.values():
        assert_sound(kr.reach(model, **settings), paths=paths)


@pytest.mark.parametrize("seed", range(30))
def test_random_expression_trees_on_random_boxes(seed):
    rng, bounded = random.Random(seed), 0
    for _ in range(8):
        size = rng.choice([1, 1, 1, 1, 30, 1e9, 1e-160, 1e90])
        centres = [rng.uniform(-2, 2) * size for _ in "xy"]
        widths = [
            rng.choice([0, 1e-9, 0.01, 0.3, 2]) * rng.choice([size, min(size, 1)]) for _ in "xy"
        ]
        model = kr.Model(
            next={
                name: random_models.expression(rng, ["x", "y"], rng.randint(1, 4)) for name in "xy"
            },
            initial={
                name: (c - w, c + w) for name, c, w in zip("xy", centres, widths, strict=True)
            },
            steps=1,
        )
        paths = list(trajectories(model, 24))
        for setting in ("default", "paper-static", "paper-branching"):
            flowpipe = kr.reach(model, **SETTINGS[setting])
            assert_sound(flowpipe, paths=paths)
            bounded += flowpipe.status == "completed"
    assert bounded


class Hostile(kr.TemplateStrategy):
    def step(self, state, context):
        return state, [
            np.zeros((2, 2)),
            [[1, 1], [1, 1]],
            [[1, 0], [1, 1e-300]],
            [[1e90, 1], [1, -1e-90]],
        ]


@pytest.mark.parametrize("method", ["tight", "paper"])
def test_no_template_can_make_a_result_unsound(method):
    flowpipe = kr.reach("vanderpol", templates=Hostile(), method=method, steps=15)
    assert flowpipe.status == "completed"
    assert np.isfinite(flowpipe.volumes).all()
    assert_sound(flowpipe)


def test_the_oracle_notices_a_bound_that_is_one_double_too_tight():
    flowpipe = kr.reach(kr.Model(next={"x": "x"}, initial={"x": (0, Fraction(1, 3))}, steps=1))
    assert_sound(flowpipe)
    bundle = flowpipe[1].bundles[0]
    bundle.upper[0] = np.nextafter(bundle.upper[0], 0)
    with pytest.raises(AssertionError, match="escaped at step 1"):
        assert_sound(flowpipe)
