"""A folder's trace, in a file of its own. Nothing depends on it but the console's charts."""

import logging
import zlib
from pathlib import Path

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.runtime.trace import Trace
from shadowprice.stream.base.atomic import atomic_path
from shadowprice.stream.base.serialization import pack, require_version, unpack

log = logging.getLogger(__name__)

VERSION = 1
_FILE = "trace.bin"


def write_trace(folder: Path, trace: Trace) -> None:
    """Replace the file, and any draft of it that a crash has left."""
    for draft in folder.glob(".trace-*.bin"):
        draft.unlink(missing_ok=True)
    with atomic_path(folder / _FILE) as draft:
        draft.write_bytes(zlib.compress(pack({"version": VERSION, **trace.stored()}), 1))


def read_trace(folder: Path) -> Trace:
    """An empty one if there is none, or none that can be read."""
    path = folder / _FILE
    try:
        stored = unpack(str(path), zlib.decompress(path.read_bytes()))
        require_version(str(path), stored["version"], VERSION)
    except FileNotFoundError:
        return Trace()
    except (zlib.error, InputError) as error:
        log.warning("%s cannot be read, so the console's charts begin again: %s", path, error)
        return Trace()
    return Trace.restored(stored)
