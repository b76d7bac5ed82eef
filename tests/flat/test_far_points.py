"""Coordinates that a cast to 32 bits would blur or wrap round."""

import jax
import numpy as np
import pytest

import jdpp
from jdpp import flat

pytestmark = pytest.mark.tiny
OFFSETS = np.array([0, 30, 50, 110, 170, 180])


@pytest.mark.parametrize(
    "build",
    [
        lambda points: flat.polynomial_ensemble(points, 2),
        lambda points: flat.polyharmonic(points, 1, size=3),
        lambda points: jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), points, size=3),
    ],
    ids=["polynomial", "polyharmonic", "limit"],
)
def test_processes_do_not_depend_on_the_origin(build):
    with jax.enable_x64(False):
        values = [jdpp.log_prob(build(origin + OFFSETS), [0, 2, 5]) for origin in (0, 1.7e9, 1_700_000_000_000)]
    np.testing.assert_allclose(values[1:], values[0], rtol=1e-4)


def test_a_spline_refuses_nodes_and_queries_that_the_cast_moves():
    with jax.enable_x64(False):
        with pytest.raises(jdpp.PrecisionError, match="Subtract a nearby origin"):
            flat.interpolate(1.7e9 + 10 * OFFSETS, OFFSETS, beta=1)
        spline = flat.interpolate(2.0**30 + 128 * OFFSETS, OFFSETS, beta=1)
        np.testing.assert_allclose(spline([2.0**30 + 128 * 40]), [40], rtol=1e-4)
        with pytest.raises(jdpp.PrecisionError, match="Subtract a nearby origin"):
            spline([2.0**30 + 60])
