"""Maximum likelihood for an attractive coupling, from pairs of subsets."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdpp._base.tracing import precise
from jdpp._operations.conversions import to_l_ensemble
from jdpp._processes import LEnsemble, Process
from jdpp._subset import Subset, SubsetLike, as_subset
from jdpp.learning._finite.general import fit
from jdpp.learning._fit import Fit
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
    strength: float | None
    reach: float | None
    keep: tuple[float, float] | None
    sparser: int
    many_pairs: bool

    def process(self, params: dict[str, Any]) -> Process:
        return self.base if isinstance(self.base, Process) else self.base(params["base"])

    def roots(self, params: dict[str, Any]) -> tuple[Array, Array, Array]:
        """The arguments of `attractive_joint`."""
        strength, reach, keep = params["coupling"]
        ones = jnp.ones(2, strength.dtype)
        return (
            jnp.sin(strength) if self.strength is None else ones[0] * math.sqrt(self.strength),
            reach**2 if self.reach is None else ones[0] * (self.reach**2 - 1) / 2,
            ones.at[self.sparser].set(jnp.sin(keep))
            if self.keep is None
            else jnp.sqrt(jnp.array(self.keep, ones.dtype)),
        )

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
    totals = np.array([np.sum(side.size) for side in sides])
    joint = _Joint(
        build,
        None if strength is None else float(held.strength),
        None if reach is None else float(held.reach),
        None if keep is None else (float(held.keep[0]), float(held.keep[1])),
        sparser=int(totals[1] <= totals[0]),
        many_pairs=sides[0].size.size > FEW_PAIRS,
    )
    # The ends of each range are stationary points, so the start keeps clear of them.
    share = np.clip(totals.min() / max(totals.max(), 1), 0.02, 0.95)
    angles = jnp.array([math.pi / 4, 0.3, math.asin(math.sqrt(share))], start.real_dtype)
    options.setdefault(
        "tolerance",
        None if "batch_size" in options else max(COUPLING_TOLERANCE, 8 * float(jnp.finfo(angles.dtype).eps)),
    )
    result = fit(joint, {"base": params, "coupling": angles}, join(*sides), return_params=True, **options)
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
