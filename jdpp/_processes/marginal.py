"""The process of a marginal kernel."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import linalg, tolerances
from jdpp._base.checks import Check
from jdpp._base.errors import PrecisionError, precision_advice
from jdpp._base.pytree import static
from jdpp._base.tracing import nan_unless
from jdpp._matrices import Dense, LowRank, Matrix, MatrixLike, unwrap, validity, wrap
from jdpp._matrices.matrix import indicator_columns, mask_of
from jdpp._matrices.spectrum import decompose
from jdpp._matrices.wrapping import half_precision_noise, rounding_unit
from jdpp._processes.process import Pair, Process, require_hermitian
from jdpp._processes.spectrum import Spectrum

NONSYMMETRIC_REMEDY = "For a nonsymmetric process pass hermitian=False."


def as_flag(hermitian: bool) -> bool:
    if hermitian not in (True, False):
        raise TypeError(f"hermitian must be True or False, not {hermitian!r}.")
    return bool(hermitian)


class Marginal(Process):
    """The DPP with P(A ⊆ X) = det K_A.

    Args:
        K: a dense, `LowRank` or `Gram` matrix. If Hermitian, its eigenvalues lie in [0, 1].
        hermitian: False admits a nonsymmetric kernel.

    >>> import jdpp
    >>> float(jdpp.expected_size(jdpp.Marginal([[0.5, 0.2], [0.2, 0.25]])))
    0.75
    """

    K: Array | Matrix
    # Rounding error that K inherited from the computation that made it, if the library made it.
    _noise: Array | None
    hermitian: bool = static()  # type: ignore[override]

    def __init__(self, K: MatrixLike, hermitian: bool = True) -> None:
        matrix = wrap(K, "K")
        noise = half_precision_noise(K, matrix)
        self._assign(K=unwrap(matrix), _noise=None if noise is None else noise.max(-1), hermitian=as_flag(hermitian))

    @classmethod
    def _computed(cls, K: Matrix, hermitian: bool, noise: Array) -> "Marginal":
        return cls._unchecked(K=unwrap(K), _noise=lax.stop_gradient(noise), hermitian=hermitian)

    @property
    def _matrix(self) -> Matrix:
        return wrap(self.K)

    @property
    def _rounding_near_one(self) -> float:
        return tolerances.rounding(self.dtype, self.n)

    @property
    def _entries_per_weight(self) -> int:
        return (2 * self._rank_bound if self._matrix._is_factored else self.n) ** 2

    def _widened(self, wide: Self) -> Self:
        # Near the eigenvalue 1, rounding a factor has an effect of first order.
        noise = self._with_storage_noise(wide)
        return wide._replace(_noise=None if noise is None else jnp.max(noise) + rounding_unit(self._matrix) / 2)

    def _explicit(self) -> Self:
        return self._replace(K=unwrap(self._matrix._explicit()))

    def _light_checks(self) -> Iterator[Check]:
        yield from self._matrix._finite_checks("K")
        yield Check(
            self._floor < tolerances.LOST_MASS,
            lambda: (
                f"K carries rounding errors of {self._floor:.2g} from its type, or from conditioning or rescaling in "
                f"{self.dtype}. Start from an LEnsemble.{precision_advice(self.dtype)}"
            ),
            PrecisionError,
        )
        if self.hermitian and not self._matrix._is_lazy:
            yield from validity.symmetry_checks(self._matrix, "K", self._floor, NONSYMMETRIC_REMEDY)

    def _checks(self, eigenvalues: Array | None = None) -> Iterator[Check]:
        explicit = self._explicit()
        yield from explicit._light_checks()
        if self.hermitian:
            yield from validity.definiteness_checks(explicit._matrix, "K", self._floor, eigenvalues)
            yield validity.contraction_check(explicit._matrix, "K", self._floor, eigenvalues)
        else:
            yield validity.diagonal_check(explicit._matrix, "K", self._floor, 1)

    def _log_weight(self, indices: Array) -> Array:
        return self._matrix._explicit()._exact_event(indices).log(self.hermitian)

    def _log_normalizer(self) -> Array:
        return nan_unless(self._is_valid(), jnp.zeros((), self._real_dtype))

    def _marginal(self) -> "Marginal":
        explicit = self._explicit()
        return nan_unless(explicit._is_valid(), explicit)

    def _spectrum(self, size: Array | int | None = None) -> Spectrum:
        require_hermitian(self, "A spectral form")
        explicit = self._explicit()
        values, vectors, raw, lost, resolution = decompose(explicit._matrix, self._floor, size, True)
        checks = tuple(explicit._checks(raw))
        return Spectrum(vectors, 1 - values, values, jnp.zeros_like(lost), checks, lost, resolution)

    def _pair(self) -> Pair:
        if not self.hermitian:
            return _nonsymmetric_pair(self._marginal()._matrix, self._floor)
        # Keeping an eigenvalue within rounding of 1 in L would drown all the others.
        near_one = tolerances.slack(self.dtype, self._rank_bound)
        return Pair.of_spectrum(self._spectrum(), self._matrix._is_factored, near_one)

    def _scaled(self, log_factor: Array) -> Process:
        factor = jnp.exp(log_factor)
        update = self._marginal()._matrix._resolvent(jnp.expm1(log_factor))
        scaled = update.matrix._scaled(factor)
        noise = self._floor * jnp.maximum(factor, 1 / factor) + update.noise * _size_of(scaled)
        return self._computed(scaled, self.hermitian, noise)

    def _log_tilted_total(self, log_factor: Array) -> Array:
        return self._marginal()._matrix._resolvent(jnp.expm1(log_factor)).determinant.log_modulus

    def _given(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        K, noise = self._marginal()._matrix, self._floor
        log_probability = jnp.zeros((), self._real_dtype)
        if len(exclude):
            absent, K, relative_noise = K._excluding(exclude)
            K = K._weighted(~mask_of(exclude, self.n))
            log_probability += absent.log(self.hermitian)
            # The solve magnifies what K already carried by as much as it magnifies rounding.
            noise += relative_noise * (_size_of(K) + noise / tolerances.rounding(self.dtype))
        if len(include):
            log_probability += _log_minor_above_noise(K, include, noise, self.hermitian)
            K, noises = K._schur(include, noise)
            K = K._weighted(~mask_of(include, self.n))._plus_gram(indicator_columns(include, self.n, K.dtype))
            noise = jnp.max(noises)
        conditioned = self._computed(K, self.hermitian, noise)
        return nan_unless(jnp.isfinite(log_probability), conditioned), log_probability


def _nonsymmetric_pair(K: Matrix, floor: Array) -> Pair:
    """L = (I - K)⁻¹ - I, with the singular directions of I - K moved to the border. Carries no derivative."""
    basis, small = lax.stop_gradient(K)._on_range()
    left, singular_values, right = linalg.svd(linalg.add_to_diagonal(-small, 1.0))
    singular = singular_values <= validity.leeway(K, jnp.maximum(singular_values[0], 1), floor)
    right = linalg.adjoint(right)
    # Where I - K is regular, (I - K)⁻¹ K keeps the digits of a small K.
    inverse = (right * jnp.where(singular, 0, 1 / singular_values)[None, :]) @ linalg.adjoint(left)
    L = jnp.where(jnp.any(singular), linalg.add_to_diagonal(inverse, -1.0), inverse @ small)
    right, left = (
        side * singular[None, :] if basis is None else basis @ (side * singular[None, :]) for side in (right, left)
    )
    return Pair(Dense(L) if basis is None else LowRank(basis, L), right, singular, left)


def _size_of(K: Matrix) -> Array:
    """A cheap stand-in for the norm of a marginal kernel."""
    return jnp.minimum(jnp.sum(jnp.abs(K._diagonal())), 1)


def _log_minor_above_noise(K: Matrix, indices: Array, noise: Array, hermitian: bool) -> Array:
    """log det K_indices, or -inf where the noise in K could account for it."""
    keep = indices < K.n
    inverse = linalg.inverse(lax.stop_gradient(linalg.pad_with_identity(K._block(indices, indices), keep)))
    drowned = noise * linalg.norm(jnp.where(jnp.outer(keep, keep), inverse, 0)) >= 1
    minor = K._minor(indices)
    return minor._replace(error=jnp.where(drowned, jnp.inf, minor.error)).log(hermitian)
