"""The chain rule for a continuous projection process, by rejection, and the samplers that build on it."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.errors import Status
from jdpp._base.indexing import put
from jdpp._base.tolerances import OVERFLOW_PROBABILITY
from jdpp._base.tracing import compiled
from jdpp._numerics.gram_schmidt import needs_second_pass
from jdpp._numerics.linalg import abs_squared, gram
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._sampler import Sampler, in_batch

# Groups of proposals that an accelerator takes between two waits for the host. A draw's last points need about 16.
ACCELERATOR_GROUPS = 16

Propose = Callable[[Array], tuple[Array, Array]]


def size_bound(mean: float, variance: float) -> int:
    """A size that a sum of indicators all but never passes (Bernstein's inequality), rounded up to share code."""
    level = -math.log(OVERFLOW_PROBABILITY)
    bound = mean + level / 3 + math.sqrt(level**2 / 9 + 2 * level * variance)
    step = max(16, 2 ** (int(math.log2(bound)) - 3))
    return step * math.ceil(bound / step)


class SelectedFunctions(NamedTuple):
    """A projection process on the orthonormal functions f that are `active`, and how to propose points.

    `propose` turns rows of dim + 2 uniform numbers into points with density b / ∫ b, for some b ≥ ‖f‖², and also
    returns the rows f(x) / √b(x).
    """

    active: Array
    propose: Propose
    mass: Array  # ∫ b
    status: Array
    is_complex: bool = False


class ProjectionMixture(Sampler):
    """Selects eigenfunctions, and draws from their projection."""

    @abstractmethod
    def select(self, key: Array) -> SelectedFunctions:
        """A determinantal process is a mixture of projections: choose one."""

    def _draws(self, key: Array, shape: tuple[int, ...]) -> Pattern:
        return _draws(key, self, shape)

    def _draw(self, key: Array) -> Pattern:
        select_key, points_key = jax.random.split(key)
        projection = self.select(select_key)
        points, size, status = _chain_rule(points_key, projection, self.window.dim, self.max_tries)
        keep = (jnp.arange(len(points)) < size) & self.window.within(points, 0)
        return self._pattern(points, keep, status)


@compiled("shape")
def _draws(key: Array, sampler: ProjectionMixture, shape: tuple[int, ...]) -> Pattern:
    # The pool of proposals is the largest array.
    return in_batch(lax.stop_gradient(sampler)._draw, key, shape, ACCELERATOR_GROUPS * sampler._capacity**2)


class _Chain(NamedTuple):
    used: Array  # groups of proposals
    found: Array
    points: Array
    complement: Array  # projects on what the points so far leave unexplained
    bounded: Array


def _chain_rule(key: Array, projection: SelectedFunctions, dim: int, max_tries: Array) -> tuple[Array, ...]:
    """Accept each proposal with probability ‖residual‖² / b, a pool of proposals at a time."""
    capacity, dtype = len(projection.active), projection.mass.dtype
    group = min(max(capacity // 4, 16), 128)
    # Most groups come late and add few points, so the work is sized for those, and an early group is left unfinished.
    room = max(group // 4, 16)
    count = jnp.where(projection.status == Status.OK, jnp.count_nonzero(projection.active), 0)
    # Waiting for the points is the coupon collector's problem with `mass` coupons.
    tries = jnp.minimum(projection.mass, 1e3 * capacity) * math.log(capacity / OVERFLOW_PROBABILITY)
    max_groups = jnp.where(max_tries > 0, max_tries, tries) / group + (capacity // room if room < group else 0)

    def use_pool(chain: _Chain, groups: int) -> _Chain:
        # One call to the generator, because each takes long to compile.
        draw = jax.vmap(lambda number: jax.random.uniform(jax.random.fold_in(key, number), (group, dim + 3), dtype))
        uniforms = draw(chain.used + jnp.arange(groups, dtype=jnp.int32)).reshape(-1, dim + 3)
        numbers = chain.used + jnp.arange(len(uniforms), dtype=jnp.int32) // group
        proposals, rows = projection.propose(uniforms[:, 1:])
        thresholds = jnp.where(numbers < max_groups, 1 - uniforms[:, 0], 2)
        directions, accepted = _accept(rows @ chain.complement, thresholds, count - chain.found, room)
        totals = jnp.cumsum(accepted, dtype=jnp.int32)
        # A later group in which the room ran out starts the next pool afresh.
        used = jnp.maximum(jnp.min(jnp.where(totals < room, chain.used + groups, numbers)), chain.used + 1)
        accepted &= numbers < used
        added = jnp.max(jnp.where(accepted, totals, 0))
        directions = jnp.where(jnp.arange(room)[:, None] < added, directions, 0)
        if needs_second_pass(rows[0]):
            # Against the earlier pools, all at once.
            directions @= chain.complement
        return _Chain(
            used,
            chain.found + added,
            chain.points.at[jnp.where(accepted, chain.found + totals - 1, capacity)].set(proposals, mode="drop"),
            chain.complement - gram(directions),
            chain.bounded & jnp.all(jnp.sum(abs_squared(rows), axis=1) < 1.01),
        )

    def in_pools(groups: int) -> _Chain:
        """Of this many groups each, which does not change the draw."""
        zero, kind = jnp.zeros((), jnp.int32), jnp.result_type(dtype, 1j) if projection.is_complex else dtype
        complement = jnp.diag(projection.active.astype(kind))
        return loops.while_loop(
            lambda chain: (chain.found < count) & (chain.used < max_groups),
            lambda chain: use_pool(chain, groups),
            _Chain(zero, zero, jnp.zeros((capacity, dim), dtype), complement, jnp.array(True)),
        )

    end = loops.by_platform(cpu=lambda: in_pools(1), default=lambda: in_pools(ACCELERATOR_GROUPS))
    status = jnp.where(end.found < count, Status.LOOP_LIMIT, projection.status)
    return end.points, end.found, jnp.where(end.bounded, status, Status.IMPRECISE)


def _accept(residuals: Array, thresholds: Array, wanted: Array, room: int) -> tuple[Array, Array]:
    """Which proposals are accepted in turn, `room` at most, and the orthonormal directions that they add."""

    State = tuple[Array, Array, Array, Array, Array]
    pool, most = len(residuals), jnp.minimum(wanted, room)
    positions = jnp.arange(pool, dtype=jnp.int32)

    def first_acceptable(margins: Array, count: Array) -> Array:
        # Residuals only shrink, so a proposal that was passed over stays rejected.
        return jnp.min(jnp.where((margins > 0) & (count < most), positions, pool))

    def accept_next(state: State) -> State:
        """Modified Gram-Schmidt, which needs no second pass."""
        step, index, residuals, directions, margins = state
        row = residuals.at[index].get(mode="fill", fill_value=0)
        overlaps = residuals @ jnp.conj(row)
        squared = jnp.real(overlaps.at[index].get(mode="clip"))
        scale = jnp.where(squared > 0, lax.rsqrt(squared), 0)
        overlaps, direction = overlaps * scale, row * scale
        margins = jnp.where(positions == index, -jnp.inf, margins - abs_squared(overlaps))
        residuals -= jnp.outer(overlaps, direction)
        return step + 1, first_acceptable(margins, step + 1), residuals, put(directions, step, direction), margins

    margins, zero = jnp.sum(abs_squared(residuals), axis=1) - thresholds, jnp.zeros((), jnp.int32)
    start = zero, first_acceptable(margins, zero), residuals, jnp.zeros_like(residuals[:room]), margins
    *_, directions, margins = loops.at_most(room, lambda state: state[1] < pool, accept_next, start)
    return directions, margins == -jnp.inf
