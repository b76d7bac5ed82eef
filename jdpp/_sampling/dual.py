"""A few draws from a new factor, without its n × r eigenvectors.

The Gram matrix on the factor's shorter side has the same eigenvalues, and a draw needs only the vectors that it
chooses. That squares the condition number, so it steps aside where the accuracy would suffer. Up to rounding it draws
what the sampler that it stands in for does.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jdpp._base import attempt, tolerances
from jdpp._base.errors import Status
from jdpp._base.pytree import static
from jdpp._base.tracing import compiled
from jdpp._matrices import LowRank
from jdpp._numerics import linalg
from jdpp._processes import Process
from jdpp._processes.forms import SpectralForm
from jdpp._sampling.mixture import MixtureSampler, mixture_fields


class Dual(MixtureSampler):
    """Eigenvector j is `_factor @ _coefficients[j]`, or for a wide factor `_coefficients[j]` itself."""

    _factor: Array | None
    _coefficients: Array
    _algorithm: type[MixtureSampler] = static()

    @staticmethod
    def applies_to(dpp: Process) -> bool:
        return dpp.varying.traits.is_l_ensemble and isinstance(dpp.matrix, LowRank) and dpp.matrix.core is None

    @classmethod
    def standing_in(cls, algorithm: type[MixtureSampler], dpp: Process) -> Self:
        assert isinstance(dpp.matrix, LowRank)
        factor = dpp.matrix.factor
        with attempt.changed(shortcut=True):
            fields, coefficients = _diagonalize(factor, dpp.traits.fixed_size)
        tall = factor if len(factor) > factor.shape[1] else None
        return cls(**fields, **cls._static_fields(dpp), _factor=tall, _coefficients=coefficients, _algorithm=algorithm)

    @classmethod
    def _from_vectors(cls, shared: dict[str, Any], vectors: Array) -> Self:
        raise TypeError("This sampler only stands in for another.")

    @property
    def entries_per_draw(self) -> int:
        return self.n * self._usual_width

    def _project(self, key: Array, columns: Array, count: Array) -> tuple[Array, Array]:
        chosen = self._coefficients[columns].T
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(MixtureSampler)}  # type: ignore[arg-type]
        sampler = self._algorithm._from_vectors(shared, chosen if self._factor is None else self._factor @ chosen)
        return sampler._project(key, jnp.arange(len(columns)), count)


@compiled("size")
def _diagonalize(factor: Array, size: int | None) -> tuple[dict[str, Any], Array]:
    is_tall = len(factor) > factor.shape[1]
    values, vectors = linalg.eigh(linalg.gram(factor if is_tall else linalg.adjoint(factor)))
    values, vectors, error = values[::-1], vectors[:, ::-1].T, tolerances.epsilon(values.dtype) * values[-1]
    values = jnp.where(values <= tolerances.SINGULAR_UNITS * error, 0, values)
    relevant = 1 if size is None else values.at[max(size - 1, 0)].get(mode="fill", fill_value=0)
    fields = mixture_fields(SpectralForm(vectors, jnp.ones_like(values), values, error, ()), size)
    is_accurate = error < tolerances.accuracy(values.dtype) * relevant
    fields["status"] = jnp.where(is_accurate, fields["status"], int(Status.IMPRECISE))
    return fields, vectors / jnp.sqrt(jnp.where(values > 0, values, 1))[:, None] if is_tall else vectors
