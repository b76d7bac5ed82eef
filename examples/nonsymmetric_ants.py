"""Does an attractive coupling describe the nests of two ant species better than independence?

The data is that of Harkness and Isham, A bivariate spatial point pattern of ants' nests (1983), published as `ants`
in the R package spatstat.data (GPL-2 or later). Pass a table with columns x, y and marks, and one of the vertices of
its window. With --quick and no paths, the same analysis runs on a small simulated pair.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array

import jdpp
import jdpp.plot
from _command_line import make_parser
from jdpp import nonsymmetric
from jdpp.learning import fit, fit_coupling

jax.config.update("jax_enable_x64", True)

STRENGTHS, REACHES = (0.05, 0.15, 0.3, 0.6, 0.95), (1.0, 1.5, 2.5, 4.0)


class Patterns(NamedTuple):
    """The centres of the grid's cells, in cell widths, and the cells that each species occupies."""

    cells: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def process(self, logs: Array) -> jdpp.LEnsemble:
        """The Gaussian L-ensemble with this log length scale and log scale."""
        return jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(jnp.exp(logs[0]), jnp.exp(logs[1])), self.cells))


def on_grid(nests: Path, window: Path, width: float) -> Patterns:
    """Each nest goes to the nearest cell whose centre is in the window. The commoner species comes first."""
    points, marks = jdpp.read_points(nests, marks=True)
    polygon = jdpp.continuous.Polygon(jdpp.read_points(window))
    ticks = [np.arange(low + width / 2, high, width) for low, high in zip(polygon.low, polygon.high, strict=True)]
    cells = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    cells = cells[np.asarray(polygon.contains(cells))]
    nearest = np.linalg.norm(points[:, None] - cells[None], axis=-1).argmin(axis=1)
    names, counts = np.unique(marks, return_counts=True)
    masks = []
    for index in np.argsort(-counts):
        masks.append(np.isin(np.arange(len(cells)), nearest[np.asarray(marks) == names[index]]))
        print(f"{names[index]}: {counts[index]} nests in {masks[-1].sum()} of {len(cells)} cells")
    return Patterns(cells / width, *masks)


def simulated() -> Patterns:
    """A coupled pair on a small square."""
    cells = np.stack(np.meshgrid(*[np.arange(7.0)] * 2), axis=-1).reshape(-1, 2)
    dpp = Patterns(cells, cells, cells).process(jnp.log(jnp.array([0.8, 0.6])))
    pair = nonsymmetric.sample_pair(jax.random.key(0), nonsymmetric.attractive_coupling(dpp, 0.8, keep=(1.0, 0.6)))
    print("Simulated at strength 0.8")
    return Patterns(cells, *(np.isin(np.arange(len(cells)), side.to_list()) for side in pair))


def coin_log_likelihood(mask: np.ndarray) -> float:
    """Under independent cells of one probability."""
    return float(np.sum(np.log(np.where(mask, mask.mean(), 1 - mask.mean()))))


def compare_to_simulations(patterns: Patterns, null: nonsymmetric.AttractiveCoupling, draws: int) -> None:
    """A Monte Carlo test, because a strength of zero is on the boundary and leaves the reach undefined.

    The statistic is the best gain in log-likelihood over a grid of strengths and reaches, at the null's marginals.
    """

    def coupling(strength: float, reach: float) -> nonsymmetric.Coupling:
        joint = nonsymmetric.attractive_coupling(null.dpp, strength, reach=reach, keep=null.keep).joint
        return nonsymmetric.Coupling(jdpp.to_l_ensemble(joint))

    truths = (0.0, 0.3, 0.6)
    pairs = [
        nonsymmetric.sample_pair(jax.random.key(seed), coupling(strength, 1.0), shape=draws)
        for seed, strength in enumerate(truths)
    ]
    first, second = (np.vstack([patterns[1 + side], *(pair[side].mask for pair in pairs)]) for side in (0, 1))
    settings = [(0.0, 1.0), *((strength, reach) for strength in STRENGTHS for reach in REACHES)]
    scores = np.array([nonsymmetric.log_prob_pair(coupling(*setting), first, second) for setting in settings])
    gains = scores.max(axis=0) - scores[0]
    under_null, *alternatives = gains[1:].reshape(len(truths), draws)
    print(
        f"Monte Carlo p-value from {draws} independent pairs: {(1 + np.sum(under_null >= gains[0])) / (1 + draws):.3f}"
    )
    for strength, alternative in zip(truths[1:], alternatives, strict=True):
        print(
            f"Power at level 5% against strength {strength}: {np.mean(alternative > np.quantile(under_null, 0.95)):.2f}"
        )


def main() -> None:
    parser = make_parser(__doc__, quick="only the coupled fit, for a few steps")
    parser.add_argument("nests", type=Path, nargs="?")
    parser.add_argument("window", type=Path, nargs="?")
    parser.add_argument("--cell", type=float, default=30.0, help="the width of a cell, in the units of the data")
    parser.add_argument("--draws", type=int, default=199, help="simulated pairs for the test; 0 skips it")
    arguments = parser.parse_args()
    if arguments.window is None and (arguments.nests is not None or not arguments.quick):
        parser.error("give the paths of the nests and of the window, or --quick alone for a simulated pair")
    patterns = simulated() if arguments.nests is None else on_grid(arguments.nests, arguments.window, arguments.cell)
    _, first, second = patterns
    start = jnp.log(jnp.array([0.7, first.mean() / (1 - first.mean())]))

    def build(logs: Array) -> jdpp.LEnsemble:
        return patterns.process(logs)

    def report(name: str, log_likelihood: float | Array, parameters: int) -> None:
        print(f"{name:46} log-likelihood {log_likelihood:8.2f}, AIC {2 * parameters - 2 * log_likelihood:7.2f}")

    report("independent cells", coin_log_likelihood(first) + coin_log_likelihood(second), 2)
    options: Any = {"optimizer": optax.adam(0.1), "max_steps": 60} if arguments.quick else {}
    coupled = fit_coupling(build, start, first, second, **options)
    model: Any = coupled.model
    report("attractive coupling", -coupled.history[-1], 5)
    print(
        f"  strength {model.strength:.3f}, reach {model.reach:.2f}, second kept {model.keep[1]:.2f}, "
        f"length scale {model.dpp.L.kernel.lengthscale:.2f} cells, converged {coupled.converged}"
    )
    if not arguments.quick:
        null = fit_coupling(build, start, first, second, strength=0.0, reach=1.0)
        report("independent DPPs, one thinned from the other", -null.history[-1], 3)
        report(
            "independent DPPs, each with its own kernel",
            -sum(fit(build, start, [m]).history[-1] for m in (first, second)),
            4,
        )
        if arguments.draws:
            compare_to_simulations(patterns, null.model, arguments.draws)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    jdpp.plot.coupling(first, second, patterns.cells, ax=left).set_title("nests on the grid")
    jdpp.plot.inclusion(nonsymmetric.conditional_inclusion(model, first), patterns.cells, ax=right, marker="s", s=110)
    right.scatter(*patterns.cells[second].T, s=14, color="C3")
    right.set_title("fitted P(second, given first), and the second species")
    figure.savefig(arguments.output / "nonsymmetric_ants.png", dpi=72)


if __name__ == "__main__":
    main()
