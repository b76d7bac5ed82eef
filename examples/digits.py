"""Diverse samples of handwritten digits, and how much better they cover the data than uniform ones.

The data ships with scikit-learn: Alpaydin and Kaynak, Optical Recognition of Handwritten Digits (UCI, CC BY 4.0).
"""

import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.manifold import SpectralEmbedding
from sklearn.metrics import pairwise_distances

import jdpp
from _command_line import make_parser

SIZE = 10


def coverage(samples: np.ndarray, distances: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
    """For each sample: how many of the ten digits it shows, and how far the data lies from it."""
    nearest = np.array([distances[items].min(axis=0) for items in samples])
    return {
        "distinct digits": np.array([len(set(row)) for row in labels[samples]]),
        "mean distance to the sample": nearest.mean(axis=1),
        "largest distance to the sample": nearest.max(axis=1),
    }


def draw_picture(images: np.ndarray, samples: dict[str, np.ndarray], scores: dict[str, dict], path: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 2.6), layout="constrained")
    for ax, (name, items) in zip(axes, samples.items(), strict=False):
        ax.imshow(np.block([[np.pad(images[item], 1) for item in row] for row in items[:6]]), cmap="gray_r")
        ax.set(title=f"{name}: the first six samples", xticks=[], yticks=[])
        axes[2].hist(scores[name]["distinct digits"], np.arange(2.5, 11), density=True, alpha=0.6, label=name)
    axes[2].set(xlabel=f"distinct digits in a sample of {SIZE}", ylabel="share of samples")
    axes[2].legend()
    figure.savefig(path, dpi=90)


def main(draws: int, output: Path) -> None:
    digits = load_digits()
    distances = pairwise_distances(digits.data)
    # The smoothest functions on the graph of nearest neighbours. Like the DPP, they never see the labels.
    smooth = SpectralEmbedding(SIZE - 1, n_neighbors=10, random_state=0).fit_transform(digits.data)
    sampler = jdpp.prepare(jdpp.Projection(np.column_stack([np.ones(len(smooth)), smooth])))

    draw = jax.jit(jax.vmap(jdpp.sample, in_axes=(0, None)))
    keys = jax.random.split(jax.random.key(0), draws)
    jax.block_until_ready(draw(keys, sampler))
    start = time.perf_counter()
    subsets = jax.block_until_ready(draw(keys, sampler))
    rate = draws / (time.perf_counter() - start)
    print(f"{draws:,} exact samples of {SIZE} out of {len(distances):,} digits: {rate:,.0f} draws per second\n")

    rng = np.random.default_rng(0)
    samples = {
        "DPP": np.asarray(subsets.check().indices),
        "uniform": np.array([rng.choice(len(distances), SIZE, replace=False) for _ in range(draws)]),
    }
    scores = {name: coverage(items, distances, digits.target) for name, items in samples.items()}
    print(f"{'mean ± standard error':32}{'DPP':>16}{'uniform':>16}")
    for measure in scores["DPP"]:
        cells = (
            f"{values[measure].mean():.2f} ± {values[measure].std() / draws**0.5:.2f}" for values in scores.values()
        )
        print(f"{measure:32}" + "".join(f"{cell:>16}" for cell in cells))
    draw_picture(digits.images, samples, scores, output / "digits.png")
    print(f"\nSaved {output / 'digits.png'}")


if __name__ == "__main__":
    options = make_parser(__doc__, quick="make fewer draws").parse_args()
    main(1_000 if options.quick else 20_000, options.output)
