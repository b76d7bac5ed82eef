"""The global envelope test by extreme rank length (Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jdpp._base import tuning
from jdpp._base.arguments import as_count
from jdpp._base.batching import map_in_chunks
from jdpp._base.tracing import compiled, is_concrete, nan_unless
from jdpp.continuous._bases.radial import ball_volume
from jdpp.continuous._model import Model, as_model
from jdpp.continuous._pattern import Pattern, as_patterns
from jdpp.continuous._sample import sample
from jdpp.continuous._summaries.pairs import k_estimates, pair_estimates, summary_arguments
from jdpp.continuous._windows.window import Window, as_positive

# An envelope covers this many mean spacings, which holds all repulsion, at this many distances.
ENVELOPE_SPACINGS = 3
ENVELOPE_DISTANCES = 48


class Envelope(NamedTuple):
    """The result of `envelope_test`. Each curve has two rows: Besag's L(r) - r, and the pair correlation.

    L(r) is the radius of the ball whose volume is K(r), so independent points give 0 and 1.

    Attributes:
        p_value: the share of all patterns, the observed one included, whose curves are as extreme as the observed.
        distances: where the curves are taken.
        observed: the curves of the data.
        mean: of the model's draws.
        low: the lower edge of the band.
        high: its upper edge. The data leaves it only if `p_value` is at most the level.
    """

    p_value: Float[Array, ""]
    distances: Float[Array, " r"]
    observed: Float[Array, "2 r"]
    mean: Float[Array, "2 r"]
    low: Float[Array, "2 r"]
    high: Float[Array, "2 r"]


def envelope_test(
    key: PRNGKeyArray,
    model: Model,
    points: Any,
    window: Window | None = None,
    *,
    distances: ArrayLike | None = None,
    draws: int = 199,
    level: float = 0.05,
    **options: Any,
) -> Envelope:
    """Whether one pattern looks like a draw of the model, by its K function and pair correlation at all distances.

    The data and the draws are ranked by how extreme their curves are, so the p-value allows for looking at many
    distances. It is exact for a model that is given, and too large for one that was fitted to the same points.
    `jdpp.plot.envelope` draws the result. The cost is that of the draws and their summaries.

    Args:
        key: a JAX key.
        model: any continuous model.
        points: one pattern.
        window: where it was observed. A model with a window defaults to its own.
        distances: (r,), positive. By default 48, up to three mean spacings or a quarter of the window's thickness.
        draws: how many patterns to draw from the model.
        level: the probability that a draw of the model leaves the band.
        **options: of `sample`.

    Returns:
        An `Envelope`.

    Raises:
        ValueError: for a batch of patterns, a point outside the window, or too few draws for the level.

    Example:
        >>> import jax
        >>> from jdpp.continuous import Box, Gaussian, envelope_test
        >>> clump = [0.5, 0.501, 0.502, 0.503]
        >>> test = envelope_test(jax.random.key(0), Gaussian(3, 0.15, dim=1), clump, Box(0, 1), draws=19)
        >>> test.observed.shape, bool(test.p_value < 0.2)
        ((2, 48), True)
    """
    window, draws, level = as_model(model)._window(window), as_count(draws, "draws", 1), as_positive(level, "level")
    if not 1 - 1e-9 <= level * (draws + 1) < draws + 1:
        raise ValueError(f"level must lie in [1 / (draws + 1), 1), not {level:g} with {draws} draws. Raise draws.")
    pattern = as_patterns(points, window.dim)
    if pattern.shape:
        raise ValueError(f"points must be one pattern, not a batch of shape {pattern.shape}. Test each in turn.")
    if distances is None:
        distances = _default_distances(window, model.expected_size(window))
    pattern, _, radii, _ = summary_arguments(pattern, window, distances, None)
    if radii.ndim != 1 or not radii.size or (is_concrete(radii) and not np.all(np.asarray(radii) > 0)):
        raise ValueError(f"distances must be a vector of positive numbers, not {radii}.")
    simulated = sample(key, model, window, shape=draws, **options)
    simulated = simulated.trimmed() if is_concrete(simulated) else simulated
    return _test(pattern, simulated, window, radii, int(level * (draws + 1) + 1e-9))


@compiled()
def _default_distances(window: Window, size: Array) -> Array:
    # From the model and not the data, so that data and draws are treated alike.
    spacing = (window.volume / size) ** (1 / window.dim)
    largest = jnp.minimum(ENVELOPE_SPACINGS * spacing, jnp.min(window.thickness) / 4)
    return largest * jnp.linspace(0, 1, ENVELOPE_DISTANCES + 1, dtype=largest.dtype)[1:]


@compiled()
def _test(pattern: Pattern, simulated: Pattern, window: Window, distances: Array, rejected: int) -> Envelope:
    width, dtype = max(len(pattern.points), simulated.points.shape[1]), simulated.points.dtype
    parts = [
        part._replace(points=jnp.pad(part.points.astype(dtype), [(0, 0), (0, width - part.points.shape[1]), (0, 0)]))
        for part in (pattern._flat(), simulated)
    ]
    arguments = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts), window, distances, None
    besag = (k_estimates(*arguments) / ball_volume(window.dim)) ** (1 / window.dim) - distances.astype(dtype)[None]
    curves = jax.lax.stop_gradient(jnp.stack([besag, pair_estimates(*arguments, None)], axis=1))
    counts = as_extreme(curves.reshape(len(curves), -1))
    central = (counts > rejected)[:, None, None]
    low, high = jnp.min(curves, 0, initial=jnp.inf, where=central), jnp.max(curves, 0, initial=-jnp.inf, where=central)
    result = Envelope(counts[0].astype(dtype) / len(curves), distances, curves[0], jnp.mean(curves[1:], 0), low, high)
    return nan_unless(~jnp.any(jnp.isnan(curves)), result)


def as_extreme(curves: Array) -> Array:
    """For each row, the number of rows that are at least as extreme: by their most extreme rank, then the next."""
    chunk = max(tuning.ENTRIES_AT_ONCE // curves.size, 1)

    def ranks_of(curve: Array) -> Array:
        # Ties share the milder rank, or a distance with no pairs at all would make every curve extreme.
        return jnp.sort(jnp.minimum(jnp.sum(curves <= curve[None], axis=0), jnp.sum(curves >= curve[None], axis=0)))

    ranks = map_in_chunks(ranks_of, curves, chunk)

    def count(own: Array) -> Array:
        first = jnp.argmax(ranks != own[None], axis=1)
        return jnp.count_nonzero(ranks[jnp.arange(len(ranks)), first] <= own[first])

    return map_in_chunks(count, ranks, chunk)
