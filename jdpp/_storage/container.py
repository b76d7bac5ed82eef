"""The bytes of a saved file. This outer layout is the same in every version.

8 bytes    89 6A 64 70 70 0D 0A 1A, which is "\\x89jdpp\\r\\n\\x1a"
8 bytes    the length of the manifest, unsigned and little-endian
manifest   JSON in ASCII
data       the arrays' bytes, one after another
32 bytes   SHA-256 of everything before
"""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jdpp._base.arguments import PathLike

_MAGIC = b"\x89jdpp\r\n\x1a"
_PREAMBLE, _CHECKSUM = len(_MAGIC) + 8, hashlib.sha256().digest_size


def write(path: PathLike, manifest: dict[str, Any], buffers: Sequence[memoryview]) -> None:
    """Replace the file in one step, so that a reader or a crash finds the old content or the new, whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        kind = IsADirectoryError if target.is_dir() else OSError
        raise kind(f"Cannot save to {path}: it is not a regular file. Give the name of a file.")
    encoded = json.dumps(manifest, allow_nan=False, separators=(",", ":")).encode("ascii")
    checksum = hashlib.sha256()
    temporary = target.with_name(f".jdpp-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            for part in (memoryview(_MAGIC + len(encoded).to_bytes(8, "little") + encoded), *buffers):
                file.write(part)
                checksum.update(part)
            file.write(checksum.digest())
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: PathLike) -> tuple[Any, memoryview, int]:
    """The manifest, the data and the size of a file that is whole."""
    with Path(path).open("rb") as file:
        start = file.read(len(_MAGIC))
        if not _MAGIC.startswith(start):
            raise ValueError(
                f"{path} is not a file of jdpp.save, or its start is damaged: it begins with {start!r}. For a text "
                "table use jdpp.read_points or jdpp.read_baskets."
            )
        file.seek(0)
        content = memoryview(file.read())
    body, checksum = content[:-_CHECKSUM], content[-_CHECKSUM:]
    if len(body) < _PREAMBLE or hashlib.sha256(body).digest() != checksum:
        raise damaged(path, f"its {len(content)} bytes do not match their checksum, so it was cut short or changed")
    end = _PREAMBLE + int.from_bytes(body[len(_MAGIC) : _PREAMBLE], "little")
    try:
        return json.loads(bytes(body[_PREAMBLE:end])), body[end:], len(content)
    except (ValueError, RecursionError):
        raise damaged(path, "its manifest is not JSON") from None


def damaged(path: PathLike, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged: {cause}. Restore it from a copy, or save the object again.")
