"""The attempts at a call. Each is a transform of its arguments, which alone tell the implementation which it is in."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base import compilation, tuning, widening
from jdpp._base.buckets import bucket
from jdpp._base.compilation import is_on_cpu
from jdpp._base.errors import Status
from jdpp._base.precision import Precision, Rounded, traceable, with_precision
from jdpp._base.tracing import is_concrete, is_staging

RETRIED = (Status.INVALID_KERNEL, Status.IMPRECISE)


class Subject(Rounded):
    """A first argument that a call is about: it can be tried in several ways, and can say what is wrong with it."""

    @abstractmethod
    def is_concrete(self) -> bool: ...

    @abstractmethod
    def has_exact_entries(self) -> bool:
        """Whether it is defined by a function, and not by rounded numbers."""

    @abstractmethod
    def can_widen(self) -> bool:
        """Whether float64 could settle what float32 leaves open about this concrete subject."""

    @abstractmethod
    def padded(self, n: int) -> Self | None:
        """The same with n items, of which the new ones never occur; None if that cannot be. Made on the host."""

    @abstractmethod
    def diagnose(self, other_causes: Callable[[], None]) -> NoReturn:
        """Raise the error behind a failure. `other_causes` may raise its own once the cheap checks have passed."""


def unchanged(result: Any) -> Any:
    """The `unpad` of a result that does not show the items."""
    return result


class Attempt(NamedTuple):
    """Arguments for an implementation, the setting to call it in, and what brings its result to the caller's terms."""

    arguments: tuple[Any, ...]
    setting: Callable[[], AbstractContextManager[Any]] = nullcontext
    finish: Callable[[Any], Any] = unchanged
    # The failures of the attempt before after which this one is made.
    retry_on: tuple[Status, ...] = RETRIED
    options: Mapping[str, Any] = {}


def on_concrete(subject: Any, others: tuple[Any, ...], unpad: Callable[[Any], Any] | None) -> Iterator[Attempt]:
    """On padded items, then as they are, and last in float64 or with the slow branches."""
    if not (is_beyond_range(subject) and subject.can_widen()):
        first, on_cpu, retry_on = provisional(subject), is_on_cpu((subject, others)), RETRIED
        level = optimization_level(first, others) if unpad is not None and on_cpu else 2
        setting = functools.partial(compilation.locally, on_cpu, level)
        is_small = on_cpu and subject.n <= tuning.COARSE_BUCKETS[-1]
        if unpad is not None and is_small and (padded := first.padded(n := bucket(subject.n))) is not None:
            padded = with_precision(padded, Precision(first.precision.is_exact, is_provisional=True, is_padded=True))
            yield Attempt((padded, *(x.padded(n) if hasattr(x, "padded") else x for x in others)), setting, unpad)
            # Padding is to blame only where it could decide among equal eigenvalues.
            retry_on = (Status.IMPRECISE,)  # type: ignore[assignment]
        yield Attempt((first, *others), setting, retry_on=retry_on)
    if subject.can_widen():
        yield Attempt((in_float64(subject), *widening.widened(others)), widening.float64, widening.narrowed)
    else:
        yield Attempt((final(subject), *others))


def by_routes(attempts: Iterable[Attempt], routes: Callable[[Any], Iterable[Mapping[str, Any]]]) -> Iterator[Attempt]:
    """Each attempt once for each set of options that `routes` gives for its subject, while the result is imprecise."""
    for attempt in attempts:
        for options in routes(attempt.arguments[0]):
            yield attempt._replace(options=options)
            attempt = attempt._replace(retry_on=(Status.IMPRECISE,))


def is_beyond_range(subject: Rounded) -> bool:
    """Whether only float64 can read it."""
    return any(kept.is_beyond_range for kept in subject.float64_copies())


def provisional(subject: Any) -> Any:
    precision = Precision(subject.has_exact_entries() or bool(subject.float64_copies()), is_provisional=True)
    # What `jax.device_get` left on the host goes back to the default device.
    return with_precision(jax.tree.map(lambda x: jnp.asarray(x) if type(x) is np.ndarray else x, subject), precision)


def final(subject: Any) -> Any:
    return with_precision(traceable(subject), Precision(is_exact=True)) if subject.has_exact_entries() else subject


def in_float64(subject: Any) -> Any:
    with widening.float64():
        return with_precision(widening.widened(subject), Precision(subject.has_exact_entries(), is_widened=True))


def is_local_call(arguments: Any) -> bool:
    """Whether a call on these arguments runs now, on one CPU device."""
    return is_concrete(arguments) and is_on_cpu(arguments) and not is_staging()


def optimization_level(subject: Any, others: tuple[Any, ...] = ()) -> int:
    """Small arguments run for far less time than it takes to optimise their code."""
    entries = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((subject, others)))
    is_batch = any(math.prod(getattr(other, "shape", ())) >= tuning.SWEPT_FROM for other in others)
    # A lazy matrix reads all its points for each row.
    return int(is_batch or entries * (subject.n if subject.has_exact_entries() else 1) > tuning.BRIEF_ENTRIES)
