"""Thresholds of accuracy that several modules share. One that serves a single module stands there."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jdpp._base import compilation


class Limits(NamedTuple):
    """As in `finfo`."""

    eps: float
    tiny: float
    max: float
    minexp: int
    maxexp: int


def limits(dtype: DTypeLike) -> Limits:
    """Those of `dtype` on the default device. A TPU's float64 is a pair of float32, with their range and 48 bits."""
    own = jnp.finfo(dtype)
    is_pair = own.bits == 64 and not compilation.current().on_cpu and jax.default_backend() == "tpu"
    reach = jnp.finfo(jnp.float32) if is_pair else own
    return Limits(
        2.0**-47 if is_pair else float(own.eps), float(reach.tiny), float(reach.max), reach.minexp, reach.maxexp
    )


def epsilon(dtype: DTypeLike) -> float:
    """Spacing of `dtype` at 1."""
    return limits(dtype).eps


def rounding(dtype: DTypeLike, terms: int = 1) -> float:
    """Error that a sum of `terms` products can carry. A smaller result counts as zero."""
    return (4 + math.sqrt(terms)) * epsilon(dtype)


def slack(dtype: DTypeLike, n: int) -> float:
    """How far an input may miss symmetry or definiteness.

    Far wider than `rounding`, because users' kernels come out of inverses and cancelling sums.
    """
    unit = epsilon(dtype)
    return max(16 * math.sqrt(n) * unit, unit ** (2 / 3))


def accuracy(dtype: DTypeLike) -> float:
    """Largest error that a fast path may make before a slower, more stable one takes over."""
    return 1e-10 if epsilon(dtype) < 1e-10 else 1e-4


def error_limit(dtype: DTypeLike) -> float:
    """Largest estimated relative error that a built process may carry: 5e-7 in float64, 2e-3 in float32."""
    return epsilon(dtype) ** 0.4


def half_precision(dtype: DTypeLike) -> float:
    """Half of the digits: the largest error accepted where the alternative is a refusal or a restart."""
    return math.sqrt(epsilon(dtype))


# --- Rounding
# Probability below which the default `max_size` lets a draw overflow.
OVERFLOW_PROBABILITY = 1e-12
# A determinant counts as zero when this many units of rounding in the entries could cancel it.
SINGULAR_UNITS = 8
# Share of probability that rounding may hide before a process is reported as needing more precision.
LOST_MASS = 1e-2
# An eigenvalue counts toward the numerical rank from this many times its bound on rounding error. At that rank
# the error is a few percent of total variation; docs/precision.md has the measurements.
RESOLVED_UNITS = 32
# Error in a log-determinant beyond which a call that can fall back on float64 does so.
ROUGH_LOG = 2e-3
# A kernel is graded, and worth scaling by its diagonal, if that spans this ratio.
GRADED_RATIO = 1e3
# Eigenvalues within this many units of rounding of each other count as equal.
TIED_UNITS = 32
# An array looks rounded to a coarser precision if it fits that and this many distinct entries need its last digit.
ROUNDED_ENTRIES = 8

# --- Linear algebra
# Halving an interval of a few hundred this often reaches the spacing of float64.
BISECTIONS = 60
# exp(-x) is zero from here on in every precision. Capping x keeps 0 · inf out of the derivatives.
EXP_UNDERFLOW = 800.0

# --- Sizes of nonsymmetric processes
# A size this close to the mean is nearly as likely as any tilt can make it.
CLOSE_TO_SIZE = 0.125
# Nodes beyond those that the law needs, for derivatives, which reach sizes of probability zero.
SPARE_NODES = 16

# --- Selection
# Small enough that a duplicate loses to almost any other item, and large enough that float32 resolves it.
DEFAULT_RIDGE = 1e-4
# Standardised scores are below √n and log-residuals below 800, so a step of this size outweighs both.
INCLUDED_MERIT = 2.0**17

# --- Sketches of large kernels
# The bound on the tries of a draw allows for an estimate of their mean that is this many times too low.
TRIES_MARGIN = 4

# --- Gibbs chains
# The relative error that rounding may leave in the weights of the subsets where a chain stays.
CHAIN_ERROR = 1 / RESOLVED_UNITS

# --- Random matrices
# A root takes about ten steps. Halving an interval down to the smallest root that float64 tells from zero takes 310.
ROOT_STEPS = 400

# --- Point patterns
# One pair from opposite ends of the window would otherwise outweigh all others. The number is spatstat's.
LARGEST_EDGE_CORRECTION = 100

# A likelihood this many nats above another is clearly the better one.
CLEAR_GAIN = 3.0
# Pulls the parameters weakly towards their start, so that a maximum exists for any data.
FIT_RIDGE = 1e-3
# The ratio of neighbouring bandwidths in a search.
BANDWIDTH_RATIO = 1.35
