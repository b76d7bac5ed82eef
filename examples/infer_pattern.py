"""NUTS on the intensity and the range of a point pattern, beside the posterior on a grid."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro import distributions

from _command_line import make_parser
from jdpp import continuous
from jdpp.numpyro import DPP

WINDOW = continuous.Box([0, 0], [1, 1])


def process(intensity: jax.Array, share: jax.Array) -> continuous.Gaussian:
    """The range is given as a share of the largest that exists, so every value of the prior is a process."""
    return continuous.Gaussian(intensity, share / jnp.sqrt(jnp.pi * intensity))


def model(points: np.ndarray) -> None:
    intensity = numpyro.sample("intensity", distributions.Uniform(10, 80))
    share = numpyro.sample("share", distributions.Uniform(0.3, 1))
    numpyro.sample("points", DPP(process(intensity, share), window=WINDOW), obs=points)


def main() -> None:
    options = make_parser(__doc__, quick="a short chain").parse_args()
    points = np.asarray(continuous.sample(jax.random.key(0), process(jnp.asarray(40.0), jnp.asarray(0.8)), WINDOW))
    draws, cells = (60, 12) if options.quick else (600, 30)
    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, max_tree_depth=3 if options.quick else 10),
        num_warmup=draws // 2,
        num_samples=draws,
        progress_bar=False,
    )
    chain.run(jax.random.key(1), points)
    samples = np.stack([chain.get_samples()[name] for name in ("intensity", "share")], axis=1)

    middles = (np.arange(cells) + 0.5) / cells
    grid = np.stack(np.meshgrid(10 + 70 * middles, 0.3 + 0.7 * middles), axis=-1).reshape(-1, 2)
    weights = jax.nn.softmax(jax.lax.map(lambda x: continuous.log_prob(process(*x), points, WINDOW), grid))
    mean = weights @ grid
    deviation = np.sqrt(weights @ (grid - mean[None]) ** 2)
    print(f"Posterior means of intensity and share: {samples.mean(axis=0)} by NUTS, {mean} on the grid.")
    assert np.all(np.abs(samples.mean(axis=0) - mean) < 6 * deviation / np.sqrt(draws))

    figure, ax = plt.subplots(figsize=(5, 3.6), layout="constrained")
    ax.contourf(*grid.T.reshape(2, cells, cells), weights.reshape(cells, cells), cmap="Blues")
    ax.plot(*samples.T, "k.", markersize=2)
    ax.set(xlabel="intensity", ylabel="range, as a share of the largest", title="NUTS on the grid's posterior")
    figure.savefig(options.output / "infer_pattern.png")


if __name__ == "__main__":
    main()
