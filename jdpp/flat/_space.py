"""The polynomials on a ground set, graded by degree.

On a curve, a small grid or repeated points, some degrees add fewer dimensions than they have monomials. These
`ranks` set shapes, so concrete points are surveyed for them, and traced points must have those of general position.
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import checks, compilation, loops, tolerances, tuning
from jdpp._base.arguments import as_count, as_points
from jdpp._base.attempts import is_local_call
from jdpp._base.batching import any_in_batch
from jdpp._base.checks import Check, guarded, undecided
from jdpp._base.coordinates import centred
from jdpp._base.dispatch import construction
from jdpp._base.errors import PrecisionError
from jdpp._base.pytree import Pytree, static
from jdpp._base.tolerances import error_limit
from jdpp._base.tracing import compiled, concrete, on_host
from jdpp._numerics import linalg
from jdpp._processes import Projection
from jdpp.flat._arnoldi import arnoldi, evaluate
from jdpp.flat._frame import Frame, principal_frame
from jdpp.flat._monomials import count_of_degree, require_fits
from jdpp.flat._points import find_copies

# A large cloud borrows the polynomials of a subsample. Their recurrence is unrolled, which bounds its degree.
FLAT_SUBSAMPLE = 8192
UNROLLED_DEGREE = 64


class Space(Pytree):
    """Well conditioned bases, one column a polynomial: of the degrees below the top one, and of the top one.

    Up to lower degrees, coordinate a times polynomial p of degree j is Σ_q couplings[j, q, a, p] · polynomial q of
    degree j + 1, in the coordinates of a `Frame`. Degree j was `found` to add so many, with these `errors`.
    """

    lower: Array
    top: Array
    couplings: Array
    log_spreads: Array
    found: Array
    errors: Array
    ranks: tuple[int, ...] = static()

    @property
    def degree(self) -> int:
        return len(self.ranks) - 1

    @property
    def size(self) -> int:
        return sum(self.ranks)

    @property
    def basis(self) -> Array:
        return jnp.concatenate([self.lower, self.top], axis=1)


def generic_ranks(n: int, dimension: int, max_degree: float, goal: int) -> tuple[int, ...]:
    """The ranks of n points in general position, up to `max_degree` or until they sum to `goal`."""
    ranks, total = [1], 1
    while dimension and len(ranks) <= max_degree and total < goal:
        ranks.append(min(count_of_degree(len(ranks), dimension), n - total))
        total += ranks[-1]
    return tuple(ranks)


def graded_space(points: Array, lengthscale: Array, max_degree: float, goal: int) -> tuple[Space, list[Check]]:
    """The polynomials up to `max_degree`, or the first degree that spans `goal` ≤ n dimensions, or all there are.

    Raises what is known to be wrong, and returns the checks that are traced.
    """
    n, dimension = len(points), min(points.shape[1], len(points) - 1)
    ranks = generic_ranks(n, dimension, max_degree, goal)
    pending = undecided([checks.finite(lax.stop_gradient(points), "points")])
    if len(ranks) == 1:
        return _constants(points), pending
    is_brief = n * max(sum(ranks), dimension * max(ranks[:-1])) <= tuning.BRIEF_ENTRIES
    with compilation.changed(optimization_level=0 if is_brief and is_local_call(points) else 2):
        frame = principal_frame(points, lengthscale, dimension)
        if (hull := concrete(frame.hull)) is not None and int(hull) < dimension:
            dimension = int(hull)
            ranks = generic_ranks(n, dimension, max_degree, goal)
            frame = principal_frame(points, lengthscale, max(dimension, 1))
        space = _space(points, frame, ranks)
    if (found := concrete(space.found)) is not None and tuple(found.tolist()) != ranks[1:]:
        space = _space(points, frame, _survey(points, frame, ranks, max_degree, goal))
    pending += undecided([Check(on_host(frame.hull) >= dimension, str)])
    return space, pending + undecided(_checks(space, points, space.degree < max_degree and space.size < goal))


def _constants(points: Array) -> Space:
    nothing, top = jnp.zeros(0, points.dtype), jnp.ones((len(points), 1), points.dtype)
    return Space(top[:, :0], top, nothing, nothing, jnp.zeros(0, jnp.int32), nothing, (1,))


def _require_room(points: Array, frame: Frame, degree: int, parents: int, size: int) -> None:
    dimension = frame.coordinates.shape[1]
    require_fits(len(points), max(dimension * parents, size), points.dtype, degree, dimension)


def _space(points: Array, frame: Frame, ranks: tuple[int, ...]) -> Space:
    if len(ranks) == 1:
        return _constants(points)
    _require_room(points, frame, len(ranks) - 1, max(ranks[:-1]), sum(ranks))
    return _build(points, frame, ranks)


def _survey(points: Array, frame: Frame, generic: tuple[int, ...], max_degree: float, goal: int) -> tuple[int, ...]:
    """The ranks of concrete points. Slower growth only spreads the same polynomials over more degrees."""
    points, frame = lax.stop_gradient((points, frame))
    dimension, steps = frame.coordinates.shape[1], len(generic) - 1
    width = min(count_of_degree(steps, dimension), len(points) - 1)
    while True:
        steps = int(min(4 * steps, max_degree, goal - 1))
        limits = tuple(min(count_of_degree(degree, dimension), width) for degree in range(1, steps + 1))
        _require_room(points, frame, steps, width, min(goal, sum(limits)) + width)
        found = arnoldi(points, frame, limits, width, goal)[1].ranks.tolist()
        if 0 in found or steps == max_degree or 1 + sum(found) >= goal:
            return (1, *found[: [*found, 0].index(0)])


def _checks(space: Space, points: Array, exhausted: bool) -> Iterator[Check]:
    errors, dtype = on_host(space.errors), points.dtype
    resolved = (on_host(space.found) == np.array(space.ranks[1:], np.int32)) & (errors <= error_limit(dtype))
    remedy = "Lower the size or degree, or use a rougher kernel" + (" or float64." if dtype == np.float32 else ".")

    def unresolved() -> str:
        first = int(jnp.argmin(resolved))
        return (
            f"Polynomials of degree {first + 1} cannot be resolved on these points in {dtype} (estimated error "
            f"{errors[first]:.1g}): the points lie close to a curve or surface, or in tight clusters, without "
            f"being degenerate up to rounding. {remedy}"
        )

    yield Check(resolved.all(), unresolved, PrecisionError)
    if exhausted:
        distinct = find_copies(points).distinct
        yield Check(
            distinct == space.size,
            lambda: (
                f"Only {space.size} of the {distinct} distinct points can be told apart in {dtype}: the others "
                f"nearly coincide with them. Merge those. {remedy}"
            ),
            PrecisionError,
        )


@compiled("ranks")
def _build(points: Array, frame: Frame, ranks: tuple[int, ...]) -> Space:
    n, size, below, parents = len(points), sum(ranks), sum(ranks[:-1]), max(ranks[:-1])

    def on_all_points() -> Space:
        rows, (_, _, couplings, found, errors) = arnoldi(points, frame, ranks[1:], parents, size)
        lower, top = linalg.row_major(rows[:below].T), linalg.row_major(rows[below:size].T)
        return Space(lower, top, couplings, frame.log_spreads, found, errors, ranks)

    count = max(FLAT_SUBSAMPLE, 16 * size)
    if n < 4 * count or len(ranks) > UNROLLED_DEGREE:
        return on_all_points()
    chosen = _subsample(frame.coordinates, count)
    few = lax.stop_gradient((points[chosen], frame._replace(coordinates=frame.coordinates[chosen])))
    rows, recurrence = arnoldi(*few, ranks[1:], parents, size)
    lower, top, squares = evaluate(recurrence, ranks, count**-0.5, frame.coordinates)
    borrowed = Space(lower, top, recurrence.couplings, frame.log_spreads, recurrence.ranks, recurrence.errors, ranks)
    # The subsample's rows are orthonormal, so the norm of all rows bounds the condition number.
    condition = jnp.sqrt(jnp.sum(squares))
    drift = linalg.norm(top[chosen] - rows[below:size].T) + jnp.max(recurrence.errors)
    accurate = drift + tolerances.epsilon(points.dtype) * condition < tolerances.accuracy(points.dtype)
    usable = accurate & jnp.all(recurrence.ranks == jnp.array(ranks[1:], jnp.int32))
    return loops.cond(any_in_batch(~usable), on_all_points, lambda: borrowed)


def _subsample(coordinates: Array, count: int) -> Array:
    """One point from each of `count` stretches of the cloud, at offsets that no grid is in step with.

    In every other stretch it is the outermost point instead: polynomials are largest there.
    """
    length = len(coordinates) // count
    starts, offsets = np.arange(count) * len(coordinates) // count, np.arange(count) ** 2 * math.sqrt(2) % 1 * length
    radii = jnp.sum(lax.stop_gradient(coordinates) ** 2, axis=1)
    outermost = jax.vmap(lambda start: jnp.argmax(lax.dynamic_slice_in_dim(radii, start, length)))(starts[::2])
    return jnp.asarray(starts + offsets.astype(int)).at[::2].set(starts[::2] + outermost)


def polynomials_up_to(points: Array, degree: int) -> tuple[Array, list[Check]]:
    """A well conditioned graded basis, and its traced checks."""
    space, pending = graded_space(points, jnp.ones(points.shape[1], points.dtype), degree, len(points))
    return space.basis, pending


@construction
def orthonormal_basis(points: ArrayLike, degree: int) -> Float[Array, "n p"]:
    """Orthonormal columns that span the polynomials up to `degree` on the points, in order of degree.

    There are p = min(n, C(degree + d, d)) of them, or fewer on concrete points that lie on a curve or repeat; such
    points give NaN if they are traced. It is stable where `vandermonde` is not.

    Args:
        points: (n, d), or (n,) on a line.
        degree: the largest total degree; static.

    Returns:
        An (n, p) array.

    Raises:
        PrecisionError: if the floating-point type cannot resolve the problem.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        O(n p² d).

    >>> import jax.numpy as jnp, jdpp
    >>> angles = jnp.arange(20.0)
    >>> jdpp.flat.orthonormal_basis(jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1), 3).shape
    (20, 7)
    """
    basis, pending = polynomials_up_to(as_points(centred(points)), as_count(degree, "degree"))
    return guarded(orthonormalized(basis), pending)


@compiled()
def orthonormalized(basis: Array) -> Array:
    """A triangular change of basis keeps the grading; the second pass mends the first."""
    for _ in range(2):
        basis = linalg.solve_triangular(linalg.cholesky(linalg.gram(basis)), basis.T, lower=True).T
    return basis


@construction
def polynomial_ensemble(points: ArrayLike, degree: int) -> Projection:
    """The projection DPP on the polynomials up to `degree`: P(X) ∝ det vandermonde(X, degree)² (Flat, 4.1).

    It is the flat limit of every smooth kernel at the size C(degree + d, d), and no affine map of the points
    changes it. Cost and degenerate points are as for `orthonormal_basis`.

    Args:
        points: (n, d), or (n,) on a line.
        degree: the largest total degree; static.

    Returns:
        A process whose samples have one item for each polynomial.

    Raises:
        PrecisionError: if the floating-point type cannot resolve the problem.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    >>> import jax.numpy as jnp, jdpp
    >>> dpp = jdpp.flat.polynomial_ensemble([0.0, 1.0, 3.0], 1)
    >>> round(float(14 * jnp.exp(jdpp.log_prob(dpp, [0, 2]))), 3)
    9.0
    """
    basis, pending = polynomials_up_to(as_points(centred(points)), as_count(degree, "degree"))
    return guarded(Projection(basis), pending)
