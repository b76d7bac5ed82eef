"""Which axes the likelihood of a stationary model wraps round, and how many frequencies it resolves."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances, tuning
from jdpp._base.checks import Check, enforce
from jdpp._base.errors import LimitError
from jdpp._base.tracing import compiled, eagerly_if_concrete, is_concrete
from jdpp.continuous._bases.radial import ball_volume
from jdpp.continuous._bases.torus import affordable
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._windows.window import Box, Window

# "auto" wraps an axis along which the window is this many mean spacings thick. Few points then feel the seam.
THICK_SPACINGS = {1: 64, 2: 12, 3: 8}
# Points on opposite sides would coincide on the torus, as the first and last event of a series do. A gap bounds what
# such a pair costs, and adds a bias in proportion to the seam. By the number of wrapped axes:
SEAM_GAP = (0.0, 0.25, 0.05, 0.05)


class Plan(NamedTuple):
    """Whether each axis is wrapped, and the numbers of frequencies over the wrapped and over the bounded axes."""

    wrapped: tuple[bool, ...]
    counts: tuple[int, int]
    gap: float = 0.0  # between the sides that are joined, in mean spacings


class Demand(NamedTuple):
    """What a plan depends on: the intensity, the window's enclosure and thickness, and a torus with a margin."""

    intensity: Array
    sides: Array
    thickness: Array
    period: Array

    @property
    def frequencies(self) -> Array:
        """How many the exact method needs."""
        return tolerances.FREQUENCIES_PER_POINT * self.intensity * self.period.prod()

    def is_thick(self, leeway: float = 1) -> Array:
        dim = len(self.sides)
        return leeway * self.thickness * self.intensity ** (1 / dim) >= THICK_SPACINGS[dim]

    def wrapped(self, method: str, count: int | None) -> Any:
        """The axes that `method` wraps, for NumPy and traced values alike."""
        if method not in ("auto", "exact", "periodic"):
            raise ValueError(f'method must be "auto", "exact" or "periodic", not {method!r}.')
        if method != "auto":
            return np.full(len(self.sides), method == "periodic")
        return self.is_thick() & ((count or self.frequencies) > tuning.CHEAP_FREQUENCIES)


@compiled()
def typical_demand(window: Window, intensity: float, margin: float) -> Demand:
    """For any model of about this intensity, with a `margin` in mean spacings."""
    sides, width = window.enclosure.sides, margin * intensity ** (-1 / window.dim)
    return Demand(jnp.asarray(intensity), sides, window.thickness, jnp.maximum(sides, width / 2) + width)


def _plan(method: str, demand: Demand, count: int | None, least: int) -> tuple[Plan, float]:
    """The plan for concrete values, and the number of points on its torus."""
    demand = jax.tree.map(lambda leaf: np.asarray(leaf, float), demand)
    wrapped = demand.wrapped(method, count)
    gap = SEAM_GAP[np.count_nonzero(wrapped)] if method == "auto" else 0.0
    period = np.where(wrapped, demand.sides, demand.period)
    points, flags = float(demand.intensity * period.prod()), tuple(wrapped.tolist())
    if len(set(flags)) == 1:
        count = count or max(least, _round_up(tolerances.FREQUENCIES_PER_POINT * points, 128))
        return Plan(flags, (count, 1) if flags[0] else (1, count), gap), points
    # A thin window spreads its spectrum, and here more frequencies cost little.
    total = count or 2 * tolerances.FREQUENCIES_PER_POINT * points
    radius = (total / ball_volume(len(period)) / period.prod()) ** (1 / len(period))
    first, second = (ball_volume(len(sides)) * np.prod(radius * sides) for sides in (period[wrapped], period[~wrapped]))
    return Plan(flags, (_round_up(first, 128), _round_up(second + 1, 4)), gap), points


def _round_up(count: float, step: int) -> int:
    """So that similar problems share compiled code."""
    return step * math.ceil(count / step)


def required_plan(method: str, demand: Demand, count: int | None, least: int = tuning.USUAL_FREQUENCIES) -> Plan:
    """The plan for concrete values, or an error if it costs too much."""
    plan, points = _plan(method, demand, count, least)

    def too_thin() -> str:
        return (
            f"The window is too thin for the periodic approximation ({np.min(demand.thickness):.3g} across, with "
            f"points {float(demand.intensity) ** (-1 / len(plan.wrapped)):.3g} apart), and the exact likelihood needs "
            f'a dense system of {plan.counts[1]} frequencies. Pass method="exact" to solve it all the same, or cut '
            "the window into shorter parts."
        )

    cheap = method != "auto" or count is not None or plan.counts[1] <= tuning.MOST_UNASKED_FREQUENCIES
    enforce([affordable(points), Check(cheap, too_thin, LimitError)])
    return plan


def candidates(
    method: str, window: Window | None, dim: int, patterns: Pattern | None, count: int | None
) -> tuple[Plan, ...]:
    """The plans that a traced model may need, going by the size of the patterns. `window` is None if it is traced."""
    size, shares = 0.0 if patterns is None else patterns.points.shape[-2], (1, 1 / 4, 1 / 16)
    if patterns is not None and is_concrete(patterns.size) and patterns.size.size:
        size, shares = float(np.mean(np.asarray(patterns.size))), (1, 1 / 2, 2)
    plans: dict[tuple[bool, ...], Plan] = {}
    with eagerly_if_concrete():
        region = Box(np.zeros(dim), np.ones(dim)) if window is None else window
        for share in shares:
            demand = typical_demand(region, share * max(size, 1) / float(region.volume), tolerances.REACH_SPACINGS[dim])
            plan = _plan(method, demand, count, tuning.USUAL_FREQUENCIES)[0]
            plans.setdefault(plan.wrapped, plan)
    exact = plans.pop((False,) * dim, None)
    if method == "periodic" or (exact is None and window is not None):
        return tuple(plans.values())
    counts = [count or (tuning.CHEAP_FREQUENCIES if exact is None else exact.counts[1])]
    if count is None and method == "auto":
        counts[0] = min(counts[0], tuning.MOST_UNASKED_FREQUENCIES)
    if count is None and (window is None or plans) and counts[0] < 3 * tuning.USUAL_FREQUENCIES:
        # The window may be thin, or the model denser than the patterns.
        counts.append(3 * tuning.USUAL_FREQUENCIES)
    return (*plans.values(), *(Plan((False,) * dim, (1, count)) for count in counts))


def choose(plans: tuple[Plan, ...], method: str, demand: Demand, count: int | None) -> Array:
    """The index of the first plan that does what concrete values would get, or else of the last."""
    wrapped = demand.wrapped(method, count)
    fits = [
        jnp.all(wrapped == np.array(plan.wrapped)) & (any(plan.wrapped) or plan.counts[1] >= 0.75 * demand.frequencies)
        for plan in plans[:-1]
    ]
    return jnp.argmax(jnp.array([*fits, True]))


def may_wrap(plan: Plan, demand: Demand) -> Array:
    """Whether the window is about as thick as "auto" asks, along the axes that the plan wraps."""
    return jnp.all(demand.is_thick(leeway=1.25) | ~np.array(plan.wrapped))
