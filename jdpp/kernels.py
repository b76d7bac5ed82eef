"""Kernel functions of the distance between two points, for use in `jdpp.Gram`.

Each is a pytree, so `grad` and `vmap` reach its parameters. `lengthscale` is a positive number, or one per
coordinate; `scale` multiplies the kernel. Kernels add and multiply.
Second derivatives are right at coincident points too, where they exist.

>>> import jdpp
>>> round(float(jdpp.kernels.Gaussian(lengthscale=2.0)([0.0, 0.0], [2.0, 0.0])), 4)
0.6065
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base.arguments import as_inexact, unboxed
from jdpp._base.coordinates import rounded_away
from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import Pytree, as_pytree, assign, static, static_if_number
from jdpp._base.tracing import is_concrete
from jdpp._numerics import radial
from jdpp._numerics.linalg import abs_squared

__all__ = ["Cauchy", "Exponential", "Gaussian", "Matern", "Product", "Radial", "Sum"]


def _parameter(value: ArrayLike, name: str, *, zero_allowed: bool = False) -> Array:
    array = as_inexact(value, name)
    if is_concrete(value) and not np.all(((given := np.asarray(unboxed(value))) > 0) | zero_allowed & (given == 0)):
        raise InvalidKernelError(f"{name} must be positive, not {value}.")
    return array


class Kernel(Pytree):
    """A function of two points. Kernels add and multiply, with each other and with positive numbers."""

    # So that a NumPy number on the left leaves the product to this class.
    __array_ufunc__ = None

    def __add__(self, other: Any) -> "Sum":
        return Sum(self, other)

    def __mul__(self, other: Any) -> "Kernel":
        return Product(self, other)

    __radd__, __rmul__ = __add__, __mul__


class _Pair(Kernel):
    first: Any
    second: Any

    def __init__(self, first: Any, second: Any) -> None:
        parts = (
            as_pytree(x) if callable(x) else _parameter(x, "A number in a kernel", zero_allowed=True)
            for x in (first, second)
        )
        assign(self, **dict(zip(("first", "second"), parts, strict=True)))

    def _values(self, x: ArrayLike, y: ArrayLike) -> list[Array]:
        return [part(x, y) if callable(part) else part for part in (self.first, self.second)]


class Sum(_Pair):
    """What `+` makes of two kernels, or of a kernel and a number.

    Args:
        first: a function of two points, or a number that is not negative.
        second: likewise.
    """

    __init__ = _Pair.__init__

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The kernel at two points."""
        return jnp.add(*self._values(x, y))


class Product(_Pair):
    """What `*` makes of two kernels. A number changes the scale of a kernel of the distance, which keeps its class.

    Args:
        first: a function of two points, or a number that is not negative.
        second: likewise.
    """

    __init__ = _Pair.__init__

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The kernel at two points."""
        return jnp.multiply(*self._values(x, y))


class RadialKernel(Kernel):
    """scale · f(‖(x - y) / lengthscale‖). A subclass gives f as `profile`."""

    lengthscale: Array
    scale: Array

    def __init__(self, lengthscale: ArrayLike = 1.0, scale: ArrayLike = 1.0) -> None:
        assign(
            self,
            lengthscale=_parameter(lengthscale, "lengthscale"),
            scale=_parameter(scale, "scale", zero_allowed=True),
        )

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The kernel at two points, each a number or a vector."""
        first, second = as_inexact(x, "x"), as_inexact(y, "y")
        difference, lost = first - second, rounded_away(x, first) - rounded_away(y, second)
        if not is_concrete(lost) or lost.any():
            difference += lost
        real = jnp.finfo(difference.dtype).dtype
        lengthscale, scale = jnp.asarray(self.lengthscale, real), jnp.asarray(self.scale, real)
        if difference.ndim > 1 or scale.ndim or lengthscale.shape not in ((), (1,), difference.shape):
            raise ValueError(
                f"A kernel takes two points, one scale, and one lengthscale or one per coordinate. Got points "
                f"of shape {difference.shape}, scale {scale.shape} and lengthscale {lengthscale.shape}. "
                "For all pairs of many points use jdpp.Gram."
            )
        return self.at_squared(jnp.sum(abs_squared(jnp.atleast_1d(difference) / lengthscale)))

    def __mul__(self, other: Any) -> Kernel:
        if callable(other):
            return Product(self, other)
        return self._replace(scale=self.scale * _parameter(other, "A number in a kernel", zero_allowed=True))

    __rmul__ = __mul__

    def at_squared(self, squared: Array) -> Array:
        """The kernel at one squared distance, in units of the length scale."""
        return jnp.asarray(self.scale, squared.dtype) * self._of_squared(squared)

    def is_semi_definite(self) -> Array | None:
        """Whether its parameters make all its matrices so, or None if only their entries can tell."""
        return self.scale >= 0 if type(self) in (Gaussian, Exponential, Matern) else None

    @abstractmethod
    def profile(self, distance: Array) -> Array:
        """f at unit length scale and scale."""

    def _of_squared(self, squared: Array) -> Array:
        curvature = lax.stop_gradient(radial.curvature_at_zero(self.profile, squared.dtype))
        return radial.at_root(self.profile, squared, curvature)


class Gaussian(RadialKernel):
    """scale · exp(-r² / 2ℓ²), at distance r. It is infinitely smooth, so its matrices have a low numerical rank.

    Args:
        lengthscale: ℓ, a positive number or one for each coordinate.
        scale: the value at distance 0.
    """

    def __init__(self, lengthscale: ArrayLike = 1.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(lengthscale, scale)

    def profile(self, distance: Array) -> Array:
        return self._of_squared(distance * distance)

    def _of_squared(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)


class Exponential(RadialKernel):
    """scale · exp(-r / ℓ), at distance r. It is the Matérn kernel with ν = 1/2.

    Args:
        lengthscale: ℓ, a positive number or one for each coordinate.
        scale: the value at distance 0.
    """

    def __init__(self, lengthscale: ArrayLike = 1.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(lengthscale, scale)

    def profile(self, distance: Array) -> Array:
        return jnp.exp(-distance)


class Cauchy(RadialKernel):
    """scale · (1 + r² / ℓ²)^-ν.

    Args:
        nu: ν, positive. A smaller one gives a heavier tail.
        lengthscale: ℓ, a positive number or one for each coordinate.
        scale: the value at distance 0.
    """

    nu: Array

    def __init__(self, nu: ArrayLike, lengthscale: ArrayLike = 1.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(lengthscale, scale)
        assign(self, nu=_parameter(nu, "nu"))

    def profile(self, distance: Array) -> Array:
        return self._of_squared(distance * distance)

    def _of_squared(self, squared: Array) -> Array:
        return jnp.exp(-jnp.asarray(self.nu, squared.dtype) * jnp.log1p(squared))

    def is_semi_definite(self) -> Array:
        return (self.scale >= 0) & (self.nu >= 0)


class Matern(RadialKernel):
    """scale · 2^(1-ν) zᵛ K_ν(z) / Γ(ν) with z = √(2ν) r / ℓ, as in scikit-learn.

    Half-integers have a closed form and infinity is the Gaussian kernel; any other value costs a few hundred
    exponentials an entry.

    Args:
        nu: the smoothness ν, positive. It may be traced if it is finite, and then has no closed form.
        lengthscale: ℓ, a positive number or one for each coordinate.
        scale: the value at distance 0.
    """

    nu: Any = static_if_number()

    def __init__(self, nu: ArrayLike, lengthscale: ArrayLike = 1.0, scale: ArrayLike = 1.0) -> None:
        smoothness = _parameter(nu, "nu")
        super().__init__(lengthscale, scale)
        assign(self, nu=float(nu) if is_concrete(nu) else smoothness)  # type: ignore[arg-type]

    @property
    def _is_gaussian(self) -> bool:
        return isinstance(self.nu, float) and self.nu == math.inf

    def profile(self, distance: Array) -> Array:
        if self._is_gaussian:
            return jnp.exp(-distance * distance / 2)
        return radial.matern(self.nu, (2 * self.nu) ** 0.5 * distance)

    def _of_squared(self, squared: Array) -> Array:
        if self._is_gaussian:
            return jnp.exp(-squared / 2)
        return radial.matern_of_squared(self.nu, 2 * self.nu * squared)


class Radial(RadialKernel):
    """scale · f(r / ℓ) for any JAX function f of the distance.

    Args:
        f: a function of one number. It is static: define it once, because each new function object compiles anew.
        lengthscale: ℓ, a positive number or one for each coordinate.
        scale: multiplies the kernel.
    """

    f: Callable[[Array], Array] = static()

    def __init__(self, f: Callable[[Array], Array], lengthscale: ArrayLike = 1.0, scale: ArrayLike = 1.0) -> None:
        if not callable(f):
            raise TypeError(f"Radial takes a function of the distance, not {type(f).__name__}.")
        super().__init__(lengthscale, scale)
        assign(self, f=f)

    def profile(self, distance: Array) -> Array:
        return self.f(distance)
