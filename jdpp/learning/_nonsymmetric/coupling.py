"""Maximum likelihood for an attractive coupling, from pairs of subsets."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdpp._base.labels import require_aligned
from jdpp._base.tracing import precise
from jdpp._operations.conversions import to_l_ensemble
from jdpp._processes import LEnsemble, Process
from jdpp._subset import Subset, SubsetLike, as_subset
from jdpp.learning._finite.general import fit
from jdpp.learning._fit import Fit
from jdpp.learning._flow import arrays, fetched
from jdpp.nonsymmetric._arguments import require_symmetric
from jdpp.nonsymmetric._attractive import AttractiveCoupling, attractive_coupling, attractive_joint
from jdpp.nonsymmetric._coupling import join

# Eigenvalues that cross the noise level of the kernel's root make the objective rough below this.
COUPLING_TOLERANCE = 1e-7
# More pairs than this pay for the conversion to a likelihood kernel, which scores each by its own size.
FEW_PAIRS = 2


@dataclasses.dataclass(frozen=True)
class _Joint:
    """The joint process of free parameters. Sines and squares reach the ends of each range at finite values."""

    base: Callable[[Any], Process] | Process
    # Whether the strength, the reach and the shares that are kept are fitted. The others are held in the parameters.
    is_free: tuple[bool, bool, bool]
    many_pairs: bool

    def process(self, params: dict[str, Any]) -> Process:
        return self.base if isinstance(self.base, Process) else self.base(params["base"])

    def roots(self, params: dict[str, Any]) -> tuple[Array, Array, Array]:
        """The arguments of `attractive_joint`."""
        strength, reach, keep = params["coupling"]
        *held, is_sparser = jax.lax.stop_gradient(params["held"])
        free = jnp.sin(strength), reach**2, jnp.where(is_sparser > 0.5, jnp.sin(keep), 1)
        strength, reach, keep = (x if is_free else y for x, y, is_free in zip(free, held, self.is_free, strict=True))
        return strength, reach, keep

    def __call__(self, params: dict[str, Any]) -> Process:
        dpp = self.process(params)
        joint = attractive_joint(dpp, *self.roots(params))
        return to_l_ensemble(joint) if self.many_pairs and isinstance(dpp, LEnsemble) else joint


def fit_coupling(
    build: Callable[[Any], Process] | Process,
    params: Any,
    first: SubsetLike,
    second: SubsetLike,
    *,
    strength: float | None = None,
    reach: float | None = None,
    keep: ArrayLike | Sequence[float] | None = None,
    **options: Any,
) -> Fit[AttractiveCoupling]:
    """Fit `jdpp.nonsymmetric.attractive_coupling(build(params), strength, reach=reach, keep=keep)` to pairs.

    Every iterate is valid. The history is minus the mean log-probability of a pair, so a second fit with `strength=0`
    gives the likelihood ratio against independence.

    Args:
        build: a JAX function from parameters to a Hermitian DPP, as for `fit`, or a process to hold fixed.
        params: the starting point for `build`, or None with a fixed process.
        first: one subset or a batch of them, as a `Subset`, boolean masks or lists of indices.
        second: the subsets observed together with those.
        strength: a value to hold fixed. By default it is fitted.
        reach: likewise.
        keep: likewise. By default the pattern with fewer items is thinned, by a fitted share.
        **options: `batch_size`, `key`, `optimizer`, `max_steps`, `tolerance`, `patience` and `sharding`, as for `fit`.

    Returns:
        A `Fit` whose model holds the estimates as `.dpp`, `.strength`, `.reach` and `.keep`.

    Raises:
        TypeError: unless it gets a function with parameters, or a process with None.
        DivergenceError: if the objective stops being finite.

    Cost:
        A step costs one eigendecomposition, and one determinant of order 2n for each pair; if `build` gives an
        `LEnsemble`, only one of those in all.

    >>> import jdpp
    >>> first, second = [[0]] * 5 + [[]] * 5, [[0]] * 4 + [[]] * 5 + [[0]]
    >>> fitted = jdpp.learning.fit_coupling(jdpp.Marginal([[0.5]]), None, first, second, keep=(1, 1))
    >>> round(float(fitted.model.strength), 2)
    0.6
    """
    require_aligned(first=first, second=second)
    if isinstance(build, Process) != (params is None) or not (callable(build) or isinstance(build, Process)):
        raise TypeError("fit_coupling takes a function and its starting parameters, or a fixed process and None.")
    if unsupported := options.keys() & {"validation", "penalty", "return_params"}:
        raise TypeError(f"fit_coupling does not take {min(unsupported)}. For that, pass your own coupling to fit.")
    start = require_symmetric(build if isinstance(build, Process) else precise(build)(params), "fit_coupling")
    held = attractive_coupling(
        start,
        1 if strength is None else strength,
        reach=1 if reach is None else reach,
        keep=(1, 1) if keep is None else keep,
    )
    sides = _paired(first, second, start.n)
    xp, joint = arrays(), _Joint(build, (strength is None, reach is None, keep is None), sides[0].size.size > FEW_PAIRS)
    totals = xp.stack([fetched(side.size).sum() for side in sides])
    # The ends of each range are stationary points, so the start keeps clear of them.
    share = xp.clip(totals.min() / xp.maximum(totals.max(), 1), 0.02, 0.95)
    angles = jnp.asarray(xp.asarray([math.pi / 4, 0.3, xp.arcsin(share**0.5)], start.real_dtype))
    roots = fetched(held.strength) ** 0.5, (fetched(held.reach) ** 2 - 1) / 2, fetched(held.keep) ** 0.5
    constants = *roots, xp.stack([totals[0] < totals[1], totals[1] <= totals[0]])
    params = {"base": params, "coupling": angles, "held": [xp.asarray(x, angles.dtype) for x in constants]}
    options.setdefault(
        "tolerance",
        None if "batch_size" in options else max(COUPLING_TOLERANCE, 8 * float(jnp.finfo(angles.dtype).eps)),
    )
    result = fit(joint, params, join(*sides), return_params=True, **options)
    root_strength, exponent, root_keep = joint.roots(result.model)
    dpp = precise(joint.process)(result.model)
    return result._replace(
        model=attractive_coupling(dpp, root_strength**2, reach=jnp.sqrt(1 + 2 * exponent), keep=root_keep**2)
    )


def _paired(first: SubsetLike, second: SubsetLike, n: int) -> tuple[Subset, Subset]:
    sides = as_subset(first, n, "first", tight=True), as_subset(second, n, "second", tight=True)
    if sides[0].shape != sides[1].shape:
        raise ValueError(
            f"first and second must pair up, but their batch shapes are {sides[0].shape} and {sides[1].shape}."
        )
    return sides
