"""The ways to the next iterate: any optax optimiser, or optax's L-BFGS with a line search of our own.

Optax's line searches are loops that hold a second copy of the objective, and under `vmap` every fit waits in them for
the slowest. Ours evaluates one trial a turn, so the fit's loop is the only one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jdpp._base import compilation, tolerances, tuning
from jdpp._base.tracing import compiled, is_tracing
from jdpp.learning._flow import choose, typed, when

# Wolfe's conditions: the share of the linear gain that a step must reach, and of the slope that it may keep.
SUFFICIENT_GAIN, FLATTER_SLOPE = 1e-4, 0.9
# After the first number of trials any gain will do. After the second the search stays where it is.
CHOOSY_TRIALS, MOST_TRIALS = 8, 30

# A function of the parameters and the data. It gives a number, or that and an estimate of its error.
Loss = Callable[[Any, Any], Any]


class Iterate(NamedTuple):
    """Where a method stands after one evaluation, and whether that has completed a step."""

    params: Any
    value: Array
    is_step: Any = True
    error: Any = 0.0


class Method(NamedTuple):
    """A first state, and the function from a state and the number of the coming step to the next state."""

    state: Any
    advance: Callable[[Any, Any], tuple[Any, Iterate]]


class Evaluation(NamedTuple):
    value: Array
    error: Array
    gradient: Any


@compiled("loss")
def evaluate(loss: Loss, params: Any, data: Any) -> Evaluation:
    """The gradient is the direction of steepest ascent, which for complex parameters is the conjugate of JAX's."""

    def with_error(params: Any) -> tuple[Array, Array]:
        value, error = found if isinstance(found := loss(params, data), tuple) else (found, 0)
        return value, jnp.asarray(error, value.dtype)

    (value, error), gradient = jax.value_and_grad(with_error, has_aux=True)(params)
    return Evaluation(value, error, jax.tree.map(jnp.conj, gradient))


def quickly(tree: Any) -> Any:
    """Within the block, a program on these arrays is not optimised if they are small."""
    is_small = sum(map(jnp.size, jax.tree.leaves(tree))) * 100 < tuning.BRIEF_ENTRIES
    return compilation.locally(is_small and not is_tracing() and compilation.is_on_cpu(tree), 0)


def by_optimizer(loss: Loss, params: Any, data_at: Callable[[Any], Any], optimizer: Any) -> Method:
    """`loss` and `optimizer` are static: with a module-level function, a second fit compiles nothing."""
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}.")

    def advance(state: tuple[Any, Any], step: Any) -> tuple[Any, Iterate]:
        (value, error), moved = _step(loss, optimizer, *state, data_at(step))
        return moved, Iterate(state[0], value, True, error)

    return Method((params, _initial_state(optimizer, params)), advance)


@compiled("optimizer")
def _initial_state(optimizer: optax.GradientTransformation, params: Any) -> Any:
    return typed(optimizer.init(params))


@compiled("loss", "optimizer")
def _step(loss: Loss, optimizer: optax.GradientTransformation, params: Any, state: Any, data: Any) -> Any:
    value, error, gradient = evaluate(loss, params, data)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient,
        state,
        params,
        value=value,
        grad=gradient,
        value_fn=lambda moved: jax.tree.leaves(loss(moved, data))[0],
    )
    return (value, error), (optax.apply_updates(params, updates), state)


class Scan(NamedTuple):
    """Stacked starts, which are tried in turn so that the descent begins at the best.

    The scan ends at a rise once the best is below `bar`, or at a value within that start's `closeness` of `level`.
    """

    starts: Any
    closeness: Any
    level: Any
    bar: Any


class _Search(NamedTuple):
    params: Any
    best: Evaluation
    memory: Any
    direction: Any
    # The trial is params - length · direction, and an acceptable length lies between the two bounds.
    trial: Any
    length: Array
    bounds: Array
    trials: Any  # negative during the scan


def by_lbfgs(loss: Loss, params: Any, data: Any, memory: int, scan: Scan | None) -> Method:
    """With a `scan`, `params` are its first start."""

    def advance(search: _Search, _: Any) -> tuple[_Search, Iterate]:
        found = evaluate(loss, search.trial, data)
        with quickly(search.params):
            search, is_step = _searched(search, found, scan, memory)
        return search, Iterate(search.params, search.best.value, is_step, search.best.error)

    dtype = jax.eval_shape(lambda: evaluate(loss, params, data)).value.dtype
    with quickly(params):
        return Method(_first_search(params, scan, memory, dtype), advance)


@compiled("memory", "dtype")
def _first_search(params: Any, scan: Scan | None, memory: int, dtype: Any) -> _Search:
    zero, zeros = jnp.zeros((), dtype), jax.tree.map(jnp.zeros_like, params)
    trials = jnp.asarray(-1 if scan is None else -len(scan.closeness), jnp.int32)
    best, blank = Evaluation(zero + jnp.nan, zero, zeros), optax.scale_by_lbfgs(memory).init(params)
    return typed(_Search(params, best, blank, zeros, params, zero, jnp.zeros(2, dtype), trials))


def dot(first: Any, second: Any) -> Array:
    """The real inner product of two trees."""
    return jnp.real(optax.tree.vdot(first, second))


@compiled("memory")
def _searched(search: _Search, found: Evaluation, scan: Scan | None, memory: int) -> tuple[_Search, Array]:
    """The search after the evaluation of its trial, and whether that has completed a step."""
    best, length, is_scanning = search.best, search.length, search.trials < 0
    slope, now = dot(best.gradient, search.direction), dot(found.gradient, search.direction)
    is_finite = jnp.isfinite(found.value + now)
    gains = is_finite & (found.value < best.value - SUFFICIENT_GAIN * length * slope)
    is_taken = gains & ((now <= FLATTER_SLOPE * slope) | (search.trials >= CHOOSY_TRIALS))
    # Once the gain is lost in rounding, a shorter step cannot show one. Under `vmap` all would wait for those trials.
    is_lost = length * slope <= tolerances.rounding(length.dtype, 0) * jnp.abs(best.value)
    is_lost &= (now < slope / 2) | (search.trials > 0)
    is_step = is_taken | (~gains & (is_lost | ~(slope > 0))) | (search.trials >= MOST_TRIALS)

    low, high = jnp.where(gains, length, search.bounds[0]), jnp.where(gains, search.bounds[1], length)
    # The minimum of the parabola through both values and the first slope.
    share = jnp.where(is_finite, length * slope / (2 * (found.value - best.value + length * slope)), 0.1)
    shorter = jnp.where(low > 0, (low + high) / 2, length * jnp.clip(share, 0.1, 0.5))
    moved = search._replace(length=jnp.where(jnp.isinf(high), 4 * length, shorter), bounds=jnp.stack([low, high]))

    ends_scan, following = jnp.array(True), search.trial
    if scan is not None:
        index = len(scan.closeness) + jnp.minimum(search.trials, -1)
        ends_scan = (search.trials == -1) | (jnp.abs(found.value - scan.level) < scan.closeness[index])
        ends_scan |= (found.value > best.value) & (best.value < scan.bar)
        following = jax.tree.map(lambda x: x[jnp.minimum(index + 1, len(x) - 1)], scan.starts)
    is_taken = jnp.where(is_scanning, ~jnp.isfinite(best.value) | (is_finite & (found.value < best.value)), is_taken)
    is_step = jnp.where(is_scanning, ends_scan, is_step)
    params, best = choose(is_taken, (search.trial, found), (search.params, best))

    def turned(moved: _Search) -> _Search:
        """Towards the next step. After a search that failed, that is down the gradient, by about its last trial."""
        lbfgs, is_fresh = optax.scale_by_lbfgs(memory), ~is_taken & ~is_scanning
        direction, state = lbfgs.update(
            best.gradient, choose(is_fresh, typed(lbfgs.init(params)), moved.memory), params
        )
        ratio = length * jnp.sqrt(dot(search.direction, search.direction) / dot(direction, direction))
        first = jnp.where(is_fresh & (ratio < 1), ratio, 1)
        return moved._replace(
            memory=state, direction=direction, length=first, bounds=jnp.array([0, math.inf]), trials=0
        )

    moved = when(is_step, turned, moved._replace(params=params, best=best, trials=search.trials + 1))
    trial = jax.tree.map(lambda x, step: (x - moved.length * step).astype(x.dtype), params, moved.direction)
    return moved._replace(trial=choose(moved.trials < 0, following, trial)), is_step
