"""The Bernoulli process that contains a Hermitian DPP, from which thinning starts."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdpp._base.dispatch import dispatch
from jdpp._base.tracing import compiled, nan_unless
from jdpp._numerics import linalg
from jdpp._processes import Process, require_process
from jdpp._processes.process import require_hermitian
from jdpp._sampling.no_eigenvectors import elimination


def dominating_probabilities(dpp: Process) -> Float[Array, " n"]:
    """q_k = P(k in X | no earlier item is), and 1 from where that condition is impossible.

    No other history makes item k likelier (Launay, Galerne and Desolneux, proposition 3 and equation 5).

    Args:
        dpp: a Hermitian process of varying size.

    Returns:
        (n,) probabilities, in the order of the items.

    Raises:
        ValueError: for a fixed size or a nonsymmetric kernel.
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³).

    >>> import jdpp
    >>> jdpp.dominating_probabilities(jdpp.Marginal([[0.5, 0.5], [0.5, 0.5]])).round(6).tolist()
    [0.5, 1.0]
    """
    require_hermitian(require_process(dpp), "A dominating process")
    return dispatch(_dominating_probabilities, dpp)


@compiled()
def _dominating_probabilities(dpp: Process) -> Array:
    K = dpp.marginal_form().matrix.dense()
    never = jnp.full(dpp.n, jnp.inf, dpp.real_dtype)
    located = jnp.real(elimination.eliminate(lax.stop_gradient(K), never, hermitian=True))
    before_breakdown = jnp.cumsum(~(located < 1 - dpp.slack(dpp.n))) == 0
    T = linalg.cholesky(linalg.pad_with_identity(linalg.add_to_diagonal(-K, 1.0), before_breakdown))
    # Summing the row, and not taking 1 - |T_kk|², keeps the digits of a small probability.
    q = jnp.real(jnp.diagonal(K)) + jnp.sum(linalg.abs_squared(jnp.tril(T, -1)), axis=1)
    return nan_unless(jnp.all(jnp.isfinite(jnp.diagonal(K))), jnp.where(before_breakdown, q, 1))


def dominating_size_bound(dpp: Process) -> Float[Array, ""]:
    """A bound on the sum of the dominating probabilities: (1 + λ / 2(1 - λ)) tr K, with λ the largest eigenvalue.

    Launay, Galerne and Desolneux, proposition 4. It is infinite when λ = 1.

    Args:
        dpp: a Hermitian process of varying size.

    Returns:
        A scalar.

    Raises:
        ValueError: for a fixed size or a nonsymmetric kernel.
        InvalidKernelError: if the process is not valid.

    Cost:
        One eigendecomposition.

    >>> import jdpp
    >>> round(float(jdpp.dominating_size_bound(jdpp.Marginal([[0.5, 0.0], [0.0, 0.5]]))), 6)
    1.5
    """
    require_hermitian(require_process(dpp), "A dominating process")
    return dispatch(_dominating_size_bound, dpp)


@compiled()
def _dominating_size_bound(dpp: Process) -> Array:
    mean = jnp.real(jnp.sum(dpp.marginal_form().matrix.diagonal()))
    return (1 + jnp.exp(dpp.spectral_form().log_odds[0]) / 2) * mean
