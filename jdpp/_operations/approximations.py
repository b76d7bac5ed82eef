"""Low-rank stand-ins for kernels that are too large to decompose, each with a certificate.

If L = F Fᴴ + E with E positive semi-definite, every subset weighs at least as much under L as under F Fᴴ, and
the normalisers differ by at most exp(tr E). So the total variation between the two is at most 1 - exp(-tr E).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jdpp._base import loops, tolerances
from jdpp._base.arguments import as_count, as_key
from jdpp._base.checks import Check, all_hold
from jdpp._base.dispatch import dispatch
from jdpp._base.limit import require_dense_fits
from jdpp._base.tracing import compiled, is_concrete, nan_unless, with_derivative_of
from jdpp._matrices import LowRank, Matrix, MatrixLike, validity
from jdpp._matrices.pivoted import Pivoted, pivoted
from jdpp._numerics import linalg
from jdpp._numerics.linalg import adjoint
from jdpp._numerics.orthonormal import span
from jdpp._processes import Extended, LEnsemble, Process, Spectral, require_process

# A low-rank approximation starts with room for about this many entries, and doubles when it needs more.
FIRST_FACTOR_ENTRIES = 2**27


def low_rank_approximation(
    matrix: MatrixLike, *, max_rank: int, tolerance: float = 0.0, key: PRNGKeyArray | None = None
) -> tuple[LowRank, Float[Array, ""]]:
    """Approximate a positive semi-definite matrix by pivoted Cholesky.

    Args:
        matrix: usually a `Gram`, which is never built.
        max_rank: the most columns to use. With concrete values the unused ones are dropped; under a trace they stay as
            zeros.
        tolerance: stop once `error_bound` is this small. It also stops at the numerical rank.
        key: draw each pivot in proportion to the residual diagonal, in place of the largest. That follows the bulk of
            the points, where the largest pivots go to the outliers.

    Returns:
        The approximation and `error_bound`, which bounds the total variation between the two L-ensembles. Compare it
        with `tolerance`, because `max_rank` may come first. It does not hold at a fixed size or after rescaling, so set
        the kernel's scale before you approximate.

    Raises:
        InvalidKernelError: if the entries that it reads show that the matrix is not positive semi-definite.

    Cost:
        O(n rank) entries of the matrix, and O(n rank²) time.

    >>> import jax.numpy as jnp, jdpp
    >>> gram = jdpp.Gram(jdpp.kernels.Gaussian(0.5), jnp.linspace(0, 1, 500))
    >>> approximation, error_bound = jdpp.low_rank_approximation(gram, max_rank=50, tolerance=0.01)
    >>> approximation.factor.shape, bool(error_bound <= 0.01)
    ((500, 5), True)
    """
    L = require_process(LEnsemble(matrix)).matrix
    max_rank = min(as_count(max_rank, "max_rank", minimum=1), L.rank_bound)
    if is_concrete(tolerance) and not 0 <= tolerance < 1:
        raise ValueError(f"tolerance bounds a total variation, so it lies in [0, 1), not {tolerance}.")
    capacity = min(max(FIRST_FACTOR_ENTRIES // L.n, 64), max_rank) if is_concrete(L, tolerance) else max_rank

    key = None if key is None else as_key(key, "key")

    def checks(L: Matrix, tolerance: float, key: Array | None) -> list[Check]:
        return _approximation_checks(L, _factorize(L, tolerance, key, capacity)[0])

    while True:
        steps, bound = dispatch(_factorize, L, tolerance, key, checks=checks, capacity=capacity)
        if capacity == max_rank or not is_concrete(steps) or steps.path.taken < capacity or bound <= tolerance:
            break
        capacity = min(2 * capacity, max_rank)
        del steps
    rank = max(int(steps.path.taken), 1) if is_concrete(steps.path.taken) else capacity
    return LowRank(_factor(L, steps, bound, rank)), bound


def _approximation_checks(L: Matrix, steps: Pivoted) -> list[Check]:
    return [*L.finite_checks("L"), *validity.pivoting_checks(L, steps.path, "L", jnp.abs(L.diagonal()))]


@compiled("capacity")
def _factorize(L: Matrix, tolerance: float, key: Array | None, capacity: int) -> tuple[Pivoted, Array]:
    L = lax.stop_gradient(L)
    steps = pivoted(L, capacity, enough_trace=-jnp.log1p(-jnp.asarray(tolerance, jnp.finfo(L.dtype).dtype)), key=key)
    bound = -jnp.expm1(-jnp.sum(jnp.abs(steps.path.residual)))
    return steps, nan_unless(all_hold(_approximation_checks(L, steps)), bound)


@compiled("rank")
def _factor(L: Matrix, steps: Pivoted, bound: Array, rank: int) -> Array:
    def stored(L: Matrix, rows: Array, items: Array) -> Array:
        return adjoint(rows)

    def nystrom(L: Matrix, rows: Array, items: Array) -> Array:
        used = items < L.n
        triangle = linalg.cholesky(linalg.pad_with_identity(L.block(items, items), used))
        return adjoint(linalg.solve_triangular(triangle, L.block(items, jnp.arange(L.n)) * used[:, None], lower=True))

    return nan_unless(
        ~jnp.isnan(bound), with_derivative_of(stored, nystrom)(L, steps.rows[:rank], steps.path.items[:rank])
    )


def truncated_spectrum(
    key: PRNGKeyArray, dpp: Process, rank: int, *, oversampling: int = 10, iterations: int = 2
) -> tuple[Spectral, Float[Array, ""]]:
    """Keep V and the `rank` leading eigenvectors of a large `Extended` or `LEnsemble`, by random projections.

    Extended L-ensembles, section 5.2.

    Args:
        key: a JAX key.
        dpp: a Hermitian `LEnsemble`, or an `Extended`.
        rank: the number of eigenvectors to keep, besides V.
        oversampling: further random directions, which make those eigenvectors more accurate.
        iterations: steps of subspace iteration. More help where the eigenvalues decay slowly.

    Returns:
        The approximate process and a bound on its total variation from `dpp`.

    Raises:
        TypeError: for any other kind of process.
        InvalidKernelError: if the process is not valid.

    Cost:
        It makes `iterations` + 2 passes over the kernel, each O(n² rank) in time and O(n rank) in memory, so a lazy
        kernel is never built.

    >>> import jax, jax.numpy as jnp, jdpp
    >>> dpp = jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(0.5), jnp.linspace(0, 1, 200)))
    >>> spectral, error_bound = jdpp.truncated_spectrum(jax.random.key(0), dpp, rank=8)
    >>> spectral.eigenvectors.shape, bool(error_bound < 0.01)
    ((200, 8), True)
    """
    if not isinstance(require_process(dpp), Extended | LEnsemble) or not dpp.hermitian:
        raise TypeError(
            f"truncated_spectrum takes a Hermitian LEnsemble or an Extended, not {dpp!r}. For a fixed size, "
            "truncate `.dpp` and wrap the result in FixedSize; the bound then no longer holds."
        )
    rank = min(as_count(rank, "rank", minimum=1), dpp.n)
    width = min(rank + as_count(oversampling, "oversampling"), dpp.n)
    require_dense_fits(dpp.n, width, dpp.dtype)

    indefinite = Check(False, lambda: "L is not symmetric and positive semi-definite orthogonally to V.")
    plan: dict[str, Any] = {"rank": rank, "width": width, "iterations": as_count(iterations, "iterations")}
    return dispatch(_truncate, dpp, as_key(key), checks=lambda *_: [indefinite], **plan)


@compiled("rank", "width", "iterations")
def _truncate(dpp: Process, key: Array, rank: int, width: int, iterations: int) -> tuple[Spectral, Array]:
    L, V, active, _ = lax.stop_gradient(dpp).likelihood_form()
    Q = span(V).basis

    def project(columns: Array) -> Array:
        return columns - Q @ (adjoint(Q) @ columns)

    def refine(sketch: Array, _: None) -> tuple[Array, None]:
        return linalg.qr(project(L.times(project(sketch))))[0], None

    directions = jax.random.normal(key, (L.n, width), np.float32).astype(dpp.dtype)
    sketch = loops.scan(refine, directions, length=iterations + 1)[0]
    images = L.times(jnp.concatenate([project(sketch), Q], axis=1))
    image, trace_along_V = project(images[:, :width]), jnp.real(jnp.sum(jnp.conj(Q) * images[:, width:]))
    # Nyström's formula leaves a positive semi-definite remainder, which the certificate needs.
    compressed, size = adjoint(sketch) @ image, linalg.norm(images)
    values, vectors = linalg.eigh(linalg.hermitian_part(compressed))
    real = values > 8 * tolerances.rounding(dpp.dtype, L.n) * size
    factor = image @ vectors * jnp.where(real, lax.rsqrt(values), 0)[None, :]
    full = Extended(dpp.inherit_precision(LowRank(factor)), V, active=active).spectral_form()
    kept = jnp.arange(len(full.on)) < rank + jnp.sum(active)
    left_out = jnp.real(jnp.sum(L.diagonal())) - trace_along_V - jnp.sum(full.on, where=kept & (full.off > 0))
    columns = rank + len(active)
    spectral = Spectral(full.vectors[:, :columns], jnp.where(kept, full.log_odds, -jnp.inf)[:columns])
    allowed = dpp.slack(L.n) * size
    plausible = (values[0] >= -allowed) & (jnp.max(jnp.abs(compressed - adjoint(compressed))) <= allowed)
    valid = plausible & (left_out >= -width * allowed) & all_hold(dpp.light_checks())
    return nan_unless(valid, (spectral, -jnp.expm1(-jnp.abs(left_out))))
