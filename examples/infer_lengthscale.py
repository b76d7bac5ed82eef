"""Infer the length scale of an L-ensemble from observed subsets, with NumPyro's NUTS."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC, NUTS

import jdpp
import jdpp.plot
from _command_line import make_parser
from jdpp.numpyro import DPP

TRUE_LENGTHSCALE = 0.15
POINTS = np.random.default_rng(0).uniform(size=(50, 2))


def process(lengthscale: jax.Array | float) -> jdpp.LEnsemble:
    return jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(lengthscale), POINTS))


def model(masks: jax.Array) -> None:
    lengthscale = numpyro.sample("lengthscale", LogNormal(jnp.log(0.2), 1.0))
    with numpyro.plate("observations", len(masks)):
        numpyro.sample("subsets", DPP(process(lengthscale)), obs=masks)


def main(num_samples: int, output: Path) -> None:
    subsets = jdpp.sample(jax.random.key(0), process(TRUE_LENGTHSCALE), shape=(40,))
    chain = MCMC(NUTS(model), num_warmup=num_samples // 2, num_samples=num_samples, progress_bar=False)
    chain.run(jax.random.key(1), subsets.mask)
    posterior = np.asarray(chain.get_samples()["lengthscale"])
    print(f"length scale {posterior.mean():.4f} ± {posterior.std():.4f}; the truth is {TRUE_LENGTHSCALE}")

    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    jdpp.plot.subset(subsets[0], POINTS, ax=axes[0]).set_title("one observation")
    jdpp.plot.size_distribution(process(posterior.mean()), samples=subsets, ax=axes[1]).set_title("fitted sizes")
    axes[2].hist(posterior, 25, density=True)
    axes[2].axvline(TRUE_LENGTHSCALE, color="C3")
    axes[2].set(title="posterior and truth", xlabel="length scale")
    figure.savefig(output / "infer_lengthscale.png", dpi=90)


if __name__ == "__main__":
    options = make_parser(__doc__, quick="a short chain").parse_args()
    main(60 if options.quick else 1000, options.output)
