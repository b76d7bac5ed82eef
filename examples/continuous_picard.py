"""Figure 7 of Fanuel and Bardenet: the Picard iteration reaches the closed form of their proposition 12.

The pattern is a draw of the Gaussian model with intensity 100 and range 0.05. With --data DIR it is the paper's
own, rho100_1.csv from github.com/mrfanuel/LearningContinuousDPPs.jl (MIT licence).
"""

import functools
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

from _command_line import make_parser
from jdpp import continuous, plot, read_points
from jdpp.learning import fit_continuous

jax.config.update("jax_enable_x64", True)

SQUARE = continuous.Box([0, 0], [1, 1])
BANDWIDTH = 0.1


def whitened(model: continuous.FiniteRank, points: np.ndarray) -> np.ndarray:
    """The paper's B, from a(xᵢ, xⱼ) = Rᵀ B R, where Rᵀ R is the Gram matrix of the points."""
    gram = np.exp(-np.sum((points[:, None] - points[None]) ** 2, axis=2) / (2 * BANDWIDTH**2))
    inverse = np.linalg.inv(np.linalg.cholesky(gram))
    return inverse @ np.asarray(model.likelihood_kernel(points, points)) @ inverse.T


def main() -> None:
    parser = make_parser(__doc__, quick="ten uniform points")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if arguments.data:
        points = read_points(arguments.data / "rho100_1.csv")
    elif arguments.quick:
        points = np.random.default_rng(0).random((10, 2))
    else:
        points = continuous.sample(jax.random.key(2), continuous.Gaussian(100, 0.05), SQUARE).to_list()

    fit = functools.partial(fit_continuous, jax.random.key(0), points, SQUARE, bandwidth=BANDWIDTH, penalty=0.1)
    exact = fit(method="closed_form")
    target = whitened(exact.model, points)

    picard = functools.partial(fit, method="picard", quadrature=points, tolerance=1e-7)

    def error(steps: int) -> float:
        found = whitened(picard(max_steps=steps).model, points)
        return float(np.linalg.norm(found - target) / np.linalg.norm(target))

    finished = picard()
    history = np.asarray(finished.history)
    steps = range(len(history))
    errors = [error(count) for count in steps]
    print(f"Picard: relative error {errors[-1]:.1e} after {steps[-1]} steps, largest rise {np.diff(history).max():.1e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="tight")
    left.semilogy(steps, errors, marker=".")
    left.set(xlabel="step", ylabel="relative error of B")
    plot.history(finished, ax=right, marker=".", label="Picard")
    right.axhline(float(exact.history[0]), color="tab:red", label="closed form")
    right.legend()
    figure.savefig(arguments.output / "continuous_figure_7.png", dpi=80)


if __name__ == "__main__":
    main()
