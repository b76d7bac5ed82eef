"""Checks that an explicit matrix is Hermitian and that its eigenvalues lie in range."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.checks import Check, finite
from jdpp._matrices.low_rank import LowRank
from jdpp._matrices.matrix import Factorable, Matrix
from jdpp._matrices.pivoted import Path
from jdpp._matrices.ridge import Ridge
from jdpp._numerics import linalg

# The slack follows the norm, but a negative eigenvalue among weak items must also be small beside the 1 of I + L.
NEGLIGIBLE_EIGENVALUE = 1e-3


def _definite_by_construction(matrix: Matrix) -> bool:
    return isinstance(matrix, LowRank) and matrix.core is None


def leeway(matrix: Matrix, norm: Array | float, floor: Array) -> Array:
    """How far an eigenvalue of a matrix of this norm may stray out of range."""
    size = matrix.rank_bound if matrix.is_factored else matrix.n
    return matrix.slack(size) * norm + 4 * jnp.max(floor) + tolerances.limits(matrix.dtype).tiny


def _item_leeway(matrix: Matrix, floor: Array) -> Array:
    """`leeway` for each item of a dense semi-definite matrix, which a far larger item does not widen."""
    own = matrix.slack(matrix.n) * matrix.n * jnp.abs(lax.stop_gradient(matrix.diagonal()))
    return own + 4 * floor + NEGLIGIBLE_EIGENVALUE


def symmetry_checks(
    matrix: Factorable, name: str, floor: Array, remedy: str, definite: bool = False
) -> Iterator[Check]:
    """The matrix equals its conjugate transpose, up to rounding. If `definite`, the diagonal bounds each entry."""
    matrix = matrix.low_rank if isinstance(matrix, Ridge) else matrix
    if _definite_by_construction(matrix):
        return
    small = matrix.compressed()

    def message() -> str:
        difference = jnp.abs(small - linalg.adjoint(small))
        kind = "Hermitian" if jnp.iscomplexobj(small) else "symmetric"
        position = [int(index) for index in np.unravel_index(jnp.argmax(difference), small.shape)]
        where = "in its core" if matrix.is_factored else f"at {position}"
        return f"{name} is not {kind} (largest difference {jnp.max(difference):.3g} {where}). {remedy}"

    asymmetry, largest = jnp.max(jnp.abs(small - linalg.adjoint(small))), jnp.max(jnp.abs(small))
    holds = asymmetry <= leeway(matrix, largest, floor)
    if definite and not matrix.is_factored:

        def item_by_item() -> Array:
            weights = lax.rsqrt(_item_leeway(matrix, floor))
            return jnp.max(jnp.abs(small - linalg.adjoint(small)) * jnp.outer(weights, weights)) <= 1

        holds &= loops.cond(any_in_batch(asymmetry > NEGLIGIBLE_EIGENVALUE), item_by_item, lambda: holds)
    yield Check(holds, message)


def exceeds(matrix: Array, bound: Array | float) -> Array:
    """Whether all eigenvalues are above `bound`: Cholesky decides that at a tenth of the price of eigh."""
    return jnp.all(jnp.isfinite(jnp.diagonal(linalg.cholesky(linalg.add_to_diagonal(matrix, -bound)))))


def definiteness_checks(
    matrix: Factorable, name: str, floor: Array, eigenvalues: Array | None = None, where: str = ""
) -> Iterator[Check]:
    """No eigenvalue is negative beyond rounding. Pass `eigenvalues` if they are at hand."""
    if isinstance(matrix, Ridge):
        matrix, name, eigenvalues = matrix.low_rank, f"The LowRank under the ridge of {name}", None
    if _definite_by_construction(matrix):
        return
    if eigenvalues is None:
        small = matrix.compressed()
        allowed = leeway(matrix, linalg.norm(small), floor + matrix.rounding_floor())
        allowed = allowed if matrix.is_factored else jnp.minimum(allowed, _item_leeway(matrix, floor))
        weights = jnp.broadcast_to(lax.rsqrt(allowed), len(small))
        holds = exceeds(small * weights[:, None] * weights[None, :], -1.0)
    else:
        allowed = leeway(matrix, linalg.norm(eigenvalues), floor + matrix.rounding_floor())
        holds = jnp.min(eigenvalues) >= -allowed

    def message() -> str:
        return (
            f"{name} is not positive semi-definite{where}: it has the negative eigenvalue "
            f"{linalg.eigh(matrix.compressed())[0][0]:.4g}, and rounding explains at most {jnp.min(allowed):.2g}. "
            "Use a positive definite kernel, or clip the negative eigenvalues to zero. If its entries carry larger "
            "errors than that, say how large with atol=."
        )

    yield Check(holds, message)


def contraction_check(matrix: Factorable, name: str, floor: Array, eigenvalues: Array | None = None) -> Check:
    """No eigenvalue is above 1 beyond rounding."""
    bound = 1 + leeway(matrix, 1.0, floor)
    if isinstance(matrix, Ridge) and eigenvalues is None:
        room = bound - lax.stop_gradient(matrix.shifts)
        relative = matrix.low_rank.weighted(lax.rsqrt(jnp.where(room > 0, room, 1))).compressed()
        return Check(
            jnp.all(room > 0) & exceeds(-relative, -1.0),
            lambda: f"{name} has an eigenvalue above 1. Scale it down, or pass a likelihood kernel to jdpp.LEnsemble.",
        )

    def message() -> str:
        largest = float(linalg.eigh(matrix.compressed())[0][-1])
        return (
            f"{name} has the eigenvalue {largest:.6g}, above 1 by {largest - 1:.2g}. A marginal kernel has its "
            "eigenvalues in [0, 1]: scale it down, or pass a likelihood kernel to jdpp.LEnsemble."
        )

    if eigenvalues is None:
        return Check(exceeds(-matrix.compressed(), -bound), message)
    return Check(jnp.max(eigenvalues) <= bound, message)


def diagonal_check(matrix: Factorable, name: str, floor: Array, upper: float = np.inf) -> Check:
    """The diagonal lies in [0, upper] up to rounding, which a nonsymmetric kernel needs too."""
    diagonal = matrix.diagonal()
    excess = jnp.abs(diagonal - jnp.clip(jnp.real(diagonal), 0, upper))
    allowed = leeway(matrix, matrix.rounding_floor() / tolerances.rounding(matrix.dtype), floor)

    def message() -> str:
        item = int(jnp.argmax(excess))
        return (
            f"{name} has {diagonal[item]:.6g} on its diagonal at item {item}, outside [0, {upper}], so some "
            "probability is negative or complex. jdpp.nonsymmetric.shrink makes a real kernel valid."
        )

    return Check(jnp.max(excess) <= allowed, message)


def pivoting_checks(matrix: Matrix, steps: Path, name: str, magnitude: Array) -> Iterator[Check]:
    """What a pivoted factorisation shows about a matrix that should be Hermitian and semi-definite."""
    yield finite(steps.residual, f"A row of {name}")
    if len(steps.items):
        used = steps.items < matrix.n
        block = jnp.where(jnp.outer(used, used), matrix.block(steps.items, steps.items), 0)
        difference = jnp.max(jnp.abs(block - linalg.adjoint(block)))
        yield Check(
            difference <= leeway(matrix, jnp.max(magnitude), jnp.zeros_like(difference)),
            lambda: f"{name} is not symmetric: two mirrored entries differ by {difference:.3g}.",
        )
    # Elimination magnifies rounding, so only a clear violation counts.
    allowed = matrix.slack(matrix.n) ** 0.5 * jnp.max(magnitude)
    # What is left of an item once it is picked means nothing: its own row lacks any ridge.
    least = jnp.min(steps.residual.at[steps.items].set(0, mode="drop"))
    yield Check(
        least >= -allowed,
        lambda: (
            f"{name} is not positive semi-definite, so it has a negative eigenvalue: eliminating {steps.taken} "
            f"items leaves {least:.3g} on the diagonal. Use a positive definite kernel."
        ),
    )
