"""The tiles under which a fit evaluates its likelihood, which must be accurate at the estimate."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jdpp._base.tracing import is_concrete, is_tracing, outside_trace
from jdpp.continuous import Gaussian, Inhomogeneous, ParametricFamily, Pattern, Window
from jdpp.continuous._likelihoods.accuracy import BASE_ERROR, Accuracy, Task
from jdpp.continuous._likelihoods.plan import CAUTIONS, Plan
from jdpp.continuous._models.families import fields_of_shape
from jdpp.continuous._windows.window import cast
from jdpp.learning._continuous.families import at_share_of_bound
from jdpp.learning._continuous.maximum import Found, Likelihood, compiled_quickly

# In nats: the error that the likelihood of a single pattern may have in a fit, far below the scatter of its maximum.
FIT_ERROR = 0.05
# The first plan is made for this share of the existence bound, with room for the range to grow up to that bound.
USUAL_SHARE = 0.6
# A traced fit cannot plan again, so it also provides for this share, which needs the most frequencies.
HARDEST_SHARE = 0.08
# A traced fit provides for a trend whose largest intensity is this many times the mean that its slots allow.
PEAK_TO_SLOTS = 1.5


def accuracy_for(batch: Pattern, atol: float | None, num_frequencies: int | None = None) -> Accuracy:
    """Of the likelihood in a fit. The estimates from many patterns are sharper, and so would show a smaller bias."""
    return Accuracy.of(atol, num_frequencies, max(FIT_ERROR / math.sqrt(len(batch)), BASE_ERROR))


def accurately(
    search: Callable[[Likelihood], Found],
    problem_for: Callable[[Any, Task, Plan], Any],
    model: Any,
    batch: Pattern,
    window: Window,
    accuracy: Accuracy,
) -> Any:
    """The result of `search`, under a likelihood that is accurate at the model that it finds.

    A search needs a smooth function, so it keeps one plan: first that for `model`, and then that for what it found.
    Under a trace there is only the first.
    """

    def attempts(model: Any) -> Iterator[tuple[Any, Any, Any]]:
        with compiled_quickly(batch):
            task = model.task(window, batch, accuracy)
        for failures in (0,) if is_tracing() else (0, *range(len(CAUTIONS))):
            if is_tracing():
                roomy, plan = _for_any_range(task).planned_like(
                    _for_any_range(_fullest_task(model, batch, window, accuracy))
                )
            else:
                roomy = task._replace(
                    decay=task.decay.with_room(window.dim, 1 / np.clip(task.decay.peak, USUAL_SHARE, 1))
                )
                plan = next(itertools.islice(roomy.plans(), failures, None))
                if (error := task.error_of(plan) if np.isfinite(plan.error) else np.inf) > task.tolerance:
                    yield None, error, task.tolerance
                    return
            with compiled_quickly(batch):
                problem = problem_for(model, roomy, plan)
            model, result, error = search(Likelihood(problem, batch.points.dtype))
            with compiled_quickly(batch):
                task = model.task(window, batch, accuracy)
            yield result, task.error_of(plan) + error, task.tolerance

    return accuracy.settled(attempts(model))


def _fullest_task(model: Any, batch: Pattern, window: Window, accuracy: Accuracy) -> Task:
    """A concrete one with as many points as the traced patterns have slots, which sets the shapes of their plan."""
    is_thinned = isinstance(model, Inhomogeneous)
    family = model.stationary if is_thinned else model
    shape = {name: getattr(family, name) for name in fields_of_shape(type(family))}
    kind, shape = (
        (type(family), shape) if isinstance(family, ParametricFamily) and is_concrete(shape) else (Gaussian, {})
    )
    with outside_trace():
        intensity = batch.points.shape[1] * (PEAK_TO_SLOTS if is_thinned else 1) / float(window.volume)
        fullest = cast(at_share_of_bound(kind, intensity, USUAL_SHARE, window.dim, shape), batch.points.dtype)
        task = fullest.task(window, batch, accuracy)
    return task._replace(scene=task.scene._replace(fewest=task.scene.most), is_thinned=is_thinned)


def _for_any_range(task: Task) -> Task:
    return task._replace(decay=task.decay.with_room(task.window.dim, 1 / USUAL_SHARE, USUAL_SHARE / HARDEST_SHARE))
