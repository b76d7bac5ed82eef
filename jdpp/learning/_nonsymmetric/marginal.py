"""Maximum likelihood over the marginal kernels whose parity kernel has norm at most 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jdpp._base.arguments import as_key
from jdpp._base.limit import require_dense_fits
from jdpp._operations.conversions import to_marginal
from jdpp._processes import LEnsemble, Marginal
from jdpp._subset import Subset, SubsetLike
from jdpp.learning._finite.data import observe
from jdpp.learning._finite.general import fit
from jdpp.learning._fit import Fit, as_penalty

# Independent items are a saddle point, so the start lies this far from them.
START_SPREAD = 0.3


class _Parameters(NamedTuple):
    """L = S ((I + V)(I + V)ᵀ + D - Dᵀ) S, where S = diag(scales) stays at the root of the observed odds."""

    V: Array
    D: Array
    scales: Array
    # That of the ridge, which stays put too.
    weight: Array


def _build(params: _Parameters) -> LEnsemble:
    root, scales = jnp.eye(len(params.V), dtype=params.V.dtype) + params.V, lax.stop_gradient(params.scales)
    return LEnsemble((root @ root.T + params.D - params.D.T) * jnp.outer(scales, scales), hermitian=False)


def _ridge(params: _Parameters) -> Array:
    return lax.stop_gradient(params.weight) * (jnp.sum(params.V**2) + jnp.sum(params.D**2))


def fit_marginal(
    key: Array,
    subsets: SubsetLike,
    *,
    n: int | None = None,
    penalty: Any = 1.0,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Fit[Marginal]:
    """Fit a dense nonsymmetric K, which can express attraction as well as repulsion and is valid at every step.

    It searches the kernels whose parity kernel has norm at most 1 (Poinas, proposition 2.4). Up to their boundary,
    these are the K = L (I + L)⁻¹ with L + Lᵀ positive semi-definite. The likelihood has local maxima; other keys start
    elsewhere. For many items use `fit_low_rank`.

    Args:
        key: draws the starting point, and shuffles any minibatches.
        subsets: the observations, as a `Subset`, boolean masks or lists of indices.
        n: the number of items, if lists of indices do not reach the last.
        penalty: the weight, against the total log-likelihood, of a ridge toward independent items. It keeps items and
            pairs that were never seen possible. Zero gives plain maximum likelihood.
        dtype: the real type to compute in; by default JAX's.
        **options: `validation`, `batch_size`, `optimizer`, `max_steps`, `tolerance`, `patience` and `sharding`, as for
            `fit`.

    Returns:
        A `Fit` whose model is a nonsymmetric `Marginal`.

    Raises:
        ValueError: if an argument has the wrong shape or is out of range.
        DivergenceError: if the objective stops being finite.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        A step costs O(n³) once, and then the cube of each subset's size.

    >>> import jax, jdpp
    >>> twins = [[0, 1]] * 500 + [[]] * 500
    >>> model = jdpp.learning.fit_marginal(jax.random.key(0), twins).model
    >>> jdpp.size_distribution(model).round(1).tolist()
    [0.5, 0.0, 0.5]
    """
    penalty = as_penalty(penalty, "penalty")
    dtype = float if dtype is None else dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a real floating-point type, not {dtype}.")
    start_key, shuffle_key = jax.random.split(as_key(key))
    observed = observe(subsets, n)
    count, n = observed.count, observed.n
    require_dense_fits(n, n, dtype)
    odds = (observed.counts + 0.5) / (count - observed.counts + 0.5)
    V, D = jax.random.normal(start_key, (2, n, n), dtype) * (START_SPREAD / n**0.5)
    start = _Parameters(V, D, jnp.asarray(odds**0.5, dtype), jnp.asarray(observed.weight * penalty / count, dtype))
    training = Subset(observed.classes[0], observed.sizes.astype(np.int32), np.zeros(count, np.int32), n)  # type: ignore[arg-type]
    result = fit(_build, start, training, penalty=_ridge, key=shuffle_key, return_params=False, **options)
    return result._replace(model=to_marginal(result.model))
