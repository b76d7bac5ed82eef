"""From the JSON of a manifest back to the object."""

import dataclasses
import math
import reprlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base.errors import LimitError, PrecisionError
from jdpp._base.precision import Rounded
from jdpp._base.pytree import Pytree, assign, unchecked
from jdpp._base.rounding import NARROWER, Float64Copy
from jdpp._storage import schema

# NumPy's limit.
_MOST_AXES = 64


class Refusal(Exception):
    """A sound file that cannot be loaded here. The message continues a sentence that starts with the path."""

    def __init__(self, kind: type[Exception], message: str) -> None:
        super().__init__(message)
        self.kind = kind


@dataclasses.dataclass
class Decoder:
    """Decodes the nodes of one file. Each byte of data serves one array, so the file's size bounds their memory."""

    data: memoryview
    version: int
    downcast: bool
    max_string_bytes: int
    _string_bytes: int = 0
    _end: int = 0
    # By their nodes, the float64 arrays that `downcast` has rounded.
    _rounded: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    def decode(self, node: Any) -> Any:
        if node is None or type(node) in (bool, int, str):
            return node
        readers: dict[str, Callable[[], Any]] = {
            "float": lambda: float(node["value"]),
            "complex": lambda: complex(float(node["real"]), float(node["imag"])),
            "list": lambda: list(map(self.decode, node["items"])),
            "tuple": lambda: tuple(map(self.decode, node["items"])),
            "dict": lambda: {self.decode(key): self.decode(item) for key, item in node["items"]},
            "numpy_array": lambda: self._array(node),
            "numpy_scalar": lambda: self._array(node)[()],
            "array": lambda: self._jax_array(node),
            "key": lambda: jax.random.wrap_key_data(jax.device_put(self._array(node)), impl=node["generator"]),
            "object": lambda: self._object(node),
        }
        if node["kind"] not in readers:
            raise _unknown(node["kind"])
        return readers[node["kind"]]()

    def _array(self, node: Any) -> np.ndarray:
        if node["dtype"] == "str":
            return self._strings(node["strings"]).reshape(node["shape"])
        if node["dtype"] not in schema.DTYPES:
            raise _unknown(node["dtype"])
        if len(node["shape"]) > _MOST_AXES or min(node["shape"], default=0) < 0:
            raise ValueError(f"no array has the shape {reprlib.repr(node['shape'])}")
        if node["offset"] < self._end:
            raise ValueError(f"an array starts at byte {node['offset']}, before the last one ends at {self._end}")
        dtype = np.dtype(node["dtype"])
        stored = np.frombuffer(self.data, dtype.newbyteorder("<"), math.prod(node["shape"]), node["offset"])
        self._end = node["offset"] + stored.nbytes
        return stored.astype(dtype).reshape(node["shape"])

    def _strings(self, strings: Any) -> np.ndarray:
        if type(strings) is not list or any(type(string) is not str for string in strings):
            raise ValueError("an array of strings holds something else")
        longest = max(map(len, strings), default=0)
        self._string_bytes += np.dtype("U1").itemsize * longest * len(strings)
        if self._string_bytes > self.max_string_bytes:
            raise Refusal(
                LimitError,
                f"holds {len(strings)} strings that NumPy would each pad to {longest} characters, so its arrays of "
                f"strings need at least {self._string_bytes} bytes, and the limit is {self.max_string_bytes}. If you "
                "trust the file and have the memory, raise max_string_bytes.",
            )
        return np.array(strings, str)

    def _jax_array(self, node: Any) -> jax.Array:
        array = self._narrowed(stored := self._array(node))
        if array is not stored and stored.dtype in NARROWER:
            self._rounded[id(node)] = stored
        # A weak scalar, such as a default length scale, takes the precision of whatever it meets.
        weak = node["weak"] and not array.ndim and array.dtype == jnp.result_type(array.item())
        # jnp.asarray would compile a program, of about a megabyte, for each shape in the file.
        return jnp.asarray(array.item()) if weak else jax.device_put(array)

    def _narrowed(self, array: np.ndarray) -> np.ndarray:
        """The array in the type that JAX would give it, unless that loses something unasked."""
        available = jax.dtypes.canonicalize_dtype(array.dtype)
        if available == array.dtype:
            return array
        with np.errstate(over="ignore"):
            narrow = array.astype(available)
        remedy = "Call jax.config.update('jax_enable_x64', True) before loading"
        inexact = array.dtype.kind in "fc"
        if inexact and not self.downcast:
            raise Refusal(
                PrecisionError,
                f"holds {array.dtype} arrays, which JAX would round to {available}. {remedy}, or pass downcast=True.",
            )
        lost = np.isfinite(narrow) != np.isfinite(array) if inexact else narrow != array
        if lost.any():
            raise Refusal(PrecisionError, f"holds the value {array[lost][0]}, too large for {available}. {remedy}.")
        return narrow

    def _object(self, node: Any) -> Any:
        name, fields = node["type"], {name: self.decode(item) for name, item in node["fields"].items()}
        if name == "Remainder" and self.version < 5:
            # The migration of the object that holds it reads it.
            return fields
        for version in range(self.version, schema.VERSION):
            name, fields = schema.MIGRATIONS[version](name, fields)
        if name not in schema.TYPES:
            raise _unknown(name)
        kind = schema.TYPES[name]
        copies = fields.pop("_float64", {}) if issubclass(kind, Rounded) else {}
        if not set(copies) <= set(fields):
            raise ValueError(f"{name} has float64 copies of {sorted(copies)}, which are not all among its fields")
        if set(fields) != set(schema.fields_of(kind)):
            raise ValueError(f"{name} has the fields {sorted(fields)}, not {sorted(schema.fields_of(kind))}")
        # As in unflattening, no constructor runs: it would drop private fields, and refuse a stack.
        tree = unchecked(kind, **fields) if issubclass(kind, Pytree) else kind(**fields)
        if not isinstance(tree, Rounded):
            return tree
        rounded = {name: self._rounded[id(item)] for name, item in node["fields"].items() if id(item) in self._rounded}
        copies |= {name: values for name, values in rounded.items() if name in fields}
        assign(tree, **{"_float64": {name: Float64Copy.of(x) for name, x in copies.items()}} if copies else {})
        return tree.restored() if copies and (rounded or self.version < 5) else tree


def _unknown(name: Any) -> Refusal:
    return Refusal(ValueError, f"holds a {name!r}, which this jdpp does not know. It comes from a newer one: upgrade.")
