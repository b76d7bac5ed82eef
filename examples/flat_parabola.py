"""Figure 3 of DPPs in the flat limit: a smooth kernel never draws six points of one parabola.

From smoothness order 3, six points in the plane have the weight det(Vandermonde of degree 2)², which vanishes on
any conic. Rougher kernels prefer those six, because they are the more spread out.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdpp
from _command_line import make_parser
from jdpp import kernels, plot

jax.config.update("jax_enable_x64", True)

KERNELS = {
    "exponential": kernels.Exponential(),
    "Gaussian": kernels.Gaussian(),
    "Matérn 3/2": kernels.Matern(1.5),
    "Matérn 5/2": kernels.Matern(2.5),
}


def draw(quick: bool) -> plt.Figure:
    x, curve = np.linspace(-1, 1, 6), np.linspace(-1.05, 1.05)
    points, subsets = np.vstack([np.c_[x, x**2], [0.5, 0.6]]), [list(range(6)), list(range(1, 7))]
    probabilities = {
        name: np.exp(jdpp.log_prob(jdpp.flat_limit_expand(kernel, points, size=6), subsets))
        for name, kernel in list(KERNELS.items())[: 2 if quick else None]
    }
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for index, (ax, title) in enumerate(zip(axes, ["all on the parabola", "one off it"], strict=True)):
        ax.plot(curve, curve**2, color="0.8", zorder=0)
        plot.subset(subsets[index], points, ax=ax)
        lines = [f"{name}: {pair[index]:.4f}" for name, pair in probabilities.items()]
        ax.set(title=title, xlabel="\n".join(lines))
        print(title, *lines, sep="\n  ")
    return figure


def main() -> None:
    arguments = make_parser(__doc__, quick="two kernels").parse_args()
    draw(arguments.quick).savefig(arguments.output / "flat_parabola.png", dpi=80)


if __name__ == "__main__":
    main()
