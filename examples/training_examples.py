"""Choosing which examples to label: the held-out accuracy of a classifier, beside uniform picks.

The data ships with scikit-learn: Alpaydin and Kaynak, Optical Recognition of Handwritten Digits, and Wolberg, Street
and Mangasarian, Breast Cancer Wisconsin (both UCI, CC BY 4.0). No method sees a label.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import pdist
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale

import jdpp
from _command_line import make_parser

SIZES = [10, 20, 40, 80, 160]
METHODS = ["uniform", "select, cosine", "select, Gaussian kernel"]


def orders(pool: np.ndarray) -> list[np.ndarray]:
    """The first k of a greedy order are the picks at size k. The pool comes shuffled, so its own order is uniform."""
    kernel = jdpp.kernels.Gaussian(float(np.median(pdist(pool))))
    return [np.arange(SIZES[-1]), jdpp.select(pool, SIZES[-1]), jdpp.select(pool, SIZES[-1], kernel=kernel)]


def one_split(features: np.ndarray, labels: np.ndarray, seed: int) -> np.ndarray:
    """The accuracy by method and size."""
    pool, held_out, known, wanted = train_test_split(features, labels, test_size=0.4, random_state=seed)

    def accuracy(items: np.ndarray) -> float:
        if len(set(known[items])) == 1:
            return np.mean(wanted == known[items[0]])
        return LogisticRegression(max_iter=1000).fit(pool[items], known[items]).score(held_out, wanted)

    return np.array([[accuracy(order[:size]) for size in SIZES] for order in orders(pool)])


def main(splits: int, output: Path) -> None:
    digits, tumours = load_digits(), load_breast_cancer()
    datasets = {
        "digits": (scale(digits.data, with_std=False) / 4, digits.target),
        "breast cancer": (scale(tumours.data), tumours.target),
    }
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for ax, (title, data) in zip(axes, datasets.items(), strict=True):
        results = 100 * np.array([one_split(*data, seed) for seed in range(splits)])
        means, errors = results.mean(axis=0), results.std(axis=0) / splits**0.5
        print(f"\n{title + ', % right':26}" + "".join(f"{size:>12}" for size in SIZES))
        for name, mean, error in zip(METHODS, means, errors, strict=True):
            print(f"{name:26}" + "".join(f"{m:6.1f} ± {e:.1f}" for m, e in zip(mean, error, strict=True)))
            ax.errorbar(SIZES, mean, error, marker=".", label=name)
        ax.set(title=title, xscale="log", xlabel="labelled examples", ylabel="held-out accuracy, %")
        ax.set_xticks(SIZES, map(str, SIZES))
        ax.minorticks_off()
    axes[0].legend()
    figure.savefig(output / "training_examples.png", dpi=90)
    print(f"\nSaved {output / 'training_examples.png'}")


if __name__ == "__main__":
    options = make_parser(__doc__, quick="use one split").parse_args()
    main(1 if options.quick else 30, options.output)
