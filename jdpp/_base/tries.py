"""The tries of a call. Each is a transform of its arguments, and nothing else tells a core which one it is in."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base import compilation, tuning, widening
from jdpp._base.buckets import bucket
from jdpp._base.compilation import is_on_cpu
from jdpp._base.errors import Status
from jdpp._base.precision import Precision, Rounded, lean, with_precision
from jdpp._base.tracing import is_known, is_staging

RETRIED = (Status.INVALID_KERNEL, Status.IMPRECISE)


class Subject(Rounded):
    """A first argument that a call is about: it can be tried in several ways, and can say what is wrong with it."""

    is_kernel = True

    @abstractmethod
    def is_known(self) -> bool: ...

    @abstractmethod
    def has_exact_entries(self) -> bool:
        """Whether it is defined by a function, and not by rounded numbers."""

    @abstractmethod
    def can_widen(self) -> bool:
        """Whether float64 could settle what float32 leaves open about this known subject."""

    @abstractmethod
    def padded(self, n: int) -> Self | None:
        """The same with n items, of which the new ones never occur; None if that cannot be. Made on the host."""

    @abstractmethod
    def diagnose(self, other_causes: Callable[[], None]) -> NoReturn:
        """Raise the error behind a failure. `other_causes` may raise its own once the cheap checks have passed."""


def unchanged(result: Any) -> Any:
    """The `unpad` of a result that does not show the items."""
    return result


class Try(NamedTuple):
    """Arguments for a core, the setting in which to call it, and what brings its result back to the caller's terms."""

    arguments: tuple[Any, ...]
    setting: AbstractContextManager[Any] = nullcontext()
    finish: Callable[[Any], Any] = unchanged
    is_last: bool = True
    # The failures of the try before that this one may mend.
    mends: tuple[Status, ...] = RETRIED


def tries(subject: Any, others: tuple[Any, ...], unpad: Callable[[Any], Any] | None) -> Iterator[Try]:
    """For known arguments: on padded items, then as they are, and last in float64 or with the slow branches."""
    if not (subject.is_beyond_range and subject.can_widen()):
        yield from _provisional_tries(subject, others, unpad)
    if subject.can_widen():
        yield Try((in_float64(subject), *widening.widened(others)), widening.float64(), widening.narrowed)
    else:
        yield Try((final(subject), *others))


def _provisional_tries(subject: Any, others: tuple[Any, ...], unpad: Callable[[Any], Any] | None) -> Iterator[Try]:
    first, on_cpu = provisional(subject), is_on_cpu((subject, others))
    level = optimization_level(first, others) if unpad is not None and on_cpu else 2
    whole = Try((first, *others), compilation.locally(on_cpu, level), is_last=False)
    is_small = on_cpu and subject.n <= tuning.COARSE_BUCKETS[-1]
    if unpad is not None and is_small and (padded := first.padded(bucket(subject.n))) is not None:
        padded = with_precision(padded, dataclasses.replace(first.precision, is_padded=True))
        arguments = padded, *(part.padded(padded.n) if hasattr(part, "padded") else part for part in others)
        yield Try(arguments, compilation.locally(True, level), unpad, is_last=False)
        # Padding is to blame only where it could decide among equal eigenvalues.
        whole = whole._replace(mends=(Status.IMPRECISE,))
    yield whole


def provisional(subject: Any) -> Any:
    is_exact = subject.has_exact_entries() or subject.has_remainders
    precision = Precision(is_exact, is_provisional=True)

    def marked(node: Rounded) -> Rounded:
        # What `jax.device_get` left on the host goes back to the default device.
        placed = {name: jnp.asarray(array) for name, array in vars(node).items() if isinstance(array, np.ndarray)}
        return node.lean()._replace(**placed, _precision=precision)

    return subject.mapped(marked)


def final(subject: Any) -> Any:
    return with_precision(lean(subject), Precision(is_exact=True)) if subject.has_exact_entries() else lean(subject)


def in_float64(subject: Any) -> Any:
    with widening.float64():
        return with_precision(widening.widened(subject), Precision(subject.has_exact_entries(), is_widened=True))


def is_local_call(arguments: Any) -> bool:
    """Whether a call on these arguments runs now, on one CPU device."""
    return is_known(arguments) and is_on_cpu(arguments) and not is_staging()


def optimization_level(subject: Any, others: tuple[Any, ...] = ()) -> int:
    """Small arguments run for far less time than it takes to optimise their code."""
    entries = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((subject, others)))
    is_batch = any(math.prod(getattr(other, "shape", ())) >= tuning.SWEPT_FROM for other in others)
    # A lazy matrix reads all its points for each row.
    return int(is_batch or entries * (subject.n if subject.has_exact_entries() else 1) > tuning.BRIEF_ENTRIES)
