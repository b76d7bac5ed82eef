"""The public face of stationary, isotropic models."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tuning
from jdpp._base.arguments import as_count, as_points, as_real
from jdpp._base.checks import Check, all_hold, enforce
from jdpp._base.coordinates import rounded_away
from jdpp._base.errors import LimitError
from jdpp._base.tolerances import epsilon
from jdpp._base.tracing import compiled, concrete, eagerly_if_concrete, is_concrete, nan_unless
from jdpp._numerics import radial
from jdpp.continuous._bases.radial import fourier_transform
from jdpp.continuous._bases.torus import affordable, wide_enough
from jdpp.continuous._isotropic import IsotropicModel
from jdpp.continuous._likelihoods import periodic, tiles
from jdpp.continuous._likelihoods.accuracy import Accuracy, Task
from jdpp.continuous._likelihoods.measures import uniform_measure
from jdpp.continuous._likelihoods.plan import Plan
from jdpp.continuous._pattern import Pattern, are_possible, as_patterns
from jdpp.continuous._samplers.projection import ProjectionMixture, size_bound
from jdpp.continuous._samplers.stationary import sampling_checks, size_on_torus, torus_sampler
from jdpp.continuous._windows.window import Window, cast, common_dtype

# The margin round the window on the torus of a sampler, in reaches of the correlation kernel.
SAMPLING_MARGINS = 1

# Points, and what their cast to the working precision rounded away.
Split = tuple[Array, Array]


def as_dim(dim: int) -> int:
    """`dim`, if it is 1, 2 or 3."""
    if as_count(dim, "dim", 1) > 3:
        raise ValueError(f"dim must be 1, 2 or 3, not {dim}.")
    return int(dim)


class Stationary(IsotropicModel):
    """A model on all of space whose kernel depends on distance alone: K(x, y) = C(‖x - y‖).

    It exists if and only if its spectral density, the Fourier transform of C, lies in [0, 1] (Lavancier,
    Møller and Rubak: Determinantal point process models and statistical inference).

    It is a `Model` that also has `spectral_density`, and whose `pair_correlation` also takes distances.
    """

    def intensity(self, x: ArrayLike | None = None) -> Float[Array, "..."]:
        """The expected number of points per unit volume: one number, or a copy for each x."""
        if x is None:
            return _correlation(self, jnp.zeros((), common_dtype(self)))
        x = as_points(x, self.dim, "x")
        return jnp.broadcast_to(_correlation(self, jnp.zeros((), x.dtype)), x.shape[:-1])

    def correlation_kernel(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """K(x, y) for all pairs. The joint intensity of any n points is det K(xᵢ, xⱼ)."""
        return _correlation_kernel(self, *self._split(x, y))

    def pair_correlation(self, x: ArrayLike, y: ArrayLike | None = None) -> Float[Array, "..."]:
        """1 - K(x, y)² / ρ² for all pairs of points, or with one argument, at those distances."""
        if y is not None:
            return super().pair_correlation(x, y)
        distances = jnp.abs(as_real(x, "distances"))
        return 1 - (_correlation(self, distances) / _correlation(self, jnp.zeros((), distances.dtype))) ** 2

    def spectral_density(self, frequency: ArrayLike) -> Float[Array, "..."]:
        """φ(‖ω‖) = ∫ C(‖x‖) exp(-2πi ω·x) dx, for lengths ‖ω‖ in cycles per unit length."""
        return _density(self, jnp.abs(as_real(frequency, "frequency")))

    def expected_size(self, window: Window | None = None) -> Float[Array, ""]:
        """The expected number of points in `window`."""
        volume = self._window(window).volume
        return _correlation(self, jnp.zeros_like(volume)) * volume

    def likelihood_kernel(self, x: ArrayLike, y: ArrayLike, window: Window | None = None) -> Array:
        """L(x, y) for all pairs, for the process seen in `window`, or in all of space without one."""
        if window is None:
            return _free_likelihood(self, *self._split(x, y))
        nothing = as_patterns(np.zeros((0, self.dim)), self.dim)
        plan = self.task(self._window(window), nothing, Accuracy()).whole_plan()
        return self._all_pairs(lambda x, y: _likelihood_kernel(self, window, x, y, plan), x, y)

    def _split(self, x: ArrayLike, y: ArrayLike) -> tuple[Split, Split]:
        first, second = as_points(x, self.dim, "x"), as_points(y, self.dim, "y")
        return (first, rounded_away(x, first)), (second, rounded_away(y, second))

    def log_density(
        self,
        patterns: Pattern,
        window: Window,
        *,
        method: str = "auto",
        atol: float | None = None,
        num_frequencies: int | None = None,
    ) -> Array:
        accuracy = Accuracy.of(atol, num_frequencies)
        if not is_periodic(method):
            task = self.task(window, patterns, accuracy)
            return task.values(lambda plan: _log_prob(self, window, patterns, plan))
        points: float = patterns.points.shape[-2]
        if (values := concrete((self, window))) is not None:
            with eagerly_if_concrete(values):
                model, region = cast(values, common_dtype(values))
                points = float(model._intensity * region.enclosure.sides.prod())
                enforce([*_likelihood_checks(model, region), _joinable(model, region), affordable(points)])
        count = accuracy.frequencies or periodic.Joined.for_points(points).count
        found = _periodic_log_prob(self, window, patterns, count)
        if is_concrete(found) and np.isnan(found).any():
            raise LimitError(f"{count} frequencies are too few for this model and window. Raise num_frequencies.")
        return found

    def make_sampler(
        self, window: Window, max_size: int | None, max_tries: int, *, periodic: bool = False
    ) -> ProjectionMixture:
        capacity, margins = max_size or tuning.TRACED_CAPACITY, 0 if periodic else SAMPLING_MARGINS
        with eagerly_if_concrete(self, window):
            model, window = cast((self, window), common_dtype(self, window))
            if is_concrete(model, window):
                mean, variance = map(float, size_on_torus(model, window, margins))
                enforce([model._exists(), affordable(mean), *sampling_checks(model, window, margins)])
                capacity = size_bound(mean, variance)
        return torus_sampler(model, window, max_size or capacity, max_tries, capacity, margins)

    def _exists(self) -> Check:
        return Check(self.is_valid(), lambda: f"{self} does not exist: its spectral density must lie in [0, 1].")

    def task(self, window: Window, patterns: Pattern, accuracy: Accuracy, thinning: Any = None) -> Task:
        """What the likelihood of these patterns is planned from."""
        with eagerly_if_concrete(values := concrete((self, window)) or (self, window)):
            model, window = cast(values, common_dtype(values, patterns.points))
            if is_concrete(values):
                enforce(_likelihood_checks(model, window))
        return Task.of(model, window, patterns, accuracy, thinning)


def is_periodic(method: str) -> bool:
    """Whether the `method` of a likelihood joins the window's sides."""
    if method not in ("auto", "exact", "periodic"):
        raise ValueError(f'method must be "auto", "exact" or "periodic", not {method!r}.')
    return method == "periodic"


def _likelihood_checks(model: Stationary, window: Window) -> list[Check]:
    return [model._exists(), window.resolves(model._intensity ** (-1 / model.dim), "The mean spacing of the points")]


def _joinable(model: Stationary, window: Window) -> Check:
    return wide_enough(window.enclosure.sides, model._reach, 'method="periodic"')


def _of_pairs(profile: Callable[[Array], Array], x: Split, y: Split) -> Array:
    """A function of the distance for all pairs. The low bits restore what rounding took from the differences."""
    rows = (*x[0].shape[:-1], *[1] * (y[0].ndim - 1), x[0].shape[-1])
    columns = (*[1] * (x[0].ndim - 1), *y[0].shape)
    steps, rest = (first.reshape(rows) - second.reshape(columns) for first, second in zip(x, y, strict=True))
    squared = jnp.sum((steps + rest) ** 2, axis=-1)
    return radial.at_root(profile, squared, radial.curvature_at_zero(profile, squared.dtype))


def _promoted(model: Stationary, values: Array) -> tuple[Stationary, Array]:
    return cast((model, values), common_dtype(model, values))


@compiled()
def _correlation(model: Stationary, distances: Array) -> Array:
    model, distances = _promoted(model, distances)
    return nan_unless(model.is_valid(), model.profile(distances))


@compiled()
def _density(model: Stationary, frequencies: Array) -> Array:
    model, frequencies = _promoted(model, frequencies)
    return nan_unless(model.is_valid(), model.spectrum(frequencies))


@compiled()
def _correlation_kernel(model: Stationary, x: Split, y: Split) -> Array:
    model, x, y = cast((model, x, y), common_dtype(model, x[0], y[0]))
    return nan_unless(model.is_valid(), _of_pairs(model.profile, x, y))


@compiled()
def _free_likelihood(model: Stationary, x: Split, y: Split) -> Array:
    model, x, y = cast((model, x, y), common_dtype(model, x[0], y[0]))

    def excess(frequencies: Array) -> Array:
        density = model.spectrum(frequencies)
        return density**2 / jnp.maximum(1 - density, math.sqrt(epsilon(density.dtype)))

    def profile(distances: Array) -> Array:
        return model.profile(distances) + fourier_transform(excess, 16 * model.typical_frequency, model.dim)(distances)

    return nan_unless(model.is_valid(), _of_pairs(profile, x, y))


@compiled()
def _likelihood_kernel(model: Stationary, window: Window, x: Array, y: Array, plan: Plan) -> Array:
    model, window, x, y, period = cast((model, window, x, y, plan.period), common_dtype(model, x, y))
    kernel = tiles.whole_kernel(model, uniform_measure(window), plan._replace(period=period), x, y)
    return nan_unless(model.is_valid(), kernel)


def _in_common_type(model: Stationary, window: Window, patterns: Pattern) -> tuple[Stationary, Window, Pattern]:
    dtype = common_dtype(model, patterns.points)
    return cast(model, dtype), cast(window, dtype), patterns._replace(points=patterns.points.astype(dtype))._flat()


@compiled()
def _log_prob(model: Stationary, window: Window, patterns: Pattern, plan: Plan) -> tiles.Likelihoods:
    model, own, batch = _in_common_type(model, window, patterns)
    plan = plan._replace(period=plan.period.astype(batch.points.dtype))
    values, leaks = tiles.log_likelihoods(model, uniform_measure(own), plan, batch)
    valid = all_hold(_likelihood_checks(model, own)) & are_possible(patterns, window)
    return tiles.Likelihoods(nan_unless(valid, values.reshape(valid.shape)), leaks.reshape(valid.shape))


@compiled("count")
def _periodic_log_prob(model: Stationary, window: Window, patterns: Pattern, count: int) -> Array:
    model, own, batch = _in_common_type(model, window, patterns)
    valid = all_hold([*_likelihood_checks(model, own), _joinable(model, own)]) & are_possible(patterns, window)
    return nan_unless(valid, periodic.log_likelihoods(model, own, batch, count).reshape(valid.shape))
