"""Spline interpolation on designs from a polyharmonic DPP, against uniform designs (Extended L-ensembles, 5.4)."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdpp
from _command_line import make_parser
from jdpp import flat, plot

jax.config.update("jax_enable_x64", True)

BETA = 3


def draw(quick: bool) -> plt.Figure:
    rng, (n, sizes, count) = np.random.default_rng(0), (150, [20], 20) if quick else (1000, [15, 30, 60, 120], 200)
    points = rng.uniform(-1, 1, (n, 2))
    values = np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1]) + np.exp(-4 * np.sum((points - 0.3) ** 2, axis=1))
    misses = jax.jit(jax.vmap(lambda design: flat.interpolate(points, values, design, beta=BETA)(points) - values))
    figure, (*maps, curves) = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
    errors: dict[str, list[np.ndarray]] = {"DPP": [], "uniform": []}
    for size in sizes:
        repulsive = jdpp.sample(jax.random.key(size), flat.polyharmonic(points, BETA, size=size), shape=count).indices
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


def main() -> None:
    arguments = make_parser(__doc__, quick="one small design size").parse_args()
    draw(arguments.quick).savefig(arguments.output / "flat_interpolation.png", dpi=80)


if __name__ == "__main__":
    main()
