"""The parity kernel M = I - 2K, and the expectations that are determinants (Poinas, sections 1.2 and 3.1)."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jdpp._base import checks
from jdpp._base.arguments import as_count, as_inexact
from jdpp._base.checks import Check
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.labels import require_aligned
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices import MatrixLike, as_dense
from jdpp._matrices.dense import shifted_solve
from jdpp._numerics import linalg
from jdpp._numerics.characteristic import plain_determinant
from jdpp._processes import Marginal, Process, generating, require_process
from jdpp._subset import Subset, SubsetLike, as_subset
from jdpp.nonsymmetric._arguments import require_dpp

# The work for a joint law of parities doubles with each set.
MOST_PARITY_SETS = 20


def to_parity(dpp: Process) -> Inexact[Array, "n n"]:
    """The dense parity kernel M = I - 2K, whose minor det M_S is E (-1)^|X ∩ S| (Poinas, definition 3.2).

    Args:
        dpp: a process of varying size.

    Returns:
        The (n, n) array M.

    Raises:
        ValueError: for a process of fixed size.
        InvalidKernelError: if the process is not valid.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        That of `jdpp.to_marginal`, and n² entries.

    >>> import jdpp
    >>> jdpp.nonsymmetric.to_parity(jdpp.Marginal([[0.25]])).tolist()
    [[0.5]]
    """
    return dispatch(_to_parity, require_dpp(dpp, "to_parity"))


@compiled()
def _to_parity(dpp: Process) -> Array:
    return linalg.add_to_diagonal(-2 * dpp.marginal_form().matrix.dense(), 1.0)


def from_parity(M: MatrixLike) -> Marginal:
    """The process with K = (I - M) / 2. It is valid for any real M of norm at most 1 (Poinas, proposition 2.4).

    An orthogonal M gives an orthogonal DPP. Like any constructor this does not check; see `check_validity`.

    Args:
        M: the parity kernel, a square matrix.

    Returns:
        A process with `hermitian=False`.

    Raises:
        ValueError: if M is not one square matrix.

    Cost:
        O(n²).

    >>> import jdpp
    >>> jdpp.size_distribution(jdpp.nonsymmetric.from_parity([[0, -1], [1, 0]])).round(6).tolist()
    [0.5, 0.0, 0.5]
    """
    return Marginal(_from_parity(_one_matrix(M)), hermitian=False)


@compiled()
def _from_parity(M: Array) -> Array:
    return linalg.add_to_diagonal(-M / 2, 0.5)


def _one_matrix(matrix: MatrixLike) -> Array:
    array = as_dense(matrix)
    if array.ndim > 2:
        raise ValueError(f"This is a stack of matrices, of shape {array.shape}. Map over it with jax.vmap.")
    return array


def cayley(matrix: MatrixLike) -> Inexact[Array, "n n"]:
    """(I - A)(I + A)⁻¹. It maps the parity kernel M to L, and L back to M (Poinas, proposition 3.1).

    Args:
        matrix: A, a square matrix.

    Returns:
        An (n, n) array.

    Raises:
        InvalidKernelError: if I + A is singular.

    Cost:
        O(n³).

    >>> import jdpp
    >>> jdpp.nonsymmetric.cayley([[0, 1], [-1, 0]]).round(6).tolist()
    [[0.0, -1.0], [1.0, 0.0]]
    """
    return dispatch(_cayley, _one_matrix(matrix), checks=_cayley_checks)


def _cayley_checks(A: Array) -> Iterator[Check]:
    yield checks.finite(A, "The matrix")
    raise InvalidKernelError(
        f"The matrix has the eigenvalue -1, up to rounding in {A.dtype}, so it has no Cayley transform. "
        "For a parity kernel that means that the empty set is never drawn: keep the marginal kernel."
    )


@compiled()
def _cayley(A: Array) -> Array:
    determinant, transform, _ = shifted_solve(A, linalg.add_to_diagonal(-A, 1.0))
    return nan_unless(~determinant.is_zero, transform.dense())


def expected_product(dpp: Process, x: ArrayLike) -> Inexact[Array, ""]:
    """E Π_{i in X} xᵢ = det(I - diag(1 - x) K), for one real or complex xᵢ an item (Poinas, proposition 1.5 f).

    Args:
        dpp: a process of varying size.
        x: (n,).

    Returns:
        A scalar.

    Raises:
        ValueError: for a fixed size, or unless `x` is n finite numbers.
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³), or O(n r²) for low rank.

    >>> import jdpp
    >>> float(jdpp.nonsymmetric.expected_product(jdpp.Marginal([[0.5, 0.0], [0.0, 0.5]]), [3.0, 0.0]))
    1.0
    """
    require_aligned(dpp=None, x=x)
    n, factors = require_dpp(dpp, "expected_product").n, as_inexact(x, "x")
    if factors.shape != (n,):
        raise ValueError(f"x must hold one number for each of the {n} items, not have shape {factors.shape}.")
    return dispatch(
        _expected_product, dpp, factors, checks=lambda _, x: [checks.finite(x, "x")._replace(error=ValueError)]
    )


@compiled()
def _expected_product(dpp: Process, x: Array) -> Array:
    x = x.astype(jnp.result_type(dpp.real_dtype, 1j if jnp.iscomplexobj(x) else 1.0))
    value = plain_determinant(linalg.add_to_diagonal(generating.cyclic_product(dpp.marginal_form().matrix, x - 1), 1.0))
    return value if jnp.iscomplexobj(x) else jnp.real(value)


def parity_probabilities(dpp: Process, sets: SubsetLike) -> Float[Array, "..."]:
    """The joint law of the parities of |X ∩ S| for one set S or k of them (Poinas, proposition 3.3).

    Args:
        dpp: a process of varying size.
        sets: one subset, or a batch of up to 20. They may overlap.

    Returns:
        Probabilities, with one axis of length 2 for each set: 0 is even and 1 is odd.

    Raises:
        ValueError: for a fixed size, or too many sets.
        InvalidKernelError: if the process is not valid.

    Cost:
        A Walsh transform of 2ᵏ minors of the parity kernel, each O(n³), or O(n r²) for low rank.

    >>> import jdpp
    >>> even = jdpp.nonsymmetric.even_subsets(3)
    >>> jdpp.nonsymmetric.parity_probabilities(even, [[0], [1, 2]]).round(6).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    subsets = as_subset(sets, require_dpp(dpp, "parity_probabilities").n, "sets")
    if len(subsets.shape) > 1 or math.prod(subsets.shape) > MOST_PARITY_SETS:
        raise ValueError(f"sets must be one set or at most {MOST_PARITY_SETS}, not a batch of shape {subsets.shape}.")
    return dispatch(_parity_probabilities, dpp, subsets)


@compiled()
def _parity_probabilities(dpp: Process, sets: Subset) -> Array:
    K, masks = dpp.marginal_form().matrix, sets.mask.reshape(-1, dpp.n)
    bits = 1 << jnp.arange(len(masks))[::-1]

    def minor(choice: Array) -> Array:
        odd = jnp.sum(masks & (choice & bits > 0)[:, None], axis=0) % 2
        block = generating.cyclic_product(K, -2 * odd.astype(dpp.real_dtype))
        return jnp.real(plain_determinant(linalg.add_to_diagonal(block, 1.0)))

    law = lax.map(minor, jnp.arange(2 ** len(masks))).reshape((2,) * len(masks))
    for _ in masks:
        law = jnp.stack([law[0] + law[1], law[0] - law[1]], axis=-1) / 2
    return nan_unless(jnp.all(sets.status == Status.OK), law)


def factorial_moment(dpp: Process, order: int) -> Float[Array, ""]:
    """E |X| (|X| - 1) ... (|X| - order + 1) = order! · e_order(eigenvalues of K) (Poinas, proposition 1.5 e).

    It needs no eigenvalue, and keeps its relative accuracy at high orders.

    Args:
        dpp: any process.
        order: a non-negative integer; static.

    Returns:
        A scalar.

    Raises:
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³), or O(n r²) for low rank.

    >>> import jdpp
    >>> round(float(jdpp.nonsymmetric.factorial_moment(jdpp.nonsymmetric.even_subsets(2), 2)), 6)
    1.0
    """
    return dispatch(_factorial_moment, require_process(dpp), order=as_count(order, "order"))


@compiled("order")
def _factorial_moment(dpp: Process, order: int) -> Array:
    if dpp.traits.fixed_size is not None:
        return nan_unless(dpp.is_valid(), jnp.prod(dpp.traits.fixed_size - jnp.arange(order, dtype=dpp.real_dtype)))
    # The sum of K's minors of one order is the weight of that size when K serves as a likelihood kernel.
    family = generating.Tilts(
        generating.cyclic_product(dpp.marginal_form().matrix), True, jnp.zeros((), dpp.real_dtype), dpp.precision
    )
    return jnp.exp(math.lgamma(order + 1) + generating.make_typical(family, order).log_weight)
