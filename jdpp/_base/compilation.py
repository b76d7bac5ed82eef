"""The one private context. It chooses among programs that compute the same, and never bears on a value or a status.

It is a JAX user context, and so part of the key under which compiled code is cached.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax


class Compilation(NamedTuple):
    """How the cores that are being traced will be compiled.

    Attributes:
        on_cpu: for a CPU alone.
        optimization_level: 2 for XLA's defaults, 1 without what gains little, 0 without optimisation.
        varying_axes: those of a `shard_map` over which the arguments of the running core differ.
    """

    on_cpu: bool = False
    optimization_level: int = 2
    varying_axes: frozenset[str] = frozenset()


_context = jax.make_user_context(default_value=Compilation())


def current() -> Compilation:
    return _context.value


def changed(**changes: Any) -> AbstractContextManager[Any]:
    """Within the block, `current()` has these changes."""
    wanted = current()._replace(**changes)
    return nullcontext() if wanted == current() else _context(wanted)
