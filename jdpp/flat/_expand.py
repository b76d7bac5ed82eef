"""The flat limit of an L-ensemble (Barthelmé, Tremblay, Usevich and Amblard, theorems 5.1 and 5.2)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks
from jdpp._base.arguments import as_count, as_points, as_real
from jdpp._base.checks import Check, enforce, guarded, undecided
from jdpp._base.coordinates import centred
from jdpp._base.errors import InvalidKernelError
from jdpp._base.limit import dense_fits
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import concrete, eagerly_if_concrete, is_concrete, on_host, precise
from jdpp._matrices import Gram, LowRank
from jdpp._processes import FixedSize, LEnsemble, Marginal, Process, Projection
from jdpp.flat import _polyharmonic as polyharmonic
from jdpp.flat._graded import GradedExtended
from jdpp.flat._monomials import count_of_degree
from jdpp.flat._near import near_flat
from jdpp.flat._points import find_copies
from jdpp.flat._profile import Profile, closed_over, parameters, profile_of
from jdpp.flat._space import Space, generic_ranks, graded_space
from jdpp.flat._wide import monomial_factor
from jdpp.flat._wronskian import top_factor
from jdpp.kernels import Gaussian

# From this many monomials in the top degree, the Gaussian limit tries to do without orthonormalising them.
WIDE_DEGREE = 256


@precise
def flat_limit_expand(
    kernel: Callable[[Array, Array], Array],
    points: ArrayLike,
    *,
    size: int | None = None,
    power: int | None = None,
    alpha: ArrayLike = 1.0,
    smoothness: float | None = None,
    epsilon: ArrayLike = 0.0,
) -> Process:
    """The limit as ε → 0 of the L-ensemble with L_ij = kernel(ε points[i], ε points[j]): no length scale is left.

    With `size` it is the limit at that fixed size (Flat, theorem 5.1), and with `power` that of the L-ensemble
    of alpha · ε^-power · L (theorem 5.2). While polynomials of a degree below the smoothness order are enough, the
    result is low rank and costs O(n size² d). Beyond them it holds a lazy matrix of distances.

    Concrete points may repeat or lie on a line, curve or grid, and get the true limit. Traced points on which that
    would change the result's shape give NaN. What the floating-point type cannot resolve is a `PrecisionError`.

    Args:
        kernel: one of `jdpp.kernels`. A `Radial` profile must be analytic at 0 and positive definite.
        points: (n, d), or (n,) on a line. They set the dtype.
        size: the number of items; static.
        power: a non-negative integer; static. Give either this or `size`.
        alpha: positive. It matters only with `power`.
        smoothness: a positive integer or `math.inf`, to use on trust in place of `flat.smoothness_order(kernel)`.
            The profile may then close over traced values.
        epsilon: with `size` and a Gaussian kernel, gives the process at this ε, however small, in place of the limit.
            It may be traced and differentiated. Beyond 1,000 points, a traced ε that is too large for the kernel's
            series gives NaN.

    Returns:
        A `Projection`, `Extended`, `LEnsemble` or `Marginal`, perhaps inside a `FixedSize`.

    Raises:
        ValueError: unless exactly one of `size` and `power` is given.
        InvalidKernelError: if the kernel has no such limit, or `size` is above the number of distinct points.
        PrecisionError: if the floating-point type cannot resolve the problem.

    >>> import jax, jdpp
    >>> points = jax.random.normal(jax.random.key(0), (500, 2))
    >>> dpp = jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), points, size=12)
    >>> int(jdpp.sample(jax.random.key(1), dpp).size)
    12
    """
    if (size is None) == (power is None):
        raise ValueError("Pass exactly one of size (a limit at a fixed size) and power (one of varying size).")
    with eagerly_if_concrete(kernel, points, alpha, epsilon, None if smoothness is None else closed_over(kernel)):
        return _expand(kernel, points, size, power, alpha, smoothness, epsilon)


def _expand(kernel: Any, points: Any, size: Any, power: Any, alpha: Any, smoothness: Any, epsilon: Any) -> Process:
    points = centred(points)
    cloud = as_points(points)
    count = as_count(size, "size") if power is None else as_count(power, "power")
    profile = profile_of(kernel, min(count, len(cloud)), smoothness is not None)
    order = profile.smoothness() if smoothness is None else _as_smoothness(smoothness)
    scale, lengthscale = parameters(kernel, cloud.shape[1], cloud.dtype)
    scale, pending = polyharmonic.as_weight(scale, "The kernel's scale", cloud.dtype)
    alpha, positive = polyharmonic.as_weight(alpha, "alpha", cloud.dtype)
    lengths = on_host(lengthscale)
    usable = Check(((lengths > 0) & (lengths < jnp.inf)).all(), lambda: f"lengthscale must be finite, not {lengths}.")
    pending += positive + undecided([usable, checks.finite(lax.stop_gradient(cloud), "points")])
    dpp: Process
    if not is_concrete(epsilon) or np.any(np.asarray(epsilon) != 0):
        if size is None or type(profile) is not type(profile_of(Gaussian())):
            raise ValueError(
                f"epsilon needs a size and the kernel jdpp.kernels.Gaussian, not size={size} and {kernel!r}."
            )
        rate = as_real(epsilon, "epsilon", ())
        if is_concrete(rate) and not 0 <= float(rate) < math.inf:
            raise ValueError(f"epsilon must be finite and not negative, not {epsilon}.")
        if 0 < count < len(cloud):
            dpp, more = near_flat(points, cloud, lengthscale, epsilon if is_concrete(rate) else rate, count)
            return guarded(dpp, pending + more)
    problem = _Problem(cloud, points, lengthscale, alpha * scale, profile, order, smoothness is not None)
    dpp, more = _of_size(problem, count) if power is None else _of_power(problem, count)
    return guarded(dpp, pending + more)


def _as_smoothness(smoothness: float) -> float:
    return (
        math.inf if isinstance(smoothness, float) and smoothness == math.inf else as_count(smoothness, "smoothness", 1)
    )


class _Problem(NamedTuple):
    points: Array
    # With the digits that a cast takes.
    given: Any
    lengthscale: Array
    scale: Array
    profile: Profile
    smoothness: float
    trusted: bool

    def require_definite(self, degree: float) -> None:
        if not self.trusted:
            self.profile.require_definite(self.points.shape[1], int(min(degree, self.smoothness - 1)))

    def space(self, max_degree: float, goal: int) -> tuple[Space, list[Check]]:
        space, pending = graded_space(self.points, self.lengthscale, max_degree, goal)
        self.require_definite(space.degree)
        return space, pending

    def whole_ground_set(self) -> Marginal:
        n, dimension = self.points.shape
        self.require_definite(len(generic_ranks(n, dimension, math.inf, n)) - 1)
        # Copies of a point exclude each other at every ε, so the limit holds one of them.
        weights = lax.rsqrt(find_copies(self.points).multiplicity.astype(self.points.dtype))
        return Marginal(Gram(Coincide(), self.points, weights=weights))


class Coincide(Pytree):
    """The kernel that is 1 at equal points and 0 elsewhere."""

    def __call__(self, x: Array, y: Array) -> Array:
        return jnp.all(x == y).astype(x.dtype)


def _of_size(problem: _Problem, size: int) -> tuple[Process, list[Check]]:
    points, n = problem.points, len(problem.points)
    if size > n:
        raise InvalidKernelError(f"size={size} is above the number of points, {n}. Lower the size.")
    if size == n:
        whole = FixedSize(problem.whole_ground_set(), n)
        return whole, [polyharmonic.enough_points(find_copies(points).distinct, n)]
    if (wide := _by_monomials(problem, size)) is not None:
        return wide
    space, pending = problem.space(problem.smoothness - 1, size)
    if size in (0, space.size):
        return Projection(space.basis if size else space.lower), pending
    if size < space.size:
        factor, more = top_factor(space, problem.profile, problem.scale, size - space.lower.shape[1])
        return FixedSize(GradedExtended(LowRank(factor), space.lower), size), pending + more
    if space.degree < problem.smoothness - 1:
        enforce([polyharmonic.enough_points(space.size, size)])
    dpp, more = polyharmonic.at_any_scale(
        problem.given, space.basis, 2.0 * problem.smoothness - 1, problem.lengthscale, size
    )
    return FixedSize(dpp, size), pending + more


def _by_monomials(problem: _Problem, size: int) -> tuple[Process, list[Check]] | None:
    """The limit without orthonormal polynomials of the top degree, if they are many and concrete points allow it."""
    points, (n, dimension) = problem.points, problem.points.shape
    ranks = generic_ranks(n, dimension, problem.smoothness - 1, size)
    degree, count = len(ranks) - 1, count_of_degree(len(ranks) - 1, dimension)
    is_wide = degree and size < sum(ranks) and count >= WIDE_DEGREE and problem.profile.is_gaussian
    if not is_wide or concrete((points, problem.lengthscale)) is None or not dense_fits(n, count, points.dtype):
        return None
    space, pending = problem.space(degree - 1, size)
    if space.degree < degree - 1 or size - space.size > min(count, n - space.size):
        return None
    factor, lower, is_accurate = monomial_factor(points, problem.lengthscale, space, size - space.size)
    return (FixedSize(GradedExtended(LowRank(factor), lower), size), pending) if concrete(is_accurate) else None


def _of_power(problem: _Problem, power: int) -> tuple[Process, list[Check]]:
    """Polynomials of degree j carry eigenvalues of order ε^2j, and all that is left has order ε^(2r - 1)."""
    n, degree, rough = len(problem.points), power // 2, 2 * problem.smoothness - 1
    if power > rough or power > 2 * (n - 1):
        return problem.whole_ground_set(), []
    space, pending = problem.space(degree, n)
    if power % 2 == 0 and space.degree == degree:
        factor, more = top_factor(space, problem.profile, problem.scale, None)
        return (GradedExtended(LowRank(factor), space.lower) if degree else LEnsemble(LowRank(factor))), pending + more
    if space.size == n:
        return problem.whole_ground_set(), pending
    if power < rough or space.degree < degree:
        return Projection(space.basis), pending
    weight = (-1) ** (degree + 1) * problem.profile.odd_coefficient(degree + 1)
    if not weight > 0:
        raise InvalidKernelError(
            f"With smoothness={degree + 1}, power={power} takes its scale from the kernel's term in r^{power}, which "
            "is missing or has the wrong sign. Leave smoothness out, or set the scale with jdpp.flat.polyharmonic."
        )
    dpp, more = polyharmonic.at_scale(
        problem.given, space.basis, float(power), problem.lengthscale, weight * problem.scale
    )
    return dpp, pending + more
