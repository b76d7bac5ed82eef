"""A progress bar on the terminal for a long search on concrete values, fed from inside its compiled loop."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jdpp._base import loops, tuning
from jdpp._base.pytree import Pytree

# A search that fills a factor of fewer entries ends before a progress bar would show. A bar hears of these many picks.
REPORTED_ENTRIES, PICKS_PER_REPORT = 2**20, 32

_bars: dict[int, Any] = {}


class Report(Pytree):
    """Stands for an open bar. Its number is an argument, so every call shares one compiled search."""

    number: Any

    def __call__(self, picks: Array) -> None:
        jax.debug.callback(Report.show, self, picks)

    def show(self, picks: Array | int) -> None:
        if (bar := _bars.get(int(self.number))) is not None:
            bar.update(int(picks) - bar.n)

    def now_and_then(self, picks: Array) -> None:
        loops.cond(picks % PICKS_PER_REPORT < 2, lambda: self(picks), lambda: None)


@contextlib.contextmanager
def progress(name: str, n: int, size: int, is_eager: bool) -> Iterator[Report | None]:
    """A `Report`, or None if the search is short or traced, or nobody watches. Wait for the result within the block."""
    if n * size < REPORTED_ENTRIES or not is_eager:
        yield None
        return
    with tqdm(total=size, desc=name, unit="pick", disable=None, leave=False, delay=tuning.QUIET_SECONDS) as bar:
        number = max(_bars, default=0) + 1
        _bars[number] = bar
        try:
            yield None if bar.disable else Report(np.int32(number))
        finally:
            _bars.pop(number, None)
