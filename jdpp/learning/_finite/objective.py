"""A loss that is a weighted sum over subsets, on one device or split over several."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jdpp._base.tracing import is_tracing
from jdpp.learning._finite.data import Batch
from jdpp.learning._flow import placed


@dataclasses.dataclass(frozen=True)
class Objective:
    """penalty(params, constants) - score(params, constants, batch). Equal objectives share compiled code.

    `score` is linear in the batch's weights, so each device can score its own rows.
    """

    score: Callable[[Any, Any, Batch], Array]
    penalty: Callable[[Any, Any], Array] | None
    sharding: NamedSharding | None

    def __call__(self, params: Any, data: tuple[Any, Batch]) -> Array:
        loss = -self._total_score(params, *data)
        return loss if self.penalty is None else loss + self.penalty(params, data[0])

    def _total_score(self, params: Any, constants: Any, batch: Batch) -> Array:
        if self.sharding is None:
            return self.score(params, constants, batch)
        # Left to itself, the compiler would gather the batch on every device for the factorisations.
        per_device = jax.shard_map(
            lambda *arguments: self.score(*arguments)[None],
            mesh=self.sharding.mesh,
            in_specs=(PartitionSpec(), PartitionSpec(), self.sharding.spec),
            out_specs=self.sharding.spec,
            check_vma=False,
        )
        return jnp.sum(per_device(params, constants, batch))

    def context(self) -> contextlib.AbstractContextManager[Any]:
        """Stands in for any mesh that the caller has set."""
        return contextlib.nullcontext() if self.sharding is None else jax.set_mesh(cast(Mesh, self.sharding.mesh))

    def replicate(self, tree: Any) -> Any:
        """A copy on every device."""
        if self.sharding is None:
            return placed(tree)
        return jax.device_put(jax.device_get(tree), NamedSharding(self.sharding.mesh, PartitionSpec()))

    def place(self, batch: Batch, dtype: np.dtype) -> Batch:
        """The batch on its devices."""
        devices = 1
        if self.sharding is not None:
            axes = jax.tree.leaves(tuple(self.sharding.spec))
            devices = math.prod(self.sharding.mesh.shape[axis] for axis in axes)
        groups = tuple(group.rounded(dtype, devices) for group in batch)
        return placed(groups) if self.sharding is None else jax.device_put(groups, self.sharding)


def as_sharding(sharding: Any) -> NamedSharding | None:
    """A sharding of the batch axis alone, on the same devices with automatic axis types."""
    if sharding is None:
        return None
    if is_tracing():
        raise TypeError("A fit takes sharding= only outside jit and vmap. Shard the batch of fits instead.")
    if not isinstance(sharding, NamedSharding) or not isinstance(sharding.mesh, Mesh):
        raise TypeError(
            f"sharding must be a NamedSharding(mesh, PartitionSpec('batch')), not {type(sharding).__name__}."
        )
    batch_axes, *others = tuple(sharding.spec) or (None,)
    if batch_axes is None or any(axis is not None for axis in others):
        raise ValueError(
            f"sharding must split the batch axis and no other, as PartitionSpec({sharding.mesh.axis_names[0]!r}) "
            f"does, not as {sharding.spec}."
        )
    return NamedSharding(Mesh(sharding.mesh.devices, sharding.mesh.axis_names), PartitionSpec(batch_axes))
