"""Full-batch and minibatch descent on subsets, with averaging and early stopping."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdpp._base import tolerances
from jdpp._base.arguments import as_count
from jdpp._base.tracing import compiled
from jdpp.learning._finite.data import Observations, minibatches, quotas, whole
from jdpp.learning._finite.objective import Objective
from jdpp.learning._fit import DivergenceError, Fit
from jdpp.learning._loop import is_stationary, minimize

# Subsets in one step of a search for a better start.
SEARCH_BATCH = 128
# Steps that make one unit of patience for a monitor. With minibatches it also looks only that often.
NOISY_STRETCH = 50
EXACT_STRETCH = 10
# Gains below this are lost in the noise of minibatches.
NOISY_TOLERANCE = 5e-5
# Training subsets that stand for the rest when no validation subsets decide on convergence.
MONITORED_SUBSETS = 8192


@dataclasses.dataclass(frozen=True)
class Trainer:
    """How to minimise an objective. The options are those of `fit`, and results hold parameters.

    Attributes:
        widths: the padded widths of the size classes.
        noisy_default: the optimiser for minibatches, if the caller named none.
        constants: makes the objective's fixed arrays from the training subsets.
        second_start: makes parameters from the training subsets and endless batches of them. If their loss is below
            that of the first descent, the fit goes on from them.
    """

    objective: Objective
    widths: Sequence[int]
    rng: np.random.Generator
    batch_size: int | None
    optimizer: optax.GradientTransformation | None
    noisy_default: optax.GradientTransformation
    max_steps: int
    tolerance: float | None
    patience: int
    name: str
    constants: Callable[[Observations], Any] = lambda _: None
    second_start: Callable[[Observations, Iterator[Any]], Any] | None = None

    def run(
        self, params: Any, training: Observations, validation: Observations | None, refit: Observations | None = None
    ) -> Fit[Any]:
        """Descend until the objective, or the loss on `validation`, stops falling.

        With `refit`, start again on those subsets and take the number of steps that was best for `validation`.
        """
        dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves(params))).dtype
        quota = None
        if self.batch_size is not None and as_count(self.batch_size, "batch_size", 1) < len(training.indices):
            # Both runs get batches of one shape, and so one compiled step.
            quota = quotas((training if refit is None else refit).by_size(self.widths), self.batch_size)
        default = NOISY_TOLERANCE if quota else max(1e-9, 4 * tolerances.epsilon(dtype))
        tolerance = default if self.tolerance is None else self.tolerance
        if not tolerance >= 0:
            raise ValueError(f"tolerance must be zero or more, not {tolerance}.")
        patience = as_count(self.patience, "patience", 1)

        def batches(subsets: Observations, quota: dict[int, int] | None) -> Iterator[Any]:
            if not quota:
                return itertools.repeat(self.objective.place(whole(subsets.by_size(self.widths)), dtype))
            return (self.objective.place(x, dtype) for x in minibatches(subsets.by_size(self.widths), quota, self.rng))

        def descend(
            params: Any, subsets: Observations, watched: Observations | None, loss: Objective, steps: int
        ) -> Any:
            constants = self.objective.replicate(self.constants(subsets))

            def everything(observations: Observations) -> Any:
                return constants, self.objective.place(whole(observations.by_size(self.widths)), dtype)

            data = ((constants, batch) for batch in batches(subsets, quota)) if quota else everything(subsets)
            seen = None if watched is None else everything(watched)

            @functools.cache
            def probed() -> tuple[Any, Any]:
                if not quota or len(subsets.indices) <= MONITORED_SUBSETS:
                    return (everything(subsets) if quota else data,) * 2
                # On the sample that it came from, even a gradient that is all noise would gain.
                return everything(self._sample(subsets)), everything(self._sample(subsets))

            def confirm(params: Any) -> bool:
                return is_stationary(self.objective, params, *probed(), tolerance)

            held_out = validation is not None
            monitor = _Monitor(loss, seen, held_out, confirm, bool(quota), tolerance, patience, steps, self.name)
            result = minimize(
                self.objective,
                self.objective.replicate(params),
                data,
                optimizer=self.noisy_default if quota and self.optimizer is None else self.optimizer,
                max_steps=steps,
                tolerance=None if quota else tolerance,
                patience=patience,
                stop=monitor,
                name=self.name,
            )
            best = result.model if seen is None and not quota else monitor.best
            # By way of the host, so that the model is free of the mesh.
            return *jax.device_get((best, result.history)), result.converged, monitor.best_step, seen or data

        watched: Observations | None
        with self.objective.context():
            if validation is not None:
                watched, loss = validation, dataclasses.replace(self.objective, penalty=None)
            else:
                sample = self._sample(training)
                watched, loss = sample if quota else None, self.objective
            best, history, converged, best_step, judge = descend(params, training, watched, loss, self.max_steps)
            other = None
            if self.second_start and converged:
                # The noise of small batches helps it out of local optima.
                few = quotas(training.by_size(self.widths), min(SEARCH_BATCH, len(training.indices)))
                other = self.second_start(training, batches(training, few))
            if other is not None and _value(loss, other, judge) < _value(loss, self.objective.replicate(best), judge):
                training, watched = (training, watched) if refit is None else (refit, self._sample(refit))
                best, history, converged, *_ = descend(other, training, watched, loss, self.max_steps)
            elif refit is not None:
                best, history, *_ = descend(params, refit, None, loss, best_step)
        return Fit(jax.device_put(best), jax.device_put(history), converged)

    def _sample(self, subsets: Observations) -> Observations:
        return subsets.rows(self.rng.permutation(len(subsets.indices))[:MONITORED_SUBSETS])


@dataclasses.dataclass
class _Monitor:
    """A stopping rule that keeps the parameters with the lowest loss on fixed data, or without data the last.

    Noisy iterates are averaged first, which does for any optimiser what a decaying rate would. A loss that has
    stopped falling ends the fit if it is held out and has risen again, or else at a stationary point only.
    """

    loss: Objective
    data: Any
    is_held_out: bool
    is_stationary: Callable[[Any], bool]
    noisy: bool
    tolerance: float
    patience: int
    max_steps: int
    name: str
    average: Any = None
    best: Any = None
    best_step: int = 0
    lowest: float = math.inf
    last_gain: int = 0

    def __call__(self, step: int, params: Any) -> bool:
        # The last eighth of the run, but at most 100 steps: factors drift along the rotations that leave L alone.
        weight = max(8 / (step + 8), 0.01)
        self.average = _blend(self.average, params, weight) if self.noisy and step else params
        if self.data is None:
            self.best = self.average
            return False
        if self.noisy and step % NOISY_STRETCH and step < self.max_steps:
            return False
        value = float(_value(self.loss, self.average, self.data))
        if not step and not math.isfinite(value):
            raise DivergenceError(f"{self.name} cannot start: the loss is {value} at the initial parameters.")
        margin = self.tolerance * max(abs(value), 1)
        if value < self.lowest - margin:
            self.last_gain = step
        if value < self.lowest:
            self.best, self.best_step, self.lowest = self.average, step, value
        if step - self.last_gain < self.patience * (NOISY_STRETCH if self.noisy else EXACT_STRETCH):
            return False
        self.last_gain = step
        if self.is_held_out:
            return not value < self.lowest + margin or self.is_stationary(self.average)
        return self.is_stationary(self.best)


@compiled("loss")
def _value(loss: Objective, params: Any, data: Any) -> Array:
    return loss(params, data)


@compiled()
def _blend(average: Any, params: Any, weight: float) -> Any:
    return optax.incremental_update(params, average, weight)
