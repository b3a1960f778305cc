"""Decode users' text files, in bounded memory."""

import codecs
import contextlib
import io
import itertools
import os
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.unpack import File, damaged, open_bytes, pieces, reading, spool

MAX_LINE = 1 << 22  # characters
BLOCK_CHARACTERS = MAX_LINE  # no more, so that only a block's last line can be too long
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class NotUtf8(InputError):
    """A file is in a code page other than the one it was read in."""

    file: File


class Block(NamedTuple):
    """Whole lines in UTF-8. Each ends in a line feed, except perhaps the file's last."""

    data: bytes
    line: int  # the number of the first
    done: float  # the share of the file read so far


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """A whole text file, with no byte-order mark and with line feeds for line ends."""
    with contextlib.ExitStack() as stack:
        file = rereadable(File(Path(path), os.fspath(path)), stack)
        return b"".join(block.data for block in blocks(file, encoding)).decode()


def rereadable(file: File, stack: contextlib.ExitStack) -> File:
    """The file itself, or a copy if it is a pipe."""
    if os.path.isfile(file.path):
        return file
    with reading(file), open(file.path, "rb") as stream:
        return copy_of_pipe(stream, file.name, stack)


def copy_of_pipe(stream: IO[bytes], name: str, stack: contextlib.ExitStack) -> File:
    """A temporary copy. An endless line is refused before it fills the disk."""
    head = stream.read(6)
    # Arrow's columns may well hold nothing like a line end.
    arrow = head.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"))
    rest = pieces(stream) if arrow else _short_lines(stream, name)
    return spool(name, itertools.chain([head], rest), stack)


def _short_lines(stream: IO[bytes], name: str) -> Iterator[bytes]:
    """A stream's pieces, up to a line that is too long in any encoding."""
    unbroken = 0
    for piece in pieces(stream):
        unbroken = 0 if b"\n" in piece or b"\r" in piece else unbroken + len(piece)
        if unbroken > 4 * MAX_LINE:
            raise too_long(name)
        yield piece


def too_long(place: str) -> InputError:
    """The error for a line past the limit."""
    return InputError(
        f"{place}: a line is longer than the limit of {MAX_LINE:,} characters; "
        "check that this is the right file, with one row or request a line"
    )


def blocks(file: File, encoding: str | None) -> Generator[Block]:
    """A text file in blocks of bounded size."""
    # One option serves a log, its budgets and its problem file, and some of them may be UTF-8.
    given = encoding if encoding and is_unmarked_code_page(file) else None
    codec = given or _marked(file, encoding) or "utf-8"
    with open_bytes(file) as opened:
        # Bytes that don't decode are let through as surrogates, so that their line can be named.
        text = io.TextIOWrapper(opened.stream, codec, errors="surrogateescape")
        line = 1
        try:
            while lines := text.read(BLOCK_CHARACTERS) + text.readline(MAX_LINE + 1):
                end = len(lines) - 1 if lines.endswith("\n") else len(lines)
                last_line_start = lines.rfind("\n", 0, end) + 1
                if end - last_line_start > MAX_LINE:
                    line += lines.count("\n", 0, end)
                    raise too_long(f"{file.name}, line {line}")
                data = lines.encode()
                yield Block(data, line, opened.done())
                line += data.count(b"\n")
        except UnicodeEncodeError as error:
            raise _undecodable(file, codec, line, error) from None
        except UnicodeError as error:
            raise damaged(file, error) from None


def is_unmarked_code_page(file: File) -> bool:
    """Whether a file is not UTF-8, and its first bytes don't tell what else it is."""
    if _marked(file):
        return False
    with open_bytes(file) as opened:
        try:
            for _ in codecs.iterdecode(_short_lines(opened.stream, file.name), "utf-8"):
                pass
        except UnicodeDecodeError:
            return True
    return False


def _marked(file: File, given: str | None = None) -> str | None:
    with open_bytes(file) as opened:
        head = opened.stream.read(4)
    for mark, codec in _MARKS.items():
        if head.startswith(mark):
            return codec
    if b"\0" not in head[:2]:
        return None
    return given or ("utf-16-le" if head[0] else "utf-16-be")


def _undecodable(file: File, codec: str, line: int, error: UnicodeEncodeError) -> NotUtf8:
    text = error.object
    at = error.start
    line += text.count("\n", 0, at)
    near = text[max(text.rfind("\n", 0, at) + 1, at - 20) : at + 20].partition("\n")[0]
    shown = near.encode(errors="surrogateescape").decode(errors="backslashreplace")
    found = NotUtf8(
        f"{file.name}, line {line}: '{shown}' is not {codec.removesuffix('-sig').upper()} text; "
        "save the file as UTF-8, or name its code page with --encoding (cp1252 for Western "
        "Windows, cp1251 for Cyrillic, gbk for Chinese, cp932 for Japanese)"
    )
    found.file = file
    return found
