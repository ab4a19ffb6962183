import numpy as np
import pytest
from oracle import assert_sound

import kaa_ray as kr
from kaa_ray.report.figures import simulated


def simulated_gap(flowpipe):
    true = np.ptp(simulated(flowpipe.outcome, 20_000), axis=2).sum(axis=0)
    return (np.diff(flowpipe.bounds)[..., 0].sum(axis=0) / true).max() - 1


def test_more_pieces_are_tighter():
    runs = [kr.reach("jet-engine", split=count) for count in (1, 3, 8)]
    assert [run.pieces for run in runs] == [1, 3, 8]
    assert runs[0].total_volume > runs[1].total_volume > runs[2].total_volume
    assert runs[0].gap > 10 * runs[2].gap
    assert set(runs[2].to_arrow()["piece"].to_pylist()) == set(range(8))
    assert runs[2].volumes.sum() == pytest.approx(runs[2].total_volume)


def test_the_cut_goes_where_the_map_bends_and_not_along_the_widest_side():
    model = kr.Model(
        next={"x": "x/2", "y": "4*y*(1 - y)"}, initial={"x": (0, 1000), "y": (0.1, 0.2)}, steps=4
    )
    assert {
        (bundle.lower[0], bundle.upper[0]) for bundle in kr.reach(model, split=4)[0].bundles
    } == {(0, 1000)}


def test_the_volume_of_a_union_is_an_upper_bound():
    model = kr.Model(next={"x": "x^2", "y": "y"}, initial={"x": (-1, 1), "y": (0, 1)}, steps=1)
    assert kr.reach(model, split=4).volumes == pytest.approx([2, 1])


@pytest.mark.parametrize("name", ["jet-engine", "coupled-vanderpol", "stirred-tank", "ebola"])
def test_the_certified_gap_is_never_below_the_true_one(name):
    flowpipe = kr.reach(name)
    assert simulated_gap(flowpipe) - 2e-3 <= flowpipe.gap < 0.06


@pytest.mark.parametrize(
    ("name", "scale", "tolerance"),
    [("jet-engine", 1, 0.005), ("coupled-vanderpol", 1, 0.005), ("jet-engine", 3, 0.05)],
)
def test_a_tolerance_is_met_and_dense_simulation_agrees(name, scale, tolerance):
    flowpipe = kr.reach(name, scale=scale, tolerance=tolerance)
    assert flowpipe.complete and flowpipe.pieces > 1
    assert flowpipe.gap <= tolerance
    assert simulated_gap(flowpipe) <= tolerance
    assert_sound(flowpipe)


def test_pieces_that_diverge_are_split_again():
    assert kr.reach("jet-engine", scale=3, max_pieces=1).status == "diverged"
    assert kr.reach("jet-engine", scale=3, tolerance=100, method="paper").status == "completed"


@pytest.mark.parametrize("limit", [("--max-pieces", 3), ("--time-limit", 1e-6)])
def test_a_limit_gives_the_best_sound_result_and_exit_3(cli, limit):
    outcome = cli("run", "jet-engine", "--tolerance", 1e-7, *limit, "--json", "--out", "r")
    assert (outcome.status, outcome.json["status"]) == (3, "completed")
    assert 1e-7 < outcome.json["gap"] < 0.05
    assert limit[0] in outcome.err
    assert_sound(kr.open_results("r")[0])


def test_no_step_is_stored_that_some_piece_did_not_reach(tmp_path):
    model = kr.Model(next={"x": "x^2"}, initial={"x": (0, 3)}, steps=30)
    flowpipe = kr.reach(model, split=6, out=tmp_path)
    assert (flowpipe.status, flowpipe.steps) == ("diverged", 7)
    assert sorted(kr.open_results(tmp_path).bundles.to_table()["step"].to_pylist()) == sorted(
        [*range(8)] * 6
    )


def test_a_point_cannot_be_split_and_has_no_gap():
    flowpipe = kr.reach(
        kr.Model(next={"x": "x/3"}, initial={"x": 0.1}, steps=3), split=4, tolerance=0.01
    )
    assert (flowpipe.pieces, flowpipe.gap, flowpipe.complete) == (1, 0, True)
