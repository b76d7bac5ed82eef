"""Maximum likelihood for any differentiable family of processes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import NamedSharding

from jdpp._base.arguments import as_inexact, as_key
from jdpp._base.errors import precision_advice
from jdpp._base.tracing import precise
from jdpp._operations.likelihood import log_prob
from jdpp._processes import Process, require_process
from jdpp._subset import Subset, SubsetLike
from jdpp.learning._finite.data import Batch, Observations, observe
from jdpp.learning._finite.objective import Objective, as_sharding
from jdpp.learning._finite.training import Trainer
from jdpp.learning._fit import DivergenceError, Fit
from jdpp.learning._loop import checked

# Built once: an optimiser is a static argument, so a new one would compile a new step.
_ADAM = optax.adam(0.02)


def fit(
    build: Callable[[Any], Process],
    params: Any,
    subsets: SubsetLike,
    *,
    penalty: Callable[[Any], Array] | None = None,
    validation: SubsetLike | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 2000,
    tolerance: float | None = None,
    patience: int = 5,
    sharding: NamedSharding | None = None,
    return_params: bool = False,
) -> Fit[Any]:
    """Minimise penalty(params) - mean log P(subset) under the process `build(params)`.

    Args:
        build: a JAX function from parameters to a process that is valid for all of them. It is static: define it once,
            because each new function object compiles anew.
        params: the starting point, any pytree of real or complex arrays.
        subsets: the observations, as a `Subset`, boolean masks or lists of indices.
        penalty: a function of the parameters, added to the mean.
        validation: other subsets. The fit stops when their likelihood no longer rises, and returns the best model.
        batch_size: subsets for each step; by default all. With minibatches the model comes from an average of the
            recent iterates, which is checked every 50 steps, and the history is each batch's own objective.
        key: shuffles the minibatches. The default is a fixed order.
        optimizer: an optax optimiser. The default is L-BFGS, or Adam at rate 0.02 for minibatches. Parameters that
            it freezes do not count for convergence.
        max_steps: the most steps to take.
        tolerance: a relative gain that counts as none. The default is 1e-9, 5e-7 in float32, 5e-5 for minibatches.
        patience: the fit has converged after this many steps in a row without a gain. With minibatches it counts blocks
            of 50 steps, and otherwise with `validation` blocks of 10.
        sharding: a `NamedSharding` of the batch axis. Each device scores its part of every batch.
        return_params: put the fitted parameters in `.model`, in place of the process that they build.

    Returns:
        A `Fit` whose model is `build` of the fitted parameters.

    Raises:
        ValueError: if an option is out of range, or the starting model cannot draw one of the subsets.
        DivergenceError: if the objective stops being finite.

    Cost:
        A step costs one normaliser and one determinant for each distinct subset of the batch, with their gradients.

    >>> import jax.numpy as jnp, jdpp
    >>> def independent(log_odds):
    ...     return jdpp.LEnsemble(jnp.diag(jnp.exp(log_odds)))
    >>> model = jdpp.learning.fit(independent, jnp.zeros(2), [[0], [0, 1], [0], []]).model
    >>> jdpp.inclusion_probabilities(model).round(3).tolist()
    [0.75, 0.25]
    """
    if not callable(build) or not (penalty is None or callable(penalty)):
        wrong = penalty if callable(build) else build
        raise TypeError(f"build and penalty must be functions of the parameters, not {type(wrong).__name__}.")
    params = _as_parameters(params)
    start = require_process(precise(build)(params))
    training = observe(subsets, start.n)
    held_out = None if validation is None else observe(validation, start.n, "validation")
    trainer = Trainer(
        Objective(_Likelihood(build), None if penalty is None else _Penalty(penalty), as_sharding(sharding)),
        batch_size=batch_size,
        optimizer=optimizer,
        noisy_default=_ADAM,
        max_steps=max_steps,
        tolerance=tolerance,
        patience=patience,
        name="fit",
    )
    key = None if key is None else as_key(key)
    is_noisy = trainer.is_noisy(training)
    try:
        result = trainer.run(
            params, training.shuffled(jax.random.key(0) if key is None else key) if is_noisy else training, held_out
        )
    except DivergenceError:
        _require_possible(start, training, "subsets")
        if held_out is not None:
            _require_possible(start, held_out, "validation")
        raise
    return result if return_params else checked(result._replace(model=precise(build)(result.model)))


def _as_parameters(params: Any) -> Any:
    if not jax.tree.leaves(params):
        raise ValueError("params holds no arrays, so there is nothing to fit.")
    arrays = jax.tree.map(lambda leaf: as_inexact(leaf, "Each parameter"), params)
    # Weak types would turn strong after one step, which would compile the step twice.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), arrays)


def _as_subset(indices: Any, n: int) -> Subset:
    size = jnp.sum(indices < n, axis=-1, dtype=jnp.int32)
    return Subset(jnp.asarray(indices), size, jnp.zeros_like(size), n)


@dataclasses.dataclass(frozen=True)
class _Likelihood:
    build: Callable[[Any], Process]

    def __call__(self, params: Any, constants: None, batch: Batch) -> Array:
        dpp, (group,) = self.build(params), batch
        return jnp.sum(group.weights * log_prob(dpp, _as_subset(group.indices, dpp.n)))


@dataclasses.dataclass(frozen=True)
class _Penalty:
    function: Callable[[Any], Array]

    def __call__(self, params: Any, constants: None) -> Array:
        value = jnp.asarray(self.function(params))
        if value.ndim or jnp.iscomplexobj(value):
            raise ValueError(f"penalty must return one real number, not {jax.typeof(value)}.")
        return value


def _require_possible(start: Process, observations: Observations, name: str) -> None:
    """Blame the starting point, if it is not a valid process or rules out an observation or cannot resolve it."""
    subsets = _as_subset(observations.classes[0], start.n)
    impossible = np.flatnonzero(np.asarray(log_prob(start, subsets)) == -np.inf)
    # The steps are traced, and so have no float64 to fall back on.
    unresolved = np.flatnonzero(~np.isfinite(jax.jit(log_prob)(start, subsets)))
    if unresolved.size and not impossible.size:
        raise DivergenceError(
            f"fit cannot start: at the initial parameters, the probability of {name}[{unresolved[0]}] is beyond the "
            f"precision of {start.dtype}, as are {unresolved.size} of {observations.count} in all. Start from a "
            f"rougher kernel, such as one of a shorter length scale.{precision_advice(start.dtype)}"
        ) from None
    if impossible.size:
        first = int(impossible[0])
        raise DivergenceError(
            f"fit cannot start: {name}[{first}] = {subsets[first].to_list()} has probability zero at the initial "
            f"parameters, as have {impossible.size} of {observations.count} in all. The process gives no "
            f"subset of more than {start.traits.rank_bound} items. Raise its rank, start elsewhere or "
            "remove those subsets."
        ) from None
