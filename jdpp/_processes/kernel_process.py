"""What the processes that are given by one matrix share: the matrix, and the error of its entries."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import tolerances, widening
from jdpp._base.arguments import as_inexact, as_real
from jdpp._base.buckets import with_rows
from jdpp._base.precision import Precision, adopt, with_precision
from jdpp._base.pytree import assign
from jdpp._base.rounding import Float64Only
from jdpp._base.tracing import compiled, eagerly_if_concrete, is_concrete
from jdpp._matrices import Dense, Matrix, MatrixLike, unwrap, wrap
from jdpp._matrices.wrapping import half_type
from jdpp._processes.process import Process


def noise_per_atol(n: int) -> float:
    """Independent errors of up to 1 in each entry move an eigenvalue by 1.2 √n, and the checks allow 4 noise floors."""
    return math.sqrt(n) / 3


class KernelProcess(Process):
    """A subclass has a field for the matrix, in which a dense one is a bare array, and the field `atol`."""

    _matrix_field: ClassVar[str]

    if TYPE_CHECKING:

        @property
        def atol(self) -> Any: ...

    def _assign_matrix(self, given: MatrixLike, atol: ArrayLike | None, *, per_item: bool) -> Matrix:
        """The start of a constructor. The process joins the attempt that its matrix is in."""
        name = self._matrix_field
        matrix = wrap(given, name)
        value = unwrap(matrix)
        if kind := half_type(given):
            # The type of the leaf is what tells traced code how coarse the entries are.
            with eagerly_if_concrete(value):
                value = matrix.dense().astype(kind)
        atol = None if atol is None else _as_atol(atol, matrix, per_item)
        assign(self, **{name: value}, atol=atol)
        adopt(self, matrix, **{name: "array"})
        return matrix

    @property
    def matrix(self) -> Matrix:
        if isinstance(value := getattr(self, name := self._matrix_field), Matrix):
            return value
        adopt(dense := Dense(as_inexact(value, name)), self, array=name)
        return dense

    @property
    def entry_error(self) -> Any:
        """`atol`, and with it the rounding of entries in half precision."""
        if not self._is_half:
            return self.atol
        rounding = self._error_if_rounded(tolerances.epsilon(getattr(self, self._matrix_field).dtype))
        return rounding if self.atol is None else rounding + self.atol

    @property
    def _is_half(self) -> bool:
        return not isinstance(value := getattr(self, self._matrix_field), Matrix) and value.dtype.itemsize < 4

    @property
    def noise_floor(self) -> Array:
        errors = jax.tree.leaves(self.entry_error)
        if not errors:
            return super().noise_floor
        return lax.stop_gradient(errors[0]).astype(self.real_dtype) * noise_per_atol(self.n)

    def with_matrix(self, matrix: Matrix, growth: Array | None = None, **changes: Any) -> Self:
        """With a matrix made from its own, whose errors have been multiplied by `growth`."""
        error = self.entry_error if growth is None else jax.tree.map(lambda x: x * growth, self.entry_error)
        return self._replace(**{self._matrix_field: unwrap(matrix)}, atol=error, **changes)

    def explicit(self) -> Self:
        return self.with_matrix(self.factorable)

    def padded(self, n: int) -> Self | None:
        if (matrix := self.matrix.padded(n)) is None:
            return None
        changes = {name: with_rows(getattr(self, name), n) for name in self._item_arrays}
        ratio = noise_per_atol(self.n) / noise_per_atol(n)
        error = jax.tree.map(lambda x: jax.device_put(with_rows(np.asarray(x) * ratio, n)), self.entry_error)
        return self._replace(**{self._matrix_field: unwrap(matrix)}, atol=error, **changes)

    def _error_if_rounded(self, unit: float) -> Array:
        """The `atol` that stands for the rounding of the stored numbers to a type whose ε is `unit`."""
        return self.factorable.storage_noise(unit) / noise_per_atol(self.n)

    def widened(self, wide: Self) -> Self:
        """Allows for the rounding that the numbers came with."""
        if self.matrix.is_lazy:
            return wide
        if self._is_half:
            return widening.widened(self.with_matrix(self.matrix))
        wide, stored = with_precision(wide, Precision(is_widened=True)), getattr(self.matrix, "base", self.matrix)
        arrays = [
            stored.given_values(name) for name, x in vars(stored).items() if isinstance(x, jax.Array | np.ndarray)
        ]

        def rounded_to(unit: float) -> Any:
            error, atol = wide._error_if_rounded(unit), wide.atol
            return wide._replace(atol=Float64Only(error) if atol is None else jax.tree.map(error.__add__, atol))

        unit = max(tolerances.epsilon(array.dtype) for array in arrays)
        plain = wide if unit == tolerances.epsilon(np.float64) else rounded_to(unit)
        # Exact numbers can look rounded too, so that guess serves only a kernel that is invalid without it.
        guess = max(_apparent_unit(np.real(np.asarray(array))) for array in arrays)
        return plain if guess <= unit or _is_valid(plain) else rounded_to(guess)


@compiled()
def _is_valid(dpp: Process) -> Array:
    return dpp.is_valid()


def _as_atol(atol: ArrayLike, matrix: Matrix, per_item: bool) -> Array:
    array = as_real(atol, "atol", *() if matrix.is_stacked else ((), (matrix.n,))[: 1 + per_item])
    if is_concrete(array) and not np.all((np.asarray(array) >= 0) & np.isfinite(array)):
        raise ValueError(f"atol must be finite and not negative, not {atol}.")
    return array


def _apparent_unit(values: np.ndarray) -> float:
    """ε of the coarsest type that all entries fit, if too many use its last bit to be round numbers; or else 0."""
    for dtype in map(np.dtype, (jnp.bfloat16, np.float16, np.float32)):
        with np.errstate(over="ignore"):
            if not all(np.array_equal(part.astype(dtype), part) for part in (values.ravel()[:64], values)):
                continue
        odd = values[(values.astype(dtype).view(f"u{dtype.itemsize}") % 2 == 1) & (values != np.round(values))]
        if len(np.unique(odd[:4096])) >= tolerances.ROUNDED_ENTRIES:
            return tolerances.epsilon(dtype)
    return 0.0
