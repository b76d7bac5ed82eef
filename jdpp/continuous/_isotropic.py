"""What the numerical methods need to know about a stationary model."""

from abc import abstractmethod

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base.pytree import static
from jdpp._base.tracing import compiled
from jdpp.continuous._bases import radial
from jdpp.continuous._model import Model

# Points this far apart, where |K| has fallen to this share of the intensity, count as independent.
INDEPENDENT_CORRELATION = 0.01


class IsotropicModel(Model):
    """A kernel K(x, y) = C(‖x - y‖), whose Fourier transform φ(‖ω‖) must lie in [0, 1]."""

    dim: int = static()

    @abstractmethod
    def profile(self, distances: Array) -> Array:
        """C at these distances."""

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

    def _peak_shape(self, start: Array, distances: Array) -> Array:
        """For the correlation of φ² beyond `start`: a Gaussian of its curvature, on which close points depend."""
        radii, volumes = radial.shells(start, self.typical_frequency, self.dim)
        masses, unit = volumes * self.spectrum(radii) ** 2, self.typical_frequency
        # Second derivatives cube this floor, which must not underflow.
        floor = float(jnp.finfo(masses.dtype).tiny) ** 0.2
        mean_square = masses @ (radii / unit) ** 2 / (jnp.sum(masses) + floor)
        return jnp.exp(-2 * jnp.pi**2 / self.dim * mean_square * (unit * distances) ** 2)


@compiled()
def reach_of(model: IsotropicModel) -> Array:
    """The distance beyond which points count as independent."""
    return model._reach
