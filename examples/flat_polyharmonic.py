"""Figures 2 to 4 of Extended L-ensembles: repulsion grows with β, on 800 Gaussian points with 28 expected."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdpp
from _command_line import make_parser
from jdpp import plot

jax.config.update("jax_enable_x64", True)


def draw(quick: bool) -> plt.Figure:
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


def main() -> None:
    arguments = make_parser(__doc__, quick="200 points and one β").parse_args()
    draw(arguments.quick).savefig(arguments.output / "flat_polyharmonic.png", dpi=80)


if __name__ == "__main__":
    main()
