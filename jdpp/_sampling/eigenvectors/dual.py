"""A few draws from a new factor, without its n × r eigenvectors.

The Gram matrix on the factor's shorter side has the same eigenvalues, and a draw needs only the vectors that it
chooses. That squares the condition number, so it steps aside where the accuracy would suffer. Up to rounding it draws
what the sampler that it stands in for does.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jdpp._base import tolerances
from jdpp._base.checks import Check
from jdpp._base.errors import Status
from jdpp._base.pytree import static
from jdpp._base.tracing import compiled
from jdpp._matrices import LowRank
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import linalg
from jdpp._numerics.eigen import padded_eigh
from jdpp._numerics.orthonormal import span_in_one_pass
from jdpp._processes import Extended, Process
from jdpp._processes.forms import SpectralForm
from jdpp._sampling.eigenvectors.mixture import Diagonalized, MixtureSampler, mixture_fields
from jdpp._sampling.eigenvectors.rejection import Rejection


class Dual(MixtureSampler):
    """After `_always_selected` come the eigenvectors `_factor @ _coefficients[j]`. A wide factor needs no product."""

    _always_selected: Array | None
    _factor: Array | None
    _coefficients: Array
    _algorithm: type[Diagonalized] = static()

    @staticmethod
    def applies_to(dpp: Process) -> bool:
        inner = dpp.varying
        has_pair = inner.traits.is_l_ensemble or (isinstance(inner, Extended) and inner.active is None)
        return has_pair and isinstance(dpp.matrix, LowRank) and dpp.matrix.core is None

    @classmethod
    def prepare(cls, dpp: Process, algorithm: type[Diagonalized] = Rejection) -> Self:
        assert isinstance(dpp.matrix, LowRank)
        basis, factor, doubt = _without_V(dpp) if isinstance(dpp.varying, Extended) else (None, dpp.matrix.factor, None)
        fields, coefficients = _diagonalize(dpp, basis, factor, doubt)
        shared, tall = fields | cls._static_fields(dpp), None if _is_wide(factor) else factor
        return cls(**shared, _always_selected=basis, _factor=tall, _coefficients=coefficients, _algorithm=algorithm)

    @property
    def entries_per_draw(self) -> int:
        return self.n * self._usual_width

    def _project(self, key: Array, columns: Array, count: Array) -> tuple[Array, Array]:
        p = 0 if self._always_selected is None else self._always_selected.shape[1]
        chosen = take_rows(self._coefficients, columns - p).T
        chosen = chosen if self._factor is None else self._factor @ chosen
        if p and self._always_selected is not None:
            chosen = jnp.where(
                (columns < p)[None, :], jnp.take(self._always_selected, columns, axis=1, mode="clip"), chosen
            )
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(MixtureSampler) if field.init}  # type: ignore[arg-type]
        sampler = self._algorithm._from_vectors(shared, chosen)
        return sampler._project(key, jnp.arange(len(columns)), count)


def _is_wide(factor: Array) -> bool:
    return len(factor) <= factor.shape[1]


@compiled()
def _without_V(dpp: Process) -> tuple[Array, Array, Array]:
    """A basis of V, the factor projected away from it, and the error that this adds to each eigenvalue."""
    L, V, *_ = dpp.likelihood_form()
    assert isinstance(L, LowRank)
    basis = span_in_one_pass(V).basis if V.shape[1] else V
    # The projection leaves an error of ε times the norm in the factor, and so in each singular value.
    doubt = (tolerances.epsilon(L.dtype) * linalg.norm(L.factor)) ** 2 / tolerances.accuracy(L.dtype)
    return basis, L.projected(basis).factor, jnp.where(jnp.all(jnp.any(basis != 0, axis=0)), doubt, jnp.inf)


@compiled()
def _diagonalize(dpp: Process, basis: Array | None, factor: Array, doubt: Array | None) -> tuple[dict[str, Any], Array]:
    """The fields of a mixture, and the coefficients."""
    size, p = dpp.traits.fixed_size, 0 if basis is None else basis.shape[1]
    if _is_wide(factor):
        values, vectors = padded_eigh(linalg.gram(linalg.adjoint(factor)), dpp.precision)
    else:
        values, vectors = linalg.eigh(linalg.gram(factor))
    values, vectors = values[::-1], vectors[:, ::-1].T
    error = tolerances.epsilon(values.dtype) * values[0] + jnp.max(dpp.varying.noise_floor)
    error += 0 if doubt is None else doubt
    values = jnp.where(values <= tolerances.SINGULAR_UNITS * error, 0, values)
    relevant = 1 if size is None else values.at[max(size - p - 1, 0)].get(mode="fill", fill_value=0)
    off, on = jnp.pad(jnp.ones_like(values), (p, 0)), jnp.pad(values, (p, 0), constant_values=1)
    checks = (Check(error < tolerances.accuracy(values.dtype) * relevant, str),)
    fields = mixture_fields(SpectralForm(vectors, off, on, error, checks), size, is_stand_in=True)
    # Whatever is wrong, the route that this stands in for names it.
    fields["status"] = jnp.where(fields["status"] == Status.OK, fields["status"], int(Status.IMPRECISE))
    return fields, vectors if _is_wide(factor) else vectors / jnp.sqrt(jnp.where(values > 0, values, 1))[:, None]
