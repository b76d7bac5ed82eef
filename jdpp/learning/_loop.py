"""The loop that all fits share, eagerly and under a trace: stopping rule, history, progress bar and divergence."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from jdpp._base import tolerances, tuning
from jdpp._base.arguments import as_count
from jdpp._base.batching import any_in_batch
from jdpp._base.tracing import compiled, is_tracing, nan_unless
from jdpp._numerics import linalg
from jdpp.learning._fit import DivergenceError, Fit
from jdpp.learning._flow import arrays, choose, fetched, repeat, when
from jdpp.learning._methods import Iterate, Loss, Method, Scan, by_lbfgs, by_optimizer, evaluate, quickly

# A point is stationary if steepest descent gains less than this many tolerances from it.
STATIONARY_TOLERANCES = 10
# On a parabola, the step whose linear gain is 2 g gains g exactly if any step does. The longer ones serve where that
# one is lost in the rounding of the parameters.
PROBED_GAINS = (2, 64, 2048)
# Under `vmap`, all fits pay for a test of convergence, so one waits up to this many evaluations for others to share it.
SHARED_TEST_TURNS = 16


class Monitor(NamedTuple):
    """A first state, and the function from a state, a step and its parameters to the next state and whether to stop."""

    state: Any
    watch: Callable[[Any, Any, Any], tuple[Any, Any]]


class Descent(NamedTuple):
    """A fit so far. `last` is the iterate of number `step`, and `watched` the state of any monitor."""

    last: Iterate
    step: Any
    history: Any
    converged: Any
    watched: Any
    state: Any
    calm: Any

    def as_fit(self, model: Any) -> Fit[Any]:
        """With a model of NaN if it failed under a trace."""
        return checked(Fit(nan_unless(jnp.isfinite(self.last.value), model) if is_tracing() else model, *self[2:4]))


def checked(fit: Fit[Any]) -> Fit[Any]:
    """A fit whose model is NaN has not converged. Under a trace it has no derivative."""
    if not is_tracing():
        return fit._replace(converged=bool(fit.converged))
    leaves = [leaf for leaf in jax.tree.leaves(fit.model) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    is_sound = ~jnp.any(jnp.array([jnp.any(jnp.isnan(leaf)) for leaf in leaves], bool))
    return Fit(_final(nan_unless(is_sound, fit.model)), _final(fit.history), fit.converged & is_sound)


@jax.custom_jvp
def _final(tree: Any) -> Any:
    return tree


@_final.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError("A fit has no derivative. Pass its arguments through jax.lax.stop_gradient.")


def require_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(f"tolerance must be zero or more, not {tolerance}.")


def follow(
    method: Method,
    *,
    max_steps: int,
    tolerance: float | None,
    patience: int = 1,
    limit: Any = None,
    monitor: Monitor | None = None,
    confirm: Callable[[Any], Any] = lambda _: True,
    name: str = "fit",
    remedy: str = "Lower the learning rate, or start from other parameters.",
) -> Descent:
    """Take the iterates of a method, the starting point first, until the fit has converged.

    It has when the objective changes by at most `tolerance` times its size (at least 1) for `patience` steps in a row
    and `confirm(parameters)` agrees, or when the monitor says so. A `limit` on the steps may be traced.
    """
    max_steps, xp, is_staged = as_count(max_steps, "max_steps"), arrays(), is_tracing()
    require_tolerance(tolerance)
    bar = tqdm(total=max_steps, desc=name, disable=is_staged or None, leave=False, delay=tuning.QUIET_SECONDS)

    def unfinished(run: Descent) -> Any:
        is_sound = (run.step < 0) | xp.isfinite(run.last.value)
        return is_sound & ~run.converged & (run.step < (max_steps if limit is None else limit))

    def record(run: Descent, found: Iterate) -> Descent:
        step, value, calm = run.step + 1, found.value, run.calm
        if is_staged:
            run = run._replace(history=run.history.at[step].set(value))
        else:
            run.history.append(value)
            if not math.isfinite(value):
                raise _divergence(name, run.history, remedy)
            bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
            bar.update(step > 0)
        if tolerance is not None:
            is_calm = (step > 0) & (abs(value - run.last.value) <= tolerance * xp.maximum(abs(value), 1))
            calm = choose(is_calm, calm + 1, xp.minimum(calm + 1, 0))
        watched, stops = (None, False) if monitor is None else monitor.watch(run.watched, step, found.params)
        return run._replace(last=found, step=step, converged=xp.asarray(stops), watched=watched, calm=calm)

    def advance(run: Descent) -> Descent:
        state, found = method.advance(run.state, run.step + 1)
        found = Iterate(found.params, *fetched(found[1:]))
        return when(found.is_step, lambda run: record(run, found), run._replace(state=state))

    def tested(run: Descent) -> Descent:
        # Ask again later, so that a stalled optimiser pays little for the question.
        return run._replace(converged=xp.asarray(confirm(run.last.params)), calm=-(run.step // 8))

    def is_due(run: Descent) -> Any:
        return (run.calm >= patience) & ~run.converged

    def up_to_a_test(run: Descent) -> Descent:
        def turn(both: tuple[Descent, Any]) -> tuple[Descent, Any]:
            run, waited = both
            return advance(run), waited + (is_staged and any_in_batch(is_due(run)))

        def goes_on(both: tuple[Descent, Any]) -> Any:
            return unfinished(both[0]) & ~is_due(both[0]) & (both[1] < SHARED_TEST_TURNS)

        run, _ = repeat(goes_on, turn, (run, np.int32(0)))
        return when(is_due(run), tested, run)

    history: Any = []
    last: Any = Iterate(None, np.nan)  # type: ignore[arg-type]
    if is_staged:
        shapes = jax.eval_shape(lambda: method.advance(method.state, jnp.zeros((), jnp.int32))[1])
        last = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        history = jnp.full(max_steps + 1, jnp.nan, last.value.dtype)
    first = Descent(last, np.int32(-1), history, np.False_, monitor and monitor.state, method.state, np.int32(0))
    with bar:
        run = repeat(unfinished, advance if tolerance is None else up_to_a_test, first)
    if is_staged:
        return run._replace(converged=run.converged & jnp.isfinite(run.last.value))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run.last.params)):
        raise DivergenceError(f"{name} diverged: some parameters are not finite after {run.step} steps. {remedy}")
    return run._replace(history=jax.device_put(np.asarray(history)))


def _divergence(name: str, history: list[float], remedy: str) -> DivergenceError:
    if len(history) == 1:
        return DivergenceError(
            f"{name} cannot start: the objective is {history[0]} at the initial parameters. "
            "They must define a valid process under which all of the data is possible."
        )
    return DivergenceError(
        f"{name} diverged: the objective went from {history[-2]:.6g} to {history[-1]} "
        f"at step {len(history) - 1}. {remedy}"
    )


def minimize(
    loss: Loss,
    params: Any,
    data: Any = None,
    *,
    data_at: Callable[[Any], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    memory: int = 10,
    scan: Scan | None = None,
    tolerance: float | None,
    **rule: Any,
) -> Descent:
    """Minimise `loss(params, data)`, or `loss(params, data_at(step))`, with the options of `follow`.

    Without an `optimizer` it takes L-BFGS with this `memory`, from the best start of any `scan`.
    """
    if optimizer is None:
        method = by_lbfgs(loss, params, data, memory, scan)
    else:
        method = by_optimizer(loss, params, data_at or (lambda _: data), optimizer)

    def confirm(moved: Any) -> Any:
        return is_stationary(loss, moved, None if optimizer is None else params, data, data, tolerance or 0)

    return follow(method, tolerance=tolerance, confirm=confirm, **rule)


def is_stationary(loss: Loss, params: Any, start: Any, data: Any, trial_data: Any, tolerance: float) -> Any:
    """Whether a step down the gradient on `data` gains next to nothing on `trial_data`, which has the same shapes.

    An objective also stops changing under a tiny rate, a warm-up or a failed line search. This test does not depend
    on the optimiser, nor on a common scale of the parameters. Those that alone have stayed at a `start` are frozen.
    """
    xp, first = arrays(), -1 - (trial_data is not data)
    dtype = jax.eval_shape(lambda: evaluate(loss, params, data)).value.dtype
    share = max(STATIONARY_TOLERANCES * tolerance, tolerances.accuracy(dtype))

    # The turns before the trials find the gradient and the value to beat, with the same copy of the objective.
    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        index, gradient, value, _ = state
        gain = share * xp.maximum(abs(value), 1)
        with quickly(params):
            linear_gain = xp.asarray((index >= 0) * gain * xp.asarray(PROBED_GAINS)[xp.maximum(index, 0)], dtype)
            trial = _downhill(params, start, gradient, linear_gain)
        found = evaluate(loss, trial, data if trial_data is data else choose(index == first, data, trial_data))
        gradient, found_value = choose(index == first, found.gradient, gradient), fetched(found.value)
        # A step that has clearly overshot was not lost in rounding, so no longer one is needed.
        following = choose((index < 0) | (found_value < value + PROBED_GAINS[1] * gain), index + 1, len(PROBED_GAINS))
        return following, gradient, choose(index < 0, found_value, value), (index >= 0) & (found_value < value - gain)

    state = np.int32(first), params, np.zeros((), dtype), np.False_
    return ~repeat(lambda state: (state[0] < len(PROBED_GAINS)) & ~state[3], turn, state)[3]


@compiled()
def _downhill(params: Any, start: Any, gradient: Any, linear_gain: Array) -> Any:
    if start is not None:
        has_moved = jax.tree.map(jnp.not_equal, params, start)
        is_still = ~jnp.any(jnp.array([jnp.any(flags) for flags in jax.tree.leaves(has_moved)]))
        gradient = jax.tree.map(lambda g, flags: jnp.where(flags | is_still, g, 0), gradient, has_moved)
    length = linalg.norm(jnp.stack([linalg.norm(leaf) for leaf in jax.tree.leaves(gradient)]))
    length = jnp.where(length > 0, length, 1)
    return optax.apply_updates(params, jax.tree.map(lambda g: -linear_gain / length * (g / length), gradient))
