"""Limits of the L-ensembles of εA + VVᴴ (Tremblay, Barthelmé, Usevich and Amblard, section 4)."""

from jax.typing import ArrayLike

from jdpp._base.arguments import as_count
from jdpp._base.labels import require_aligned
from jdpp._matrices import MatrixLike
from jdpp._processes import Extended, FixedSize, LEnsemble, Process


def pencil_limit(A: MatrixLike, V: ArrayLike, *, size: int | None = None, power: int | None = None) -> Process:
    """The limit as ε → 0 of the L-ensemble of εA + VVᴴ (Extended L-ensembles, 4.1 to 4.3). Computes nothing.

    Args:
        A: a dense, `LowRank` or `Gram` matrix, positive semi-definite on the vectors orthogonal to V.
        V: (n, p), with independent columns.
        size: for the limit at a fixed size. Up to p it is the L-ensemble of VVᴴ, and above it `Extended(A, V)`.
        power: instead of `size`, for the limit of ε^-power (εA + VVᴴ). 0 gives the L-ensemble of VVᴴ, and 1 gives
            `Extended(A, V)`.

    Returns:
        An `LEnsemble` or `Extended`, inside a `FixedSize` if `size` is given.

    Raises:
        ValueError: unless exactly one of `size` and `power` is given, or if `power` is above 1.

    >>> import jax.numpy as jnp, jdpp
    >>> dpp = jdpp.flat.pencil_limit(jnp.eye(3), [1.0, 0.0, 0.0], power=1)
    >>> jdpp.inclusion_probabilities(dpp).round(6).tolist()
    [1.0, 0.5, 0.5]
    """
    require_aligned(A=A, V=V)
    if (size is None) == (power is None):
        raise ValueError("Pass exactly one of size (a limit at a fixed size) and power (one of varying size).")
    extended = Extended(A, V)
    leading = LEnsemble(extended.outer_product())
    if size is not None:
        return FixedSize(leading if as_count(size, "size") <= extended.V.shape[-1] else extended, size)
    if as_count(power, "power") > 1:
        raise ValueError(f"power must be 0 or 1, not {power}. Above 1, a definite A gives the whole ground set.")
    return extended if power else leading
