"""What `prepare` returns."""

from abc import abstractmethod
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import attempt, tuning
from jdpp._base.errors import LimitError, Status
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import map_in_chunks
from jdpp._processes import Process
from jdpp._subset import Subset


class Sampler(Pytree):
    """A process with its decomposition done, ready for `jdpp.sample`. `jdpp.prepare` makes it.

    It is a pytree: pass it into jitted functions as an argument.

    Attributes:
        status: `Status.OK`, or why every draw will fail.
        n: the size of the ground set.
        max_size: the padded length of the draws.
        method: the name of the algorithm.
        expected_tries: the mean number of proposals in a draw, for the methods that take `max_tries`.
    """

    status: Array
    # Draws are larger than this with probability below `tolerances.OVERFLOW_PROBABILITY`.
    _size_bound: Array
    n: int = static()
    max_size: int = static()

    method: ClassVar[str]

    @classmethod
    @abstractmethod
    def obstacle(cls, dpp: Process) -> str | None:
        """Why this method cannot serve `dpp`, from static facts, or None if it can."""

    @classmethod
    @abstractmethod
    def prepare(cls, dpp: Process) -> Self:
        """Do the set-up, with `max_size` at the rank bound. Must be compiled, and carry no derivative."""

    @abstractmethod
    def draw(self, key: Array) -> Subset:
        """One draw. It depends on the key alone, not on the other members of a `vmap`."""

    @property
    @abstractmethod
    def entries_per_draw(self) -> int:
        """Roughly how many numbers one draw works on, which decides how many run side by side."""

    def draw_many(self, keys: Array) -> Subset:
        """One draw for each of a vector of keys."""
        return map_in_chunks(self.draw, keys, self._lanes)

    @property
    def _fits_one_routine(self) -> bool:
        """Whether a CPU makes the draws one after another, in one routine."""
        return False

    def fitted_to(self, max_size: int) -> Self:
        """The sampler with a `max_size` that the tail bound of a known process gave."""
        return self._replace(max_size=max_size)

    def limited_to(self, max_tries: int) -> Self:
        """The sampler with this bound on the tries of a draw, if it has a bound that users set."""
        return self

    @property
    def _lanes(self) -> int:
        """Draws to run side by side: what stays in a CPU's cache, or what fills an accelerator."""
        if attempt.current().on_cpu:
            return min(max(tuning.ENTRIES_IN_CACHE // max(self.entries_per_draw, 1), 1), tuning.CPU_DRAWS)
        return min(max(tuning.ACCELERATOR_ENTRIES // max(self.entries_per_draw, 1), 1), tuning.ACCELERATOR_DRAWS)

    def error(self, status: Status) -> Exception:
        """The exception for a draw that ended with `status`."""
        if status != Status.OVERFLOW:
            return status.error()
        return LimitError(
            f"A draw has more than max_size={self.max_size} items. Raise max_size; "
            f"{self._size_bound} is enough for this process."
        )

    def __repr__(self) -> str:
        return f"Sampler(method={self.method!r}, n={self.n}, max_size={self.max_size})"


def draw_uniforms(key: Array, count: int, dtype: jnp.dtype) -> Array:
    """At least `count` uniforms. XLA unrolls a short vector of random bits under `vmap`, which takes it seconds."""
    return jax.random.uniform(key, (count if attempt.current().native else max(count, 64),), dtype)
