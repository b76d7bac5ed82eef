"""What `prepare` returns."""

from abc import abstractmethod
from typing import ClassVar, Protocol, Self

from jax import Array

from jdpp._base import tuning
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import LimitError, Status
from jdpp._base.precision import Precision, Prepared, with_precision
from jdpp._base.pytree import static
from jdpp._base.widening import cast_down
from jdpp._processes import Process
from jdpp._subset import Subset

# The most draws in one batch.
ACCELERATOR_DRAWS, CPU_DRAWS = 2**15, 256


class Method(Protocol):
    """What makes a sampler. Usually that is the sampler's own class."""

    @property
    def method(self) -> str: ...

    def obstacle(self, dpp: Process) -> str | None:
        """Why this method cannot serve `dpp`, from static facts, or None if it can."""

    def prepare(self, dpp: Process) -> "Sampler":
        """Do the set-up, with `max_size` at the rank bound. Must be compiled, and carry no derivative."""


class Sampler(Prepared):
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

    @abstractmethod
    def draw(self, key: Array) -> Subset:
        """One draw. It depends on the key alone, not on the other members of a `vmap`."""

    @property
    @abstractmethod
    def entries_per_draw(self) -> int:
        """Roughly how many numbers one draw works on, which decides how many are batched."""

    def draw_many(self, keys: Array, on_cpu: bool) -> Subset:
        """One draw for each of a vector of keys, in batches that suit the platform."""
        return map_in_chunks(self.draw, keys, self._chunk_size(on_cpu))

    def fitted_to(self, max_size: int) -> Self:
        """The sampler with a `max_size` that the tail bound of a concrete process gave."""
        return self._replace(max_size=max_size)

    def for_draws(self, precision: Precision) -> Self:
        """A sampler that was set up within an attempt, in the type in which `prepare` would hand it over."""
        sampler = with_precision(self, precision)
        return cast_down(sampler) if precision.is_widened and not self.keeps_low_bits else sampler

    def limited_to(self, max_tries: int) -> Self:
        """The sampler with this bound on the tries of a draw, if it has a bound that users set."""
        return self

    def _chunk_size(self, on_cpu: bool) -> int:
        """Draws in one batch: what stays in a CPU's cache, or what fills an accelerator."""
        if on_cpu:
            return min(max(tuning.ENTRIES_IN_CACHE // max(self.entries_per_draw, 1), 1), CPU_DRAWS)
        return min(max(tuning.ACCELERATOR_ENTRIES // max(self.entries_per_draw, 1), 1), ACCELERATOR_DRAWS)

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
