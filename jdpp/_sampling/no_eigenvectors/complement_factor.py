"""The Cholesky factor T of I - K, the kernel of the items that a sample leaves out.

Thinning walks through T in blocks. With E the unit vectors of the items accepted so far, it needs the rows
of W = T⁻¹ E block by block; a marginal kernel gets them by substitution, and an L-ensemble has T⁻¹ itself.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch, max_over_batch
from jdpp._base.checks import all_hold
from jdpp._base.errors import Status, first_failure, status_of
from jdpp._base.pytree import Pytree
from jdpp._matrices import validity
from jdpp._numerics import linalg
from jdpp._numerics.linalg import abs_squared, adjoint
from jdpp._numerics.whitening import inverse_diagonal_bound
from jdpp._processes import Marginal, Process

# Substitution takes the accepted items this many at a time, and skips the room that is still empty.
SUBSTITUTED_AT_ONCE = 16


class Blocks(NamedTuple):
    """`number` blocks of `width` items, and then a `tail` in which T may break down."""

    number: int
    width: int
    tail: int

    @classmethod
    def of(cls, n: int) -> "Blocks":
        # I - K of a generic projection turns singular within its last `rank` items: room for n / 10 of them.
        width = min(-(-n // 5), 128)
        count = (n - max(n // 10, 1)) // width
        return cls(count, width, n - count * width)

    @property
    def head(self) -> int:
        return self.number * self.width


class ComplementFactor(Pytree):
    """The factor, in one of two forms."""

    @property
    @abstractmethod
    def pivots(self) -> Array:
        """|T_kk|², which is one minus the dominating probability. Only those of the head are meaningful."""

    @abstractmethod
    def pivot_growth(self, head: int) -> Array:
        """How much the factorisation of the first `head` items may have magnified rounding; NaN if it failed."""

    @abstractmethod
    def start(self, capacity: int) -> Array:
        """What `block` and `advance` carry along, for `capacity` accepted items."""

    @abstractmethod
    def block(self, carry: Array, items: Array, start: Array | int, width: int) -> tuple[Array, Array]:
        """The block's kernel given that no earlier item was accepted, and T_block W_block."""

    @abstractmethod
    def advance(self, carry: Array, items: Array, start: Array, width: int) -> tuple[Array, Array]:
        """The next carry, and W_block including the columns of this block's own items."""


class MarginalFactor(ComplementFactor):
    """Tᵀ, where the tail's diagonal was raised by 1 so that its factorisation cannot fail."""

    transposed: Array

    @classmethod
    def of(cls, K: Array) -> "MarginalFactor":
        lift = jnp.arange(len(K)) >= Blocks.of(len(K)).head
        return cls(linalg.row_major(linalg.cholesky(linalg.add_to_diagonal(-K, jnp.where(lift, 2, 1))).T))

    @property
    def pivots(self) -> Array:
        return abs_squared(jnp.diagonal(self.transposed))

    def pivot_growth(self, head: int) -> Array:
        return jnp.max(1 / self.pivots[:head], initial=1)

    def start(self, capacity: int) -> Array:
        return jnp.zeros((capacity, len(self.transposed)), self.transposed.dtype)

    def block(self, carry: Array, items: Array, start: Array | int, width: int) -> tuple[Array, Array]:
        T = _square(self.transposed, start, width).T
        identity = jnp.where(start >= Blocks.of(len(self.transposed)).head, 2, 1)
        return linalg.add_to_diagonal(-T @ adjoint(T), identity), lax.dynamic_slice_in_dim(carry, start, width, 1).T

    def advance(self, carry: Array, items: Array, start: Array, width: int) -> tuple[Array, Array]:
        own = (start + jnp.arange(width))[:, None] == items[None, :]
        right = lax.dynamic_slice_in_dim(carry, start, width, 1).T + own
        W = linalg.solve_triangular(_square(self.transposed, start, width).T, right, lower=True)
        rows, group = (
            lax.dynamic_slice_in_dim(self.transposed, start, width),
            min(len(items), SUBSTITUTED_AT_ONCE),
        )

        def substitute(number: Array, carry: Array) -> Array:
            slots = number * group + jnp.arange(group, dtype=jnp.int32)
            weights = W.T.at[slots].get(mode="fill", fill_value=0)
            return carry.at[slots].add(-weights @ rows, mode="drop")

        accepted = max_over_batch(jnp.sum(items < len(self.transposed), dtype=jnp.int32))
        return loops.fori_loop(jnp.zeros_like(accepted), -(-accepted // group), substitute, carry), W

    def proves_contraction(self) -> Array:
        """Whether the factor shows that no eigenvalue of K is above 1."""
        blocks = Blocks.of(len(self.transposed))
        tail = self.block(self.start(0), jnp.zeros(0, jnp.int32), blocks.head, blocks.tail)[0]
        return validity.exceeds(-tail, -1 - tolerances.slack(tail.dtype, len(self.transposed)))


class LikelihoodFactor(ComplementFactor):
    """T⁻¹ = Uᴴ, where I + L = U Uᴴ with U upper triangular. K is never formed."""

    inverse: Array

    @classmethod
    def of(cls, L: Array) -> "LikelihoodFactor":
        return cls(adjoint(linalg.cholesky(linalg.add_to_diagonal(L[::-1, ::-1], 1.0)))[::-1, ::-1])

    @property
    def pivots(self) -> Array:
        return 1 / abs_squared(jnp.diagonal(self.inverse))

    def pivot_growth(self, head: int) -> Array:
        # I + L is never near singular; `status` judges the rounding of L itself.
        return jnp.ones((), self.pivots.dtype)

    def start(self, capacity: int) -> Array:
        return jnp.zeros(0, self.inverse.dtype)

    def block(self, carry: Array, items: Array, start: Array | int, width: int) -> tuple[Array, Array]:
        identity = jnp.eye(width, dtype=self.inverse.dtype)
        T = linalg.solve_triangular(_square(self.inverse, start, width), identity, lower=True)
        return identity - T @ adjoint(T), T @ self.advance(carry, items, start, width)[1]

    def advance(self, carry: Array, items: Array, start: Array | int, width: int) -> tuple[Array, Array]:
        rows = lax.dynamic_slice_in_dim(self.inverse, start, width)
        return carry, rows.at[:, items].get(mode="fill", fill_value=0)

    def marginal_kernel(self) -> Array:
        return self.block(self.start(0), jnp.zeros(0, jnp.int32), 0, len(self.inverse))[0]

    def status(self, dpp: Process) -> Array:
        is_usable = jnp.all(jnp.isfinite(self.pivots)) & is_resolved(dpp, lambda: self.inverse)
        return first_failure(status_of(is_semi_definite(dpp)), (~is_usable, Status.IMPRECISE))


def is_resolved(dpp: Process, triangle: Callable[[], Array], order: slice = slice(None)) -> Array:
    """Without eigenvalues, the rounding noise of a huge L cannot be told from its small directions.

    With the items in this `order`, I + L is Tᴴ T for the lower `triangle` T.
    """
    noise = (tolerances.epsilon(dpp.dtype) * jnp.abs(dpp.matrix.diagonal()) + dpp.noise_floor)[order]
    is_small = jnp.all(noise < tolerances.half_precision(dpp.dtype))

    def by_inverse() -> Array:
        # The pivots show the noise in one item's probability, and only the inverse that in all of them together.
        T, limit = triangle(), tolerances.error_limit(np.float32 if dpp.precision.is_widened else dpp.dtype)
        by_pivots = noise < tolerances.half_precision(dpp.dtype) * abs_squared(jnp.diagonal(T))
        return jnp.all(by_pivots & (noise * inverse_diagonal_bound(T) < limit))

    return loops.cond(any_in_batch(~is_small), by_inverse, lambda: is_small)


def _square(matrix: Array, start: Array | int, width: int) -> Array:
    return lax.dynamic_slice(matrix, (start, start), (width, width))


def has_likelihood_factor(dpp: Process) -> bool:
    return dpp.traits.is_l_ensemble and not dpp.traits.is_factored


def is_dense_marginal(dpp: Process) -> bool:
    return isinstance(dpp, Marginal) and dpp.hermitian and not dpp.traits.is_factored


def is_semi_definite(dpp: Process) -> Array:
    """All checks of a dense Hermitian kernel except K ≤ I."""
    return all_hold([*dpp.light_checks(), *validity.definiteness_checks(dpp.factorable, "", dpp.noise_floor)])
