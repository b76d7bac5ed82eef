"""Draw repelling points from the Gaussian model in a polygon, and learn it back without assuming its family."""

import jax
import matplotlib.pyplot as plt
import numpy as np

from _command_line import make_parser
from jdpp import continuous
from jdpp.learning import fit_stationary

# A field, in metres.
FIELD = np.array([[0, 0], [90, 10], [100, 70], [60, 55], [45, 95], [5, 80]])


def main() -> None:
    arguments = make_parser(__doc__, quick="few points, and no fit").parse_args()

    window = continuous.Polygon(FIELD)
    truth = continuous.Gaussian(0.002, 11.0) if arguments.quick else continuous.Gaussian(0.015, 4.2)
    draws = continuous.sample(jax.random.key(0), truth, window, shape=20)
    curves: list[tuple[str, continuous.Stationary, str]] = [("truth", truth, "k--")]
    if not arguments.quick:
        model = fit_stationary(jax.random.key(1), draws, window).model
        print(f"Intensity {float(model.intensity()):.4f} per square metre; the truth is {float(truth.rho):.4f}.")
        curves.append(("fit", model, "C0"))

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="tight")
    left.fill(*FIELD.T, color="0.92")
    left.scatter(*draws.to_list()[0].T, s=12)
    left.set(title="One of 20 draws", aspect="equal", xlabel="metres")
    distances, frequencies = np.linspace(0, 3, 100) * float(truth.range), np.linspace(0, 1, 100) / float(truth.range)
    for name, each, style in curves:
        middle.plot(distances, each.pair_correlation(distances), style, label=name)
        right.plot(frequencies, each.spectral_density(frequencies), style, label=name)
    middle.set(title="Pair correlation", xlabel="metres")
    right.set(title="Spectral density", xlabel="cycles per metre", ylim=(0, 1))
    middle.legend()
    figure.savefig(arguments.output / "continuous_stationary.png", dpi=80)


if __name__ == "__main__":
    main()
