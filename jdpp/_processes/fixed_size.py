"""A process given its size."""

from collections.abc import Iterator
from typing import NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.arguments import as_count
from jdpp._base.checks import Check
from jdpp._base.errors import InvalidKernelError, precision_advice
from jdpp._base.precision import Precision
from jdpp._base.pytree import assign, static
from jdpp._base.tracing import nan_unless
from jdpp._matrices import Matrix
from jdpp._processes import size_law
from jdpp._processes.forms import LikelihoodForm, SpectralForm
from jdpp._processes.l_ensemble import LEnsemble
from jdpp._processes.process import Process, Traits


class FixedSize(Process):
    """A process conditioned on having exactly `size` items, also known as a k-DPP.

    Args:
        dpp: any process.
        size: a Python integer; static.

    Attributes:
        dpp: the process without the condition.
        size: the number of items in every sample.

    Raises:
        InvalidKernelError: if `size` is above n, or `dpp` already has another fixed size.

    >>> import jax, jdpp
    >>> dpp = jdpp.FixedSize(jdpp.Marginal([[1.0, 0.0], [0.0, 0.5]]), 1)
    >>> jdpp.sample(jax.random.key(0), dpp).to_list()
    [0]
    """

    dpp: Process
    size: int = static()

    def __init__(self, dpp: Process, size: int) -> None:
        if not isinstance(dpp, Process):
            raise TypeError(f"FixedSize takes a process such as jdpp.LEnsemble(L), not {type(dpp).__name__}.")
        size = as_count(size, "size")
        if size > dpp.n:
            raise InvalidKernelError(f"size={size} is above the number of items, {dpp.n}, which bounds the rank.")
        if dpp.traits.fixed_size not in (None, size):
            raise InvalidKernelError(f"size={size} is impossible: the process has fixed size {dpp.traits.fixed_size}.")
        assign(self, dpp=dpp.varying, size=size)

    @property
    def hermitian(self) -> bool:
        """Whether the kernel is Hermitian."""
        return self.dpp.hermitian

    @property
    def dtype(self) -> np.dtype:
        """Type of the kernel's entries."""
        return self.dpp.dtype

    @property
    def matrix(self) -> Matrix:
        return self.dpp.matrix

    @property
    def traits(self) -> Traits:
        return self.dpp.traits._replace(rank_bound=self.size, fixed_size=self.size, is_l_ensemble=False)

    @property
    def varying(self) -> Process:
        return self.dpp

    @property
    def precision(self) -> Precision:
        return self.dpp.precision

    def can_widen(self) -> bool:
        return self.dpp.can_widen()

    def padded(self, n: int) -> Self | None:
        inner = self.dpp.padded(n)
        return None if inner is None else self._replace(dpp=inner)

    def explicit(self) -> Self:
        return self._replace(dpp=self.dpp.explicit())

    def light_checks(self) -> Iterator[Check]:
        return self.dpp.light_checks()

    def checks(self) -> Iterator[Check]:
        if self.hermitian and self.traits.is_ridged:
            yield from self.dpp.checks()
            yield Check(
                jnp.isfinite(size_law.log_tilt_to_size(self.dpp, self.size)),
                lambda: (
                    f"size={self.size} is above the numerical rank of the kernel in {self.dtype}, or below the number "
                    f"of items that every sample has. Change size, or raise the ridge.{precision_advice(self.dtype)}"
                ),
            )
            return
        if self.hermitian:
            yield from self.spectral_form().all_checks(self.size)
            return
        yield from self.dpp.checks()
        yield Check(
            jnp.isfinite(self.log_normalizer()),
            lambda: f"size={self.size} has probability zero, up to rounding in {self.dtype}. Choose another size.",
        )

    def log_weight(self, indices: Array) -> Array:
        right_size = jnp.sum(indices < self.n) == self.size
        return jnp.where(right_size, self.dpp.log_weight(indices[: self.size]), -jnp.inf)

    def log_normalizer(self) -> Array:
        log_weight = size_law.log_size_weight(self.dpp, self.size)
        return nan_unless(log_weight > -jnp.inf, log_weight)

    def marginal_form(self) -> NoReturn:
        raise ValueError(
            "A fixed-size process is not a DPP, so it has no marginal kernel and this operation has no result. "
            "Apply it to the inner process `.dpp`; inclusion_probabilities and log_marginal take either."
        )

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        return self.dpp.spectral_form(self.size)

    def likelihood_form(self) -> LikelihoodForm:
        return self.dpp.likelihood_form()

    def scaled(self, log_factor: Array) -> Process:
        return self

    def _tilted(self) -> Process:
        """The inner process, scaled so that `size` is typical. That does not change this law."""
        return self.dpp.scaled(size_law.log_tilt_to_size(self.dpp, self.size))

    def given(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        if isinstance(self.dpp, LEnsemble) and self.hermitian:
            given, log_event = self.dpp._eliminated(include, exclude)
            log_size, log_total = (size_law.log_size_weight(dpp, self.size) for dpp in (given, self.dpp))
        else:
            tilted = self._tilted()
            given, log_event = tilted.given(include, exclude)
            log_size, log_total = (
                size_law.log_size_weight(dpp, self.size) - dpp.log_normalizer() for dpp in (given, tilted)
            )
        log_probability = log_event + log_size - log_total
        fits = (jnp.sum(include < self.n) <= self.size) & (jnp.sum(exclude < self.n) <= self.n - self.size)
        log_probability = jnp.where(fits & (log_event != -jnp.inf), log_probability, -jnp.inf)
        possible = fits if given.traits.is_lazy else fits & jnp.isfinite(log_size)
        return nan_unless(possible, self._replace(dpp=given)), log_probability
