"""Several devices, several processes and large batches, each in a fresh process with JAX's default flags."""

import ipaddress
import socket

import pytest

from tests.isolated import ROOT, run_python

SHARDED_DRAWS = """
import jax, numpy as np, jdpp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
features, key = np.random.default_rng(0).normal(size=(300, 8)), jax.random.key(0)
sampler = jdpp.prepare(jdpp.LEnsemble(jdpp.LowRank(features / 10)))
alone = jdpp.sample(key, sampler, shape=(64,)).to_list()

explicit = NamedSharding(jax.make_mesh((4,), ("draws",)), PartitionSpec("draws"))
automatic = NamedSharding(Mesh(jax.devices(), ("draws",)), PartitionSpec("draws"))
results = [jdpp.sample(key, sampler, shape=(64,), sharding=explicit)]
for sharding in (automatic, explicit):
    keys = jax.device_put(jax.random.split(key, 64), sharding)
    results.append(jax.jit(jax.vmap(jdpp.sample, (0, None)))(keys, sampler))
for subsets in results:
    print(subsets.to_list() == alone, [len(shard.data) for shard in subsets.indices.addressable_shards])
"""


@pytest.mark.slow
def test_sharded_draws_equal_those_of_one_device():
    assert run_python("-c", SHARDED_DRAWS, devices=4).splitlines() == ["True [16, 16, 16, 16]"] * 3


@pytest.mark.slow
def test_two_processes_on_loopback():
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("JAX's CPU collectives would listen on the network")
    output = run_python(ROOT / "examples" / "distributed.py")
    assert output.count("made 512 of 1024 draws; same as on one device: True") == 2
    assert output.count("held 10000 of 20000 rows; same as on one device: True") == 2


LARGE_BATCHES = """
import jax, jax.numpy as jnp, jdpp
factors = jax.random.normal(jax.random.key(0), (20_000, 5, 5))

@jax.jit
@jax.vmap
def everything(key, F):
    hermitian = jdpp.LEnsemble(F @ F.T)
    draws = [jdpp.sample(key, hermitian, method=method) for method in ("rejection", "thinning")]
    draws.append(jdpp.gibbs.run(key, hermitian, num_samples=1, burn_in=20)[0])

    def likelihood(F):
        others = jdpp.Extended(jdpp.LowRank(F), F[:, :1] ** 2), jdpp.LEnsemble(F @ F.T + F - F.T, hermitian=False)
        return sum(jdpp.log_prob(dpp, [0, 3]) for dpp in others)

    return jnp.all(jnp.isfinite(jax.grad(likelihood)(F))) & (sum(draw.status for draw in draws) == 0)

print(int(jnp.sum(everything(jax.random.split(jax.random.key(1), len(factors)), factors))))
"""


@pytest.mark.slow
def test_large_batches_of_samplers_likelihoods_and_gradients_finish():
    assert run_python("-c", LARGE_BATCHES).split() == ["20000"]
