"""Rebuild a photograph from a few of its patches, chosen by a DPP or uniformly.

The experiment of Launay, Galerne and Desolneux, section 4.3. The photograph ships with scikit-learn: china.jpg, by
danielbuechele on Flickr (CC BY 2.0).
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d, reconstruct_from_patches_2d
from sklearn.metrics import pairwise_distances, pairwise_distances_argmin

import jdpp
from _command_line import make_parser

PATCH = (7, 7)


def rebuild(patches: np.ndarray, chosen: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Replace each patch by the nearest chosen one, and average where they overlap."""
    nearest = chosen[pairwise_distances_argmin(patches, chosen)]
    return reconstruct_from_patches_2d(nearest.reshape(-1, *PATCH, 3), shape)


def main(shrink: int, candidates: int, sizes: list[int], repeats: int, output: Path) -> None:
    photograph = load_sample_image("china.jpg")[:424] / 255
    image = photograph.reshape(424 // shrink, shrink, -1, shrink, 3).mean(axis=(1, 3))
    patches = extract_patches_2d(image, PATCH).reshape(-1, PATCH[0] * PATCH[1] * 3)
    rng = np.random.default_rng(0)
    ground = patches[rng.choice(len(patches), candidates, replace=False)]
    kernel = jdpp.kernels.Gaussian(lengthscale=np.median(pairwise_distances(ground)))
    spectral = jdpp.to_spectral(jdpp.LEnsemble(jdpp.Gram(kernel, ground)))

    figure, axes = plt.subplots(2, len(sizes) + 1, figsize=(3.1 * len(sizes) + 3.1, 4.6), layout="constrained")
    errors: dict[str, list[np.ndarray]] = {"DPP": [], "uniform": []}
    for column, size in enumerate(sizes):
        choices = {
            "DPP": jdpp.sample(jax.random.key(size), jdpp.FixedSize(spectral, size), shape=(repeats,)).to_list(),
            "uniform": [rng.choice(candidates, size, replace=False) for _ in range(repeats)],
        }
        for row, (name, samples) in enumerate(choices.items()):
            rebuilt = [rebuild(patches, ground[items], image.shape) for items in samples]
            errors[name].append(np.array([np.sqrt(np.mean((picture - image) ** 2)) for picture in rebuilt]))
            typical = np.argsort(errors[name][-1])[repeats // 2]
            axes[row, column + 1].imshow(rebuilt[typical])
            axes[row, column + 1].set_title(f"{name}, {size} patches: {errors[name][-1][typical]:.4f}")
        print(f"{size:4} patches, mean RMS error: " + ", ".join(f"{k} {v[-1].mean():.4f}" for k, v in errors.items()))

    axes[0, 0].imshow(image)
    axes[0, 0].set_title("original")
    for ax in [axes[0, 0], *axes[:, 1:].ravel()]:
        ax.set_axis_off()
    for name, values in errors.items():
        axes[1, 0].errorbar(sizes, np.mean(values, axis=1), np.std(values, axis=1), capsize=3, label=name)
    axes[1, 0].set(xscale="log", xlabel="patches", ylabel="RMS error ± deviation")
    axes[1, 0].legend()
    figure.savefig(output / "image_patches.jpg", dpi=85)


if __name__ == "__main__":
    options = make_parser(__doc__, quick="a smaller picture and one size").parse_args()
    main(*((8, 200, [5], 2) if options.quick else (4, 2000, [5, 25, 100], 15)), options.output)
