"""Figures 4, 5 and 8 of DPPs in the flat limit: L-ensembles of a fixed size approach their limit as ε → 0."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdpp
from _command_line import make_parser
from jdpp import flat, kernels

jax.config.update("jax_enable_x64", True)

EPSILONS = [4, 1.5, 0.5, 0.1]
KERNELS = {
    "exp(-r)": kernels.Exponential,
    "(1 + r) exp(-r)": lambda length: kernels.Matern(1.5, length * 3**0.5),
    "(3 + 3r + r²) exp(-r)": lambda length: kernels.Matern(2.5, length * 5**0.5),
    "exp(-r²)": lambda length: kernels.Gaussian(length / 2**0.5),
}


def processes(name: str, points: np.ndarray, size: int) -> list[jdpp.Process]:
    """The L-ensemble at each ε, then the limit."""
    matrices = [jdpp.as_dense(jdpp.Gram(KERNELS[name](1 / epsilon), points)) for epsilon in EPSILONS]
    limit = jdpp.flat_limit_expand(KERNELS[name](1.0), points, size=size)
    return [*(jdpp.FixedSize(jdpp.LEnsemble(L), size) for L in matrices), limit]


def show(ax: plt.Axes, x: np.ndarray, curves: list[np.ndarray], marker: str) -> None:
    for epsilon, curve, shade in zip(EPSILONS, curves, np.linspace(0.3, 1, 4), strict=False):
        ax.plot(x, curve, marker=marker, color=plt.colormaps["Blues"](shade), label=f"ε = {epsilon}")
    ax.plot(x, curves[-1], "--", marker=marker, color="C3", label="limit")
    print("  largest distance to the limit:", *(f"{np.abs(curve - curves[-1]).max():.1e}" for curve in curves[:-1]))


def draw(quick: bool) -> plt.Figure:
    rng, names = np.random.default_rng(0), list(KERNELS)[: 1 if quick else None]
    grid, line, square = np.linspace(0, 1, 200), np.sort(rng.random(20)), rng.random((20, 2))
    square = square[np.argsort(np.linalg.norm(square - 0.5, axis=1))]
    figure, axes = plt.subplots(3, len(names), figsize=(3 * len(names), 7.5), squeeze=False, layout="constrained")
    for name, column in zip(names, axes.T, strict=True):
        print(name)
        column[0].set_title(name)
        with_given = processes(name, np.concatenate([[0.1, 0.3, 0.5, 0.9], grid]), 5)
        densities = [np.asarray(flat.conditional_density(dpp, range(4)))[4:] * len(grid) for dpp in with_given]
        show(column[0], grid, densities, "")
        panels = [(column[1], line, line, 5), (column[2], np.arange(20), square, 7)]
        for ax, x, points, size in panels[: 1 if quick else 2]:
            show(ax, x, [np.asarray(jdpp.inclusion_probabilities(dpp)) for dpp in processes(name, points, size)], ".")
        column[2].set_xlabel("rank by distance from the centre")
    for ax, label in zip(
        axes[:, 0], ["density of a fifth point", "inclusion, 5 on a line", "inclusion, 7 in a square"], strict=True
    ):
        ax.set_ylabel(label)
    figure.legend(*axes[0, -1].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def main() -> None:
    arguments = make_parser(__doc__, quick="one kernel, on a line only").parse_args()
    draw(arguments.quick).savefig(arguments.output / "flat_convergence.png", dpi=80)


if __name__ == "__main__":
    main()
