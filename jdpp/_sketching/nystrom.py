"""The Nyström split L = B Bᴴ + R on some landmark items, and passes over the items that never store B."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import loops, tolerances, tuning
from jdpp._base.batching import apply_in_chunks
from jdpp._base.checks import Check, all_hold, enforce
from jdpp._base.errors import PrecisionError
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import compiled
from jdpp._matrices import Dense, validity
from jdpp._matrices.matrix import take_rows
from jdpp._matrices.pivoted import Pivoted, pivoted
from jdpp._numerics import linalg
from jdpp._sketching.categorical import Weighted
from jdpp._sketching.pair import DefinitePair


class Sketch(Pytree):
    """A linear map from an item's entries against the landmarks, and from its row of V, to p + rank coordinates.

    The first p span V. The others are its row of B, less a part along V, which does not change the law.
    """

    landmarks: Any
    from_entries: Any
    from_V: Any
    # R is positive semi-definite once this share of the magnitudes is added to its diagonal.
    allowance: Any

    @property
    def rank(self) -> int:
        return len(self.landmarks)

    def rows(self, pair: DefinitePair, items: Array) -> tuple[Array, Array]:
        """The coordinates of these items, and their diagonal entries of R."""
        B = pair.L.block(items, self.landmarks) @ self.from_entries
        whole = take_rows(pair.diagonal, items) + self.allowance * take_rows(pair.magnitudes, items)
        residuals = whole - jnp.sum(linalg.abs_squared(B), axis=1)
        if not (p := pair.V.shape[1]):
            return B, residuals
        return jnp.pad(B, ((0, 0), (p, 0))) + take_rows(pair.V, items) @ self.from_V, residuals

    def placed(self, pair: DefinitePair) -> "Sketch":
        """The host's float64 arrays in the types of the pair."""
        entries, V = (jnp.asarray(array.astype(pair.V.dtype)) for array in (self.from_entries, self.from_V))
        return Sketch(jnp.asarray(self.landmarks), entries, V, jnp.asarray(pair.real_dtype.type(self.allowance)))


class Moments(NamedTuple):
    """Weighted sums over items: of the outer products of their coordinates, their residuals and their magnitudes."""

    gram: Any
    residual: Any
    magnitude: Any


def on_host(array: Any) -> np.ndarray:
    """In float64, or complex128."""
    return np.asarray(array).astype(np.result_type(array.dtype, np.float64), copy=False)


def choose_landmarks(pair: DefinitePair, candidates: Weighted, rank: int, key: Array) -> Sketch:
    """By randomly pivoted Cholesky among the candidates, on the host. Each prefix is a sketch of its own."""
    jitter, roots = tolerances.rounding(pair.real_dtype, rank), np.sqrt(candidates.weights)
    arguments = pair, jnp.asarray(candidates.items), _real(pair, roots), jitter, key
    is_valid, count, positions, rows = _pivot(*arguments, rank=rank)
    if not is_valid:
        enforce(_pivoted(*arguments, rank)[1])
    taken, chosen, p = int(count), np.minimum(np.asarray(positions), len(roots) - 1), pair.V.shape[1]
    triangle = np.triu(on_host(rows)[:taken, :taken])
    from_entries = np.pad(roots[chosen[:taken], None] * np.linalg.inv(triangle), (0, rank - taken))
    return Sketch(candidates.items[chosen], from_entries, np.eye(p, p + rank), 2 * jitter)


def _pivoted(
    pair: DefinitePair, items: Array, roots: Array, jitter: float, key: Array, rank: int
) -> tuple[Pivoted, list[Check]]:
    magnitudes = take_rows(pair.magnitudes, items) * roots**2
    entries = pair.L.block(items, items) * jnp.outer(roots, roots)
    # With the jitter the landmarks' block is above the true one, however it was rounded, so B Bᴴ stays below L.
    block = pair.inherit_precision(Dense(linalg.add_to_diagonal(entries, jitter * magnitudes)))
    steps = pivoted(block, rank, magnitude=magnitudes, key=key)
    return steps, list(validity.pivoting_checks(block, steps.path, "L", magnitudes))


@compiled("rank")
def _pivot(
    pair: DefinitePair, items: Array, roots: Array, jitter: float, key: Array, rank: int
) -> tuple[Array, Array, Array, Array]:
    (path, rows, _), checks = _pivoted(pair, items, roots, jitter, key, rank)
    return all_hold(checks), path.taken, path.items, jnp.take(rows, path.items, axis=1, mode="clip")


def moments(pair: DefinitePair, sketch: Sketch, sample: Weighted) -> Moments:
    """On the host, in O(len(sample) rank²)."""
    steps = math.ceil(len(sample.items) / _chunk(sketch))
    items, weights = (
        jnp.asarray(np.pad(array, (0, -len(array) % steps)).reshape(steps, -1))
        for array in (sample.items, sample.weights.astype(pair.real_dtype))
    )
    result = Moments(*map(on_host, _moments(pair, sketch.placed(pair), items, weights)))
    enforce([_finite_check(pair, *result)])
    return result


@compiled()
def _moments(pair: DefinitePair, sketch: Sketch, items: Array, weights: Array) -> Moments:
    def add(total: Moments, chunk: tuple[Array, Array]) -> tuple[Moments, None]:
        items, weights = chunk
        coordinates, residuals = sketch.rows(pair, items)
        return Moments(
            total.gram + linalg.gram(coordinates * jnp.sqrt(weights).astype(coordinates.dtype)[:, None]),
            total.residual + weights @ jnp.maximum(residuals, 0),
            total.magnitude + weights @ take_rows(pair.magnitudes, items),
        ), None

    zero, width = jnp.zeros((), weights.dtype), sketch.from_V.shape[1]
    return loops.scan(add, Moments(jnp.zeros((width, width), pair.V.dtype), zero, zero), (items, weights))[0]


def squares(pair: DefinitePair, sketch: Sketch, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every item, Σⱼ gains[j] |coordinate j|² and its residual, on the host."""
    sums, residuals = map(on_host, _squares(pair, sketch.placed(pair), _real(pair, gains)))
    enforce([_finite_check(pair, sums)])
    return sums, _checked(pair, residuals)


@compiled()
def _squares(pair: DefinitePair, sketch: Sketch, gains: Array) -> tuple[Array, Array]:
    def of(items: Array) -> tuple[Array, Array]:
        coordinates, residuals = sketch.rows(pair, items)
        return linalg.abs_squared(coordinates) @ gains, residuals

    return apply_in_chunks(of, jnp.arange(pair.L.n, dtype=jnp.int32), _chunk(sketch))


def columns(pair: DefinitePair, sketch: Sketch, scales: np.ndarray, dtype: np.dtype) -> tuple[Array, np.ndarray]:
    """The coordinates of all items times `scales`, and on the host the residuals, with all that a zero scale drops."""
    scaled, residuals = _columns(pair, sketch.placed(pair), _real(pair, scales), dtype=dtype)
    return scaled, _checked(pair, on_host(residuals))


@compiled("dtype")
def _columns(pair: DefinitePair, sketch: Sketch, scales: Array, dtype: np.dtype) -> tuple[Array, Array]:
    def of(items: Array) -> tuple[Array, Array]:
        coordinates, residuals = sketch.rows(pair, items)
        dropped = linalg.abs_squared(coordinates) @ (scales == 0).astype(scales.dtype)
        return (coordinates * scales.astype(coordinates.dtype)[None, :]).astype(dtype), residuals + dropped

    return apply_in_chunks(of, jnp.arange(pair.L.n, dtype=jnp.int32), _chunk(sketch))


def _real(pair: DefinitePair, array: np.ndarray) -> Array:
    return jnp.asarray(array.astype(pair.real_dtype))


def _chunk(sketch: Sketch) -> int:
    return max(tuning.ENTRIES_IN_CACHE // sketch.rank, tuning.POINTS_AT_ONCE)


def _checked(pair: DefinitePair, residuals: np.ndarray) -> np.ndarray:
    """The residuals, of which none may be negative beyond rounding."""
    # Elimination magnifies rounding, so only a clear violation counts.
    margins = residuals + pair.precision.slack(pair.real_dtype, 1) ** 0.5 * on_host(pair.magnitudes)
    worst = int(np.argmin(margins))

    def indefinite() -> str:
        where = " on the vectors orthogonal to V" if pair.V.shape[1] else ""
        return (
            f"L is not positive semi-definite{where}, so it has a negative eigenvalue: eliminating some items leaves "
            f"{residuals[worst]:.3g} on the diagonal at item {worst}. Use a positive definite kernel."
        )

    enforce([_finite_check(pair, residuals), Check(bool(margins[worst] >= 0), indefinite)])
    return np.maximum(residuals, 0)


def _finite_check(pair: DefinitePair, *arrays: np.ndarray) -> Check:
    return Check(
        all(np.isfinite(array).all() for array in arrays),
        lambda: f"L has an entry that is NaN, or too large to sum in {pair.real_dtype}. Every entry must be finite.",
        PrecisionError,
    )
