import json
import logging
import os
from dataclasses import dataclass

import matplotlib
import pytest
from hypothesis import settings

from kaa_ray.cli.main import exit_status
from kaa_ray.reach.compilation import load_kernels

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# No test may pick up the developer's cluster, or ask a cloud what machine this is.
os.environ.pop("RAY_ADDRESS", None)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture(scope="session", autouse=True)
def kernels():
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
def write(tmp_path):
    def to_file(text, name="model.toml"):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return to_file
