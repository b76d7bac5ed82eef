"""Building a subset of positive probability item by item: the basis of greedy selection and of Gibbs starts."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.checks import Check
from jdpp._base.errors import precision_advice
from jdpp._matrices import LowRank, Matrix, validity
from jdpp._matrices.lazy import Adjusted
from jdpp._matrices.matrix import mask_of, take_rows
from jdpp._matrices.pivoted import Path, Pivoted, pivoted
from jdpp._numerics import linalg
from jdpp._numerics.linalg import adjoint
from jdpp._numerics.orthonormal import span
from jdpp._processes import Process, saddle
from jdpp._processes.forms import LikelihoodForm


class Picks(NamedTuple):
    """Items in the order taken, padded with n, and the factor by which each multiplied the weight."""

    items: Array
    gains: Array
    taken: Array
    # How many of the picks V required.
    required: Array
    # An upper bound on the expected size of a Hermitian process.
    mean_bound: Array
    checks: tuple[Check, ...]


class Remainder(NamedTuple):
    """What is left to pick once the items that V requires are taken: up to `limit` open items, under the kernel L."""

    L: Matrix
    # The size of the terms in each diagonal entry; at a taken item, so large that the entry counts as rounding.
    magnitude: Array
    is_open: Array
    limit: Array
    required: Array
    first: Path | None
    checks: tuple[Check, ...]

    @classmethod
    def of(cls, dpp: Process, pair: LikelihoodForm, size: int, key: Array | None = None) -> "Remainder":
        pair = lax.stop_gradient(pair)
        L, magnitude = pair.L, jnp.abs(pair.L.diagonal())
        required = jnp.sum(pair.active, dtype=jnp.int32)
        checks: list[Check] = []
        first, is_open = None, jnp.ones(L.n, bool)
        if len(pair.active):
            right, left = orthonormal_sides(pair)
            checks += saddle.column_checks(pair.V, pair.active, span(pair.V))
            first = pivoted(
                _outer(right, left), len(pair.active), hermitian=pair.left is None, limit=required, key=key
            ).path
            L, magnitude = given_basis(L, right, right if left is None else left, first.items)
            is_open = ~mask_of(first.items, L.n)
        magnitude += dpp.noise_floor / tolerances.rounding(dpp.dtype)
        if first is not None:
            magnitude = jnp.where(is_open, magnitude, jnp.max(magnitude) / tolerances.epsilon(dpp.dtype))
        limit = jnp.minimum(size - required, pair.L.rank_bound)
        return cls(L, magnitude, is_open, limit, required, first, tuple(checks))

    def completed(self, rest: Path, hermitian: bool) -> Picks:
        """The required items, and then those that a search of L took."""
        checks, first, required = self.checks, self.first, self.required
        if hermitian:
            checks += tuple(validity.pivoting_checks(self.L, rest, "L", jnp.where(self.is_open, self.magnitude, 0)))
        items, gains, count = rest.items, rest.pivots, rest.taken
        if first is not None:
            items, gains = _joined(first.items, items, required), _joined(first.pivots, gains, required)
            count = jnp.where(first.taken == required, jnp.minimum(required + count, len(items)), first.taken)
        return Picks(items, gains, count, required, jnp.asarray(self.L.n, gains.dtype), checks)


def pick(dpp: Process, pair: LikelihoodForm, size: int, key: Array | None = None) -> Picks:
    """The items that V requires and then more up to `size`: the best each time, or a random good one with `key`."""
    keys = (None, None) if key is None else tuple(jax.random.split(key))
    left = Remainder.of(dpp, pair, size, keys[0])
    rest = pivoted(left.L, size, hermitian=dpp.hermitian, magnitude=left.magnitude, limit=left.limit, key=keys[1])
    return left.completed(rest.path, dpp.hermitian)._replace(mean_bound=left.required + _mean_bound(left.L, rest))


def orthonormal_sides(pair: LikelihoodForm) -> tuple[Array, Array | None]:
    """Orthonormal bases of V and of its left counterpart, active columns first."""
    order = jnp.argsort(~pair.active)
    return span(pair.V[:, order]).basis, None if pair.left is None else span(pair.left[:, order]).basis


def _outer(right: Array, left: Array | None) -> Matrix:
    """A matrix whose minors of full order are the weights of the smallest subsets."""
    if left is None:
        return LowRank(right)
    # The oblique projector has the same minors as right @ leftᴴ up to a constant, and they are positive.
    overlap = linalg.inverse(linalg.pad_with_identity(adjoint(left) @ right, jnp.any(right != 0, axis=0)))
    zeros = jnp.zeros_like(overlap)
    return LowRank(jnp.concatenate([right, left], axis=1), jnp.block([[zeros, overlap], [zeros, zeros]]))


def given_basis(L: Matrix, right: Array, left: Array, basis_items: Array) -> tuple[Matrix, Array]:
    """The Schur complement of the saddle-point matrix on items whose rows of V are a basis, and its magnitudes."""
    used, everything = basis_items < L.n, jnp.arange(L.n)
    to_right, to_left = (
        side @ linalg.inverse(linalg.pad_with_identity(take_rows(side, basis_items), used)) for side in (right, left)
    )
    rows, corner = L.block(basis_items, everything), L.block(basis_items, basis_items)
    columns = L.block(everything, basis_items)
    reduced = Adjusted(
        L,
        jnp.ones(L.n, jnp.finfo(L.dtype).dtype),
        jnp.concatenate([to_right, columns - to_right @ corner], axis=1),
        jnp.concatenate([rows.T, jnp.conj(to_left)], axis=1),
    )
    column_sizes = jnp.abs(columns) + jnp.abs(to_right) @ jnp.abs(corner)
    terms = jnp.abs(to_right) * jnp.abs(rows.T) + column_sizes * jnp.abs(to_left)
    return L.inherit_precision(reduced), jnp.abs(L.diagonal()) + jnp.sum(terms, axis=1)


def _joined(first: Array, rest: Array, length: Array) -> Array:
    """The first `length` of `first`, then `rest`, cut to the length of `rest`."""
    positions = jnp.arange(len(rest))
    return jnp.where(positions < length, take_rows(first, positions), jnp.roll(rest, length))


def _mean_bound(L: Matrix, steps: Pivoted) -> Array:
    """A rank-j part adds at most j to the expected size, and the remainder at most its trace."""
    path, rows, columns = steps
    explained = jnp.real(jnp.sum(rows * (jnp.conj(rows) if columns is None else columns), axis=1))
    # Summed from the last step, so that a large first pivot does not cancel what follows.
    traces = jnp.cumsum(jnp.append(explained, jnp.sum(path.residual))[::-1])[-2::-1] if len(rows) else explained
    ranks = jnp.arange(1, len(rows) + 1)
    after_steps = jnp.where(ranks <= path.taken, ranks + jnp.abs(traces), jnp.inf)
    diagonal = jnp.abs(L.diagonal())
    return jnp.min(after_steps, initial=jnp.sum(diagonal / (1 + diagonal)))


def search_checks(dpp: Process, picks: Picks, size: int) -> Iterator[Check]:
    """The search met a valid kernel, and found `size` items."""
    yield from picks.checks
    yield Check(
        picks.required <= size,
        lambda: f"size={size} is impossible: every sample of this process has at least {picks.required} items.",
    )
    cause = "the numerical rank" if dpp.hermitian else "the rank, or the end of this path for a nonsymmetric kernel,"
    yield Check(
        picks.taken == size,
        lambda: (
            f"size={size} is above {cause} {picks.taken} in {dpp.dtype}: no further item keeps the probability "
            f"positive. Lower size to {picks.taken} or less, or add features or a small multiple of the identity "
            f"(jdpp.Ridge).{precision_advice(dpp.dtype)}"
        ),
    )
