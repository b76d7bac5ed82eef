"""The process of a marginal kernel."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import tolerances
from jdpp._base.checks import Check
from jdpp._base.errors import PrecisionError, precision_advice
from jdpp._base.precision import adopt
from jdpp._base.pytree import assign, static, unchecked
from jdpp._base.tracing import nan_unless
from jdpp._matrices import Dense, Factorable, LowRank, Matrix, MatrixLike, Ridge, unwrap, validity
from jdpp._matrices.decomposition import decompose
from jdpp._matrices.matrix import indicator_columns, mask_of
from jdpp._numerics import linalg
from jdpp._processes.forms import LikelihoodForm, SpectralForm
from jdpp._processes.kernel_process import KernelProcess, noise_per_atol
from jdpp._processes.process import Process, SplitForm, Traits, require_hermitian

NONSYMMETRIC_REMEDY = "For a nonsymmetric process pass hermitian=False."


def as_flag(hermitian: bool) -> bool:
    if hermitian not in (True, False):
        raise TypeError(f"hermitian must be True or False, not {hermitian!r}.")
    return bool(hermitian)


class Marginal(KernelProcess):
    """The DPP with P(A ⊆ X) = det K_A.

    Args:
        K: a dense, `LowRank`, `Gram` or `Ridge` matrix. If Hermitian, its eigenvalues lie in [0, 1].
        hermitian: False admits a nonsymmetric kernel.
        atol: the error that each entry came with, as after a subtraction or from a file of few digits. Eigenvalues
            that such errors could have pushed out of range count as rounding. One number.

    Attributes:
        K: the marginal kernel. `jdpp.as_dense` makes an array of it.
        atol: as given, or None. In the result of a transform it is the error that the computation added.

    Raises:
        ValueError: if K is not square.

    >>> import jdpp
    >>> float(jdpp.expected_size(jdpp.Marginal([[0.5, 0.2], [0.2, 0.25]])))
    0.75
    """

    K: Array | Matrix
    atol: Array | None
    hermitian: bool = static()  # type: ignore[override]

    _matrix_field = "K"

    def __init__(self, K: MatrixLike, hermitian: bool = True, *, atol: ArrayLike | None = None) -> None:
        self._assign_matrix(K, atol, per_item=False)
        assign(self, hermitian=as_flag(hermitian))

    @classmethod
    def computed(cls, K: Matrix, hermitian: bool, noise: Array) -> "Marginal":
        atol = lax.stop_gradient(noise) / noise_per_atol(K.n)
        adopt(marginal := unchecked(cls, K=unwrap(K), atol=atol, hermitian=hermitian), K)
        return marginal

    @property
    def traits(self) -> Traits:
        traits = super().traits
        return traits._replace(entries_per_weight=(2 * traits.rank_bound if traits.is_factored else self.n) ** 2)

    def _error_if_rounded(self, unit: float) -> Array:
        # Near the eigenvalue 1, float64 would show the rounding of a factor to first order.
        near_one = self.precision.is_widened * unit / 2 / noise_per_atol(self.n)
        return jnp.max(super()._error_if_rounded(unit), axis=-1) + near_one

    def light_checks(self) -> Iterator[Check]:
        yield from self.matrix.finite_checks("K")
        yield Check(
            self.noise_floor < tolerances.LOST_MASS,
            lambda: (
                f"K carries rounding errors of {self.noise_floor:.2g} from atol, its type, conditioning or "
                f"rescaling in {self.dtype}. Start from an LEnsemble.{precision_advice(self.dtype)}"
            ),
            PrecisionError,
        )
        if self.hermitian and not self.matrix.is_lazy:
            yield from validity.symmetry_checks(self.factorable, "K", self.noise_floor, NONSYMMETRIC_REMEDY)

    def checks(self, eigenvalues: Array | None = None) -> Iterator[Check]:
        explicit = self.explicit()
        yield from explicit.light_checks()
        if self.hermitian:
            yield from validity.definiteness_checks(explicit.factorable, "K", self.noise_floor, eigenvalues)
            yield validity.contraction_check(explicit.factorable, "K", self.noise_floor, eigenvalues)
        else:
            yield validity.diagonal_check(explicit.factorable, "K", self.noise_floor, 1)

    def log_weight(self, indices: Array) -> Array:
        return self.factorable.exact_event(indices).log(self.hermitian, self.precision)

    def log_normalizer(self) -> Array:
        return nan_unless(self.is_valid(), jnp.zeros((), self.real_dtype))

    def marginal_form(self) -> "Marginal":
        explicit = self.explicit()
        return nan_unless(explicit.is_valid(), explicit)

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        require_hermitian(self, "A spectral form")
        explicit = self.explicit()
        values, vectors, raw, lost, resolution, *_ = decompose(explicit.matrix, self.noise_floor, size, True)
        checks = tuple(explicit.checks(raw))
        return SpectralForm(vectors, 1 - values, values, jnp.zeros_like(lost), checks, lost, resolution)

    def likelihood_form(self) -> LikelihoodForm:
        if not self.hermitian:
            return self.inherit_precision(_nonsymmetric_pair(self.marginal_form().factorable, self.noise_floor))
        # Keeping an eigenvalue within rounding of 1 in L would drown all the others.
        near_one = self.slack(self.traits.rank_bound)
        return self.inherit_precision(
            LikelihoodForm.of_spectrum(self.spectral_form(), self.matrix.is_factored, near_one)
        )

    def split_form(self) -> SplitForm:
        assert isinstance(self.K, Ridge)
        present = jnp.minimum(self.K.shifts, 1)
        # `absent` has the rounding error of `present`, and too small a value would lift an eigenvalue above 1.
        absent = 1 - present + tolerances.rounding(self.dtype) * present
        return SplitForm(self._replace(K=self.K.base.weighted(lax.rsqrt(absent))), -jnp.log1p(-present))

    def scaled(self, log_factor: Array) -> Process:
        factor = jnp.exp(log_factor)
        update = self.marginal_form().factorable.resolvent(jnp.expm1(log_factor))
        scaled = update.matrix.scaled(factor)
        noise = self.noise_floor * jnp.maximum(factor, 1 / factor) + update.noise * _size_of(scaled)
        return self.computed(scaled, self.hermitian, noise)

    def log_tilted_total(self, log_factor: Array) -> Array:
        return self.marginal_form().factorable.resolvent(jnp.expm1(log_factor)).determinant.log_modulus

    def given(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        K, noise = self.marginal_form().factorable, self.noise_floor
        log_probability = jnp.zeros((), self.real_dtype)
        if len(exclude):
            absent, K, relative_noise = K.excluding(exclude)
            K = K.weighted(~mask_of(exclude, self.n)).explicit()
            log_probability += absent.log(self.hermitian, self.precision)
            # The solve magnifies what K already carried by as much as it magnifies rounding.
            noise += relative_noise * (_size_of(K) + noise / tolerances.rounding(self.dtype))
        if len(include):
            log_probability += _log_minor_above_noise(K, include, noise, self.hermitian)
            rest, noises = K.schur(include, noise)
            K = (
                rest.weighted(~mask_of(include, self.n))
                .explicit()
                .plus_gram(indicator_columns(include, self.n, K.dtype))
            )
            noise = jnp.max(noises)
        conditioned = self.computed(K, self.hermitian, noise)
        return nan_unless(jnp.isfinite(log_probability), conditioned), log_probability


def _nonsymmetric_pair(K: Factorable, floor: Array) -> LikelihoodForm:
    """L = (I - K)⁻¹ - I, with the singular directions of I - K moved to the border. Carries no derivative."""
    basis, small = lax.stop_gradient(K).on_range()
    left, singular_values, right = linalg.svd(linalg.add_to_diagonal(-small, 1.0))
    singular = singular_values <= validity.leeway(K, jnp.maximum(singular_values[0], 1), floor)
    right = linalg.adjoint(right)
    # Where I - K is regular, (I - K)⁻¹ K keeps the digits of a small K.
    inverse = (right * jnp.where(singular, 0, 1 / singular_values)[None, :]) @ linalg.adjoint(left)
    L = jnp.where(jnp.any(singular), linalg.add_to_diagonal(inverse, -1.0), inverse @ small)
    right, left = (
        side * singular[None, :] if basis is None else basis @ (side * singular[None, :]) for side in (right, left)
    )
    return LikelihoodForm(Dense(L) if basis is None else LowRank(basis, L), right, singular, left)


def _size_of(K: Matrix) -> Array:
    """A cheap stand-in for the norm of a marginal kernel."""
    return jnp.minimum(jnp.sum(jnp.abs(K.diagonal())), 1)


def _log_minor_above_noise(K: Matrix, indices: Array, noise: Array, hermitian: bool) -> Array:
    """log det K_indices, or -inf where the noise in K could account for it."""
    keep = indices < K.n
    inverse = linalg.inverse(lax.stop_gradient(linalg.pad_with_identity(K.block(indices, indices), keep)))
    drowned = noise * linalg.norm(jnp.where(jnp.outer(keep, keep), inverse, 0)) >= 1
    minor = K.minor(indices)
    return minor._replace(error=jnp.where(drowned, jnp.inf, minor.error)).log(hermitian, K.precision)
