"""What a matrix, process or sampler knows about its own digits. All of it is in their fields."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jdpp._base import tolerances
from jdpp._base.pytree import Pytree, assign, static
from jdpp._base.remainders import WIDER, Remainder

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Precision:
    """What one try of a call may assume. The default is that of traced values, which have only this try.

    Attributes:
        is_exact: the entries are defined beyond their rounding, by a function or by a remainder. An eigenvalue within
            rounding of zero is then unknown, and not zero.
        is_provisional: a more careful try follows, so a core should fail where it is in doubt.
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


_PLAIN = Precision()


class Rounded(Pytree):
    """A tree whose float32 arrays may stand for float64 ones."""

    # By the name of a field, what the cast took from its array.
    _remainders: dict[str, Remainder] | None = dataclasses.field(default=None, kw_only=True)
    # None in every value that a user holds.
    _precision: Precision | None = static(default=None, kw_only=True)

    # A kernel computes in float32 until that fails. What a set-up in float64 made goes on in float64.
    is_kernel: ClassVar[bool] = False
    keeps_remainders: ClassVar[bool] = True

    @property
    def precision(self) -> Precision:
        return self._precision or _PLAIN

    @property
    def is_in_try(self) -> bool:
        return self.precision is not _PLAIN

    @property
    def has_remainders(self) -> bool:
        return self._remainders is not None or any(part.has_remainders for part in self._parts().values())

    @property
    def is_beyond_range(self) -> bool:
        """Whether the cast took more than digits, so that only float64 can read it."""
        own = any(remainder.root is not None for remainder in (self._remainders or {}).values())
        return own or any(part.is_beyond_range for part in self._parts().values())

    def remainder(self, name: str) -> Remainder | None:
        return (self._remainders or {}).get(name)

    def values_behind(self, name: str) -> np.ndarray | None:
        """The float64 values that a known field was cast from, if it still has them."""
        remainder = self.remainder(name)
        return None if remainder is None else remainder.values_behind(getattr(self, name))

    def rearranged(self, name: str, change: Callable[[Any], Any]) -> Self:
        """With a change that rounds nothing made to an array and to its remainder."""
        array, remainder = jax.tree.map(change, (getattr(self, name), self.remainder(name)))
        remainders = self._remainders if remainder is None else {**(self._remainders or {}), name: remainder}
        return self._replace(**{name: array}, _remainders=remainders)

    def derived(self, result: T) -> T:
        """`result`, in the try that this is in."""
        return with_precision(result, self.precision) if self.is_in_try else result

    def lean(self) -> Self:
        """Without those of its own remainders that float32 code does not read."""
        return self._replace(_remainders=None)

    def widened(self, wide: Self) -> Self:
        """A chance to amend `wide`, which is this tree in float64."""
        return wide

    def arrays(self) -> dict[str, Any]:
        """Its own arrays of real or complex numbers."""
        return {name: x for name, x in vars(self).items() if isinstance(x, jax.Array | np.ndarray) and _is_inexact(x)}

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        """With `change` applied to each tree of this kind within it, and last to itself."""
        parts = {name: part.mapped(change) for name, part in self._parts().items()}
        return change(self._replace(**parts) if parts else self)

    def _parts(self) -> dict[str, "Rounded"]:
        # Several times faster than `isinstance` of an abstract class.
        return {name: part for name, part in vars(self).items() if hasattr(type(part), "_remainders")}


def _is_inexact(array: Any) -> bool:
    return array.dtype in WIDER or array.dtype in WIDER.values()


def keep_remainders(tree: Rounded, source: Rounded | None = None, /, **remainders: Remainder | None) -> None:
    """The end of a constructor. If there is any remainder, each of the tree's arrays gets one or a placeholder.

    The tree joins the try that its `source` is in.
    """
    assign(tree, _precision=source and source._precision)
    given = {name: remainder for name, remainder in remainders.items() if remainder is not None}
    if given or tree.has_remainders:
        assign(tree, _remainders=_filled(tree._replace(_remainders=given))._remainders)


def _filled(tree: Rounded) -> Rounded:
    narrow = {name: array for name, array in tree.arrays().items() if array.dtype in WIDER}
    remainders = {name: tree.remainder(name) or Remainder.unknown(array) for name, array in narrow.items()}
    return tree._replace(_remainders=remainders or None)


def map_rounded(function: Callable[[Any], Any], tree: T) -> T:
    """`function` of the outermost `Rounded` trees within `tree`."""
    is_rounded = Rounded.__instancecheck__
    return jax.tree.map(lambda node: function(node) if is_rounded(node) else node, tree, is_leaf=is_rounded)


def with_precision(tree: T, precision: Precision | None) -> T:
    return map_rounded(lambda node: node.mapped(lambda part: part._replace(_precision=precision)), tree)


def lean(tree: T) -> T:
    """`tree` as float32 code takes it."""
    return map_rounded(lambda node: node.mapped(lambda part: part.lean()) if node.is_kernel else node, tree)


def with_placeholders(tree: T) -> T:
    """The kernels in `tree` with a remainder for each array, so that their structure does not tell their values."""
    return map_rounded(lambda node: node.mapped(_filled) if node.is_kernel else node, tree)
