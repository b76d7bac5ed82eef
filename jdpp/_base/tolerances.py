"""Every threshold that separates rounding from a real difference. All are relative to a norm."""

import math

import jax.numpy as jnp
from jax.typing import DTypeLike

from jdpp._base import attempt


def epsilon(dtype: DTypeLike) -> float:
    """Spacing of `dtype` at 1."""
    return float(jnp.finfo(dtype).eps)


def rounding(dtype: DTypeLike, terms: int = 1) -> float:
    """Error that a sum of `terms` products can carry. A smaller result counts as zero."""
    return (4 + math.sqrt(terms)) * epsilon(dtype)


def slack(dtype: DTypeLike, n: int) -> float:
    """How far an input may miss symmetry or definiteness.

    Far wider than `rounding`, because users' kernels come out of inverses and cancelling sums. It follows the
    caller's type, so that float64 inside a call refuses nothing that float32 accepts.
    """
    unit = epsilon(jnp.float32 if attempt.current().widened else dtype)
    return max(16 * math.sqrt(n) * unit, unit ** (2 / 3))


def accuracy(dtype: DTypeLike) -> float:
    """Largest error that a fast path may make before a slower, more stable one takes over."""
    return 1e-10 if epsilon(dtype) < 1e-10 else 1e-4


def half_precision(dtype: DTypeLike) -> float:
    """Half of the digits: the largest error accepted where the alternative is a refusal or a restart."""
    return math.sqrt(epsilon(dtype))


# Probability below which the default `max_size` lets a draw overflow.
OVERFLOW_PROBABILITY = 1e-12

# A determinant counts as zero when this many units of rounding in the entries could cancel it.
SINGULAR_UNITS = 8

# Share of probability that rounding may hide before a process is reported as needing more precision.
LOST_MASS = 1e-2

# An eigenvalue counts toward the numerical rank from this many times its bound on rounding error. At that rank
# the error is a few percent of total variation; docs/precision.md has the measurements.
RESOLVED_UNITS = 32

# An array counts as rounded to a coarser type if it fits that type and this many distinct entries need its last bit.
ROUNDED_ENTRIES = 8

# Error in a log-determinant beyond which a call that can fall back on float64 does so.
ROUGH_LOG = 2e-3

# A kernel is graded, and worth scaling by its diagonal, if that spans this ratio.
GRADED_RATIO = 1e3

# The slack follows the norm, but a negative eigenvalue among weak items must also be small beside the 1 of I + L.
NEGLIGIBLE_EIGENVALUE = 1e-3

# Rounding may move a point by this share of the kernel's length scale.
COORDINATE_ERROR = 1e-4
