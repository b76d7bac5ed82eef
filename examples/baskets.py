"""Learn which items go together from baskets, and complete a basket.

    python examples/baskets.py [--data apparel-registries.txt] [--quick] [--output DIR]

A symmetric kernel can only make items repel; the skew part of a nonsymmetric one lets them attract. Without --data
the baskets are made up. The real ones are 14,970 Amazon baby registries over 100 apparel items (Gillenwater, Kulesza,
Fox and Taskar, 2014), as published in github.com/cgartrel/scalable-nonsymmetric-DPPs.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdpp
from _command_line import make_parser
from jdpp import learning, plot


def made_up_baskets(count: int) -> jdpp.Baskets:
    """Each basket picks one of six outfits, and takes each of its three pieces with probability 0.6."""
    rng = np.random.default_rng(0)
    outfit = rng.integers(6, size=(count, 1))
    masks = (np.arange(18) // 3 == outfit) & (rng.uniform(size=(count, 18)) < 0.6)
    ids = tuple(f"{piece} {number}" for number in range(1, 7) for piece in ("hat", "shirt", "socks"))
    return jdpp.Baskets(jdpp.Subset.from_mask(masks), ids)


def draw(fits: dict[str, learning.Fit], test: jdpp.Subset, path: Path) -> None:
    """The histories, and for each model how often pairs occur in held-out baskets against how often it expects."""
    figure, (first, *others) = plt.subplots(
        1, 1 + len(fits), figsize=(3.8 * (1 + len(fits)), 3.6), layout="constrained"
    )
    masks = np.asarray(test.mask, float)
    common = np.argsort(-masks.sum(axis=0))[:30]
    rows, columns = (common[side] for side in np.triu_indices(len(common), 1))
    observed = (masks.T @ masks)[rows, columns]
    for index, (ax, (name, fit)) in enumerate(zip(others, fits.items(), strict=True)):
        plot.history(fit, ax=first, label=name, color=f"C{index}", linewidth=0.6)
        expected = len(masks) * np.asarray(jdpp.pair_inclusion_probabilities(fit.model))[rows, columns]
        ax.scatter(expected, observed, s=8, alpha=0.6, color=f"C{index}")
        ax.axline((0, 0), slope=1, color="k", linewidth=0.6)
        limits = (-0.03 * observed.max(), 1.05 * observed.max())
        ax.set(title=name, xlabel="expected baskets with a pair", ylabel="held-out baskets", xlim=limits, ylim=limits)
    first.set(title="objective of each minibatch")
    first.legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = make_parser(__doc__, quick="only the nonsymmetric model, for a few steps")
    parser.add_argument("--data", type=Path, help="any file that jdpp.read_baskets reads")
    arguments = parser.parse_args()

    subsets, ids = jdpp.read_baskets(arguments.data) if arguments.data else made_up_baskets(7000)
    held_out = np.arange(subsets.shape[0]) % 7 == 0
    training, test = subsets[~held_out], subsets[held_out]
    rank, key, steps = 30 if arguments.data else 12, jax.random.key(0), 150 if arguments.quick else 3000
    fits = {"nonsymmetric": learning.fit_low_rank(key, training, rank, skew_rank=rank, max_steps=steps)}
    if not arguments.quick:
        fits["symmetric"] = learning.fit_low_rank(key, training, rank)
        frequencies = np.asarray(training.mask).mean(axis=0)
        models = {name: fit.model for name, fit in fits.items()}
        models["independent"] = jdpp.LEnsemble(np.diag(frequencies / (1 - frequencies)))
        for name, model in models.items():
            print(
                f"{name:>12}: log-likelihood {jdpp.log_prob(model, test).mean():.3f}, "
                f"mean percentile rank {learning.mean_percentile_rank(model, test):.1f}, "
                f"AUC {learning.auc(key, model, test):.3f}"
            )

    jdpp.save(arguments.output / "baskets.jdpp", {"model": fits["nonsymmetric"].model, "ids": ids})
    saved = jdpp.load(arguments.output / "baskets.jdpp")
    scores = np.asarray(learning.next_item_scores(saved["model"], [0]))
    best = ", ".join(f"{saved['ids'][item]} ({scores[item]:.2f})" for item in np.argsort(-scores)[:3])
    print(f"A basket with {ids[0]} most likely lacks: {best}")
    draw(fits, test, arguments.output / "baskets.png")


if __name__ == "__main__":
    main()
