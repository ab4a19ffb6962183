import numpy as np
import pytest

import kaa_ray as kr
from kaa_ray.step.image import solve
from kaa_ray.step.problem import Algorithm, Problem
from kaa_ray.step.transform import first_state, transform


def templates_at(flowpipe, step):
    (bundle,) = flowpipe[step].bundles
    return [bundle.directions[rows].tolist() for rows in bundle.templates]


@pytest.mark.parametrize("method", ["tight", "paper"])
def test_each_template_lives_for_its_lifespan(method):
    flowpipe = kr.reach("vanderpol", templates=kr.Dynamic(pca=3, linear=2), method=method, steps=9)
    assert [len(templates_at(flowpipe, step)) for step in range(5)] == [1, 3, 5, 6, 6]
    box, pca, _, _, linear, _ = templates_at(flowpipe, 4)
    assert box == [[1, 0], [0, 1]]
    assert [step for step in range(10) if pca in templates_at(flowpipe, step)] == [4, 5, 6]
    assert [step for step in range(10) if linear in templates_at(flowpipe, step)] == [4, 5]


def test_the_linear_template_is_the_last_one_times_the_inverse_map():
    model = kr.Model(next={"x": "x + y/2", "y": "y"}, initial={"x": (1, 2), "y": (1, 2)}, steps=1)
    for method in ("tight", "paper"):
        found = templates_at(kr.reach(model, templates=kr.Dynamic(linear=1), method=method), 1)[1]
        np.testing.assert_allclose(found, [[1, -0.5], [0, 1]], atol=1e-9)


def test_random_templates_follow_their_seed():
    def drawn(**options):
        return templates_at(
            kr.reach("coupled-vanderpol", templates=kr.Random(5, **options), steps=1), 1
        )[1:]

    assert drawn(seed=1) == drawn(seed=1) != drawn(seed=2)
    np.testing.assert_allclose(np.linalg.norm(drawn(), axis=2), np.ones((5, 4)))
    assert len(diagonal := drawn(diagonal=True)) == 5
    assert set(np.ravel(diagonal)) <= {-1, 0, 1} and np.count_nonzero(diagonal, axis=2).max() == 2


def test_all_for_one_is_tighter_than_one_for_one():
    afo, ofo = (
        kr.reach("vanderpol", templates=kr.Random(4), method="paper", transform=t, steps=20)
        for t in ("afo", "ofo")
    )
    assert afo.total_volume < 0.9 * ofo.total_volume


class Turning(kr.TemplateStrategy):
    def init(self, context):
        return 0.0

    def step(self, angle, context):
        cos, sin = np.cos(angle := angle + 0.1), np.sin(angle)
        return angle, [[[cos, sin], [-sin, cos]]]


def test_a_users_strategy_keeps_its_state_between_steps():
    assert templates_at(kr.reach("vanderpol", templates=Turning(), steps=3), 3)[1][
        0
    ] == pytest.approx([np.cos(0.3), np.sin(0.3)])


@pytest.mark.parametrize("chosen", [np.eye(2), [np.eye(3)], [[[np.nan, 0], [0, 1]]], "text"])
def test_a_strategys_bad_answer_is_explained(chosen):
    class Wrong(kr.TemplateStrategy):
        def step(self, state, context):
            return state, chosen

    with pytest.raises(kr.InputError, match=r"Wrong\.step must return"):
        kr.reach("vanderpol", templates=Wrong())


@pytest.mark.parametrize("name", ["sir", "jet-engine", "stirred-tank"])
def test_many_static_steps_in_one_call_give_the_bits_of_single_steps(name):
    algorithm = Algorithm(kr.Static(), "paper", "bernstein")
    problem = Problem(kr.load_model(name), algorithm)
    state = first_state(problem, problem.start)
    for reach_set in kr.reach(name, templates=kr.Static(), method="paper", optimizer="bernstein"):
        (bundle,) = reach_set.bundles
        assert (bundle.lower.tolist(), bundle.upper.tolist()) == (
            state.bundle.lower.tolist(),
            state.bundle.upper.tolist(),
        )
        state = transform(problem, state, solve)
