"""The public samplers of the ensembles."""

import functools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jdpp._base import loops, tuning
from jdpp._base.arguments import as_count, as_key, as_real, as_shape
from jdpp._base.batching import map_in_chunks
from jdpp._base.checks import Check
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import PrecisionError, precision_advice
from jdpp._base.tracing import compiled
from jdpp.ensembles import _ginibre, _tridiagonal

# Roots that a CPU searches for in one batch.
ROOTS_IN_CACHE = 2048

Shape = int | tuple[int, ...]


def hermite(key: PRNGKeyArray, size: int, beta: ArrayLike = 2.0, *, shape: Shape = ()) -> Float[Array, "*shape size"]:
    """Real points with density ∝ Π |xᵢ - xⱼ|^β Π exp(-xᵢ² / 2), in O(size²) a draw.

    For β = 1, 2 and 4 they are the eigenvalues of the Gaussian orthogonal, unitary and symplectic ensembles. Divided
    by √(β size / 2), they tend to the semicircle law on [-2, 2].

    Args:
        key: a JAX key.
        size: the number of points.
        beta: any positive number. It may be traced, and it sets the precision.
        shape: the batch shape.

    Returns:
        The points of each draw, in ascending order.

    Raises:
        InvalidKernelError: if a parameter is not positive and finite. Under a trace the points are NaN.

    Example:
        >>> import jax, jdpp
        >>> points = jdpp.ensembles.hermite(jax.random.key(0), 3, shape=2000)
        >>> points.shape, round(float((points**2).sum(1).mean()))
        ((2000, 3), 9)
    """
    return _sample(_tridiagonal.hermite, key, size, shape, beta=beta)


def laguerre(
    key: PRNGKeyArray, size: int, beta: ArrayLike = 2.0, *, a: ArrayLike = 1.0, shape: Shape = ()
) -> Float[Array, "*shape size"]:
    """Positive points with density ∝ Π |xᵢ - xⱼ|^β Π xᵢ^(a - 1) exp(-xᵢ), in O(size²) a draw.

    With a = β (m - size + 1) / 2 they are the eigenvalues of X Xᴴ / 2, where X is size × m and each of the β real
    parts of an entry is standard normal. Their limit is the law of Marchenko and Pastur.

    Args:
        key: a JAX key.
        size: the number of points.
        beta: any positive number. It may be traced, and it sets the precision.
        a: any positive number.
        shape: the batch shape.

    Returns:
        The points of each draw, in ascending order.

    Raises:
        InvalidKernelError: if a parameter is not positive and finite. Under a trace the points are NaN.

    Example:
        >>> import jax, jdpp
        >>> bool(jdpp.ensembles.laguerre(jax.random.key(0), 3, a=0.5).min() > 0)
        True
    """
    return _sample(_tridiagonal.laguerre, key, size, shape, beta=beta, a=a)


def jacobi(
    key: PRNGKeyArray, size: int, beta: ArrayLike = 2.0, *, a: ArrayLike = 1.0, b: ArrayLike = 1.0, shape: Shape = ()
) -> Float[Array, "*shape size"]:
    """Points in [0, 1] with density ∝ Π |xᵢ - xⱼ|^β Π xᵢ^(a - 1) (1 - xᵢ)^(b - 1), in O(size²) a draw.

    At fixed a and b they tend to the arcsine law.

    Args:
        key: a JAX key.
        size: the number of points.
        beta: any positive number. It may be traced, and it sets the precision.
        a: any positive number.
        b: any positive number.
        shape: the batch shape.

    Returns:
        The points of each draw, in ascending order.

    Raises:
        InvalidKernelError: if a parameter is not positive and finite. Under a trace the points are NaN.

    >>> import jax, jdpp
    >>> jdpp.ensembles.jacobi(jax.random.key(0), 2, a=1e6, b=3e6).round(2)
    Array([0.25, 0.25], dtype=float...)
    """
    return _sample(_tridiagonal.jacobi, key, size, shape, beta=beta, a=a, b=b)


def circular(
    key: PRNGKeyArray, size: int, beta: ArrayLike = 2.0, *, shape: Shape = ()
) -> Complex[Array, "*shape size"]:
    """Points of the unit circle with density ∝ Π |zᵢ - zⱼ|^β, in O(size²) a draw.

    For β = 2 they are the eigenvalues of a uniformly random unitary matrix.

    Args:
        key: a JAX key.
        size: the number of points.
        beta: any positive number. It may be traced, and it sets the precision.
        shape: the batch shape.

    Returns:
        Complex numbers of modulus 1, in ascending order of `jnp.angle`.

    Raises:
        InvalidKernelError: if a parameter is not positive and finite. Under a trace the points are NaN.

    Example:
        >>> import jax, jdpp
        >>> abs(jdpp.ensembles.circular(jax.random.key(0), 2, beta=0.7)).round(4)
        Array([1., 1.], dtype=float...)
    """
    return _sample(_tridiagonal.circular, key, size, shape, beta=beta)


def ginibre(key: PRNGKeyArray, size: int, *, shape: Shape = ()) -> Complex[Array, "*shape size"]:
    """Complex points with density ∝ Π |zᵢ - zⱼ|² Π exp(-|zᵢ|²), in O(size³) a draw.

    They are the eigenvalues of a matrix of independent complex normals of variance 1, and tend to fill the disc of
    radius √size evenly.

    Args:
        key: a JAX key.
        size: the number of points.
        shape: the batch shape.

    Returns:
        The points of each draw, in ascending order of modulus.

    Example:
        >>> import jax, jdpp
        >>> points = jdpp.ensembles.ginibre(jax.random.key(0), 3, shape=1000)
        >>> round(float((abs(points) ** 2).sum(1).mean()))
        6
    """
    return _sample(_ginibre.ginibre, key, size, shape, beta=2.0)


def _sample(model: Callable[..., Array], key: Array, size: int, shape: Shape, **named: ArrayLike) -> Array:
    key, size, shape = as_key(key), as_count(size, "size", 1), as_shape(shape)
    parameters = [as_real(float(x) if type(x) is int else x, name, ()) for name, x in named.items()]

    def checks(key: Array, parameters: list[Array]) -> Iterator[Check]:
        values = dict(zip(named, parameters, strict=True))
        wrong = [f"{name} must be positive and finite, not {x:g}." for name, x in values.items() if not 0 < x < np.inf]
        yield Check(not wrong, lambda: wrong[0])
        given, dtype = ", ".join(f"{name}={x:g}" for name, x in values.items()), _dtype(parameters)
        yield Check(
            False, lambda: f"{dtype} cannot resolve the points at {given}.{precision_advice(dtype)}", PrecisionError
        )

    return dispatch(_draw, key, parameters, checks=checks, model=model, size=size, shape=shape)


def _dtype(parameters: list[Array]) -> np.dtype:
    """Python numbers follow the arrays among them."""
    return np.result_type(*([x.dtype for x in parameters if not jax.typeof(x).weak_type] or [parameters[0].dtype]))


@compiled("model", "size", "shape")
def _draw(key: Array, parameters: list[Array], model: Callable[..., Array], size: int, shape: tuple[int, ...]) -> Array:
    values = lax.stop_gradient(jnp.stack([x.astype(_dtype(parameters)) for x in parameters]))
    valid = jnp.all((values > 0) & (values < jnp.inf))

    def draw(key: Array) -> Array:
        return model(key, size, *jnp.where(valid, values, 1))

    in_cache = ROOTS_IN_CACHE // (size**2 // 4 + 1 if model is _ginibre.ginibre else size)
    cpu, default = (
        functools.partial(map_in_chunks, draw, chunk=max(chunk_size, 1))
        for chunk_size in (in_cache, tuning.ACCELERATOR_ENTRIES // size**2)
    )
    count = math.prod(shape)
    batched = cpu if count <= in_cache else functools.partial(loops.by_platform, cpu=cpu, default=default)
    points = batched(jax.random.split(key, count)) if shape else draw(key)
    return jnp.where(valid, points, jnp.nan).reshape(*shape, size)
