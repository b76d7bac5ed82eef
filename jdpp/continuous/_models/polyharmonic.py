"""The extended L-ensemble on a window that has no length scale."""

import functools
import math

import jax.numpy as jnp
import scipy
from jax import Array

from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import unchecked
from jdpp._base.tracing import compiled, is_concrete, outside_trace
from jdpp.continuous._models.extended import Extended
from jdpp.continuous._windows.window import Window, as_positive, require_window
from jdpp.flat._monomials import count_up_to
from jdpp.flat._polyharmonic import Polyharmonic, as_beta


def polyharmonic(
    window: Window, beta: float = 1.0, *, size: int | None = None, expected_size: float | None = None
) -> Extended:
    """Well-spread points in any window, with no length scale and no grid.

    This is the `Extended` model of γ (-1)^⌈β/2⌉ ‖x - y‖^β and the polynomials of degree below ⌈β/2⌉ (Extended
    L-ensembles, equation 28). It repels more as β grows, and puts more points near the boundary. By default γ is 1.

    Args:
        window: where the process lives. It cannot be traced.
        beta: positive and not an even integer.
        size: a fixed size.
        expected_size: chooses γ instead. It must exceed the number of polynomials, which every pattern has.

    Returns:
        An `Extended` model.

    Raises:
        ValueError: if both sizes are given.
        InvalidKernelError: if β or the size is impossible.

    >>> import jax
    >>> from jdpp.continuous import Box, polyharmonic, sample
    >>> sample(jax.random.key(0), polyharmonic(Box([0, 0], [2, 1]), size=5)).points.shape
    (5, 2)
    """
    beta, degree = as_beta(beta), math.ceil(as_beta(beta) / 2) - 1
    if not is_concrete(require_window(window)):
        raise TypeError("The quadrature nodes of a polyharmonic model depend on its window, so that cannot be traced.")
    if size is not None and expected_size is not None:
        raise ValueError("Pass only one of size and expected_size.")

    def kernel(length: float, scale: float) -> Polyharmonic:
        lengthscale, height = (jnp.asarray(x, window.low.dtype) for x in (length, scale))
        return unchecked(Polyharmonic, lengthscale=lengthscale, scale=height, beta=beta)

    with outside_trace():
        volume, fewest = float(window.volume), count_up_to(degree, window.dim)
        if expected_size is None:
            return Extended(kernel(volume ** (1 / window.dim) if size else 1, 1), degree, window, size=size)
        if not (extra := as_positive(expected_size, "expected_size") - fewest) > 0:
            raise InvalidKernelError(
                f"expected_size={expected_size:g} is out of reach: with beta={beta:g} every pattern has at least "
                f"{fewest} points. Raise it, or lower beta."
            )
        length = volume ** (1 / window.dim)
        fixed = Extended(kernel(length, 1), degree, window, size=math.ceil(expected_size))

        @functools.cache
        def excess(log_scale: float) -> float:
            tried = fixed._replace(kernel=kernel(length, math.exp(log_scale)), size=None)
            return math.log(max(float(tried.expected_size()) - fewest, 1e-30) / extra)

        start = float(fixed._in_float64(_log_tilt)) + min(math.log(extra), 0)
        found = scipy.optimize.newton(excess, start, x1=start - excess(start) - 1e-2, tol=1e-3, disp=False)
        return Extended(kernel(length, math.exp(found)), degree, window)


@compiled()
def _log_tilt(model: Extended) -> Array:
    return jnp.log(model._tangent(model._draw_rule).scale)
