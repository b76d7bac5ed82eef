"""The few lengths to which an eager call pads its items, so that a new n rarely compiles a new program."""

import math
from typing import Any

import jax
import numpy as np

from jdpp._base import tuning

# A length beyond the coarse buckets keeps this many leading bits.
BUCKET_BITS = 6
# An eigendecomposition leaves out most of the padding, by a choice among this many lengths.
STEPS_IN_BUCKET = 4
# XLA reads a host array in place if it starts at a multiple of this many bytes.
ALIGNMENT = 64


def bucket(n: int) -> int:
    """The padded length for n items: coarse where compiling dwarfs the work, and within 3% of a large n."""
    if n <= tuning.COARSE_BUCKETS[-1]:
        return next(length for length in tuning.COARSE_BUCKETS if n <= length)
    step = 1 << (n.bit_length() - BUCKET_BITS)
    return -(-n // step) * step


def lengths_within(length: int) -> tuple[int, ...]:
    """Steps up to a coarse bucket from the one before it, for work that is cheap to compile and cubic to run."""
    if length not in tuning.COARSE_BUCKETS[1:]:
        return (length,)
    previous = tuning.COARSE_BUCKETS[tuning.COARSE_BUCKETS.index(length) - 1]
    step = (length - previous) // STEPS_IN_BUCKET
    return tuple(range(previous + step, length + 1, step))


def with_rows(array: Any, n: int, axes: int = 1, repeat_last: bool = False) -> Any:
    """A concrete array with its leading `axes` padded with zeros or cut to n, on the host, where nothing compiles."""
    if array is None or not array.ndim or len(array) == n:
        return array
    host = np.asarray(array)[(slice(n),) * axes]
    return jax.device_put(host_copy(host, host.dtype, (n,) * axes, host[-1] if repeat_last else 0))


def host_copy(array: np.ndarray, dtype: np.dtype, leading: tuple[int, ...] = (), fill: Any = 0) -> np.ndarray:
    """A copy that a CPU device can read in place, with its first axes filled up to the lengths `leading`."""
    shape = (*leading, *array.shape[len(leading) :])
    length = math.prod(shape) * dtype.itemsize
    memory = np.empty(length + ALIGNMENT, np.uint8)
    start = -memory.__array_interface__["data"][0] % ALIGNMENT
    result = memory[start : start + length].view(dtype).reshape(shape)
    result[tuple(map(slice, array.shape))] = array
    for axis in range(len(leading)):
        result[(slice(None),) * axis + (slice(array.shape[axis], None),)] = fill
    return result
