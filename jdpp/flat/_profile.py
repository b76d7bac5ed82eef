"""What a flat limit needs to know of a kernel scale · f(r / ℓ): the Taylor series of f at 0."""

import functools
import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jdpp._base.arguments import as_count
from jdpp._base.errors import InvalidKernelError
from jdpp._base.tracing import is_concrete, round_up
from jdpp._base.versions import jet
from jdpp.flat._series import NotAnalyticError
from jdpp.flat._taylor_mode import expansions, precision, significant
from jdpp.kernels import Cauchy, Exponential, Gaussian, Matern, Radial, RadialKernel

# Terms of a `Radial` profile that are always examined, and the most that a large size adds.
FIRST_TAYLOR_ORDER = 64
LAST_TAYLOR_ORDER = 256


class Profile:
    """f, with f(0) = 1 unless a subclass says otherwise.

    The even coefficients are written f_2m = f(0) g_m (-1/2)ᵐ / m!, so that g = 1 for the Gaussian kernel.
    """

    # Whether g is geometric, in which case the Wronskian's Schur complements have a closed form.
    is_gaussian = False

    def smoothness(self) -> float:
        return math.inf

    def at_zero(self) -> float:
        return 1.0

    def ratios(self, count: int, dtype: DTypeLike) -> Array:
        """g_(m + 1) / g_m for m < count."""
        raise NotImplementedError

    def coefficients(self, order: int, dtype: DTypeLike) -> Array:
        steps = -self.ratios(order // 2, dtype) / jnp.arange(2, order + 1, 2, dtype)
        return jnp.zeros(order + 1, dtype).at[::2].set(jnp.cumprod(jnp.concatenate([jnp.ones(1, dtype), steps])))

    def odd_coefficient(self, smoothness: int) -> float:
        """f_(2 smoothness - 1)."""
        return 0.0

    def require_definite(self, dimension: int, degree: int) -> None:
        """Raise unless f is positive definite near 0, and strictly so on polynomials up to `degree`."""


class _Gaussian(Profile):
    is_gaussian = True

    def ratios(self, count: int, dtype: DTypeLike) -> Array:
        return jnp.ones(count, dtype)


class _Cauchy(Profile):
    def __init__(self, nu: Array) -> None:
        self.nu = nu

    def ratios(self, count: int, dtype: DTypeLike) -> Array:
        return 2 * (jnp.asarray(self.nu, dtype) + jnp.arange(count, dtype=dtype))


class _Matern(Profile):
    def __init__(self, nu: float) -> None:
        self.nu = nu

    def smoothness(self) -> float:
        if self.nu % 1 != 0.5:
            term = f"r^{2 * self.nu:g}" + (" log r" if self.nu % 1 == 0 else "")
            remedy = f", or jdpp.flat.polyharmonic(points, {2 * self.nu:g}), its limit" if self.nu % 1 else ""
            raise InvalidKernelError(
                f"Matern(nu={self.nu:g}) is not analytic at 0: it has a term in {term}. Use a half-integer nu{remedy}."
            )
        return int(self.nu) + 1

    def ratios(self, count: int, dtype: DTypeLike) -> Array:
        if count >= self.nu:
            raise InvalidKernelError(f"Matern(nu={self.nu:g}) has no derivative of order {2 * count}. Raise nu.")
        return jnp.asarray(self.nu / (self.nu - np.arange(1, count + 1)), dtype)

    def _coefficient(self, power: int) -> float:
        """A term of polynomial(z) exp(-z) with z = √(2ν) r, summed exactly."""
        degree = int(self.smoothness()) - 1
        total = sum(
            Fraction((-2) ** j * math.comb(degree, j), math.perm(2 * degree, j) * math.factorial(power - j))
            for j in range(min(degree, power) + 1)
        )
        return float(total * (2 * degree + 1) ** (power // 2)) * (-math.sqrt(2 * self.nu)) ** (power % 2)

    def coefficients(self, order: int, dtype: DTypeLike) -> Array:
        return jnp.asarray([self._coefficient(power) for power in range(order + 1)], dtype)

    def odd_coefficient(self, smoothness: int) -> float:
        return self._coefficient(2 * smoothness - 1)


class _Differentiated(Profile):
    """Any function, by automatic differentiation."""

    def __init__(self, f: Callable[[Array], Array], order: int) -> None:
        self.f, self.order = f, order

    def _versions(self, order: int = 0) -> np.ndarray:
        remedy = "Pass smoothness= if you know it: most limits need nothing else."
        try:
            return expansions(self.f, max(self.order, round_up(order)))
        except NotAnalyticError as cause:
            raise InvalidKernelError(
                f"The kernel's profile is not analytic at 0: {cause}. {remedy} For a leading term in r^β, the limit "
                "is jdpp.flat.polyharmonic(points, β)."
            ) from None
        except NotImplementedError as cause:
            raise ValueError(f"The kernel's profile cannot be expanded through {cause}. {remedy}") from None

    def _series(self, order: int = 0) -> list[Decimal]:
        with precision(max(order, self.order)):
            return [significant(versions) for versions in self._versions(order).T]

    def _ratios(self, count: int) -> list[Decimal]:
        even = self._series(2 * count)[::2]
        for m in range(count + 1):
            if not (-1) ** m * even[m] > 0:
                raise _indefinite(f"its coefficient of r^{2 * m} is {float(even[m]):g}, which has the wrong sign")
        with precision(0):
            return [-2 * (m + 1) * even[m + 1] / even[m] for m in range(count)]

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        even = self._series()[::2]
        if not all((-1) ** m * term > 0 for m, term in enumerate(even)):
            return False
        ratios = self._ratios(len(even) - 1)
        with precision(0):
            return all(abs(ratio / ratios[0] - 1) < Decimal("1e-40") for ratio in ratios)

    def smoothness(self) -> float:
        return next((index + 1 for index, term in enumerate(self._series()[1::2]) if term), math.inf)

    def at_zero(self) -> float:
        return float(self._series()[0])

    def ratios(self, count: int, dtype: DTypeLike) -> Array:
        return jnp.asarray(np.array(self._ratios(count), float), dtype)

    def coefficients(self, order: int, dtype: DTypeLike) -> Array:
        return jnp.asarray(np.array(self._series(order)[: order + 1], float), dtype)

    def odd_coefficient(self, smoothness: int) -> float:
        return float(self._series(2 * smoothness - 1)[2 * smoothness - 1])

    def require_definite(self, dimension: int, degree: int) -> None:
        smoothness = self.smoothness()
        if smoothness < math.inf and not (-1) ** int(smoothness) * (odd := self.odd_coefficient(int(smoothness))) > 0:
            raise _indefinite(f"its first odd term, {odd:g} r^{2 * smoothness - 1}, has the wrong sign")
        signs = _pivot_signs(self.f, self.order, dimension)[: int(min(smoothness, self.order))]
        if -1 in signs:
            raise _indefinite(f"in dimension {dimension}, its Wronskian of degree {signs.index(-1)} is indefinite")
        if 0 in signs[: degree + 1]:
            raise InvalidKernelError(
                f"The kernel is not strictly positive definite in dimension {dimension}: its Wronskian of degree "
                f"{signs.index(0)} is singular, and this limit needs degree {degree}. Ask for a smaller size or "
                "power, or use a strictly positive definite kernel."
            )


class _Traced(Profile):
    """A function that closes over traced values, by JAX's own Taylor mode and in the working type."""

    def __init__(self, f: Callable[[Array], Array]) -> None:
        self.f = f

    def at_zero(self) -> Any:
        return self.f(jnp.zeros(()))

    def _derivatives(self, order: int, dtype: DTypeLike) -> Array:
        zero = jnp.zeros((), dtype)
        first, others = jet(self.f, (zero,), ([zero + (power == 0) for power in range(max(order, 1))],))
        return jnp.stack([first, *others]).astype(dtype)

    def ratios(self, count: int, dtype: DTypeLike) -> Array:
        even = self._derivatives(2 * count, dtype)[::2]
        ratios = -even[1:] / even[:-1] / jnp.arange(1, 2 * count, 2, dtype)
        return jnp.where(ratios > 0, ratios, jnp.nan)

    def odd_coefficient(self, smoothness: int) -> float:
        raise TypeError("This limit takes its scale from a traced coefficient. Use jdpp.flat.polyharmonic, or size=.")


def _indefinite(cause: str) -> InvalidKernelError:
    return InvalidKernelError(
        f"The kernel's profile is not positive definite: {cause}. Use a positive definite function of the distance, "
        "such as those in jdpp.kernels."
    )


@functools.lru_cache(maxsize=64)
def _pivot_signs(f: Callable[[Array], Array], order: int, dimension: int) -> list[int]:
    """Whether each degree keeps the Wronskian definite (1), semi-definite (0) or neither (-1).

    By Bochner's theorem the even coefficients give the moments of a squared frequency. The Wronskian is definite
    exactly when the two Hankel matrices of Stieltjes' moment problem are; they gain a row at alternate degrees.
    """
    count = order // 2 + 1
    signs = [0] * count
    with precision(order):
        factors = np.cumprod(np.array([1, *(-2 * m * (dimension + 2 * m - 2) for m in range(1, count))], object))
        moments = expansions(f, order)[:, ::2] * factors[None, :]
        for shift in (0, 1):
            index = np.arange((count + 1 - shift) // 2)
            hankel = moments[:, shift + index[:, None] + index[None, :]]
            for degree in range(shift, count, 2):
                pivot, floor = significant(hankel[:, 0, 0]), abs(moments[0, degree]) / 10 ** (40 + order)
                if pivot <= floor:
                    # A zero pivot of a semi-definite matrix has a zero row.
                    beside = hankel.shape[1] > 1 and abs(significant(hankel[:, 0, 1])) > floor * 10**20
                    signs[degree] = -1 if pivot < -floor or (beside and not any(hankel[:, 0, 0])) else 0
                    break
                signs[degree] = 1
                hankel = hankel[:, 1:, 1:] - hankel[:, 1:, :1] * (hankel[:, :1, 1:] / hankel[:, :1, :1])
    return signs


def profile_of(kernel: Any, degree: int = 0, is_trusted: bool = False) -> Profile:
    """The kernel's profile, for a limit that may involve polynomials up to `degree`."""
    if not isinstance(kernel, RadialKernel):
        raise TypeError(
            f"A flat limit needs a kernel from jdpp.kernels, such as Gaussian(), not {kernel!r}. Wrap a function of "
            "the distance in jdpp.kernels.Radial."
        )
    # Closed forms spare the built-in kernels the expansion, and let Cauchy's ν be traced.
    if type(kernel) is Matern and not isinstance(kernel.nu, float):
        raise TypeError("The flat limit depends on whether Matern's nu is a half-integer, so that cannot be traced.")
    if type(kernel) is Gaussian or (type(kernel) is Matern and kernel.nu == math.inf):
        return _Gaussian()
    if type(kernel) is Cauchy:
        return _Cauchy(kernel.nu)
    if type(kernel) is Matern or type(kernel) is Exponential:
        return _Matern(getattr(kernel, "nu", 0.5))
    order = min(max(FIRST_TAYLOR_ORDER, round_up(2 * degree)), LAST_TAYLOR_ORDER)
    f = kernel.f if type(kernel) is Radial else kernel.profile
    return _Traced(f) if is_trusted and not is_concrete(closed_over(kernel)) else _Differentiated(f, order)


def closed_over(kernel: Any) -> list[Any]:
    """The values that a profile uses beside the distance."""
    if not isinstance(kernel, RadialKernel):
        return []
    return list(jax.make_jaxpr(kernel.f if type(kernel) is Radial else kernel.profile)(0.0).consts)


def smoothness_order(kernel: Callable[[Array, Array], Array]) -> float:
    """The smallest r for which the profile has a term in distance^(2r - 1), or `math.inf` (Flat, definition 1.1).

    A Python number, also under `jit`. A `Radial` profile counts as infinitely smooth if it has no odd term up to
    order 64. A term that the rounding of the profile's own constants explains does not count.

    Args:
        kernel: one of `jdpp.kernels`.

    Returns:
        A positive integer, or `math.inf`.

    Raises:
        InvalidKernelError: if the profile is not analytic at 0, or not that of a positive definite function.

    >>> import jax.numpy as jnp, jdpp
    >>> jdpp.flat.smoothness_order(jdpp.kernels.Radial(lambda r: (1 + r) * jnp.exp(-r)))
    2
    >>> jdpp.flat.smoothness_order(jdpp.kernels.Gaussian())
    inf
    """
    return profile_of(kernel).smoothness()


def taylor_coefficients(kernel: Callable[[Array, Array], Array], order: int) -> Float[Array, " order+1"]:
    """f_0, ..., f_order with kernel(x, y) = Σ f_j ‖x - y‖ʲ, scale and length scale included (Flat, equation 3).

    Those of a `Radial` kernel come from Taylor-mode automatic differentiation, in O(order²).

    Args:
        kernel: one of `jdpp.kernels`, with one length scale.
        order: the last power; static.

    Returns:
        The order + 1 coefficients.

    Raises:
        ValueError: if the kernel has several length scales.
        InvalidKernelError: if the profile is not analytic at 0.

    >>> import jdpp
    >>> jdpp.flat.taylor_coefficients(jdpp.kernels.Gaussian(), 4).tolist()
    [1.0, 0.0, -0.5, 0.0, 0.125]
    """
    profile, order = profile_of(kernel), as_count(order, "order")
    scale, lengthscale = parameters(kernel)
    if lengthscale.size != 1:
        raise ValueError(
            f"A kernel with {lengthscale.size} length scales is not a function of the distance. Pass one length "
            "scale, or use jdpp.flat.wronskian."
        )
    dtype = jnp.result_type(scale, lengthscale)
    return scale * profile.coefficients(order, dtype) / lengthscale.reshape(()) ** jnp.arange(order + 1, dtype=dtype)


def parameters(kernel: Any, dimension: int | None = None, dtype: DTypeLike | None = None) -> tuple[Array, Array]:
    """The kernel's scale and length scale; given a dimension, one length scale per coordinate."""
    scale, lengthscale = jnp.asarray(kernel.scale, dtype), jnp.asarray(kernel.lengthscale, dtype)
    if scale.ndim or lengthscale.ndim > 1 or (dimension is not None and lengthscale.size not in (1, dimension)):
        raise ValueError(
            f"The kernel needs one scale, and one lengthscale or one per coordinate. It has scale {scale.shape} and "
            f"lengthscale {lengthscale.shape}. Map over a stack of kernels with jax.vmap."
        )
    return scale, lengthscale if dimension is None else jnp.broadcast_to(lengthscale, (dimension,))
