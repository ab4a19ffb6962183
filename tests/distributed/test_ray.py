"""Where the work runs never changes a bit of the result."""

import pytest
import ray
from random_cases import Case
from same_results import assert_same_results

import kaa_ray as kr
from kaa_ray.distributed.packing import pack
from kaa_ray.distributed.placement import Placement
from kaa_ray.distributed.session import connect
from kaa_ray.distributed.sharing import Sharing, interleaved
from kaa_ray.distributed.sweep_driver import SweepDriver, fetch_file, send_file
from kaa_ray.store.folder import Folder
from kaa_ray.sweeps.batch import Batch
from kaa_ray.sweeps.sweep_file import read_sweep

HEAVY = {
    "method": "paper",
    "templates": kr.Random(12),
    "optimizer": "branch-and-bound",
    "precision": 1e-9,
    "scale": 2,
}


@pytest.fixture(scope="module", autouse=True)
def local_ray():
    with connect(Placement("local", "auto", 2)):
        yield


def assert_same_bits(flowpipe, reference):
    assert flowpipe.to_arrow().equals(reference.to_arrow())
    assert flowpipe.to_json() | {"seconds": 0} == reference.to_json() | {"seconds": 0}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("jet-engine", {"steps": 4}),
        ("stirred-tank", {"steps": 2, "optimizer": "branch-and-bound"}),
        ("sir", {"steps": 5, "templates": kr.Dynamic(1, 2), "transform": "ofo", "split": 2}),
        ("covid", {"steps": 5, "templates": kr.Static(), "method": "paper"}),
        ("friction", {"steps": 5, "max_pieces": 4}),
    ],
)
def test_in_process_and_both_grains_give_the_same_bits(model, options):
    reference = kr.reach(model, **options)
    for grain in ("auto", "pair"):
        assert_same_bits(kr.reach(model, ray="local", grain=grain, **options), reference)


def test_grain_pair_is_one_task_for_each_parallelotope_and_direction():
    flowpipe = kr.reach(
        "vanderpol", templates=kr.Static(), method="paper", steps=5, ray="local", grain="pair"
    )
    assert flowpipe.ray_tasks == 5 * 6 * 4


def shipped(model, **options):
    """A run that sent tasks. Work goes only to workers that are up, which may take a few runs."""
    runs = (kr.reach(model, ray="local", **options) for _ in range(8))
    flowpipe = next((run for run in runs if run.ray_tasks), None)
    assert flowpipe is not None, "no task was sent"
    return flowpipe


def test_grain_auto_ships_heavy_steps_only():
    # A busy machine can make one step look heavy.
    assert min(kr.reach("vanderpol", ray="local").ray_tasks for _ in range(2)) < 10
    heavy = shipped("coupled-vanderpol", steps=16, **HEAVY)
    assert_same_bits(heavy, kr.reach("coupled-vanderpol", steps=16, **HEAVY))


def test_pieces_that_come_and_go_run_in_parallel():
    flowpipe = shipped("thermostat")
    assert flowpipe.pieces > 20
    assert_same_bits(flowpipe, kr.reach("thermostat"))


def test_a_proof_for_all_time_does_not_depend_on_the_workers():
    here, there = (
        kr.verify("henon", "always abs(x) <= 1.35", forever=True, ray=where)
        for where in ("off", "local")
    )
    assert here.verdict == "safe" and len(here.certificate.bundles) > 10
    assert_same_bits(there.flowpipe, here.flowpipe)


# Those for all time have a short time limit.
@pytest.mark.parametrize("seed", [k for k in range(8) if "forever" not in Case(k).options])
def test_random_runs_give_the_same_bits(seed):
    here, there = (Case(seed).run(ray=where) for where in ("off", "local"))
    assert_same_bits(getattr(there, "flowpipe", there), getattr(here, "flowpipe", here))


@pytest.mark.parametrize("options", [{"split": 60}, {"tolerance": 1e-3, "scale": 2}])
def test_pieces_run_in_parallel(options):
    flowpipe = shipped("jet-engine", **options)
    assert_same_bits(flowpipe, kr.reach("jet-engine", **options))


@pytest.mark.parametrize(("count", "helpers"), [(1, 1), (2, 1), (40, 1), (40, 3), (9, 0)])
@pytest.mark.parametrize("fails", [False, True])
def test_shared_items_come_back_in_order_even_if_their_tasks_fail(count, helpers, fails):
    squares = ray.remote(lambda share: 1 / 0 if fails else pack([k * k for k in share]))
    sent = []

    def send(share):
        sent.append(share)
        return squares.remote(share)

    sharing = Sharing(interleaved(count), helpers, lambda k: k * k, send)
    assert sharing.results() == [k * k for k in range(count)]
    assert bool(sent) == (helpers > 0 and count > 1)
    if fails:
        assert (sharing.lost, len(sharing.seconds)) == (len(sent), count)


def test_a_paving_does_not_depend_on_the_workers():
    def paving(**placement):
        return kr.verify("vanderpol", "always y <= 2.7", scale=30, pave=True, **placement).flowpipe

    assert_same_bits(paving(ray="local"), paving())


def test_a_users_strategy_runs_in_the_actor_and_its_errors_come_back():
    class Fixed(kr.TemplateStrategy):
        def __init__(self, chosen):
            self.chosen = chosen

        def step(self, state, context):
            return state, self.chosen

    slanted = Fixed([[[1, 2], [2, -1]]])
    assert (
        kr.reach("vanderpol", templates=slanted, ray="local").total_volume
        == kr.reach("vanderpol", templates=slanted).total_volume
    )
    with pytest.raises(kr.InputError, match="must return"):
        kr.reach("vanderpol", templates=Fixed("nonsense"), ray="local")


def test_a_sweep_gives_the_bits_of_one_process(tmp_path):
    plan = {
        "grid": {"model": ["vanderpol", "sir"], "scale": [1, 2, 3]},
        "case": [{"pca": 1}, {"split": 2}, {"spec": "always 0 < 1"}],
    }
    result = kr.sweep(plan, out=tmp_path / "ray")
    assert (result.runs, result.computed, result.nodes) == (18, 18, {"127.0.0.1": 18})
    kr.sweep(plan, out=tmp_path / "here", ray="off")
    assert_same_results(tmp_path / "ray", tmp_path / "here")


def test_a_driver_with_no_shared_disk_hands_over_files_and_takes_back_checkpoints(tmp_path):
    plan = {"grid": {"model": "pendulum", "steps": 30_000, "pca": 2, "linear": 2}}
    folder, sweep = Folder(tmp_path / "ray"), pack(read_sweep(plan))
    folder.prepare()
    checkpoints, resumed = [], 0
    for _ in range(50):  # Each driver does one stretch, and is then replaced.
        actor = ray.remote(SweepDriver).remote(sweep, folder.location, "no such marker", "auto")
        assert ray.get(actor.start.remote()) == ("127.0.0.1", False)
        for name in checkpoints:
            send_file(actor, name, folder)
        report = ray.get(actor.work.remote(Batch([0], 1, checkpoints), 0))
        for name in report.files:
            fetch_file(actor, name, folder)
        checkpoints, resumed = report.checkpoints, resumed + report.resumed
        if report.stored:
            break
    assert resumed > 0
    kr.sweep(plan, out=tmp_path / "here", ray="off")
    assert_same_results(tmp_path / "ray", tmp_path / "here")


def test_a_large_sweep_is_checked_on_ray_before_any_run_starts(tmp_path):
    model = kr.Model(next={"x": "x/(k - 1234)"}, initial={"x": (0, 1)}, constants={"k": 0}, steps=0)
    with pytest.raises(kr.InputError, match=r"set\.k=1234.*division by zero"):
        kr.sweep({"grid": {"model": model, "set.k": range(2100)}}, out=tmp_path)
    assert not any(tmp_path.glob("*/*.parquet"))
    result = kr.sweep({"grid": {"model": model, "set.k": [1, 2, 3] * 700}}, out=tmp_path)
    assert (result.runs, result.computed) == (3, 3)
