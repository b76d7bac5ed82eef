"""The state of a chain, and one move of it.

The chain keeps the saddle-point matrix of its subset and the inverse of that. An empty slot holds a row of the
identity, so adding, deleting and swapping are one operation: replacing the row and column of one slot. That
needs no valid subset in between, which is why it also moves on projection processes.

The inverse only estimates the Metropolis ratio. Where its error could matter, fresh factorisations of the two subsets
decide, and renew the inverse.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.errors import Status, first_failure
from jdpp._base.indexing import argmax
from jdpp._base.pytree import Pytree, static
from jdpp._base.randomness import fine_uniforms
from jdpp._base.tracing import unguarded
from jdpp._matrices import Gram, Matrix
from jdpp._matrices.matrix import take_rows
from jdpp._numerics.determinants import Determinant
from jdpp._subset import Subset, from_items, resized
from jdpp.gibbs._estimate import Replacement
from jdpp.gibbs._jumps import propose_jump
from jdpp.gibbs._target import Target, has_factor
from jdpp.gibbs._weights import Minor, weigh


class State(Pytree):
    """Where a chain is.

    Attributes:
        subset: the current subset.
        status: `Status.OK`, or why the chain has failed. A failed chain stays failed.
    """

    status: Array
    # More slots than `_capacity` if the process can outgrow that, so that such a move is weighed like any other.
    _items: Array
    _saddle: Array
    _inverse: Array
    # Its logarithm is NaN, and its error zero, once a move has been accepted on an estimate.
    _determinant: Determinant
    # The running sum of errors beyond the tolerance, kept above zero: passing through a poor subset is harmless.
    _excess: Array
    # Steps from one jump to the next and since the last, for a nonsymmetric process.
    _jump_interval: Array | None
    _since_jump: Array | None
    _target: Target
    n: int = static()
    _capacity: int = static()

    @property
    @unguarded()
    def subset(self) -> Subset:
        """The current subset, which is empty if the chain has failed."""
        return resized(from_items(self._items, self.n, self.status), self._capacity)


class Info(NamedTuple):
    """Whether a step moved, and the probability with which it would have.

    Attributes:
        accepted: whether the state changed.
        acceptance_probability: the Metropolis probability of the proposed move.
    """

    accepted: Array
    acceptance_probability: Array


class _Proposal(NamedTuple):
    """`log_odds` is what the acceptance ratio has besides the determinants; -inf for a move that is not allowed."""

    items: Array
    log_odds: Array
    # The factor on the weight, in units of rounding, that the move could have and still seem singular.
    log_hidden: Array


def move(
    L: Matrix,
    state: State,
    random: tuple[Array, Array],
    jump_key: Callable[[], Array],
    *,
    hermitian: bool,
    fixed: bool,
    branchless: bool = False,
) -> tuple[State, Info]:
    """One Metropolis step, from a uniform item and three uniforms.

    If `branchless`, a step that would need fresh determinants is void, and has the probability NaN.
    """
    candidate, (for_kind, for_slot, for_acceptance) = random
    slot, proposal = _propose(L, state, candidate, for_kind, for_slot, fixed)
    row, column, corner = _border(L, state, proposal.items[slot], hermitian)
    change = Replacement.of(state._saddle, state._inverse, slot, row, column, corner, hermitian)
    row, column = row.at[slot].set(corner), column.at[slot].set(corner)

    def chance(ratio: Array) -> Array:
        return jnp.exp(jnp.minimum(jnp.log(jnp.maximum(ratio, 0)) + proposal.log_odds, 0))

    # The error is that before refinement, which about squares it.
    is_accurate = change.error < tolerances.epsilon(corner.dtype) ** (1 / 3) * change.ratio
    is_hopeless = chance(jnp.abs(change.ratio) + 8 * change.error) <= for_acceptance
    if L.is_lazy or not hermitian:
        # Nothing has validated such a kernel, so a negative ratio is looked into.
        is_hopeless &= change.ratio > -8 * change.error
    allowed = proposal.log_odds > -jnp.inf
    doubtful = allowed & ~is_accurate & ~is_hopeless
    jumps = jnp.array(False)
    if state._since_jump is not None and state._jump_interval is not None:
        jumps = state._since_jump + 1 >= state._jump_interval
        state = state._replace(_since_jump=jnp.where(jumps, 0, state._since_jump + 1))
        doubtful |= jumps & (state.status == Status.OK)
    probability = jnp.where(allowed & ~doubtful, chance(change.ratio), 0)
    accepted = for_acceptance < probability
    stale = state._determinant._replace(
        log_modulus=jnp.full_like(probability, jnp.nan), error=jnp.zeros_like(probability)
    )
    state = state._replace(
        _items=jnp.where(accepted, proposal.items, state._items),
        _saddle=_with_border(state._saddle, jnp.where(accepted, slot, len(row)), row, column),
        _inverse=state._inverse + change.columns.T @ jnp.where(accepted, change.rows, 0),
        _determinant=jax.tree.map(functools.partial(jnp.where, accepted), stale, state._determinant),
    )

    def decide(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        _, state, probability = carry
        state = state._replace(_target=target)
        chosen = proposal, _with_border(state._saddle, slot, row, column)
        if not hermitian:
            chosen = _or_jump(chosen, jumps, jump_key, L, state, fixed)
        state, fresh = _decide_afresh(L, state, doubtful, *chosen, for_acceptance, hermitian)
        return jnp.array(False), state._replace(_target=None), jnp.where(doubtful, fresh, probability)

    # This loop runs once at most. Unlike `lax.cond`, it copies nothing when it does not run.
    target, carry = state._target, (any_in_batch(doubtful), state._replace(_target=None), probability)
    if branchless:
        probability = jnp.where(doubtful, jnp.nan, probability)
    else:
        _, state, probability = loops.while_loop(lambda carry: carry[0], decide, carry)
    excess = jnp.maximum(state._excess + state._determinant.error - tolerances.CHAIN_ERROR, 0)
    status = first_failure(
        state.status,
        (jnp.sum(state._items < L.n) > state._capacity, Status.OVERFLOW),
        # A subset lasts for some steps for each of its items.
        (excess > len(state._items), Status.IMPRECISE),
    )
    return state._replace(status=status, _excess=excess, _target=target), Info(
        for_acceptance < probability, probability
    )


def _propose(
    L: Matrix, state: State, candidate: Array, for_kind: Array, for_slot: Array, fixed: bool
) -> tuple[Array, _Proposal]:
    """The slot that an addition, a deletion or a swap changes, and that move."""
    items, target, n = state._items, state._target, state.n
    occupied = items < n
    size = jnp.sum(occupied, dtype=jnp.int32)
    count = size.astype(for_slot.dtype)
    adds, deletes = (jnp.array(False),) * 2 if fixed else (for_kind < 1 / 3, for_kind > 2 / 3)
    # The occupied slots need not be the first ones.
    member = jnp.minimum((for_slot * count).astype(jnp.int32), size - 1)
    slot = member if fixed else jnp.where(adds, argmax(~occupied), argmax(jnp.cumsum(occupied) > member))
    item = jnp.where(deletes, n, candidate)
    smallest = jnp.sum(target.active)
    allowed = jnp.where(deletes, size > smallest, jnp.all(items != candidate) & (adds | (size > 0)))
    allowed &= ~(adds & (size >= jnp.minimum(smallest + L.rank_bound, len(items)))) & (state.status == Status.OK)
    log_gain = target.log_qualities(item) - target.log_qualities(items[slot])
    log_odds = log_gain + jnp.log(jnp.where(adds, n / (count + 1), jnp.where(deletes, count / n, 1)))
    # Where the size varies, a weight that matters shows in an addition.
    corner = jnp.abs(target.block(L, candidate[None], candidate[None])[0, 0])
    log_hidden = jnp.where(adds | fixed, log_gain + jnp.log(corner), -jnp.inf)
    return slot, _Proposal(items.at[slot].set(item), jnp.where(allowed, log_odds, -jnp.inf), log_hidden)


def _border(L: Matrix, state: State, item: Array, hermitian: bool) -> tuple[Array, Array, Array]:
    """The row, column and corner with which `item` extends the saddle-point matrix; those of the identity for n."""
    target, items, one = state._target, state._items, item[None]
    in_use = target.in_use(items) & (item < L.n)
    row = jnp.where(in_use, jnp.concatenate([target.block(L, one, items)[0], take_rows(target.right, item)]), 0)
    column = jnp.conj(row)
    if not hermitian:
        column = jnp.concatenate([target.block(L, items, one)[:, 0], jnp.conj(target.left_rows(item))])
    return row, jnp.where(in_use, column, 0), jnp.where(item < L.n, target.block(L, one, one)[0, 0], 1)


def _with_border(saddle: Array, slot: Array, row: Array, column: Array) -> Array:
    return saddle.at[slot].set(row, mode="drop").at[:, slot].set(column, mode="drop")


def _or_jump(
    single: tuple[_Proposal, Array], jumps: Array, key: Callable[[], Array], L: Matrix, state: State, fixed: bool
) -> tuple[_Proposal, Array]:
    """A proposal and its matrix: `single`, or a jump in the batch elements where one is due."""

    def with_jump() -> tuple[_Proposal, Array]:
        target = state._target
        items, log_odds, is_possible = propose_jump(key(), L, target, state._items, fixed)
        log_odds += jnp.sum(target.log_qualities(items) - target.log_qualities(state._items))
        jump = _Proposal(items, jnp.where(is_possible, log_odds, -jnp.inf), jnp.full_like(log_odds, -jnp.inf))
        return jax.tree.map(functools.partial(jnp.where, jumps), (jump, target.saddle(L, items)), single)

    return loops.cond(any_in_batch(jumps), with_jump, lambda: single)


def _decide_afresh(
    L: Matrix, state: State, needed: Array, proposal: _Proposal, saddle: Array, uniform: Array, hermitian: bool
) -> tuple[State, Array]:
    """The state after a move that is decided by fresh determinants, and its acceptance probability."""
    needed &= proposal.log_odds > -jnp.inf
    is_stale = needed & jnp.isnan(state._determinant.log_modulus)
    old, old_inverse = weigh(is_stale, Minor.of(L, state._target, state._items, state._saddle, hermitian))
    old = jax.tree.map(functools.partial(jnp.where, is_stale), old, state._determinant)
    new, new_inverse = weigh(needed, Minor.of(L, state._target, proposal.items, saddle, hermitian))
    is_positive = jnp.real(new.phase * jnp.conj(old.phase)) > 0
    log_ratio = new.log_modulus - old.log_modulus + proposal.log_odds
    probability = jnp.where(needed & is_positive & ~new.is_zero, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    accepted = uniform < probability

    # An explicit Hermitian kernel was validated whole, so there a negative weight is rounding.
    slack = L.precision.slack(saddle.dtype, L.n)
    is_clear = new.error * slack < tolerances.epsilon(saddle.dtype)
    # A row of V that should be zero may hold rounding errors, which give a tiny weight of either sign.
    is_clear &= new.log_modulus - old.log_modulus > math.log(slack)
    disproved = (~is_positive & is_clear | ~jnp.all(jnp.isfinite(saddle))) & (L.is_lazy or not hermitian)
    is_lost = new.is_zero & _could_matter(L, state, proposal, hermitian) | old.is_zero
    return state._replace(
        status=first_failure(
            state.status, (needed & disproved, Status.INVALID_KERNEL), (needed & is_lost, Status.IMPRECISE)
        ),
        _items=jnp.where(accepted, proposal.items, state._items),
        _saddle=jnp.where(accepted, saddle, state._saddle),
        _inverse=jnp.where(accepted, new_inverse, jnp.where(is_stale, old_inverse, state._inverse)),
        _determinant=jax.tree.map(functools.partial(jnp.where, accepted), new, old),
    ), probability


def _could_matter(L: Matrix, state: State, proposal: _Proposal, hermitian: bool) -> Array:
    """Whether a subset that is singular up to rounding could still be likely, by the quality of its new item.

    At a fixed size that is asked only where the kernel is known beyond the rounding of its entries: exact copies
    among items of graded quality are common, and a dense kernel cannot tell them from near ones.
    """
    is_factor, is_swap = has_factor(L, hermitian), jnp.sum(proposal.items < L.n) == jnp.sum(state._items < L.n)
    is_exact = is_factor or (hermitian and (isinstance(L, Gram) or L.precision.is_exact))
    slot = argmax(proposal.items != state._items)
    unit = (tolerances.SINGULAR_UNITS * tolerances.epsilon(L.dtype)) ** (2 if is_factor else 1)
    # The pivot is zero for an item that V requires. Without an inverse, assume that the subset is as good as any.
    pivot = jnp.nan_to_num(jnp.abs(state._inverse[slot, slot]), nan=1)
    matters = proposal.log_hidden + jnp.log(unit * jnp.minimum(pivot, 1)) > math.log(tolerances.CHAIN_ERROR)
    if isinstance(L, Gram):
        points = take_rows(L.points.reshape(L.n, -1), proposal.items)
        matters &= jnp.sum(jnp.all(points == points[slot][None], axis=1) & (proposal.items < L.n)) == 1
    return matters & (is_exact | ~is_swap)


def draw_randomness(key: Array, n: int, count: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The items and uniforms for `count` moves."""
    item_key, uniform_key = jax.random.split(key)
    uniforms = fine_uniforms(uniform_key, 3 * count, dtype).reshape(count, 3)
    return jax.random.randint(item_key, (count,), 0, n, jnp.int32), uniforms
