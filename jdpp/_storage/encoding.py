"""From an object to the JSON of a manifest, with the bytes of its arrays set aside.

None, booleans, integers and strings stand for themselves. Anything else is a JSON object with a "kind".
"""

from typing import Any

import jax
import numpy as np

from jdpp._base.precision import Rounded
from jdpp._storage import schema


class Encoder:
    """Encodes one object; `buffers` then holds the data, in order."""

    def __init__(self) -> None:
        self.buffers: list[memoryview] = []
        self.string_bytes = 0
        self._length = 0
        self._open: set[int] = set()

    def encode(self, value: Any, where: str) -> Any:
        """`where` names the value in messages."""
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            # As text, because JSON has no infinity.
            return {"kind": "float", "value": repr(value)}
        if type(value) is complex:
            return {"kind": "complex", "real": repr(value.real), "imag": repr(value.imag)}
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"Cannot save {where}: it is traced. Return it from jit, vmap or grad and save it outside.")
        if isinstance(value, jax.Array):
            return self._jax_array(value, where)
        if type(value) is np.ndarray or isinstance(value, np.generic | np.memmap):
            kind = "numpy_scalar" if isinstance(value, np.generic) else "numpy_array"
            return {"kind": kind, **self._array(np.asarray(value), where)}
        if id(value) in self._open:
            raise ValueError(f"Cannot save {where}: it contains itself.")
        self._open.add(id(value))
        encoded = self._container(value, where)
        self._open.remove(id(value))
        return encoded

    def _container(self, value: Any, where: str) -> Any:
        if type(value) in (list, tuple):
            items = [self.encode(item, f"{where}[{index}]") for index, item in enumerate(value)]
            return {"kind": type(value).__name__, "items": items}
        if type(value) is dict:
            pairs = [[self.encode(part, f"{where}[{key!r}]") for part in (key, item)] for key, item in value.items()]
            return {"kind": "dict", "items": pairs}
        if type(value) in schema.NAMES:
            names = schema.fields_of(type(value))
            fields = {name: self.encode(getattr(value, name), f"{where}.{name}") for name in names}
            copies = {name: value.float64_values(name) for name in names} if isinstance(value, Rounded) else {}
            if copies := {name: values for name, values in copies.items() if values is not None}:
                fields["_float64"] = self.encode(copies, where)
            return {"kind": "object", "type": schema.NAMES[type(value)], "fields": fields}
        raise TypeError(f"Cannot save {where}: {_obstacle(value)}")

    def _jax_array(self, value: jax.Array, where: str) -> Any:
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            bits = self._array(np.asarray(jax.random.key_data(value)), where)
            return {"kind": "key", "generator": str(jax.random.key_impl(value)), **bits}
        return {"kind": "array", "weak": jax.typeof(value).weak_type, **self._array(np.asarray(value), where)}

    def _array(self, array: np.ndarray, where: str) -> dict[str, Any]:
        if array.dtype.kind == "U":
            self.string_bytes += array.nbytes
            return {"dtype": "str", "shape": array.shape, "strings": array.ravel().tolist()}
        if array.dtype.name not in schema.DTYPES:
            raise TypeError(f"Cannot save {where}: arrays of {array.dtype} have no place in the format. Convert it.")
        flat = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1)
        self.buffers.append(flat.view(np.uint8).data)
        self._length += flat.nbytes
        return {"dtype": array.dtype.name, "shape": array.shape, "offset": self._length - flat.nbytes}


def _obstacle(value: Any) -> str:
    for kind, advice in schema.TRANSIENT.items():
        if isinstance(value, kind):
            return f"its layout is private and changes between versions. It is {advice}."
    if callable(value):
        function = getattr(value, "func", getattr(value, "f", value))
        return (
            f"it is the callable {getattr(function, '__name__', type(function).__name__)}, and a file holds no code. "
            "Use a kernel of jdpp.kernels, or evaluate the matrix with jdpp.as_dense, or save the arrays and build "
            "the object again after loading."
        )
    return (
        f"a file cannot hold a {type(value).__name__}. Convert it to arrays, numbers, strings and plain lists, tuples "
        "or dictionaries."
    )
