"""Extended L-ensembles (Tremblay, Barthelmé, Usevich and Amblard, definition 2.7)."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.checks import Check, all_hold
from jdpp._base.labels import require_aligned
from jdpp._base.precision import assign_rounded
from jdpp._base.pytree import assign
from jdpp._base.tracing import eagerly_if_concrete, nan_unless
from jdpp._matrices import Factorable, LowRank, Matrix, MatrixLike, Ridge, validity
from jdpp._matrices.decomposition import decompose
from jdpp._matrices.matrix import Update, mask_of
from jdpp._numerics.orthonormal import Span, span, straightened
from jdpp._processes import saddle
from jdpp._processes.forms import LikelihoodForm, SpectralForm
from jdpp._processes.kernel_process import KernelProcess
from jdpp._processes.marginal import Marginal
from jdpp._processes.process import Process, SplitForm, Traits


class Extended(KernelProcess):
    """The DPP with P(X = A) ∝ (-1)ᵖ det [[L_A, V_A], [V_Aᴴ, 0]]. Every Hermitian DPP is one.

    Args:
        L: a dense, `LowRank`, `Gram` or `Ridge` matrix, positive semi-definite on the vectors orthogonal to V.
        V: (n, p), with independent columns. Every sample has at least p items.
        active: optional (p,) booleans; the other columns of V are ignored. This lets p be a traced value.
        atol: the error that each entry of L came with, as for `LEnsemble`.

    Attributes:
        L: the matrix.
        V: the projection part.
        active: as given, or None.
        atol: as given, or None. In the result of `condition` it is the error that the computation added.

    Raises:
        ValueError: if the shapes of L, V and `active` disagree.

    >>> import jax.numpy as jnp, jdpp
    >>> x = jnp.array([0.0, 1.0, 3.0])
    >>> dpp = jdpp.Extended(-jnp.abs(x[:, None] - x[None, :]), jnp.ones((3, 1)))
    >>> float(jdpp.log_prob(dpp, []))
    -inf
    """

    L: Array | Matrix
    V: Array
    active: Array | None
    atol: Array | None

    hermitian = True

    _matrix_field, _item_arrays = "L", ("V",)

    def __init__(
        self, L: MatrixLike, V: ArrayLike, *, active: ArrayLike | None = None, atol: ArrayLike | None = None
    ) -> None:
        require_aligned(L=L, V=V)
        matrix, columns = self._assign_matrix(L, atol, per_item=True), saddle.as_columns(V)
        if columns.shape[-2] != matrix.n:
            raise ValueError(f"V must have one row for each of L's {matrix.n} items, not shape {columns.shape}.")
        if active is not None:
            with eagerly_if_concrete(active):
                active = jnp.array(active)
            if active.dtype != bool or active.shape[-1:] != columns.shape[-1:]:
                raise ValueError(f"active must be {columns.shape[-1]} booleans, not {jax.typeof(active)}.")
        assign(self, active=active)
        assign_rounded(self, jnp.result_type(columns, matrix.dtype), V=columns)

    @property
    def dtype(self) -> np.dtype:
        """Type of the kernel's entries."""
        return self.V.dtype

    @property
    def traits(self) -> Traits:
        traits = super().traits
        rank_bound = min(self.n, traits.rank_bound + self.V.shape[-1])
        return traits._replace(rank_bound=rank_bound, is_stacked=traits.is_stacked or self.V.ndim > 2)

    def can_widen(self) -> bool:
        return super().can_widen() and saddle.is_independent_as_given(self, self.likelihood_form().active)

    def as_extended(self) -> Self:
        return self

    def outer_product(self) -> Matrix:
        """V Vᴴ."""
        return LowRank(self.given_values("V"))

    def likelihood_form(self) -> LikelihoodForm:
        if self.active is None:
            return LikelihoodForm(self.matrix, self.V, jnp.ones(self.V.shape[1], bool))
        return LikelihoodForm(self.matrix, jnp.where(self.active[None, :], self.V, 0), self.active)

    def _reduced(self) -> tuple[Span, Factorable, Array]:
        """The span of V, L projected away from it, and the noise in the eigenvalues of that."""
        L, V = self.factorable, self.likelihood_form().V
        V_span = span(V)
        if not V.shape[1]:
            return V_span, L.projected(V_span.basis), self.noise_floor
        return V_span, L.projected(V_span.basis), self.noise_floor + L.projection_noise(V_span.basis)

    def _drowned(self, floor: Array) -> Array:
        """How much of an item the projection may have buried under the rounding of far larger ones."""
        diagonal, noise = jnp.abs(lax.stop_gradient(self.matrix.diagonal())), floor - self.noise_floor
        own = tolerances.rounding(self.dtype) * max(tolerances.GRADED_RATIO, 4 * self.n) * diagonal
        return jnp.max(jnp.where(noise > own, jnp.minimum(diagonal, noise), 0))

    def light_checks(self, V_span: Span | None = None) -> Iterator[Check]:
        L, V, active, _ = self.likelihood_form()
        yield from L.finite_checks("L")
        yield from saddle.column_checks(V, active, span(V) if V_span is None else V_span)
        if not L.is_lazy:
            yield from validity.symmetry_checks(
                L.explicit(), "L", self.noise_floor, "An extended L-ensemble needs that."
            )

    def checks(self) -> Iterator[Check]:
        if self.traits.is_ridged:
            yield from self.matrix.finite_checks("L")
            yield from self.split_form().part.checks()
            return
        explicit = self.explicit()
        yield from explicit._checks_of(*explicit._reduced())

    def _checks_of(
        self, V_span: Span, reduced: Factorable, floor: Array, eigenvalues: Array | None = None
    ) -> Iterator[Check]:
        yield from self.light_checks(V_span)
        where = " on the vectors orthogonal to V"
        yield from validity.definiteness_checks(reduced, "L", 4 * floor, eigenvalues, where)

    def _resolvent(self) -> tuple[Span, Update]:
        explicit = self.explicit()
        V_span, reduced, floor = explicit._reduced()
        valid = all_hold(explicit._checks_of(V_span, reduced, floor)) & (
            explicit._drowned(floor) <= tolerances.LOST_MASS
        )
        return nan_unless(valid, (V_span, reduced.definite_resolvent(floor)))

    def log_weight(self, indices: Array) -> Array:
        return saddle.log_saddle_determinant(self.likelihood_form(), indices, self.noise_floor)

    def split_form(self) -> SplitForm:
        assert isinstance(self.L, Ridge)
        L, weights, rates = nan_unless(jnp.all(self.L.shift >= 0), self.L.split())
        return SplitForm(self.with_matrix(L, weights**2, V=self.V * weights.astype(self.dtype)[:, None]), rates)

    def log_normalizer(self) -> Array:
        if self.traits.is_ridged:
            part, rates = self.split_form()
            return part.log_normalizer() + jnp.sum(rates)
        V_span, update = self._resolvent()
        return V_span.log_gram_determinant + update.determinant.log_modulus

    def marginal_form(self) -> Marginal:
        if isinstance(self.L, Ridge) and self.L.is_ridged:
            part = self.split_form().part.marginal_form()
            return Marginal.computed(self.L.with_independent_items(part.matrix), True, part.noise_floor)
        V_span, (_, K, noise) = self._resolvent()
        if self.V.shape[1] and not K.is_factored:
            # Rounding that is left along V would lift those eigenvalues above 1.
            K = K.projected(V_span.basis)
        return Marginal.computed(K.plus_gram(V_span.basis), True, noise)

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        explicit = self.explicit()
        V_span, reduced, floor = explicit._reduced()
        beyond_V = None if size is None else size - jnp.sum(self.likelihood_form().active, dtype=jnp.int32)
        values, vectors, raw, lost, resolution, *_ = decompose(reduced, floor, beyond_V, False)
        lost = jnp.maximum(lost, explicit._drowned(floor))
        # A small eigenvalue's vector leans toward V by the noise over that eigenvalue.
        vectors -= V_span.basis @ (jnp.conj(V_span.basis.T) @ vectors)
        always_selected = self.likelihood_form().active.astype(values.dtype)
        off, on = (
            jnp.concatenate([1 - always_selected, jnp.ones_like(values)]),
            jnp.concatenate([always_selected, values]),
        )
        order = jnp.argsort(-jnp.where(off == 0, jnp.inf, lax.stop_gradient(on)))[: self.n]
        vectors = jnp.concatenate([V_span.basis, vectors], axis=1)[:, order]
        if self.V.shape[1]:
            # Eigenvectors at the level of rounding error are mixed with V, so projecting V out may shorten them.
            vectors = loops.cond(any_in_batch(resolution > 0), straightened, lambda vectors: vectors, vectors)
        checks = tuple(explicit._checks_of(V_span, reduced, floor, raw))
        return SpectralForm(vectors, off[order], on[order], V_span.log_gram_determinant, checks, lost, resolution)

    def scaled(self, log_factor: Array) -> Process:
        factor = jnp.exp(log_factor)
        return self.with_matrix(self.matrix.scaled(factor), factor)

    def given(self, include: Array, exclude: Array) -> tuple[Process, Array]:
        if not len(exclude):
            return super().given(include, exclude)
        allowed = ~mask_of(exclude, self.n)
        rest = self.with_matrix(self.matrix.weighted(allowed), allowed, V=self.V * allowed[:, None])
        _, V, active, _ = rest.likelihood_form()
        possible = saddle.has_full_rank(V, active, span(V), saddle.column_lengths(self.V))
        log_rest = rest.log_normalizer() - self.log_normalizer()
        given, log_included = rest.given(include, exclude[:0]) if len(include) else (rest, 0)
        return nan_unless(possible, given), jnp.where(possible, log_rest + log_included, -jnp.inf)
