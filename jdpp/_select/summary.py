"""`summarize`: greedy descent of the Nyström error, on subsamples of a large set.

With R the kernel that the picks so far leave, item i lowers the error on the targets t by Σ_t R_ti² / R_ii.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Int32, PRNGKeyArray

from jdpp._base import tolerances, tuning
from jdpp._base.arguments import as_count, as_inexact, as_key, unboxed, without_wrapping
from jdpp._base.batching import map_in_chunks, while_any
from jdpp._base.checks import all_hold
from jdpp._base.coordinates import centred
from jdpp._base.indexing import argmax, put
from jdpp._base.labels import labels_of, require_aligned, require_columns_in_order
from jdpp._base.precision import traceable
from jdpp._base.tracing import compiled, eagerly_if_concrete, is_concrete, on_host, unguarded
from jdpp._matrices import Gram, validity
from jdpp._matrices.matrix import take_rows
from jdpp._matrices.pivoted import Objective, Pick, eliminate
from jdpp._select import candidates, copies
from jdpp._select.interface import raise_for, trimmed
from jdpp._select.merits import merits
from jdpp._select.search import residual_floor, rows_of, similarity_of
from jdpp.kernels import Gaussian

# A summary picks among this many rows, for this many targets, and at least twice its size of each. It seeks the
# neighbours of given targets among the third number of rows, and takes the median distance among the fourth.
SUMMARY_CANDIDATES, SUMMARY_TARGETS, SUMMARY_NEIGHBOURS, MEDIAN_ROWS = 4096, 2048, 2**17, 256
# In place of `HARMLESS_SQUARES` for entries that only rank candidates. They then err by about 1e-5.
ROUGH_SQUARES = 128
# Sums that subtraction has brought down by this factor are computed afresh.
STALE_SUMS = 16


@unguarded()
def summarize(
    features: Any,
    size: int,
    *,
    kernel: Callable[[Array, Array], Array] | str | None = None,
    targets: ArrayLike | None = None,
    include: Any = (),
    allowed: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
) -> Int32[np.ndarray | Array, " size"]:
    """The indices of `size` rows that stand for the rest: examples to label, inducing points, landmarks.

    Each pick is the row that lowers the Nyström error most. That error is the variance that a Gaussian process keeps at
    the targets once it has seen the picks. So the picks go where the data is dense, and not to the outliers as those of
    `select` do. Up to size 1,024, the first k picks are the summary of size k. Of a large set, a few thousand random
    rows serve as candidates and targets.

    Args:
        features: (n, dimension) or (n,), in any form that `select` takes.
        size: how many to pick, the included items among them; static.
        kernel: one of `jdpp.kernels`, or a positive definite function of two rows. By default a Gaussian whose length
            scale is half the median distance between distinct allowed rows. "precomputed" is as for `select`.
        targets: (m, dimension), the points that the picks should stand for; by default the allowed rows.
        include: indices that come first, in this order, such as the rows that already have a label.
        allowed: (n,) booleans. The other rows are neither picked nor targets, and may hold anything.
        key: chooses the subsamples. Without it the result is the same on every call.

    Returns:
        Distinct indices in the order picked, as from `select`: a NumPy array, or under a trace one padded with n.

    Raises:
        InvalidKernelError: if an allowed row or a target is not finite, or `kernel` proves indefinite.
        ValueError: for a wrong shape, or an index in `include` that repeats or is not allowed.

    >>> import jdpp
    >>> jdpp.summarize([0.0, 0.1, 0.2, 5.0, 5.1, 5.2, 5.15, 5.05, 9.0], 2, kernel=jdpp.kernels.Gaussian()).tolist()
    [4, 1]
    """
    require_aligned(features=features, allowed=allowed)
    require_columns_in_order("targets", targets, "features.columns", labels_of(features, 1))
    features, kernel = candidates.with_kernel(features, kernel)
    if isinstance(kernel, candidates.Lookup) and targets is not None:
        raise ValueError("Given similarities say nothing about other points. Leave targets out, or pass a kernel.")
    rows = candidates.as_rows(features, "features", on_a_line=True)
    candidates.require_traceable(kernel, rows)
    n, size = rows.shape[0], as_count(size, "size")
    mask = candidates.as_allowed(allowed, n, features)
    included, size = candidates.as_included(include, mask, size), min(size, n)
    aims = None if targets is None else candidates.as_rows(targets, "targets", on_a_line=True)
    if aims is not None and (aims.shape[1:] != rows.shape[1:] or not aims.shape[0]):
        raise ValueError(f"targets must be one or more rows like those of features, {rows.shape}, not {aims.shape}.")
    if not size or (is_concrete(mask) and not mask.any()):
        return np.zeros(0, np.int32)
    merit = merits(None, mask, included, 1.0, 0.0, np.dtype(np.float32))
    key = None if key is None else as_key(key, "key")
    with eagerly_if_concrete(rows, mask, included, aims, key):
        is_valid, most = _is_finite(rows, mask, "features"), max(SUMMARY_TARGETS, 2 * size)
        count = min(max(SUMMARY_CANDIDATES, 2 * size), n)
        reach = count if aims is None else min(max(SUMMARY_NEIGHBOURS, count), n)
        pool, is_real = _shuffled(key, mask, reach, 0)
        extra, leading, is_target = [included], [], is_real[:most]
        if aims is not None:
            present = candidates.as_allowed(None, aims.shape[0], targets)
            is_valid &= _is_finite(aims, present, "targets")
            chosen, is_target = _shuffled(key, present, min(most, len(present)), 1)
            leading = [_take(aims, chosen)]
            if reach > count:
                extra.append(pool[_nearest(_as_cloud([*leading, _take(rows, pool)]), len(chosen))])
        items = jnp.concatenate([pool[:count], *extra], dtype=jnp.int32)
        points, skipped = _joined([*leading, _take(rows, items)]), sum(map(len, leading))
        if kernel is None:
            points, sampled = centred(points), min(count, MEDIAN_ROWS)
            kernel = Gaussian(
                _median_distance(as_inexact(points[skipped : skipped + sampled], "features"), is_real[:sampled]) / 2
            )
    gram = traceable(Gram(kernel, points))
    for added in candidates.added_ridges(kernel, size):
        if len(found := trimmed(_summary(gram, items, merit, is_target, is_valid, added, size), n)):
            return found
    raise_for(unboxed(rows), mask, kernel)


def _is_finite(rows: Any, mask: Any, name: str) -> Any:
    if not is_concrete(rows, mask):
        return jnp.all(jnp.isfinite(unboxed(rows)).reshape(len(mask), -1) | ~mask[:, None])
    candidates.require_finite(np.asarray(rows) if isinstance(rows, jax.Array) else rows, mask, name)
    if not mask.any():
        raise ValueError(f"Every row of {name} is masked.")
    return True


def _take(rows: Any, items: Array) -> Any:
    """On the host where it can be, so that a large array is never copied whole."""
    if is_concrete(items) and not isinstance(rows, jax.Array):
        return unboxed(rows[np.asarray(items)])
    return take_rows(jnp.asarray(without_wrapping(rows, "features")), items)


def _joined(parts: list[Any]) -> Any:
    return (np if all(isinstance(part, np.ndarray) for part in parts) else jnp).concatenate(parts)


def _as_cloud(parts: list[Any]) -> Array:
    return as_inexact(centred(_joined(parts)), "features")


@compiled("count", "stream")
def _shuffled(key: Array | None, mask: Array, count: int, stream: int) -> tuple[Array, Array]:
    """`count` allowed items in a random order, and which of them are not mere repeats that fill up."""
    uniforms = jax.random.uniform(
        jax.random.fold_in(jax.random.key(0) if key is None else key, stream), mask.shape, "f4"
    )
    # XLA would sort all items if it saw a slice of the result.
    order = lax.optimization_barrier(lax.top_k(jnp.where(mask, uniforms, -1), count))[1]
    return jnp.where(mask[order], order, order[0]), mask[order]


@compiled("count")
def _nearest(points: Array, count: int) -> Array:
    """For each of the first `count` points, the nearest of the others."""
    targets, rows = jnp.split(points - jnp.mean(points[:count], axis=0, keepdims=True), [count])
    halves, chunk = jnp.sum(rows * rows, axis=1) / 2, max(tuning.ENTRIES_AT_ONCE // len(rows), 1)
    return map_in_chunks(lambda target: argmax(rows @ target - halves), targets, chunk)


def _median_distance(points: Array, is_real: Array) -> Any:
    """Of those that are not zero. NumPy finds it a hundred times sooner than XLA sorts."""
    distances = on_host(_distances(points, is_real))
    xp: Any = np if isinstance(distances, np.ndarray) else jnp
    positive = xp.where(distances > 0, distances, xp.where(xp.any(distances > 0), np.nan, 1))
    # JAX's median interpolates in the widest type.
    return xp.nanquantile(positive, distances.dtype.type(0.5))


@compiled()
def _distances(points: Array, is_real: Array) -> Array:
    """Zero for rows that only fill up. Each pair has its own unit, since one row may be a huge fill value."""
    firsts, seconds = np.triu_indices(len(points))
    differences = jnp.where((is_real[firsts] & is_real[seconds])[:, None], points[firsts] - points[seconds], 0)
    units = jnp.max(jnp.abs(differences), axis=1, initial=0)
    return units * jnp.sqrt(jnp.sum((differences / jnp.where(units > 0, units, 1)[:, None]) ** 2, axis=1))


class _Unexplained(NamedTuple):
    """The `Guide` that holds R between items and targets, as cross - rowsᵀ columns, and its rows' sums of squares."""

    cross: Array
    rows: Array
    columns: Array
    squares: Array
    fresh_total: Array

    @classmethod
    def of(cls, cross: Array, size: int) -> "_Unexplained":
        rows, columns = (jnp.zeros((size, length), cross.dtype) for length in cross.shape)
        return cls(cross, rows, columns, squares := jnp.einsum("it,it->i", cross, cross), jnp.sum(squares))

    def steered(self, gains: Array, pivots: Array) -> Array:
        # Where no target gains any more, the largest pivot decides.
        limits = tolerances.limits(pivots.dtype)
        return gains + jnp.log(jnp.maximum(self.squares / pivots, max(limits.eps**3, limits.tiny**0.55) * pivots))

    def after(self, pick: Pick) -> "_Unexplained":
        rows, pivot = put(self.rows, pick.step, pick.row), take_rows(pick.residual, pick.item)
        column = take_rows(self.cross, pick.item) - jnp.take(rows, pick.item, axis=1, mode="clip") @ self.columns
        column *= jnp.where(pivot > 0, lax.rsqrt(pivot), 0)
        columns = put(self.columns, pick.step, column)
        overlaps = self.cross @ column - (columns @ column) @ rows
        squares = self.squares - pick.row * (pick.row * (column @ column) + 2 * overlaps)
        return while_any(
            lambda R: STALE_SUMS * jnp.sum(R.squares) < R.fresh_total,
            lambda R: R.of(R.cross - R.rows.T @ R.columns, len(rows)),
            self._replace(rows=rows, columns=columns, squares=squares),
        )


@compiled("size")
def _summary(
    gram: Gram, items: Array, merit: Array, is_target: Array, is_valid: Array, added: float, size: int
) -> Array:
    """The points of `gram` end with those of `items`, and begin with the targets."""
    n, skipped, gram = len(merit), gram.n - len(items), lax.stop_gradient(gram)
    settings = jnp.array([0, added, candidates.default_ridge(gram.kernel)], jnp.float32)
    S, _, ridge = similarity_of(gram, jnp.zeros(gram.n, settings.dtype), settings)
    assert isinstance(S, Gram)
    own, merit = S.diagonal(), take_rows(merit, items)
    merit = jnp.where(copies.repeats(jnp, items[:, None], merit), -np.inf, merit).astype(own.dtype)
    merit = copies.with_copies_last(
        jnp, copies.fingerprints(rows_of(S)), jnp.pad(merit, (skipped, 0), constant_values=-np.inf)
    )
    floor, cross = residual_floor(jnp, own, ridge, size), S.leading_columns(len(is_target), ROUGH_SQUARES)
    guide = _Unexplained.of(jnp.where(is_target[None, :], cross, 0), size)
    path = eliminate(S, own + floor, Objective(merit, floor, jnp.zeros_like(ridge), guide), size, size).path
    is_valid &= all_hold(validity.pivoting_checks(S, path, "S", jnp.abs(own) + ridge)) & jnp.isfinite(guide.fresh_total)
    return jnp.where(is_valid & (path.items < gram.n), take_rows(items, path.items - skipped), n)
