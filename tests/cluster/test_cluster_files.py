from pathlib import Path

import pytest
import ray
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", ["own-machines.yaml", "aws.yaml"])
def test_ray_up_files_meet_rays_schema_and_stay_closed(name):
    config = prepare_config(yaml.safe_load((ROOT / "cluster" / name).read_text()))
    validate_config(config)
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    assert "security_group" not in config["provider"]
    assert any("kaa-ray compile" in command for command in config["worker_setup_commands"])
    with pytest.raises(Exception, match="no_such_key"):
        validate_config(config | {"no_such_key": 1})


def test_the_kuberay_job_matches_its_image():
    job = yaml.safe_load((ROOT / "cluster/kuberay-job.yaml").read_text())["spec"]
    cluster, image = job["rayClusterSpec"], (ROOT / "cluster/Dockerfile").read_text()
    assert (cluster["rayVersion"], cluster["authOptions"]) == (ray.__version__, {"mode": "token"})
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    copied = [
        source
        for line in image.splitlines()
        if line.startswith("COPY")
        for source in line.split()[1:-1]
    ]
    assert all((ROOT / source).exists() for source in copied)
    assert (
        ROOT / job["entrypoint"].split()[2].replace("/opt/kaa-ray/sweeps", "scripts/paper")
    ).is_file()
