"""A Hermitian process in diagonal form."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, tolerances
from jdpp._base.arguments import as_numbers
from jdpp._base.checks import Check
from jdpp._base.precision import assign_rounded
from jdpp._base.tracing import nan_unless
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import determinants, linalg
from jdpp._numerics.linalg import adjoint
from jdpp._processes.forms import LikelihoodForm, SpectralForm
from jdpp._processes.marginal import Marginal
from jdpp._processes.process import Process, Traits


class Spectral(Process):
    """The DPP with K = U diag(sigmoid(log_odds)) Uᴴ, as `to_spectral` returns it.

    The log-odds are the logarithms of L's eigenvalues, so they stay accurate where K's eigenvalues round to
    0 or 1. A vector with log-odds +inf is in every sample; one with -inf is in none, and may be anything.

    Args:
        eigenvectors: (n, r), orthonormal.
        log_odds: (r,).

    Attributes:
        eigenvectors: U.
        log_odds: the logarithms of L's eigenvalues.
        eigenvalues: those of K.

    >>> import jdpp
    >>> jdpp.to_spectral(jdpp.LEnsemble([[3.0, 0.0], [0.0, 1.0]])).eigenvalues.round(6).tolist()
    [0.75, 0.5]
    """

    eigenvectors: Array
    log_odds: Array

    hermitian = True

    _item_arrays = ("eigenvectors",)

    def __init__(self, eigenvectors: ArrayLike, log_odds: ArrayLike) -> None:
        vectors, odds = as_numbers(eigenvectors, "eigenvectors"), as_numbers(log_odds, "log_odds")
        if vectors.ndim < 2 or not vectors.size or odds.shape[-1:] != vectors.shape[-1:] or jnp.iscomplexobj(odds):
            raise ValueError(
                f"Spectral takes (n, r) eigenvectors and r real log-odds, not {jax.typeof(vectors)} and "
                f"{jax.typeof(odds)}."
            )
        assign_rounded(self, eigenvectors=vectors)
        assign_rounded(self, jnp.finfo(self.eigenvectors.dtype).dtype, log_odds=odds)

    @classmethod
    def of(cls, spectrum: SpectralForm, size: int | None) -> "Spectral":
        """The spectrum as a process; NaN unless it is valid at this `size`."""
        return cls(spectrum.vectors, jnp.where(spectrum.is_valid(size), spectrum.log_odds, jnp.nan))

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues of the marginal kernel."""
        return jax.nn.sigmoid(self.log_odds)

    @property
    def matrix(self) -> Matrix:
        return self.inherit_precision(LowRank(self.eigenvectors))

    @property
    def traits(self) -> Traits:
        return super().traits._replace(is_stacked=self.eigenvectors.ndim > 2 or self.log_odds.ndim > 1)

    def light_checks(self) -> Iterator[Check]:
        yield checks.finite(self.eigenvectors, "eigenvectors")
        yield checks.finite(self.eigenvalues, "log_odds")
        # One generic vector tests UᴴU = I in O(n r).
        used = self.log_odds > -jnp.inf
        probe = jnp.where(used, jnp.cos(jnp.arange(len(used), dtype=self.real_dtype) ** 2) + 2, 0)
        error = jnp.max(used * jnp.abs(adjoint(self.eigenvectors) @ (self.eigenvectors @ probe) - probe))
        yield Check(
            error < max(tolerances.accuracy(self.dtype) ** 0.5, self.slack(self.n)),
            lambda: f"The eigenvectors are not orthonormal (error {error:.2g}). Build them with to_spectral.",
        )

    def log_weight(self, indices: Array) -> Array:
        """A determinant of twice the subset's size: the likeliest vectors border the sum of the others."""
        keep = indices < self.n
        size, rank = jnp.sum(keep), len(self.log_odds)
        order = jnp.argsort(-self.log_odds)
        log_odds, rows = self.log_odds[order], take_rows(self.eigenvectors, indices)[:, order]
        leading, finite = jnp.arange(rank) < size, jnp.isfinite(log_odds)
        # Odds relative to the boundary between the two groups keep every entry within [0, 1].
        boundary = jnp.min(jnp.where(leading & finite, log_odds, jnp.inf))
        boundary = jnp.minimum(boundary, jnp.max(jnp.where(finite, log_odds, -jnp.inf)))
        relative = log_odds - lax.stop_gradient(jnp.where(jnp.isfinite(boundary), boundary, 0))
        others = (rows * jnp.exp(jnp.where(leading | ~finite, -jnp.inf, relative))[None, :]) @ adjoint(rows)
        width = min(len(indices), rank)
        border = (rows * jnp.exp(_log_sigmoid(relative) / 2)[None, :])[:, :width]
        corner = jnp.diag(jax.nn.sigmoid(-relative[:width]))
        lengths = jnp.sqrt(jnp.sum(linalg.abs_squared(rows) * (log_odds > -jnp.inf)[None, :], axis=1))
        border_size = jnp.broadcast_to(lengths[:, None], border.shape)
        others_size = determinants.entry_magnitude(others)
        minor = determinants.minor(
            jnp.block([[others, border], [adjoint(border), -corner]]),
            jnp.concatenate([keep, leading[:width]]),
            jnp.block([[others_size, border_size], [border_size.T, corner]]),
        )
        used = jnp.where(finite, _log_sigmoid(log_odds) - _log_sigmoid(jnp.where(finite, relative, 0)), 0)
        log_weight = minor.signed(size).log(True, self.precision) + jnp.sum(
            jnp.where(leading, used, _log_sigmoid(-log_odds))
        )
        return jnp.where(size <= jnp.sum(log_odds > -jnp.inf), log_weight, -jnp.inf)

    def log_normalizer(self) -> Array:
        return nan_unless(self.is_valid(), jnp.zeros((), self.real_dtype))

    def marginal_form(self) -> Marginal:
        roots = nan_unless(self.is_valid(), jnp.exp(_log_sigmoid(self.log_odds) / 2))
        return self.inherit_precision(Marginal(LowRank(self.eigenvectors * roots[None, :])))

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        order = jnp.argsort(-self.log_odds)
        off, on = jax.nn.sigmoid(-self.log_odds[order]), self.eigenvalues[order]
        return SpectralForm(self.eigenvectors[:, order], off, on, jnp.zeros((), on.dtype), tuple(self.checks()))

    def likelihood_form(self) -> LikelihoodForm:
        return self.inherit_precision(LikelihoodForm.of_spectrum(self.spectral_form(), factored=True, near_one=0.0))

    def scaled(self, log_factor: Array) -> Process:
        return self._replace(log_odds=self.log_odds + log_factor)

    def log_tilted_total(self, log_factor: Array) -> Array:
        return jnp.sum(jnp.log(jax.nn.sigmoid(-self.log_odds) + self.eigenvalues * jnp.exp(log_factor)))


def _log_sigmoid(log_odds: Array) -> Array:
    """With a zero derivative at both infinities."""
    infinite = jnp.isinf(log_odds)
    at_infinity = jnp.minimum(lax.stop_gradient(log_odds), 0)
    return jnp.where(infinite, at_infinity, jax.nn.log_sigmoid(jnp.where(infinite, 0, log_odds)))
