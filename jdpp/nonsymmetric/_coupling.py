"""Two processes on one ground set, as one DPP on two copies of it (Poinas, section 4.1)."""

from typing import Any, NoReturn

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.limit import require_dense_fits
from jdpp._base.pytree import Pytree, assign
from jdpp._base.tracing import compiled, nan_unless
from jdpp._operations.batching import broadcast_subsets
from jdpp._operations.likelihood import log_prob
from jdpp._operations.moments import inclusion_probabilities
from jdpp._operations.transforms import restricted
from jdpp._processes import Marginal, Process
from jdpp._sampling.interface import sample
from jdpp._subset import Subset, SubsetLike, as_subset, from_items, from_mask
from jdpp.nonsymmetric._arguments import require_dpp
from jdpp.nonsymmetric._transforms import one_subset


class Coupling(Pytree):
    """A pair (X₁, X₂) of subsets of n items.

    Args:
        joint: a DPP on 2n items, of which item i stands for i in X₁ and item n + i for i in X₂. Every function of the
            library applies to it.

    Attributes:
        joint: the process on 2n items.
        n: the number of items of each process.
        first: the law of X₁ alone.
        second: the law of X₂ alone.

    Raises:
        ValueError: if `joint` has a fixed size, or an odd number of items.

    >>> import jdpp
    >>> pair = jdpp.nonsymmetric.Coupling(jdpp.nonsymmetric.even_subsets(2))
    >>> pair.n, pair.second.K.tolist()
    (1, [[0.5]])
    """

    joint: Process

    def __init__(self, joint: Process) -> None:
        if require_dpp(joint, "Coupling").n % 2:
            raise ValueError(f"A coupling has two copies of each item, but this process has {joint.n} items.")
        assign(self, joint=joint)

    @property
    def n(self) -> int:
        """Number of items in the ground set of each process."""
        return self.joint.n // 2

    @property
    def first(self) -> Marginal:
        """The law of X₁ alone."""
        return dispatch(_side, _joint_of(self), side=0)

    @property
    def second(self) -> Marginal:
        """The law of X₂ alone."""
        return dispatch(_side, _joint_of(self), side=1)


def _joint_of(coupling: Coupling) -> Process:
    if not isinstance(coupling, Coupling):
        raise TypeError(
            f"Expected a coupling, not {type(coupling).__name__}. Make one with attractive_coupling, or wrap a process "
            "on 2n items in Coupling."
        )
    return require_dpp(coupling.joint, "A coupling")


@compiled("side")
def _side(joint: Process, side: int) -> Marginal:
    n = joint.n // 2
    return restricted(joint, side * n + jnp.arange(n), jnp.array(True))


def sample_pair(
    key: PRNGKeyArray, coupling: Coupling, *, shape: int | tuple[int, ...] = (), max_size: int | None = None
) -> tuple[Subset, Subset]:
    """Exact draws of (X₁, X₂), by `jdpp.sample` of the joint process.

    Args:
        key: a JAX key.
        coupling: the law of the pair.
        shape: the batch shape.
        max_size: a bound on the two sizes together, as for `jdpp.sample`.

    Returns:
        The two subsets, each with batch axes `shape`.

    Raises:
        InvalidKernelError: if the process is not valid.
        LimitError: if a draw outgrows `max_size`.

    Cost:
        That of `jdpp.sample` on 2n items.

    >>> import jax, jdpp
    >>> twins = jdpp.nonsymmetric.shared_coupling(jdpp.Marginal([[0.5, 0.2], [0.2, 0.5]]), 1.0)
    >>> first, second = jdpp.nonsymmetric.sample_pair(jax.random.key(0), twins, shape=(5,))
    >>> first.to_list() == second.to_list()
    True
    """
    return _split(sample(key, _joint_of(coupling), shape=shape, max_size=max_size))


@compiled()
def _split(joint: Subset) -> tuple[Subset, Subset]:
    n, items = joint.n // 2, joint.indices
    first, second = (
        from_items(side, n, joint.status) for side in (jnp.minimum(items, n), jnp.where(items < n, n, items - n))
    )
    return first._replace(indices=first.indices[..., :n]), second._replace(indices=second.indices[..., :n])


@compiled()
def join(first: Subset, second: Subset) -> Subset:
    """The subsets of the joint process that these pairs stand for."""
    first, second = broadcast_subsets(first, second)
    n = first.n
    items = jnp.concatenate([jnp.where(first.indices < n, first.indices, 2 * n), second.indices + n], axis=-1)
    return from_items(items, 2 * n, jnp.where(first.status == Status.OK, second.status, first.status))


def log_prob_pair(coupling: Coupling, first: SubsetLike, second: SubsetLike) -> Float[Array, "*batch"]:
    """log P(X₁ = first, X₂ = second).

    Args:
        coupling: the law of the pair.
        first: a `Subset`, a boolean mask or indices, with any leading batch axes.
        second: likewise. The batch axes of the two broadcast.

    Returns:
        One log-probability for each pair.

    Raises:
        ValueError: if an index repeats or is out of range.
        InvalidKernelError: if the process is not valid.

    Cost:
        That of `jdpp.log_prob` on 2n items.

    >>> import jax.numpy as jnp, jdpp
    >>> pair = jdpp.nonsymmetric.attractive_coupling(jdpp.Marginal([[0.5]]), 0.6)
    >>> round(float(jnp.exp(jdpp.nonsymmetric.log_prob_pair(pair, [0], [0]))), 6)
    0.4
    """
    joint, n = _joint_of(coupling), coupling.n
    return log_prob(joint, join(as_subset(first, n, "first"), as_subset(second, n, "second")))


def cross_covariance(coupling: Coupling) -> Float[Array, "n n"]:
    """P(i in X₁ and j in X₂) - P(i in X₁) P(j in X₂) = -K[i, n + j] K[n + j, i]. Attraction is positive.

    Args:
        coupling: the law of the pair.

    Returns:
        An (n, n) array, with a row for each i.

    Raises:
        InvalidKernelError: if the process is not valid.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        At most O(n³).

    >>> import jdpp
    >>> pair = jdpp.nonsymmetric.attractive_coupling(jdpp.Marginal([[0.5]]), 0.6)
    >>> print(jdpp.nonsymmetric.cross_covariance(pair).round(6))
    [[0.15]]
    """
    return dispatch(_cross_covariance, _joint_of(coupling))


@compiled()
def _cross_covariance(joint: Process) -> Array:
    K, items = joint.marginal_form().matrix, jnp.arange(joint.n // 2)
    require_dense_fits(len(items), len(items), K.dtype)
    return -jnp.real(K.block(items, items + len(items)) * K.block(items + len(items), items).T)


def given_first(coupling: Coupling, first: SubsetLike) -> Marginal:
    """The law of X₂ given that X₁ is exactly `first`, which is a DPP.

    Args:
        coupling: the law of the pair.
        first: one subset, as a `Subset`, a boolean mask or indices.

    Returns:
        A process on n items.

    Raises:
        InvalidKernelError: if the coupling is not valid, or `first` has probability zero.

    Cost:
        O(n³), or O(n r²) for low rank.

    >>> import jdpp
    >>> pair = jdpp.nonsymmetric.attractive_coupling(jdpp.Marginal([[0.5]]), 0.6)
    >>> print(jdpp.nonsymmetric.given_first(pair, []).K.round(6))
    [[0.2]]
    """
    joint = _joint_of(coupling)
    observed = one_subset(first, coupling.n, "first")

    def impossible(*_: Any) -> NoReturn:
        raise InvalidKernelError(
            f"first={observed} has no positive probability, up to rounding in {joint.dtype}, so nothing can be "
            "conditioned on it. It may have more items than the rank allows, or items that are too alike."
        )

    return dispatch(_given_first, joint, observed, checks=impossible)


@compiled()
def _given_first(joint: Process, first: Subset) -> Marginal:
    n, marginal = first.n, joint.marginal_form()
    include, exclude = (jnp.where(side < n, side, 2 * n) for side in (first.indices, from_mask(~first.mask, n).indices))
    given = marginal.given(include[: marginal.traits.rank_bound], exclude)[0]
    return nan_unless((first.status == Status.OK) & (first.size <= marginal.traits.rank_bound), _side(given, 1))


def conditional_inclusion(coupling: Coupling, first: SubsetLike) -> Float[Array, " n"]:
    """P(j in X₂ given X₁ = first) for each item j: the heat maps of Poinas, section 4.5.

    Args:
        coupling: the law of the pair.
        first: one subset, as a `Subset`, a boolean mask or indices.

    Returns:
        (n,) probabilities.

    Raises:
        InvalidKernelError: if the coupling is not valid, or `first` has probability zero.

    Cost:
        That of `given_first`.

    >>> import jdpp
    >>> pair = jdpp.nonsymmetric.attractive_coupling(jdpp.Marginal([[0.5]]), 0.6)
    >>> print(jdpp.nonsymmetric.conditional_inclusion(pair, [0]).round(6))
    [0.8]
    """
    return inclusion_probabilities(given_first(coupling, first))
