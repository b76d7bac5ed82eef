"""Ways in which users' programs run a function, each on four devices: `python -m tests.portability.modes name ...`.

A mode takes a cell of the table and traces it, which is where the type of a sharded value or a guard would stop it.
"""

import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

from tests.portability import table

jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 50)
MESH = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))


def stacked(argument):
    return jax.tree.map(lambda x: np.stack([x] * 4), argument)


def in_shard_map(function, argument):
    def on_one_device(shard):
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(jax.tree.map(lambda x: x[0], shard)))

    batch = jax.device_put(stacked(argument), jax.NamedSharding(MESH, P("d")))
    return jax.jit(jax.shard_map(on_one_device, mesh=MESH, in_specs=P("d"), out_specs=P("d"))).trace(batch)


def guarded_on_explicit_axes(function, argument):
    with jax.set_mesh(MESH), jax.numpy_dtype_promotion("strict"), jax.debug_key_reuse(True):
        return jax.jit(jax.vmap(function)).trace(jax.device_put(stacked(argument), P("d")))


def failures(names):
    for name, kind in table.one_cell_a_row():
        if name in names:
            function, argument = table.row(name, kind, np.float32)
            transformed = function if name in table.WITHOUT_GRADIENT else table.with_gradient(function)
            for mode, program in ((in_shard_map, transformed), (guarded_on_explicit_axes, function)):
                try:
                    mode(program, argument)
                except Exception as error:
                    yield f"{name} on {kind}, {mode.__name__}: {error!r}"[:300]


if __name__ == "__main__":
    for failure in failures(sys.argv[1:]):
        print(failure, flush=True)
