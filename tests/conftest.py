import json
import logging
import os
from dataclasses import dataclass

import matplotlib
import pytest
from hypothesis import settings

from kaa_ray.cli.main import exit_status
from kaa_ray.runs.compilation import compile_kernels, compile_ode_kernels, load_kernels

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# No test may pick up the developer's cluster, or ask a cloud what machine this is.
os.environ.pop("RAY_ADDRESS", None)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture(scope="session", autouse=True)
def kernels():
    compile_kernels()
    compile_ode_kernels()
    load_kernels()


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = exit_status([str(argument) for argument in arguments])
        outcome = Outcome(status, *capsys.readouterr())
        assert "Traceback" not in outcome.err, outcome.err
        return outcome

    yield run
    log = logging.getLogger("kaa_ray")
    log.handlers, log.propagate = [], True


@pytest.fixture
def s3(monkeypatch):
    """Gives the URI of a place on an S3 server of this test's own, which has "bucket"."""
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "testing")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
    endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
    boto3.client("s3", endpoint_url=f"http://{endpoint}", region_name="us-east-1").create_bucket(
        Bucket="bucket"
    )
    yield lambda place: f"s3://{place}?endpoint_override={endpoint}&scheme=http&region=us-east-1"
    server.stop()


@pytest.fixture
def write(tmp_path):
    def to_file(text, name="model.toml"):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return to_file
