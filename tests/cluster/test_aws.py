"""Ray's own AWS provider launches the nodes of cluster/aws.yaml on moto, with their roles' rights.

moto checks the right to each call. It does not check the further rights that EC2 asks of whoever
launches an instance, so those are put to its policy evaluator directly.
"""

import json
import os
import socket
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import boto3
import pytest
import yaml
from botocore.exceptions import ClientError
from moto.iam.access_control import IAMPolicy, PermissionResult
from processes import wait_for
from ray.autoscaler._private.aws import config as aws_config
from ray.autoscaler._private.aws import utils
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
from ray.autoscaler._private.util import prepare_config

from kaa_ray.distributed.connection import accepts

CLUSTER = Path(__file__).parents[2] / "cluster"
REGION = "us-west-2"


def forget_clients():
    boto3.DEFAULT_SESSION = None
    utils.resource_cache.cache_clear()
    utils.client_cache.cache_clear()


@pytest.fixture(scope="module", autouse=True)
def account(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    variables = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    variables |= {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": REGION,
        "MOTO_IAM_LOAD_MANAGED_POLICIES": "true",
        "HOME": str(tmp_path_factory.mktemp("home")),
    }
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with (
        mock.patch.dict(os.environ, variables, clear=True),
        subprocess.Popen(command, stderr=subprocess.DEVNULL) as server,
    ):
        try:
            wait_for(lambda: accepts(f"127.0.0.1:{port}"))
            forget_clients()
            boto3.client("cloudformation").create_stack(
                StackName="kaa-ray",
                TemplateBody=(CLUSTER / "aws-roles.yaml").read_text(),
                Parameters=[{"ParameterKey": "Bucket", "ParameterValue": "results"}],
                Capabilities=["CAPABILITY_NAMED_IAM"],
            )
            yield
        finally:
            server.kill()
            forget_clients()


def as_ray_up_reads_it(change=lambda config: None):
    config = prepare_config(yaml.safe_load((CLUSTER / "aws.yaml").read_text()))
    change(config)
    with mock.patch.object(aws_config, "time"):  # Ray waits 30 s for a new role to spread.
        config = AWSNodeProvider.bootstrap_config(config)
    aws_config.log_to_cli(config)
    return config


def node_config(config, kind):
    return config["available_node_types"][kind]["node_config"]


def role_of(node):
    profile = node["IamInstanceProfile"]
    name = profile.get("Name") or profile["Arn"].rpartition("/")[2]
    found = boto3.client("iam").get_instance_profile(InstanceProfileName=name)
    return found["InstanceProfile"]["Roles"][0]


def may(role, action, resource):
    role = boto3.resource("iam").Role(role["RoleName"])
    documents = [policy.policy_document for policy in role.policies.all()]
    documents += [policy.default_version.document for policy in role.attached_policies.all()]
    assert documents
    return PermissionResult.PERMITTED in [
        IAMPolicy(json.dumps(document)).is_action_permitted(action, resource)
        for document in documents
    ]


def further_rights_to_launch(node):
    parameter = node["ImageId"].removeprefix("resolve:ssm:")
    return [
        ("ssm:GetParameters", f"arn:aws:ssm:{REGION}::parameter{parameter}"),
        ("iam:PassRole", role_of(node)["Arn"]),
    ]


@contextmanager
def acting_as(role):
    def check_rights_after(calls):
        url = f"{os.environ['AWS_ENDPOINT_URL']}/moto-api/reset-auth"
        request = urllib.request.Request(url, calls, {"Content-Type": "text/plain"})
        urllib.request.urlopen(request).close()
        forget_clients()

    keys = boto3.client("sts").assume_role(RoleArn=role["Arn"], RoleSessionName="node")
    variables = {
        "AWS_ACCESS_KEY_ID": keys["Credentials"]["AccessKeyId"],
        "AWS_SECRET_ACCESS_KEY": keys["Credentials"]["SecretAccessKey"],
        "AWS_SESSION_TOKEN": keys["Credentials"]["SessionToken"],
    }
    try:
        with mock.patch.dict(os.environ, variables):
            check_rights_after(b"0")
            yield
    finally:
        check_rights_after(b"inf")


def test_the_head_launches_tags_and_ends_a_worker_and_a_worker_cannot():
    config = as_ray_up_reads_it()
    head, worker = (role_of(node_config(config, kind)) for kind in ("head", "spot"))
    with acting_as(head):
        provider = AWSNodeProvider(config["provider"], config["cluster_name"])
        (node,) = provider.create_node(node_config(config, "spot"), {"ray-node-type": "worker"}, 1)
        assert provider.non_terminated_nodes({}) == [node]
        provider.set_node_tags(node, {"ray-node-status": "up-to-date"})
        assert provider.non_terminated_nodes({"ray-node-status": "up-to-date"}) == [node]
        provider.terminate_nodes([node])
        assert provider.non_terminated_nodes({}) == []
    with acting_as(worker), pytest.raises(ClientError, match=r"Unauthorized|AccessDenied"):
        boto3.client("ec2").terminate_instances(InstanceIds=[node])


def test_the_head_has_the_further_rights_that_rays_default_role_lacks():
    config = as_ray_up_reads_it()
    plain = as_ray_up_reads_it(lambda config: node_config(config, "head").pop("IamInstanceProfile"))
    ours, default = role_of(node_config(config, "head")), role_of(plain["head_node"])
    needed = further_rights_to_launch(node_config(config, "spot"))
    assert [may(ours, *right) for right in needed] == [True, True]
    assert [may(default, *right) for right in needed] == [False, False]
    assert may(default, "ec2:RunInstances", "*")
    assert not may(ours, "iam:PassRole", ours["Arn"])


@pytest.mark.parametrize("kind", ["head", "spot"])
def test_a_node_may_use_the_one_bucket(kind):
    role = role_of(node_config(as_ray_up_reads_it(), kind))
    assert may(role, "s3:ListBucket", "arn:aws:s3:::results")
    for action in ("s3:GetObject", "s3:PutObject", "s3:DeleteObject"):
        assert may(role, action, "arn:aws:s3:::results/runs/part.parquet")
        assert not may(role, action, "arn:aws:s3:::another/runs/part.parquet")
