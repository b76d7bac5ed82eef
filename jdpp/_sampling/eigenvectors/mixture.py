"""What the samplers that diagonalise share: choose eigenvectors, then sample their projection DPP."""

import functools
from abc import abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.batching import apply_in_chunks, at_width, map_in_chunks, width_ladder
from jdpp._base.errors import Status, first_failure
from jdpp._base.pytree import static
from jdpp._base.tracing import compiled, round_up
from jdpp._numerics.polynomials import size_bound
from jdpp._processes import Process
from jdpp._processes.forms import SpectralForm
from jdpp._sampling.eigenvectors.choice import EigenvectorChoice
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset, from_items, resized


class MixtureSampler(Sampler):
    """Chooses eigenvectors. A subclass samples the projection on them."""

    _choice: EigenvectorChoice
    _has_tail_bound: bool = static()

    # Orthonormal vectors and their odds are well conditioned, whatever precision it took to find them.
    keeps_low_bits = False

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        return None if dpp.hermitian else "it needs the eigenvectors of a Hermitian kernel"

    @staticmethod
    def _static_fields(dpp: Process) -> dict[str, Any]:
        return {"n": dpp.n, "max_size": dpp.traits.rank_bound, "_has_tail_bound": False}

    @abstractmethod
    def _project(self, key: Array, columns: Array, count: Array) -> tuple[Array, Array]:
        """Items of the projection DPP on the first `count` columns, padded with n, and whether it finished."""

    def fitted_to(self, max_size: int) -> Self:
        return self._replace(max_size=max_size, _has_tail_bound=True)

    @property
    def _widths(self) -> tuple[int, ...]:
        """Sizes for which the projection step is compiled; a chunk of draws uses the first that fits."""
        if self._choice.size is not None:
            return (min(self._choice.size, self.max_size),)
        capacity = min(self.max_size, self._choice.rank)
        if not self._has_tail_bound:
            return width_ladder(capacity, 32)
        # A tail bound is two to six times the mean, so most draws fit a half or a quarter of it.
        return (*(width for width in (round_up(capacity) // 4, round_up(capacity) // 2) if width >= 16), capacity)

    def draw(self, key: Array) -> Subset:
        return self._as_subsets(*self._finish(self._choose(key)))

    def size_of_draw(self, key: Array) -> Array:
        """The number of items of `draw(key)`, for a fraction of its cost. More than `max_size` is an overflow."""
        return self._choose(key)[2]

    def draw_many(self, keys: Array, on_cpu: bool) -> Subset:
        if len(keys) == 1:
            return jax.tree.map(lambda x: x[None], self.draw(keys[0]))
        chunk_size = self._chunk_size(on_cpu)
        return apply_in_chunks(functools.partial(self._draw_group, chunk_size=chunk_size), keys, 16 * chunk_size)

    def _draw_group(self, keys: Array, chunk_size: int) -> Subset:
        draws = jax.vmap(self._choose)(keys)
        if self._choice.size is not None or len(keys) <= chunk_size:
            return self._as_subsets(*map_in_chunks(self._finish, draws, chunk_size))
        # A chunk lasts as long as its largest draw, so draws of like size go together.
        order = jnp.argsort(draws[2])
        results = map_in_chunks(self._finish, jax.tree.map(lambda x: x[order], draws), chunk_size)
        return self._as_subsets(*results)[jnp.argsort(order)]

    def _choose(self, key: Array) -> tuple[Array, Array, Array]:
        """The key of the projection step, the eigenvectors that it works on, and their number."""
        # Not `split`, whose short trailing axis is slow to compile under `vmap`.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(2))
        return keys[1], *self._choice.draw(keys[0], self._widths[-1])

    def _finish(self, draw: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The items in any order, padded with n, and a status."""
        key, columns, count = draw
        status = first_failure(self.status, (count > len(columns), Status.OVERFLOW))
        count = jnp.where(status == Status.OK, count, 0)

        def project(width: int) -> tuple[Array, Array]:
            if not width:
                return columns, status
            items, finished = self._project(key, columns[:width], count)
            items = jnp.pad(items, (0, len(columns) - width), constant_values=self.n)
            return items, first_failure(status, (~finished, Status.LOOP_LIMIT))

        return at_width(count, self._widths, project)

    def _as_subsets(self, items: Array, status: Array) -> Subset:
        return resized(from_items(items, self.n, status), self.max_size)

    @property
    def _usual_width(self) -> int:
        """The width that decides the chunk size. Without a tail bound, memory must allow for the widest."""
        return self._widths[-2:][0] if self._has_tail_bound else self._widths[-1]


class Diagonalized(MixtureSampler):
    """A mixture sampler that stores all eigenvectors, each subclass in its own way."""

    @classmethod
    def prepare(cls, dpp: Process) -> Self:
        fields, vectors = _diagonalize(dpp)
        return cls._from_vectors(fields | cls._static_fields(dpp), vectors)

    @classmethod
    @abstractmethod
    def _from_vectors(cls, shared: dict[str, Any], vectors: Array) -> Self: ...


@compiled()
def _diagonalize(dpp: Process) -> tuple[dict[str, Any], Array]:
    spectrum = lax.stop_gradient(dpp).spectral_form()
    return mixture_fields(spectrum, dpp.traits.fixed_size, dpp.precision.is_padded), spectrum.vectors


def mixture_fields(spectrum: SpectralForm, size: int | None, is_stand_in: bool) -> dict[str, Any]:
    """The arrays that all mixture samplers have. A stand-in fails where the plain route might draw otherwise."""
    absent, present = spectrum.probabilities
    status = spectrum.status(size)
    if is_stand_in:
        # Rounding decides the eigenvectors of equal eigenvalues, and with them the draw of a key.
        tied = (
            jnp.abs(jnp.diff(spectrum.on)) < tolerances.TIED_UNITS * tolerances.epsilon(present.dtype) * spectrum.on[1:]
        )
        status = first_failure(status, (jnp.any(tied & (spectrum.off[1:] > 0)), Status.IMPRECISE))
    if size is None:
        bound = size_bound(jnp.sum(present), jnp.sum(present * absent), jnp.sum(present > 0))
    else:
        bound = jnp.asarray(size, jnp.int32)
    return {"status": status, "_size_bound": bound, "_choice": EigenvectorChoice.build(spectrum.log_odds, size)}


def residual_floor(dtype: jnp.dtype, width: int) -> float:
    """Share of its squared norm below which a row counts as lying in the span of the chosen ones."""
    return 2 * tolerances.rounding(dtype, width)
