"""The optimisation loop that all fits share: stopping rule, history, progress bar and divergence."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from jdpp._base import tolerances, tuning
from jdpp._base.arguments import as_count
from jdpp._base.tracing import compiled, is_concrete
from jdpp._numerics import linalg
from jdpp.learning._fit import DivergenceError, Fit

# A point is stationary if steepest descent gains less than this many tolerances from it.
STATIONARY_TOLERANCES = 10

Params = TypeVar("Params")
Loss = Callable[[Any, Any], Array]

# Built once: an optimiser is a static argument, so a new one would compile a new step.
LBFGS = optax.lbfgs()


def follow(
    iterates: Iterable[tuple[Params, Array]],
    *,
    max_steps: int,
    tolerance: float | None,
    patience: int = 1,
    stop: Callable[[int, Params], bool] | None = None,
    confirm: Callable[[Params], bool] = lambda _: True,
    name: str = "fit",
    remedy: str = "Lower the learning rate, or start from other parameters.",
) -> Fit[Params]:
    """Consume pairs (parameters, their objective), the starting point first, until the fit has converged.

    It has when the objective changes by at most `tolerance` times its size (at least 1) for `patience` steps
    in a row and `confirm(parameters)` agrees, or when `stop(step, parameters)` is true. The result holds the
    last parameters, and its history ends with their objective.
    """
    max_steps = as_count(max_steps, "max_steps")
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(f"tolerance must be zero or more, not {tolerance}.")
    history: list[float] = []
    calm, converged = 0, False
    with tqdm(total=max_steps, desc=name, disable=None, leave=False, delay=tuning.QUIET_SECONDS) as bar:
        for step, (params, value) in enumerate(itertools.islice(iterates, max_steps + 1)):
            if not is_concrete(value):
                raise TypeError(f"{name} decides in Python when to stop, so it cannot run under jit, vmap or grad.")
            history.append(float(value))
            if not math.isfinite(history[-1]):
                raise _divergence(name, history, remedy)
            if step and tolerance is not None:
                settled = abs(history[-1] - history[-2]) <= tolerance * max(abs(history[-1]), 1)
                calm = calm + 1 if settled else min(calm + 1, 0)
            if calm >= patience and not confirm(params):
                # Ask again later, so that a stalled optimiser pays little for the question.
                calm = -(step // 8)
            if calm >= patience or (stop is not None and stop(step, params)):
                converged = True
                break
            bar.set_postfix_str(f"objective {history[-1]:.6g}", refresh=False)
            bar.update(step > 0)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
        raise DivergenceError(f"{name} diverged: some parameters are not finite after {step} steps. {remedy}")
    return Fit(params, jax.device_put(np.asarray(history, value.dtype)), converged)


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


def descend(
    loss: Loss, params: Params, data: Any, optimizer: optax.GradientTransformation
) -> Iterator[tuple[Params, Array]]:
    """Iterates of an optax optimiser on `loss(params, data)`, for `follow`.

    `data` is a pytree of arrays, or an iterator that gives one for each step (minibatches). `loss` and
    `optimizer` are static: with a module-level function, a second fit of the same shapes compiles nothing.
    """
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}.")
    same_data = not isinstance(data, Iterator)
    state = _initial_state(optimizer, params)
    if same_data and _final_line_search(state) is not None:
        # A line search ends by evaluating the new point, so each step is handed its value and gradient.
        value, gradient = value_and_gradient(loss, params, data)
        while True:
            yield params, value
            params, state = _update(loss, optimizer, params, state, value, gradient, data)
            search = _final_line_search(state)
            value, gradient = search.value, search.grad
    for batch in itertools.repeat(data) if same_data else data:
        value, (moved, state) = _step(loss, optimizer, params, state, batch)
        yield params, value
        params = moved


def minimize(
    loss: Loss,
    params: Params,
    data: Any,
    *,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float | None,
    **rule: Any,
) -> Fit[Params]:
    """Minimise `loss(params, data)` with `optimizer` (default L-BFGS) and the options of `follow`."""
    return follow(
        descend(loss, params, data, LBFGS if optimizer is None else optimizer),
        tolerance=tolerance,
        confirm=lambda params: is_stationary(loss, params, data, data, tolerance or 0),
        **rule,
    )


def is_stationary(loss: Loss, params: Any, data: Any, trial_data: Any, tolerance: float) -> bool:
    """Whether a step down the gradient on `data` gains next to nothing on `trial_data`.

    An objective also stops changing under a tiny rate, a warm-up or a failed line search. This test does not depend
    on the optimiser, nor on a common scale of the parameters.
    """
    value, gradient = value_and_gradient(loss, params, data)
    start = float(value if trial_data is data else value_and_gradient(loss, params, trial_data)[0])
    gain = max(STATIONARY_TOLERANCES * tolerance, tolerances.accuracy(value.dtype)) * max(abs(start), 1)
    # On a parabola, the step whose linear gain is 2 g gains g exactly if any step does. The longer ones serve where
    # that one is lost in the rounding of the parameters.
    trials = (_downhill(params, gradient, factor * gain) for factor in (2, 64, 2048))
    return not any(float(value_and_gradient(loss, moved, trial_data)[0]) < start - gain for moved in trials)


@compiled()
def _downhill(params: Any, gradient: Any, linear_gain: float) -> Any:
    length = linalg.norm(jnp.stack([linalg.norm(leaf) for leaf in jax.tree.leaves(gradient)]))
    return optax.apply_updates(params, jax.tree.map(lambda g: -linear_gain / length * (jnp.conj(g) / length), gradient))


def _final_line_search(state: Any) -> Any:
    """The state of a line search that ends the chain, or None. Any later link moves off the point that it evaluated."""
    while type(state) is tuple and state:
        state = state[-1]
    searches = optax.ScaleByZoomLinesearchState | optax.ScaleByBacktrackingLinesearchState
    return state if isinstance(state, searches) and state.grad is not None else None


@compiled("optimizer")
def _initial_state(optimizer: optax.GradientTransformation, params: Any) -> Any:
    # Weak types would turn strong after one step, which would compile the step twice.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(params))


@compiled("loss")
def value_and_gradient(loss: Loss, params: Any, data: Any) -> tuple[Array, Any]:
    return jax.value_and_grad(loss)(params, data)


@compiled("loss", "optimizer")
def _update(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    params: Any,
    state: Any,
    value: Array,
    gradient: Any,
    data: Any,
) -> tuple[Any, Any]:
    # JAX's gradient in a complex parameter is the conjugate of the direction of steepest ascent.
    gradient = jax.tree.map(jnp.conj, gradient)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, params, value=value, grad=gradient, value_fn=lambda moved: loss(moved, data)
    )
    return optax.apply_updates(params, updates), state


@compiled("loss", "optimizer")
def _step(
    loss: Loss, optimizer: optax.GradientTransformation, params: Any, state: Any, data: Any
) -> tuple[Array, tuple[Any, Any]]:
    value, gradient = value_and_gradient(loss, params, data)
    return value, _update(loss, optimizer, params, state, value, gradient, data)
