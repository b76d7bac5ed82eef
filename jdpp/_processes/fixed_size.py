"""A process given its size."""

from collections.abc import Iterator
from typing import NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base.arguments import as_count
from jdpp._base.checks import Check
from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import static
from jdpp._base.tracing import nan_unless
from jdpp._matrices import Matrix
from jdpp._processes import size_law
from jdpp._processes.l_ensemble import LEnsemble
from jdpp._processes.process import Pair, Process
from jdpp._processes.spectrum import Spectrum


class FixedSize(Process):
    """A process conditioned on having exactly `size` items, also known as a k-DPP.

    Args:
        dpp: any process.
        size: a Python integer; static.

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
        if dpp._fixed_size not in (None, size):
            raise InvalidKernelError(f"size={size} is impossible: the process has fixed size {dpp._fixed_size}.")
        self._assign(dpp=dpp._varying, size=size)

    @property
    def hermitian(self) -> bool:
        """Whether the kernel is Hermitian."""
        return self.dpp.hermitian

    @property
    def dtype(self) -> np.dtype:
        """Type of the kernel's entries."""
        return self.dpp.dtype

    @property
    def _matrix(self) -> Matrix:
        return self.dpp._matrix

    @property
    def _stacked(self) -> bool:
        return self.dpp._stacked

    @property
    def _rank_bound(self) -> int:
        return self.size

    @property
    def _fixed_size(self) -> int:
        return self.size

    @property
    def _varying(self) -> Process:
        return self.dpp

    def _explicit(self) -> Self:
        return self._replace(dpp=self.dpp._explicit())

    def _at_unit_scale(self) -> Process:
        if not self.dpp._is_hermitian_l_ensemble:
            return self
        mean = lax.stop_gradient(jnp.mean(jnp.abs(self._matrix._diagonal())))
        return self._replace(dpp=self.dpp._scaled(-jnp.log(jnp.where(mean > 0, mean, 1))))

    def _light_checks(self) -> Iterator[Check]:
        return self.dpp._light_checks()

    def _checks(self) -> Iterator[Check]:
        if self.hermitian:
            yield from self._spectrum().all_checks(self.size)
            return
        yield from self.dpp._checks()
        yield Check(
            jnp.isfinite(self._log_normalizer()),
            lambda: f"size={self.size} has probability zero, up to rounding in {self.dtype}. Choose another size.",
        )

    def _log_weight(self, indices: Array) -> Array:
        right_size = jnp.sum(indices < self.n) == self.size
        return jnp.where(right_size, self.dpp._log_weight(indices[: self.size]), -jnp.inf)

    def _log_normalizer(self) -> Array:
        log_weight = size_law.log_size_weight(self.dpp, self.size)
        return nan_unless(log_weight > -jnp.inf, log_weight)

    def _marginal(self) -> NoReturn:
        raise ValueError(
            "A fixed-size process is not a DPP, so it has no marginal kernel and this operation has no result. "
            "Apply it to the inner process `.dpp`; inclusion_probabilities and log_marginal take either."
        )

    def _spectrum(self, size: Array | int | None = None) -> Spectrum:
        return self.dpp._spectrum(self.size)

    def _pair(self) -> Pair:
        return self.dpp._pair()

    def _scaled(self, log_factor: Array) -> Process:
        return self

    def _tilted(self) -> Process:
        """The inner process, scaled so that `size` is typical. That does not change this law."""
        return self.dpp._scaled(size_law.log_tilt_to_size(self.dpp, self.size))

    def _given(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        if isinstance(self.dpp, LEnsemble) and self.hermitian:
            given, log_event = self.dpp._eliminated(include, exclude)
            log_size, log_total = (size_law.log_size_weight(dpp, self.size) for dpp in (given, self.dpp))
        else:
            tilted = self._tilted()
            given, log_event = tilted._given(include, exclude)
            log_size, log_total = (
                size_law.log_size_weight(dpp, self.size) - dpp._log_normalizer() for dpp in (given, tilted)
            )
        log_probability = log_event + log_size - log_total
        fits = (jnp.sum(include < self.n) <= self.size) & (jnp.sum(exclude < self.n) <= self.n - self.size)
        log_probability = jnp.where(fits & (log_event != -jnp.inf), log_probability, -jnp.inf)
        possible = fits if given._matrix._is_lazy else fits & jnp.isfinite(log_size)
        return nan_unless(possible, self._replace(dpp=given)), log_probability
