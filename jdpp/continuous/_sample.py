"""Sampling of continuous models."""

from typing import Any

from jax import Array

from jdpp._base.arguments import as_count, as_key, as_shape
from jdpp._base.tracing import is_concrete
from jdpp.continuous._model import Model, as_model
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._windows.window import Window


def prepare(
    model: Model,
    window: Window | None = None,
    *,
    max_size: int | None = None,
    max_tries: int | None = None,
    **options: Any,
) -> Sampler:
    """Do the work that all draws share, and fix the shapes while the model's values are concrete.

    The result can be passed through `jit`.

    Args:
        model: any continuous model.
        window: where to draw, as for `sample`.
        max_size: as for `sample`.
        max_tries: as for `sample`.
        **options: the model's own, as for `sample`.

    Returns:
        What `sample` takes in place of the model and the window.

    Raises:
        LimitError: if the window expects too many points.

    >>> from jdpp.continuous import Box, Gaussian, prepare
    >>> prepare(Gaussian(3, 0.15, dim=1), Box(0, 1)).max_size
    32
    """
    max_size = None if max_size is None else as_count(max_size, "max_size", 1)
    max_tries = 0 if max_tries is None else min(as_count(max_tries, "max_tries", 1), 2**31 - 1)
    return as_model(model).make_sampler(model._window(window), max_size, max_tries, **options)


def sample(
    key: Array,
    model: Model | Sampler,
    window: Window | None = None,
    *,
    shape: int | tuple[int, ...] = (),
    **options: Any,
) -> Pattern:
    """Independent draws of the points that fall in the window, padded to one length.

    Each draw selects eigenfunctions and samples their projection process by rejection (Hough, Krishnapur,
    Peres and Virág: Determinantal processes and independence), in O(n³ log n) for n points. A stationary
    model is drawn on a torus, larger than the window by the distance at which |K| falls to 1% of the
    intensity. A fitted model is drawn under a bound taken on a grid, and a draw that meets a point above the
    bound fails rather than being biased. So is an `Extended` model, through an intermediate sample.

    Args:
        key: a JAX random key.
        model: a stationary or fitted model, or the result of `prepare`.
        window: where to draw. A fitted model defaults to its own, and takes any window inside that.
        shape: the batch shape of the draws.
        **options: `max_size`, the padded length. By default a draw outgrows it with probability below 1e-12. If a
            stationary model or its window is traced, it must cover the whole torus and defaults to 256. `max_tries`,
            the most proposals in a draw. For a stationary model `periodic=True`, which takes the window's bounding box
            as the torus, as spatstat does. For a fitted one `headroom` (2), the ratio of the bound to the density on
            the grid, and for an `Extended` one the same (1.25).

    Returns:
        A `Pattern` with batch axes `shape`.

    Raises:
        LimitError: if a draw outgrows `max_size` or `max_tries`, or the window expects too many points.
        PrecisionError: if the type of the coordinates cannot tell the points apart.

    >>> import jax
    >>> from jdpp.continuous import Box, Gaussian, sample
    >>> draws = sample(jax.random.key(0), Gaussian(3, 0.15, dim=1), Box(0, 1), shape=(1000,))
    >>> draws.points.shape, round(float(draws.size.mean()))
    ((1000, 32, 1), 3)
    """
    key, shape = as_key(key), as_shape(shape)
    if isinstance(model, Sampler) and (window is not None or options):
        raise TypeError("A prepared sampler has its window and options already. Pass them to prepare.")
    draws = (model if isinstance(model, Sampler) else prepare(model, window, **options))._draws(key, shape)
    return draws.check() if is_concrete(draws) else draws
