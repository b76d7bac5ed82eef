"""Windows of extreme shape and place, against dense quadrature and closed forms."""

import os
from typing import NamedTuple

import jax
import numpy as np
import pytest

from jdpp import PrecisionError
from jdpp.continuous import Box, Cauchy, FiniteRank, Gaussian, Matern, Polygon, log_prob, sample
from jdpp.learning import fit_continuous, fit_stationary
from tests.continuous import reference

KEY = jax.random.key(0)
SEEDS = int(os.environ.get("JDPP_SEEDS", "0"))


class Case(NamedTuple):
    """A union of boxes, in mean spacings, and its outline if it is given as a polygon."""

    boxes: list
    outline: list | None = None
    angle: float = 0.0


def rectangle(length, width, angle):
    return Case([([0, 0], [length, width])], [[0, 0], [length, 0], [length, width], [0, width]], angle)


def ell(arm, width):
    outline = [[0, 0], [arm, 0], [arm, width], [width, width], [width, arm], [0, arm]]
    return Case([([0, 0], [arm, width]), ([0, width], [width, arm])], outline)


def box(*sides):
    return Case([([0] * len(sides), sides)])


SHAPES = {
    "strip": lambda u: box(u(150, 200), u(0.02, 0.4)),
    "upright strip": lambda u: box(u(0.1, 0.4), u(30, 90)),
    "long interval": lambda u: box(u(510, 530)),
    "speck": lambda u: box(u(0.01, 0.5), u(0.01, 0.5)),
    "diagonal": lambda u: rectangle(u(150, 200), u(0.1, 0.4), u(0.3, 1.3)),
    "thin ell": lambda u: ell(u(10, 15), u(0.1, 0.4)),
    "slab": lambda u: box(u(8.2, 9), u(0.05, 0.15), u(8.2, 9)),
    "needle": lambda u: box(u(0.1, 0.3), u(0.1, 0.3), u(50, 80)),
}


def pose(case, random, dtype):
    """A model, a window, a rule of a few thousand nodes, and points that repel, at a random scale and place."""
    dim, spacing = len(case.boxes[0][0]), 10 ** random.uniform(-3, 3)
    family, nu = [(Gaussian, ()), (Matern, (2.5,)), (Cauchy, (4.0,))][random.integers(3)]
    widest = float(family(1e-9, 1.0, *nu, dim=dim).max_intensity) ** (1 / dim)
    model = family(spacing**-dim, spacing * widest * random.uniform(0.5, 0.95) ** (1 / dim), *nu, dim=dim)
    rules = [reference.panel_rule(low, high, 0.25 if dim > 1 else 0.18) for low, high in case.boxes]
    nodes, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
    proposals = nodes[random.choice(len(nodes), max(round(1.5 * weights.sum()), 1), p=weights / weights.sum())]
    points = [x for i, x in enumerate(proposals) if np.all(np.linalg.norm(proposals[:i] - x, axis=1) > 0.3)]
    turn = np.array([[np.cos(case.angle), np.sin(case.angle)], [-np.sin(case.angle), np.cos(case.angle)]])
    origin = random.choice([0, 1e8 if dtype is np.float64 else 5])

    def placed(x):
        return spacing * (origin + (np.asarray(x) @ turn if case.angle else np.asarray(x)))

    window = Polygon(placed(case.outline)) if case.outline else Box(*placed(case.boxes[0]))
    return model, window, (placed(nodes), weights * spacing**dim), placed(points)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS or 1))
@pytest.mark.parametrize("shape", SHAPES)
def test_log_prob_is_right_in_any_shape(shape, seed):
    dtype = [np.float32, np.float64][(seed + list(SHAPES).index(shape)) % 2]
    random = np.random.default_rng([seed, list(SHAPES).index(shape)])
    case = SHAPES[shape](lambda low, high: np.exp(random.uniform(np.log(low), np.log(high))))
    with jax.enable_x64(dtype is np.float64):
        model, window, rule, points = pose(case, random, dtype)
        value = log_prob(model, points, window)
        traced = jax.jit(lambda model: log_prob(model, points, window))(model)
    expected = reference.log_prob(reference.radial_kernel(reference.profile(model)), rule, points)
    assert value.dtype == dtype
    np.testing.assert_allclose([value, traced], expected, rtol=0, atol=0.005 + 1e-4 * len(points))


@pytest.mark.slow
def test_a_strip_has_one_likelihood_whatever_is_traced():
    model, window = Gaussian(100.0, 0.05), Box([0, 0], [20, 0.02])
    points = np.stack([np.linspace(0.2, 19.9, 35), np.linspace(0, 0.02, 35)], axis=1)
    rule = reference.panel_rule([0, 0], [20, 0.02], 0.025)
    expected = reference.log_prob(reference.radial_kernel(reference.profile(model)), rule, points)
    values = [log_prob(model, points, window), jax.jit(log_prob)(model, points, window)]
    np.testing.assert_allclose(values, expected, atol=0.005)


@pytest.mark.slow
def test_the_first_and_last_event_of_a_series_do_not_collide():
    model, times = Gaussian(1.0, 0.3, dim=1), np.arange(601.0)
    shorter = [log_prob(model, times[: end + 1], Box(0, end)) for end in (50, 100)]
    np.testing.assert_allclose(log_prob(model, times, Box(0, 600)), 11 * shorter[1] - 10 * shorter[0], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["diagonal", "speck", "needle"])
def test_draws_have_the_right_counts_in_any_shape(shape):
    random = np.random.default_rng(0)
    case = {"diagonal": rectangle(12, 0.2, 0.7), "speck": box(0.3, 0.4), "needle": box(0.4, 0.4, 6)}[shape]
    model, window, rule, _ = pose(case, random, np.float64)
    draws = sample(KEY, model, window, shape=400)
    reference.assert_counts_follow(draws.size, reference.radial_kernel(reference.profile(model)), rule)


@pytest.mark.slow
def test_a_heavy_tail_does_not_raise_the_intensity_in_a_small_window():
    reference.assert_mean(sample(KEY, Cauchy(1.0, 0.08, 0.1, dim=1), Box(0, 0.5), shape=40_000).size, 0.5)


@pytest.mark.slow
def test_a_very_rough_kernel_keeps_its_intensity_everywhere_in_float32():
    with jax.enable_x64(False):
        draws = sample(KEY, Matern(8.0, 0.05, 0.02, dim=1), Box(0, 1), shape=1000)
    reference.assert_mean(np.transpose([reference.count_in(draws, x, x + 0.25) for x in np.arange(4) / 4]), 2)


@pytest.mark.slow
def test_a_fit_in_a_long_strip_finds_the_intensity_and_the_range():
    short = sample(KEY, Gaussian(100.0, 0.05), Box([0, 0], [2, 0.03]), shape=(4, 30)).to_list()
    patterns = [np.concatenate([x + np.array([2.0 * i, 0]) for i, x in enumerate(row)]) for row in short]
    model, _, converged = fit_stationary(KEY, patterns, Box([0, 0], [60, 0.03]), family="gaussian")
    assert converged
    np.testing.assert_allclose(model.rho, sum(map(len, patterns)) / 4 / 1.8, rtol=0.02)
    np.testing.assert_allclose(model.range, 0.05, rtol=0.2)


def test_what_cannot_be_served_is_refused():
    model, strip, point = Gaussian(100.0, 0.05), Box([0, 0], [2, 0.02]), [[0.01, 0.01]]
    for call in [
        lambda: log_prob(model, point, strip, method="periodic", num_frequencies=128),
        lambda: sample(KEY, model, strip, periodic=True),
        lambda: fit_stationary(KEY, point, strip, family="gaussian", method="periodic"),
    ]:
        with pytest.raises(ValueError, match=r"only 0\.02 apart"):
            call()


@pytest.mark.tiny
def test_far_coordinates_in_float32_are_right_or_refused():
    model, steps = Gaussian(0.01, 30.0, dim=1), np.arange(4)
    with jax.enable_x64(False):
        for times in (1.7e9 + 30.0 * steps, 1_700_000_000_000 + 30 * steps):
            np.testing.assert_allclose(model.correlation_kernel(times[0], times), 0.01 * np.exp(-(steps**2)), rtol=1e-5)
        year, events = Box(1.7e9, 1.73e9), np.linspace(1.7e9, 1.73e9, 5000)
        for call in [
            lambda: Box(1.7e9, 1.7e9 + 50),
            lambda: Box(1_700_000_000_000, 1_700_000_100_000),
            lambda: Polygon(5e6 + np.array([[0, 0], [0.2, 0], [0, 0.2]])),
            lambda: Polygon(5e6 + np.array([[0, 0], [1e4, 1e4], [1e4, 1e4 + 2], [0, 2]])),
            lambda: sample(KEY, Gaussian(2e-4, 2e3, dim=1), year),
            lambda: log_prob(Gaussian(1e-4, 2e3, dim=1), events[:2], year),
            lambda: FiniteRank(year, 1e3, [1.71e9], [[1.0]]),
            lambda: fit_stationary(KEY, events, year),
            lambda: fit_continuous(KEY, events, year),
        ]:
            with pytest.raises(PrecisionError, match="Subtract a nearby origin"):
                call()
