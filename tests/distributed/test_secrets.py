"""A password or a token in a URI is never shown, and what names a job holds none."""

import runpy
import sys
from pathlib import Path

import pytest

from kaa_ray.errors import without_secrets
from kaa_ray.results.stored import SweepResult

SUBMIT = runpy.run_path(str(Path(__file__).parents[2] / "scripts/submit.py"))


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("s3://user:hush@bucket/a", "s3://bucket/a"),
        ("s3://user:hu@sh/h?u sh@bucket/a", "s3://bucket/a"),
        ("gs://hush@bucket/a", "gs://bucket/a"),
        ("s3://bucket/a/?X-Amz-Signature=hush", "s3://bucket/a/"),
        ("abfs://box/a?sv=1&sig=hu@sh", "abfs://…"),
        ("results/me@home?", "results/me@home?"),
    ],
)
def test_what_is_shown_of_a_location(location, shown):
    assert without_secrets(location) == shown


@pytest.mark.parametrize(
    "address", ["http://me:hush@127.0.0.1:9", "ray://127.0.0.1:9?token=hush", "me:hush@127.0.0.1:9"]
)
def test_an_address_for_ray_that_holds_a_secret_is_refused(cli, address):
    outcome = cli("run", "vanderpol", "--ray", address)
    assert outcome.status == 2 and "127.0.0.1:9" in outcome.err and "hush" not in outcome.err


@pytest.mark.parametrize(
    "arguments",
    [
        ["s3://me:hush@bucket", "sweep.toml", "--out", "results"],
        ["http://127.0.0.1:9", "s3://me:hush@bucket?token=hush", "--out", "s3://bucket"],
        ["http://127.0.0.1:9", "sweep.toml", "--out", "s3://bucket", "s3://bucket?token=hush"],
        ["http://me:hush@127.0.0.1:9/", __file__, "--out", "s3://me:hush@bucket"],
    ],
)
def test_the_errors_of_submit(arguments, monkeypatch, capsys, caplog):
    monkeypatch.setattr("kaa_ray.distributed.job_server._CONNECT_SECONDS", 0.5)
    monkeypatch.setattr(sys, "argv", ["submit", *arguments])
    try:
        status = SUBMIT["exit_status"]()
    except SystemExit as ending:
        status = ending.code
    text = "".join(capsys.readouterr()) + caplog.text
    assert status in (2, 4) and "error: " in text and "hush" not in text


def test_a_folder_and_a_sweeps_result_show_no_secret(cli):
    outcome = cli("show", "unknown://me:x@hush@place/a?X-Signature=hush")
    assert outcome.status == 2 and "place/a" in outcome.err and "hush" not in outcome.err
    assert "out='s3://bucket/a'" in repr(SweepResult("s3://me:hush@bucket/a?token=hush", 1))


def test_a_job_is_named_after_its_sources_and_its_destination_alone(write, tmp_path):
    def name(out="s3://me:hush@bucket/a?endpoint_override=one"):
        return SUBMIT["job_name"](tmp_path, "sweep.py", out)

    write("import helper", "sweep.py")
    write("gain = 1", "helper.py")
    first = name()
    write("began", "submit.log")
    assert name() == name("s3://me:other@bucket/a?endpoint_override=one&token=hush") == first
    others = [
        name("s3://bucket/b?endpoint_override=one"),
        name("s3://bucket/a?endpoint_override=2"),
    ]
    write("gain = 2", "helper.py")
    assert len({first, name(), *others}) == 4
