"""Exact draws from L = A + R, where A has low rank and the trace δ of R is small: O(size³) a try.

With d the diagonal of R, R_S ⪯ |S| diag(d_S), so det L_S ≤ det(A_S + |S| diag d_S). The right side is the weight of a
draw from A joined with a few independent items, and that proposal is accepted with the ratio of the two. About
exp(-size · δ) of the tries are. With V, both sides are saddle-point determinants.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jdpp._base import tolerances
from jdpp._base.pytree import static
from jdpp._base.randomness import fine_uniforms
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import determinants, linalg
from jdpp._numerics.linalg import adjoint
from jdpp._sampling.eigenvectors.rejection import Rejection
from jdpp._sampling.intermediate.sketched import Sketched
from jdpp._sampling.repeating import verdict
from jdpp._sketching import nystrom
from jdpp._sketching.categorical import CategoricalTable
from jdpp._sketching.nystrom import Sketch
from jdpp._sketching.pair import DefinitePair
from jdpp._sketching.pilot import Model
from jdpp._sketching.spectrum import Spectrum
from jdpp._sketching.subsample import count_bound

# At a varying size, its number of independent items has a long tail beyond this trace of the residual.
LARGEST_CORRECTED_TAIL = 0.2


class NystromProposal(Sketched):
    """Corrects draws from the sketch for what it leaves out."""

    _pair: DefinitePair
    _sketch: Sketch
    _low_rank: Rejection
    # Which coordinates of the sketch make up A.
    _kept: Array
    # d is `_tail` times the probabilities of `_table`.
    _table: CategoricalTable
    _tail: Array
    # Distribution functions of the number of independent items: one, or one for each size of the draw from A.
    _extra_laws: Array
    _slack: float = static()

    @classmethod
    def of(cls, model: Model) -> "NystromProposal":
        """From a model with an exact spectrum, in one pass over the items."""
        pair, size, p, values = model.pair, model.size, model.required, model.spectrum.values
        # The vector of an eigenvalue that is lost in rounding is not of unit length, so it counts as part of R.
        values = np.where(values > tolerances.rounding(pair.real_dtype) * values[0], values, 0)
        scales = np.concatenate([np.ones(p), np.sqrt(model.scale / np.where(values > 0, values, np.inf))])
        # Only the ratio needs more digits than the caller's type has.
        narrow = np.complex64 if pair.V.dtype.kind == "c" else np.float32
        dtype = np.dtype(narrow if pair.precision.is_widened else pair.V.dtype)
        vectors, residuals = nystrom.columns(pair, model.sketch, scales, dtype)
        table, tail = CategoricalTable.of(residuals)
        model = model._replace(spectrum=Spectrum(values, model.scale * tail))
        width = min(count_bound(model.mean), pair.L.n) if size is None else size
        log_tilt, extra_laws = _extra_laws(model, width)
        with np.errstate(divide="ignore"):
            log_odds = np.concatenate([np.full(p, np.inf), np.log(values) + log_tilt]).astype(jnp.finfo(dtype).dtype)
        return cls(
            **cls._shared_fields(pair, width, math.exp(log_tries(model))),
            _pair=pair,
            _sketch=model.sketch.placed(pair),
            _low_rank=Rejection.of_spectrum(vectors, jnp.asarray(log_odds), size)._replace(max_size=width),
            _kept=jnp.asarray(scales[p:] > 0),
            _table=table,
            _tail=jnp.asarray(pair.real_dtype.type(tail)),
            _extra_laws=jnp.asarray(extra_laws.astype(pair.real_dtype)),
            _slack=pair.precision.slack(pair.real_dtype, width),
        )

    @property
    def entries_per_draw(self) -> int:
        return self._low_rank.entries_per_draw + self._low_rank.max_size * self._sketch.rank

    def _try(self, key: Array) -> tuple[Array, Array]:
        width, keys = self._low_rank.max_size, [jax.random.fold_in(key, number) for number in range(4)]
        if not width:
            return jnp.zeros(0, jnp.int32), jnp.zeros((), jnp.int32)
        for_extra, for_acceptance = fine_uniforms(keys[0], 2, self._tail.dtype)
        choice = self._low_rank._choice
        if choice.size is None:
            columns, count = choice.draw(keys[1], width)
            extra = jnp.sum(take_rows(self._extra_laws, count) <= for_extra, dtype=jnp.int32)
        else:
            extra = jnp.sum(self._extra_laws[0] <= for_extra, dtype=jnp.int32)
            columns, count = choice.draw(keys[1], width, fewer=extra)
        items, finished = self._low_rank._project(keys[2], columns, jnp.minimum(count, width))
        positions = jnp.arange(width, dtype=jnp.int32)
        items = jnp.where((positions >= count) & (positions < count + extra), self._table.draw(keys[3], width), items)
        repeats = (
            (items[:, None] == items[None, :]) & (positions[:, None] < positions[None, :]) & (items < self.n)[None]
        )
        is_proposed = finished & (count + extra <= width) & ~jnp.any(repeats)
        ratio, is_disproved = self._ratio(items)
        return items, verdict(is_proposed & (for_acceptance < ratio), is_proposed & is_disproved)

    def _ratio(self, items: Array) -> tuple[Array, Array]:
        """det L_S / det(A_S + |S| diag d_S), and whether it lies outside [0, 1] beyond doubt."""
        pair, keep, real = self._pair, items < self.n, self._tail.dtype
        p = pair.V.shape[1]
        B = jnp.where(self._kept[None, :], self._sketch.rows(pair, items)[0][:, p:], 0)
        inflated = jnp.sum(keep, dtype=real) * self._tail * self._table.probabilities(items, real)
        # Rows and columns of one size, so that pivoting does not follow the qualities.
        sizes = jnp.sqrt(take_rows(pair.magnitudes, items) + inflated)
        units = (1 / jnp.where(sizes > 0, sizes, 1)).astype(B.dtype)
        V = take_rows(pair.V, items) * units[:, None]
        V_sizes = jnp.max(jnp.where(keep[:, None], jnp.abs(V), 0), axis=0, keepdims=True)
        V /= jnp.where(V_sizes > 0, V_sizes, 1).astype(V.dtype)
        in_use = jnp.concatenate([keep, jnp.ones(p, bool)])

        def weigh(block: Array) -> determinants.Determinant:
            block = block * units[:, None] * units[None, :]
            saddle = jnp.block([[block, V], [adjoint(V), jnp.zeros((p, p), V.dtype)]])
            return determinants.minor(saddle, in_use, jnp.ones(saddle.shape, real)).signed(p)

        block = pair.L.block(items, items).astype(B.dtype)
        true, bound = weigh(block), weigh(linalg.add_to_diagonal(B @ adjoint(B), inflated))
        is_positive, is_finite = jnp.real(true.phase) > 0, jnp.all(jnp.isfinite(block))
        is_possible = ~true.is_zero & ~bound.is_zero
        ratio = jnp.exp(
            jnp.where(is_possible, true.log_modulus, -jnp.inf) - jnp.where(is_possible, bound.log_modulus, 0)
        )
        doubt = (true.error + bound.error) * (self._slack / tolerances.epsilon(real))
        is_disproved = is_possible & (doubt < 0.5) & (~is_positive | (ratio > 1 + 2 * doubt))
        return jnp.where(is_positive, ratio, 0), is_disproved | ~is_finite


def log_tries(model: Model) -> float:
    """The log of the expected tries if the eigenvalues of R are all tiny, which is too low by δ at most."""
    tail, p = model.spectrum.tail, model.required
    if model.size is None:
        if tail > LARGEST_CORRECTED_TAIL:
            return math.inf
        tilt = _log_tilt(tail)
        return float(np.sum(np.log1p(model.spectrum.heads * math.expm1(tilt))) + p * tilt - math.log1p(-tilt) - tail)
    proposed, true = (scipy.special.logsumexp(_log_extra_weights(model, factor)) for factor in (model.size, 1))
    return max(float(proposed - true), 0.0)


def _log_tilt(tail: float) -> float:
    """The smaller root of τ = δ exp(τ)."""
    return float(-scipy.special.lambertw(-tail).real)


def _log_extra_weights(model: Model, factor: int) -> np.ndarray:
    """At a fixed size, of e_(size - j)(A) (factor · δ)ʲ / j! for each number j of independent items."""
    assert model.size is not None
    extra = np.arange(model.size - model.required + 1)
    law = model.spectrum._replace(tail=0.0).size_law(extra[-1])[::-1]
    with np.errstate(divide="ignore"):
        return np.log(law) + scipy.special.xlogy(extra, factor * model.spectrum.tail) - scipy.special.gammaln(extra + 1)


def _extra_laws(model: Model, width: int) -> tuple[float, np.ndarray]:
    """The log of the factor on A, and the distribution functions of the number of independent items."""
    if model.size is not None:
        running = np.cumsum(scipy.special.softmax(_log_extra_weights(model, model.size)))
        return 0.0, running[None, :] / running[-1]
    tail, tilt = model.spectrum.tail, _log_tilt(model.spectrum.tail)
    drawn, extra = np.ogrid[: width + 1, : width + 1]
    log_terms = scipy.special.xlogy(extra, (drawn + extra) * tail) - scipy.special.gammaln(extra + 1) - drawn * tilt
    return tilt, np.cumsum((1 - tilt) * np.exp(log_terms), axis=1)
