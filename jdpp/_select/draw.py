"""An exact draw under a similarity, merits and a ridge."""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.errors import Status
from jdpp._base.tracing import compiled
from jdpp._matrices import LowRank, Matrix, Ridge
from jdpp._processes import FixedSize, LEnsemble
from jdpp._sampling.interface import sample
from jdpp._select.cosine import Cosine
from jdpp._select.search import Source, similarity_of
from jdpp._subset import Subset

# An item whose squared quality is e to this power above or below the marginal one is in every draw or in none.
LOG_QUALITY_REACH = 50.0


def drawn_items(key: Array, source: Source, merit: Array, settings: Array, size: int, included: int) -> Array:
    """`size` items by descending merit, padded with n. All are n if a traced draw fails."""
    dpp = _process(source, merit, settings, size, included)
    return _in_order(sample(key, dpp), merit, size)


def _is_free(merit: Array) -> Array:
    return (merit > -jnp.inf) & (merit < tolerances.INCLUDED_MERIT)


@compiled("size", "included")
def _process(source: Source, merit: Array, settings: Array, size: int, included: int) -> FixedSize:
    """The law of the items beyond the included ones."""
    source, merit, settings = lax.stop_gradient((source, merit, settings))
    (S, diversity, ridge), n, count = similarity_of(source, merit, settings), len(merit), size - included
    similarity = LowRank(S.directions(jnp.arange(n))) if isinstance(S, Cosine) else S
    leading, items = lax.top_k(merit, size)
    # The law does not change if qualities are relative to the last one that the plain ranking takes.
    has_choice = jnp.sum(merit > -jnp.inf) > size
    gaps, reach = merit - jnp.where(has_choice, leading[-1], 0), LOG_QUALITY_REACH
    log_squares = jnp.minimum(gaps / jnp.maximum(diversity, tolerances.limits(merit.dtype).tiny ** 0.5), reach)
    qualities = jnp.where(has_choice & _is_free(merit) & (log_squares > -reach), jnp.exp(log_squares / 2), 0)
    L: Matrix = Ridge(similarity, ridge)
    if included:
        L = L.schur(items[:included], jnp.zeros((), merit.dtype))[0]
    # Where all allowed items are taken anyway, any valid process will do.
    stand_in = ~has_choice & (jnp.arange(n) < count)
    return FixedSize(LEnsemble(Ridge(L.weighted(qualities), stand_in.astype(merit.dtype))), count)


@compiled("size")
def _in_order(subset: Subset, merit: Array, size: int) -> Array:
    merit = lax.stop_gradient(merit)
    passed_over = _is_free(merit) & ~subset.mask & (jnp.sum(merit > -jnp.inf) > size)
    merits, items = lax.top_k(jnp.where(passed_over, -jnp.inf, merit), size)
    return jnp.where((merits > -jnp.inf) & (subset.status == Status.OK), items, len(merit))
