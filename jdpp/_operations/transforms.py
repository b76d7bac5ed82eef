"""New processes from old ones."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base.arguments import as_inexact
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.labels import require_aligned
from jdpp._base.limit import dense_fits, require_dense_fits
from jdpp._base.tracing import compiled, concrete, nan_unless
from jdpp._matrices import Dense
from jdpp._numerics import linalg
from jdpp._operations.batching import broadcast_subsets
from jdpp._operations.likelihood import overlap
from jdpp._processes import FixedSize, LEnsemble, Marginal, Process, Spectral, require_process, size_law
from jdpp._sketching.coreset import Coreset
from jdpp._sketching.pair import obstacle_to_sketching
from jdpp._subset import Subset, SubsetLike, as_ordered_items, as_subset


def rescale(dpp: Process, expected_size: ArrayLike) -> Process:
    """The process whose L is multiplied by the one factor that gives this expected size.

    A concrete lazy `LEnsemble` or `Extended` beyond `dense_limit` is never built. The factor then comes from a few
    thousand items drawn by their leverage scores, in time linear in n, and misses the expected size by about 1%.

    Args:
        dpp: a process of varying size.
        expected_size: strictly between the smallest and the largest size that the process can have.

    Returns:
        A process of the same class and structure, differentiable in both arguments.

    Raises:
        InvalidKernelError: if no factor gives this expected size.
        LimitError: beyond `dense_limit`, for traced values or an expected size above 1,024.
        ValueError: for a process of fixed size.

    Cost:
        One eigendecomposition.

    >>> import jax.numpy as jnp, jdpp
    >>> jdpp.rescale(jdpp.LEnsemble(jnp.eye(4)), 3).L[0].round(4).tolist()
    [3.0, 0.0, 0.0, 0.0]
    """
    if require_process(dpp).traits.fixed_size is not None:
        raise ValueError("Rescaling does not change a fixed-size process. Rescale `.dpp`, or change the size.")
    target = as_inexact(expected_size, "expected_size")
    if target.ndim or jnp.iscomplexobj(target):
        raise ValueError(f"expected_size must be one real number, not {jax.typeof(target)}.")

    def out_of_reach(concrete: Process, *_: Any) -> NoReturn:
        reach = "the smallest and the largest size that the process can have"
        if concrete.hermitian and not concrete.traits.is_ridged:
            spectrum = concrete.spectral_form(concrete.n)
            reach = (
                f"{jnp.sum(spectrum.off == 0)}, the size of the projection part, and "
                f"{spectrum.rank}, the numerical rank in {concrete.dtype}"
            )
        raise InvalidKernelError(
            f"expected_size={lax.stop_gradient(target):g} is out of reach: it must lie strictly between {reach}."
        )

    def unresolved(*_: Any) -> Exception:
        return InvalidKernelError(
            f"expected_size={mean:g} is out of reach on the items that stand for this process: there L is not positive "
            "semi-definite, or its numerical rank is too low. Lower expected_size, or add a jdpp.Ridge."
        )

    is_too_large = dpp.traits.is_lazy and not dense_fits(dpp.n, dpp.n, dpp.dtype)
    if is_too_large and concrete(expected_size) is not None and not obstacle_to_sketching(dpp):
        mean = float(np.asarray(concrete(expected_size)))
        return dispatch(_rescale, dpp, target, Coreset.for_mean(concrete(dpp) or dpp, mean), error=unresolved)
    return dispatch(_rescale, dpp, target, checks=out_of_reach, unpad=_unpad_like(dpp))


def _unpad_like(dpp: Process) -> Callable[[Any], Any] | None:
    """For the results that keep no trace of the padding: dense ones, and a factor that stays the user's width."""
    is_dense = not dpp.traits.is_lazy and not dpp.traits.is_factored
    return (
        (lambda result: result.padded(dpp.n))
        if is_dense or (isinstance(dpp.varying, LEnsemble) and dpp.traits.is_factored)
        else None
    )


@compiled()
def _rescale(dpp: Process, target: Array, coreset: Coreset | None = None) -> Process:
    stand_in = dpp if coreset is None else coreset.process(dpp)
    log_factor = size_law.log_tilt_to_mean(stand_in, target.astype(dpp.real_dtype))
    # Scaled far down, the directions that `reweight` has capped would no longer be in every sample.
    is_in_reach = (dpp.log_offset == 0) | (log_factor > -4)
    return nan_unless(jnp.isfinite(log_factor) & is_in_reach, dpp.scaled(log_factor))


def condition(dpp: Process, include: SubsetLike = (), exclude: SubsetLike = ()) -> Process:
    """The process given that all of `include` and none of `exclude` is in the sample.

    The ground set and its indices stay, and so do the included items. Low rank stays low rank, and a lazy
    L-ensemble stays lazy. A Hermitian L-ensemble comes back as an `LEnsemble`, or `Extended` if it includes
    items; other processes with included items come back as `Marginal`. A `FixedSize` keeps its size.
    Batched sets give a stack of processes, for `vmap`.

    Args:
        dpp: any process.
        include: a `Subset`, a boolean mask or indices, with any leading batch axes.
        exclude: likewise.

    Returns:
        The conditional process, on the same n items.

    Raises:
        ValueError: if an index repeats or is out of range.
        InvalidKernelError: if the process is not valid, or the condition has probability zero.

    Cost:
        At most O(n³), or O(n r²) at rank r.

    >>> import jdpp
    >>> dpp = jdpp.LEnsemble([[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    >>> jdpp.inclusion_probabilities(jdpp.condition(dpp, include=[0])).round(6).tolist()
    [1.0, 0.0, 0.5]
    """
    n = require_process(dpp).n
    inside, outside = as_subset(include, n, "include", tight=True), as_subset(exclude, n, "exclude")

    def impossible(concrete: Process, *_: Any) -> NoReturn:
        size = "" if concrete.traits.fixed_size is None else f" at size {concrete.traits.fixed_size}"
        raise InvalidKernelError(
            f"The condition is impossible{size}: including {inside} and excluding {outside} has probability "
            f"zero, up to rounding in {concrete.dtype}. The sets may overlap, include duplicates or more items than "
            "the rank or size allows, or exclude items that the sample needs."
        )

    return dispatch(
        _condition,
        dpp,
        inside,
        outside,
        checks=impossible,
        unpad=None if inside.shape or outside.shape else _unpad_like(dpp),
    )


@compiled()
def _condition(dpp: Process, include: Subset, exclude: Subset) -> Process:
    include, exclude = broadcast_subsets(include, exclude)
    if include.shape:
        return jax.vmap(_condition, (None, 0, 0))(dpp, include, exclude)
    capacity = min(include.max_size, dpp.traits.rank_bound)
    if dpp.traits.is_lazy:
        require_dense_fits(dpp.n, capacity, dpp.dtype)
    given = dpp.given(include.indices[:capacity], exclude.indices)[0]
    well_formed = (include.status == Status.OK) & (exclude.status == Status.OK)
    possible = well_formed & ~overlap(include, exclude) & (include.size <= capacity)
    return nan_unless(possible & dpp.varying.is_valid(affordably=True), given)


def complement(dpp: Process) -> Process:
    """The process of the items that `dpp` leaves out (Extended L-ensembles, 3.6 to 3.9). It is dense.

    A `Marginal` or nonsymmetric process comes back as the `Marginal` of I - K. Any other comes back as a
    `Spectral`, which keeps the digits of a huge or tiny L. Size k becomes size n - k.

    Args:
        dpp: any process.

    Returns:
        A process on the same n items.

    Raises:
        InvalidKernelError: if the process is not valid.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        At most O(n³).

    >>> import jdpp
    >>> jdpp.complement(jdpp.Marginal([[0.25]])).K.tolist()
    [[0.75]]
    """
    return dispatch(_complement, require_process(dpp))


@compiled()
def _complement(dpp: Process) -> Process:
    inner, size = dpp.varying, dpp.traits.fixed_size
    flipped: Process
    if dpp.hermitian and (size is not None or not isinstance(inner, Marginal)):
        flipped = _flip_spectrum(Spectral.of(dpp.spectral_form(), size))
    else:
        tilted = inner if size is None else inner.scaled(size_law.log_tilt_to_size(inner, size))
        marginal = tilted.marginal_form()
        holes = Dense(linalg.add_to_diagonal(-marginal.matrix.dense(), 1.0))
        # What was rounding beside 1 in K is now all there is of a small eigenvalue.
        flipped = Marginal.computed(holes, dpp.hermitian, marginal.noise_floor + marginal.rounding_near_one)
    return flipped if size is None else FixedSize(flipped, dpp.n - size)


def _flip_spectrum(spectral: Spectral) -> Spectral:
    n, rank = spectral.eigenvectors.shape
    require_dense_fits(n, n, spectral.dtype)
    log_odds = jnp.pad(spectral.log_odds, (0, max(n - rank, 0)), constant_values=-jnp.inf)[:n]
    used = (log_odds > -jnp.inf)[None, :]
    vectors = jnp.where(used, jnp.pad(spectral.eigenvectors, ((0, 0), (0, max(n - rank, 0))))[:, :n], 0)
    null_space = linalg.complete_basis(vectors)
    # Zero in value, this term turns the null space along with the vectors under differentiation.
    null_space -= vectors @ (linalg.adjoint(vectors) @ null_space)
    return Spectral(jnp.where(used, vectors, null_space)[:, ::-1], -log_odds[::-1])


def restrict(dpp: Process, items: SubsetLike) -> Marginal:
    """The process seen through `items` alone, with kernel K[items][:, items]: item j is `items[j]`.

    This marginalises the other items; to rule them out, use `condition`. Indices may be traced, but a mask
    must be concrete, because it sets the shape.

    Args:
        dpp: a process of varying size.
        items: one subset, as a `Subset`, a boolean mask or indices.

    Returns:
        A process on as many items as `items` holds.

    Raises:
        ValueError: for a fixed size, or if an index repeats or is out of range.
        InvalidKernelError: if the process is not valid.

    Cost:
        That of `to_marginal`.

    >>> import jdpp
    >>> jdpp.restrict(jdpp.Marginal([[0.5, 0.1], [0.1, 0.25]]), [1]).K.tolist()
    [[0.25]]
    """
    return dispatch(restricted, dpp, *as_ordered_items(items, require_process(dpp).n))


@compiled()
def restricted(dpp: Process, items: Array, well_formed: Array) -> Marginal:
    marginal = dpp.marginal_form()
    noise = marginal.noise_floor + marginal.factorable.rounding_floor()
    return nan_unless(well_formed, Marginal.computed(marginal.factorable.take(items), dpp.hermitian, noise))


def thin(dpp: Process, probability: ArrayLike) -> Marginal:
    """The process after each sampled item is kept independently with `probability`, one or one per item.

    Args:
        dpp: a process of varying size.
        probability: a number in [0, 1], or n of them.

    Returns:
        The process with kernel √p K √p.

    Raises:
        ValueError: for a fixed size, or a probability outside [0, 1].
        InvalidKernelError: if the process is not valid.

    Cost:
        That of `to_marginal`.

    >>> import jdpp
    >>> jdpp.thin(jdpp.Marginal([[0.5]]), 0.25).K.tolist()
    [[0.125]]
    """
    require_aligned(dpp=None, probability=probability)
    n, kept = require_process(dpp).n, as_inexact(probability, "probability")
    if kept.shape not in ((), (n,)) or jnp.iscomplexobj(kept):
        raise ValueError(f"probability must be one real number or {n} of them, not {jax.typeof(kept)}.")

    def out_of_range(*_: Any) -> NoReturn:
        values = jnp.atleast_1d(lax.stop_gradient(kept))
        raise ValueError(f"probability must lie in [0, 1], not {values[~((values >= 0) & (values <= 1))][0]}.")

    return dispatch(_thin, dpp, kept, checks=out_of_range)


@compiled()
def _thin(dpp: Process, probability: Array) -> Marginal:
    marginal, kept = dpp.marginal_form(), jnp.broadcast_to(probability.astype(dpp.real_dtype), (dpp.n,))
    thinned = marginal.matrix.weighted(jnp.sqrt(kept))
    in_range = jnp.all((kept >= 0) & (kept <= 1))
    return nan_unless(in_range, Marginal.computed(thinned, dpp.hermitian, marginal.noise_floor * jnp.max(kept)))
