"""Learning from baskets: quality and time on real registries, and time per step against the number of items.

    python -m benchmarks.baskets [--data apparel-registries.txt] [--only registries|scaling] [--seeds 1]

The data are 14,970 Amazon baby registries over 100 apparel items (Gillenwater et al., 2014), as
published in github.com/cgartrel/scalable-nonsymmetric-DPPs. Every seventh basket, from the first, is held out. The
fits see only the others, and use their defaults.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jdpp
from benchmarks.timing import duration, once, print_device, print_header, print_row
from jdpp import learning


def independent(training: jdpp.Subset) -> jdpp.LEnsemble:
    """Maximum likelihood for items that ignore each other."""
    frequencies = np.asarray(training.mask).mean(axis=0)
    return jdpp.LEnsemble(np.diag(frequencies / (1 - frequencies)))


def registries(path: str, seeds: int) -> None:
    """Held-out quality of each model. The first fit of a shape includes compilation."""
    subsets = jdpp.read_baskets(path).subsets
    held_out = np.arange(subsets.shape[0]) % 7 == 0
    training, test = subsets[~held_out], subsets[held_out]
    fits: dict[str, Callable[[], Any]] = {}
    for seed in range(seeds):
        fit = functools.partial(learning.fit_low_rank, jax.random.key(seed), training, 30)
        fits[f"nonsymmetric, ranks 30 + 30, key {seed}"] = functools.partial(fit, skew_rank=30)
    fits["the last with `tries_penalty=0.1`"] = functools.partial(fit, skew_rank=30, tries_penalty=0.1)
    fits["symmetric, rank 30"] = functools.partial(learning.fit_low_rank, jax.random.key(0), training, 30)
    fits["symmetric, full, Picard"] = functools.partial(learning.fit_picard, training)
    fits["independent"] = lambda: learning.Fit(independent(training), np.zeros(1), True)

    print_header("model", "log-likelihood", "mean percentile rank", "AUC", "tries a draw", "converged", "time to fit")
    for name, run in fits.items():
        seconds, (model, _, converged) = once(run)
        log_likelihood = jdpp.log_prob(model, test).mean()
        rank = learning.mean_percentile_rank(model, test)
        area = learning.auc(jax.random.key(0), model, test, repeats=5)
        tries = "" if model.hermitian else f"{jdpp.prepare(model, method='rejection').expected_tries:.0f}"
        cells = f"{log_likelihood:.3f}", f"{rank:.1f}", f"{area:.2f}", tries, converged, duration(seconds)
        print_row(name, *cells)
    print()


def scaling() -> None:
    """Ranks 30 + 30 on 4,000 baskets of 1 to 8 items. The difference of two warm fits leaves the set-up out."""
    print_header("items, at ranks 30 + 30", "time per step", "per item", "set-up", "compilation")
    for n, steps in ((1_000, 200), (100_000, 20)):
        rng = np.random.default_rng(0)
        baskets = [rng.choice(n, size, replace=False) for size in np.minimum(rng.geometric(0.4, 4000), 8)]
        subsets = jdpp.Subset.from_lists(baskets, n)
        fit = functools.partial(
            learning.fit_low_rank, jax.random.key(0), subsets, 30, skew_rank=30, validation=None, patience=steps
        )
        cold, short, long = (once(functools.partial(fit, max_steps=count))[0] for count in (2, 2, 2 + steps))
        step = (long - short) / steps
        print_row(f"{n:,}", duration(step), duration(step / n), duration(short), duration(cold - short))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", help="path of apparel-registries.txt; without it only the scaling runs")
    parser.add_argument("--only", choices=["registries", "scaling"])
    parser.add_argument("--seeds", type=int, default=1, help="keys for the nonsymmetric model")
    parser.add_argument("--float64", action="store_true")
    arguments = parser.parse_args()
    if arguments.only == "registries" and not arguments.data:
        parser.error("the registries need --data")
    jax.config.update("jax_enable_x64", arguments.float64)
    print_device()
    if arguments.data and arguments.only != "scaling":
        registries(arguments.data, arguments.seeds)
    if arguments.only != "registries":
        scaling()


if __name__ == "__main__":
    main()
