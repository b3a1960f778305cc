"""The bytes of users' files, whatever they are compressed with, and temporary copies of them."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import pyarrow as pa

from shadowprice.algos.base.errors import InputError

PIECE_BYTES = 1 << 20
# What must be unpacked to disk may take this many times its size, or 256 MB if that is more.
_MOST_GROWTH = 200
_ALWAYS_ALLOWED = 1 << 28
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    # Unlike the zstandard package, Arrow notices a stream that is cut short.
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda packed: io.BufferedReader(
        pa.CompressedInputStream(packed, "zstd")
    ),
}
# zipfile raises the last two for a changed byte in a version or a name.
_FAULTS = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    NotImplementedError,
    UnicodeDecodeError,
)


class File(NamedTuple):
    """Where some bytes are, and what to call them in a message."""

    path: Path
    name: str
    member: str | None = None  # of the zip archive at `path`

    @property
    def size(self) -> int:
        """The bytes that it takes on disk, with the rest of its archive."""
        return self.path.stat().st_size


class Opened(NamedTuple):
    """A file's content."""

    stream: IO[bytes]
    packed: bool
    done: Callable[[], float]  # the share of the file read so far


@contextlib.contextmanager
def open_bytes(file: File) -> Iterator[Opened]:
    """The file, unpacked as it is read. A failure to read it becomes an InputError."""
    with reading(file), contextlib.ExitStack() as stack:
        raw: Any = stack.enter_context(open(file.path, "rb"))
        size = os.fstat(raw.fileno()).st_size
        if file.member is not None:
            archive = stack.enter_context(zipfile.ZipFile(raw))
            size = archive.getinfo(file.member).file_size
            raw = stack.enter_context(_open_member(archive, file.member, file.name))
        stream = raw
        head = raw.peek(10)
        for signature, unpacker in _UNPACKERS.items():
            if re.match(signature, head):
                stream = stack.enter_context(unpacker(raw))
        packed = file.member is not None or stream is not raw
        yield Opened(stream, packed, lambda: raw.tell() / size if size else 1.0)


def _open_member(archive: zipfile.ZipFile, member: str, name: str) -> IO[bytes]:
    entry = archive.getinfo(member)
    if entry.flag_bits & 1:
        raise InputError(f"{name}: is locked with a password; unpack it first")
    # zipfile puts no bound on what one read of any other method unpacks.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name}: is zipped by a method other than deflate; unpack it first")
    return archive.open(entry)


@contextlib.contextmanager
def reading(file: File) -> Iterator[None]:
    """Turn the errors of the system and of the unpackers into an InputError."""
    try:
        yield
    except _FAULTS as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{file.name}: cannot be read: {error.strerror}") from None
        raise damaged(file, error) from None


def damaged(file: File, error: object) -> InputError:
    """The error for a file that its format's reader gives up on."""
    cause = " ".join(str(error).split())
    return InputError(f"{file.name}: damaged or cut short; copy or export it again ({cause})")


def pieces(stream: IO[bytes]) -> Iterator[bytes]:
    """The rest of a stream, a megabyte at a time."""
    return iter(lambda: stream.read(PIECE_BYTES), b"")


def spool(name: str, content: Iterable[bytes], stack: contextlib.ExitStack) -> File:
    """A temporary file, which lasts until the stack is closed."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="shadowprice-")), "input")
    with path.open("wb") as copy:
        copy.writelines(content)
    return File(path, name)


def on_disk(file: File, stack: contextlib.ExitStack) -> File:
    """The file itself, or an unpacked copy, for a reader that jumps about in it."""
    with open_bytes(file) as opened:
        if not opened.packed:
            return file
        return spool(file.name, within_growth(file, pieces(opened.stream)), stack)


def within_growth(file: File, content: Iterable[bytes]) -> Iterator[bytes]:
    """What a file unpacks to, unless that would fill the disk."""
    size = 0
    most = most_unpacked(file)
    for piece in content:
        if (size := size + len(piece)) > most:
            raise InputError(
                f"{file.name}: unpacks to more than {_MOST_GROWTH} times its size; "
                "if that is right, unpack it or save it as CSV first"
            )
        yield piece


def most_unpacked(file: File) -> int:
    """The bytes of temporary disk that a packed file may take."""
    return max(_MOST_GROWTH * file.size, _ALWAYS_ALLOWED)
