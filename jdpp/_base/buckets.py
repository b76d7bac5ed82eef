"""The few lengths to which an eager call pads its items, so that a new n rarely compiles a new program."""

from typing import Any

import jax
import numpy as np

from jdpp._base import tuning


def bucket(n: int) -> int:
    """The padded length for n items: coarse where compiling dwarfs the work, and within 3% of a large n."""
    if n <= tuning.COARSE_BUCKETS[-1]:
        return next(length for length in tuning.COARSE_BUCKETS if n <= length)
    step = 1 << (n.bit_length() - tuning.BUCKET_BITS)
    return -(-n // step) * step


def with_rows(array: Any, n: int, axes: int = 1, mode: Any = "constant") -> Any:
    """A known array with its leading `axes` padded with zeros or cut to n, on the host, where nothing compiles."""
    if array is None or not array.ndim or len(array) == n:
        return array
    host = np.asarray(array)[(slice(n),) * axes]
    return jax.device_put(np.pad(host, [(0, n - len(host))] * axes + [(0, 0)] * (host.ndim - axes), mode))
