"""The stationary families, parametrised as by Lavancier, Møller and Rubak and in spatstat."""

import dataclasses
import functools
import math
from abc import abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances
from jdpp._base.arguments import as_real
from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import assign, given_as, static, static_if_number
from jdpp._base.tolerances import EXP_UNDERFLOW, rounding
from jdpp._base.tracing import is_concrete
from jdpp._numerics import transforms
from jdpp._numerics.radial import matern_of_squared
from jdpp.continuous._bases.radial import ball_volume
from jdpp.continuous._models.stationary import Stationary, as_dim
from jdpp.continuous._windows.window import as_positive

# Beyond these powers, the shells of frequencies or the table of the kernel no longer resolve the spectrum.
POWER_RANGE = (0.5, 200)


class ParametricFamily(Stationary):
    """K(x, y) = ρ f(‖x - y‖ / α) for intensity ρ and range α, which exists while ρ α^dim ∫ f ≤ 1.

    A subclass gives `unit_volume`, `unit_profile` and `unit_spectrum`. It can then be sampled, scored, and fitted
    by `jdpp.learning.fit_stationary(..., family=TheClass)`. A shape parameter is a positive static field, given
    as a keyword.

    Args:
        intensity: ρ, the expected number of points per unit volume.
        range: α, positive.
        dim: 1, 2 or 3; static.

    Attributes:
        max_intensity: the largest intensity for which the process exists at this range.

    Raises:
        InvalidKernelError: if the process does not exist.
    """

    rho: Float[Array, ""] = given_as("intensity")
    range: Float[Array, ""]

    def __init_subclass__(cls) -> None:
        # A pytree without a constructor of its own would be given one that checks nothing.
        cls.__init__ = cls.__init__  # type: ignore[method-assign]
        super().__init_subclass__()

    def __init__(self, intensity: ArrayLike, range: ArrayLike, *, dim: int = 2, **shape: Any) -> None:
        if unknown := shape.keys() - fields_of_shape(type(self)):
            raise TypeError(f"{type(self).__name__} has no parameter {unknown.pop()}. Leave it out.")
        may_vary = {field.name for field in dataclasses.fields(self) if not field.metadata.get("static")}  # type: ignore
        shape = {
            name: as_parameter(value, name)
            if name in may_vary and not is_concrete(value)
            else self._as_shape(value, name)
            for name, value in shape.items()
        }
        assign(
            self, dim=as_dim(dim), rho=as_parameter(intensity, "intensity"), range=as_parameter(range, "range"), **shape
        )
        if not is_concrete(self):
            return
        rho, scale = float(self.rho), float(self.range)
        leeway = max(rounding(value.dtype, 16) for value in (self.rho, self.range))
        if not rho * self.unit_volume * scale**self.dim <= 1 + leeway:
            raise InvalidKernelError(
                f"No {type(self).__name__} process has intensity {rho:.6g} and range {scale:.6g} in {dim} "
                f"dimensions: its spectral density would pass 1. Lower the intensity to at most "
                f"{1 / (self.unit_volume * scale**self.dim):.6g}, or the range to at most "
                f"{(rho * self.unit_volume) ** (-1 / self.dim):.6g}."
            )

    _as_shape = staticmethod(as_positive)

    @property
    def max_intensity(self) -> Float[Array, ""]:
        """The largest intensity for which the process exists at this range."""
        return 1 / (self.unit_volume * self.range**self.dim)

    @property
    @abstractmethod
    def unit_volume(self) -> Any:
        """∫ f(‖x‖) dx in `dim` dimensions."""

    @abstractmethod
    def unit_profile(self, z: Array) -> Array:
        """f, with f(0) = 1."""

    @abstractmethod
    def unit_spectrum(self, w: Array) -> Array:
        """The Fourier transform of f at `w` cycles per unit length, over its largest value, `unit_volume`."""

    def profile(self, distances: Array) -> Array:
        return self.rho * self.unit_profile(distances / self.range)

    def spectrum(self, frequencies: Array) -> Array:
        return self._peak * self.unit_spectrum(self.range * frequencies)

    @property
    def _peak(self) -> Array:
        return self.rho / self.max_intensity

    @property
    def _intensity(self) -> Array:
        return self.rho

    @property
    def typical_frequency(self) -> Array:
        return self.unit_volume ** (-1 / self.dim) / (2 * self.range)

    def is_valid(self) -> Array:
        is_valid = (self.rho > 0) & (self.range > 0) & (self._peak <= 1 + rounding(np.float32, 64))
        return functools.reduce(jnp.logical_and, [x >= 0 for x in jax.tree.leaves(self)], is_valid)


def _gamma_ratio(x: Any, step: float) -> Any:
    """Γ(x + step) / Γ(x), as a Python number if x is one."""
    if isinstance(x, float):
        return math.exp(math.lgamma(x + step) - math.lgamma(x))
    return jnp.exp(math.lgamma(step) - jax.scipy.special.betaln(x, step))


def fields_of_shape(family: Any) -> set[str]:
    """The names of a family's parameters beyond intensity and range."""
    return {field.name for field in dataclasses.fields(family)} - {"dim", "rho", "range"}


def as_parameter(value: Any, name: str) -> Array:
    """One positive number, which may be traced."""
    # A Python number stays weakly typed, so that it takes the precision of the points or the window.
    array = as_real(float(value) if isinstance(value, int) else value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not shape {array.shape}. For many models use jax.vmap.")
    if is_concrete(array) and not 0 < float(array) < math.inf:
        raise InvalidKernelError(f"{name} must be positive and finite, not {float(array)}.")
    return array


class Gaussian(ParametricFamily):
    """K(x, y) = ρ exp(-‖x - y‖² / α²), for intensity ρ and range α. It exists if ρ (√π α)^dim ≤ 1.

    Args:
        intensity: ρ, the expected number of points per unit volume.
        range: α, positive.
        dim: 1, 2 or 3; static.

    Raises:
        InvalidKernelError: if the process does not exist.

    >>> from jdpp.continuous import Gaussian
    >>> model = Gaussian(intensity=100, range=0.05)
    >>> round(float(model.pair_correlation(0.05)), 3), round(float(model.max_intensity), 1)
    (0.865, 127.3)
    """

    _is_smooth: ClassVar[bool] = True

    @property
    def unit_volume(self) -> Any:
        return math.pi ** (self.dim / 2)

    def unit_profile(self, z: Array) -> Array:
        return jnp.exp(-(z**2))

    def unit_spectrum(self, w: Array) -> Array:
        return jnp.exp(-((math.pi * w) ** 2))


class Matern(ParametricFamily):
    """K(x, y) = ρ 2^(1-ν) zᵛ K_ν(z) / Γ(ν) with z = ‖x - y‖ / α, for intensity ρ, range α and smoothness ν.

    It exists if ρ (2√π α)^dim Γ(ν + dim/2) / Γ(ν) ≤ 1. `nu` may be traced; concrete half-integers are fastest.

    Args:
        intensity: ρ, the expected number of points per unit volume.
        range: α, positive.
        nu: ν, positive.
        dim: 1, 2 or 3; static.

    Raises:
        InvalidKernelError: if the process does not exist.

    >>> from jdpp.continuous import Matern
    >>> round(float(Matern(100, 0.02, nu=0.5).max_intensity), 1)
    397.9
    """

    nu: Any = static_if_number()

    def __init__(self, intensity: ArrayLike, range: ArrayLike, nu: ArrayLike, *, dim: int = 2) -> None:
        super().__init__(intensity, range, dim=dim, nu=nu)

    @property
    def unit_volume(self) -> Any:
        ratio = _gamma_ratio(self.nu, self.dim / 2)
        return (4 * math.pi) ** (self.dim / 2) * ratio

    def unit_profile(self, z: Array) -> Array:
        return matern_of_squared(self.nu, z**2)

    def unit_spectrum(self, w: Array) -> Array:
        return jnp.exp(-(self.nu + self.dim / 2) * jnp.log1p((2 * math.pi * w) ** 2))


class Cauchy(ParametricFamily):
    """K(x, y) = ρ (1 + ‖x - y‖² / α²)^-(ν + dim/2), for intensity ρ, range α and decay ν.

    It exists if ρ (√π α)^dim Γ(ν) / Γ(ν + dim/2) ≤ 1. `nu` may be traced.

    Args:
        intensity: ρ, the expected number of points per unit volume.
        range: α, positive.
        nu: ν, positive.
        dim: 1, 2 or 3; static.

    Raises:
        InvalidKernelError: if the process does not exist.

    >>> from jdpp.continuous import Cauchy
    >>> round(float(Cauchy(100, 0.05, nu=1).max_intensity), 1)
    127.3
    """

    nu: Any = static_if_number()

    def __init__(self, intensity: ArrayLike, range: ArrayLike, nu: ArrayLike, *, dim: int = 2) -> None:
        super().__init__(intensity, range, dim=dim, nu=nu)

    @property
    def unit_volume(self) -> Any:
        return math.pi ** (self.dim / 2) / _gamma_ratio(self.nu, self.dim / 2)

    def unit_profile(self, z: Array) -> Array:
        return jnp.exp(-(self.nu + self.dim / 2) * jnp.log1p(z**2))

    def unit_spectrum(self, w: Array) -> Array:
        return matern_of_squared(self.nu, (2 * math.pi * w) ** 2)


class Bessel(ParametricFamily):
    """K(x, y) = ρ Γ(a + 1) (2 / z)ᵃ J_a(z) with a = (σ + dim) / 2 and z = 2 √a ‖x - y‖ / α, for range α and σ ≥ 0.

    Its spectral density is a multiple of max(0, 1 - π² α² ω² / a)^(σ/2). At σ = 0 and the largest range it is the most
    repulsive stationary DPP, and as σ grows it tends to the `Gaussian` model. It exists if
    ρ (α √(π / a))^dim Γ(a + 1) / Γ(σ/2 + 1) ≤ 1. `sigma` may be traced. A small one gives the kernel a long tail, which
    costs more to compute with.

    Args:
        intensity: ρ, the expected number of points per unit volume.
        range: α, positive.
        sigma: σ.
        dim: 1, 2 or 3; static.

    Raises:
        InvalidKernelError: if the process does not exist.

    >>> from jdpp.continuous import Bessel
    >>> round(float(Bessel(100, 0.05, sigma=0).max_intensity), 1)
    127.3
    """

    sigma: Any = static_if_number()

    def __init__(self, intensity: ArrayLike, range: ArrayLike, sigma: ArrayLike, *, dim: int = 2) -> None:
        super().__init__(intensity, range, dim=dim, sigma=sigma)

    @staticmethod
    def _as_shape(value: Any, name: str) -> float:
        return 0.0 if is_concrete(value) and np.array_equal(value, 0) else as_positive(value, name)

    @property
    def has_edge(self) -> bool:
        return not isinstance(self.sigma, float) or self.sigma < 4

    @property
    def _order(self) -> Any:
        return (self.sigma + self.dim) / 2

    @property
    def unit_volume(self) -> Any:
        ratio = _gamma_ratio(self.sigma / 2 + 1, self.dim / 2)
        return (math.pi / self._order) ** (self.dim / 2) * ratio

    def unit_profile(self, z: Array) -> Array:
        return transforms.bessel(self._order, 2 * self._order**0.5 * z)

    def unit_spectrum(self, w: Array) -> Array:
        used = (math.pi * w) ** 2 / self._order
        return jnp.where(used < 1, jnp.exp(self.sigma / 2 * jnp.log1p(-jnp.where(used < 1, used, 0))), 0)


class PowerExponential(ParametricFamily):
    """The model with spectral density ρ α^dim exp(-(α ω)^ν) / V, where V is the integral of exp(-‖ω‖^ν).

    It exists if ρ α^dim ≤ V = π^(dim/2) Γ(dim/ν + 1) / Γ(dim/2 + 1). At ν = 2 it is the `Gaussian` model of range
    α / π, and a larger ν allows more repulsion. The kernel comes from a table, to about 1e-7 ρ. `nu` sets the size
    of that table, so it cannot be traced.

    Args:
        intensity: ρ, the expected number of points per unit volume.
        range: α, positive.
        nu: ν, from 0.5 to 200.
        dim: 1, 2 or 3; static.

    Raises:
        InvalidKernelError: if the process does not exist.

    >>> from jdpp.continuous import PowerExponential
    >>> round(float(PowerExponential(100, 0.1, nu=2).max_intensity), 1)
    314.2
    """

    nu: float = static()

    def __init__(self, intensity: ArrayLike, range: ArrayLike, nu: float, *, dim: int = 2) -> None:
        super().__init__(intensity, range, dim=dim, nu=nu)

    @staticmethod
    def _as_shape(value: Any, name: str) -> float:
        low, high = POWER_RANGE
        if not low <= (power := as_positive(value, name)) <= high:
            raise ValueError(f"{name} must lie in [{low}, {high}], not {power:g}. The limit of a large one is Bessel.")
        return power

    @property
    def has_edge(self) -> bool:
        return self.nu > 10

    @property
    def unit_volume(self) -> Any:
        return 1 / (ball_volume(self.dim) * math.gamma(self.dim / self.nu + 1))

    def unit_profile(self, z: Array) -> Array:
        return transforms.of_power_exponential(self.nu, self.dim, z)

    def unit_spectrum(self, w: Array) -> Array:
        capped = jnp.clip(w, tolerances.limits(w.dtype).tiny ** 0.25, EXP_UNDERFLOW ** (1 / self.nu))
        return jnp.exp(-jnp.where(w > 0, capped**self.nu, 0))
