# A cluster on your own Linux machines. From the top of the checkout:
#     scripts/ray up cluster/own-machines.yaml
# Each machine needs sshd, rsync, and Python 3.11 or later with venv. Fill in the addresses and
# the user. Use addresses of a private network: Ray's ports must be open between the machines, and
# to nobody else.
cluster_name: kaa-ray

provider:
  type: local
  head_ip: HEAD_ADDRESS
  worker_ips: [WORKER_ADDRESSES]

auth:
  ssh_user: SSH_USER
  ssh_private_key: ~/.ssh/id_ed25519

# `ray up` makes a token in ~/.ray/auth_token and copies it to the nodes.
auth_mode: token

file_mounts:
  ~/kaa-ray: .
rsync_exclude: ["**/.git", "**/.git/**", "**/.venv"]
rsync_filter: [.gitignore]

setup_commands:
  - ~/kaa-ray/scripts/kaa-ray compile
  - grep -qs kaa-ray/.venv ~/.bashrc || echo 'export PATH=~/kaa-ray/.venv/bin:$PATH' >> ~/.bashrc

# The dashboard, which also takes jobs, listens on the head's loopback: scripts/submit reaches it
# through ssh. Ray sends one report even with usage statistics off, so that goes nowhere. With the
# newer autoscaler, the workers of this provider do not join.
head_start_ray_commands:
  - ~/kaa-ray/scripts/ray stop
  - >-
    ulimit -n 65536;
    RAY_enable_autoscaler_v2=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
    ~/kaa-ray/scripts/ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/kaa-ray/scripts/ray stop
  - ulimit -n 65536; ~/kaa-ray/scripts/ray start --address=$RAY_HEAD_IP:6379
