"""Coresets of a photograph's colours: how well a few weighted pixels estimate the k-means cost of a palette.

The photograph ships with scikit-learn: china.jpg, by danielbuechele (CC BY 2.0).
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import jdpp
from _command_line import make_parser
from jdpp import estimation


def main() -> None:
    arguments = make_parser(__doc__, quick="fewer pixels and sizes").parse_args()
    sizes = [10, 100] if arguments.quick else [10, 30, 100, 300, 1000, 3000]

    pixels = load_sample_image("china.jpg").reshape(-1, 3)[:: 100 if arguments.quick else 1] / 255
    palettes = np.random.default_rng(0).choice(pixels, (20, 8))
    costs = np.stack([((pixels[:, None] - palette) ** 2).sum(2).min(1) for palette in palettes], axis=1)
    shares = costs / costs.sum(0)  # each column sums to 1, so variances are relative
    # The proposal of a lightweight coreset, which knows nothing of the palettes.
    distances = ((pixels - pixels.mean(0)) ** 2).sum(1)
    uniform = np.full(len(pixels), 1 / len(pixels))
    proposal = (uniform + distances / distances.sum()) / 2

    variances = {
        name: [((shares**2 / chances[:, None]).sum(0) - 1).mean() / size for size in sizes]
        for name, chances in [("uniform", uniform), ("importance", proposal)]
    }
    designs = [estimation.design(size * proposal, pixels, max_size=sizes[-1]) for size in sizes]
    variances["design"] = [float(estimation.variance(dpp, shares).mean()) for dpp in designs]
    seen = [
        float(np.mean((estimation.total(dpp, jdpp.sample(jax.random.key(size), dpp, shape=100), shares) - 1) ** 2))
        for size, dpp in zip(sizes, designs, strict=True)
    ]

    figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    for name, values in variances.items():
        ax.loglog(sizes, values, label=name)
        print(f"{name:>10}:", *(f"{value:.1e} at {size}" for size, value in zip(sizes, values, strict=True)), sep="  ")
    ax.loglog(sizes, seen, "o", color="C2", label="design, seen in 100 draws")
    ax.set(xlabel="pixels in the coreset", ylabel="relative variance of the cost", title="20 palettes of 8 colours")
    ax.legend()
    figure.savefig(arguments.output / "coreset.png", dpi=90)


if __name__ == "__main__":
    main()
