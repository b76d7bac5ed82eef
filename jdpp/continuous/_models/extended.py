"""Continuous extended L-ensembles (Tremblay, Barthelmé, Usevich and Amblard, section 6)."""

import math
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances, tuning, widening
from jdpp._base.arguments import as_count, as_points
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import InvalidKernelError, LimitError, PrecisionError
from jdpp._base.precision import Precision
from jdpp._base.pytree import Pytree, assign, static
from jdpp._base.tracing import compiled, concrete, eagerly_if_concrete, is_concrete, nan_unless, on_host, outside_trace
from jdpp._numerics import determinants
from jdpp._sampling.intermediate.leverage_proposal import Effort
from jdpp.continuous._bases.bumps import as_kernel, pairwise
from jdpp.continuous._likelihoods.tangent import Rule, Tangent, tangent_at
from jdpp.continuous._model import Model
from jdpp.continuous._pattern import Pattern, are_possible
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._samplers.intermediate import IntermediateSampler
from jdpp.continuous._samplers.projection import size_bound
from jdpp.continuous._settling import settled
from jdpp.continuous._windows.window import Window, as_positive, is_same_window, require_window, rule_within
from jdpp.flat._monomials import exponents_up_to
from jdpp.kernels import RadialKernel

# Nodes for each point of an extended model, and the fewest and most: for its draws, which are exact on any number, and
# for its integrals. Their fine rule has this many times as many.
DRAW_NODES, INTEGRAL_NODES, FINE_NODES = (12, 256, 1024), (40, 512, 3000), 5
# With more points than this, the finest rule has under eight nodes for each.
MOST_POINTS = 375
# In nats: half the bracket round the normaliser may be this, plus the other for each point.
BASE_ERROR, POINT_ERROR = 0.01, 0.005
# The points for which a traced one of varying size is sized.
TRACED_POINTS = 32

T = TypeVar("T")


class Monomials(Pytree):
    """A basis of the polynomials up to a degree, in coordinates that go from -1 to 1 across a box."""

    low: Array
    high: Array
    degree: int = static()

    def __call__(self, x: Array) -> Array:
        unit = (2 * x - self.low - self.high) / (self.high - self.low)
        rows = exponents_up_to(self.degree, len(unit)).tolist()
        return jnp.stack([math.prod(unit[axis] ** power for axis, power in enumerate(row)) for row in rows])


class Extended(Model):
    """The process on a window whose Janossy density is proportional to |det [[L(xᵢ, xⱼ), V], [Vᵀ, 0]]|.

    Row i of V is the basis at xᵢ. Every pattern has at least as many points as the basis has functions. `polyharmonic`
    makes the case with no length scale.

    Draws are exact. `log_normalizer`, `expected_size` and `intensity` come from a quadrature, and `normalizer_error`
    bounds its error in `log_prob`. They raise a `LimitError` if that error stays above 0.01 nats plus 0.005 for each
    point. Each call diagonalises the kernel on the nodes, in float64, so pass whole batches. Only a varying size has a
    `correlation_kernel`.

    Args:
        kernel: L, a real function of two points (dim,) that is positive definite orthogonally to the basis.
        basis: a function from a point to the values of the basis there; or a degree, for the polynomials up to it; or
            None for a plain L-ensemble. A model can be saved unless it holds a function.
        window: where the process lives. It cannot be traced.
        size: a fixed size, or None.

    Attributes:
        kernel: as given.
        basis: as a function, or None.
        window: as given.
        size: as given.

    Raises:
        InvalidKernelError: if the kernel is indefinite, the basis dependent, or the size impossible.
        PrecisionError: if float64 cannot resolve the size.
        LimitError: if a pattern has more than 375 points.

    >>> from jdpp import kernels
    >>> from jdpp.continuous import Box, Extended
    >>> model = Extended(kernels.Exponential(0.1, scale=5.0), 0, Box(0, 1))
    >>> round(float(model.expected_size()), 1)
    4.1
    """

    kernel: Callable[[Array, Array], Array]
    basis: Callable[[Array], Array] | None
    window: Window
    _draw_rule: Rule
    _rule: Rule
    _fine_rule: Rule
    size: int | None = static()
    # The size, or a bound on its mean.
    _typical: int = static()

    def __init__(
        self, kernel: Callable[[Array, Array], Array], basis: Any, window: Window, *, size: int | None = None
    ) -> None:
        if not is_concrete(require_window(window)):
            raise TypeError("The quadrature nodes of an Extended model depend on its window, so that cannot be traced.")
        if isinstance(basis, int | np.integer):
            basis = Monomials(window.low, window.high, as_count(basis, "basis"))
        if not (basis is None or callable(basis)):
            raise TypeError(f"basis must be a function of a point, a degree or None, not {type(basis).__name__}.")
        is_plain = basis is not None and jax.tree.leaves(basis) == [basis]
        size, basis = (
            None if size is None else as_count(size, "size", 1),
            jax.tree_util.Partial(basis) if is_plain else basis,
        )
        assign(self, kernel=as_kernel(kernel, window), basis=basis, window=window, size=size)
        self._set_rules(size or 1, (units := _trial_units(self.kernel, window))[0])
        if size is not None and size < (count := jax.eval_shape(self._basis_at, self._rule[0]).shape[1]):
            raise InvalidKernelError(
                f"size={size} is impossible: the basis has {count} functions, and each takes a point."
            )
        if (values := concrete(self)) is None:
            self._set_rules(size or TRACED_POINTS, units[0])
            return
        with eagerly_if_concrete(values):
            fitted = values._refined(units)
        assign(self, **{name: getattr(fitted, name) for name in ("_draw_rule", "_rule", "_fine_rule", "_typical")})

    def _refined(self, trials: list[np.ndarray]) -> "Extended":
        """On the rules under which the integrals settle, or else on the finest. Draws are exact on any."""
        model = self._replace()

        def surveyed(units: np.ndarray) -> tuple[float, float, np.ndarray]:
            model._set_rules(self.size or 1, units)
            return *model._checked_mean(), units

        mean, error, units = min(map(surveyed, trials), key=lambda survey: survey[1])
        # A rule that misses the kernel's scale overrates the size, by up to the width of its bracket.
        typical, factor = self.size or 4 * math.ceil(max(min(mean, MOST_POINTS), mean - 2 * error) / 4), 1
        model._set_rules(typical, units)
        while error > _tolerance(mean) and factor * _nodes(INTEGRAL_NODES, typical) < 2 * INTEGRAL_NODES[2]:
            model._set_rules(typical, units, factor)
            error, mean = map(float, model._in_float64(_integrals)[1:])
            factor *= 2
        return model

    def _set_rules(self, typical: int, units: np.ndarray, factor: int = 1) -> None:
        if typical > MOST_POINTS:
            raise LimitError(
                f"A pattern would have about {typical} points, and the limit is {MOST_POINTS}. Lower the size or the "
                "kernel's scale, or use a finite process on points of the window."
            )
        own = min(factor * _nodes(INTEGRAL_NODES, typical), INTEGRAL_NODES[2])
        with outside_trace():
            rules = [
                rule_within(self.window, count, units) for count in (_nodes(DRAW_NODES, typical), own, FINE_NODES * own)
            ]
            rules = jax.device_put(jax.tree.map(lambda x: x.astype(self.window.low.dtype), rules))
        assign(self, _draw_rule=rules[0], _rule=rules[1], _fine_rule=rules[2], _typical=typical)

    def _checked_mean(self) -> tuple[float, float]:
        """The mean size, and the error of the normaliser, from the rule for draws."""
        mean, error, lowest, noise, has_basis = self._in_float64(_survey)
        if not has_basis:
            raise InvalidKernelError(
                "The functions of the basis are dependent or not finite on this window. Drop some."
            )
        if not lowest >= -1:
            raise InvalidKernelError(
                "The kernel is not finite, or not positive definite orthogonally to the basis: it has an eigenvalue of "
                f"{lowest:.2g} times its rounding. Check its sign, or add functions to the basis."
            )
        if not noise < tolerances.LOST_MASS:
            raise (InvalidKernelError if noise == np.inf else PrecisionError)(
                "Patterns this large pass the kernel's numerical rank in float64. Ask for fewer points, or use a "
                "rougher or narrower kernel."
            )
        return float(mean), float(error)

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.window.dim

    def log_normalizer(self) -> Float[Array, ""]:
        """The logarithm of what divides the determinant: the middle of a lower and an upper bound."""
        return self._settled(_integrals)[0]

    def normalizer_error(self) -> Float[Array, ""]:
        """Half the distance between those bounds. The error is mostly far smaller."""
        return self._in_float64(_integrals)[1]

    def expected_size(self, window: Window | None = None) -> Float[Array, ""]:
        """The expected number of points."""
        mean = self._settled(_integrals)[1] if self.size is None else jnp.asarray(self.size, self.window.low.dtype)
        return nan_unless(self._is_own(self._window(window)), mean)

    def intensity(self, x: ArrayLike) -> Float[Array, "..."]:
        """The expected number of points per unit volume at each x, which is zero outside the window."""
        x = as_points(x, self.dim, "x").astype(self.window.low.dtype)
        return (self._settled(_intensity, x.reshape(-1, self.dim)) * self.window.contains(x).ravel()).reshape(
            x.shape[:-1]
        )

    def correlation_kernel(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """K(x, y) for all pairs, at a varying size. It is zero outside the window."""
        if self.size is not None:
            raise InvalidKernelError("A process of fixed size has no correlation kernel. Use intensity or log_prob.")

        def matrix(x: Array, y: Array) -> Array:
            inside = jnp.outer(self.window.contains(x), self.window.contains(y))
            return self._settled(_correlation, *(z.astype(self.window.low.dtype) for z in (x, y))) * inside

        return self._all_pairs(matrix, x, y)

    def likelihood_kernel(self, x: ArrayLike, y: ArrayLike, window: Window | None = None) -> NoReturn:
        """The pair of `kernel` and `basis` takes its place."""
        raise InvalidKernelError("An extended L-ensemble has no likelihood kernel. Use its kernel and its basis.")

    def log_density(self, patterns: Pattern, window: Window) -> Array:
        weights = self._in_float64(
            _log_weights, patterns._replace(points=patterns.points.astype(self.window.low.dtype))
        )
        return nan_unless(self._is_own(window) & are_possible(patterns, self.window), weights - self.log_normalizer())

    def make_sampler(self, window: Window, max_size: int | None, max_tries: int, *, headroom: float = 1.25) -> Sampler:
        effort, capacity = Effort.least(self._typical, self.size), self.size or size_bound(*[self._typical] * 2)
        assert effort is not None
        if effort.draw_cost(effort.tries) > tuning.MOST_DRAW_COST:
            raise LimitError(
                f"Exact draws of {self._typical} points are out of reach: each would take {effort.tries:.2g} tries on "
                f"{effort.slots} points. Ask for fewer, or use jdpp.gibbs on a finite process."
            )
        margin = jnp.asarray(as_positive(headroom, "headroom"), self.window.low.dtype)
        sizes = jnp.asarray(max_tries, jnp.int32), max_size or capacity, capacity
        return IntermediateSampler(self.window, *sizes, self, margin, self._is_own(window), effort)

    def _window(self, window: Window | None) -> Window:
        return super()._window(self.window if window is None else window)

    def _is_own(self, window: Window) -> Array:
        if is_concrete(same := is_same_window(self.window, window)) and not same:
            raise ValueError(f"The model lives on {self.window}, not on {window}. Build another for that window.")
        return same

    def _basis_at(self, points: Array) -> Array:
        if self.basis is None:
            return points[:, :0]
        values = jax.vmap(lambda x: jnp.asarray(self.basis(x)).ravel())(points)  # type: ignore[misc]
        if jnp.iscomplexobj(values):
            raise ValueError(f"basis must give real numbers, not {values.dtype}.")
        return values.astype(points.dtype)

    def _tangent(self, rule: Rule, rank: int | None = None) -> Tangent:
        return tangent_at(rule, self.kernel, self._basis_at, self.size, rank)

    def _settled(self, function: Callable[..., tuple[Array, Array, Array]], *arguments: Any) -> Array:
        result, error, size = self._in_float64(function, *arguments)
        remedy = "Use a wider or smoother kernel, fewer points, or a finite process on points of the window."
        return settled([(result, error, _tolerance(on_host(size)))], "The logarithm of the normaliser", remedy)

    def _in_float64(self, function: Callable[..., T], *arguments: Any) -> T:
        """Taking the basis out of a kernel that grows with distance cancels too many digits for float32."""
        if self.window.low.dtype == jnp.float64:
            return function(self, *arguments)
        return widening.through_float64(function, self, *arguments)


def _nodes(bounds: tuple[int, int, int], points: int) -> int:
    return min(max(bounds[0] * points, bounds[1]), bounds[2])


def _tolerance(size: Any) -> Any:
    return BASE_ERROR + POINT_ERROR * size


def _trial_units(kernel: Any, window: Window) -> list[np.ndarray]:
    """Lengths along the axes in which the kernel may be isotropic. Only a trial tells for a function."""
    sides, lengthscale = (
        np.asarray(window.high, float) - np.asarray(window.low, float),
        concrete(getattr(kernel, "lengthscale", None)),
    )
    if isinstance(kernel, RadialKernel) and lengthscale is not None and lengthscale.size in (1, len(sides)):
        return [np.broadcast_to(np.asarray(lengthscale, float) / np.max(np.asarray(lengthscale)), sides.shape)]
    return [np.ones(len(sides)), sides][: 1 + (sides.max() > 2 * sides.min())]


@compiled()
def _survey(model: Extended) -> tuple[Array, ...]:
    tangent, (nodes, weights) = model._tangent(model._draw_rule), model._rule
    total = weights @ tangent.scores(nodes)
    return total, jnp.abs(tangent.gap(total)) / 2, tangent.lowest, tangent.noise, tangent.has_basis


def _resolved(model: Extended) -> tuple[Tangent, Array, Array]:
    """The tangent, the integral of its scores, and half the distance between the bounds on the normaliser."""
    tangent, (nodes, weights) = model._tangent(model._rule), model._fine_rule
    total = nan_unless(tangent.is_valid(), weights @ tangent.scores(nodes))
    return tangent, total, tangent.gap(total) / 2


@compiled()
def _integrals(model: Extended) -> tuple[Array, Array, Array]:
    """Each of these gives its result, the error of the normaliser, and the mean size on the nodes."""
    tangent, total, half = _resolved(model)
    return jnp.stack([tangent.log_normalizer + tangent.log_units + half, total]), jnp.abs(half), tangent.mean


@compiled()
def _intensity(model: Extended, x: Array) -> tuple[Array, Array, Array]:
    tangent, total, half = _resolved(model)
    values = tangent.scores(_inside(model, x)) * (1 if model.size is None else model.size / total)
    return nan_unless(tangent.is_valid(), values), jnp.abs(half), tangent.mean


@compiled()
def _correlation(model: Extended, x: Array, y: Array) -> tuple[Array, Array, Array]:
    tangent, _, half = _resolved(model)
    values = tangent.correlation(tangent.rows(_inside(model, x)), tangent.rows(_inside(model, y)))
    return nan_unless(tangent.is_valid(), values), jnp.abs(half), tangent.mean


def _inside(model: Extended, x: Array) -> Array:
    """The functions need not be defined beyond the window's box."""
    low, high = model.window.low[None], model.window.high[None]
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


@compiled()
def _log_weights(model: Extended, patterns: Pattern) -> Array:
    def of_one(pattern: Pattern) -> Array:
        x, mask = jnp.where(pattern.mask[:, None], pattern.points, model._rule[0][:1]), pattern.mask
        L, V = pairwise(model.kernel, x, x), model._basis_at(x)
        p, largest = V.shape[1], jnp.max(jnp.abs(jax.lax.stop_gradient(L)), initial=0)
        unit = jnp.where(largest > 0, largest, 1)
        saddle = jnp.block([[L / unit, V], [V.T, jnp.zeros((p, p), V.dtype)]])
        minor = determinants.minor(saddle, jnp.concatenate([mask, jnp.ones(p, bool)]), jnp.abs(saddle)).signed(p)
        value = minor.log(True, Precision()) + (pattern.size - p).astype(x.dtype) * jnp.log(unit)
        return jnp.where(pattern.size >= p if model.size is None else pattern.size == model.size, value, -jnp.inf)

    chunk = max(4096 // max(patterns.points.shape[-2], 1), 1)
    return map_in_chunks(of_one, patterns._flat(), chunk).reshape(patterns.size.shape)
