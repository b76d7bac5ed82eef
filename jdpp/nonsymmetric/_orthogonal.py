"""Orthogonal DPPs, whose parity kernel is an orthogonal matrix (Poinas, sections 3.2 to 3.4)."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, tolerances
from jdpp._base.arguments import as_inexact, as_key, as_real, as_shape
from jdpp._base.checks import Check, all_hold
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import Status, first_failure
from jdpp._base.randomness import fine_uniforms
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices import Dense, LowRank
from jdpp._numerics import linalg
from jdpp._processes import Marginal, Process, Projection
from jdpp._sampling.interface import sample
from jdpp._subset import Subset, from_items
from jdpp.nonsymmetric._arguments import require_dpp, require_real
from jdpp.nonsymmetric._parity import _from_parity, _to_parity


def orthogonal(vectors: ArrayLike, angles: ArrayLike) -> Marginal:
    """The low-rank orthogonal DPP with this normal form (Poinas, proposition 3.9).

    Columns 2j and 2j + 1 span a plane that adds two items with probability sin²(angles[j] / 2), and otherwise none.
    Each further column adds one item. For an orthogonal matrix M itself, use `from_parity`.

    Args:
        vectors: (n, r), real orthonormal columns.
        angles: one number or a vector, at most r / 2 of them.

    Returns:
        A nonsymmetric process of rank r.

    Raises:
        ValueError: if there are too many angles, or the columns are not orthonormal.

    Cost:
        O(n r²).

    >>> import jax.numpy as jnp, jdpp
    >>> jdpp.size_distribution(jdpp.nonsymmetric.orthogonal(jnp.eye(3), jnp.pi / 3)).round(6).tolist()
    [0.0, 0.75, 0.0, 0.25]
    """
    return dispatch(_orthogonal, *_normal_form(vectors, angles), checks=_frame_checks)


def _normal_form(vectors: ArrayLike, angles: ArrayLike) -> tuple[Array, Array]:
    vectors, angles = as_inexact(vectors, "vectors"), jnp.atleast_1d(as_inexact(angles, "angles"))
    if vectors.ndim != 2 or not 0 < vectors.shape[1] <= len(vectors) or jnp.iscomplexobj(vectors):
        raise ValueError(f"vectors must be a real (n, r) matrix with 1 ≤ r ≤ n, not {jax.typeof(vectors)}.")
    if angles.ndim > 1 or 2 * len(angles) > vectors.shape[1] or jnp.iscomplexobj(angles):
        raise ValueError(
            f"Each real angle takes two of the {vectors.shape[1]} columns of vectors; angles is {jax.typeof(angles)}."
        )
    return vectors, angles.astype(vectors.dtype)


def _frame_checks(vectors: Array, angles: Array) -> Iterator[Check]:
    yield checks.finite(vectors, "vectors")
    yield checks.finite(angles, "angles")
    miss = jnp.max(jnp.abs(linalg.add_to_diagonal(linalg.gram(vectors), -1.0)))
    yield Check(
        miss <= tolerances.slack(vectors.dtype, len(vectors)),
        lambda: f"The columns of vectors miss being orthonormal by {miss:.3g}. Take the Q of a QR factorisation.",
    )


@compiled()
def _orthogonal(vectors: Array, angles: Array) -> Marginal:
    first = 2 * np.arange(len(angles))
    both, turn = jnp.sin(angles / 2) ** 2, jnp.sin(angles) / 2
    core = jnp.eye(vectors.shape[1], dtype=vectors.dtype).at[first, first].set(both).at[first + 1, first + 1].set(both)
    core = core.at[first, first + 1].set(-turn).at[first + 1, first].set(turn)
    return nan_unless(all_hold(_frame_checks(vectors, angles)), Marginal(LowRank(vectors, core), hermitian=False))


def sample_two_projections(
    key: Array, vectors: ArrayLike, angle: ArrayLike, *, shape: int | tuple[int, ...] = ()
) -> Subset:
    """Exact draws from `orthogonal(vectors, angle)` with one angle (Poinas, proposition 3.10).

    With probability sin²(angle / 2) a draw is from the projection DPP on all columns, and otherwise from that on all
    but the first two. With more angles there is no such mixture: use `jdpp.sample`.

    Args:
        key: a JAX key.
        vectors: (n, r), real orthonormal columns.
        angle: one number.
        shape: the batch shape.

    Returns:
        A `Subset` with batch axes `shape`.

    Raises:
        ValueError: if there are fewer than two columns, or they are not orthonormal.

    Cost:
        One draw from each of the two projections.

    >>> import jax, jax.numpy as jnp, jdpp
    >>> jdpp.nonsymmetric.sample_two_projections(jax.random.key(0), jnp.eye(3), 0.0).to_list()
    [2]
    """
    vectors, angles = _normal_form(vectors, as_real(angle, "angle", (), (1,)))
    return dispatch(
        _sample_two_projections,
        as_key(key),
        vectors,
        angles,
        checks=lambda _, *form: _frame_checks(*form),
        shape=as_shape(shape),
    )


@compiled("shape")
def _sample_two_projections(key: Array, vectors: Array, angles: Array, shape: tuple[int, ...]) -> Subset:
    (n, rank), valid = vectors.shape, all_hold(_frame_checks(vectors, angles))
    coin_key, large_key, small_key = jax.random.split(key, 3)
    large = sample(large_key, Projection(vectors), shape=shape, max_size=rank)
    if rank > 2:
        small = sample(small_key, Projection(vectors[:, 2:]), shape=shape, max_size=rank)
    else:
        small = from_items(jnp.full_like(large.indices, n), n)
    both = jax.random.bernoulli(coin_key, jnp.sin(angles[0] / 2) ** 2, shape)
    status = first_failure(jnp.where(both, large.status, small.status), (~valid, Status.INVALID_KERNEL))
    return from_items(jnp.where(both[..., None], large.indices, small.indices), n, status)


def draw_orthogonal(key: Array, dpp: Process) -> Marginal:
    """A random orthogonal DPP, such that drawing from it is drawing from `dpp` (Poinas, proposition 3.6).

    Each singular value σ of the parity kernel, which must be real with norm at most 1, becomes ±1 with mean σ.

    Args:
        key: a JAX key.
        dpp: a real process of varying size.

    Returns:
        A process whose parity kernel is orthogonal.

    Raises:
        ValueError: for a fixed size, a complex kernel, or a parity kernel of norm above 1.

    Cost:
        O(n³).

    >>> import jax, jdpp
    >>> jdpp.nonsymmetric.draw_orthogonal(jax.random.key(0), jdpp.Marginal([[0.25]])).K.item() in (0, 1)
    True
    """
    require_real(require_dpp(dpp, "draw_orthogonal"), "draw_orthogonal")

    def small_norm(concrete: Process, _: Array) -> Iterator[Check]:
        yield _norm_check(linalg.svd(_to_parity(concrete))[1], concrete.marginal_form())

    return dispatch(_draw_orthogonal, dpp, as_key(key), checks=small_norm)


def _norm_check(singular_values: Array, marginal: Process) -> Check:
    norm = singular_values[0]
    return Check(
        ~(norm > 1 + marginal.slack(len(singular_values)) + 8 * marginal.noise_floor),
        lambda: f"The parity kernel has norm {norm:.6g}, above 1, so it is no such mixture. See nonsymmetric.shrink.",
    )


@compiled()
def _draw_orthogonal(dpp: Process, key: Array) -> Marginal:
    marginal = lax.stop_gradient(dpp).marginal_form()
    left, values, right = linalg.svd(_to_parity(marginal))
    signs = jnp.where(fine_uniforms(key, len(values), values.dtype) < (1 + values) / 2, 1, -1).astype(values.dtype)
    K, noise = _from_parity((left * signs[None, :]) @ right), jnp.asarray(marginal.rounding_near_one, values.dtype)
    component = Marginal.computed(Dense(K), False, noise)
    return nan_unless(_norm_check(values, marginal).holds, component)
