"""The fixed-point iteration of Mariet and Sra for a full symmetric L."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jdpp._base import tolerances, tuning
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import InvalidKernelError
from jdpp._base.limit import require_dense_fits
from jdpp._base.tracing import compiled, is_concrete, is_tracing, nan_unless
from jdpp._matrices import as_dense
from jdpp._numerics import linalg
from jdpp._operations.conversions import validate
from jdpp._processes import LEnsemble
from jdpp._subset import SubsetLike
from jdpp.learning._finite.data import Batch, Observations, as_float_type, observe, size_classes
from jdpp.learning._fit import Fit
from jdpp.learning._flow import arrays, choose, fetched, placed
from jdpp.learning._loop import follow
from jdpp.learning._methods import Iterate, Method


def fit_picard(
    subsets: SubsetLike,
    *,
    n: int | None = None,
    initial: ArrayLike | None = None,
    step_size: float | None = None,
    max_steps: int = 1000,
    tolerance: float = 1e-7,
    dtype: DTypeLike | None = None,
) -> Fit[LEnsemble]:
    """Maximum likelihood for a full symmetric kernel, by L ← L + a L Δ L.

    Δ is the gradient of the mean log-likelihood: the mean of the subsets' L_A⁻¹, each put back in its place, minus (I +
    L)⁻¹. With a = 1 the likelihood never falls and L stays positive definite (Mariet and Sra, Fixed-point algorithms
    for learning determinantal point processes). A longer step that fails either test is replaced by that one, so the
    history, which is the mean negative log-likelihood, never rises beyond rounding. The likelihood is not concave: the
    result is a stationary point.

    Args:
        subsets: the observations, as a `Subset`, boolean masks or lists of indices.
        n: the number of items, if `subsets` are lists that may miss the last ones.
        initial: a positive definite starting L. The default has each item's odds on the diagonal and fixed
            pseudo-random entries off it, because a diagonal L would stay diagonal.
        step_size: a. By default it starts at 1 and grows for as long as that succeeds.
        max_steps: the most steps to take.
        tolerance: the fit has converged after three steps in a row with a smaller relative gain.
        dtype: float32 or float64; by default that of `initial`, or JAX's default.

    Returns:
        A `Fit` whose model is an `LEnsemble` with a dense L.

    Raises:
        ValueError: if an option is out of range, or `initial` is not positive definite.
        DivergenceError: if the objective stops being finite.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        A step costs O(n³) plus one inverse for each distinct subset.

    >>> import jdpp
    >>> model = jdpp.learning.fit_picard([[0], [1]] * 3 + [[0, 1], []] * 2).model
    >>> round(float(jdpp.pair_inclusion_probabilities(model)[0, 1]), 2)
    0.2
    """
    if not is_concrete(step_size):
        raise TypeError("step_size chooses the iteration, so it cannot be traced. Pass a Python number.")
    if step_size is not None and not 0 < step_size < np.inf:
        raise ValueError(f"step_size must be a positive number, not {step_size}.")
    given = None if initial is None else as_dense(initial)
    observations = observe(subsets, len(given) if n is None and given is not None else n)
    dtype = as_float_type(given.dtype if dtype is None and given is not None else dtype)
    require_dense_fits(observations.n, observations.n, dtype)
    L = jnp.asarray(_default_start(observations) if given is None else _checked_start(given, observations.n), dtype)
    groups = observations.by_size(size_classes(observations.width, observations.width)).whole()
    batch = placed(tuple(group.rounded(dtype) for group in groups))
    run = follow(
        _iteration(L, batch, step_size),
        max_steps=max_steps,
        # A short step gains less in proportion, however far the maximum is.
        tolerance=tolerance and tolerance * min(step_size or 1, 1),
        patience=3,
        name="fit_picard",
        remedy="L became singular in this precision. Use float64, or a larger tolerance.",
    )
    return run.as_fit(LEnsemble(run.last.params))


def _default_start(observations: Observations) -> Any:
    directions = np.random.default_rng(0).standard_normal((observations.n, observations.n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    roots = observations.odds**0.5
    return roots[:, None] * roots[None] * (np.eye(observations.n) + directions @ directions.T) / 2


def _checked_start(L: Array, n: int) -> Array:
    if L.shape != (n, n):
        raise ValueError(f"initial must be {n} × {n}, one row for each item, not {L.shape}.")
    if is_tracing():
        return nan_unless(jnp.all(jnp.diagonal(linalg.cholesky(L)) > 0) & jnp.allclose(L, L.T), L)
    validate(LEnsemble(L))
    if not jnp.all(jnp.diagonal(linalg.cholesky(L)) > 0):
        raise InvalidKernelError("initial is singular, and the iteration needs a positive definite L. Add a ridge.")
    return L


def _iteration(L: Array, batch: Batch, step_size: float | None) -> Method:
    """Its state is L, its objective, its L Δ L, the length to try, and whether the last was too long."""
    xp = arrays()

    def advance(state: tuple[Any, ...], step: Any) -> tuple[Any, Iterate]:
        *current, length, has_failed = state
        tried = xp.asarray(choose(has_failed, 1.0, length), L.dtype)
        *moved, is_definite = _advance(current[0], current[2], tried, batch)
        fails = (step > 0) & (tried > 1) & ~(fetched(is_definite) & (fetched(moved[1]) <= fetched(current[1])))
        if step_size is None:
            grown = choose((step > 0) & ~has_failed, xp.minimum(length * 1.3, 100), length)
            length = choose(fails, xp.maximum(length / 2, 1), grown)
        current = choose(fails, current, moved)
        return (*current, length, fails), Iterate(current[0], current[1], ~fails)

    length = np.asarray(step_size or 1, L.dtype)
    return Method((L, 0 * length, jnp.zeros_like(L), length, np.False_), advance)


@compiled()
def _advance(L: Array, direction: Array, length: Any, batch: Batch) -> tuple[Array, Array, Array, Array]:
    """The next L, its objective, its L Δ L, and whether it is positive definite up to rounding."""
    L = L + length * direction
    n = len(L)
    _, value, resolvent = linalg.slogdet_and_inverse(linalg.add_to_diagonal(L, 1.0))
    gradient = -resolvent

    def invert(items: Array) -> tuple[Array, Array]:
        block = L.at[items[:, None], items[None, :]].get(mode="clip")
        return linalg.slogdet_and_inverse(linalg.pad_with_identity(block, items < n))[1:]

    for indices, weights in batch:
        minors, inverses = map_in_chunks(invert, indices, max(tuning.ENTRIES_AT_ONCE // indices.shape[1] ** 2, 1))
        value -= jnp.sum(weights * minors)
        places = gradient.at[indices[:, :, None], indices[:, None, :]]
        gradient = places.add(weights[:, None, None] * inverses, mode="drop")
    ridged = linalg.add_to_diagonal(L, tolerances.rounding(L.dtype, n) * jnp.diagonal(L))
    return L, value, linalg.hermitian_part(L @ gradient @ L), jnp.all(jnp.diagonal(linalg.cholesky(ridged)) > 0)
