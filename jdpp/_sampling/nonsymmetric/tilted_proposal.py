"""A nonsymmetric process at a fixed size: sequential draws from its tilt, until one has that size.

A tilt leaves the law at each size alone, so this is exact. With the mean at the size it takes about 2.5 standard
deviations of the size in tries, which is less work than carrying the generating polynomial through the elimination.
"""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tuning
from jdpp._base.errors import Status, first_failure
from jdpp._base.tracing import compiled
from jdpp._processes import Process, generating
from jdpp._sampling.no_eigenvectors.sequential import Sequential
from jdpp._sampling.repeating import RepeatingSampler, enough_tries


class TiltedProposal(RepeatingSampler):
    """Rejection on the size. A try is one sequential pass."""

    # Its `max_size` is the fixed size.
    _tilted: Sequential

    method = "sequential"

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        return None

    @classmethod
    def prepare(cls, dpp: Process) -> "TiltedProposal":
        return _prepare(dpp)

    @property
    def entries_per_draw(self) -> int:
        return self._tilted.entries_per_draw

    def _try(self, key: Array) -> tuple[Array, Array]:
        draw, size = self._tilted.draw(key), self._tilted.max_size
        wrong_size = (draw.status == Status.OVERFLOW) | ((draw.status == Status.OK) & (draw.size != size))
        return draw.indices, jnp.where(wrong_size, int(Status.LOOP_LIMIT), draw.status)

    def error(self, status: Status) -> Exception:
        return super().error(status) if status in (Status.LOOP_LIMIT, Status.OVERFLOW) else self._tilted.error(status)


@compiled()
def _prepare(dpp: Process) -> TiltedProposal:
    inner, size = lax.stop_gradient(dpp.varying).explicit(), dpp.traits.rank_bound
    typical = generating.make_typical(generating.Tilts.of(inner), size)
    tilted = Sequential.prepare(inner.scaled(typical.tilt))._replace(max_size=size)
    status = first_failure(tilted.status, (~(typical.probability > 0), Status.INVALID_KERNEL))
    expected = 1 / typical.probability
    max_tries = jnp.where(expected <= tuning.MOST_EXPECTED_TRIES, enough_tries(expected), 0).astype(jnp.int32)
    return TiltedProposal(status, jnp.asarray(size, jnp.int32), dpp.n, size, expected, max_tries, tilted)
