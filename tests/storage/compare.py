import jax
import numpy as np

from jdpp._storage import schema


def assert_same(first, second):
    """Equal in type, structure and every bit."""
    assert type(first) is type(second)
    if isinstance(first, jax.Array):
        assert jax.typeof(first) == jax.typeof(second) or (first.ndim and first.dtype == second.dtype)
        if jax.dtypes.issubdtype(first.dtype, jax.dtypes.prng_key):
            first, second = jax.random.key_data(first), jax.random.key_data(second)
    if isinstance(first, jax.Array | np.ndarray | np.generic):
        assert (first.dtype, first.shape, first.tobytes()) == (second.dtype, second.shape, second.tobytes())
    elif isinstance(first, dict):
        assert_same(list(first.items()), list(second.items()))
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif type(first) in schema.NAMES:
        for name in schema.fields_of(type(first)):
            assert_same(getattr(first, name), getattr(second, name))
        assert_same(
            *({name: kept.values for name, kept in getattr(x, "_float64", {}).items()} for x in (first, second))
        )
    else:
        assert first == second
