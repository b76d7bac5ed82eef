"""The figures of Barthelmé, Tremblay, Usevich and Amblard: Determinantal point processes in the flat limit."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jdpp
from _figures import draw_figures
from jdpp import flat, kernels, plot

jax.config.update("jax_enable_x64", True)


def second_of_order_2(r: jax.Array) -> jax.Array:
    return jnp.sin(r + jnp.pi / 4) * jnp.exp(-r)


EPSILONS = [4, 1.5, 0.5, 0.1]
KERNELS = {
    "exp(-r)": kernels.Exponential,
    "(1 + r) exp(-r)": lambda length: kernels.Matern(1.5, length * 3**0.5),
    "sin(r + π/4) exp(-r)": lambda length: kernels.Radial(second_of_order_2, length),
    "(3 + 3r + r²) exp(-r)": lambda length: kernels.Matern(2.5, length * 5**0.5),
    "exp(-r²)": lambda length: kernels.Gaussian(length / 2**0.5),
}


def process(name: str, points: np.ndarray, size: int, epsilon: jax.Array) -> jdpp.Process:
    if name == "exp(-r²)":
        return jdpp.flat_limit_expand(KERNELS[name](1.0), points, size=size, epsilon=epsilon)
    return jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(KERNELS[name](1 / epsilon), points)), size)


def sweep(statistic: Callable, name: str, points: np.ndarray, size: int, epsilons: Sequence = EPSILONS) -> np.ndarray:
    """The statistic at each ε, in one `vmap`, and then in the limit."""
    along = jax.jit(jax.vmap(lambda epsilon: statistic(process(name, points, size, epsilon))))(jnp.array(epsilons))
    return np.vstack([along, statistic(jdpp.flat_limit_expand(KERNELS[name](1.0), points, size=size))])


def show(ax: plt.Axes, x: np.ndarray, curves: np.ndarray, marker: str) -> None:
    for epsilon, curve, shade in zip(EPSILONS, curves, np.linspace(0.3, 1, 4), strict=False):
        ax.plot(x, curve, marker=marker, color=plt.colormaps["Blues"](shade), label=f"ε = {epsilon}")
    ax.plot(x, curves[-1], "--", marker=marker, color="C3", label="limit")
    print("  largest distance to the limit:", *(f"{np.abs(curve - curves[-1]).max():.1e}" for curve in curves[:-1]))


def convergence(quick: bool) -> Figure:
    rng, names = np.random.default_rng(0), list(KERNELS)[: 1 if quick else None]
    grid, line, square = np.linspace(0, 1, 200), np.sort(rng.random(20)), rng.random((20, 2))
    square = square[np.argsort(np.linalg.norm(square - 0.5, axis=1))]
    figure, axes = plt.subplots(4, len(names), figsize=(2.7 * len(names), 9.5), squeeze=False, layout="constrained")
    for name, column in zip(names, axes.T, strict=True):
        print(name)
        column[0].set_title(name)
        densities = sweep(lambda dpp: flat.conditional_density(dpp, range(4)), name, np.r_[0.1, 0.3, 0.5, 0.9, grid], 5)
        show(column[0], grid, densities[:, 4:] * len(grid), "")
        epsilons = np.geomspace(4, 1e-5 if name == "exp(-r²)" else 0.05, 12)
        along = sweep(jdpp.inclusion_probabilities, name, line, 5, [*epsilons, *EPSILONS])
        show(column[1], line, along[len(epsilons) :], ".")
        column[3].loglog(epsilons, np.abs(along[: len(epsilons)] - along[-1]).max(axis=1), ".-", color="k")
        column[3].set_xlabel("ε")
        column[2].set_xlabel("rank by distance from the centre")
        if name.startswith("sin"):
            column[2].text(0.5, 0.5, "This kernel is not\npositive definite\nin the plane.", ha="center", va="center")
            column[2].set_axis_off()
        elif not quick:
            show(column[2], np.arange(20), sweep(jdpp.inclusion_probabilities, name, square, 7), ".")
    labels = ["density of a fifth point", "inclusion, 5 on a line", "inclusion, 7 in a square", "distance, 5 on a line"]
    for ax, label in zip(axes[:, 0], labels, strict=True):
        ax.set_ylabel(label)
    figure.legend(*axes[0, -1].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def triangle(ab: float, ac: float, bc: float) -> np.ndarray:
    x = (ab**2 + ac**2 - bc**2) / (2 * ab)
    return np.array([[0, 0], [ab, 0], [x, np.sqrt(ac**2 - x**2)]])


def two_triples(quick: bool) -> Figure:
    """The paper's two matrices at ε = 10 give five of the six distances."""
    close, spread = (triangle(*np.sqrt(-np.log(entries)) / 10) for entries in ([0.61, 0.8, 0.71], [1e-4, 0.14, 0.01]))
    points, triples = np.r_[close + 0.2, spread + 0.55], [[0, 1, 2], [3, 4, 5]]
    epsilons = np.geomspace(10, 0.05, 3 if quick else 40)
    matrices = [jdpp.as_dense(jdpp.Gram(KERNELS["exp(-r²)"](1 / epsilon), points)) for epsilon in epsilons]
    minors = np.exp([jdpp.log_prob(dpp, triples) + jdpp.log_normalizer(dpp) for dpp in map(jdpp.LEnsemble, matrices)])
    limit = np.exp(np.diff(jdpp.log_prob(jdpp.flat_limit_expand(kernels.Gaussian(), points, size=3), triples))[0])
    print(f"  determinants at ε = 10: {minors[0].round(2)}; their ratio in the limit: {limit:.0f}")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    left.scatter(*np.random.default_rng(0).random((100, 2)).T, s=8, color="0.8")
    for items, minor, colour, name in zip(triples, minors.T, ["C0", "C3"], ["close", "spread"], strict=True):
        left.scatter(*points[items].T, color=colour)
        middle.loglog(epsilons, minor, color=colour, label=name)
    right.semilogx(epsilons, minors[:, 1] / minors[:, 0], color="k")
    right.axhline(limit, color="C3", linestyle="--", label="flat limit")
    left.set(aspect="equal", title="two subsets of three")
    for ax, title in ((middle, "determinants"), (right, "their ratio")):
        ax.set(xlabel="ε", title=title)
        ax.legend(frameon=False)
    return figure


def parabola(quick: bool) -> Figure:
    x, curve = np.linspace(-1, 1, 6), np.linspace(-1.05, 1.05)
    points, subsets = np.vstack([np.c_[x, x**2], [0.5, 0.6]]), [list(range(6)), list(range(1, 7))]
    probabilities = {
        name: np.exp(jdpp.log_prob(jdpp.flat_limit_expand(KERNELS[name](1.0), points, size=6), subsets))
        for name in list(KERNELS)[: 1 if quick else None]
        if not name.startswith("sin")
    }
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for index, (ax, title) in enumerate(zip(axes, ["all on the parabola", "one off it"], strict=True)):
        ax.plot(curve, curve**2, color="0.8", zorder=0)
        ax.scatter(*points.T, s=60, facecolor="white", edgecolor="0.3")
        plot.subset(subsets[index], points, ax=ax)
        lines = [f"{name}: {pair[index]:.4f}" for name, pair in probabilities.items()]
        ax.set(title=title, xlabel="\n".join(lines))
        print(title, *lines, sep="\n  ")
    return figure


def eighth_point(quick: bool) -> Figure:
    side, names = 6 if quick else 36, list(KERNELS)[: 1 if quick else 2]
    given = np.random.default_rng(3).uniform(0.05, 0.95, (7, 2))
    cells = (np.stack(np.meshgrid(*[np.arange(side)] * 2), axis=-1).reshape(-1, 2) + 0.5) / side
    figure, rows = plt.subplots(len(names), 5, figsize=(13, 2.9 * len(names)), squeeze=False, layout="constrained")
    for name, axes in zip(names, rows, strict=True):
        laws = sweep(lambda dpp: flat.conditional_density(dpp, range(7)), name, np.r_[given, cells], 8)
        densities = laws[:, 7:].reshape(-1, side, side) * side**2
        for ax, density, title in zip(axes, densities, [*(f"ε = {x}" for x in EPSILONS), "limit"], strict=True):
            image = ax.imshow(density, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=densities.max())
            ax.scatter(*given.T, color="C3", s=18)
            ax.set(title=title, xticks=[], yticks=[])
        axes[0].set_ylabel(name)
        figure.colorbar(image, ax=axes)
        print(f"  {name}: total variation", (np.abs(densities - densities[-1]).mean((1, 2)) / 2).round(3))
    return figure


if __name__ == "__main__":
    draw_figures("flat", __doc__, {"1-2": two_triples, "3": parabola, "4-5-8": convergence, "6-7": eighth_point})
