"""The error of integration over the square against the number of points: two DPP rules, Monte Carlo and Sobol."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc

from _command_line import make_parser
from jdpp import continuous

# Each with its integral over [-1, 1]².
FUNCTIONS: dict[str, tuple[Callable[[jax.Array], jax.Array], float]] = {
    "analytic: exp(x + y / 2)": (lambda x: jnp.exp(x[0] + x[1] / 2), 8 * np.sinh(1) * np.sinh(0.5)),
    "a bump: max(0, 1 - r² / 0.81)²": (lambda x: jnp.maximum(1 - jnp.sum(x**2) / 0.81, 0) ** 2, 0.27 * np.pi),
    "a jump: r < 0.7": (lambda x: 1.0 * (jnp.sum(x**2) < 0.49), 0.49 * np.pi),
}


def integrands(x: jax.Array) -> jax.Array:
    """All of the functions at one point, so that they share the draws."""
    return jnp.stack([f(x) for f, _ in FUNCTIONS.values()])


def estimates(size: int, repeats: int) -> dict[str, np.ndarray]:
    """For each rule an array (repeats, functions)."""
    key, model, random = jax.random.key(size), continuous.JacobiEnsemble(size, 2), np.random.default_rng(size)
    units = {
        "Monte Carlo": random.uniform(size=(repeats, size, 2)),
        "scrambled Sobol": np.stack([qmc.Sobol(2, seed=random).random(size) for _ in range(repeats)]),
    }
    mean = jax.jit(jax.vmap(lambda points: jax.vmap(integrands)(points).mean(0)))
    return {name: 4 * np.asarray(mean(2 * points - 1)) for name, points in units.items()} | {
        method: np.asarray(continuous.integrate(key, integrands, model, shape=repeats, method=method))
        for method in ("bardenet_hardy", "ermakov_zolotukhin")
    }


def main() -> None:
    arguments = make_parser(__doc__, quick="few points and repeats").parse_args()
    jax.config.update("jax_enable_x64", True)
    # Sobol points want powers of two.
    sizes, repeats = ([4, 8], 10) if arguments.quick else ([16, 32, 64, 128, 256], 100)

    runs, exact = [estimates(size, repeats) for size in sizes], np.array([value for _, value in FUNCTIONS.values()])
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained")
    for rule in runs[0]:
        errors = np.sqrt([np.mean((run[rule] - exact) ** 2, axis=0) for run in runs])
        slopes = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
        print(f"{rule:>18}:", *(f"{e:.1e} (slope {s:.2f})" for e, s in zip(errors[-1], slopes, strict=True)), sep="  ")
        for ax, error, slope in zip(axes, errors.T, slopes, strict=True):
            ax.loglog(sizes, error, "o-", label=f"{rule}, slope {slope:.2f}")
    for ax, title in zip(axes, FUNCTIONS, strict=True):
        ax.set(title=title, xlabel="points", ylabel="root mean square error", xticks=sizes, xticklabels=sizes)
        ax.set_xticks([], minor=True)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
    figure.savefig(arguments.output / "quadrature.png", dpi=80)


if __name__ == "__main__":
    main()
