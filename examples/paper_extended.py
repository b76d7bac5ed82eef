"""The figures of Tremblay, Barthelmé, Usevich and Amblard: Extended L-ensembles."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

import jdpp
from _figures import draw_figures
from jdpp import continuous, flat, graphs, plot

jax.config.update("jax_enable_x64", True)


def forest(quick: bool) -> Figure:
    """A forest is a spanning tree of the graph with one more node, which every node joins with weight q."""
    n, q, count = 60, 0.5, 200 if quick else 20_000
    points = np.random.default_rng(0).random((n, 2))
    triangles = np.sort(Delaunay(points).simplices)
    edges = np.unique(np.concatenate([triangles[:, pair] for pair in ([0, 1], [0, 2], [1, 2])]), axis=0)
    edges = edges[np.linalg.norm(np.subtract(*points[edges.T]), axis=1) < 0.3]
    joined, weights = np.r_[edges, np.c_[np.arange(n), np.full(n, n)]], np.r_[np.ones(len(edges)), np.full(n, q)]
    trees = np.asarray(graphs.sample_tree(jax.random.key(0), joined, n + 1, weights, shape=count).mask)
    incidence = np.subtract(*np.eye(n)[edges.T])
    roots = jdpp.Extended(q * np.linalg.pinv(incidence.T @ incidence, hermitian=True), np.ones((n, 1)))
    expected, found = np.asarray(jdpp.inclusion_probabilities(roots)), trees[:, len(edges) :].mean(axis=0)
    print(f"  largest difference from the extended L-ensemble: {np.abs(found - expected).max():.4f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    left.add_collection(LineCollection(points[edges], colors="0.88", zorder=0))
    left.add_collection(LineCollection(points[edges[trees[0, : len(edges)]]], colors="C0", linewidths=2, zorder=1))
    plot.subset(np.flatnonzero(trees[0, len(edges) :]), points, ax=left).set_title(f"a forest and its roots, q = {q}")
    right.scatter(expected, found, s=14)
    right.axline((expected.min(),) * 2, slope=1, color="0.6", zorder=0)
    right.set(
        xlabel="inclusion probability in the extended L-ensemble",
        ylabel=f"share of {count:,} forests in which it is a root",
    )
    return figure


def repulsion(quick: bool) -> Figure:
    points, betas = np.random.default_rng(0).normal(size=(200 if quick else 800, 2)), [1] if quick else [1, 3, 5, 7]
    distances = np.linalg.norm(points - points[(central := np.argmin(np.linalg.norm(points, axis=1)))], axis=1)
    figure, axes = plt.subplots(
        3, len(betas), figsize=(3 * len(betas), 8), sharey="row", squeeze=False, layout="constrained"
    )
    for beta, (top, middle, bottom) in zip(betas, axes.T, strict=True):
        dpp = jdpp.flat.polyharmonic(points, beta, expected_size=28)
        sample, index = jdpp.sample(jax.random.key(1), dpp), np.asarray(jdpp.repulsion_index(dpp))[central]
        plot.subset(sample, points, ax=top).set_title(f"β = {beta}: {sample.size} points")
        middle.scatter(*points.T, c=index, s=10, cmap="magma", vmin=0, vmax=1)
        middle.set(aspect="equal", title="repulsion from the centre")
        plot.repulsion(dpp, points, item=int(central), ax=bottom, s=5).set(xlim=(0, 3), ylabel="")
        print(f"beta = {beta}: the repulsion index is above 1/2 up to distance {distances[index > 0.5].max():.2f}")
    axes[2, 0].set_ylabel("repulsion index")
    return figure


def interpolation(quick: bool) -> Figure:
    rng, (n, sizes, count) = np.random.default_rng(0), (150, [20], 20) if quick else (1000, [15, 30, 60, 120], 200)
    points = rng.uniform(-1, 1, (n, 2))
    values = np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1]) + np.exp(-4 * np.sum((points - 0.3) ** 2, axis=1))
    misses = jax.jit(jax.vmap(lambda design: flat.interpolate(points, values, design, beta=3)(points) - values))
    figure, (*maps, curves) = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
    errors: dict[str, list[np.ndarray]] = {"DPP": [], "uniform": []}
    for size in sizes:
        repulsive = jdpp.sample(jax.random.key(size), flat.polyharmonic(points, 3, size=size), shape=count).indices
        uniform = np.stack([rng.choice(n, size, replace=False) for _ in range(count)]).astype(np.int32)
        for ax, name, designs in zip(maps, errors, [np.asarray(repulsive), uniform], strict=True):
            miss = np.abs(misses(designs))
            rms = np.sqrt(np.mean(miss**2, axis=1))
            errors[name].append(np.quantile(rms, [0.1, 0.5, 0.9]))
            print(f"{size} points, {name}: median root-mean-square error {np.median(rms):.4f}")
            if size == sizes[len(sizes) // 2]:
                typical = np.argsort(rms)[count // 2]
                plot.subset(designs[typical], points, ax=ax, color="black", s=14, zorder=3)
                dots = ax.scatter(*points.T, c=miss[typical], s=22, cmap="YlOrRd", vmin=0, vmax=0.2)
                ax.set_title(f"median {name} design of {size}")
    figure.colorbar(dots, ax=maps, label="absolute error")
    for name, quantiles in errors.items():
        low, median, high = np.transpose(quantiles)
        curves.loglog(sizes, median, "o-", label=name)
        curves.fill_between(sizes, low, high, alpha=0.2)
    curves.set(xlabel="design size", ylabel="root-mean-square error", title="median, and 10% to 90%")
    curves.set_xticks(sizes, map(str, sizes))
    curves.set_xticks([], minor=True)
    curves.legend(frameon=False)
    return figure


def in_a_window(quick: bool) -> Figure:
    field = np.array([[0, 0], [90, 10], [100, 70], [60, 55], [45, 95], [5, 80]], float)
    window, betas, size = continuous.Polygon(field), [1] if quick else [1, 3, 5], 4 if quick else 30
    figure, axes = plt.subplots(1, len(betas) + 1, figsize=(3.2 * len(betas) + 3.6, 3.2), layout="constrained")
    for ax, beta in zip(axes, betas, strict=False):
        model = continuous.polyharmonic(window, beta, size=size)
        ax.fill(*field.T, color="0.92")
        ax.scatter(*np.asarray(continuous.sample(jax.random.key(0), model)).T, s=20, color="C3")
        ax.set(title=f"β = {beta}", aspect="equal", xticks=[], yticks=[])
    plot.intensity(continuous.polyharmonic(window, size=size), window, ax=axes[-1]).set_title("intensity at β = 1")
    return figure


if __name__ == "__main__":
    figures = {"1": forest, "2-4": repulsion, "interpolation": interpolation, "window": in_a_window}
    draw_figures("extended", __doc__, figures)
