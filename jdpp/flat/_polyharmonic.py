"""The scale-free processes built on a power of the distance (Extended L-ensembles, equation 28)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import tolerances
from jdpp._base.arguments import as_count, as_inexact, as_points
from jdpp._base.checks import Check, enforce, guarded, undecided
from jdpp._base.coordinates import centred
from jdpp._base.dispatch import construction, dispatch
from jdpp._base.errors import InvalidKernelError, PrecisionError
from jdpp._base.pytree import static, unchecked
from jdpp._base.tracing import compiled, concrete, is_concrete, on_host
from jdpp._matrices import Dense, Gram
from jdpp._numerics import linalg
from jdpp._operations.transforms import rescale
from jdpp._processes import Extended, FixedSize, Process
from jdpp.flat._points import find_copies
from jdpp.flat._space import polynomials_up_to
from jdpp.kernels import RadialKernel

# The eigenvalues that a sample draws on must exceed the rounding of the distance matrix by this factor. The law is
# then off by up to a fifth of its inverse, in total variation.
DISTANCE_CLEARANCE = {jnp.dtype(jnp.float32): 1e2, jnp.dtype(jnp.float64): 1e3}
# Points that are enough to see the top of the spectrum.
SPECTRUM_PROBES = 256


class Polyharmonic(RadialKernel):
    """scale · (-1)^⌈β/2⌉ (r / ℓ)^β, which is conditionally positive definite of order ⌈β/2⌉."""

    beta: float = static()

    def profile(self, distance: Array) -> Array:
        return (-1) ** math.ceil(self.beta / 2) * distance ** (int(self.beta) if self.beta % 1 == 0 else self.beta)


def as_beta(beta: Any) -> float:
    """The exponent of the distance, as a Python number."""
    if not is_concrete(beta):
        raise TypeError("beta sets the degree of the polynomials, so it cannot be traced. Pass a Python number.")
    if isinstance(beta, bool | str) or np.ndim(beta):
        raise TypeError(f"beta must be one number, not {beta!r}.")
    if not 0 < beta < math.inf or beta % 2 == 0:
        raise InvalidKernelError(
            f"beta must be positive and not an even integer, not {beta}: an even power of the distance is a "
            "polynomial. Try 1, 3 or 5."
        )
    return float(beta)


def as_weight(value: ArrayLike, name: str, dtype: np.dtype) -> tuple[Array, list[Check]]:
    """One positive number, and its check if it is traced."""
    array = as_inexact(value, name)
    if array.ndim or jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be one real number, not {jax.typeof(array)}.")
    fixed = on_host(array.astype(dtype))
    positive = Check((fixed > 0) & (fixed < jnp.inf), lambda: f"{name} must be positive and finite, not {fixed}.")
    return array.astype(dtype), undecided([positive])


def enough_points(distinct: Array | int, size: int) -> Check:
    """A sample never holds two copies of a point."""
    return Check(
        jnp.asarray(distinct >= size),
        lambda: (
            f"size={size} is above the number of distinct points, {distinct}, and a sample never holds duplicates. "
            "Lower the size."
        ),
    )


def at_scale(points: Any, V: Array, beta: float, lengthscale: Array, scale: Array) -> tuple[Extended, list[Check]]:
    """The process of varying size on `centred` points, and its checks."""
    dpp = Extended(Gram(unchecked(Polyharmonic, lengthscale=lengthscale, scale=scale, beta=beta), points), V)
    return _resolved(dpp, beta, None)


def at_any_scale(points: Any, V: Array, beta: float, lengthscale: Array, size: int) -> tuple[Extended, list[Check]]:
    """The same with distances of order 1, and its checks for samples of about `size` items."""
    cloud = as_points(points)
    extent = lax.stop_gradient(jnp.max(jnp.ptp(cloud, axis=0) / lengthscale))
    lengthscale *= jnp.where(extent > 0, extent, 1)
    kernel = unchecked(Polyharmonic, lengthscale=lengthscale, scale=jnp.ones((), cloud.dtype), beta=beta)
    dpp = Extended(Gram(kernel, points), V)
    if size <= V.shape[1]:
        return dpp, []
    pending = undecided([enough_points(find_copies(cloud).distinct, size)])
    dpp, checks = _resolved(dpp, beta, size)
    return dpp, pending + checks


def _resolved(dpp: Extended, beta: float, size: int | None) -> tuple[Extended, list[Check]]:
    """The process and its check. If only float64 passes that, V is found again in float64."""

    def mended(tried: Extended) -> Extended:
        if not tried.precision.is_widened:
            enforce([check])
        assert isinstance(tried.L, Gram)
        wide = tried._replace(V=polynomials_up_to(tried.L.points, math.ceil(beta / 2) - 1)[0])
        # Points that lie on a curve up to float32's rounding do not in float64.
        enforce([_resolution_check(wide, beta, size) if wide.V.shape == dpp.V.shape else check])
        return wide

    check = _resolution_check(dpp, beta, size)
    return (dispatch(mended, dpp), []) if is_concrete(dpp) and not check.holds else (dpp, [check])


def _resolution_check(dpp: Extended, beta: float, size: int | None) -> Check:
    share = _rounding_share(lax.stop_gradient(dpp), beta, size)
    remedy = ", or use float64." if dpp.dtype == np.float32 else "."
    return Check(
        DISTANCE_CLEARANCE[dpp.dtype] * share <= 1,
        lambda: (
            f"The matrix of distances to the power {beta:g} cannot resolve samples this large in {dpp.dtype}: its "
            f"rounding is {share:.1g} times the eigenvalues that they depend on. Ask for fewer items, or lower beta "
            f"or the kernel's smoothness{remedy}"
        ),
        PrecisionError,
    )


@compiled("beta", "size")
def _rounding_share(dpp: Extended, beta: float, size: int | None) -> Array:
    """Rounding in L over the smallest eigenvalue that matters, estimated on some of the distinct points.

    L has full rank, so eigenvalues lost in rounding would change the law; nothing downstream can know that.
    """
    assert isinstance(dpp.L, Gram)
    n, p = dpp.V.shape
    count, copies = min(n, max(SPECTRUM_PROBES, 3 * (size or p))), find_copies(dpp.L.points)
    index = jnp.arange(n, dtype=jnp.int32)
    shuffled = (index.astype(jnp.uint32) * np.uint32(2654435761)) >> 1
    chosen = jnp.argsort(jnp.where(copies.first == index, shuffled, np.uint32(2**31)))[:count]
    block = Dense(dpp.L.block(chosen, chosen))
    values = linalg.eigh(block.projected(linalg.qr(dpp.V[chosen])[0]).dense())[0][::-1]
    floor = block.rounding_floor()
    if size is not None:
        return floor / jnp.maximum(values[size - p - 1], 0)
    # At varying size, rounding must be small beside 1, or else beside every eigenvalue. Of a larger cloud the
    # smallest one is extrapolated from the decay j^-(1 + β/d), and the norm grows with n.
    last = jnp.minimum(copies.distinct, count) - p - 1
    decay = jnp.maximum(copies.distinct / count, 1).astype(floor.dtype) ** (1 + beta / dpp.L.points.shape[1])
    beside_smallest = jnp.where(last < 0, 0, floor * decay / jnp.maximum(values[last], 0))
    return jnp.fmin(floor * (n / count) / (DISTANCE_CLEARANCE[dpp.dtype] * tolerances.LOST_MASS), beside_smallest)


@construction
def polyharmonic(
    points: ArrayLike,
    beta: float,
    *,
    gamma: ArrayLike | None = None,
    expected_size: ArrayLike | None = None,
    size: int | None = None,
) -> Process:
    """The extended L-ensemble of L = γ (-1)^⌈β/2⌉ ‖x - y‖^β and the polynomials of degree below ⌈β/2⌉.

    It has no length scale, and repels more as β grows (Extended L-ensembles, equation 28). L is lazy. On a large
    cloud, exact draws of up to about 100 items take a set-up linear in n, and so does `expected_size`, which is then
    approximate (see `jdpp.rescale`). Give at most one of the last three arguments.

    Args:
        points: (n, d), or (n,) on a line.
        beta: positive and not an even integer; static. 2r - 1 gives the flat limit of smoothness order r.
        gamma: positive, by default 1.
        expected_size: chooses γ. It must exceed the number of polynomials, which every sample has.
        size: a fixed size instead, at which γ does not matter.

    Returns:
        An `Extended` process, inside a `FixedSize` if `size` is given.

    Raises:
        ValueError: if more than one of `gamma`, `expected_size` and `size` is given.
        InvalidKernelError: if the size is out of reach.
        PrecisionError: if the floating-point type cannot resolve the problem.

    >>> import jax, jdpp
    >>> points = jax.random.normal(jax.random.key(0), (30, 2))
    >>> round(float(jdpp.expected_size(jdpp.flat.polyharmonic(points, 3, expected_size=8))), 3)
    8.0
    """
    points, beta = centred(points), as_beta(beta)
    cloud = as_points(points)
    if sum(option is not None for option in (gamma, expected_size, size)) > 1:
        raise ValueError("Pass only one of gamma, expected_size and size: each of them sets the size.")
    V, pending = polynomials_up_to(cloud, math.ceil(beta / 2) - 1)
    unit = jnp.ones((), cloud.dtype)
    if size is not None:
        if as_count(size, "size") < V.shape[1]:
            raise InvalidKernelError(
                f"size={size} is impossible: with beta={beta:g} every sample has at least {V.shape[1]} items. Raise "
                "the size or lower beta."
            )
        dpp, checks = at_any_scale(points, V, beta, unit, min(size, len(cloud)))
        return guarded(FixedSize(dpp, size), pending + checks)
    if expected_size is not None:
        target, positive = as_weight(expected_size, "expected_size", cloud.dtype)
        if (value := concrete(target)) is not None and not V.shape[1] < value < len(cloud):
            raise InvalidKernelError(
                f"expected_size={value:g} is out of reach: it must lie strictly between {V.shape[1]}, the number of "
                f"polynomials for beta={beta:g}, and the number of points, {len(cloud)}."
            )
        typical = 0 if value is None else int(value)
        dpp, checks = at_any_scale(points, V, beta, unit, typical)
        return rescale(guarded(dpp, pending + positive + checks), target)
    scale, positive = as_weight(1.0 if gamma is None else gamma, "gamma", cloud.dtype)
    dpp, checks = at_scale(points, V, beta, unit, scale)
    return guarded(dpp, pending + positive + checks)
