"""The law of the size of a process, and the tilt that moves it.

The size of a Hermitian process is a sum of independent Bernoulli variables, one for each eigenvector. A ridge over a
low-rank matrix has too many of them, and uses solves alone. Any other process goes through `generating`.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.tracing import compiled, nan_unless, with_curvature_of, with_derivative_of
from jdpp._matrices import LowRank, Matrix, Ridge
from jdpp._numerics import characteristic, fourier, linalg, polynomials
from jdpp._processes import generating, tilting
from jdpp._processes.forms import SpectralForm
from jdpp._processes.marginal import Marginal
from jdpp._processes.process import Process

# Takes a complex number z and a matrix R, and evaluates a probability for the marginal kernel z R.
Statistic = Callable[[Array, Matrix], Array]


def size_probabilities(dpp: Process) -> Array:
    """P(size = k) for k up to the rank bound."""
    if dpp.hermitian:
        spectrum = dpp.spectral_form()
        law = polynomials.poisson_binomial_table(*spectrum.probabilities, dpp.traits.rank_bound)[-1]
        return nan_unless(spectrum.is_valid(None), law)
    return generating.size_probabilities(dpp)


def generating_function(dpp: Process, x: Array) -> Array:
    """E x^size for a vector x."""

    def by_spectrum(dpp: Process, x: Array) -> Array:
        spectrum = dpp.spectral_form()
        absent, present = nan_unless(spectrum.is_valid(None), spectrum.probabilities)
        return jnp.prod(absent[None, :] + x[:, None] * present[None, :], axis=1)

    def by_determinants(dpp: Process, x: Array) -> Array:
        K = generating.cyclic_product(dpp.marginal_form().factorable)
        values = lax.map(lambda z: characteristic.plain_determinant(linalg.add_to_diagonal((z - 1) * K, 1.0)), x)
        return values if jnp.iscomplexobj(x) else jnp.real(values)

    return (with_derivative_of(by_spectrum, by_determinants) if dpp.hermitian else by_determinants)(dpp.explicit(), x)


def log_tilt_to_size(dpp: Process, size: int) -> Array:
    """A scale for `Process.scaled` under which `size` is typical. Carries no derivative."""
    dpp = lax.stop_gradient(dpp)
    if dpp.hermitian and dpp.traits.is_ridged:
        tilt, miss = tilting.by_marginal_kernels(dpp, size, tolerances.CLOSE_TO_SIZE)
        return nan_unless(jnp.abs(miss) <= 2 * tolerances.CLOSE_TO_SIZE, tilt)
    if dpp.hermitian:
        return polynomials.log_tilt_to_size(dpp.spectral_form(size).log_odds, size)
    return generating.Tilts.of(dpp).tilt_to_size(size)


def log_tilt_to_mean(dpp: Process, mean: Array) -> Array:
    """The scale for `Process.scaled` that gives this expected size; NaN if none does."""
    if not dpp.hermitian:
        return generating.log_tilt_to_mean(dpp, mean)

    def by_spectrum(dpp: Process, mean: Array) -> Array:
        spectrum = dpp.spectral_form(jnp.ceil(lax.stop_gradient(mean)).astype(jnp.int32))
        fewest, most = jnp.sum(spectrum.off == 0), jnp.sum(spectrum.on > 0)
        settled = (fewest == most) & (mean == most)
        tilt = jnp.where(settled, 0, polynomials.log_tilt(spectrum.log_odds, mean))
        present = jax.nn.sigmoid(spectrum.log_odds + tilt)
        variance = lax.stop_gradient(jnp.sum(present * jax.nn.sigmoid(-spectrum.log_odds - tilt)))
        reached = spectrum.is_resolved_at(tilt) & (settled | (fewest < mean) & (mean < most))
        # A Newton step of length zero, which carries the derivative of the root.
        miss = jnp.sum(present) - mean
        return nan_unless(reached, tilt - (miss - lax.stop_gradient(miss)) / jnp.where(variance > 0, variance, 1))

    def by_search(dpp: Process, mean: Array) -> Array:
        tolerance = tolerances.accuracy(mean.dtype) * mean
        tilt, miss = tilting.by_marginal_kernels(dpp, mean, tolerance)
        # A mean that is met only as the variance dies out is an end of the range.
        moving = tilting.moments(dpp, tilt)[1] > tolerances.SINGULAR_UNITS * tolerance
        return nan_unless(moving & (jnp.abs(miss) <= tolerances.SINGULAR_UNITS * tolerance), tilt)

    def by_solves(dpp: Process, mean: Array) -> Array:
        tilt = (by_search if dpp.traits.is_ridged else by_spectrum)(*lax.stop_gradient((dpp, mean)))
        # Each Newton step makes one more derivative right.
        for _ in range(2):
            found, variance = tilting.moments(dpp, tilt)
            tilt -= (found - mean) / jnp.where(variance > tolerances.rounding(mean.dtype) * found, variance, jnp.inf)
        return tilt

    return (by_solves if dpp.traits.is_ridged else with_curvature_of(by_spectrum, by_solves))(dpp.explicit(), mean)


@compiled("size")
def log_size_weight(dpp: Process, size: int) -> Array:
    """log of the total weight of the subsets of this size; -inf if there is none, and NaN if that is unclear."""
    if not dpp.hermitian:
        return generating.make_typical(generating.Tilts.of(dpp), size).log_weight

    def by_spectrum(dpp: Process) -> Array:
        spectrum = dpp.spectral_form(size)
        log_weight = spectrum.log_scale + polynomials.log_coefficient(spectrum.off, spectrum.on, size)
        return jnp.where(spectrum.never_has(size), -jnp.inf, nan_unless(spectrum.is_valid(size), log_weight))

    def by_solves(dpp: Process) -> Array:
        tilt = log_tilt_to_size(dpp, size)
        K = dpp.scaled(tilt).marginal_form().factorable

        def total(z: Array) -> Array:
            determinant = K.resolvent(z - 1).determinant
            return determinant.phase * jnp.exp(determinant.log_modulus)

        probability = fourier.coefficient(total, size, _node_count(dpp, size), tilt.dtype)
        return jnp.log(probability) + dpp.log_tilted_total(tilt) - size * tilt

    if dpp.traits.is_ridged:
        return jnp.where(_is_out_of_range(dpp, size), -jnp.inf, by_solves(dpp))
    return with_curvature_of(by_spectrum, by_solves)(dpp.explicit())


def _is_out_of_range(dpp: Process, size: int) -> Array:
    """Whether the zeros and the ranks of a ridged process rule this size out."""
    matrix = dpp.matrix
    assert isinstance(matrix, Ridge)
    required = 0 if isinstance(dpp, Marginal) else jnp.sum(dpp.likelihood_form().active)
    rank = jnp.minimum(jnp.sum(matrix.diagonal() != 0), jnp.sum(matrix.shifts != 0) + matrix.base.rank_bound)
    return (size < required) | (size > required + rank)


def given_size(dpp: Process, size: int, statistic: Statistic) -> Array:
    """A probability of the process given its size, from the same probability of unconditioned kernels.

    Picking the coefficient of z^size by a Fourier sum writes the fixed-size law as a signed mixture of
    DPPs with kernels z K (I + (z - 1) K)⁻¹. It uses only solves, so it is smooth at repeated eigenvalues.
    """
    if dpp.hermitian:
        tilt, max_count, count = log_tilt_to_size(dpp, size), _node_count(dpp, size), None
        log_radius = jnp.zeros_like(tilt)
    else:
        typical = generating.make_typical(generating.Tilts.of(lax.stop_gradient(dpp)), size)
        tilt, max_count = (
            nan_unless(typical.probability > 0, typical.tilt),
            generating.all_nodes(dpp.traits.rank_bound, size),
        )
        count = typical.law.node_count(size, max_count)
        log_radius = generating.log_radius(count, tilt.dtype)
    K = dpp.scaled(tilt).marginal_form().factorable

    def at(node: Array) -> tuple[Array, Array]:
        z = jnp.exp(log_radius) * node
        determinant, resolvent, _ = K.resolvent(z - 1)
        weight = determinant.phase * jnp.exp(determinant.log_modulus - size * log_radius)
        return weight * statistic(z, resolvent), weight

    total, mass = fourier.coefficient(at, size, max_count, tilt.dtype, count)
    return total / mass


def given_size_by_spectrum(dpp: Process, size: int, statistic: Statistic) -> Array:
    """`given_size` for a Hermitian process, with one eigendecomposition in place of the solves."""
    spectrum = dpp.spectral_form(size)
    return _mixed_over_eigenvectors(dpp, spectrum, size, lambda z, odds: statistic(z, LowRank(spectrum.vectors, odds)))


def eigenvector_pairs(dpp: Process, size: int) -> tuple[Array, Array]:
    """The eigenvectors of a Hermitian process, and for each two the chance that a sample of `size` uses both."""
    spectrum = dpp.spectral_form(size)
    pairs = _mixed_over_eigenvectors(dpp, spectrum, size, lambda z, odds: z**2 * jnp.outer(odds, odds))
    return spectrum.vectors, jnp.where(jnp.eye(len(pairs), dtype=bool), 0, pairs)


def _mixed_over_eigenvectors(
    dpp: Process, spectrum: SpectralForm, size: int, statistic: Callable[[Array, Array], Array]
) -> Array:
    """The signed mixture of a `statistic` of z and the eigenvalues of R."""
    log_odds = spectrum.log_odds + polynomials.log_tilt_to_size(spectrum.log_odds, size)
    absent, present = jax.nn.sigmoid(-log_odds), jax.nn.sigmoid(log_odds)

    def at(z: Array) -> tuple[Array, Array]:
        factors = absent + z * present
        weight = jnp.prod(factors)
        return weight * statistic(z, present / factors), weight

    total, mass = fourier.coefficient(at, size, _node_count(dpp, size), present.dtype)
    return nan_unless(spectrum.is_valid(size), total / mass)


def _node_count(dpp: Process, size: int) -> int:
    """Enough nodes that no other size of a Hermitian process aliases to `size`; odd, as K = I / 2 is singular at -1."""
    variance = max(min(size, dpp.traits.rank_bound - size), 0) + 1
    log_inverse_error = 5 - math.log(tolerances.epsilon(dpp.dtype))
    enough = math.ceil(polynomials.bernstein_margin(variance, log_inverse_error)) | 1
    return min(generating.all_nodes(dpp.traits.rank_bound, size), enough)
