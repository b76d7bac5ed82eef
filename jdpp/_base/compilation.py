"""The one private context. It chooses among programs that compute the same, and never bears on a value or a status.

It is a JAX user context, and so part of the key under which compiled code is cached.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax


class Compilation(NamedTuple):
    """How the implementations that are being traced will be compiled.

    Attributes:
        on_cpu: for a CPU, or for an accelerator; None for whichever the program is lowered to. The tests set it to
            False, and so run an accelerator's code on the CPU.
        optimization_level: 2 for XLA's defaults, 1 without what gains little, 0 without optimisation.
        varying_axes: those of a `shard_map` over which the arguments of the running implementation differ.
    """

    on_cpu: bool | None = None
    optimization_level: int = 2
    varying_axes: frozenset[str] = frozenset()


_context = jax.make_user_context(default_value=Compilation())


def current() -> Compilation:
    return _context.value


def changed(**changes: Any) -> AbstractContextManager[Any]:
    """Within the block, `current()` has these changes."""
    wanted = current()._replace(**changes)
    return nullcontext() if wanted == current() else _context(wanted)


def locally(is_local: bool, optimization_level: int) -> AbstractContextManager[Any]:
    """The setting of a call that runs now on one CPU, if this is one."""
    return changed(on_cpu=True, optimization_level=optimization_level) if is_local else nullcontext()


def platforms(arguments: Any) -> list[str]:
    """Those of the devices on which a call on these concrete values runs: where they are committed, or the default."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) and leaf.committed]
    devices = {device for array in arrays for device in array.devices()}
    default = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return [getattr(device, "platform", device) for device in devices or [default]]


def is_on_cpu(arguments: Any) -> bool:
    """Whether a call on these concrete values runs on one CPU device, with no mesh in sight."""
    is_alone = platforms(arguments) == ["cpu"] and jax.sharding.get_abstract_mesh().empty
    return is_alone and current().on_cpu is not False
