"""The figures of Launay, Galerne and Desolneux: Exact sampling of DPPs without eigendecomposition.

Figures 1 to 3 and 5 are times, so draw them on an idle machine. The photograph ships with scikit-learn: china.jpg, by
danielbuechele on Flickr (CC BY 2.0).
"""

import functools
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import brentq
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d, reconstruct_from_patches_2d
from sklearn.metrics import pairwise_distances, pairwise_distances_argmin

import jdpp
from _figures import draw_figures

KERNELS, PATCH, ITEMS, FEW_ITEMS = ("random", "Ginibre", "patches", "projection"), (7, 7), 1600, 100
COLOURS = {"spectral": "C0", "thinning": "C3", "sequential": "C2"}


def photograph(shrink: int) -> tuple[np.ndarray, np.ndarray]:
    """The image, and all its patches."""
    image = (load_sample_image("china.jpg")[:424] / 255).reshape(424 // shrink, shrink, -1, shrink, 3).mean(axis=(1, 3))
    return image, extract_patches_2d(image, PATCH).reshape(-1, PATCH[0] * PATCH[1] * 3)


def patch_kernel(patches: np.ndarray) -> jdpp.Gram:
    """exp(-‖P - Q‖² / s²), where s is the median distance."""
    return jdpp.Gram(jdpp.kernels.Gaussian(np.median(pairwise_distances(patches[:1000])) / 2**0.5), patches)


@functools.cache
def spectrum(name: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of L."""
    rng = np.random.default_rng(0)
    if name in ("random", "projection"):
        return 1 / rng.uniform(size=n) - 1, np.linalg.qr(rng.normal(size=(n, n)))[0]
    if name == "Ginibre":
        return np.linalg.eigh(np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 2) / np.pi)
    return np.linalg.eigh(jdpp.as_dense(patch_kernel(rng.choice(photograph(4)[1], n, replace=False))))


def with_eigenvalues(probabilities: np.ndarray, vectors: np.ndarray) -> jdpp.Marginal:
    root = vectors * np.sqrt(probabilities)
    return jdpp.Marginal(root @ root.T)


def process(name: str, n: int, size: int) -> jdpp.Marginal:
    values, vectors = spectrum(name, n)
    if name == "projection":
        return with_eigenvalues(1.0 * (np.arange(n) < size), vectors)
    values = np.maximum(values, 0)
    inverse_scale = np.exp(brentq(lambda s: np.sum(values / (np.exp(s) + values)) - size, -50, 50))
    return with_eigenvalues(values / (inverse_scale + values), vectors)


def show_times(ax: Axes, x: list[float], processes: list[jdpp.Marginal], methods: list[str]) -> None:
    """Of one draw from K with all its set-up: the second of two, since the first may compile."""

    def seconds(dpp: jdpp.Marginal, method: str) -> float:
        start = time.perf_counter()
        jdpp.sample(jax.random.key(0), dpp, method=method, max_size=dpp.n // 2).to_list()
        return time.perf_counter() - start

    for method in methods:
        times = [min(seconds(dpp, method), seconds(dpp, method)) for dpp in processes]
        ax.semilogy(x, times, "o-", color=COLOURS[method], label=method)
        print(f"  {ax.get_title()}, {method}: {np.round(times, 3)}", flush=True)


def sweeps(quick: bool) -> Figure:
    counts, sizes = ([FEW_ITEMS], [20]) if quick else ([200, 400, 800, ITEMS], [10, 50, 200, 400])
    figure, rows = plt.subplots(3, 4, figsize=(12, 7.8), sharey="row", layout="constrained")
    for name, (share, constant, by_size) in zip(KERNELS, rows.T, strict=True):
        methods = list(COLOURS)[: 3 if name == "patches" else 2]
        for ax, title, cases in [
            (share, "4% expected", [(n, n // 25) for n in counts]),
            (constant, "20 expected", [(n, 20) for n in counts]),
            (by_size, f"{counts[-1]:,} items", [(counts[-1], size) for size in sizes]),
        ]:
            ax.set(title=f"{name}, {title}", xlabel="expected size" if ax is by_size else "items")
            show_times(ax, sizes if ax is by_size else counts, [process(name, *case) for case in cases], methods)
    rows[0, 2].legend(frameon=False)
    figure.supylabel("seconds")
    return figure


def dominating(quick: bool) -> Figure:
    figure, axes = plt.subplots(1, 4, figsize=(12, 3), sharey=True, layout="constrained")
    n, sizes = (FEW_ITEMS, [15]) if quick else (ITEMS, [400, 100, 15])
    for ax, name in zip(axes, KERNELS, strict=True):
        for size in sizes:
            q = np.asarray(jdpp.dominating_probabilities(process(name, n, size)))
            ax.semilogy(q, linewidth=0.7, label=f"{size} expected")
            print(f"  {name}, {size} expected: {q.sum():.0f} candidates, largest {q.max():.2f}")
        ax.set(title=name, xlabel="item", ylim=(1e-3, 1.3))
    axes[0].set_ylabel("dominating probability")
    legend = figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    plt.setp(legend.get_lines(), linewidth=2)
    return figure


def largest_eigenvalue(quick: bool) -> Figure:
    n, tops = (FEW_ITEMS, [0.5]) if quick else (ITEMS, [15 / count for count in (150, 50, 30, 21, 17, 16, 15)])
    vectors, rest = spectrum("random", n)[1], np.random.default_rng(0).exponential(size=n - 1)
    spectra = {
        "equal eigenvalues, and zeros": [top * (np.arange(n) < round(15 / top)) for top in tops],
        "one large eigenvalue": [np.r_[top, np.minimum(rest * (15 - top) / rest.sum(), top)] for top in tops],
    }
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
    for ax, (title, values) in zip(axes, spectra.items(), strict=True):
        processes = [with_eigenvalues(probabilities, vectors) for probabilities in values]
        ax.set(title=title, xlabel="largest eigenvalue", ylabel="seconds")
        show_times(ax, tops, processes, ["spectral", "thinning"])
        twin, candidates = ax.twinx(), [jdpp.dominating_probabilities(dpp).sum() for dpp in processes]
        twin.semilogy(tops, candidates, ":", color="0.4")
        twin.set(ylabel="candidates (dotted)", ylim=(10, 2000))
        print("  candidates:", np.round(candidates))
    axes[0].legend(frameon=False, loc="center left")
    return figure


def rebuilt(quick: bool) -> Figure:
    """Each patch is replaced by the nearest chosen one, and overlaps are averaged."""
    (image, patches), rng = photograph(8 if quick else 4), np.random.default_rng(0)
    n, sizes, repeats = (FEW_ITEMS, [5], 2) if quick else (10_000, [5, 25, 100], 15)
    ground = rng.choice(patches, n, replace=False)
    figure, axes = plt.subplots(2, len(sizes) + 1, figsize=(2.9 * len(sizes) + 2.9, 4.4), layout="constrained")
    errors: dict[str, list[np.ndarray]] = {"DPP": [], "uniform": []}
    for column, size in enumerate(sizes, 1):
        # Under this limit the scale comes from a subsample, and needs no eigenvalues.
        with jdpp.dense_limit(2**28):
            dpp = jdpp.rescale(jdpp.LEnsemble(patch_kernel(ground)), size)
        draws = jdpp.sample(jax.random.key(size), dpp, shape=repeats, method="thinning").to_list()
        choices = {"DPP": draws, "uniform": [rng.choice(n, size, replace=False) for _ in range(repeats)]}
        for ax, (name, samples) in zip(axes[:, column], choices.items(), strict=True):
            nearest = (
                ground[items][pairwise_distances_argmin(patches, ground[items])] for items in samples if len(items)
            )
            pictures = [reconstruct_from_patches_2d(x.reshape(-1, *PATCH, 3), image.shape) for x in nearest]
            errors[name].append(np.array([np.sqrt(np.mean((picture - image) ** 2)) for picture in pictures]))
            ax.imshow(pictures[np.argsort(errors[name][-1])[len(pictures) // 2]].clip(0, 1))
            ax.set_title(f"{name}, {size} patches")
            print(f"  {name}, {np.mean(list(map(len, samples))):.1f} patches: RMS error {errors[name][-1].mean():.4f}")
    axes[0, 0].imshow(image)
    for ax in [axes[0, 0], *axes[:, 1:].ravel()]:
        ax.set_axis_off()
    for name, values in errors.items():
        axes[1, 0].errorbar(sizes, list(map(np.mean, values)), list(map(np.std, values)), capsize=3, label=name)
    axes[1, 0].set(xscale="log", xlabel="patches", ylabel="RMS error ± deviation")
    axes[1, 0].legend()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw_figures("thinning", __doc__, {"1-3": sweeps, "4": dominating, "5": largest_eigenvalue, "6": rebuilt})
