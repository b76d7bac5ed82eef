"""A few draws of a fixed size from a dense kernel, for the price of a Cholesky factorisation.

A draw from DPP(αL) that has k items follows the k-DPP, whatever α is, and all tries share the factor of thinning.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tuning
from jdpp._base.errors import Status, first_failure
from jdpp._base.tracing import any_lane, compiled
from jdpp._matrices.pivoted import pivoted
from jdpp._numerics import linalg, polynomials
from jdpp._processes import Process
from jdpp._sampling.rejection import Rejection
from jdpp._sampling.size_rejection import SizedSequential
from jdpp._sampling.thinning import Thinning
from jdpp._subset import Subset


class SizedThinning(SizedSequential):
    """Rejection on the size. Where that fails, as near the numerical rank, the eigenvectors decide after all."""

    _process: Process

    method = "thinning"

    @staticmethod
    def is_worthwhile(dpp: Process) -> bool:
        size, is_dense = (
            dpp.traits.fixed_size,
            dpp.varying.traits.is_l_ensemble and not (dpp.traits.is_factored or dpp.traits.is_ridged),
        )
        return is_dense and dpp.n >= tuning.THINNED_FIXED_SIZE_FROM and 0 < (size or 0) <= dpp.n // tuning.THINNED_SHARE

    @classmethod
    def prepare(cls, dpp: Process) -> "SizedThinning":
        return _prepare(dpp)._replace(_process=dpp)

    def _draw_group(self, keys: Array) -> Subset:
        first_keys, second_keys = (jax.vmap(jax.random.fold_in, (0, None))(keys, number) for number in range(2))
        subsets = super()._draw_group(first_keys)
        failed = subsets.status != Status.OK

        def by_eigenvectors() -> Subset:
            others = Rejection.prepare(self._process)._replace(max_size=self.max_size).draw_many(second_keys)
            return jax.tree.map(lambda new, old: jax.vmap(jnp.where)(failed, new, old), others, subsets)

        return loops.cond(any_lane(jnp.any(failed)), by_eigenvectors, lambda: subsets)


@compiled()
def _prepare(dpp: Process) -> SizedThinning:
    inner, size = lax.stop_gradient(dpp.varying).explicit(), dpp.traits.rank_bound
    log_tilt, has_rank = _log_tilt(inner, size)
    tilted = Thinning.prepare(inner.scaled(log_tilt))._replace(max_size=size)
    tries = jnp.asarray(tuning.THINNING_TRIES, jnp.int32)
    status = first_failure(tilted.status, (~has_rank, Status.IMPRECISE))
    return SizedThinning(status, jnp.asarray(size, jnp.int32), dpp.n, size, tries, tries, tilted, None)  # type: ignore[arg-type]


def _log_tilt(dpp: Process, size: int) -> tuple[Array, Array]:
    """log α for a mean size near `size`, from a partial Cholesky factor, and whether the rank allows that size."""
    steps = pivoted(dpp.matrix, 2 * size)
    leading = linalg.eigh(steps.rows @ linalg.adjoint(steps.rows))[0]
    rest = jnp.maximum(jnp.concatenate([leading, steps.residual]), 0)
    return polynomials.log_tilt_to_size(jnp.log(rest), size), steps.taken >= size
