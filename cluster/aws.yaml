# A cluster on AWS, with spot workers that come and go with the work. Make its roles once, as
# cluster/aws-roles.yaml says. Then, from the top of the checkout:
#     scripts/ray up cluster/aws.yaml
# It costs money until `scripts/ray down cluster/aws.yaml`. The security group that Ray makes opens
# ssh to the outside, and Ray's own ports to the cluster's nodes only.
cluster_name: kaa-ray
max_workers: 16
upscaling_speed: 2.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

# `ray up` makes a token in ~/.ray/auth_token and copies it to the nodes.
auth_mode: token

head_node_type: head
available_node_types:
  head:
    # The head keeps the books. Spot workers may vanish, and their runs are then repeated.
    resources: {CPU: 2}
    node_config:
      InstanceType: m7a.xlarge
      ImageId: &ubuntu resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, VolumeType: gp3}}
      # The role that Ray would make can neither look up the image nor give workers a role.
      IamInstanceProfile: {Name: kaa-ray-head}
  spot:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 16}
    node_config:
      InstanceType: c7a.4xlarge
      ImageId: *ubuntu
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 40, VolumeType: gp3}}
      IamInstanceProfile: {Name: kaa-ray-worker}

file_mounts:
  ~/kaa-ray: .
rsync_exclude: ["**/.git", "**/.git/**", "**/.venv"]
rsync_filter: [.gitignore]

setup_commands:
  - cloud-init status --wait; sudo apt-get update && sudo apt-get install --yes python3-venv
  - ~/kaa-ray/scripts/kaa-ray compile
  - grep -qs kaa-ray/.venv ~/.bashrc || echo 'export PATH=~/kaa-ray/.venv/bin:$PATH' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# The dashboard, which also takes jobs, listens on the head's loopback: scripts/submit reaches it
# through ssh. Ray sends one report even with usage statistics off, so that goes nowhere.
head_start_ray_commands:
  - ~/kaa-ray/scripts/ray stop
  - >-
    ulimit -n 65536;
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
    ~/kaa-ray/scripts/ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/kaa-ray/scripts/ray stop
  - ulimit -n 65536; ~/kaa-ray/scripts/ray start --address=$RAY_HEAD_IP:6379
