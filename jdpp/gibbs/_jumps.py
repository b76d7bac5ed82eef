"""Proposals of several items at once, for nonsymmetric kernels.

The items of such a kernel may come only in pairs (a skew L) or in longer cycles, with no possible subset in between.
A jump removes a group, adds one or does both. A group is a walk along the large entries of L.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops
from jdpp._base.batching import max_over_batch
from jdpp._base.indexing import argmax
from jdpp._base.randomness import fine_uniforms
from jdpp._matrices import Matrix
from jdpp._matrices.matrix import mask_of, take_rows
from jdpp._numerics import linalg
from jdpp.gibbs._target import Target

# The share of a walk's steps that ignore L, which makes every group possible.
BLIND_STEPS = 0.1
# Rows that are searched for items that belong together, and by how much L_ij² then exceeds L_ii L_jj.
PAIR_SEARCH_ROWS = 32
PAIRED_RATIO = 16


def jump_interval(L: Matrix, target: Target, slots: int) -> Array:
    """Steps from one jump to the next: enough to hide its cost, and down to 2 as items come in groups."""
    everything = jnp.arange(L.n)
    diagonal = jnp.abs(L.diagonal()) * target.scales * target.scales
    stride = -(-L.n // PAIR_SEARCH_ROWS)
    # The weakest item comes last. XLA for GPUs cannot compile the same by `append` on a small ground set.
    rows = jnp.where((rows := jnp.arange(0, L.n + stride, stride)) < L.n, rows, argmax(-diagonal))
    squares = linalg.abs_squared(target.block(L, rows, everything))
    share = jnp.where(squares > 0, PAIRED_RATIO * jnp.outer(diagonal[rows], diagonal) / squares, 1)
    return jnp.maximum(min(16 * slots + L.n // 4, 2**30) * jnp.min(share, initial=1), 2).astype(jnp.int32)


def propose_jump(key: Array, L: Matrix, target: Target, items: Array, fixed: bool) -> tuple[Array, Array, Array]:
    """The new items, the logarithm of the Hastings factor, and whether there is room for the move."""
    n, slots, size = L.n, len(items), jnp.sum(items < L.n, dtype=jnp.int32)
    uniforms = fine_uniforms(key, 2 + 2 * slots, target.scales.dtype)
    # Half of the groups are pairs, and a length k has probability about 1 / k².
    length = jnp.minimum(1 + 1 / (1 - uniforms[0]), n + 1).astype(jnp.int32)
    removed = length if fixed else jnp.where(uniforms[1] > 1 / 3, length, 0)
    added = length if fixed else jnp.where(uniforms[1] < 2 / 3, length, 0)
    is_possible = (removed <= size) & (added <= n - size) & (size - removed + added <= slots)
    lengths = jnp.where(is_possible, jnp.stack([removed, added]), 0)

    def both_walks(members: Array, lengths: Array, groups: Array, uniforms: Array | None) -> tuple[Array, Array]:
        pools = jnp.stack([mask_of(members, n), ~mask_of(members, n)])
        return jax.vmap(functools.partial(walk, L, target, blind=BLIND_STEPS))(pools, lengths, groups, uniforms)

    groups, log_forward = both_walks(items, lengths, jnp.full((2, slots), n, jnp.int32), uniforms[2:].reshape(2, slots))
    moved = with_group(jnp.where(take_rows(mask_of(groups[0], n), items), n, items), groups[1], n)
    log_backward = both_walks(moved, lengths[::-1], groups[::-1], None)[1]
    return moved, jnp.sum(log_backward - log_forward), is_possible


def walk(
    L: Matrix, target: Target, pool: Array, length: Array, group: Array, uniforms: Array | None, blind: float
) -> tuple[Array, Array]:
    """`length` distinct items of the mask `pool`, drawn into `group` or else read from it, and their log-probability.

    The first is uniform, and item j follows item i with probability ∝ |L_ij|², or uniformly with probability `blind`.
    """
    dtype = target.scales.dtype

    def step(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        group, pool, log_probability = carry
        previous = take_rows(group, jnp.maximum(index - 1, 0))
        row = L.row(jnp.minimum(previous, L.n - 1)) * take_rows(target.scales, previous) * target.scales
        affinity = jnp.where(pool & (index > 0), jnp.abs(row), 0)
        uniform = pool.astype(dtype) / jnp.sum(pool, dtype=dtype)
        informed = (affinity / linalg.norm(affinity)) ** 2
        law = jnp.where(jnp.any(affinity > 0), (1 - blind) * informed + blind * uniform, uniform)
        if uniforms is None:
            item = group[index]
        else:
            sums = jnp.cumsum(law)
            item = argmax((law > 0) & (sums >= uniforms[index] * jnp.max(jnp.where(law > 0, sums, 0))))
        item = jnp.where(index < length, item, L.n).astype(jnp.int32)
        log_probability += jnp.where(index < length, jnp.log(take_rows(law, item)), 0)
        return group.at[index].set(item), pool.at[item].set(False, mode="drop"), log_probability

    steps = max_over_batch(length)
    group, _, log_probability = loops.fori_loop(jnp.zeros_like(steps), steps, step, (group, pool, jnp.zeros((), dtype)))
    return group, log_probability


def with_group(items: Array, group: Array, n: int) -> Array:
    """The items with those of a padded group in their first empty slots."""
    return jnp.where(items < n, items, take_rows(group, jnp.cumsum(items == n) - 1))
