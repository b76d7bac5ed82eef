"""The SVDs of a large batch of thin matrices, where the overhead of LAPACK would be all the cost."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jdpp._base import loops, meshes, tolerances
from jdpp._base.batching import any_in_batch, apply_in_chunks
from jdpp._base.tracing import precise
from jdpp._numerics import linalg
from jdpp._numerics.linalg import abs_squared
from jdpp._numerics.orthonormal import tall_svd
from jdpp._numerics.rotations import orthogonalized_rows

# Up to this many columns, a batch of this many matrices is decomposed faster by rotations, this many at a time.
STACKED_WIDTH, STACKED_FROM, STACKED_AT_ONCE = 16, 256, 64
# cuSOLVER decomposes a batch of matrices in one call up to this many rows.
BATCHED_SOLVER_ROWS = 32

Decomposed = tuple[Array, Array, Array]


def svd(matrix: Array) -> Decomposed:
    """`linalg.svd`, up to the phases of the vectors. Under `vmap` it goes by the Gram matrices."""
    return (_thin_svd if matrix.shape[1] <= len(matrix) else linalg.svd)(lax.stop_gradient(matrix))


_thin_svd = custom_vmap(linalg.svd)


@_thin_svd.def_vmap
@precise
def _(axis_size: int, batched: list[bool], matrices: Array) -> tuple[Decomposed, tuple[bool, ...]]:
    if not batched[0]:
        return linalg.svd(matrices), (False,) * 3
    by_lapack, (n, width) = jax.vmap(linalg.svd), matrices.shape[1:]

    def by_rotations(matrices: Array) -> Decomposed:
        found, is_clear = _by_gram_matrices(matrices)
        return loops.cond(any_in_batch(~is_clear), functools.partial(by_lapack, matrices), lambda: found)

    is_many = axis_size >= STACKED_FROM and width <= STACKED_WIDTH and meshes.devices_behind(matrices) == 1
    # cuSOLVER takes a batch only of small matrices, and gets one call for each of the others.
    default = jax.vmap(tall_svd) if n > max(BATCHED_SOLVER_ROWS, 2 * width) else by_lapack
    return loops.by_platform(matrices, cpu=by_rotations if is_many else by_lapack, default=default), (True,) * 3


def _by_gram_matrices(matrices: Array) -> tuple[Decomposed, Array]:
    """Also whether all are well conditioned, and free of the ties at which LAPACK would choose other vectors."""
    left, values, right = apply_in_chunks(_of_chunk, matrices, STACKED_AT_ONCE)
    squares, epsilon = (values / values[:, :1]) ** 2, tolerances.epsilon(values.dtype)
    is_accurate = 8 * epsilon < tolerances.accuracy(values.dtype) * squares[:, -1]
    is_distinct = squares[:, :-1] - squares[:, 1:] > tolerances.TIED_UNITS * epsilon
    is_in_range = values[:, -1] > tolerances.limits(values.dtype).tiny ** 0.25
    return (left, values, right), jnp.all(is_accurate & is_in_range) & jnp.all(is_distinct)


def _of_chunk(matrices: Array) -> Decomposed:
    """With the batch on the last axis, every step on the Gram matrices is elementwise."""
    grams = linalg.row_major(jnp.moveaxis(linalg.gram(matrices), 0, -1))
    places = jnp.arange(len(grams), dtype=jnp.int32)
    # The sweeps square the entries again.
    scales = jnp.max(jnp.abs(grams), axis=(0, 1))
    rows = orthogonalized_rows(grams / scales[None, None], len(grams))
    lengths = jnp.sqrt(jnp.sum(abs_squared(rows), axis=1))
    ranks = jnp.sum(lengths[None] > lengths[:, None], axis=1, dtype=jnp.int32)
    # Equal lengths leave a place empty, whose value is then zero.
    moves = (ranks[:, None] == places[None, :, None]).astype(lengths.dtype)
    values = jnp.sqrt(scales[None] * jnp.sum(moves * lengths[:, None], axis=0))
    right = jnp.einsum("ijb,ikb->bjk", moves.astype(rows.dtype), rows / lengths[:, None])
    return matrices @ linalg.adjoint(right / values.T[:, :, None]), values.T, right
