"""Figures 1 and 4 of Fanuel and Bardenet: the intensity that the penalised estimator learns from few patterns.

The patterns are draws of the Gaussian model with range 0.05. With --data DIR those of intensity 100 are the
paper's own, rho100_1.csv to rho100_10.csv from github.com/mrfanuel/LearningContinuousDPPs.jl (MIT licence).
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from _command_line import make_parser
from jdpp import continuous, read_points
from jdpp.learning import fit_continuous

jax.config.update("jax_enable_x64", True)

SQUARE = continuous.Box([0, 0], [1, 1])
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 100)] * 2), axis=-1)


def show_intensity(axes: Axes, model: continuous.FiniteRank, title: str) -> np.ndarray:
    """A map of the intensity by algorithm 2, with 1,000 uniform points as in the paper."""
    intensity = np.asarray(continuous.correlation_estimate(jax.random.key(1), model, 1000).intensity(GRID))
    top = np.quantile(intensity, 0.99)
    plt.colorbar(axes.imshow(intensity, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=top), extend="max")
    axes.set_title(title)
    print(f"{title}: mean {intensity[20:80, 20:80].mean():.1f} ± {intensity[20:80, 20:80].std():.1f} inside")
    return intensity


def figure_1(patterns: dict[str, np.ndarray], bandwidth: float, num_points: int, path: Path) -> None:
    """One pattern and a large penalty: the intensity is far too low, and follows the points."""
    figure, rows = plt.subplots(len(patterns), 2, figsize=(9, 3.7 * len(patterns)), squeeze=False, layout="tight")
    nodes = np.asarray(SQUARE.uniform(jax.random.key(0), num_points))
    for (left, right), (name, points) in zip(rows, patterns.items(), strict=True):
        fit = fit_continuous(jax.random.key(0), points, SQUARE, bandwidth=bandwidth, penalty=0.1, quadrature=nodes)
        both = np.vstack([nodes, points])
        diagonal = np.diag(fit.model.likelihood_kernel(both, both))
        colours = {"vmin": 0, "vmax": diagonal.max()}
        left.scatter(*nodes.T, c=diagonal[:num_points], marker="+", s=14, linewidths=0.8, **colours)
        plt.colorbar(left.scatter(*points.T, c=diagonal[num_points:], marker="h", s=50, edgecolors="k", **colours))
        left.set(title=f"{name}: likelihood kernel a(x, x)", aspect="equal", xlim=(0, 1), ylim=(0, 1))
        show_intensity(right, fit.model, f"{name}: intensity")
    figure.savefig(path, dpi=80)


def figure_4(patterns: list[np.ndarray], path: Path) -> None:
    """More patterns and a small penalty: closer to 100, with peaks at the boundary."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.2), height_ratios=[3, 2], layout="tight")
    for (top, bottom), count in zip(axes.T, (3, 10), strict=True):
        options = {"bandwidth": 0.1, "penalty": 1e-4, "quadrature": "uniform"}
        model = fit_continuous(jax.random.key(0), patterns[:count], SQUARE, **options).model
        bottom.plot(show_intensity(top, model, f"{count} patterns: intensity").T.ravel(), linewidth=0.4)
        bottom.axhline(100, color="k", linestyle="--")
        bottom.set(xlabel="grid point, column by column", ylabel="intensity", yscale="log")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = make_parser(__doc__, quick="one small row of figure 1")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    first, fourth = (arguments.output / f"continuous_figure_{number}.png" for number in (1, 4))
    if arguments.quick:
        lattice = GRID[12::25, 12::25].reshape(-1, 2) + np.random.default_rng(0).uniform(-0.1, 0.1, (16, 2))
        return figure_1({"a jittered lattice": lattice}, 0.2, 100, first)
    if arguments.data:
        patterns = [read_points(arguments.data / f"rho100_{number}.csv") for number in range(1, 11)]
    else:
        patterns = continuous.sample(jax.random.key(2), continuous.Gaussian(100, 0.05), SQUARE, shape=10).to_list()
    sparse = continuous.sample(jax.random.key(3), continuous.Gaussian(50, 0.05), SQUARE).to_list()
    figure_1({"ρ = 50": sparse, "ρ = 100": patterns[0]}, 0.1, 1000, first)
    figure_4(patterns, fourth)


if __name__ == "__main__":
    main()
