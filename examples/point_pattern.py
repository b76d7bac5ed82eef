"""Fit a pattern with a trend, with and without the trend, and see from the envelopes which model fits."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdpp.plot
from _command_line import make_parser
from jdpp import continuous, learning


def main() -> None:
    arguments = make_parser(__doc__, quick="few points and draws, and no fit").parse_args()
    keys, window = jax.random.split(jax.random.key(0), 3), continuous.Box([0, 0], [2, 1])
    peak = continuous.Gaussian(8, 0.18) if arguments.quick else continuous.Gaussian(120, 0.05)
    truth = continuous.Inhomogeneous(peak, window, [1.5, 0.0])
    points = np.asarray(continuous.sample(keys[0], truth, shape=19)[0])

    models: dict[str, continuous.Model] = {"truth": truth}
    if not arguments.quick:
        fit = learning.fit_inhomogeneous(keys[1], points, window)
        errors = learning.standard_errors(fit, points)
        print(f"slopes {fit.model.coefficients} ± {errors['coefficients']}; the truth is {truth.coefficients}")
        models = {"stationary": learning.fit_stationary(keys[1], points, window, family="gaussian").model}
        models["with a trend"] = fit.model

    figure, axes = plt.subplots(len(models), 3, figsize=(12, 3 * len(models)), layout="constrained", squeeze=False)
    for (left, *right), (name, model) in zip(axes, models.items(), strict=True):
        jdpp.plot.intensity(model, window, ax=left, cmap="Blues", vmin=0, vmax=1.5 * float(peak.rho))
        left.scatter(*points.T, s=8, color="k")
        left.set_title(name)
        test = continuous.envelope_test(keys[2], model, points, window, draws=19 if arguments.quick else 99)
        jdpp.plot.envelope(test, axes=right)
    figure.savefig(arguments.output / "point_pattern.png", dpi=80)


if __name__ == "__main__":
    main()
