"""The tangent to the normaliser of a continuous extended L-ensemble, at the finite process on a quadrature rule.

The logarithm of the normaliser is concave in the measure of the window, and so is its root at a fixed size. Its slope
towards a point is that point's leverage score. The finite process therefore bounds the normaliser from below, up to
the rule's error on a smooth function, and the tangent bounds it from above.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import tolerances, tuning
from jdpp._base.batching import apply_in_chunks
from jdpp._base.tracing import with_derivative_of
from jdpp._numerics import linalg, polynomials
from jdpp.continuous._bases.bumps import pairwise

Rule = tuple[Array, Array]


class Rows(NamedTuple):
    """Points, with the basis at them and what the kernel shares with it, in an orthonormal frame."""

    points: Array
    basis: Array
    shared: Array
    along_eigenvectors: Array


class Tangent(NamedTuple):
    """The kernel is tilted by `scale`, under which a fixed size is a likely one."""

    rows: Callable[[Array], Rows]
    kernel: Callable[[Array, Array], Array]
    size: int | None
    scale: Array
    # Of the finite process: as the frame and the tilt leave it, what they took, and the mean size.
    log_normalizer: Array
    log_units: Array
    mean: Array
    # The score is the basis' squared norm, plus `slope` times the kernel beside the basis, less this quadratic form.
    slope: Array
    curvature: Array
    # The kernel's lowest eigenvalue beside the basis, over its rounding; and that rounding over 1.
    lowest: Array
    noise: Array
    has_basis: Array

    def is_valid(self) -> Array:
        return self.has_basis & (self.lowest >= -1) & (self.noise < tolerances.LOST_MASS)

    def correlation(self, x: Rows, y: Rows) -> Array:
        explained = x.along_eigenvectors @ self.curvature @ y.along_eigenvectors.T
        own = self.scale * pairwise(self.kernel, x.points, y.points)
        shared = x.basis @ y.shared.T + x.shared @ y.basis.T
        return x.basis @ y.basis.T + self.slope * (own - shared) - explained

    def scores(self, points: Array) -> Array:
        """The diagonal of `correlation`. A `curvature` that is a vector stands for a diagonal matrix."""

        def of(points: Array) -> Array:
            _, basis, shared, along = self.rows(points)
            own = self.scale * jax.vmap(lambda x: pairwise(self.kernel, x[None], x[None])[0, 0])(points)
            curved = along @ self.curvature if self.curvature.ndim == 2 else along * self.curvature[None]
            linear = jnp.sum(basis * (basis - 2 * self.slope * shared), axis=1)
            return linear + self.slope * own - jnp.sum(curved * along, axis=1)

        return apply_in_chunks(of, points, tuning.POINTS_AT_ONCE)

    def gap(self, total: Array) -> Array:
        """How far the tangent lies above `log_normalizer`, at a measure on which the scores have this total."""
        return total - self.mean if self.size is None else self.size * jnp.log(total / self.size)


def tangent_at(
    rule: Rule,
    kernel: Callable[[Array, Array], Array],
    basis: Callable[[Array], Array],
    size: int | None,
    rank: int | None = None,
) -> Tangent:
    """`basis` takes a list of points. With a `rank` the scores use only that many eigenvectors, and err upwards."""
    nodes, roots = rule[0], jnp.sqrt(rule[1])
    V, L = basis(nodes) * roots[:, None], pairwise(kernel, nodes, nodes) * jnp.outer(roots, roots)
    count, p = V.shape
    frame, triangle = linalg.qr(V) if p else (V, V[:0])
    to_frame = linalg.solve_triangular(triangle, jnp.eye(p, dtype=V.dtype), lower=False) if p else triangle
    degree = None if size is None else size - p

    values, vectors = linalg.eigh(lax.stop_gradient(beside(frame, beside(frame, L).T)))
    rounding = tolerances.rounding(L.dtype, count) * linalg.norm(lax.stop_gradient(L).ravel())
    lowest, kept = values[0] / jnp.where(rounding > 0, rounding, 1), slice(-(rank or count), None)
    values, vectors = jnp.where(values > rounding, values, 0), beside(frame, vectors)
    log_scale = jnp.zeros((), L.dtype) if not degree else polynomials.log_tilt_to_size(jnp.log(values), degree)
    scale = jnp.exp(log_scale) * (degree != 0)
    # The eigenvectors are a constant frame, so no derivative goes through them.
    log_normalizer, slope, curvature = with_derivative_of(
        lambda values, *_: _by_eigenvalues(values, degree),
        lambda _, L, vectors: _by_solves(vectors.T @ L @ vectors, degree),
    )(scale * values, scale * L, vectors)

    leading = vectors[:, kept]
    inner, mixed = frame.T @ L @ frame, frame.T @ L @ leading

    def rows(points: Array) -> Rows:
        own, cross = basis(points) @ to_frame, pairwise(kernel, points, nodes) * roots[None]
        shared, along = cross @ frame - own @ inner / 2, cross @ leading - own @ mixed
        return Rows(points, own, scale * shared, scale * along)

    pivots = jnp.abs(jnp.diagonal(triangle))
    return Tangent(
        *(rows, kernel, size, scale, log_normalizer, 2 * jnp.sum(jnp.log(pivots)) - (degree or 0) * log_scale),
        mean=p + len(values) - jnp.trace(curvature) if size is None else jnp.asarray(size, L.dtype),
        slope=slope,
        curvature=curvature if rank is None else jnp.diagonal(curvature)[kept],
        lowest=lowest,
        noise=jnp.where(jnp.count_nonzero(values) < (degree or 0), jnp.inf, scale * rounding),
        has_basis=jnp.all(
            tolerances.rounding(V.dtype, count) * jnp.sum(V**2, axis=0) * jnp.sum(to_frame**2, axis=1) < 1
        ),
    )


def beside(frame: Array, columns: Array) -> Array:
    """The part of the columns that is orthogonal to an orthonormal frame."""
    return columns - frame @ (frame.T @ columns)


def _by_eigenvalues(values: Array, degree: int | None) -> tuple[Array, Array, Array]:
    """Of Z = det(I + L) or its part of this degree: log Z, and s and H in its gradient s I - H L."""
    ones = jnp.ones_like(values)
    if degree is None:
        return jnp.sum(jnp.log1p(values)), ones[0], jnp.diag(1 / (1 + values))
    if not degree:
        return 0 * ones[0], 0 * ones[0], jnp.diag(0 * ones)
    log_normalizer, log_lower = (polynomials.log_coefficient(ones, values, k) for k in (degree, degree - 1))
    slope = jnp.exp(log_lower - log_normalizer)
    return log_normalizer, slope, jnp.diag(slope * polynomials.log_coefficient_and_slopes(ones, values, degree - 1)[2])


def _by_solves(L: Array, degree: int | None) -> tuple[Array, Array, Array]:
    """The same at any matrix. A fixed size is a signed mixture of varying ones over roots of unity."""
    count = 1 if degree is None else 2 * math.ceil(4 * math.sqrt(degree)) + 13
    roots = np.exp(2j * np.pi * np.arange(count // 2 + 1) / count) if count > 1 else np.ones(1)
    phases, logs, inverses = lax.map(
        lambda root: linalg.slogdet_and_inverse(linalg.add_to_diagonal(root * L, 1)), roots
    )
    # Each root but the first also stands for its conjugate.
    weights = phases * jnp.exp(logs - logs[0]) * (np.where(roots == 1, 1, 2) / roots ** (degree or 0) / count)
    total, slope = jnp.real(jnp.sum(weights)), jnp.real(weights @ roots)
    return logs[0] + jnp.log(total), slope / total, jnp.real(jnp.tensordot(weights * roots**2, inverses, 1)) / total
