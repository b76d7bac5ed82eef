"""Projection DPPs."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdpp._base.checks import Check, all_hold
from jdpp._base.precision import assign_rounded
from jdpp._base.tracing import nan_unless
from jdpp._matrices import LowRank, Matrix
from jdpp._numerics import determinants
from jdpp._numerics.orthonormal import Span, span
from jdpp._processes import saddle
from jdpp._processes.forms import LikelihoodForm, SpectralForm
from jdpp._processes.marginal import Marginal
from jdpp._processes.process import Process, Traits


class Projection(Process):
    """The DPP of the orthogonal projection on the span of V: P(X = A) = |det V_A|² / det VᴴV.

    Args:
        V: (n, p), with independent columns that need not be orthonormal. Every sample has p items.

    Attributes:
        V: the columns, as given.

    >>> import jax, jdpp
    >>> jdpp.sample(jax.random.key(0), jdpp.Projection([[1, 1], [0, 0], [0, 2]])).to_list()
    [0, 2]
    """

    V: Array

    hermitian = True

    _item_arrays = ("V",)

    def __init__(self, V: ArrayLike) -> None:
        assign_rounded(self, V=saddle.as_columns(V))

    @property
    def matrix(self) -> Matrix:
        return self.inherit_precision(LowRank(self.V))

    @property
    def traits(self) -> Traits:
        return super().traits._replace(rank_bound=min(self.V.shape[-2:]))

    @property
    def _active(self) -> Array:
        return jnp.ones(self.V.shape[1], bool)

    def can_widen(self) -> bool:
        return super().can_widen() and saddle.is_independent_as_given(self, self._active)

    def light_checks(self) -> Iterator[Check]:
        return saddle.column_checks(self.V, self._active, span(self.V))

    def _span(self) -> Span:
        V_span = span(self.V)
        return nan_unless(all_hold(saddle.column_checks(self.V, self._active, V_span)), V_span)

    def log_weight(self, indices: Array) -> Array:
        p = self.V.shape[1]
        first = jnp.pad(indices, (0, p), constant_values=self.n)[:p]
        rows, magnitude, log_column_scale = saddle.scaled_rows(self.V, first)
        minor = determinants.determinant(rows, magnitude)
        log_modulus = minor._replace(phase=jnp.ones_like(minor.error)).log(True, self.precision)
        return jnp.where(jnp.sum(indices < self.n) == p, 2 * log_modulus + log_column_scale, -jnp.inf)

    def log_normalizer(self) -> Array:
        return self._span().log_gram_determinant

    def marginal_form(self) -> Marginal:
        return self.inherit_precision(Marginal(LowRank(self._span().basis)))

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        V_span = span(self.V)
        basis = LowRank(V_span.basis).factor
        on = jnp.full(basis.shape[1], self.V.shape[1] > 0, self.real_dtype)
        checks = tuple(saddle.column_checks(self.V, self._active, V_span))
        return SpectralForm(basis, 1 - on, on, V_span.log_gram_determinant, checks)

    def likelihood_form(self) -> LikelihoodForm:
        return LikelihoodForm(self.inherit_precision(LowRank(self.V[:, :0])), self.V, self._active)

    def scaled(self, log_factor: Array) -> Process:
        return self
