"""Running many draws: in chunks that suit the platform, and across devices."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jdpp._base.tracing import precise
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset


@custom_vmap
@precise
def draw_batch(sampler: Sampler, keys: Array) -> Subset:
    """One draw for each of a vector of keys."""
    return sampler.draw_many(keys)


@draw_batch.def_vmap
@precise
def _(axis_size: int, batched: list[Sampler], sampler: Sampler, keys: Array) -> tuple[Subset, Subset]:
    """A user's `vmap` over keys joins the batch, so that it runs in the same chunks and memory."""
    is_stacked, sharding = any(jax.tree.leaves(batched[0])), jax.typeof(keys).sharding
    if not is_stacked and any(sharding.spec):
        subsets = _on_shards(sampler, keys, sharding.mesh, sharding.spec)
    # A loop over chunks would undo a sharding of the keys that their type does not show.
    elif is_stacked or jax.device_count() > 1:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        subsets = jax.vmap(type(sampler).draw_many, axes)(sampler, keys)
    else:
        subsets = jax.tree.map(lambda x: x.reshape(keys.shape + x.shape[1:]), draw_batch(sampler, keys.ravel()))
    return subsets, jax.tree.map(lambda _: True, subsets)


def draw_sharded(sampler: Sampler, keys: Array, sharding: NamedSharding) -> Subset:
    """Draws for an array of keys, each device making those of its own shard, without communication."""
    # Explicit axes would demand keys that are already sharded.
    return _on_shards(sampler, keys, Mesh(sharding.mesh.devices, sharding.mesh.axis_names), sharding.spec)


def _on_shards(sampler: Sampler, keys: Array, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> Subset:
    spread = jax.shard_map(draw_shaped, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False)
    return spread(sampler, keys)


def draw_shaped(sampler: Sampler, keys: Array) -> Subset:
    """One draw for each key of an array of any shape."""
    if not keys.size:
        nothing = jnp.zeros(keys.shape, jnp.int32)
        return Subset(jnp.zeros((*keys.shape, sampler.max_size), jnp.int32), nothing, nothing, sampler.n)
    return jax.tree.map(lambda x: x.reshape(keys.shape + x.shape[1:]), draw_batch(sampler, keys.ravel()))
