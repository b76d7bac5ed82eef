"""Shard the items, and then the draws, over two processes with `jax.distributed`, and check them against one device.

Run it once: it starts both workers, which bind and connect on loopback only. On a cluster or a TPU pod, run `work`
on every host, with a bare `jax.distributed.initialize()` in place of `connect`.
"""

import argparse
import ipaddress
import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jdpp

WORKERS = 2
DRAWS = 1024
ROWS = 10_000


def connect(port: int, worker: int) -> None:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        WORKERS,
        worker,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=60,
    )


def load_rows(part: int) -> np.ndarray:
    """Stands for reading one file of a data set."""
    return np.random.default_rng(part).normal(size=(ROWS, 16)).astype(np.float32)


def process_of(features: jax.Array | np.ndarray) -> jdpp.Process:
    return jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(features)), 5)


def work() -> None:
    sharding = NamedSharding(jax.make_mesh((jax.device_count(),), ("devices",)), PartitionSpec("devices"))
    own_rows = jax.make_array_from_process_local_data(sharding, load_rows(jax.process_index()))
    spread = jdpp.sample(jax.random.key(1), process_of(own_rows)).to_list()

    # For the comparisons only, each process now loads all rows.
    sampler = jdpp.prepare(process_of(np.concatenate([load_rows(part) for part in range(jax.process_count())])))
    same = spread == jdpp.sample(jax.random.key(1), sampler).to_list()
    print(f"process {jax.process_index()} held {ROWS} of {len(own_rows)} rows; same as on one device: {same}")

    subsets = jdpp.sample(jax.random.key(0), sampler, shape=(DRAWS,), sharding=sharding)

    alone = jdpp.sample(jax.random.key(0), sampler, shape=(DRAWS,))
    for shard in subsets.indices.addressable_shards:
        same = np.array_equal(shard.data, alone.indices[shard.index])
        print(f"process {jax.process_index()} made {len(shard.data)} of {DRAWS} draws; same as on one device: {same}")


def launch() -> None:
    # JAX's CPU collectives listen on whatever address the host's name has.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        sys.exit("This host's name does not resolve to loopback, so the workers would listen on the network.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = ([sys.executable, __file__, "--port", str(port), "--worker", str(index)] for index in range(WORKERS))
    workers = [subprocess.Popen(command) for command in commands]
    try:
        sys.exit(any(worker.wait(timeout=120) for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, help="set by the launcher")
    parser.add_argument("--worker", type=int, help="set by the launcher")
    options = parser.parse_args()
    if options.port is None:
        launch()
    else:
        connect(options.port, options.worker)
        work()
