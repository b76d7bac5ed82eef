"""The figures of Fanuel and Bardenet: Nonparametric estimation of continuous DPPs with kernel methods.

The patterns are draws of the paper's model, the Gaussian one of range 0.05 in the unit square.
"""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from _figures import draw_figures
from jdpp import continuous, plot
from jdpp.learning import fit_continuous

jax.config.update("jax_enable_x64", True)

KEY, SQUARE, TRUTH = jax.random.key(0), continuous.Box([0, 0], [1, 1]), continuous.Gaussian(100, 0.05)


def grid(side: int, margin: float = 0) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(margin, 1 - margin, side)] * 2), axis=-1).reshape(-1, 2)


@functools.cache
def patterns(intensity: int, quick: bool) -> list[np.ndarray]:
    if quick:
        return list(grid(3, 0.2) + np.random.default_rng(0).uniform(-0.1, 0.1, (10, 9, 2)))
    return continuous.sample(jax.random.key(2), continuous.Gaussian(intensity, 0.05), SQUARE, shape=10).to_list()


def nodes(quick: bool) -> np.ndarray:
    return np.asarray(SQUARE.uniform(KEY, 50 if quick else 1000))


@functools.cache
def fitted(
    quick: bool, count: int, bandwidth: float, penalty: float, intensity: int = 100
) -> tuple[continuous.FiniteRank, continuous.KernelEstimate]:
    """Algorithm 1 on 1,000 uniform points, and algorithm 2 on 10,000, whose noise then hides nothing."""
    # Every quick fit is the same one.
    if quick and (count, bandwidth, penalty, intensity) != (1, 0.1, 0.1, 100):
        return fitted(quick, 1, 0.1, 0.1)
    options = {"bandwidth": bandwidth, "penalty": penalty, "quadrature": nodes(quick)}
    model = fit_continuous(KEY, patterns(intensity, quick)[:count], SQUARE, **options).model
    return model, continuous.correlation_estimate(jax.random.key(1), model, 1000 if quick else 10_000)


def show_intensity(ax: Axes, kernel: continuous.KernelEstimate, title: str, top: float | None = None) -> np.ndarray:
    intensity = np.asarray(kernel.intensity(grid(100))).reshape(100, 100)
    image = ax.imshow(intensity, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=top or np.quantile(intensity, 0.99))
    if top is None:
        plt.colorbar(image, extend="max")
    ax.set(title=title, xticks=[], yticks=[])
    print(f"  {title}: {intensity[20:80, 20:80].mean():.1f} ± {intensity[20:80, 20:80].std():.1f} inside")
    return intensity


def one_pattern(quick: bool) -> Figure:
    figure, axes = plt.subplots(2, 3, figsize=(11.5, 6.2), layout="constrained")
    for (top, bottom), (intensity, penalty) in zip(axes.T, [(50, 0.1), (100, 0.1), (100, 0.01)], strict=True):
        (model, kernel), points = fitted(quick, 1, 0.1, penalty, intensity), patterns(intensity, quick)[0]
        on_nodes, on_points = (np.diag(model.likelihood_kernel(x, x)) for x in (nodes(quick), points))
        colours, name = {"vmin": 0, "vmax": max(on_nodes.max(), on_points.max())}, f"ρ = {intensity}, λ = {penalty}"
        top.scatter(*nodes(quick).T, c=on_nodes, marker="+", s=14, linewidths=0.8, **colours)
        plt.colorbar(top.scatter(*points.T, c=on_points, marker="h", s=50, edgecolors="k", **colours))
        top.set(title=f"{name}: a(x, x)", aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
        show_intensity(bottom, kernel, f"{name}: intensity")
    return figure


def show_kernels(axes: list[Axes], kernel: continuous.KernelEstimate, points: np.ndarray) -> list[np.ndarray]:
    matrices = [np.asarray(function(points, points)) for function in (kernel, TRUTH.correlation_kernel)]
    for ax, matrix, title in zip(axes, matrices, ["learnt K on a 30 × 30 grid", "true K"], strict=True):
        top = np.quantile(np.diag(matrix), 0.9)
        plt.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-top, vmax=top), ax=ax)
        ax.set(title=title, xticks=[], yticks=[])
    return matrices


def spectrum(quick: bool) -> Figure:
    (model, kernel), points = fitted(quick, 1, 0.1, 0.1), patterns(100, quick)[0]
    both = np.vstack([points, nodes(quick)])
    values = np.linalg.eigvalsh(model.likelihood_kernel(both, both))[::-1]
    print(f"  rank {np.sum(values > 1e-12 * values[0])} of {len(both)}, for {len(points)} points")
    figure, (left, *others) = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    left.semilogy(np.abs(values[:200]), ".")
    left.set(title="largest eigenvalues of a on points and nodes")
    show_kernels(others, kernel, grid(30))
    return figure


def several_patterns(quick: bool) -> Figure:
    figure, axes = plt.subplots(2, 4, figsize=(13.5, 5.2), height_ratios=[3, 2], sharey="row", layout="constrained")
    for (top, bottom), (count, bandwidth) in zip(axes.T, [(3, 0.1), (10, 0.1), (10, 0.15), (3, 0.05)], strict=True):
        kernel = fitted(quick, count, bandwidth, 1e-4)[1]
        bottom.semilogy(show_intensity(top, kernel, f"{count} patterns, σ = {bandwidth}", 200).T.ravel(), linewidth=0.4)
        bottom.axhline(100, color="k", linestyle="--")
        bottom.set(xlabel="grid point, column by column")
    figure.colorbar(axes[0, 0].images[0], ax=axes[0], extend="max", label="intensity")
    axes[1, 0].set_ylabel("intensity")
    return figure


def correlation(quick: bool) -> Figure:
    figure, (*maps, right) = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    points = grid(30, 0.2)
    matrices, distances = (
        show_kernels(maps, fitted(quick, 10, 0.1, 1e-4)[1], points),
        np.hypot(*(points - points[400]).T),
    )
    for matrix, name in zip(matrices, ["learnt", "true"], strict=True):
        print(f"  {name}: {matrix[400, 400]:.1f} at the point shown, {np.diag(matrix).mean():.1f} on average")
        right.plot(distances, matrix[400], ".", markersize=3, label=name)
    right.set(title="row 400 of both", xlabel="distance")
    right.legend(frameon=False)
    return figure


def whitened(model: continuous.FiniteRank, points: np.ndarray) -> np.ndarray:
    """The paper's B, from a(xᵢ, xⱼ) = Rᵀ B R, where Rᵀ R is the Gram matrix of the points."""
    gram = np.exp(-np.sum((points[:, None] - points[None]) ** 2, axis=2) / (2 * 0.1**2))
    inverse = np.linalg.inv(np.linalg.cholesky(gram))
    return inverse @ np.asarray(model.likelihood_kernel(points, points)) @ inverse.T


def picard(quick: bool) -> Figure:
    points = patterns(100, quick)[0]
    fit = functools.partial(fit_continuous, KEY, points, SQUARE, bandwidth=0.1, penalty=0.1)
    exact, iterate = (
        fit(method="closed_form"),
        functools.partial(fit, method="picard", quadrature=points, tolerance=1e-7),
    )
    finished, target = iterate(), whitened(exact.model, points)
    steps = range(2 if quick else len(finished.history))
    errors = [np.linalg.norm(whitened(iterate(max_steps=count).model, points) - target) for count in steps]
    errors = np.array(errors) / np.linalg.norm(target)
    print(
        f"  relative error {errors[-1]:.1e} after {steps[-1]} steps; largest rise {np.diff(finished.history).max():.1e}"
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.semilogy(steps, errors, marker=".")
    left.set(xlabel="step", ylabel="relative error of B")
    plot.history(finished, ax=right, marker=".", label="Picard")
    right.axhline(float(exact.history[0]), color="tab:red", label="closed form")
    right.legend()
    return figure


if __name__ == "__main__":
    figures = {"1-3": one_pattern, "2": spectrum, "4-5": several_patterns, "6": correlation, "7": picard}
    draw_figures("continuous", __doc__, figures)
