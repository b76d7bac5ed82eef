"""Many fits as one program under `vmap`, beside a Python loop of eager ones.

python -m benchmarks.mapped_fits
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jdpp
from benchmarks.timing import duration, once, print_device, print_header, print_row
from jdpp import continuous, learning

POINTS = np.random.default_rng(0).uniform(size=(20, 2)).astype(np.float32)
WINDOW = continuous.Box([0, 0], [1, 1])


def build(logs: jax.Array) -> jdpp.LEnsemble:
    scale, length = jnp.exp(logs)
    return jdpp.LEnsemble(scale * jnp.exp(-jnp.sum((POINTS[:, None] - POINTS[None]) ** 2, -1) / 2 / length**2))


def of_subsets(subsets: jdpp.Subset) -> jax.Array:
    return jnp.exp(learning.fit(build, jnp.array([0.0, -2.0]), subsets, return_params=True).model[1])


def of_pattern(pattern: continuous.Pattern) -> jax.Array:
    return learning.fit_stationary(jax.random.key(0), pattern, WINDOW, family="gaussian").model.range


def studies() -> dict[str, tuple[Callable[[Any], jax.Array], Any]]:
    key = jax.random.key(0)
    subsets = jdpp.sample(key, build(jnp.log(jnp.array([2.0, 0.25]))), shape=(256, 50))
    patterns = continuous.sample(key, continuous.Gaussian(40, 0.07), WINDOW, shape=100, max_size=64)
    return {
        "256 times `fit` of two parameters": (of_subsets, subsets),
        "100 patterns of about 40 points": (of_pattern, patterns),
    }


def in_a_loop(estimate: Callable[[Any], jax.Array], data: Any) -> jax.Array:
    return jnp.stack([estimate(data[index]) for index in range(len(data.size))])


def main() -> None:
    print_header("fits", "`vmap`: first call", "again", "loop: first time", "again", "largest difference")
    for name, (estimate, data) in studies().items():
        mapped = jax.jit(jax.vmap(estimate))
        (first, found), (again, _) = (once(lambda: mapped(data)) for _ in range(2))  # noqa: B023
        (cold, looped), (warm, _) = (once(lambda: in_a_loop(estimate, data)) for _ in range(2))  # noqa: B023
        print_row(name, *map(duration, (first, again, cold, warm)), f"{jnp.max(jnp.abs(found / looped - 1)):.1%}")


if __name__ == "__main__":
    print_device()
    main()
