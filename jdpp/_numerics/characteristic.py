"""det(I + s A) for many s and any square A, without an eigenvalue: one reduction, then O(n²) for each s."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tuning
from jdpp._base.tracing import precise
from jdpp._numerics import linalg
from jdpp._numerics.linalg import adjoint

# Each half step of Osborne's method takes about a square root of the imbalance between rows and columns.
BALANCING_PASSES = 12


def balance(matrix: Array) -> Array:
    """D matrix D⁻¹ with each row about as large as its column. All principal minors stay the same."""
    sizes = jnp.abs(lax.stop_gradient(matrix))

    def improve(_: Array, scales: Array) -> Array:
        rows, columns = scales * (sizes @ (1 / scales)), (scales @ sizes) / scales
        # Half of Osborne's step, because all rows move at once.
        return jnp.where((rows > 0) & (columns > 0), scales * (columns / rows) ** 0.25, scales)

    scales = loops.fori_loop(0, BALANCING_PASSES, improve, jnp.ones(len(matrix), sizes.dtype))
    return matrix * (scales[:, None] / scales[None, :])


def reflect_to_hessenberg(matrix: Array) -> Array:
    """Householder's reduction in plain array operations, for the platforms that have no LAPACK."""
    position = jnp.arange(len(matrix))

    def reflect(column: Array, A: Array) -> Array:
        below = jnp.where(position > column, A[:, column], 0)
        head = A[column + 1, column]
        normal = below.at[column + 1].add(jnp.where(head == 0, 1, jnp.sign(head)) * linalg.norm(below))
        length = linalg.norm(normal)
        normal = normal / jnp.where(length > 0, length, 1)
        A = A - 2 * jnp.outer(normal, jnp.conj(normal) @ A)
        return A - 2 * jnp.outer(A @ normal, jnp.conj(normal))

    return loops.fori_loop(0, len(matrix) - 2, reflect, matrix)


@linalg.one_at_a_time
def _reduce(matrix: Array) -> Array:
    return loops.by_platform(matrix, cpu=lambda A: lax.linalg.hessenberg(A)[0], default=reflect_to_hessenberg)


def hessenberg(matrix: Array) -> Array:
    """A unitarily similar matrix that is zero below its first subdiagonal. Carries no derivative."""
    matrix = lax.stop_gradient(matrix)
    return matrix if len(matrix) < 3 else jnp.triu(_reduce(matrix), -1)


def shifted_determinants(H: Array, shifts: Array) -> Array:
    """det(I + s H) for a Hessenberg H and each complex s, by elimination with pivoting. Exact zeros are fine.

    Only one row is ever unfinished. Within a block it is followed on the block's columns, beside the weights of
    the rows that it is made of, so that one matrix product updates the rest.
    """
    block = min(tuning.HESSENBERG_BLOCK, len(H))
    blocks = -(-len(H) // block)
    # Zeros around H are identity rows. The one in front starts the recurrence.
    H = jnp.pad(H, (1, blocks * block - len(H)))
    identity = jnp.eye(block + 1, dtype=H.dtype)
    s = shifts[:, None]

    def one_row(state: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
        (current, log_scale), (column, scaled, plain) = state, row
        pivot, below = current[:, column], shifts * scaled[column]
        scale = jnp.maximum(jnp.abs(pivot), jnp.abs(below))
        safe = jnp.where(scale > 0, scale, 1)
        current = (pivot / safe)[:, None] * (plain[None, :] + s * scaled[None, :]) - (below / safe)[:, None] * current
        return (current, log_scale + jnp.log(scale)), None

    def one_block(state: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        unfinished, log_scale = state
        rows = lax.dynamic_slice_in_dim(H, start + 1, block)
        scaled = jnp.pad(lax.dynamic_slice_in_dim(rows, start, block + 1, axis=1), ((0, 0), (0, block + 1)))
        plain = jnp.concatenate([identity[1:], identity[1:]], axis=1)
        window = lax.dynamic_slice_in_dim(unfinished, start, block + 1, axis=1)
        current = jnp.concatenate([window, jnp.broadcast_to(identity[0], window.shape)], axis=1)
        current, log_scale = loops.scan(one_row, (current, log_scale), (jnp.arange(block), scaled, plain))[0]
        weights = current[:, block + 1 :]
        unfinished = weights[:, :1] * unfinished + (s * weights[:, 1:]) @ rows
        return (unfinished.at[:, start + block].set(current[:, block]), log_scale), None

    first = jnp.zeros((len(shifts), len(H)), shifts.dtype).at[:, 0].set(1)
    last, log_scale = loops.scan(one_block, (first, jnp.zeros_like(shifts.real)), block * jnp.arange(blocks))[0]
    return last[:, -1] * jnp.exp(log_scale)


@jax.custom_jvp
def plain_determinant(matrix: Array) -> Array:
    """The determinant itself, whose first derivative is right at singular matrices too."""
    phase, log_modulus = linalg.slogdet(matrix)
    return jnp.where(log_modulus == -jnp.inf, 0, phase * jnp.exp(log_modulus))


@plain_determinant.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    phase, log_modulus, inverse = linalg.slogdet_and_inverse(matrix)
    # A tiny determinant times a huge inverse is still an accurate adjugate; only an exact zero is not.
    regular = phase * jnp.exp(log_modulus) * inverse
    adjugate = jnp.where(jnp.all(jnp.isfinite(regular)), regular, _adjugate(matrix))
    return plain_determinant(matrix), jnp.sum(adjugate.T * change)


def _adjugate(matrix: Array) -> Array:
    left, values, right = linalg.svd(matrix)
    others = jnp.prod(jnp.where(jnp.eye(len(values), dtype=bool), 1, values[None, :]), axis=1)
    return linalg.slogdet(left @ right)[0] * (adjoint(right) * others[None, :]) @ adjoint(left)
