"""Polyharmonic spline interpolation on a sampled design (Extended L-ensembles, section 5.4)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, tolerances, tuning
from jdpp._base.arguments import as_count, as_inexact, as_points
from jdpp._base.batching import map_in_chunks
from jdpp._base.checks import Check, guarded
from jdpp._base.coordinates import rounded_away
from jdpp._base.dispatch import construction
from jdpp._base.errors import PrecisionError, Status
from jdpp._base.labels import require_aligned
from jdpp._base.pytree import Pytree, static, unchecked
from jdpp._base.tolerances import error_limit, rounding
from jdpp._base.tracing import compiled, eagerly_if_concrete, is_concrete
from jdpp._numerics import determinants, linalg
from jdpp._subset import SubsetLike, as_subset
from jdpp.flat._monomials import count_up_to, exponents_up_to, require_fits
from jdpp.flat._polyharmonic import Polyharmonic, as_beta


class Interpolant(Pytree):
    """The function Σ a_i ‖x - x_i‖^β + polynomial(x) that `interpolate` returns. Call it on (q, d) or (q,) points.

    Attributes:
        nodes: the points x_i of the design.
        beta: the exponent β.
        degree: that of the polynomial.
    """

    nodes: Array
    _center: Array
    _reach: Array
    _coefficients: Array
    beta: float = static()
    degree: int = static()

    def __call__(self, points: ArrayLike) -> Array:
        """The values at the points, one row each."""
        cloud = as_points(points)
        if cloud.shape[1] != self.nodes.shape[-1]:
            raise ValueError(f"points must have shape (q, {self.nodes.shape[-1]}), not {jnp.shape(points)}.")
        with eagerly_if_concrete(cloud):
            cloud = cloud.astype(self.nodes.dtype)
        return guarded(_evaluate(self, cloud), self._resolution_checks(cloud, rounded_away(points, cloud)))

    def _resolution_checks(self, points: Array, lost: Any) -> list[Check]:
        """A cast moved no point by a visible share of the nodes' spacing, for its distance from 0."""
        if is_concrete(lost) and not lost.any():
            return []
        xp: Any = np if is_concrete(self, points, lost) else jnp
        spacing = 2 * xp.max(xp.asarray(self._reach)) / len(self.nodes) ** (1 / points.shape[1])
        offsets = xp.abs(xp.asarray(points) - xp.asarray(self._center)[None, :])

        def message() -> str:
            return (
                f"In {points.dtype} the points near {self._center} move by up to {np.abs(lost).max():.2g}, and the "
                f"nodes are about {spacing:.2g} apart. Subtract a nearby origin from all coordinates, or use float64 "
                "(jax.config.update('jax_enable_x64', True))."
            )

        is_moved = xp.abs(lost) > error_limit(points.dtype) * spacing + rounding(points.dtype) * offsets
        return [Check(~xp.any(is_moved), message, PrecisionError)]

    def _features(self, point: Array) -> Array:
        """The radial functions, then products of Chebyshev polynomials on the design's bounding box."""
        kernel = unchecked(Polyharmonic, lengthscale=jnp.max(self._reach), scale=1.0, beta=self.beta)
        unit = (point - self._center) / jnp.where(self._reach > 0, self._reach, 1)
        chebyshev = [jnp.ones_like(unit), unit]
        for _ in range(self.degree - 1):
            chebyshev.append(2 * unit * chebyshev[-1] - chebyshev[-2])
        factors = jnp.take_along_axis(jnp.stack(chebyshev), exponents_up_to(self.degree, len(unit)), axis=0)
        return jnp.concatenate([jax.vmap(kernel, (None, 0))(point, self.nodes), jnp.prod(factors, axis=1)])


@compiled()
def _evaluate(spline: Interpolant, points: Array) -> Array:
    chunk = max(tuning.ENTRIES_AT_ONCE // len(spline._coefficients), 1)
    return map_in_chunks(lambda point: spline._features(point) @ spline._coefficients, points, chunk)


@construction
def interpolate(
    points: ArrayLike,
    values: ArrayLike,
    design: SubsetLike | None = None,
    *,
    beta: float = 3.0,
    degree: int | None = None,
) -> Interpolant:
    """The polyharmonic spline s with s(points[i]) = values[i] for each i in `design`.

    Its linear system is the saddle-point matrix whose determinant is the design's weight under
    `polyharmonic(points, beta)`, so a sample of that process makes it solvable (Extended L-ensembles, 5.4).

    Args:
        points: (n, d), or (n,) on a line.
        values: (n,) or (n, outputs). Those outside the design are never used, and may be NaN.
        design: one subset, such as a sample; by default all points.
        beta: positive and not an even integer; static.
        degree: of the polynomial part; at least, and by default, ⌈β/2⌉ - 1. On a sample of
            `polynomial_ensemble(points, degree)` the spline is the interpolating polynomial.

    Returns:
        The spline, as a function of points.

    Raises:
        InvalidKernelError: if the design does not determine a spline.
        PrecisionError: if the floating-point type cannot resolve the problem.

    Cost:
        O(size³).

    >>> import jdpp
    >>> jdpp.flat.interpolate([0.0, 1.0, 3.0], [0.0, 2.0, 0.0], beta=1)([0.5, 2.5]).round(4).tolist()
    [1.0, 0.5]
    """
    require_aligned(points=points, values=values)
    cloud, data, beta = as_points(points), as_inexact(values, "values"), as_beta(beta)
    n, dimension = cloud.shape
    if data.ndim not in (1, 2) or len(data) != n:
        raise ValueError(f"values must have shape ({n},) or ({n}, outputs), one row a point, not {data.shape}.")
    lowest = math.ceil(beta / 2) - 1
    degree = lowest if degree is None else as_count(degree, "degree", lowest)
    subset = as_subset(jnp.ones(n, bool) if design is None else design, n, "design", tight=True)
    if subset.shape or not subset.max_size:
        raise ValueError(f"design must be one subset that is not empty, not {subset}. Map over many with jax.vmap.")
    monomials = count_up_to(degree, dimension)
    require_fits(subset.max_size + monomials, subset.max_size + monomials, cloud.dtype, degree, dimension)
    keep = subset.indices < n
    # Padding repeats the first node, so that nothing outside the design is read.
    items = jnp.where(keep, subset.indices, subset.indices[0])
    nodes, data = cloud[items], data[items]
    spline, solvable, miss = _solve(nodes, data, keep, beta, degree)
    lost = rounded_away(points, cloud)
    lost = lost[np.asarray(items)] if is_concrete(items) else jnp.asarray(lost)[items]
    spline = guarded(spline, spline._resolution_checks(nodes, lost))

    def singular() -> str:
        return (
            f"The {subset.size} points of the design do not determine a spline in {cloud.dtype}: some coincide, or a "
            f"polynomial of degree {degree} vanishes on all of them (that takes {monomials} points or more to "
            "avoid). Lower beta or degree, or sample the design from jdpp.flat.polyharmonic."
        )

    def inaccurate() -> str:
        return f"In {cloud.dtype} the spline misses its data by a share of {miss:.1g}. Lower beta, or use fewer points."

    return guarded(
        spline,
        [
            Check(subset.status == Status.OK, lambda: "design is a failed sample. Call its check() for the cause."),
            checks.finite(lax.stop_gradient(nodes), "The design's array of points"),
            checks.finite(lax.stop_gradient(data), "The design's array of values"),
            Check(solvable, singular),
            Check(miss <= error_limit(cloud.dtype), inaccurate, PrecisionError),
        ],
    )


@compiled("beta", "degree")
def _solve(nodes: Array, data: Array, keep: Array, beta: float, degree: int) -> tuple[Interpolant, Array, Array]:
    low, high = lax.stop_gradient((jnp.min(nodes, axis=0), jnp.max(nodes, axis=0)))
    reach = jnp.where(jnp.any(high > low), (high - low) / 2, 1)
    spline = Interpolant(nodes, (low + high) / 2, reach, data, beta, degree)
    rows = jax.vmap(spline._features)(nodes)
    count = rows.shape[1] - len(nodes)
    used = jnp.concatenate([keep, jnp.ones(count, bool)])
    system = jnp.concatenate([rows, jnp.pad(rows[:, len(nodes) :].T, ((0, 0), (0, count)))])
    system = linalg.pad_with_identity(system, used)
    right = jnp.pad(jnp.where(keep[:, None], data.reshape(len(data), -1), 0), ((0, count), (0, 0)))
    coefficients = linalg.solve(system, right)
    # A polynomial's value carries the rounding of the box that it lives on, however small that value is.
    is_node = jnp.arange(len(used)) < len(nodes)
    border = ~jnp.outer(is_node, is_node) & jnp.outer(used, used)
    magnitude = jnp.where(border, 1 + degree, jnp.abs(system))
    solvable = (jnp.sum(keep) >= count) & ~determinants.determinant(system, magnitude).is_zero
    miss = jnp.max(jnp.abs(system @ coefficients - right)[: len(nodes)])
    miss /= jnp.maximum(jnp.max(jnp.abs(right)), tolerances.limits(nodes.dtype).tiny)
    return spline._replace(_coefficients=coefficients.reshape(-1, *data.shape[1:])), solvable, lax.stop_gradient(miss)
