"""Pictures of processes, samples and fits. Needs the extra `jdpp[plot]`.

Each function draws on `ax`, or on a new figure, and returns the axes. Points are (n,) or (n, d); of more than
two coordinates the first two are drawn.

>>> import jax, jax.numpy as jnp, jdpp.plot
>>> dpp = jdpp.LEnsemble(jnp.eye(3))
>>> jdpp.plot.size_distribution(dpp).get_xlabel()
'size'
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

import jdpp
from jdpp._base.extras import needs_extra
from jdpp._subset import SubsetLike, as_subset
from jdpp.continuous import Envelope, Model, Window
from jdpp.learning import Fit

with needs_extra("plot"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes

__all__ = ["coupling", "envelope", "history", "inclusion", "intensity", "repulsion", "size_distribution", "subset"]

_GROUND: dict[str, Any] = {"s": 5, "color": "0.78", "linewidths": 0}


def subset(subset: SubsetLike, points: ArrayLike, *, ax: Axes | None = None, **style: Any) -> Axes:
    """One sample over its ground set.

    Args:
        subset: a `Subset`, a boolean mask or indices.
        points: (n, d), or (n,) on a line.
        ax: the axes to draw on; by default those of a new figure.
        **style: for the sample's `scatter`.

    Returns:
        The axes.

    Raises:
        ValueError: for a batch of subsets, or points that do not match.
    """
    ax, plane = _ground_set(points, ax)
    ax.scatter(*plane[_items(subset, len(plane))].T, **{"s": 28, "color": "C3", **style})
    return ax


def inclusion(dpp: jdpp.Process | ArrayLike, points: ArrayLike, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The ground set coloured by a process's inclusion probabilities, or by given ones; on a line, their graph.

    Args:
        dpp: a process, or (n,) probabilities.
        points: (n, d), or (n,) on a line.
        ax: the axes to draw on; by default those of a new figure.
        **style: for `scatter`.

    Returns:
        The axes.

    Raises:
        ValueError: unless there is one point for each item.
    """
    values = np.asarray(jdpp.inclusion_probabilities(dpp) if isinstance(dpp, jdpp.Process) else dpp)
    ax, coordinates = _axes(ax), _coordinates(points, len(values))
    if coordinates.shape[1] == 1:
        ax.scatter(coordinates[:, 0], values, **{"s": 12, **style})
        ax.set_ylabel("inclusion probability")
        return ax
    dots = ax.scatter(coordinates[:, 0], coordinates[:, 1], c=values, **{"s": 18, "linewidths": 0, **style})
    ax.figure.colorbar(dots, ax=ax, label="inclusion probability", shrink=0.8)
    ax.set_aspect("equal")
    return ax


def intensity(model: Model, window: Window, *, resolution: int = 100, ax: Axes | None = None, **style: Any) -> Axes:
    """A continuous model's intensity over a window of one or two dimensions.

    Args:
        model: a continuous model.
        window: the region to draw.
        resolution: the number of cells along each axis.
        ax: the axes to draw on; by default those of a new figure.
        **style: for `pcolormesh`, or on a line for `plot`.

    Returns:
        The axes.

    Raises:
        ValueError: for a window of three dimensions.
    """
    if window.dim > 2:
        raise ValueError(f"An intensity map has one or two dimensions, and this window has {window.dim}.")
    ax = _axes(ax)
    ticks = np.linspace(np.asarray(window.low), np.asarray(window.high), 2 * resolution + 1)[1::2].T
    grid = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, window.dim)
    values = np.where(window.contains(grid), model.intensity(grid), np.nan)
    if window.dim == 1:
        ax.plot(ticks[0], values, **style)
        ax.set_ylabel("intensity")
        return ax
    mesh = ax.pcolormesh(*ticks, values.reshape(resolution, resolution), **style)
    for ring in getattr(window, "rings", ()):
        ax.fill(*ring.T, fill=False, linewidth=0.8)
    ax.figure.colorbar(mesh, ax=ax, label="intensity", shrink=0.8)
    ax.set_aspect("equal")
    return ax


def envelope(test: Envelope, *, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """The result of `continuous.envelope_test` on two axes: the data's curves, and the model's mean and band.

    The model fits if both curves stay in the band. Dots mark where they leave it.

    Args:
        test: what `continuous.envelope_test` returned.
        axes: two axes to draw on; by default those of a new figure.

    Returns:
        The two axes.
    """
    if not isinstance(test, Envelope):
        raise TypeError(f"test must be the result of jdpp.continuous.envelope_test, not {type(test).__name__}.")
    panels = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1] if axes is None else axes
    distances, curves = np.asarray(test.distances), np.stack([test.observed, test.mean, test.low, test.high], axis=1)
    for ax, (observed, mean, low, high), name, poisson in zip(
        panels, curves, ["L(r) - r", "pair correlation"], [0, 1], strict=True
    ):
        ax.fill_between(distances, low, high, color="0.85", label="global envelope")
        ax.axhline(poisson, color="0.5", linestyle=":", label="Poisson")
        ax.plot(distances, mean, "--", color="C0", label="model")
        ax.plot(distances, observed, color="k", label="data")
        outside = (observed < low) | (observed > high)
        ax.scatter(distances[outside], observed[outside], s=18, color="C3", zorder=3)
        ax.set(xlabel="distance r", ylabel=name)
    # A single close pair sends the estimate far up at small distances.
    panels[1].set_ylim(0, 1.1 * max(2, np.median(curves[1, 3]), np.max(curves[1, 0])))
    panels[0].set_title(f"p = {float(test.p_value):.3g}")
    panels[1].legend(loc="lower right", fontsize="small")
    return panels


def size_distribution(dpp: jdpp.Process, *, samples: jdpp.Subset | None = None, ax: Axes | None = None) -> Axes:
    """The law of the size where it is visible, and beside it the sizes of `samples`.

    Args:
        dpp: any process.
        samples: a batch of draws.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    ax, law = _axes(ax), np.asarray(jdpp.size_distribution(dpp))
    visible = np.flatnonzero(law > 1e-4 * law.max())
    sizes = np.arange(visible[0], visible[-1] + 1)
    ax.bar(sizes, law[sizes], color="C0", label="exact")
    if samples is not None:
        seen, counts = np.unique(np.asarray(samples.check().size), return_counts=True)
        ax.plot(seen, counts / counts.sum(), "o", color="C3", markersize=4, label="sampled")
        ax.legend()
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="size", ylabel="probability")
    return ax


def repulsion(
    dpp: jdpp.Process, points: ArrayLike, *, item: int | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """The repulsion index between `item`, by default the most central, and every other, against their distance.

    Args:
        dpp: any process.
        points: (n, d), or (n,) on a line.
        item: the index of one item.
        ax: the axes to draw on; by default those of a new figure.
        **style: for `scatter`.

    Returns:
        The axes.

    Raises:
        ValueError: unless there is one point for each item.
    """
    ax, coordinates = _axes(ax), _coordinates(points, dpp.n)
    central = np.argmin(np.linalg.norm(coordinates - coordinates.mean(axis=0), axis=1))
    [chosen] = _items([central if item is None else item], dpp.n)
    distances = np.linalg.norm(coordinates - coordinates[chosen], axis=1)
    ax.scatter(distances, np.asarray(jdpp.repulsion_index(dpp))[chosen], **{"s": 8, "linewidths": 0, **style})
    ax.set(xlabel="distance", ylabel="repulsion index")
    return ax


def coupling(first: SubsetLike, second: SubsetLike, points: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """A pair of samples over one ground set, with marks that show both where they share an item.

    Args:
        first: a `Subset`, a boolean mask or indices.
        second: likewise.
        points: (n, d), or (n,) on a line.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: for a batch of subsets, or points that do not match.
    """
    ax, plane = _ground_set(points, ax)
    ones, others = plane[_items(first, len(plane))], plane[_items(second, len(plane))]
    ax.scatter(ones[:, 0], ones[:, 1], s=42, facecolors="none", edgecolors="C0", label="first")
    ax.scatter(others[:, 0], others[:, 1], s=14, color="C3", label="second")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2, frameon=False)
    return ax


def history(fit: Fit[Any], *, ax: Axes | None = None, **style: Any) -> Axes:
    """The objective of a fit at each step.

    Args:
        fit: the result of any fit.
        ax: the axes to draw on; by default those of a new figure.
        **style: for `plot`.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    ax.plot(np.asarray(fit.history), **style)
    ax.set(xlabel="step", ylabel="objective")
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _coordinates(points: ArrayLike, n: int | None = None) -> np.ndarray:
    array = np.asarray(points, float)
    if array.ndim not in (1, 2) or n not in (None, len(array)):
        raise ValueError(f"points must have shape ({n or 'n'},) or ({n or 'n'}, d), not {array.shape}.")
    return array.reshape(len(array), -1)


def _ground_set(points: ArrayLike, ax: Axes | None) -> tuple[Axes, np.ndarray]:
    """Draw all points in grey, and return their positions in the plane."""
    coordinates, ax = _coordinates(points), _axes(ax)
    plane = np.pad(coordinates, ((0, 0), (0, 1)))[:, :2]
    ax.scatter(*plane.T, **_GROUND)
    if coordinates.shape[1] == 1:
        ax.set_yticks([])
    else:
        ax.set_aspect("equal")
    return ax, plane


def _items(subset: SubsetLike, n: int) -> list[int]:
    converted = as_subset(subset, n)
    if converted.shape:
        raise ValueError(f"Expected one subset, not a batch of shape {converted.shape}. Index it: subsets[0].")
    return converted.to_list()
