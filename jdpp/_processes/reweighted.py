"""An L-ensemble whose items have log-qualities that may span hundreds."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.pytree import static, unchecked
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices import LowRank
from jdpp._matrices.matrix import mask_of, take_rows
from jdpp._numerics import linalg, tempering
from jdpp._processes.l_ensemble import LEnsemble
from jdpp._processes.process import Process, Traits

# The share of a row's length below which it is a copy, in units of rounding.
COPY_UNITS = 8


class Reweighted(LEnsemble):
    """What `reweight` makes of a Hermitian `LEnsemble`. Its `L` has the same law, with overwhelming directions capped.

    Attributes:
        base: the process before.
        log_qualities: of the items.
    """

    base: LEnsemble
    log_qualities: Array
    # What the logarithm of the normaliser of L lacks.
    _lack: Array
    # The same process with an L that serves one size, and the size that this one's serves.
    _sized: "Reweighted | None"
    _size: int | None = static()

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("Make one with jdpp.reweight.")

    @property
    def traits(self) -> Traits:
        # The weights are not the minors of L.
        return super().traits._replace(is_l_ensemble=False)

    @property
    def log_offset(self) -> Array:
        return self._lack

    def prepared_for(self, size: int) -> Process:
        is_ready = size == self._size or (self._sized is not None and self._sized._size == size)
        return self if is_ready else self._replace(_sized=reweighted(self.base, self.log_qualities, size))

    def at_size(self) -> Process:
        return self._sized or self

    def padded(self, n: int) -> None:
        return None

    def log_weight(self, indices: Array) -> Array:
        logs = jnp.where(indices < self.n, take_rows(self.log_qualities, indices), 0)
        return self.base.log_weight(indices) + 2 * jnp.sum(logs) - self._lack

    def scaled(self, log_factor: Array) -> Process:
        return self._plain().scaled(log_factor)

    def _plain(self) -> LEnsemble:
        return self.inherit_precision(LEnsemble(self.L))

    def _eliminated(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        # Beside the included items and without the excluded ones, other directions are the strong ones.
        logs = jnp.where(mask_of(exclude, self.n), -jnp.inf, self.log_qualities)
        top = lax.stop_gradient(jnp.max(logs, initial=0)) + tempering.cap(logs.dtype)
        raises = jnp.where(mask_of(include, self.n), top - lax.stop_gradient(logs), 0)
        near = self.inherit_precision(reweighted(self.base, logs + raises, self._size))
        given, log_minor = near._plain()._eliminated(include, exclude)
        log_minor += near._lack - self._lack - 2 * jnp.sum(raises)
        return given, jnp.where(jnp.all(jnp.isfinite(raises)), log_minor, -jnp.inf)


@compiled("size")
def reweighted(base: LEnsemble, log_qualities: Array, size: int | None, traced: Array | None = None) -> Reweighted:
    """With an L for samples of this size, or of any, or of a `traced` size that is at most `size`."""
    L, is_valid = base.matrix, base.is_valid() & jnp.all(log_qualities < jnp.inf)
    noise: Any = COPY_UNITS * tolerances.epsilon(base.dtype)
    if has_factor := isinstance(L, LowRank) and L.core is None:
        rows = L.factor  # type: ignore[attr-defined]
    else:
        diagonal = lax.stop_gradient(jnp.real(jnp.diagonal(dense := L.dense())))
        jitter = jnp.where(diagonal > 0, tolerances.rounding(base.dtype, base.n) * diagonal + base.noise_floor, 1)
        rows = linalg.cholesky(linalg.add_to_diagonal(dense, jitter)) * (diagonal > 0)[:, None]
        noise = 2 * jnp.sqrt(jitter / jnp.maximum(diagonal, jitter))
    # The result must serve in the caller's type.
    columns, half = linalg.adjoint(rows), tempering.cap(jnp.float32 if base.precision.is_widened else base.dtype) / 2
    steps = max(min(*rows.shape, base.n if size is None else size), 1)
    pivots = tempering.pivots_of(columns, log_qualities, steps, noise)
    count: Any = size if traced is None else traced
    level = (
        pivots.strengths[jnp.clip(count, 1, len(pivots.strengths)) - 1] if size else jnp.zeros_like(pivots.strengths[0])
    )
    if not has_factor:
        # What the jitter adds to each pivot's probability. Of exact entries, float64 may also tell copies apart.
        errors = (noise[pivots.columns] / 2 / pivots.shares) ** 2 * jax.nn.sigmoid(2 * (pivots.strengths - level))
        is_valid &= ~jnp.any(errors > tolerances.LOST_MASS)
        if base.precision.is_provisional and base.precision.is_exact:
            is_valid &= ~jnp.any(2 * (log_qualities - level) + jnp.log(jitter) > math.log(tolerances.LOST_MASS**2))
    level = jnp.where(level > -jnp.inf, level, jnp.max(pivots.strengths, initial=0) - half)
    excess = jnp.maximum(pivots.strengths - level - half, 0) * (count != 0)
    # Splitting off every pivot also takes the jitter out of the copies.
    Q, R, rest = tempering.split(columns, pivots, excess > 0 if has_factor else pivots.strengths > -jnp.inf)
    exponents = log_qualities[None] - level
    factor = Q @ tempering.times_exp(R, exponents - excess[:, None]) + tempering.times_exp(rest, exponents)
    factor = nan_unless(is_valid, linalg.adjoint(factor))
    fields = {
        "base": base,
        "log_qualities": log_qualities,
        "_lack": 2 * (jnp.sum(excess) + (0 if count is None else count) * level),
    }
    return unchecked(Reweighted, **vars(LEnsemble(LowRank(factor))), **fields, _sized=None, _size=size)
