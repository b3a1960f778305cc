"""The file of a saved allocator: a line that names the format, and then compressed plain data."""

import os
import re
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.runtime.local import Capture
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.shelf import unshelve
from shadowprice.stream.base.atomic import atomic_path
from shadowprice.stream.base.serialization import pack, require_version, unpack

VERSION = 3
_TITLE = re.compile(rb"shadowprice allocator (\d+)\n")
_MAP = b"\xdf"  # MessagePack's mark for a map
_PIECE = 500  # entries that are packed at once


def save_allocator(path: str | os.PathLike[str], captured: Capture) -> None:
    """Write what was captured, in pieces so that other threads get their turns."""
    data = {key: value() if callable(value) else value for key, value in captured.items()}
    with atomic_path(path) as draft, draft.open("wb") as file:
        compressor = zlib.compressobj(1)
        file.write(b"shadowprice allocator %d\n" % VERSION)
        file.writelines(map(compressor.compress, _pieces(data)))
        file.write(compressor.flush())
        file.flush()
        os.fsync(file.fileno())


def _pieces(value: object) -> Iterator[bytes]:
    """What `pack` would give, with each large dict a few entries at a time."""
    if not isinstance(value, dict):
        yield pack(value)
        return
    yield _MAP + len(value).to_bytes(4)
    entries = iter(value.items())
    while len(part := dict(islice(entries, _PIECE))) == _PIECE:
        yield pack(part)[3:]  # without the header of a map of this size
    for key, item in part.items():
        yield pack(key)
        yield from _pieces(item)


def load_allocator(path: str | os.PathLike[str]) -> LocalProcessor:
    """What `save_allocator` was given the capture of."""
    version, captured = _read(str(path))
    unshelve(captured, Path(path).parent)
    return LocalProcessor.restore(str(path), captured, version)


def _read(place: str) -> tuple[int, Any]:
    try:
        content = Path(place).read_bytes()
    except OSError as error:
        raise InputError(f"{place}: cannot be read: {error.strerror}") from None
    title = _TITLE.match(content)
    if not title:
        raise InputError(f"{place}: not a saved allocator")
    require_version(place, int(title[1]), VERSION)
    try:
        return int(title[1]), unpack(place, zlib.decompress(content[title.end() :]))
    except zlib.error as error:
        raise InputError(f"{place} is damaged: {error}") from None
