"""SIGKILL for a task's worker, a driver actor and the submitter, on real Ray."""

import json
import signal
import socket
import time

import pytest
from processes import started, wait_for
from same_results import assert_same_results, tables_in

import kaa_ray as kr

MANY = f'[grid]\nmodel = "neuron"\nscale = {[k / 200 for k in range(1, 321)]}\n'
# Each of these steps is taken from Python, so the run lasts well past its first checkpoint.
LONG = '[grid]\nmodel = "pendulum"\nsteps = 30000\npca = 2\nlinear = 2\n'
LONG_RUN = ("run", "pendulum", "--steps", 30000, "--pca", 2, "--linear", 2, "--json")
PAIRS = '[grid]\nmodel = "vanderpol"\nsteps = 20\nstatic = true\nmethod = "paper"\nscale = [1, 2]\n'


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The sweep's file, and a folder with its results from this process."""
    found = {}

    def compute(text):
        if text not in found:
            folder = tmp_path_factory.mktemp("undisturbed")
            (folder / "sweep.toml").write_text(text)
            kr.sweep(folder / "sweep.toml", out=folder / "results", ray="off")
            found[text] = folder / "sweep.toml", folder / "results"
        return found[text]

    return compute


def stored_files(folder):
    return {path: path.read_bytes() for path in folder.glob("bundles/*.parquet")}


def finished(command):
    status, out, err = command.finish()
    assert status == 0, err
    return json.loads(out)


def test_a_task_worker_is_killed_on_a_cluster_with_one_cpu(undisturbed, tmp_path):
    sweep, reference = undisturbed(PAIRS)
    with started(
        "sweep", sweep, "--out", tmp_path, "--grain", "pair", "--workers", 1, "--json"
    ) as command:
        wait_for(lambda: command.family("ray::optimise"))[0].kill()
        assert finished(command)["computed"] == 2
    assert_same_results(tmp_path, reference)


def test_a_driver_is_killed_between_finished_runs(undisturbed, tmp_path):
    sweep, reference = undisturbed(MANY)
    with started("sweep", sweep, "--out", tmp_path, "--workers", 2, "--json") as command:
        before = wait_for(lambda: stored_files(tmp_path))
        wait_for(lambda: command.family("ray::SweepDriver.work"))[0].kill()
        assert finished(command)["computed"] == 320
    assert before.items() <= stored_files(tmp_path).items()
    assert_same_results(tmp_path, reference)


def test_a_driver_is_killed_in_a_long_run_and_its_successor_resumes(undisturbed, tmp_path):
    sweep, reference = undisturbed(LONG)
    with started("sweep", sweep, "--out", tmp_path, "--workers", 1, "--json") as command:
        wait_for(lambda: any(tmp_path.glob(".checkpoints/*")))
        time.sleep(0.3)
        wait_for(lambda: command.family("ray::SweepDriver.work"))[0].kill()
        assert finished(command)["resumed"] == 1
    assert_same_results(tmp_path, reference)
    assert not any(tmp_path.glob(".checkpoints/*"))


def test_the_driver_of_a_single_run_is_killed(undisturbed, tmp_path):
    _, reference = undisturbed(LONG)
    with started(*LONG_RUN, "--out", tmp_path, "--ray", "local") as command:
        (driver,) = wait_for(lambda: command.family("ray::Driver.work"))
        time.sleep(1)
        driver.kill()
        assert finished(command)["steps"] == 30000
    assert_same_results(tmp_path, reference)


@pytest.mark.parametrize(
    ("ending", "first", "then"),
    [
        (signal.SIGKILL, "off", "off"),
        (signal.SIGINT, "off", "local"),
        (signal.SIGKILL, "local", "off"),
    ],
)
def test_a_long_run_that_is_cut_off_resumes_and_is_then_reused(
    undisturbed, tmp_path, ending, first, then
):
    run = (*LONG_RUN, "--out", tmp_path, "--ray")
    with started(*run, first) as command:
        wait_for(lambda: any(tmp_path.glob(".checkpoints/*")))
        command.family()
        command.process.send_signal(ending)
        assert command.process.wait() == (130 if ending == signal.SIGINT else -ending)
    assert not stored_files(tmp_path)
    outputs = []
    for note in ("Resuming", "Reusing"):
        with started(*run, then) as command:
            status, out, err = command.finish()
        assert (status, note in err) == (0, True), err
        outputs.append(json.loads(out))
    assert outputs[0] == outputs[1]
    assert_same_results(tmp_path, undisturbed(LONG)[1])
    assert not any(tmp_path.glob(".checkpoints/*"))


def test_the_submitter_is_killed_and_the_same_command_resumes(undisturbed, tmp_path):
    sweep, reference = undisturbed(MANY)
    with started("sweep", sweep, "--out", tmp_path, "--workers", 2) as command:
        wait_for(lambda: command.family() and any(tmp_path.glob("runs/*.parquet")))
        command.process.kill()
        wait_for(lambda: not command.family("ray::SweepDriver"))
    before, done = stored_files(tmp_path), len(kr.open_results(tmp_path))
    assert 0 < len(tables_in(tmp_path)[0]) <= done < 320
    with started("sweep", sweep, "--out", tmp_path, "--workers", 2, "--json") as command:
        counts = finished(command)
    assert (counts["reused"], counts["computed"]) == (done, 320 - done)
    assert before.items() <= stored_files(tmp_path).items()
    assert_same_results(tmp_path, reference)


@pytest.mark.parametrize("listening", [False, True], ids=["closed port", "not Ray"])
def test_an_unreachable_cluster_is_exit_4(listening):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        address = f"127.0.0.1:{server.getsockname()[1]}"
        with started("run", "vanderpol", RAY_ADDRESS=address) as command:
            status, _, err = command.finish()
    assert status == 4
    assert f"no Ray cluster answers at {address}" in err


def test_a_head_that_dies_midway_is_exit_4_and_stored_runs_stay(undisturbed, tmp_path):
    with started("sweep", undisturbed(MANY)[0], "--out", tmp_path, "--workers", 1) as command:
        wait_for(lambda: command.family() and any(tmp_path.glob("runs/*.parquet")))
        command.family("gcs_server")[0].kill()
        status, _, err = command.finish()
        assert command.family() == []
    assert (status, "stopped answering" in err) == (4, True), err
    assert kr.open_results(tmp_path)[0][199].volume > 0
