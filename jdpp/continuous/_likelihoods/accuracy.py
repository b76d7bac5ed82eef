"""The error that a likelihood may have, and the plans that are tried until it has no more."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base.arguments import as_count
from jdpp._base.tracing import compiled, concrete, eagerly_if_concrete, is_concrete
from jdpp.continuous._isotropic import IsotropicModel
from jdpp.continuous._likelihoods import plan as planning
from jdpp.continuous._likelihoods.measures import lowest_waves
from jdpp.continuous._likelihoods.plan import Decay, Plan, Scene
from jdpp.continuous._likelihoods.tiles import Likelihoods
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._settling import settled
from jdpp.continuous._windows.window import Enclosure, Window, as_positive

# In nats: the error that any pattern may have, and what each point adds for a smooth kernel and for the others.
BASE_ERROR, SMOOTH_ERROR, ROUGH_ERROR = 0.005, 1e-5, 1e-4
# Whoever chooses the number of frequencies accepts this many times as much.
CHOSEN_LEEWAY = 200
# A traced fit with a trend provides for frequencies this many times as high as it expects to need.
FINER_THAN_PLANNED = 1.1

T = TypeVar("T")

REMEDY = (
    "The kernel reaches far, as it does where the spectrum has an edge, or the window is too large. Pass atol= with "
    "the error in nats that you accept."
)


class Accuracy(NamedTuple):
    """The options of a likelihood. Without `atol`, the error may be `base` plus a little for each point."""

    atol: float | None = None
    frequencies: int | None = None
    base: float = BASE_ERROR

    @classmethod
    def of(cls, atol: float | None, num_frequencies: int | None, base: float = BASE_ERROR) -> "Accuracy":
        count = None if num_frequencies is None else as_count(num_frequencies, "num_frequencies", 1)
        return cls(None if atol is None else as_positive(atol, "atol"), count, base)

    def settled(self, attempts: Iterable[tuple[T, Any, Any]]) -> T:
        """The first of the attempts at a likelihood that is accurate enough."""
        return settled(
            attempts, "The likelihood", "Raise num_frequencies, or leave it out." if self.frequencies else REMEDY
        )


@compiled()
def _surveyed(model: IsotropicModel, window: Window) -> tuple[Decay, Scene]:
    expected = model._intensity * window.volume
    return lax.stop_gradient(
        (planning.decay_of(model), Scene(window.enclosure.sides, window.surface, window.volume, expected, 0, expected))
    )


class Task(NamedTuple):
    """A batch of patterns to score under a model. `decay` and `scene` are NumPy's if they are concrete."""

    decay: Decay
    scene: Scene
    window: Window
    patterns: Pattern
    is_thinned: bool
    is_smooth: bool
    has_edge: bool
    accuracy: Accuracy

    @classmethod
    def of(
        cls,
        model: IsotropicModel,
        window: Window,
        patterns: Pattern,
        accuracy: Accuracy,
        thinning: tuple[Any, Any, bool] | None = None,
    ) -> "Task":
        """A `thinning` is the mean of p, the surface that its steps amount to, and whether it is smooth."""
        model, window = concrete((model, window)) or (model, window)
        with eagerly_if_concrete(model, window):
            decay, scene = _surveyed(model, window)
        share, steps, is_smooth = (1, 0, True) if thinning is None else thinning
        values = concrete((decay, scene, share, steps))
        decay, scene, share, steps = (
            lax.stop_gradient((decay, scene, share, steps)) if values is None else jax.device_get(values)
        )
        scene = scene._replace(
            surface=scene.surface + steps, expected=share * scene.expected, most=share * scene.expected
        )
        sizes: Any = np.asarray(patterns.size) if is_concrete(patterns.size) else patterns.size
        if sizes.size and (values is None or is_concrete(sizes)):
            scene = scene._replace(
                fewest=sizes.min().astype(scene.sides.dtype), most=sizes.max().astype(scene.sides.dtype)
            )
        return cls(
            decay,
            scene,
            window,
            patterns,
            thinning is not None,
            is_smooth and model._is_smooth,
            model.has_edge,
            accuracy,
        )

    @property
    def is_concrete(self) -> bool:
        return isinstance(self.scene.sides, np.ndarray)

    @property
    def aim(self) -> Any:
        """The error to plan for."""
        each = SMOOTH_ERROR if self.is_smooth else ROUGH_ERROR
        return self.accuracy.atol or self.accuracy.base + each * self.scene.size

    @property
    def tolerance(self) -> Any:
        """The error to accept."""
        return self.aim * (CHOSEN_LEEWAY if self.accuracy.frequencies and not self.accuracy.atol else 1)

    def plans(self, *, is_whole: bool = False) -> Iterator[Plan]:
        """With ever wider cells, or with a single tile if `is_whole`. A traced task has one plan."""
        shape = self.patterns.size.size, self.patterns.points.shape[-2]
        facts = self.decay, self.scene, self.window, self.is_thinned, shape, self.aim, self.accuracy.frequencies
        if not self.is_concrete:
            yield planning.traced_plan(*facts, is_whole, self.has_edge)
            return
        for plan in planning.concrete_plans(*facts, is_whole):
            if plan.steps > 1 and (patterns := concrete(self.patterns)) is not None:
                plan = plan._replace(capacity=_fullest_tile(patterns, self.window, np.asarray(plan.counts)))
            yield plan

    def whole_plan(self) -> Plan:
        """A single tile for the likelihood kernel, whose entries may each be as far off as a whole likelihood."""
        plan = next(self.plans(is_whole=True))
        attempts = [(plan.period, plan.error, CHOSEN_LEEWAY * self.aim)]
        return plan._replace(period=settled(attempts, "The likelihood kernel", "Use a part of the window."))

    def planned_like(self, fullest: "Task") -> tuple["Task", Plan]:
        """Under a trace: a plan in the shapes that a concrete task needs, and this task within their limits."""
        plan, scene = next(fullest.plans()), jax.tree.map(jnp.asarray, self.scene)
        if self.is_thinned:
            finest = FINER_THAN_PLANNED * lowest_waves(plan.frequencies, self.window.dim).radius / float(plan.period)
            scene = scene._replace(
                finest=finest, widest=float(np.max(2 * fullest.scene.sides / plan.counts)) * (1 + 1e-4)
            )
        task = self._replace(decay=jax.tree.map(jnp.asarray, self.decay), scene=scene)
        return task, planning.with_cells(plan, task.decay, scene, self.patterns.points.shape[-2], self.aim)

    def error_of(self, plan: Plan) -> Any:
        """Of a plan that was made for another model, before the tiles have told theirs."""
        layout = plan.counts.astype(plan.period.dtype), plan.period[None]
        return (_errors_within if not self.is_concrete or not is_concrete(layout) else planning.expected_errors)(
            self.decay, self.scene, plan.frequencies, *layout
        )[0]

    def values(self, evaluate: Callable[[Plan], Likelihoods]) -> Array:
        """The log-densities from the first plan under which they are accurate enough."""

        def attempts() -> Iterator[tuple[Any, Any, Any]]:
            for plan in self.plans():
                if self.is_concrete and plan.error > self.tolerance:
                    yield None, plan.error, self.tolerance
                    return
                values, leaks = evaluate(plan)
                yield (
                    values,
                    plan.error + (leaks if (known := concrete(leaks)) is None else np.asarray(known)),
                    self.tolerance,
                )

        return self.accuracy.settled(attempts())


_errors_within = compiled("frequencies")(planning.expected_errors)


def _fullest_tile(patterns: Pattern, window: Window, counts: np.ndarray) -> int:
    """Room for the most points that a tile has, and for a few that rounding may move into it."""
    with eagerly_if_concrete(window):
        enclosure, fullest = Enclosure(*jax.device_get(_enclosure(window))), 0
    batches: Any = np.asarray(patterns.points).reshape(patterns.size.size, -1, len(counts))
    for points, size in zip(batches, np.asarray(patterns.size).ravel(), strict=True):
        cells = ((enclosure.offsets(points[:size]) / enclosure.sides + 0.5) * counts).astype(int).clip(0, counts - 1)
        corners = np.stack(np.meshgrid(*[[0, 1]] * len(counts)), -1).reshape(-1, 1, len(counts))
        tiles = np.ravel_multi_index(tuple((cells + corners).reshape(-1, len(counts)).T), counts + 1)
        fullest = max(fullest, np.unique(tiles, return_counts=True)[1].max(initial=0))
    return min(16 * (int(fullest + 2) // 16 + 1), max(batches.shape[1], 1))


@compiled()
def _enclosure(window: Window) -> Enclosure:
    return jax.tree.map(jnp.asarray, window.enclosure)
