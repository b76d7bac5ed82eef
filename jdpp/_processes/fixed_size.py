"""A process given its size."""

from collections.abc import Iterator
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.arguments import as_count
from jdpp._base.checks import Check
from jdpp._base.errors import InvalidKernelError, precision_advice
from jdpp._base.precision import Precision
from jdpp._base.pytree import assign, static, static_if_number
from jdpp._base.tracing import is_concrete, nan_unless
from jdpp._matrices import Matrix
from jdpp._processes import size_law
from jdpp._processes.forms import LikelihoodForm, SpectralForm
from jdpp._processes.l_ensemble import LEnsemble
from jdpp._processes.process import Process, Traits


class FixedSize(Process):
    """A process conditioned on having exactly `size` items, also known as a k-DPP.

    Args:
        dpp: any process.
        size: an integer. It is static, unless it is traced and `max_size` is given.
        max_size: the static bound on a traced size, which sets the width of a draw. A traced size needs a Hermitian
            process, and works with `sample`, `log_prob`, `log_weight`, `log_normalizer`, `inclusion_probabilities` and
            `greedy_map`.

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
    size: Any = static_if_number()
    max_size: int | None = static(default=None)

    def __init__(self, dpp: Process, size: Any, *, max_size: int | None = None) -> None:
        if not isinstance(dpp, Process):
            raise TypeError(f"FixedSize takes a process such as jdpp.LEnsemble(L), not {type(dpp).__name__}.")
        if not is_concrete(size):
            if max_size is None or jnp.ndim(size) or not jnp.issubdtype(size.dtype, jnp.integer):
                raise TypeError("A traced size must be one integer, and needs a static bound. Pass max_size.")
            if dpp.traits.fixed_size is not None:
                raise TypeError("A traced size needs a process of varying size.")
            assign(self, dpp=dpp, size=size, max_size=as_count(max_size, "max_size", 1))
            return
        if max_size is not None and as_count(size, "size") > as_count(max_size, "max_size"):
            raise ValueError(f"size={size} is above max_size={max_size}. Raise max_size.")
        size = as_count(size, "size")
        if size > dpp.n:
            raise InvalidKernelError(f"size={size} is above the number of items, {dpp.n}, which bounds the rank.")
        if dpp.traits.fixed_size not in (None, size):
            raise InvalidKernelError(f"size={size} is impossible: the process has fixed size {dpp.traits.fixed_size}.")
        assign(self, dpp=(dpp.dpp if isinstance(dpp, FixedSize) else dpp).prepared_for(size), size=size, max_size=None)

    @property
    def hermitian(self) -> bool:
        """Whether the kernel is Hermitian."""
        return self.varying.hermitian

    @property
    def dtype(self) -> np.dtype:
        """Type of the kernel's entries."""
        return self.varying.dtype

    @property
    def matrix(self) -> Matrix:
        return self.varying.matrix

    @property
    def traits(self) -> Traits:
        return self.varying.traits._replace(rank_bound=self.size, fixed_size=self.size, is_l_ensemble=False)

    @property
    def varying(self) -> Process:
        return self.dpp.at_size()

    @property
    def log_offset(self) -> Array | float:
        return self.varying.log_offset

    @property
    def precision(self) -> Precision:
        return self.varying.precision

    def can_widen(self) -> bool:
        return self.varying.can_widen()

    def padded(self, n: int) -> Self | None:
        inner = self.varying.padded(n)
        return None if inner is None else self._replace(dpp=inner)

    def explicit(self) -> Self:
        return self._replace(dpp=self.varying.explicit())

    def light_checks(self) -> Iterator[Check]:
        return self.varying.light_checks()

    def checks(self) -> Iterator[Check]:
        if self.hermitian and self.traits.is_ridged:
            yield from self.varying.checks()
            yield Check(
                jnp.isfinite(size_law.log_tilt_to_size(self.varying, self.size)),
                lambda: (
                    f"size={self.size} is above the numerical rank of the kernel in {self.dtype}, or below the number "
                    f"of items that every sample has. Change size, or raise the ridge.{precision_advice(self.dtype)}"
                ),
            )
            return
        if self.hermitian:
            yield from self.spectral_form().all_checks(self.size)
            return
        yield from self.varying.checks()
        yield Check(
            jnp.isfinite(self.log_normalizer()),
            lambda: f"size={self.size} has probability zero, up to rounding in {self.dtype}. Choose another size.",
        )

    def log_weight(self, indices: Array) -> Array:
        right_size = jnp.sum(indices < self.n) == self.size
        return jnp.where(right_size, self.varying.log_weight(indices[: self.size]), -jnp.inf)

    def log_normalizer(self) -> Array:
        log_weight = size_law.log_size_weight(self.varying, self.size)
        return nan_unless(log_weight > -jnp.inf, log_weight)

    def marginal_form(self) -> NoReturn:
        raise ValueError(
            "A fixed-size process is not a DPP, so it has no marginal kernel and this operation has no result. "
            "Apply it to the inner process `.dpp`; inclusion_probabilities and log_marginal take either."
        )

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        return self.varying.spectral_form(self.size)

    def likelihood_form(self) -> LikelihoodForm:
        return self.varying.likelihood_form()

    def scaled(self, log_factor: Array) -> Process:
        return self

    def _tilted(self) -> Process:
        """The inner process, scaled so that `size` is typical. That does not change this law."""
        return self.varying.scaled(size_law.log_tilt_to_size(self.varying, self.size))

    def given(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        if isinstance(inner := self.varying, LEnsemble) and self.hermitian:
            given, log_event = inner._eliminated(include, exclude)
            log_size, log_total = (size_law.log_size_weight(dpp, self.size) for dpp in (given, self.varying))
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
