# Ray's cluster launcher, for a list of machines that you can reach by SSH. See docs/cluster.md.
#   uv build --wheel && ray up cluster.yaml
# Change the addresses and the user. Keep these machines on a private network: whoever reaches
# Ray's ports can run code on them.
cluster_name: lzn

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: lzn
  # The head gets a copy, with which it starts the workers. Make a key for this alone, with no passphrase.
  ssh_private_key: ~/.ssh/lzn-cluster

file_mounts:
  ~/lzn-dist: ./dist
  ~/.ray/auth_token: ~/.ray/auth_token

# Every machine needs the same version of Python, 3.11 or later.
setup_commands:
  - python3 -m venv ~/lzn-env
  - ~/lzn-env/bin/pip install ~/lzn-dist/*.whl && ~/lzn-env/bin/pip install --force-reinstall --no-deps ~/lzn-dist/*.whl
  - grep -q lzn-env ~/.bashrc || echo 'export PATH=$HOME/lzn-env/bin:$PATH RAY_AUTH_MODE=token OMP_NUM_THREADS=1' >> ~/.bashrc

head_start_ray_commands:
  - ray stop
  # Version 2 of the autoscaler counts the head as one of the workers, and so starts one too few.
  - >-
    MALLOC_ARENA_MAX=1 RAY_enable_autoscaler_v2=0 RAY_USAGE_STATS_REPORT_URL= ray start --head --port=6379
    --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - MALLOC_ARENA_MAX=1 ray start --address=$RAY_HEAD_IP:6379
