"""The first state of a chain, and its capacity."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.checks import Check, all_hold, enforce
from jdpp._base.errors import PrecisionError, Status, first_failure, status_of
from jdpp._base.indexing import argmax
from jdpp._base.randomness import fine_uniforms
from jdpp._base.tracing import compiled, round_up
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.matrix import mask_of
from jdpp._numerics import linalg
from jdpp._numerics.determinants import Determinant
from jdpp._numerics.polynomials import size_bound
from jdpp._processes import Process
from jdpp._processes.pivoting import Picks, pick
from jdpp._subset import Subset, resized
from jdpp.gibbs._chain import State
from jdpp.gibbs._jumps import jump_interval, walk, with_group
from jdpp.gibbs._target import Target, has_factor
from jdpp.gibbs._weights import Minor, weigh

# Walks that are tried where no single item leads to a start.
START_WALKS = 256
# A group of up to this many items that outgrows a full chain is noticed.
SPARE_SLOTS = 4
# Up to this many possible items, a tail bound could save little.
SMALL_CAPACITY = 32

FLOAT64 = "Use float64 (jax.config.update('jax_enable_x64', True))"


def likely_capacity(dpp: Process) -> int:
    """A tail bound on the size of a concrete Hermitian process, from O(n) rows of its kernel at most."""
    steps = SMALL_CAPACITY
    while steps < dpp.traits.rank_bound:
        bound, is_settled = _size_bound(dpp, steps)
        if is_settled or bound <= steps:
            return min(round_up(int(bound)), dpp.traits.rank_bound)
        steps *= 4
    return dpp.traits.rank_bound


@compiled("steps")
def _size_bound(dpp: Process, steps: int) -> tuple[Array, Array]:
    """The bound from that many pivots, and whether more could at best halve it."""
    picks = pick(dpp, dpp.likelihood_form(), steps)
    return size_bound(picks.mean_bound, picks.mean_bound - picks.required, dpp.n), picks.mean_bound <= 2 * steps


@compiled("capacity")
def start(key: Array, dpp: Process, subset: Subset | None, capacity: int) -> State:
    """A chain at `subset`, or at a random subset of positive probability."""
    state, checks = _start(key, lax.stop_gradient(dpp), subset, capacity)
    is_valid = all_hold(check for check in checks if check.error is not PrecisionError)
    failures = (state.status != Status.OK, Status.OVERFLOW), (~all_hold(checks), Status.IMPRECISE)
    return state._replace(status=first_failure(status_of(is_valid), *failures))


def explain_start(key: Array, dpp: Process, subset: Subset | None, capacity: int) -> None:
    """Raise for an invalid process or start."""
    enforce(dpp.varying.affordable_checks())
    enforce(_start(key, dpp, subset, capacity)[1])


def _start(key: Array, dpp: Process, subset: Subset | None, capacity: int) -> tuple[State, list[Check]]:
    pair, fixed, n = dpp.likelihood_form(), dpp.traits.fixed_size, dpp.n
    L, target = pair.L, Target.of(dpp, pair)
    slots = min(capacity + (1 if dpp.hermitian else SPARE_SLOTS), max(dpp.traits.rank_bound, capacity))
    checks = list(dpp.varying.affordable_checks())
    if subset is None:
        pick_key, walk_key = jax.random.split(key)
        wanted = min(len(pair.active), capacity) if fixed is None else fixed
        picks = pick(dpp, pair, wanted, pick_key)
        if fixed and isinstance(L, LowRank) and has_factor(L, dpp.hermitian):
            picks = _or_from_rows(picks, L, target, fixed)
        size = picks.required if fixed is None else jnp.int32(fixed)
        items = jnp.where(jnp.arange(slots) < size, jnp.pad(picks.items, (0, slots - wanted), constant_values=n), n)
        checks += picks.checks
    else:
        items, size = resized(subset, slots).indices, subset.size
    # Picks end early where items come in groups, or where V makes the qualities cancel.
    if subset is None and fixed and (not dpp.hermitian or len(pair.active)):
        items, saddle, determinant, inverse = _completed(walk_key, L, target, items, picks, dpp.hermitian)
    else:
        saddle = target.saddle(L, items)
        determinant, inverse = weigh(jnp.array(True), Minor.of(L, target, items, saddle, dpp.hermitian))
    fits = size <= capacity
    possible = ~determinant.is_zero & (jnp.sum(items < n) == (size if fixed is None else fixed))
    if subset is None:
        checks += [] if fixed is None else _size_checks(dpp, L, picks, fixed, possible)
        message = (
            f"No subset of positive probability in {dpp.dtype} was found to start from"
            + ("" if fixed is None else f", so size={fixed} may be impossible")
            + f". {FLOAT64}, or pass subset=, such as a draw of jdpp.sample."
        )
    else:
        possible &= (subset.status == Status.OK) & (size == jnp.sum(items < n))
        message = "The starting subset has probability zero. Leave it out, and the chain finds a start itself."
    check = Check(possible | ~fits & (fixed is None), lambda: message)
    checks.append(check._replace(error=PrecisionError) if subset is None else check)
    state = State(
        jnp.where(fits, 0, int(Status.OVERFLOW)).astype(jnp.int32),
        items,
        saddle,
        inverse,
        determinant,
        jnp.zeros_like(determinant.error),
        None if dpp.hermitian else jump_interval(L, target, slots),
        None if dpp.hermitian else jnp.zeros((), jnp.int32),
        target,
        n,
        capacity,
    )
    return state, checks


def _size_checks(dpp: Process, L: Matrix, picks: Picks, size: int, has_start: Array) -> list[Check]:
    """The size is within the bounds of the process, and for a Hermitian one within the numerical rank."""
    largest = picks.required + L.rank_bound
    return [
        Check(
            picks.required <= size,
            lambda: f"size={size} is impossible: every sample of this process has at least {picks.required} items.",
        ),
        Check(size <= largest, lambda: f"size={size} is above the rank, which is at most {largest}. Lower size."),
        Check(
            has_start | (picks.taken == size) | (not dpp.hermitian),
            lambda: (
                f"size={size} is above the numerical rank {picks.taken} in {dpp.dtype}. Lower size to {picks.taken} "
                "or less, or add features or a small multiple of the identity (jdpp.Ridge)."
                + (f" {FLOAT64} if the rank is higher." if dpp.real_dtype == jnp.float32 else "")
            ),
            PrecisionError,
        ),
    ]


def _or_from_rows(picks: Picks, L: LowRank, target: Target, size: int) -> Picks:
    """`picks`, or if they fell short those of Gram-Schmidt on the rows of [V, F], with twice the digits."""
    p, required = len(target.active), jnp.sum(target.active)
    noise = (tolerances.SINGULAR_UNITS * tolerances.rounding(L.dtype) * target.lengths) ** 2
    log_qualities = target.log_qualities(jnp.arange(L.n))

    def take(rows: Array, step: Array) -> tuple[Array, Array]:
        part = jnp.where(((jnp.arange(rows.shape[1]) < p) == (step < required))[None, :], rows, 0)
        squares = jnp.sum(linalg.abs_squared(part), axis=1)
        gains = jnp.where(squares > noise, jnp.log(squares) + log_qualities, -jnp.inf)
        # V is eliminated by its largest rows, so that the factor does not grow.
        scores = jnp.where(step < required, squares, gains)
        item = argmax(scores)
        rows -= jnp.outer(part @ jnp.conj(part[item]) / squares[item], rows[item])
        return rows.at[item].set(0), jnp.where(scores[item] > -jnp.inf, item, L.n)

    def from_rows() -> Array:
        rows = jnp.concatenate([target.right, L.factor * target.scales[:, None]], axis=1)
        return loops.scan(take, rows, jnp.arange(size))[1]

    is_short = picks.taken < size
    items = loops.cond(any_in_batch(is_short), from_rows, lambda: jnp.full(size, L.n, jnp.int32))
    items = jnp.where(is_short, items, picks.items)
    return picks._replace(items=items, taken=jnp.sum(items < L.n, dtype=jnp.int32))


def _completed(
    key: Array, L: Matrix, target: Target, picked: Array, picks: Picks, hermitian: bool
) -> tuple[Array, Array, Determinant, Array]:
    """The picks with all slots filled by a walk, the matrix of those items, and its determinant and inverse."""
    slots = len(picked)

    def attempt(count: Array) -> tuple[Array, Array, Determinant, Array]:
        # The picks may have led into a dead end, so every other attempt keeps only those that V requires.
        kept = jnp.minimum(jnp.where(count % 2 == 0, picks.taken, picks.required), slots)
        items = jnp.where(jnp.arange(slots) < kept, picked, L.n)
        uniforms = fine_uniforms(jax.random.fold_in(key, count), slots, target.scales.dtype)
        # Large entries mean attraction in a nonsymmetric kernel only.
        pool, blind = ~mask_of(items, L.n), float(hermitian)
        group = walk(L, target, pool, slots - kept, jnp.full_like(items, L.n), uniforms, blind)[0]
        items = with_group(items, group, L.n)
        saddle = target.saddle(L, items)
        return items, saddle, *weigh(jnp.array(True), Minor.of(L, target, items, saddle, hermitian))

    def again(carry: tuple[Array, Array, tuple]) -> tuple[Array, Array, tuple]:
        count, failed, best = carry
        best = jax.tree.map(lambda new, old: jnp.where(failed, new, old), attempt(count), best)
        return count + 1, best[2].is_zero, best

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0)))
    carry = jnp.int32(0), jnp.array(True), blank
    return loops.while_loop(lambda carry: any_in_batch(carry[1]) & (carry[0] < START_WALKS), again, carry)[2]
