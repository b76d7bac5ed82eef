"""The sequential sampler (Launay, Galerne and Desolneux, algorithm 2) as a blocked factorisation.

O(n³) a draw for a dense kernel and O(n r²) for a low-rank one, Hermitian or not.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.errors import InvalidKernelError, Status, first_failure, status_of
from jdpp._base.pytree import static
from jdpp._base.tracing import compiled
from jdpp._matrices import Dense, Factorable, LowRank, Matrix, validity
from jdpp._numerics.polynomials import size_bound
from jdpp._processes import Process
from jdpp._sampling.no_eigenvectors import complement_factor, elimination
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset, from_mask

# A projection whose draw has the wrong size through rounding is drawn again, this often at most.
PROJECTION_ATTEMPTS = 8


class Sequential(Sampler):
    """Decides the items in order, each given the decisions before it."""

    _kernel: Matrix
    _diagonal: Array
    # The size of every draw if the kernel is a projection, else -1.
    _known_size: Array
    _hermitian: bool = static()

    method = "sequential"

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        return (
            None if dpp.traits.fixed_size is None else "it decides items one by one, which cannot hold the size fixed"
        )

    @classmethod
    def prepare(cls, dpp: Process) -> "Sequential":
        return _prepare(dpp)

    @property
    def entries_per_draw(self) -> int:
        return self._kernel.rank_bound**2 + self.n

    def _probabilities(self, uniforms: Array) -> Array:
        K = self._kernel
        if isinstance(K, LowRank):
            return elimination.eliminate_low_rank(K.factor, K.full_core, uniforms)
        return elimination.eliminate(K.dense(), uniforms, self._hermitian)

    def draw(self, key: Array) -> Subset:
        def attempt(key: Array) -> tuple[Array, Array]:
            uniforms = elimination.thresholds(key, self._diagonal)
            probabilities = self._probabilities(uniforms)
            if self._hermitian:
                status = first_failure(self.status, (jnp.any(jnp.isnan(probabilities)), Status.IMPRECISE))
            else:
                proper = elimination.within_unit_interval(probabilities, uniforms, self.precision)
                status = first_failure(self.status, (~proper, Status.INVALID_KERNEL))
            return elimination.accepted(probabilities, uniforms), status

        mask, status = draw_at_known_size(attempt, key, self.n, self._known_size)
        return from_mask(mask, self.max_size, status)

    def error(self, status: Status) -> Exception:
        if status != Status.INVALID_KERNEL:
            return super().error(status)
        return InvalidKernelError(
            "A conditional probability fell outside [0, 1] by more than rounding, so this kernel defines no "
            "process. jdpp.nonsymmetric can look for a witness, and shrink a kernel until it is valid."
        )


@compiled()
def _prepare(dpp: Process) -> Sequential:
    dpp = lax.stop_gradient(dpp).explicit()
    K: Factorable
    if complement_factor.has_likelihood_factor(dpp):
        factor = complement_factor.LikelihoodFactor.of(dpp.matrix.dense())
        K, status = Dense(factor.marginal_kernel()), factor.status(dpp)
    elif complement_factor.is_dense_marginal(dpp):
        K = dpp.factorable
        status = status_of(
            complement_factor.is_semi_definite(dpp) & validity.contraction_check(K, "K", dpp.noise_floor).holds
        )
    else:
        K = dpp.marginal_form().factorable
        status = status_of(jnp.all(jnp.isfinite(K.diagonal())))
    if dpp.hermitian:
        bound, known_size = size_facts(K)
    else:
        # The size of a nonsymmetric process is not a sum of independent indicators, so only the rank bounds it.
        bound, known_size = jnp.asarray(dpp.traits.rank_bound, jnp.int32), jnp.asarray(-1, jnp.int32)
    return Sequential(status, bound, dpp.n, dpp.traits.rank_bound, K, K.diagonal(), known_size, dpp.hermitian)


def size_facts(K: Factorable) -> tuple[Array, Array]:
    """A tail bound on the size under a Hermitian kernel, and the size of a projection or else -1."""
    mean = jnp.real(jnp.sum(K.diagonal()))
    variance = jnp.maximum(mean - K.squared_norm(), 0)
    is_projection = variance <= tolerances.rounding(K.dtype) * mean
    known_size = jnp.where(is_projection, jnp.round(mean), -1).astype(jnp.int32)
    return jnp.where(is_projection, known_size, size_bound(mean, variance, K.n)), known_size


def draw_at_known_size(
    attempt: Callable[[Array], tuple[Array, Array]], key: Array, n: int, known_size: Array
) -> tuple[Array, Array]:
    """The mask and status of `attempt`, repeated while rounding gives a projection's draw the wrong size."""

    def is_wrong(mask: Array, status: Array) -> Array:
        return (status == Status.OK) & (known_size >= 0) & (jnp.sum(mask) != known_size)

    def retry(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        number, pending, *kept = state
        fresh = attempt(jax.random.fold_in(key, number))
        mask, status = (jnp.where(pending, new, old) for new, old in zip(fresh, kept, strict=True))
        return number + 1, is_wrong(mask, status), mask, status

    state = jnp.zeros((), jnp.int32), jnp.array(True), jnp.zeros(n, bool), jnp.zeros((), jnp.int32)
    _, wrong, mask, status = loops.while_loop(
        lambda state: (state[0] < PROJECTION_ATTEMPTS) & any_in_batch(state[1]), retry, state
    )
    return mask, first_failure(status, (wrong, Status.IMPRECISE))
