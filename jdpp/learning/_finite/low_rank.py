"""L = V Vᵀ + B (D - Dᵀ) Bᵀ, learned in time linear in the number of items."""

import functools
import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import NamedSharding
from jax.typing import DTypeLike

from jdpp._base import tolerances
from jdpp._base.arguments import as_count, as_key
from jdpp._base.tracing import is_concrete
from jdpp._matrices import LowRank
from jdpp._numerics import linalg
from jdpp._processes import LEnsemble
from jdpp._subset import SubsetLike
from jdpp.learning._finite.data import Batch, Observations, as_float_type, observe, size_classes
from jdpp.learning._finite.objective import Objective, as_sharding
from jdpp.learning._finite.training import Trainer
from jdpp.learning._fit import Fit, as_penalty
from jdpp.learning._flow import arrays, choose, fetched
from jdpp.learning._loop import minimize

# The most columns that `fit_low_rank` adds in its second search, and the steps of that search.
EXTRA_COLUMNS, WIDENED_STEPS = 8, 1200
# A share of the subsets that comes to fewer than this is too noisy to stop on.
FEWEST_FOR_VALIDATION = 20

# The parameters are in units of each item's own scale, so one rate suits common and rare items.
_ADAM = optax.adam(lambda step: 0.2 / (1 + step / 200))
_SQUEEZE_ADAM = optax.adam(lambda step: 0.7 / (1 + step / 400) * jnp.minimum((WIDENED_STEPS - step) / 100, 1))


def fit_low_rank(
    key: Array,
    subsets: SubsetLike,
    rank: int,
    *,
    skew_rank: int = 0,
    n: int | None = None,
    penalty: Any = 0.01,
    skew_penalty: Any = 1.0,
    tries_penalty: Any = 0.0,
    validation: float | SubsetLike | None = 0.1,
    batch_size: int | None = 512,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 3000,
    tolerance: float | None = None,
    patience: int = 5,
    sharding: NamedSharding | None = None,
    dtype: DTypeLike | None = None,
) -> Fit[LEnsemble]:
    """Fit the L-ensemble with L = V Vᵀ + B (D - Dᵀ) Bᵀ, in which items can attract as well as repel.

    This is the model of Gartrell, Han, Dohmatob, Gillenwater and Brunel, Scalable learning and MAP inference for
    nonsymmetric determinantal point processes. L + Lᵀ is positive semi-definite, so every iterate is a process. The
    result holds `LowRank([V B], core)`. With r = rank + skew_rank a step costs O(n r²) plus the batch's minors.

    The likelihood has many local maxima. So with the default optimiser a second search starts at a higher rank, and is
    kept if it does better on the validation subsets.

    An item that is never seen keeps its small starting probability, that of at most half an occurrence. A subset of
    more than r items has probability zero in any such model: it counts as the event that the sample is r of its
    items, with a warning.

    Args:
        key: draws the starting point, the validation subsets and the minibatches.
        subsets: the observations, as a `Subset`, boolean masks or lists of indices.
        rank: the columns of V.
        skew_rank: the columns of B; 0 gives a symmetric model. A skew-symmetric matrix has even rank, so an odd value
            is the same model as the even one below it.
        n: the number of items, if `subsets` are lists that may miss the last ones.
        penalty: the weight of a ridge penalty on V, against the total log-likelihood. The penalty is
            rank · Σ ‖vᵢ‖² / oddsᵢ, where oddsᵢ are the observed odds of item i.
        skew_penalty: the same for √skew_rank · Σ ‖bᵢ‖² / oddsᵢ, with D - Dᵀ in its canonical form.
        tries_penalty: weight, against the mean log-likelihood, of the logarithm of the `expected_tries` that
            `jdpp.sample` needs with method="rejection". That method serves models of very many items.
        validation: the share of the subsets that is set aside to find the best number of steps, after which the fit
            starts again on all of them; or other subsets to stop on; or None to run to convergence. A share that comes
            to fewer than 20 subsets counts as None.
        batch_size: about how many subsets a step takes, each size in proportion; None for all.
        optimizer: any optax optimiser. The default is Adam with a decaying rate, or L-BFGS for a single batch.
        max_steps: as in `fit`.
        tolerance: as in `fit`.
        patience: as in `fit`.
        sharding: as in `fit`.
        dtype: float32 or float64; by default JAX's default.

    Returns:
        A `Fit` whose model is an `LEnsemble` of a `LowRank`, nonsymmetric if `skew_rank` is 2 or more.

    Raises:
        ValueError: if an argument has the wrong shape or is out of range.
        DivergenceError: if the objective stops being finite.

    >>> import jax, jdpp
    >>> baskets = [[0, 1]] * 40 + [[2]] * 30 + [[]] * 30
    >>> model = jdpp.learning.fit_low_rank(jax.random.key(0), baskets, 1, skew_rank=2, batch_size=50).model
    >>> int(jdpp.learning.next_item_scores(model, [0]).argmax())
    1
    """
    (start_key, shuffle_key), dtype, xp = jax.random.split(as_key(key)), as_float_type(dtype), arrays()
    everything = observe(subsets, n)
    rank, skew_rank = as_count(rank, "rank", 1), as_count(skew_rank, "skew_rank") // 2 * 2
    penalty, skew_penalty = as_penalty(penalty, "penalty"), as_penalty(skew_penalty, "skew_penalty")
    tries_penalty = as_penalty(tries_penalty, "tries_penalty")
    counts_tries = skew_rank and not (is_concrete(tries_penalty) and tries_penalty == 0)
    share, held_out = _as_validation(validation, everything.n)
    largest = max(part.width for part in (everything, held_out) if part is not None)
    # The width of traced subsets says little about their sizes.
    are_small = largest <= rank + skew_rank or not is_concrete(everything)
    widths = size_classes(largest, rank + skew_rank)
    if is_concrete(everything):
        _warn_of_large_subsets(everything, rank + skew_rank)
    training = everything = everything.by_size(widths).shuffled(shuffle_key)
    held_out, refit = held_out and held_out.by_size(widths), None
    if share * everything.count >= FEWEST_FOR_VALIDATION:
        (held_out, training), refit = everything.split(share), everything
    extra = min(rank, EXTRA_COLUMNS)
    normals = fetched(jax.random.normal(start_key, (everything.n, extra + rank + skew_rank), dtype))
    start = normals[:, extra:]

    def constants(seen: Observations, extra: int = 0) -> _Constants:
        # Any D - Dᵀ is M J Mᵀ for this J, and B absorbs M. Fixing J leaves the penalty no way round.
        core = np.eye((columns := extra + rank) + skew_rank, dtype=dtype)
        core[columns:, columns:] = np.kron(np.eye(skew_rank // 2), [[0, 1], [-1, 0]])
        is_skew = np.arange(len(core))[None] >= columns
        # Standard normal parameters then give Lᵢᵢ ≈ oddsᵢ, and skew entries of about √(oddsᵢ oddsⱼ).
        units = np.where(is_skew, max(skew_rank, 1) ** -0.25, columns**-0.5).astype(dtype)
        per_subset = (xp.where(is_skew, skew_penalty, penalty) / seen.count).astype(dtype)
        penalties = per_subset, xp.asarray(tries_penalty, dtype) if counts_tries else None
        return _Constants(core, xp.sqrt(seen.odds).astype(dtype)[:, None], units, seen.counts[:, None] > 0, *penalties)

    def through_wider_rank(seen: Observations, batch_at: Callable[[Any], Batch]) -> Array:
        """A minor that vanishes walls off each local optimum. Extra columns lead round, and are then squeezed out."""
        objective, steps = trainer.objective, min(max_steps, WIDENED_STEPS)
        wide, params = objective.replicate((constants(seen, extra), normals))
        is_extra = np.arange(len(wide.core)) < extra

        def data_at(step: Any) -> Any:
            return wide._replace(squeeze=(0.15 * (step / max(steps, 1)) ** 2 * is_extra).astype(dtype)), batch_at(step)

        rule: Any = {"max_steps": steps, "tolerance": None, "name": "fit_low_rank"}
        found = fetched(minimize(objective, params, data_at=data_at, optimizer=_SQUEEZE_ADAM, **rule).last.params)
        cut = (found * fetched(wide.column_scales))[:, extra:] / constants(seen).column_scales
        return objective.replicate(xp.where(seen.counts[:, None] > 0, cut, start))

    trainer = Trainer(
        Objective(_log_likelihood, _penalty, as_sharding(sharding)),
        batch_size=batch_size,
        optimizer=optimizer,
        noisy_default=_ADAM,
        max_steps=max_steps,
        tolerance=tolerance,
        patience=patience,
        name="fit_low_rank",
        constants=constants,
        second_start=through_wider_rank if optimizer is None and are_small else None,
    )
    result = trainer.run(start, training, held_out, refit)
    factor, core = _factor(result.model, final := constants(everything)), final.core
    model = LEnsemble(LowRank(factor, core), hermitian=False) if skew_rank else LEnsemble(LowRank(factor))
    return result._replace(model=model)


def _as_validation(validation: float | SubsetLike | None, n: int) -> tuple[float, Observations | None]:
    """The share of the subsets to set aside, or other subsets to stop on."""
    if validation is None or not isinstance(validation, numbers.Real):
        return 0, None if validation is None else observe(validation, n, "validation")
    if not 0 <= float(validation) <= 0.5:
        raise ValueError(f"validation must be a share of the subsets from 0 to 0.5, not {validation}.")
    return float(validation), None


def _warn_of_large_subsets(observations: Observations, rank: int) -> None:
    sizes = observations.sizes
    if sizes.max() > rank:
        warnings.warn(
            f"{np.sum(sizes > rank)} of {len(sizes)} subsets have more than rank + skew_rank = {rank} items, so the "
            f"model gives them probability zero. Each is fitted through its parts of {rank} items. To score them "
            f"whole, raise the ranks to {sizes.max()} together.",
            stacklevel=3,
        )


class _Constants(NamedTuple):
    core: Array | np.ndarray
    item_scales: Array | np.ndarray
    column_scales: Array | np.ndarray
    seen: Array | np.ndarray
    penalties: Array | np.ndarray
    tries_penalty: Array | np.ndarray | None
    squeeze: Array | np.ndarray | None = None


def _free(params: Array, constants: _Constants) -> Array:
    """Unseen items stay put. The likelihood would make them impossible, and a prior would make them all alike."""
    return jnp.where(constants.seen, params, lax.stop_gradient(params))


def _factor(params: Array, constants: _Constants) -> Array:
    return _free(params, constants) * constants.item_scales * constants.column_scales


def _penalty(params: Array, constants: _Constants) -> Array:
    ridge = jnp.sum(constants.penalties * jnp.where(constants.seen, params, 0) ** 2)
    if constants.squeeze is not None:
        ridge += jnp.sum(_factor(params, constants) ** 2, axis=0) @ constants.squeeze
    if constants.tries_penalty is None:
        return ridge
    return ridge + constants.tries_penalty * _log_tries(_factor(params, constants), jnp.asarray(constants.core))


def _log_tries(factor: Array, core: Array) -> Array:
    """log det(I + S + |A|) - log det(I + S + A), for the symmetric and skew parts S and A of L."""
    gram, unit = linalg.gram(factor), tolerances.rounding(factor.dtype, len(core))
    root = linalg.cholesky(linalg.add_to_diagonal(gram, unit * lax.stop_gradient(jnp.trace(gram))))
    M = linalg.add_to_diagonal(root.T @ core @ root, 1.0)
    squared = linalg.gram((M - M.T) / 2)
    # Eigenvectors have no derivative at its paired eigenvalues. That of the root solves a Sylvester equation.
    values, vectors = linalg.eigh(lax.stop_gradient(squared))
    roots = jnp.sqrt(jnp.maximum(values, 0))
    sums = roots[:, None] + roots[None, :] + unit**0.5 * roots[-1] + tolerances.limits(roots.dtype).tiny
    change = vectors.T @ (squared - lax.stop_gradient(squared)) @ vectors / sums
    modulus = vectors @ linalg.add_to_diagonal(change, roots) @ vectors.T
    return linalg.slogdet(linalg.hermitian_part(M) + modulus)[1] - linalg.slogdet(M)[1]


def _log_likelihood(params: Array, constants: _Constants, batch: Batch) -> Array:
    factor, core = _factor(params, constants), jnp.asarray(constants.core)
    # One gather for all sizes, because the gradient of each would be an array as large as the factor.
    items = jnp.concatenate([group.indices.ravel() for group in batch])
    rows = factor.at[items].get(mode="fill", fill_value=0)
    parts = jnp.split(rows, np.cumsum([group.indices.size for group in batch])[:-1])
    normalizer = linalg.slogdet(linalg.add_to_diagonal(core @ linalg.gram(factor), 1.0))[1]
    total = jnp.zeros((), factor.dtype)
    for (indices, weights), part in zip(batch, parts, strict=True):
        log_minor = functools.partial(_log_minor, core)
        minors = jax.vmap(log_minor)(part.reshape(*indices.shape, len(core)), indices >= len(factor))
        total += jnp.sum(weights * (minors - normalizer))
    return total


def _log_minor(core: Array, rows: Array, padding: Array) -> Array:
    """log det L_A from A's rows; for more rows than columns, the log of the sum of the largest minors."""
    few = rows[: len(core)]
    matrix, lengths = linalg.add_to_diagonal(few @ core @ few.T, padding[: len(core)]), jnp.sum(few**2, axis=1)
    if len(rows) > len(core):
        # Cauchy-Binet, and det core = 1. Traced subsets of all sizes share one width.
        matrix, lengths = choose(padding[len(core)], (matrix, lengths), (linalg.gram(rows), jnp.sum(rows**2, axis=0)))
    # One rounding error on the diagonal, so that a nearly singular minor cannot come out as exactly zero.
    matrix = linalg.add_to_diagonal(matrix, tolerances.epsilon(rows.dtype) * lax.stop_gradient(lengths))
    return jnp.log(jnp.abs(matrix[0, 0])) if len(matrix) == 1 else linalg.slogdet(matrix)[1]
