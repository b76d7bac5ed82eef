"""Sequential thinning (Launay, Galerne and Desolneux, algorithm 3) for the price of one Cholesky factorisation.

With I - K = T Tᴴ, item k is never likelier than q_k = 1 - |T_kk|², whatever came before. So only blocks in
which some uniform falls below q are visited. There the sequential sampler is factoring T (I - W Wᴴ) Tᴴ with
W = T⁻¹ E for the accepted items E, a change of low rank, so T is never updated.

A draw is a function of the uniforms alone, and the plain sequential sampler computes the same function. It
therefore takes over, with no bias, wherever T breaks down or loses accuracy: at eigenvalues at or near 1.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.errors import Status, first_failure, status_of
from jdpp._base.tracing import compiled
from jdpp._matrices import Dense, validity
from jdpp._numerics import linalg
from jdpp._numerics.polynomials import size_bound
from jdpp._processes import Process
from jdpp._sampling.no_eigenvectors import complement_factor, elimination
from jdpp._sampling.no_eigenvectors.complement_factor import Blocks, ComplementFactor, LikelihoodFactor, MarginalFactor
from jdpp._sampling.no_eigenvectors.sequential import Sequential, draw_at_known_size, size_facts
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset, from_mask

# With more accepted items than this, thinning costs as much as the sequential sampler.
THINNING_RANK = 512


class _Walk(NamedTuple):
    items: Array
    size: Array
    gram: Array  # of the rows of W before the block
    carry: Array
    error: Array


class Thinning(Sampler):
    """Thins the dominating Bernoulli process, block by block."""

    _factor: ComplementFactor
    # Only for the sequential sampler to take over with; an L-ensemble forms it from T when that happens.
    _kernel: Array | None
    _known_size: Array

    method = "thinning"

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        return Sequential.obstacle(dpp) if dpp.hermitian else "it relies on the repulsion of a Hermitian kernel"

    @classmethod
    def prepare(cls, dpp: Process) -> "Thinning":
        sampler = _prepare(dpp)
        is_users_array = complement_factor.is_dense_marginal(dpp) and isinstance(dpp.matrix, Dense)
        return sampler._replace(_kernel=dpp.matrix.dense()) if is_users_array else sampler

    @property
    def entries_per_draw(self) -> int:
        return self.n**2

    def draw(self, key: Array) -> Subset:
        mask, status = draw_at_known_size(self._attempt, key, self.n, self._known_size)
        return from_mask(mask, self.max_size, status)

    def _attempt(self, key: Array) -> tuple[Array, Array]:
        diagonal = 1 - self._factor.pivots if self._kernel is None else jnp.diagonal(self._kernel)
        uniforms = elimination.thresholds(key, diagonal)
        thinned, error = self._thin(uniforms)
        reliable = (error < tolerances.accuracy(uniforms.dtype)) | (self.status != Status.OK)

        def sequentially() -> Array:
            K = (
                self._factor.marginal_kernel()
                if isinstance(self._factor, LikelihoodFactor)
                else cast(Array, self._kernel)
            )
            return jnp.where(reliable, thinned, elimination.eliminate(K, uniforms, hermitian=True))

        probabilities = loops.cond(any_in_batch(~reliable), sequentially, lambda: thinned)
        status = first_failure(self.status, (jnp.any(jnp.isnan(probabilities)), Status.IMPRECISE))
        return elimination.accepted(probabilities, uniforms), status

    def _thin(self, uniforms: Array) -> tuple[Array, Array]:
        """Probabilities that decide each item as its true one does, and an estimate of their rounding error."""
        blocks, capacity = Blocks.of(self.n), max(min(self.max_size, self.n, THINNING_RANK), 1)
        pivots = self._factor.pivots

        def has_overflowed(walk: _Walk) -> Array:
            """The draw has then failed whatever follows, so nothing more need be decided."""
            return walk.size > self.max_size

        def step(walk: _Walk, start: Array) -> tuple[_Walk, Array]:
            block_uniforms = lax.dynamic_slice_in_dim(uniforms, start, blocks.width)
            dominating = 1 - lax.dynamic_slice_in_dim(pivots, start, blocks.width)
            probabilities, error = loops.cond(
                any_in_batch(jnp.any(block_uniforms < dominating) & ~has_overflowed(walk)),
                lambda: self._visit(walk, start, block_uniforms),
                lambda: (dominating.astype(walk.gram.dtype), walk.error),
            )
            probabilities, error = (
                jnp.where(has_overflowed(walk), 0, probabilities),
                jnp.where(has_overflowed(walk), walk.error, error),
            )
            taken = elimination.accepted(probabilities, block_uniforms)
            slots = jnp.where(taken, walk.size + jnp.cumsum(taken, dtype=jnp.int32) - 1, capacity)
            items = walk.items.at[slots].set(start + jnp.arange(blocks.width, dtype=jnp.int32), mode="drop")
            carry, W = self._factor.advance(walk.carry, items, start, blocks.width)
            count = walk.size + jnp.sum(taken, dtype=jnp.int32)
            return _Walk(items, count, walk.gram + linalg.gram(W), carry, error), probabilities

        carry = self._factor.start(capacity)
        error = tolerances.epsilon(pivots.dtype) * self._factor.pivot_growth(blocks.head)
        gram = jnp.zeros((capacity, capacity), carry.dtype)
        walk = _Walk(jnp.full(capacity, self.n, jnp.int32), jnp.zeros((), jnp.int32), gram, carry, error)
        walk, head = loops.scan(step, walk, jnp.arange(0, blocks.head, blocks.width, dtype=jnp.int32))
        tail, error = self._visit(walk, blocks.head, uniforms[blocks.head :])
        tail, error = jnp.where(has_overflowed(walk), 0, tail), jnp.where(has_overflowed(walk), walk.error, error)
        is_followed = (walk.size <= capacity) | (capacity >= self.max_size)
        return jnp.concatenate([head.ravel(), tail]), jnp.where(is_followed, error, jnp.inf)

    def _visit(self, walk: _Walk, start: Array | int, uniforms: Array) -> tuple[Array, Array]:
        """The probabilities of one block's items, given the decisions before them."""
        untouched, Y = self._factor.block(walk.carry, walk.items, start, len(uniforms))
        solved = linalg.solve(linalg.add_to_diagonal(-walk.gram, 1.0), linalg.adjoint(Y))
        sizes = jnp.where(walk.items < self.n, jnp.maximum(jnp.real(jnp.diagonal(walk.gram)), 1), 0)
        error = tolerances.epsilon(Y.dtype) * jnp.max(sizes @ linalg.abs_squared(solved))
        return elimination.eliminate(untouched + Y @ solved, uniforms, hermitian=True), jnp.maximum(walk.error, error)


@compiled()
def _prepare(dpp: Process) -> Thinning:
    keeps_kernel = not (complement_factor.is_dense_marginal(dpp) and isinstance(dpp.matrix, Dense))
    dpp = lax.stop_gradient(dpp).explicit()
    if complement_factor.has_likelihood_factor(dpp):
        likelihood = LikelihoodFactor.of(dpp.matrix.dense())
        # Every draw lies inside the dominating process, so that one's tail bound serves.
        dominating = 1 - likelihood.pivots
        bound = size_bound(jnp.sum(dominating), jnp.sum(dominating * likelihood.pivots), dpp.n)
        return Thinning(likelihood.status(dpp), bound, dpp.n, dpp.n, likelihood, None, jnp.asarray(-1, jnp.int32))
    K = (dpp if complement_factor.is_dense_marginal(dpp) else dpp.marginal_form()).matrix.dense()
    factor = MarginalFactor.of(K)
    if complement_factor.is_dense_marginal(dpp):
        below_one = loops.cond(
            any_in_batch(~factor.proves_contraction()),
            lambda: validity.contraction_check(dpp.inherit_precision(Dense(K)), "K", dpp.noise_floor).holds,
            lambda: jnp.array(True),
        )
        # The branch also keeps the two factorisations from competing for the same threads.
        valid = below_one & loops.cond(
            any_in_batch(jnp.asarray(below_one)),
            lambda: complement_factor.is_semi_definite(dpp),
            lambda: jnp.array(False),
        )
    else:
        valid = jnp.all(jnp.isfinite(jnp.diagonal(K)))
    bound, known_size = size_facts(Dense(K))
    # A factor that broke down becomes zero, which says the same to a draw and nothing to `jax.debug_nans`.
    factor = MarginalFactor(jnp.where(jnp.isnan(factor.transposed), 0, factor.transposed))
    return Thinning(
        status_of(valid), bound, dpp.n, dpp.traits.rank_bound, factor, K if keeps_kernel else None, known_size
    )
