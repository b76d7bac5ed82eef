"""A traced size as a static one: spare items are added, and as many as the size falls short are in every sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jdpp._base.errors import Status
from jdpp._base.tracing import nan_unless
from jdpp._matrices import Dense, LowRank, Matrix
from jdpp._processes.extended import Extended
from jdpp._processes.fixed_size import FixedSize
from jdpp._processes.process import require_hermitian
from jdpp._processes.reweighted import Reweighted, reweighted
from jdpp._subset import Subset, from_items


class Filled(NamedTuple):
    """The process of static size with the spare items, the number of the others, and which spare ones are used."""

    dpp: FixedSize
    n: int
    is_used: Array
    # What the logarithm of its normaliser lacks.
    offset: Array | float

    def with_spares(self, subset: Subset) -> Subset:
        total = self.n + len(self.is_used)
        spares = jnp.where(self.is_used, jnp.arange(self.n, total), total)
        own = jnp.where(subset.indices < self.n, subset.indices, total)
        return from_items(
            jnp.concatenate([own, jnp.broadcast_to(spares, (*subset.shape, len(spares)))], -1), total, subset.status
        )

    def without_spares(self, subset: Subset) -> Subset:
        is_failed = subset.status != Status.OK
        return from_items(
            jnp.where(is_failed[..., None], self.n, jnp.minimum(subset.indices, self.n)), self.n, subset.status
        )


def filled(dpp: Any) -> Filled | None:
    """None unless this is a process of traced size."""
    if not isinstance(dpp, FixedSize) or isinstance(dpp.size, int):
        return None
    require_hermitian(dpp.dpp, "A traced size")
    varying, most, n = dpp.dpp, dpp.max_size or 0, dpp.n
    if isinstance(varying, Reweighted):
        varying = reweighted(varying.base, varying.log_qualities, most, dpp.size)
    L, V, active, _ = varying.likelihood_form()
    if isinstance(L, LowRank):
        longer: Matrix = L._replace(factor=jnp.pad(L.factor, [(0, most), (0, 0)]))
    else:
        longer = Dense(jnp.pad(L.dense(), [(0, most), (0, most)]))
    is_used = jnp.arange(most) < most - dpp.size
    V = jnp.block(
        [[V, jnp.zeros((n, most), V.dtype)], [jnp.zeros((most, V.shape[1]), V.dtype), jnp.eye(most, dtype=V.dtype)]]
    )
    inner = Extended(longer, V, active=jnp.concatenate([active, is_used]))
    return Filled(
        FixedSize(nan_unless((dpp.size >= 0) & (dpp.size <= most), inner), most), n, is_used, varying.log_offset
    )
