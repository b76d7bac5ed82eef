"""Section 4.5 of Poinas, On determinantal point processes with nonsymmetric kernels: attractive couplings on a grid.

Each row is a kernel on the 31 × 31 grid. It shows a pair drawn from the attractive coupling, the probability that
each cell is in the second pattern given the first, and how strength and reach shape the attraction.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

import jdpp
import jdpp.plot
from _command_line import make_parser
from jdpp import nonsymmetric

jax.config.update("jax_enable_x64", True)

# The paper's kernels, each with the reach that its pair is drawn at.
KERNELS = {
    "Gaussian": (jdpp.kernels.Gaussian(0.009**0.5, scale=0.02), 1.2),
    "Cauchy": (jdpp.kernels.Cauchy(1.1, 0.075, scale=0.02), 1.0),
}
SETTINGS = [(1.0, 1.0), (0.3, 1.0), (1.0, 1.2), (1.0, 1.5)]


def show_heat(ax: Axes, heat: np.ndarray, first: np.ndarray, side: int) -> None:
    """The second pattern's inclusion probabilities, under the points of the first."""
    edge = 0.5 / (side - 1)
    colours = LogNorm(max(heat.min(), 1e-3), heat.max())
    image = ax.imshow(heat.reshape(side, side), origin="lower", extent=(-edge, 1 + edge) * 2, norm=colours)
    plt.colorbar(image, ax=ax, shrink=0.85)
    ax.scatter(first[:, 0], first[:, 1], s=60, facecolors="none", edgecolors="w")


def show_profiles(ax: Axes, dpp: jdpp.Marginal, side: int) -> None:
    """The cross pair correlation between the centre and the cells to its right."""
    centre = side * side // 2
    cells = centre + np.arange(side // 2)
    density = np.diagonal(jdpp.as_dense(dpp.K))
    for strength, reach in SETTINGS:
        covariance = nonsymmetric.cross_covariance(nonsymmetric.attractive_coupling(dpp, strength, reach=reach))
        correlation = 1 + np.asarray(covariance)[centre, cells] / (density[centre] * density[cells])
        ax.semilogy((cells - centre) / (side - 1), correlation, label=f"strength {strength:g}, reach {reach:g}")
    ax.set(xlabel="distance", title="cross pair correlation")
    ax.legend(frameon=False)


def main() -> None:
    arguments = make_parser(__doc__, quick="an 11 × 11 grid").parse_args()
    side = 11 if arguments.quick else 31
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)

    figure, rows = plt.subplots(2, 3, figsize=(13, 8.2), layout="constrained")
    for seed, ((name, (kernel, reach)), (left, middle, right)) in enumerate(zip(KERNELS.items(), rows, strict=True)):
        # A coarser grid keeps the density for each unit of area.
        K = np.asarray(jdpp.as_dense(jdpp.Gram(kernel, grid))) * (30 / (side - 1)) ** 2
        dpp = jdpp.Marginal(K)
        coupling = nonsymmetric.attractive_coupling(dpp, 1.0, reach=reach)
        first, second = nonsymmetric.sample_pair(jax.random.key(seed), coupling, max_size=96)
        heat = np.asarray(nonsymmetric.conditional_inclusion(coupling, first.mask))
        print(
            f"{name}: largest eigenvalue {np.linalg.eigvalsh(K)[-1]:.4f}, sizes {first.size} and {second.size}, "
            f"conditional inclusion {heat.min():.3f} to {heat.max():.3f}, against {K[0, 0]:.3f} alone"
        )
        jdpp.plot.coupling(first, second, grid, ax=left).set_title(f"{name} kernel, strength 1, reach {reach:g}")
        show_heat(middle, heat, grid[first.to_list()], side)
        middle.set_title("P(cell in second, given first)")
        show_profiles(right, dpp, side)
    figure.savefig(arguments.output / "nonsymmetric_couplings.png", dpi=72)


if __name__ == "__main__":
    main()
