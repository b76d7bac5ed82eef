"""Full-batch and minibatch descent on subsets, with averaging and early stopping."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdpp._base import tolerances
from jdpp._base.arguments import as_count
from jdpp._base.tracing import compiled, is_concrete, is_tracing, nan_unless
from jdpp.learning._finite.data import Observations
from jdpp.learning._finite.objective import Objective
from jdpp.learning._fit import DivergenceError, Fit
from jdpp.learning._flow import arrays, choose, fetched, when
from jdpp.learning._loop import Monitor, is_stationary, minimize, require_tolerance

# Subsets in one step of a search for a better start.
SEARCH_BATCH = 128
# Steps that make one unit of patience for a monitor. With minibatches it also looks only that often.
NOISY_STRETCH = 50
EXACT_STRETCH = 10
# Gains below this are lost in the noise of minibatches.
NOISY_TOLERANCE = 5e-5
# Training subsets that stand for the rest when no validation subsets decide on convergence.
MONITORED_SUBSETS = 8192


class _Watch(NamedTuple):
    """The average of the iterates, the one with the lowest loss and its step, and the step of the last clear gain."""

    average: Any
    best: Any
    best_step: Any
    lowest: Any
    last_gain: Any


@dataclasses.dataclass(frozen=True)
class Trainer:
    """How to minimise an objective. The options are those of `fit`, and results hold parameters.

    Attributes:
        noisy_default: the optimiser for minibatches, if the caller named none.
        constants: makes the objective's fixed arrays from the training subsets.
        second_start: makes parameters from the training subsets and their batch at each step. If their loss is below
            that of the first descent, the fit goes on from them.
    """

    objective: Objective
    batch_size: int | None
    optimizer: optax.GradientTransformation | None
    noisy_default: optax.GradientTransformation
    max_steps: int
    tolerance: float | None
    patience: int
    name: str
    constants: Callable[[Observations], Any] = lambda _: None
    second_start: Callable[[Observations, Callable[[Any], Any]], Any] | None = None

    def is_noisy(self, training: Observations) -> bool:
        """Whether it takes minibatches, for which the subsets must come shuffled."""
        return self.batch_size is not None and as_count(self.batch_size, "batch_size", 1) < training.count

    def run(
        self, params: Any, training: Observations, validation: Observations | None, refit: Observations | None = None
    ) -> Fit[Any]:
        """Descend until the objective, or the loss on `validation`, stops falling.

        With `refit`, start again on those subsets and take the number of steps that was best for `validation`.
        """
        objective, is_noisy, xp = self.objective, self.is_noisy(training), arrays()
        dtype, max_steps = (
            jnp.finfo(jnp.result_type(*jax.tree.leaves(params))).dtype,
            as_count(self.max_steps, "max_steps"),
        )
        # Both runs get batches of one shape, and so one compiled step.
        quotas = (refit or training).quotas(self.batch_size or 1)
        default = NOISY_TOLERANCE if is_noisy else max(1e-9, 4 * tolerances.epsilon(dtype))
        require_tolerance(tolerance := default if self.tolerance is None else self.tolerance)
        patience = as_count(self.patience, "patience", 1)
        loss = objective if validation is None else dataclasses.replace(objective, penalty=None)

        def descend(
            params: Any, subsets: Observations, watched: Observations | None, limit: Any, is_watching: Any
        ) -> Any:
            constants, params = objective.replicate((self.constants(subsets), params))

            def everything(observations: Observations) -> Any:
                return constants, objective.place(observations.whole(), dtype)

            data = None if is_noisy else everything(subsets)
            seen = None if watched is None or (is_concrete(is_watching) and not is_watching) else everything(watched)
            start = params if self.optimizer else None

            def confirm(moved: Any) -> Any:
                if not is_noisy or subsets.count <= MONITORED_SUBSETS:
                    whole = data or everything(subsets)
                    return is_stationary(objective, moved, start, whole, whole, tolerance)
                # On the sample that it came from, even a gradient that is all noise would gain.
                samples = (subsets.sample(MONITORED_SUBSETS, from_end).batch() for from_end in (False, True))
                first, second = ((constants, objective.place(sample, dtype)) for sample in samples)
                return is_stationary(objective, moved, start, first, second, tolerance)

            def watch(state: _Watch, step: Any, moved: Any) -> tuple[_Watch, Any]:
                """Keep the parameters with the lowest loss on fixed data, or without data the last.

                Noisy iterates are averaged first, which does for any optimiser what a decaying rate would. A loss that
                has stopped falling ends the fit if it is held out and has risen again, or else at a stationary point.
                """
                # The last eighth of the run, but at most 100 steps: factors drift along rotations that leave L alone.
                weight = xp.asarray(xp.maximum(8 / (step + 8), 0.01), dtype)
                average = _blend(state.average, moved, weight) if is_noisy else moved
                state = state._replace(
                    average=average, best=choose(seen is not None and is_watching, state.best, average)
                )
                if seen is None:
                    return state, False

                def look(both: tuple[_Watch, Any]) -> tuple[_Watch, Any]:
                    state, value = both[0], fetched(_value(loss, average, seen))
                    if is_concrete(value) and not step and not np.isfinite(value):
                        raise DivergenceError(
                            f"{self.name} cannot start: the loss is {value} at the initial parameters."
                        )
                    margin = tolerance * xp.maximum(abs(value), 1)
                    last_gain = choose(value < state.lowest - margin, step, state.last_gain)
                    state = choose(value < state.lowest, _Watch(average, average, step, value, last_gain), state)
                    if is_tracing():
                        state = state._replace(best=nan_unless((step > 0) | jnp.isfinite(value), state.best))
                    is_due = step - last_gain >= patience * (NOISY_STRETCH if is_noisy else EXACT_STRETCH)
                    has_risen = is_due & (validation is not None) & ~(value < state.lowest + margin)
                    stops = when(
                        is_due & ~has_risen, lambda _: confirm(state.best if validation is None else average), has_risen
                    )
                    return state._replace(last_gain=choose(is_due, step, last_gain)), stops

                is_time = not is_noisy or (step % NOISY_STRETCH == 0) | (step == limit)
                return when(is_time & is_watching, look, (state, np.False_))

            first = _Watch(params, params, np.int32(0), np.asarray(np.inf, dtype), np.int32(0))
            run = minimize(
                objective,
                params,
                data,
                data_at=(lambda step: (constants, objective.place(subsets.minibatch(quotas, step), dtype)))
                if is_noisy
                else None,
                optimizer=self.noisy_default if is_noisy and self.optimizer is None else self.optimizer,
                max_steps=max_steps,
                limit=limit,
                tolerance=None if is_noisy else tolerance,
                patience=patience,
                monitor=Monitor(first, watch) if is_noisy or seen else None,
                name=self.name,
            )
            best, best_step = (run.last.params, run.step) if run.watched is None else run.watched[1:3]
            return run.as_fit(best), best_step, seen or data

        with objective.context():
            watched = validation or (training.sample(MONITORED_SUBSETS) if is_noisy else None)
            fit, best_step, judge = descend(params, training, watched, max_steps, True)
            other, is_better = params, np.False_
            if self.second_start is not None:

                def search(_: Any) -> tuple[Any, Any]:
                    # The noise of small batches helps it out of local optima.
                    few = training.quotas(min(SEARCH_BATCH, training.count))
                    found = self.second_start(
                        training, lambda step: objective.place(training.minibatch(few, step), dtype)
                    )  # type: ignore[misc]
                    return found, fetched(_value(loss, found, judge)) < fetched(_value(loss, fit.model, judge))

                other, is_better = when(fit.converged, search, (other, is_better))

            def again(fit: Fit[Any]) -> Fit[Any]:
                seen = watched if refit is None else refit.sample(MONITORED_SUBSETS)
                start, limit = choose(is_better, (other, max_steps), (params, best_step))
                last = descend(start, refit or training, seen, limit, is_better)[0]
                return last._replace(converged=choose(is_better, last.converged, fit.converged))

            if refit is not None or self.second_start is not None:
                fit = when(refit is not None or is_better, again, fit)
        # By way of the host, so that the model is free of the mesh.
        return fit if is_tracing() else Fit(*jax.device_put(jax.device_get(fit[:2])), *fit[2:])


@compiled("loss")
def _value(loss: Objective, params: Any, data: Any) -> Array:
    return loss(params, data)


@compiled()
def _blend(average: Any, params: Any, weight: Any) -> Any:
    return optax.incremental_update(params, average, weight)
