"""The exact variance of a sum over a sample."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import loops, tolerances
from jdpp._base.arguments import as_numbers
from jdpp._base.batching import any_in_batch
from jdpp._base.checks import finite
from jdpp._base.coordinates import rounded_away
from jdpp._base.dispatch import dispatch
from jdpp._base.labels import require_aligned
from jdpp._base.precision import Rounded, assign_rounded
from jdpp._base.pytree import unchecked
from jdpp._base.tracing import compiled, is_concrete, nan_unless, with_derivative_of
from jdpp._matrices import Factorable, LowRank, Matrix, Ridge
from jdpp._numerics import linalg
from jdpp._operations.moments import inclusion_probabilities, size_covariances
from jdpp._processes import Design, Process, Projection, require_process, size_law
from jdpp._processes.generating import cyclic_product
from jdpp.estimation._totals import as_values, in_one_type


def variance(dpp: Process, values: ArrayLike) -> Float[Array, "..."]:
    """The exact variance of `total(dpp, X, values)` over the draws X.

    With π the inclusion probabilities and u = values / π, it is Σ π_i u_i² - Σ K_ij K_ji u_i u_j. At a fixed size the
    exact pair probabilities take the place of K's. Each column of values costs O(n r²) at rank r, and O(n) for a
    `design`. A dense kernel costs O(n³) once, or at a fixed size for each column.

    Args:
        dpp: any process.
        values: (n, ...).

    Returns:
        The variance of each entry of the estimate, of shape `values.shape[1:]`.

    Raises:
        InvalidKernelError: if the process is not valid, or a value is not finite.

    Example:
        >>> import jdpp
        >>> one_of_two = jdpp.Marginal([[0.5, 0.5], [0.5, 0.5]])
        >>> jdpp.estimation.variance(one_of_two, [[1.0, 1.0], [1.0, 3.0]]).tolist()
        [0.0, 4.0]
    """
    require_aligned(dpp=None, values=values)
    assign_rounded(given := unchecked(_Values, has_lost_digits=None), array=as_numbers(values, "values"))
    as_values(given.array, require_process(dpp).n)
    if not is_concrete(given) and not is_concrete(lost := rounded_away(values, given.array)):
        given = given._replace(has_lost_digits=jnp.any(lost))
    return dispatch(_variance, dpp, given, checks=lambda _, given: [finite(given.array, "values")])


class _Values(Rounded):
    """With the digits that a large offset pushes out of float32."""

    array: Array
    # Of traced integers, whose digits no later attempt brings back.
    has_lost_digits: Array | None


@compiled()
def _variance(dpp: Process, given: _Values) -> Array:
    values, chances = given.array, inclusion_probabilities(dpp)[:, None]
    columns = values.reshape(dpp.n, -1).astype(chances.dtype)
    terms = columns * jnp.where(chances > 0, 1 / jnp.where(chances > 0, chances, 1), 0)
    # A constant adds only what the size varies, and a large one would cancel all digits.
    mass = jnp.sum(chances)
    mean = jnp.sum(chances * terms, axis=0) / jnp.where(mass > 0, mass, 1)
    centred, size, unit = terms - mean[None, :], dpp.traits.fixed_size, tolerances.rounding(chances.dtype)
    squares = jnp.sum(chances * centred**2, axis=0)
    # What the rounding of the terms adds to their spread, and then what cancels.
    error = 2 * unit * jnp.abs(mean) * jnp.sqrt(squares) + mass * (unit * mean) ** 2
    if isinstance(dpp, Design):
        result = dpp.variance_of_sum(terms)
    elif size is not None:
        result, error = squares + _pairs_given_size(dpp.varying.explicit(), size, centred), error + unit * squares
    else:
        K = dpp.marginal_form().factorable
        result, error = squares - jnp.real(_repulsion(K, centred)), error + unit * squares
        if not isinstance(dpp, Projection):
            result, error = _plus_constant(dpp, K, centred, mean, result), error + unit * mass * mean**2
    result = with_derivative_of(lambda x: jnp.maximum(x, 0), lambda x: x)(result)
    is_strict = dpp.precision.is_provisional | (False if given.has_lost_digits is None else given.has_lost_digits)
    valid = ~jnp.any(jnp.isnan(chances)) & ~(is_strict & _is_rough(error, result))
    return in_one_type(nan_unless(valid, result), values)[0].reshape(values.shape[1:])


def _is_rough(error: Array, result: Array) -> Array:
    return jnp.any(error > tolerances.ROUGH_LOG * result)


def _plus_constant(dpp: Process, K: Factorable, centred: Array, mean: Array, of_centred: Array) -> Array:
    """The variance with `mean` added to each term. It acts through (K - K²)_ii, an item's covariance with the size."""

    def with_covariances(covariances: Array) -> Array:
        return of_centred + mean * (2 * covariances @ centred + mean * jnp.sum(covariances))

    def by_spectrum() -> Array:
        """Eigenvalues within rounding of 1 add exactly nothing."""
        spectrum = lax.stop_gradient(dpp).spectral_form()
        absent, present = spectrum.probabilities
        return linalg.abs_squared(spectrum.vectors) @ (absent * present)

    covariances = size_covariances(K)
    if dpp.hermitian and not (dpp.traits.is_ridged or dpp.precision.is_provisional):
        noise = dpp.slack(K.n) * jnp.sum(jnp.abs(K.diagonal())) + K.n * jnp.max(dpp.noise_floor)
        is_rough = any_in_batch(_is_rough(noise * mean**2, with_covariances(covariances)))
        fixed = lax.stop_gradient(covariances)
        covariances = (covariances - fixed) + loops.cond(is_rough, by_spectrum, lambda: fixed)
    return with_covariances(covariances)


def _repulsion(K: Matrix, terms: Array) -> Array:
    """Σ K_ij K_ji u_i u_j for each column u."""
    terms = terms.astype(K.dtype)
    if isinstance(K, Ridge):
        shifts = K.shifts.astype(K.dtype)
        return _repulsion(K.base, terms) + (shifts * (2 * K.base.diagonal() + shifts)) @ terms**2
    if not isinstance(K, LowRank):
        return jnp.sum(terms * ((K.dense() * K.dense().T) @ terms), axis=0)

    def of_column(column: Array) -> Array:
        small = cyclic_product(K, column)
        return jnp.sum(small * small.T)

    return lax.map(jax.checkpoint(of_column), terms.T)


def _pairs_given_size(dpp: Process, size: int, terms: Array) -> Array:
    """Σ P(i and j in X) u_i u_j over i ≠ j, given the size."""

    def by_solves(dpp: Process, terms: Array) -> Array:
        def pairs(z: Array, R: Matrix) -> Array:
            return z**2 * ((R.diagonal() @ terms.astype(R.dtype)) ** 2 - _repulsion(R, terms))

        return size_law.given_size(dpp, size, pairs)

    def by_spectrum(dpp: Process, terms: Array) -> Array:
        vectors, together = size_law.eigenvector_pairs(dpp, size)

        def of_column(column: Array) -> Array:
            small = cyclic_product(LowRank(vectors), column.astype(vectors.dtype))
            diagonal = jnp.real(jnp.diagonal(small))
            return jnp.sum(together * (jnp.outer(diagonal, diagonal) - linalg.abs_squared(small)))

        return lax.map(of_column, terms.T)

    has_spectrum = dpp.hermitian and not dpp.traits.is_ridged
    return (with_derivative_of(by_spectrum, by_solves) if has_spectrum else by_solves)(dpp, terms)
