"""What a compiled core may assume about the call that it serves.

It is a JAX user context, and so part of the key under which compiled code is cached.
"""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax


class Attempt(NamedTuple):
    """The default is a call on traced values, which has this one try.

    Attributes:
        provisional: a failure leads to a more careful try, so the core should fail where it is in doubt.
        exact_entries: the kernel is defined beyond the rounding of its entries, by a function or by the user's
            float64 array. An eigenvalue within rounding of zero is then unknown, and not zero.
        widened: float64 stands in for the float32 of the caller.
        on_cpu: the code being traced is for a CPU alone.
        native: it is for one routine, as `native` makes them, with no `vmap` around it.
        shortcut: the items are padded, or a faster route stands in; the result must be what the plain route gives.
        haste: how much of XLA's optimisation to give up: 0 none, 1 what gains little, 2 all.
    """

    provisional: bool = False
    exact_entries: bool = False
    widened: bool = False
    on_cpu: bool = False
    native: bool = False
    shortcut: bool = False
    haste: int = 0


_context = jax.make_user_context(default_value=Attempt())


def current() -> Attempt:
    return _context.value


def changed(**changes: Any) -> AbstractContextManager[Any]:
    """Within the block, `current()` has these changes."""
    return _context(current()._replace(**changes))
