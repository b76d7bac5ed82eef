"""The process of a likelihood kernel."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array

from jdpp._base import attempt, tolerances
from jdpp._base.checks import Check
from jdpp._base.pytree import static
from jdpp._base.tracing import nan_unless
from jdpp._matrices import Matrix, MatrixLike, unwrap, validity, wrap
from jdpp._matrices.matrix import Update, indicator_columns, mask_of
from jdpp._matrices.spectrum import decompose
from jdpp._matrices.wrapping import half_precision_noise
from jdpp._processes.extended import Extended
from jdpp._processes.marginal import NONSYMMETRIC_REMEDY, Marginal, as_flag
from jdpp._processes.process import Pair, Process, require_hermitian
from jdpp._processes.spectrum import Spectrum


class LEnsemble(Process):
    """The DPP with P(X = A) = det L_A / det(I + L).

    Args:
        L: a dense, `LowRank` or `Gram` matrix. If Hermitian, it is positive semi-definite.
        hermitian: False admits a nonsymmetric kernel.

    >>> import jax.numpy as jnp, jdpp
    >>> round(float(jnp.exp(jdpp.log_prob(jdpp.LEnsemble(jnp.eye(2)), [0]))), 6)
    0.25
    """

    L: Array | Matrix
    # Rounding error that L came with, if that is more than its type's.
    _noise: Array | None
    hermitian: bool = static()  # type: ignore[override]

    def __init__(self, L: MatrixLike, hermitian: bool = True) -> None:
        matrix = wrap(L, "L")
        self._assign(L=unwrap(matrix), _noise=half_precision_noise(L, matrix), hermitian=as_flag(hermitian))

    @property
    def _matrix(self) -> Matrix:
        return wrap(self.L)

    @property
    def _is_hermitian_l_ensemble(self) -> bool:
        return self.hermitian

    def _widened(self, wide: Self) -> Self:
        return wide._replace(_noise=self._with_storage_noise(wide))

    def _explicit(self) -> Self:
        return self._replace(L=unwrap(self._matrix._explicit()))

    def _light_checks(self) -> Iterator[Check]:
        yield from self._matrix._finite_checks("L")
        if self.hermitian and not self._matrix._is_lazy:
            yield from validity.symmetry_checks(self._matrix, "L", self._floor, NONSYMMETRIC_REMEDY, definite=True)

    def _checks(self, eigenvalues: Array | None = None) -> Iterator[Check]:
        explicit = self._explicit()
        yield from explicit._light_checks()
        if self.hermitian:
            yield from validity.definiteness_checks(explicit._matrix, "L", self._floor, eigenvalues)
        else:
            yield validity.diagonal_check(explicit._matrix, "L", self._floor)

    def _resolvent(self) -> Update:
        explicit = self._explicit()
        L = explicit._matrix
        update = L._definite_resolvent(self._floor) if self.hermitian else L._resolvent(1.0)
        if self._noise is not None and not self.hermitian:
            update = update._replace(noise=update.noise + jnp.max(self._floor / (1 + jnp.abs(L._diagonal()))))
        resolved = jnp.isfinite(update.determinant.log(self.hermitian)) & (
            update.determinant.error < tolerances.LOST_MASS
        )
        return nan_unless(explicit._is_valid() & resolved, update)

    def _log_weight(self, indices: Array) -> Array:
        within_rank = jnp.sum(indices < self.n) <= self._rank_bound
        return jnp.where(within_rank, self._matrix._minor(indices).log(self.hermitian), -jnp.inf)

    def _log_normalizer(self) -> Array:
        return self._resolvent().determinant.log_modulus

    def _marginal(self) -> Marginal:
        _, K, noise = self._resolvent()
        marginal = Marginal._computed(K, self.hermitian, noise)
        return marginal if self.hermitian else marginal._marginal()

    def _spectrum(self, size: Array | int | None = None) -> Spectrum:
        require_hermitian(self, "A spectral form")
        explicit = self._explicit()
        values, vectors, raw, lost, resolution = decompose(explicit._matrix, self._floor, size, False)
        checks = tuple(explicit._checks(raw))
        return Spectrum(vectors, jnp.ones_like(values), values, jnp.zeros_like(lost), checks, lost, resolution)

    def _pair(self) -> Pair:
        return Pair(self._matrix, jnp.zeros((self.n, 0), self.dtype), jnp.zeros(0, bool))

    def _scaled(self, log_factor: Array) -> Process:
        factor = jnp.exp(log_factor)
        noise = None if self._noise is None else self._noise * factor
        return self._replace(L=unwrap(self._matrix._scaled(factor)), _noise=noise)

    def _given(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        if self.hermitian or not len(include):
            given, log_minor = self._eliminated(include, exclude)
            return given, jnp.where(log_minor == -jnp.inf, -jnp.inf, log_minor + _log_ratio(given, self))
        rest = self._eliminated(include[:0], exclude)[0]
        conditioned, log_probability = rest._marginal()._given(include, exclude[:0])
        return conditioned, log_probability + _log_ratio(rest, self)

    def _eliminated(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        """The conditioned process, and log det L_include, by which its weights fall short of this one's."""
        # Zeroed rows are exact, however improbable the exclusion is.
        allowed = ~mask_of(exclude, self.n)
        noise = None if self._noise is None else self._noise * allowed
        rest = self._replace(L=unwrap(self._matrix._weighted(allowed)), _noise=noise)
        if not len(include):
            return rest, jnp.zeros((), self._real_dtype)
        log_minor, free = rest._log_weight(include), ~mask_of(include, self.n)
        L, noise = rest._matrix._schur(include, rest._floor)
        # Extended L-ensembles, section 3.4.1: unit vectors in V are items that every sample holds.
        given = Extended(L._weighted(free), indicator_columns(include, self.n, self.dtype), active=include < self.n)
        possible = jnp.isfinite(log_minor)
        if attempt.current().provisional and self._real_dtype == jnp.float32 and not L._is_lazy:
            # Digits that cancel here are lost to every later call.
            possible &= jnp.all(~free | (noise <= tolerances.ROUGH_LOG * jnp.abs(L._diagonal())) | ~allowed)
        return nan_unless(possible, given._replace(_noise=noise * free)), log_minor


def _log_ratio(part: Process, whole: Process) -> Array:
    return part._log_normalizer() - whole._log_normalizer()
