"""The exact variance of a sum over a sample."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base.calls import call
from jdpp._base.checks import finite
from jdpp._base.tracing import compiled, nan_unless, with_derivative_of
from jdpp._matrices import LowRank, Matrix, Ridge
from jdpp._numerics import linalg
from jdpp._operations.moments import inclusion_probabilities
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
    values = as_values(values, require_process(dpp).n)
    return call(_variance, dpp, values, checks=lambda _, values: [finite(values, "values")])


@compiled()
def _variance(dpp: Process, values: Array) -> Array:
    chances = inclusion_probabilities(dpp)[:, None]
    columns = values.reshape(dpp.n, -1).astype(chances.dtype)
    terms = columns * jnp.where(chances > 0, 1 / jnp.where(chances > 0, chances, 1), 0)
    size = dpp.traits.fixed_size
    if size is not None or isinstance(dpp, Projection):
        # A constant adds nothing at a fixed size, and a large one would cancel all digits.
        mass = jnp.sum(chances)
        terms -= jnp.sum(chances * terms, axis=0, keepdims=True) / jnp.where(mass > 0, mass, 1)
    if isinstance(dpp, Design):
        result = dpp.variance_of_sum(terms)
    elif size is None:
        result = jnp.sum(chances * terms**2, axis=0) - jnp.real(_repulsion(dpp.marginal_form().factorable, terms))
    else:
        result = jnp.sum(chances * terms**2, axis=0) + _pairs_given_size(dpp.varying.explicit(), size, terms)
    result = with_derivative_of(lambda x: jnp.maximum(x, 0), lambda x: x)(result)
    return in_one_type(nan_unless(~jnp.any(jnp.isnan(chances)), result), values)[0].reshape(values.shape[1:])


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
