"""What the numerical methods need to know about a stationary model."""

from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base.pytree import static
from jdpp.continuous._bases import radial
from jdpp.continuous._model import Model

# Points this far apart, where |K| has fallen to this share of the intensity, count as independent.
INDEPENDENT_CORRELATION = 0.01


class IsotropicModel(Model):
    """A kernel K(x, y) = C(‖x - y‖), whose Fourier transform φ(‖ω‖) must lie in [0, 1]."""

    dim: int = static()

    # Whether both C and φ fall so quickly that a likelihood can be held to the finer tolerance.
    _is_smooth: ClassVar[bool] = False

    @abstractmethod
    def profile(self, distances: Array) -> Array:
        """C at these distances."""

    def tabulated_profile(self) -> radial.Radial:
        """`profile`, with the work that all its calls share done once."""
        return self.profile

    @abstractmethod
    def spectrum(self, frequencies: Array) -> Array:
        """φ, for frequencies in cycles per unit length."""

    @property
    @abstractmethod
    def typical_frequency(self) -> Array:
        """A frequency that is typical of φ."""

    @abstractmethod
    def is_valid(self) -> Array:
        """Whether the parameters define a process."""

    @property
    def has_edge(self) -> bool:
        """Whether φ falls to zero so abruptly that C rings far out."""
        return False

    @property
    def _intensity(self) -> Array:
        return self.profile(jnp.zeros_like(self.typical_frequency))

    @property
    def _reach(self) -> Array:
        """The distance beyond which points count as independent."""
        distances = (
            jnp.exp(jnp.linspace(-5, 4, 256, dtype=jnp.result_type(self.typical_frequency))) / self.typical_frequency
        )
        correlated = jnp.abs(self.profile(distances)) > INDEPENDENT_CORRELATION * self._intensity
        return lax.stop_gradient(jnp.max(jnp.where(correlated, distances, distances[0])))

    def _beyond(self, start: Array) -> tuple[Array, Array]:
        """φ on thin shells that fill the frequencies beyond `start`, and the shells' volumes over width^dim."""
        radii, volumes = radial.shells(start, self.typical_frequency, self.dim)
        return self.spectrum(radii), volumes
