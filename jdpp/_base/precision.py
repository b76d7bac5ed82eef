"""What a matrix, process or sampler knows about its own digits."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jdpp._base import tolerances
from jdpp._base.arguments import rounded
from jdpp._base.errors import PrecisionError
from jdpp._base.pytree import Pytree, assign, static, unchecked
from jdpp._base.rounding import NARROWER, Float64Copy, LowBits
from jdpp._base.tracing import is_concrete

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Precision:
    """What one attempt at a call may assume. The default is that of traced values, which get no other attempt.

    Attributes:
        is_exact: the entries are defined beyond their rounding, by a function or by a float64 copy. An eigenvalue
            within rounding of zero is then unknown, and not zero.
        is_provisional: a more careful attempt follows, so the implementation should fail where it is in doubt.
        is_widened: float64 stands in for the float32 of the caller.
        is_padded: items were added that never occur, and the result must be what it would be without them.
    """

    is_exact: bool = False
    is_provisional: bool = False
    is_widened: bool = False
    is_padded: bool = False

    def slack(self, dtype: DTypeLike, n: int) -> float:
        """That of the caller's type, so that float64 inside a call refuses nothing that float32 accepts."""
        return tolerances.slack(np.float32 if self.is_widened else dtype, n)


PLAIN = Precision()


class Rounded(Pytree):
    """A tree whose float32 arrays may have been rounded from float64 ones, of which it then keeps copies.

    The copies are no field, so flattening ignores them: whatever JAX rebuilds has none, and none can be stale.
    """

    # None in every value that a user holds.
    _precision: Precision | None = static(default=None, init=False)

    _float64: ClassVar[Mapping[str, Float64Copy]] = {}

    @property
    def precision(self) -> Precision:
        return self._precision or PLAIN

    def float64_copies(self) -> list[Float64Copy]:
        """Its own, and those of the trees within it."""
        return [*self._float64.values(), *(kept for part in self.parts().values() for kept in part.float64_copies())]

    def float64_values(self, name: str) -> np.ndarray | None:
        """The values that a field was rounded from, if it still has them."""
        return self._float64[name].values if name in self._float64 else None

    def given_values(self, name: str) -> Any:
        """A field with all the digits that it still has, for a constructor."""
        return self._float64[name].values if name in self._float64 else getattr(self, name)

    def inherit_precision(self, result: T) -> T:
        """`result`, in the attempt that this is in."""
        return result if self.precision is PLAIN else with_precision(result, self.precision)

    def traceable(self) -> Self:
        """With whatever traced float32 code needs of the float64 copies as leaves."""
        return self

    def widened(self, wide: Self) -> Self:
        """A chance to amend `wide`, which is this tree in float64."""
        return wide

    def restored(self) -> Self:
        """A chance to amend a tree that a file or a pickle held in float64, and that has just been rounded."""
        return self

    def parts(self) -> dict[str, "Rounded"]:
        # Several times faster than `isinstance` of an abstract class.
        return {name: part for name, part in vars(self).items() if hasattr(type(part), "_float64")}

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        """With `change` applied to each tree of this kind within it, and last to itself."""
        parts = {name: part.mapped(change) for name, part in self.parts().items()}
        return change(self._replace(**parts) if parts else self)

    def _replace(self, **changes: Any) -> Self:
        if self._float64:
            changes = {
                "_float64": {name: kept for name, kept in self._float64.items() if name not in changes}
            } | changes
        return super()._replace(**changes)

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Float64 arrays travel as NumPy's, because JAX rounds its own without a word where x64 is off."""
        is_wide = {name for name, x in vars(self).items() if isinstance(x, jax.Array) and x.dtype in NARROWER}
        fields = {name: x for name, x in vars(self).items() if name not in is_wide}
        return fields, {name: np.asarray(getattr(self, name)) for name in is_wide}

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, np.ndarray]]) -> None:
        assign(self, **state[0])
        assign_rounded(self, **state[1])
        if any(name in self._float64 for name in state[1]):
            assign(self, **vars(self.restored()))

    # Copies stay on their devices.
    __copy__ = _replace

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return unchecked(type(self), **copy.deepcopy(vars(self), memo))


class Prepared(Rounded):
    """The result of a set-up. If that ran in float64 so do the draws, under a trace too, so its digits are leaves."""

    # By the path of a leaf, what the cast took from it.
    _low_bits: dict[str, LowBits] | None = dataclasses.field(default=None, init=False)

    keeps_low_bits: ClassVar[bool] = True

    def __getstate__(self) -> Any:
        is_wide = any(getattr(leaf, "dtype", None) in NARROWER for leaf in jax.tree.leaves(self))
        return vars(self), is_wide and self.keeps_low_bits

    def __setstate__(self, state: Any) -> None:
        if state[1] and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise PrecisionError(
                "This sampler was prepared in float64, which JAX would round to float32. Call "
                "jax.config.update('jax_enable_x64', True) before unpickling it, or prepare its process again."
            )
        assign(self, **state[0])


def assign_rounded(tree: Rounded, dtype: DTypeLike | None = None, /, **numbers: Any) -> None:
    """Set fields from results of `as_numbers`, in `dtype` or their own, and keep the digits that a cast takes."""
    copies = dict(tree._float64)
    for name, values in numbers.items():
        vars(tree)[name], kept = (None, None) if values is None else rounded(values, dtype, keep=True)
        copies |= {} if kept is None else {name: kept}
    assign(tree, **{"_float64": copies} if copies else {})


def adopt(tree: Rounded, source: Rounded, /, **names: str) -> None:
    """A tree that is being built joins the attempt of `source`, and takes float64 copies from the fields named."""
    copies = {name: source._float64[theirs] for name, theirs in names.items() if theirs in source._float64}
    assign(tree, _precision=source._precision, **{"_float64": {**tree._float64, **copies}} if copies else {})


def map_rounded(function: Callable[[Any], Any], tree: T) -> T:
    """`tree` with `function` applied to every `Rounded` tree within it."""
    is_rounded = Rounded.__instancecheck__
    return jax.tree.map(lambda node: node.mapped(function) if is_rounded(node) else node, tree, is_leaf=is_rounded)


def with_precision(tree: T, precision: Precision | None) -> T:
    return map_rounded(lambda node: node._replace(_precision=precision), tree)


def traceable(tree: T) -> T:
    """`tree` as a compiled function should take it. Concrete values need no change."""
    return tree if is_concrete(tree) else map_rounded(lambda node: node.traceable(), tree)
