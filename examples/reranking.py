"""Reranking the results of ambiguous queries: relevance against coverage, beside top-k and maximal marginal relevance.

A query is the mean of images of four different digits, and a page of results should show all four. The data ships with
scikit-learn: Alpaydin and Kaynak, Optical Recognition of Handwritten Digits (UCI, CC BY 4.0).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.preprocessing import normalize

import jdpp
from _command_line import make_parser

MEANINGS, CANDIDATES, PAGE = 4, 200, 10
DIVERSITIES = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])


def by_select(embeddings: np.ndarray, scores: np.ndarray, diversity: float) -> np.ndarray:
    return jdpp.select(embeddings, PAGE, scores=scores, diversity=diversity)


def by_marginal_relevance(embeddings: np.ndarray, scores: np.ndarray, diversity: float) -> np.ndarray:
    """Each pick trades its score against its largest similarity with an earlier pick (Carbonell and Goldstein)."""
    items = [np.argmax(scores)]
    while len(items) < PAGE:
        values = (1 - diversity) * scores - diversity * np.max(embeddings @ embeddings[items].T, axis=1)
        values[items] = -np.inf
        items.append(np.argmax(values))
    return np.array(items)


METHODS = {"jdpp.select": by_select, "maximal marginal relevance": by_marginal_relevance}


def one_query(rng: np.random.Generator, embeddings: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """By method and diversity: the page's mean score, and the share of the query's digits that it shows."""
    meanings = rng.choice(10, MEANINGS, replace=False)
    examples = [rng.choice(np.flatnonzero(labels == digit)) for digit in meanings]
    scores = embeddings @ normalize(embeddings[examples].mean(axis=0, keepdims=True))[0]
    scores[examples] = -1
    found = np.argsort(-scores)[:CANDIDATES]

    def judged(page: np.ndarray) -> tuple[float, float]:
        return scores[page].mean(), np.isin(meanings, labels[page]).mean()

    candidates = embeddings[found], scores[found]
    return np.array([[judged(found[pick(*candidates, d)]) for d in DIVERSITIES] for pick in METHODS.values()])


def main(queries: int, output: Path) -> None:
    digits, rng = load_digits(), np.random.default_rng(0)
    embeddings = normalize(digits.data - digits.data.mean(axis=0))
    results = np.array([one_query(rng, embeddings, digits.target) for _ in range(queries)])
    curves, error = results.mean(axis=0), results[..., 1].std(axis=0).max() / queries**0.5
    print(f"{queries} queries: relevance, and coverage with a standard error of at most {error:.3f}\n")
    print(f"{'diversity':10}" + "".join(f"{name:>30}" for name in METHODS))
    for diversity, points in zip(DIVERSITIES, curves.swapaxes(0, 1), strict=True):
        print(f"{diversity:<10}" + "".join(f"{relevance:23.3f}{coverage:7.3f}" for relevance, coverage in points))

    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for name, curve in zip(METHODS, curves, strict=True):
        ax.plot(*curve.T, ".-", label=name)
    ax.plot(*curves[0, 0], "k*", markersize=11, label="top 10")
    ax.annotate("diversity 0.5", curves[0, 5], (-6, -4), textcoords="offset points", ha="right", color="C0")
    ax.set(xlabel="relevance: mean cosine with the query", ylabel="coverage: share of the query's digits")
    ax.legend()
    figure.savefig(output / "reranking.png", dpi=90)
    print(f"\nSaved {output / 'reranking.png'}")


if __name__ == "__main__":
    options = make_parser(__doc__, quick="make fewer queries").parse_args()
    main(20 if options.quick else 1000, options.output)
