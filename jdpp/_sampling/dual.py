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
from jdpp._sampling.mixture import Diagonalized, MixtureSampler, mixture_fields
from jdpp._sampling.rejection import Rejection


class Dual(MixtureSampler):
    """After the columns of `_sure` come the eigenvectors `_factor @ _coefficients[j]`; if wide, with no factor."""

    _sure: Array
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
        with attempt.changed(shortcut=True):
            fields, coefficients, sure, factor = _diagonalize(dpp)
        if factor is None and not _is_wide(dpp):
            assert isinstance(dpp.matrix, LowRank)
            factor = dpp.matrix.factor
        shared = fields | cls._static_fields(dpp)
        return cls(**shared, _sure=sure, _factor=factor, _coefficients=coefficients, _algorithm=algorithm)

    @property
    def entries_per_draw(self) -> int:
        return self.n * self._usual_width

    def _project(self, key: Array, columns: Array, count: Array) -> tuple[Array, Array]:
        p = self._sure.shape[1]
        chosen = take_rows(self._coefficients, columns - p).T
        chosen = chosen if self._factor is None else self._factor @ chosen
        if p:
            chosen = jnp.where((columns < p)[None, :], jnp.take(self._sure, columns, axis=1, mode="clip"), chosen)
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(MixtureSampler)}  # type: ignore[arg-type]
        sampler = self._algorithm._from_vectors(shared, chosen)
        return sampler._project(key, jnp.arange(len(columns)), count)


def _is_wide(dpp: Process) -> bool:
    return dpp.matrix.rank_bound == dpp.n


@compiled()
def _diagonalize(dpp: Process) -> tuple[dict[str, Any], Array, Array, Array | None]:
    """The fields of a mixture, the coefficients, a basis of V, and a tall factor if projecting V out changed it."""
    (L, V, *_), size = dpp.likelihood_form(), dpp.traits.fixed_size
    assert isinstance(L, LowRank)
    p, noise, sure, factor = V.shape[1], jnp.max(dpp.varying.noise_floor), V, L.factor
    if p:
        sure = span_in_one_pass(V).basis
        factor = L.projected(sure).factor
    if _is_wide(dpp):
        values, vectors = padded_eigh(linalg.gram_by_panels(linalg.adjoint(factor)))
    else:
        values, vectors = linalg.eigh(linalg.gram_by_panels(factor))
    values, vectors, epsilon = values[::-1], vectors[:, ::-1].T, tolerances.epsilon(values.dtype)
    error, accuracy = epsilon * values[0] + noise, tolerances.accuracy(values.dtype)
    if p:
        # The projection leaves an error of ε times the norm in the factor, and so in each singular value.
        error += (epsilon * linalg.norm(L.factor)) ** 2 / accuracy
    values = jnp.where(values <= tolerances.SINGULAR_UNITS * error, 0, values)
    relevant = 1 if size is None else values.at[max(size - p - 1, 0)].get(mode="fill", fill_value=0)
    off, on = jnp.pad(jnp.ones_like(values), (p, 0)), jnp.pad(values, (p, 0), constant_values=1)
    checks = (Check((error < accuracy * relevant) & jnp.all(jnp.any(sure != 0, axis=0)), str),)
    fields = mixture_fields(SpectralForm(vectors, off, on, error, checks), size)
    # Whatever is wrong, the route that this stands in for names it.
    fields["status"] = jnp.where(fields["status"] == Status.OK, fields["status"], int(Status.IMPRECISE))
    if _is_wide(dpp):
        return fields, vectors, sure, None
    return fields, vectors / jnp.sqrt(jnp.where(values > 0, values, 1))[:, None], sure, factor if p else None
