"""Exchanging one item at a time, up to a subset that no exchange makes likelier (Fedorov's method).

Border the subset's saddle-point matrix M with item j, and delete item i. That multiplies the weight by
R_jj (M⁻¹)_ii + (M⁻¹ column_j)_i (row_j M⁻¹)_i, where R_jj is the Schur complement of the border.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import tolerances
from jdpp._base.batching import while_any
from jdpp._base.errors import Status, first_failure
from jdpp._base.indexing import first_largest
from jdpp._matrices.matrix import mask_of, take_rows
from jdpp._numerics import determinants, linalg
from jdpp._numerics.linalg import adjoint
from jdpp._processes import Process

# An exchange takes about one swap for each item.
SWAPS_PER_ITEM = 200


class _Search(NamedTuple):
    swaps: Array
    goes_on: Array
    proposed: Array
    items: Array
    log_weight: Array
    error: Array


def local_optimum(dpp: Process, items: Array, status: Array) -> tuple[Array, Array]:
    """The items and the status after the best swap has been made again and again, in O(n size²) each."""
    L, V, active, left = dpp.likelihood_form()
    size, everything, diagonal = len(items), jnp.arange(L.n), L.diagonal()

    def solve(matrix: Array, right: Array) -> Array:
        # Equal row sizes keep partial pivoting stable.
        sizes = jnp.max(determinants.entry_magnitude(matrix), axis=1, keepdims=True)
        return linalg.solve(matrix / sizes, right / sizes)

    def step(search: _Search) -> _Search:
        items = search.proposed
        columns = jnp.concatenate([L.block(items, everything), adjoint(V if left is None else left)])
        rows = adjoint(columns) if dpp.hermitian else jnp.concatenate([L.block(everything, items), V], axis=1)
        border = jnp.concatenate([take_rows(V, items), jnp.diag(~active).astype(L.dtype)])
        M = jnp.concatenate([jnp.take(columns, items, axis=1, mode="clip"), border], axis=1)
        _, log_weight, error, _ = determinants.determinant(M, determinants.entry_magnitude(M))
        solved, inverse = jnp.split(solve(M, jnp.hstack([columns, jnp.eye(len(M), dtype=M.dtype)])), [L.n], axis=1)
        across = solved * (jnp.conj(solved) if dpp.hermitian else solve(M.T, rows.T))
        ratios = jnp.real(jnp.outer(jnp.diagonal(inverse), diagonal - jnp.sum(rows.T * solved, axis=0)) + across)[:size]
        ratio, newcomer = first_largest(jnp.where(mask_of(items, L.n), 0, jnp.max(ratios, axis=0)))
        proposed = items.at[first_largest(ratios[:, newcomer])[1]].set(newcomer)
        goes_on = ratio > 1 + tolerances.accuracy(L.dtype) + tolerances.SINGULAR_UNITS * error
        moved = _Search(search.swaps + 1, goes_on, proposed, items, log_weight, error)
        # A swap that only rounding favoured is taken back, so the search cannot cycle.
        kept = search._replace(goes_on=jnp.array(False))
        return jax.tree.map(lambda new, old: jnp.where(log_weight > search.log_weight, new, old), moved, kept)

    worst = jnp.array(jnp.inf, dpp.real_dtype)
    start = _Search(jnp.zeros((), jnp.int32), status == Status.OK, items, items, -worst, worst)
    end = while_any(lambda search: search.goes_on & (search.swaps <= SWAPS_PER_ITEM * size), step, start)
    is_first_attempt = dpp.precision.is_provisional and dpp.real_dtype == jnp.float32
    allowed = tolerances.accuracy(L.dtype) if is_first_attempt else tolerances.ROUGH_LOG
    return end.items, first_failure(
        status, (~(end.error < allowed), Status.IMPRECISE), (end.goes_on, Status.LOOP_LIMIT)
    )
