"""The process of a likelihood kernel."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdpp._base import tolerances
from jdpp._base.checks import Check, all_hold
from jdpp._base.precision import adopt
from jdpp._base.pytree import assign, static
from jdpp._base.tracing import nan_unless
from jdpp._matrices import Matrix, MatrixLike, Ridge, validity
from jdpp._matrices.decomposition import decompose
from jdpp._matrices.matrix import Update, indicator_columns, mask_of
from jdpp._processes.extended import Extended
from jdpp._processes.forms import LikelihoodForm, SpectralForm
from jdpp._processes.kernel_process import KernelProcess, noise_per_atol
from jdpp._processes.marginal import NONSYMMETRIC_REMEDY, Marginal, as_flag
from jdpp._processes.process import Process, SplitForm, Traits, require_hermitian


class LEnsemble(KernelProcess):
    """The DPP with P(X = A) = det L_A / det(I + L).

    Args:
        L: a dense, `LowRank`, `Gram` or `Ridge` matrix. If Hermitian, it is positive semi-definite.
        hermitian: False admits a nonsymmetric kernel.
        atol: the error that each entry came with, as after a subtraction or from a file of few digits. Eigenvalues
            that such errors could have pushed out of range count as rounding. One number, or one for each item.

    Attributes:
        L: the likelihood kernel. `jdpp.as_dense` makes an array of it.
        atol: as given, or None.

    Raises:
        ValueError: if L is not square.

    >>> import jax.numpy as jnp, jdpp
    >>> round(float(jnp.exp(jdpp.log_prob(jdpp.LEnsemble(jnp.eye(2)), [0]))), 6)
    0.25
    """

    L: Array | Matrix
    atol: Array | None
    hermitian: bool = static()  # type: ignore[override]

    _matrix_field = "L"

    def __init__(self, L: MatrixLike, hermitian: bool = True, *, atol: ArrayLike | None = None) -> None:
        self._assign_matrix(L, atol, per_item=True)
        assign(self, hermitian=as_flag(hermitian))

    @property
    def traits(self) -> Traits:
        return super().traits._replace(is_l_ensemble=self.hermitian)

    def light_checks(self) -> Iterator[Check]:
        yield from self.matrix.finite_checks("L")
        if self.hermitian and not self.matrix.is_lazy:
            yield from validity.symmetry_checks(
                self.factorable, "L", self.noise_floor, NONSYMMETRIC_REMEDY, definite=True
            )

    def checks(self, eigenvalues: Array | None = None) -> Iterator[Check]:
        explicit = self.explicit()
        yield from explicit.light_checks()
        if self.hermitian:
            yield from validity.definiteness_checks(explicit.factorable, "L", self.noise_floor, eigenvalues)
        else:
            yield validity.diagonal_check(explicit.factorable, "L", self.noise_floor)

    def _resolvent(self) -> Update:
        explicit = self.explicit()
        L = explicit.factorable
        update = L.definite_resolvent(self.noise_floor) if self.hermitian else L.resolvent(1.0)
        if self.entry_error is not None and not self.hermitian:
            update = update._replace(noise=update.noise + jnp.max(self.noise_floor / (1 + jnp.abs(L.diagonal()))))
        resolved = jnp.isfinite(update.determinant.log(self.hermitian, self.precision)) & (
            update.determinant.error < tolerances.LOST_MASS
        )
        by_construction = self.matrix.is_semi_definite() if self.hermitian else None
        valid = explicit.is_valid() if by_construction is None else by_construction & all_hold(self.light_checks())
        return nan_unless(valid & resolved, update)

    def log_weight(self, indices: Array) -> Array:
        within_rank = jnp.sum(indices < self.n) <= self.traits.rank_bound
        return jnp.where(within_rank, self.matrix.minor(indices).log(self.hermitian, self.precision), -jnp.inf)

    def log_normalizer(self) -> Array:
        return self._resolvent().determinant.log_modulus

    def marginal_form(self) -> Marginal:
        _, K, noise = self._resolvent()
        marginal = Marginal.computed(K, self.hermitian, noise)
        return marginal if self.hermitian else marginal.marginal_form()

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        require_hermitian(self, "A spectral form")
        explicit = self.explicit()
        values, vectors, raw, lost, resolution, *_ = decompose(explicit.matrix, self.noise_floor, size, False)
        checks, is_definite = (
            tuple(explicit.checks(raw)),
            self.matrix.is_lazy and self.matrix.is_semi_definite() is not None,
        )
        return SpectralForm(
            vectors, jnp.ones_like(values), values, jnp.zeros_like(lost), checks, lost, resolution, is_definite
        )

    def likelihood_form(self) -> LikelihoodForm:
        return LikelihoodForm(self.matrix, jnp.zeros((self.n, 0), self.dtype), jnp.zeros(0, bool))

    def as_extended(self) -> Extended:
        extended = Extended(self.matrix, np.zeros((self.n, 0), self.dtype))._replace(L=self.L, atol=self.atol)
        adopt(extended, self, L="L", atol="atol")
        return extended

    def split_form(self) -> SplitForm:
        assert isinstance(self.L, Ridge)
        L, weights, rates = self.L.split()
        return SplitForm(self.with_matrix(L, weights**2), rates)

    def scaled(self, log_factor: Array) -> Process:
        factor = jnp.exp(log_factor)
        return self.with_matrix(self.matrix.scaled(factor), factor)

    def given(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        if self.hermitian or not len(include):
            given, log_minor = self._eliminated(include, exclude)
            return given, jnp.where(log_minor == -jnp.inf, -jnp.inf, log_minor + _log_ratio(given, self))
        rest = self._eliminated(include[:0], exclude)[0]
        conditioned, log_probability = rest.marginal_form().given(include, exclude[:0])
        return conditioned, log_probability + _log_ratio(rest, self)

    def _eliminated(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        """The conditioned process, and log det L_include, by which its weights fall short of this one's."""
        # Zeroed rows are exact, however improbable the exclusion is.
        allowed = ~mask_of(exclude, self.n)
        rest = self.with_matrix(self.matrix.weighted(allowed), allowed)
        if not len(include):
            return rest, jnp.zeros((), self.real_dtype)
        log_minor, free = rest.log_weight(include), ~mask_of(include, self.n)
        L, noise = rest.matrix.schur(include, rest.noise_floor)
        # Extended L-ensembles, section 3.4.1: unit vectors in V are items that every sample holds.
        given = Extended(L.weighted(free), indicator_columns(include, self.n, self.dtype), active=include < self.n)
        possible = jnp.isfinite(log_minor)
        if self.precision.is_provisional and self.real_dtype == jnp.float32 and not L.is_lazy:
            # Digits that cancel here are lost to every later call.
            possible &= jnp.all(~free | (noise <= tolerances.ROUGH_LOG * jnp.abs(L.diagonal())) | ~allowed)
        return nan_unless(possible, given._replace(atol=noise * free / noise_per_atol(self.n))), log_minor


def _log_ratio(part: Process, whole: Process) -> Array:
    return part.log_normalizer() - whole.log_normalizer()
