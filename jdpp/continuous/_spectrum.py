"""What the numerical methods need to know about a stationary model."""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base.pytree import static
from jdpp.continuous import _radial
from jdpp.continuous._model import Model

# Points this far apart, where |K| has fallen to this share of the intensity, count as independent.
_INDEPENDENT = 0.01


class Spectrum(Model):
    """A kernel K(x, y) = C(‖x - y‖), whose Fourier transform φ(‖ω‖) must lie in [0, 1]."""

    dim: int = static()

    def _correlation(self, distances: Array) -> Array:
        """C."""
        raise NotImplementedError

    def _density(self, frequencies: Array) -> Array:
        """φ, for frequencies in cycles per unit length."""
        raise NotImplementedError

    @property
    def _width(self) -> Array:
        """A frequency that is typical of φ."""
        raise NotImplementedError

    def _is_valid(self) -> Array:
        raise NotImplementedError

    @property
    def _intensity(self) -> Array:
        return self._correlation(jnp.zeros_like(self._width))

    @property
    def _reach(self) -> Array:
        """The distance beyond which points count as independent."""
        distances = jnp.exp(jnp.linspace(-5, 4, 256, dtype=jnp.result_type(self._width))) / self._width
        correlated = jnp.abs(self._correlation(distances)) > _INDEPENDENT * self._intensity
        return lax.stop_gradient(jnp.max(jnp.where(correlated, distances, distances[0])))

    def _beyond(self, start: Array) -> tuple[Array, Array]:
        """φ on thin shells that fill the frequencies beyond `start`, and the shells' volumes over width^dim."""
        radii, volumes = _radial.shells(start, self._width, self.dim)
        return self._density(radii), volumes
