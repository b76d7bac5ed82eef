"""`save` and `load`."""

import os
from typing import Any

from jdpp._base.arguments import PathLike, as_count
from jdpp._storage import container, schema
from jdpp._storage.decoding import Decoder, Refusal
from jdpp._storage.encoding import Encoder

# NumPy pads the strings of an array to the longest and the file does not, so they alone can outgrow the file.
_FREE_STRING_BYTES, _STRING_GROWTH = 2**26, 100


def save(path: PathLike, obj: Any) -> None:
    """Write an object to a file that every later version of jdpp reads.

    `obj` is a process, matrix, kernel, subset, continuous model, window, pattern, `Fit`, array, key, number or
    string, or lists, tuples and dictionaries of them. Every bit and dtype is kept. The file holds data only, with a
    version and a checksum, and it replaces an older one in a single step: a failure leaves that untouched.

    Args:
        path: the file.
        obj: what to write.

    Raises:
        TypeError: for an object that holds a function of yours, a prepared sampler, or any other type.
        OSError: if the file cannot be written.

    >>> import pathlib, tempfile, jdpp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.jdpp")
    ...     jdpp.save(path, jdpp.FixedSize(jdpp.LEnsemble([[2.0, 1.0], [1.0, 2.0]]), 1))
    ...     jdpp.load(path).dpp.L.tolist()
    [[2.0, 1.0], [1.0, 2.0]]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save takes the path first and then the object, but the path is a {type(path).__name__}.")
    encoder = Encoder()
    manifest = {"version": schema.VERSION, "root": encoder.encode(obj, "obj")}
    # Enough zeros that `load` accepts the strings of this file by default.
    ballast = bytes(max(0, (encoder.string_bytes - _FREE_STRING_BYTES) // _STRING_GROWTH))
    container.write(path, manifest, [*encoder.buffers, memoryview(ballast)])


def load(path: PathLike, *, downcast: bool = False, max_string_bytes: int | None = None) -> Any:
    """Read what `save` wrote. A file cannot make it run code or import a module.

    Args:
        path: the file.
        downcast: round float64 arrays to float32 if JAX has 64-bit types off. Without it that is an error.
            Matrices and processes keep float64 copies, as they do of NumPy's arrays.
        max_string_bytes: the memory that NumPy arrays of strings may take, each padded to its longest string. The
            default is 64 MiB plus 100 times the file's size.

    Returns:
        The object that was saved.

    Raises:
        ValueError: for a file that is damaged, is not from `save`, or comes from a newer version.
        PrecisionError: for float64 arrays that JAX would round.
        LimitError: for strings that need more than `max_string_bytes`.

    >>> import pathlib, tempfile, jdpp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.jdpp")
    ...     jdpp.save(path, {"sample": jdpp.Subset.from_lists([0, 2], n=3)})
    ...     jdpp.load(path)["sample"]
    Subset([0, 2], n=3)
    """
    manifest, data, size = container.read(path)
    if max_string_bytes is None:
        max_string_bytes = _FREE_STRING_BYTES + _STRING_GROWTH * size
    version = manifest.get("version") if isinstance(manifest, dict) else None
    if type(version) is not int or version < 1:
        raise container.damaged(path, "it has no version")
    if version > schema.VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer jdpp. This one reads versions up to {schema.VERSION}: "
            "upgrade it."
        )
    decoder = Decoder(data, version, downcast, as_count(max_string_bytes, "max_string_bytes"))
    try:
        return decoder.decode(manifest["root"])
    except Refusal as refusal:
        raise refusal.kind(f"{path} {refusal}") from None
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise container.damaged(path, f"its manifest does not describe an object ({error})") from error
