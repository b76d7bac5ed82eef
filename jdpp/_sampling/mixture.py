"""What the samplers that diagonalise share: choose eigenvectors, then sample their projection DPP."""

from abc import abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import attempt, tolerances
from jdpp._base.errors import Status, first_failure
from jdpp._base.pytree import static
from jdpp._base.tracing import apply_in_chunks, at_width, compiled, map_in_chunks, round_up, width_ladder
from jdpp._numerics.polynomials import size_bound
from jdpp._processes import Process
from jdpp._processes.forms import SpectralForm
from jdpp._sampling.eigenvector_choice import EigenvectorChoice
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset, from_items, resized


class MixtureSampler(Sampler):
    """A subclass stores the eigenvectors its own way, and samples the projection on some of them."""

    _choice: EigenvectorChoice
    _has_tail_bound: bool = static()

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        return None if dpp.hermitian else "it needs the eigenvectors of a Hermitian kernel"

    @classmethod
    def prepare(cls, dpp: Process) -> Self:
        fields, vectors = _diagonalize(dpp)
        return cls._from_vectors(fields | cls._static_fields(dpp), vectors)

    @staticmethod
    def _static_fields(dpp: Process) -> dict[str, Any]:
        return {"n": dpp.n, "max_size": dpp.traits.rank_bound, "_has_tail_bound": False}

    @classmethod
    @abstractmethod
    def _from_vectors(cls, shared: dict[str, Any], vectors: Array) -> Self: ...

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
        return self._draw_group(key[None])[0]

    def size_of_draw(self, key: Array) -> Array:
        """The number of items of `draw(key)`, for a fraction of its cost. More than `max_size` is an overflow."""
        return self._choice.draw(jax.random.fold_in(key, 0), self._widths[-1])[1]

    def draw_many(self, keys: Array) -> Subset:
        return apply_in_chunks(self._draw_group, keys, 16 * self._lanes)

    def _draw_group(self, keys: Array) -> Subset:
        # Not `split` under `vmap`: its short trailing axis is slow to compile.
        derive = jax.vmap(jax.vmap(jax.random.fold_in, (0, None)), (None, 0))
        selection_keys, projection_keys = derive(keys, jnp.arange(2))
        columns, counts = jax.vmap(lambda key: self._choice.draw(key, self._widths[-1]))(selection_keys)
        draws = projection_keys, columns, counts
        if self._choice.size is not None or len(keys) <= self._lanes:
            return map_in_chunks(self._finish, draws, self._lanes)
        # A chunk lasts as long as its largest draw, so draws of like size go together.
        order = jnp.argsort(counts)
        subsets = map_in_chunks(self._finish, jax.tree.map(lambda x: x[order], draws), self._lanes)
        return subsets[jnp.argsort(order)]

    def _finish(self, draw: tuple[Array, Array, Array]) -> Subset:
        key, columns, count = draw
        status = first_failure(self.status, (count > self._widths[-1], Status.OVERFLOW))
        count = jnp.where(status == Status.OK, count, 0)

        def project(width: int) -> Subset:
            if not width:
                return resized(from_items(columns, self.n, status), self.max_size)
            items, finished = self._project(key, columns[:width], count)
            outcome = first_failure(status, (~finished, Status.LOOP_LIMIT))
            return resized(from_items(items, self.n, outcome), self.max_size)

        return at_width(count, self._widths, project)

    @property
    def _usual_width(self) -> int:
        """The width that decides the chunk size. Without a tail bound, memory must allow for the widest."""
        return self._widths[-2:][0] if self._has_tail_bound else self._widths[-1]


@compiled()
def _diagonalize(dpp: Process) -> tuple[dict[str, Any], Array]:
    spectrum = lax.stop_gradient(dpp).spectral_form()
    return mixture_fields(spectrum, dpp.traits.fixed_size), spectrum.vectors


def mixture_fields(spectrum: SpectralForm, size: int | None) -> dict[str, Any]:
    """The arrays that all mixture samplers have."""
    absent, present = spectrum.probabilities
    bound = size_bound(jnp.sum(present), jnp.sum(present * absent), jnp.sum(present > 0))
    status = spectrum.status(size)
    if attempt.current().shortcut:
        # Rounding decides the eigenvectors of equal eigenvalues, and with them the draw of a key.
        tied = (
            jnp.abs(jnp.diff(spectrum.on)) < tolerances.TIED_UNITS * tolerances.epsilon(present.dtype) * spectrum.on[1:]
        )
        status = first_failure(status, (jnp.any(tied & (spectrum.off[1:] > 0)), Status.IMPRECISE))
    return {
        "status": status,
        "_size_bound": bound if size is None else jnp.asarray(size, jnp.int32),
        "_choice": EigenvectorChoice.build(spectrum.log_odds, size),
    }


def residual_floor(dtype: jnp.dtype, width: int) -> float:
    """Share of its squared norm below which a row counts as lying in the span of the chosen ones."""
    return 2 * tolerances.rounding(dtype, width)
