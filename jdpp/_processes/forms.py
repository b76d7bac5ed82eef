"""The spectral and likelihood forms of a process (Extended L-ensembles, corollary 3.3 and definition 2.7)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jdpp._base import tolerances
from jdpp._base.checks import Check, all_hold
from jdpp._base.errors import PrecisionError, Status, precision_advice
from jdpp._base.tracing import nan_unless
from jdpp._matrices import Dense, LowRank, Matrix
from jdpp._numerics.linalg import adjoint, hermitian_part


class SpectralForm(NamedTuple):
    """A mixture of projection DPPs on the orthonormal `vectors`.

    Using the set Y of them has weight exp(log_scale) · Π_{j in Y} on[j] · Π_{j not in Y} off[j]. Keeping
    both factors makes either end of the spectrum accurate. The odds on / off descend.

    The checks hold closures, so a spectrum lives inside one trace; `Spectral` is the form to pass around.
    """

    vectors: Array
    off: Array
    on: Array
    log_scale: Array
    checks: tuple[Check, ...]
    # The largest weight known to be lost to rounding, and the weight below which `on` is within its rounding error.
    lost: Array | float = 0.0
    resolution: Array | float = 0.0
    # Whether the kernel is known to be strictly definite, so that its numerical rank is the precision's doing.
    is_definite: bool = False

    @property
    def log_odds(self) -> Array:
        return _safe_log(self.on) - _safe_log(self.off)

    @property
    def probabilities(self) -> tuple[Array, Array]:
        """That each vector is left out, and that it is used."""
        return self.off / (self.off + self.on), self.on / (self.off + self.on)

    @property
    def rank(self) -> Array:
        """The number of vectors that a sample can use, as far as rounding resolves them."""
        return jnp.sum(self.on > self.resolution * self.off)

    def is_resolved_at(self, log_factor: Array) -> Array:
        """Whether the process stays valid when its odds are multiplied by exp(log_factor)."""
        factor = jnp.exp(log_factor)
        return self._replace(lost=self.lost * factor, resolution=self.resolution * factor).is_valid(None)

    def never_has(self, size: int) -> Array:
        """Whether the process is valid, and this size has probability zero beyond doubt."""
        is_clear = (self.resolution == 0) & (self.lost == 0) & jnp.all(jnp.isfinite(self.on))
        too_many = (size > self.rank) & (is_clear | (size > len(self.on)))
        return all_hold(self.checks) & (too_many | (size < jnp.sum(self.off == 0)))

    def all_checks(self, size: int | None) -> list[Check]:
        """Validity of the process, given its `size` if that is not None."""
        if size is None:
            return [*self.checks, self._loss_check(1.0), self._resolution_check()]
        always_selected, rank = jnp.sum(self.off == 0), self.rank
        marginal_odds = jnp.exp(self.log_odds[min(size, len(self.on)) - 1]) if size else jnp.inf

        def too_large() -> str:
            return (
                f"size={size} is above the numerical rank {rank} of the kernel in {self.on.dtype}, so every subset "
                f"of that size has a weight of zero or one lost in rounding. Lower size to {rank} or less, add "
                "features or a small multiple of the identity (jdpp.Ridge), or shorten the length scale. For a very "
                f"smooth kernel, use jdpp.flat_limit_expand, which serves a Gaussian at any length scale as epsilon=."
                f"{precision_advice(self.on.dtype)}"
            )

        def too_small() -> str:
            return f"size={size} is impossible: every sample of this process has at least {always_selected} items."

        return [
            *self.checks,
            self._loss_check(marginal_odds),
            Check(size <= rank, too_large),
            Check(size >= always_selected, too_small),
        ]

    def is_valid(self, size: int | None) -> Array:
        return all_hold(self.all_checks(size))

    def status(self, size: int | None) -> Array:
        """The `Status` of the first check that fails."""
        status = jnp.zeros((), jnp.int32)
        for place, check in enumerate(reversed(self.all_checks(size))):
            is_rank = self.is_definite and size is not None and place == 1
            reason = Status.IMPRECISE if check.error is PrecisionError or is_rank else Status.INVALID_KERNEL
            status = jnp.where(check.holds, status, int(reason))
        return status

    def _resolution_check(self) -> Check:
        def message() -> str:
            return (
                f"The kernel is too large for {self.on.dtype}: beside its largest eigenvalue, {jnp.max(self.on):.3g}, "
                f"those below {self.resolution:.3g} are lost to rounding, and samples depend on them. Scale "
                "the kernel down, or pass a factor of it as jdpp.LowRank, which resolves twice as many digits."
                + precision_advice(self.on.dtype)
            )

        return Check(jnp.logical_not(self.resolution > 1), message, PrecisionError)

    def _loss_check(self, smallest_relevant: Array | float) -> Check:
        def message() -> str:
            return (
                f"The kernel's eigenvalues span too many orders of magnitude for {self.on.dtype}: beside the "
                f"largest, {jnp.max(self.on):.3g}, one of about {self.lost:.3g} is lost in rounding. Narrow the "
                "range of the qualities, or pass a factor of the kernel as jdpp.LowRank, which resolves twice as many "
                f"digits.{precision_advice(self.on.dtype)}"
            )

        resolved = (self.lost <= tolerances.LOST_MASS * smallest_relevant) & jnp.all(jnp.isfinite(self.on))
        return Check(resolved, message, PrecisionError)


class LikelihoodForm(NamedTuple):
    """The likelihood form (L; V). Columns of V that are not `active` are zero and do not count.

    A nonsymmetric process has the saddle-point matrix [[L, V], [leftᴴ, 0]].
    """

    L: Matrix
    V: Array
    active: Array
    left: Array | None = None

    @classmethod
    def of_spectrum(cls, spectrum: SpectralForm, factored: bool, near_one: float) -> "LikelihoodForm":
        """Extended L-ensembles, theorem 2.10: eigenvalues within `near_one` of 1 go to the front of V."""
        always_selected = spectrum.probabilities[0] <= near_one
        odds = jnp.where(always_selected, 0, spectrum.on / jnp.where(always_selected, 1, spectrum.off))
        U = nan_unless(spectrum.is_valid(None), spectrum.vectors)
        roots = jnp.where(odds > 0, jnp.sqrt(jnp.where(odds > 0, odds, 1)), 0)
        L = LowRank(U * roots[None, :]) if factored else Dense(hermitian_part((U * odds[None, :]) @ adjoint(U)))
        return cls(L, jnp.where(always_selected[None, :], U, 0), always_selected)


def _safe_log(values: Array) -> Array:
    """log, with a zero derivative at zero."""
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1, values)))
