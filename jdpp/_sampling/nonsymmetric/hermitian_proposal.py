"""Low-rank nonsymmetric L-ensembles by rejection from a Hermitian one, at a cost per draw that does not depend on n.

Han, Gartrell, Gillenwater, Dohmatob and Karbasi, Scalable sampling for nonsymmetric determinantal point processes. With
S and A the Hermitian and skew parts of L, let L̂ = |S| + |A|. Then L = L̂^½ X L̂^½ for a contraction X, so
det L_Y ≤ det L̂_Y. A draw Y from L̂ is accepted with that ratio, which is the determinant of X compressed to the span of
Y's rows of L̂^½. The mean number of tries is the ratio of the normalisers.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances, tuning
from jdpp._base.batching import at_width
from jdpp._base.checks import all_hold
from jdpp._base.errors import InvalidKernelError, LimitError, Status, first_failure, status_of
from jdpp._base.randomness import fine_uniforms
from jdpp._base.tracing import compiled
from jdpp._matrices import LowRank
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import fourier, linalg, polynomials
from jdpp._numerics.linalg import adjoint
from jdpp._numerics.orthonormal import Orthonormalized, orthonormalize
from jdpp._processes import LEnsemble, Process
from jdpp._sampling.eigenvectors.rejection import Rejection
from jdpp._sampling.repeating import RepeatingSampler, enough_tries, verdict


class HermitianProposal(RepeatingSampler):
    """Thins the draws of the dominating Hermitian process."""

    _proposal: Rejection
    # The roots of L̂'s eigenvalues over the largest, and X in its eigenvectors.
    _roots: Array
    _contraction: Array
    # Whether L is real and S semi-definite, which proves that L defines a process.
    _is_certified: Array

    method = "rejection"

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        if isinstance(dpp.varying, LEnsemble) and isinstance(dpp.matrix, LowRank):
            return None
        return "a nonsymmetric process must be the LEnsemble of a LowRank for it"

    @classmethod
    def prepare(cls, dpp: Process) -> "HermitianProposal":
        return _prepare(dpp)

    def fitted_to(self, max_size: int) -> Self:
        return self._replace(max_size=max_size, _proposal=self._proposal.fitted_to(max_size))

    @property
    def entries_per_draw(self) -> int:
        return self._proposal.entries_per_draw

    def _try(self, key: Array) -> tuple[Array, Array]:
        proposed = self._proposal.draw(jax.random.fold_in(key, 0))
        if not proposed.max_size:
            return proposed.indices, proposed.status
        widths = self._proposal._widths
        ratio, doubt = at_width(proposed.size, widths, lambda width: self._ratio(proposed.indices[:width]))
        uniform = fine_uniforms(jax.random.fold_in(key, 1), 1, doubt.dtype)[0]
        is_weight = jnp.abs(ratio - jnp.maximum(jnp.real(ratio), 0).astype(ratio.dtype)) <= doubt
        status = verdict(uniform < jnp.real(ratio), ~is_weight)
        return proposed.indices, jnp.where(proposed.status == Status.OK, status, proposed.status)

    def _ratio(self, items: Array) -> tuple[Array, Array]:
        """det L_Y / det L̂_Y, and how far rounding may have moved it."""
        keep, roots = items < self.n, self._roots
        rows = take_rows(self._proposal._vectors, items) * roots.astype(self._contraction.dtype)[None, :]
        # The padding comes last, so it leaves the span of the others alone.
        basis = jnp.where(keep[None, :], linalg.qr(adjoint(rows))[0], 0)[:, : len(items)]
        compressed = linalg.pad_with_identity(adjoint(basis) @ self._contraction @ basis, keep)
        sign, log_modulus = linalg.slogdet(compressed)
        growth = jnp.sum(linalg.abs_squared(basis) / jnp.where(roots > 0, roots, 1)[:, None] ** 2)
        return sign * jnp.exp(log_modulus).astype(sign.dtype), self.precision.slack(roots.dtype, len(roots)) * (
            1 + growth
        )

    def error(self, status: Status) -> Exception:
        if status == Status.INVALID_KERNEL:
            return InvalidKernelError(
                "A proposed subset has a negative or complex weight, so this kernel defines no process. "
                "jdpp.nonsymmetric can look for a witness, and shrink a kernel until it is valid."
            )
        if status == Status.LOOP_LIMIT and not self.max_tries:
            return LimitError(
                f"A draw by rejection takes {self.expected_tries:.3g} tries on average. Use method='sequential', raise "
                "max_tries, or fit the kernel with a tries_penalty."
            )
        return super().error(status)


@compiled()
def _prepare(dpp: Process) -> HermitianProposal:
    dpp = lax.stop_gradient(dpp)
    L, size = dpp.matrix, dpp.traits.fixed_size
    assert isinstance(L, LowRank)

    def from_basis(basis: Orthonormalized) -> tuple[Array, Array, Array, Array]:
        rotation, *rest = _dominate(basis.coefficients * basis.independent.astype(L.dtype)[:, None], L)
        return basis.partial @ (basis.finish @ rotation), *rest  # type: ignore[return-value]

    if L.n < 2 * L.factor.shape[1]:
        basis, triangle = linalg.qr(L.factor)
        rotation, values, M, is_certified = _dominate(triangle, L)
        vectors = basis @ rotation
    else:
        vectors, values, M, is_certified = orthonormalize(L.factor, from_basis)
    log_odds = jnp.log(values)
    scale = jnp.ones_like(values[0]) if size is None else jnp.exp(polynomials.log_tilt_to_size(log_odds, size))
    expected = 1 / _acceptance(scale * values, scale.astype(M.dtype) * M, size)
    valid = all_hold(dpp.varying.checks()) & ((size or 0) <= jnp.sum(values > 0))
    error = tolerances.rounding(L.dtype) * values[0] + jnp.max(dpp.noise_floor)
    status = first_failure(status_of(valid), (~(scale * error <= tolerances.ROUGH_LOG), Status.IMPRECISE))
    proposal = Rejection.of_spectrum(vectors, log_odds, size)._replace(status=status)
    max_tries = jnp.where(expected <= tuning.MOST_EXPECTED_TRIES, enough_tries(expected), 0).astype(jnp.int32)
    inverses = jnp.where(values > 0, lax.rsqrt(values), 0).astype(M.dtype)
    roots = jnp.sqrt(values / jnp.where(values[0] > 0, values[0], 1))
    shared = status, proposal._size_bound, dpp.n, proposal.max_size, expected, max_tries
    return HermitianProposal(*shared, proposal, roots, M * inverses[:, None] * inverses[None, :], is_certified)


def _dominate(coefficients: Array, L: LowRank) -> tuple[Array, Array, Array, Array]:
    """For the factor Q @ coefficients: L̂'s eigenvectors in Q, its eigenvalues, L in them, and the certificate."""
    M = coefficients @ L.core_times(adjoint(coefficients))
    S = linalg.hermitian_part(M)
    parts, vectors = linalg.eigh(S)
    _, strengths, right = linalg.svd(M - S)
    dominating = (vectors * jnp.abs(parts).astype(M.dtype)[None, :]) @ adjoint(vectors)
    values, rotation = linalg.eigh(dominating + adjoint(right) @ (strengths.astype(M.dtype)[:, None] * right))
    noise, rotation = tolerances.rounding(M.dtype, len(M)) * values[-1], rotation[:, ::-1]
    is_certified = (parts[0] >= -noise) & (not jnp.iscomplexobj(M))
    return rotation, jnp.where(values > noise, values, 0)[::-1], adjoint(rotation) @ M @ rotation, is_certified


def _acceptance(values: Array, M: Array, size: int | None) -> Array:
    """The normaliser of M over that of diag(values), at a size that is typical of the latter."""
    log_total = jnp.sum(jnp.log1p(values))

    def share(z: Array) -> Array:
        sign, log_modulus = linalg.slogdet(linalg.add_to_diagonal(z * M.astype(z.dtype), 1.0))
        return sign * jnp.exp(log_modulus - log_total).astype(z.dtype)

    if size is None:
        return jnp.minimum(jnp.abs(share(jnp.ones((), M.dtype))), 1)
    coefficient = fourier.coefficient(
        lambda z: share(z.astype(jnp.result_type(z, M))), size, len(M) + 1 | 1, values.dtype
    )
    probability = polynomials.poisson_binomial_table(1 / (1 + values), values / (1 + values), size)[-1, -1]
    return jnp.clip(coefficient / jnp.where(probability > 0, probability, 1), 0, 1)
