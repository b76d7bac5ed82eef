"""The nodes and the grid on which the likelihood of a thinned model integrates its probability of retention."""

import math
from typing import NamedTuple

import numpy as np

from jdpp._base.tracing import outside_trace
from jdpp.continuous._bases.radial import ball_volume
from jdpp.continuous._likelihoods.accuracy import Task
from jdpp.continuous._likelihoods.measures import Grid, lowest_waves
from jdpp.continuous._likelihoods.plan import Plan
from jdpp.continuous._windows.window import Window, require_few_nodes

# To a cycle of the highest frequency: the nodes of a Gauss rule for the products of two waves, and the grid's.
GAUSS_NODES, GRID_NODES = 3.5, 8
# A traced model is served up to this many frequencies a point, in tiles of up to this many mean spacings.
TRACED_RESOLUTION, TRACED_SPACINGS = {1: 128, 2: 40, 3: 24}, {1: 64, 2: 12, 3: 8}
# Its largest intensity is guessed to give this many times the points of a pattern, and no fewer than this.
PEAK_TO_MEAN, FEWEST_AT_PEAK = 2, 128


class Resolution(NamedTuple):
    """The spacing of a Gauss rule that is fine enough, and the grid."""

    spacing: float
    grid: Grid

    @classmethod
    def of(cls, window: Window, finest: float, widest: np.ndarray | float) -> "Resolution":
        """For frequencies up to `finest`, in tiles with sides up to `widest`."""
        with outside_trace():
            sides = np.asarray(window.enclosure.sides, float)
        # Similar sizes share compiled code.
        shape = 8 * np.ceil(1.25 ** np.ceil(np.log((GRID_NODES * finest * sides + 3) / 8) / np.log(1.25)))
        require_few_nodes(shape.prod())
        span = np.minimum(8 * np.ceil(((shape - 3) * widest / sides + 5) / 8), shape)
        return cls(1 / (GAUSS_NODES * finest), Grid(tuple(map(int, shape)), tuple(map(int, span))))

    @classmethod
    def of_plan(cls, task: Task, plan: Plan) -> "Resolution":
        """For a concrete plan."""
        finest = lowest_waves(plan.frequencies, task.window.dim).radius / float(plan.period)
        return cls.of(task.window, finest, 2 * task.scene.sides / np.asarray(plan.counts))


def guessed_limits(window: Window, slots: int) -> tuple[float, float]:
    """For a traced model: the highest frequency and the widest tile to provide for."""
    with outside_trace():
        dim, spacing = (
            window.dim,
            (float(window.volume) / max(PEAK_TO_MEAN * slots, FEWEST_AT_PEAK)) ** (1 / window.dim),
        )
    return math.pow(TRACED_RESOLUTION[dim] / ball_volume(dim), 1 / dim) / spacing, TRACED_SPACINGS[dim] * spacing
