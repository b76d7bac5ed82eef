"""Running many draws: in chunks that suit the platform, and across devices."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jdpp._base import loops, meshes, widening
from jdpp._base.batching import axes_of
from jdpp._base.tracing import precise
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset


@precise
def _chunked(sampler: Sampler, keys: Array) -> Subset:
    """One draw for each of a vector of keys."""
    if len(keys) <= sampler._chunk_size(on_cpu=True):
        return _draw_many(sampler, keys, on_cpu=True)
    cpu, default = (functools.partial(_draw_many, sampler, on_cpu=on_cpu) for on_cpu in (True, False))
    return loops.by_platform(keys, cpu=cpu, default=default)


def _draw_many(sampler: Sampler, keys: Array, on_cpu: bool) -> Subset:
    return widening.in_precision_of(sampler, lambda sampler, keys: sampler.draw_many(keys, on_cpu), keys)


draw_batch = custom_vmap(_chunked)


@draw_batch.def_vmap
@precise
def _(axis_size: int, batched: list[Sampler], sampler: Sampler, keys: Array) -> tuple[Subset, Subset]:
    """A user's `vmap` over keys joins the batch, so that it runs in the same chunks and memory."""
    if any(jax.tree.leaves(batched[0])):
        subsets = jax.vmap(functools.partial(_draw_many, on_cpu=False), axes_of(batched))(sampler, keys)
    else:
        subsets = draw_shaped(sampler, keys)
    return subsets, jax.tree.map(lambda _: True, subsets)


def draw_sharded(sampler: Sampler, keys: Array, sharding: NamedSharding, is_spread: bool) -> Subset:
    """Draws for an array of keys, each device making those of its own shard.

    That takes no communication, unless the sampler's own items are spread over the devices.
    """
    # Explicit axes would demand keys that are already sharded.
    mesh, spec = Mesh(sharding.mesh.devices, sharding.mesh.axis_names), sharding.spec
    if is_spread:
        return lax.with_sharding_constraint(draw_shaped(sampler, keys), NamedSharding(mesh, spec))
    spread = jax.shard_map(draw_shaped, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False)
    return spread(sampler, keys)


def draw_shaped(sampler: Sampler, keys: Array) -> Subset:
    """One draw for each key of an array of any shape."""
    if not keys.size:
        nothing = jnp.zeros(keys.shape, jnp.int32)
        return Subset(jnp.zeros((*keys.shape, sampler.max_size), jnp.int32), nothing, nothing, sampler.n)
    # A loop over chunks would undo a sharding of the keys, so each device's share gets its own.
    shares = math.gcd(meshes.devices_behind(keys), len(keys)) if keys.ndim else 1
    if shares > 1:
        subsets = jax.vmap(_chunked, (None, 0))(sampler, keys.reshape(shares, -1))
    else:
        subsets = draw_batch(sampler, keys.ravel())
    return jax.tree.map(lambda x: x.reshape(keys.shape + x.shape[1 + (shares > 1) :]), subsets)
