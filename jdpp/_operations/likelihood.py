"""Probabilities of whole subsets and of partial observations."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdpp._base import loops, tolerances, tuning
from jdpp._base.attempts import unchanged
from jdpp._base.batching import any_in_batch, at_width, width_ladder
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import Status
from jdpp._base.tracing import compiled
from jdpp._matrices.dense import event_determinant
from jdpp._operations.batching import broadcast_subsets, many_log_minors, map_over_indices
from jdpp._processes import FixedSize, Process, require_process
from jdpp._processes.reweighted import Reweighted
from jdpp._processes.traced_size import filled
from jdpp._subset import Subset, SubsetLike, as_subset

# Up to this width, a large batch of determinants is faster by array operations than by LAPACK.
SWEPT_WIDTH = 24


def log_normalizer(dpp: Process) -> Float[Array, ""]:
    """log of the sum of all subsets' weights.

    That is log det(I + L) for an L-ensemble, plus log det VᴴV for an extended one, and 0 for a marginal or
    spectral form. At a fixed size only that size counts: log eₖ(L) for an L-ensemble.

    Args:
        dpp: any process.

    Returns:
        A scalar, differentiable in the kernel.

    Raises:
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³), or O(n r²) at rank r.

    >>> import jax.numpy as jnp, jdpp
    >>> round(float(jnp.exp(jdpp.log_normalizer(jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(5)), 2)))), 3)
    10.0
    """
    if static := filled(dpp):
        return log_normalizer(static.dpp) + static.offset
    return dispatch(_log_normalizer, require_process(dpp), unpad=unchanged)


@compiled()
def _log_normalizer(dpp: Process) -> Array:
    return dpp.log_normalizer() + dpp.log_offset


def log_weight(dpp: Process, subset: SubsetLike) -> Float[Array, "*batch"]:
    """`log_prob` without the normaliser: for an L-ensemble, the logarithm of one minor. It does not check the kernel.

    Args:
        dpp: any process.
        subset: a `Subset`, a boolean mask or indices, with any leading batch axes.

    Returns:
        One value for each subset, differentiable in the kernel, and -inf for an impossible one.

    Raises:
        ValueError: if an index repeats or is out of range.

    Cost:
        The cube of the subset's size, so a lazy kernel is never built. A dense `Marginal` costs n³.

    >>> import jax.numpy as jnp, jdpp
    >>> round(float(jnp.exp(jdpp.log_weight(jdpp.LEnsemble([[2.0, 1.0], [1.0, 2.0]]), [0, 1]))), 4)
    3.0
    """
    if isinstance(dpp, FixedSize) and not isinstance(dpp.size, int):
        return log_weight(dpp.dpp, subset) + jnp.where(as_subset(subset, dpp.n).size == dpp.size, 0, -jnp.inf)
    subsets = as_subset(subset, require_process(dpp).n)
    return dispatch(_log_weight, dpp, subsets, unpad=_unpad(dpp.traits.entries_per_weight > 0, subsets))


def log_prob(dpp: Process, subset: SubsetLike) -> Float[Array, "*batch"]:
    """log P(X = subset), and -inf where that is zero up to rounding.

    Under a trace in float32, it is NaN where the probability is too small to resolve and nothing shows it to be zero.

    Args:
        dpp: any process.
        subset: a `Subset`, a boolean mask or indices, with any leading batch axes.

    Returns:
        One log-probability for each subset, differentiable in the kernel.

    Raises:
        ValueError: if an index repeats or is out of range.
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³) once for the normaliser, or O(n r²) at rank r. After that a subset of an L-ensemble, extended or spectral
        process costs the cube of its own size. One of a dense `Marginal` costs n³, so convert it with `to_extended`
        first to score many.

    >>> import jax.numpy as jnp, jdpp
    >>> jnp.exp(jdpp.log_prob(jdpp.LEnsemble([[1.0, 1.0], [1.0, 1.0]]), [[], [0], [0, 1]])).round(3)
    Array([0.333, 0.333, 0.   ], dtype=float...)
    """
    if static := filled(dpp):
        if isinstance(getattr(dpp, "dpp", None), Reweighted):
            return log_weight(dpp, subset) - (log_normalizer(static.dpp) + static.offset)
        return log_prob(static.dpp, static.with_spares(as_subset(subset, static.n)))
    subsets = as_subset(subset, require_process(dpp).n)
    return dispatch(_log_prob, dpp, subsets, unpad=_unpad(dpp.traits.entries_per_weight > 0, subsets))


def _unpad(grows_with_n: bool, *batches: Subset) -> Callable[[Array], Array] | None:
    """No padding where each subset of a batch would pay for it."""
    return None if grows_with_n and any(batch.size.size > tuning.FEW_DRAWS for batch in batches) else unchanged


@compiled()
def _log_prob(dpp: Process, subset: Subset) -> Array:
    # Otherwise the weight and the normaliser would share a large term, and lose digits to it.
    dpp = _at_unit_scale(dpp)
    return _own_log_weight(dpp, subset) - dpp.log_normalizer()


@compiled()
def _log_weight(dpp: Process, subset: Subset) -> Array:
    return _own_log_weight(dpp, subset) + dpp.log_offset


def _own_log_weight(dpp: Process, subset: Subset) -> Array:
    capacity = min(subset.max_size, dpp.traits.rank_bound)
    whole = dpp.traits.entries_per_weight

    def log_weights(width: int) -> Array:
        def one_by_one(indices: Array) -> Array:
            return map_over_indices(dpp.log_weight, max(whole, 4 * width**2), indices)

        indices, is_minor = subset.indices[..., :width], dpp.varying.traits.is_l_ensemble
        if not is_minor or not 0 < width <= SWEPT_WIDTH or subset.size.size < tuning.SWEPT_FROM:
            return one_by_one(indices)
        log_minors = many_log_minors(dpp.matrix, indices, one_by_one)
        return (
            log_minors
            if dpp.traits.fixed_size is None
            else jnp.where(subset.size == dpp.traits.fixed_size, log_minors, -jnp.inf)
        )

    varies = dpp.traits.fixed_size is None and not whole
    widths = width_ladder(capacity) if varies else (capacity,)
    values = at_width(jnp.max(subset.size, initial=0), widths, log_weights)
    return jnp.where(subset.status == Status.OK, jnp.where(subset.size <= capacity, values, -jnp.inf), jnp.nan)


def _at_unit_scale(dpp: Process) -> Process:
    """The same law, with weights of moderate size if the law does not depend on their scale."""
    if dpp.traits.fixed_size is None or not dpp.varying.traits.is_l_ensemble:
        return dpp
    diagonal = lax.stop_gradient(jnp.abs(dpp.matrix.diagonal()))
    mean = jnp.sum(diagonal) / jnp.maximum(jnp.sum(diagonal > 0), 1)
    return dpp._replace(dpp=dpp.varying.scaled(-jnp.log(jnp.where(mean > 0, mean, 1))))


def log_marginal(dpp: Process, include: SubsetLike = (), exclude: SubsetLike = ()) -> Float[Array, "*batch"]:
    """log P(every item of `include` is in X, and none of `exclude` is).

    Args:
        dpp: any process.
        include: a `Subset`, a boolean mask or indices, with any leading batch axes.
        exclude: likewise. The batch axes of the two broadcast.

    Returns:
        One log-probability for each pair of sets; -inf for an impossible event.

    Raises:
        ValueError: if an index repeats or is out of range.
        InvalidKernelError: if the process is not valid.

    Cost:
        For a DPP this is one determinant of the size of both sets together (Launay, Galerne and Desolneux, theorem 1),
        after the marginal kernel. At a fixed size each query needs an eigendecomposition.

    >>> import jax.numpy as jnp, jdpp
    >>> dpp = jdpp.Marginal([[0.5, 0.0], [0.0, 0.2]])
    >>> round(float(jnp.exp(jdpp.log_marginal(dpp, include=[0], exclude=[1]))), 6)
    0.4
    """
    n = require_process(dpp).n
    sets = as_subset(include, n, "include"), as_subset(exclude, n, "exclude")
    return dispatch(_log_marginal, dpp, *sets, unpad=_unpad(dpp.traits.fixed_size is not None, *sets))


@compiled()
def _log_marginal(dpp: Process, include: Subset, exclude: Subset) -> Array:
    include, exclude = broadcast_subsets(include, exclude)
    dpp = _at_unit_scale(dpp.explicit())
    capacity = min(include.max_size, dpp.traits.rank_bound)
    queries = include.indices[..., :capacity], exclude.indices
    stored = dpp.n * dpp.varying.traits.rank_bound

    def by_conditioning() -> Array:
        return map_over_indices(lambda *sets: dpp.given(*sets)[1], stored, *queries)

    width = min(capacity + exclude.max_size, dpp.n)
    if dpp.traits.fixed_size is not None or width**2 > 4 * stored + 1024:
        log_probability, valid = by_conditioning(), dpp.is_valid()
    else:
        K = dpp.marginal_form().matrix
        valid = jnp.all(jnp.isfinite(K.diagonal()))

        def by_determinant(inside: Array, outside: Array) -> tuple[Array, Array]:
            items = jnp.sort(jnp.concatenate([inside, outside]))[:width]
            event = event_determinant(K.block(items, items), items < dpp.n, jnp.isin(items, outside))
            return event.log(dpp.hermitian, dpp.precision), ~(event.error < tolerances.accuracy(K.dtype))

        log_probability, rough = map_over_indices(by_determinant, width**2, *queries)
        if exclude.max_size and dpp.traits.is_l_ensemble:
            # I - K has lost its digits where exclusion is improbable; L still has them.
            log_probability = loops.cond(any_in_batch(jnp.any(rough)), by_conditioning, lambda: log_probability)
    impossible = overlap(include, exclude) | (include.size > capacity)
    well_formed = (include.status == Status.OK) & (exclude.status == Status.OK) & valid
    return jnp.where(well_formed, jnp.where(impossible, -jnp.inf, log_probability), jnp.nan)


def overlap(first: Subset, second: Subset) -> Array:
    """Whether two subsets of one batch shape share an item."""
    items = jnp.sort(jnp.concatenate([first.indices, second.indices], axis=-1), axis=-1)
    return jnp.any((items[..., 1:] == items[..., :-1]) & (items[..., 1:] < first.n), axis=-1)
