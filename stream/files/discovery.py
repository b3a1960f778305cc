"""Which files a path stands for, what format each has, and how it is opened."""

import contextlib
import os
import re
import sys
import zipfile
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.text import blocks, copy_of_pipe, rereadable
from shadowprice.stream.base.unpack import File, on_disk, open_bytes, reading
from shadowprice.stream.files.csv import csv_table
from shadowprice.stream.tables import headers
from shadowprice.stream.tables.chunks import Chunk, ChunkedTable, arrow_table, parquet_table
from shadowprice.stream.tables.dialect import Dialect

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or a locked Excel workbook; save it as .xlsx or CSV",
    rb"PK.{28}mimetypeapplication/vnd": "an OpenDocument file; save it as .xlsx or CSV",
    rb".{257}ustar|7z\xbc\xaf|Rar!\x1a": "a tar, 7z or rar archive; unpack it",
}
_EXTENSIONS = {
    ".parquet": "parquet",
    ".arrow": "arrow",
    ".arrows": "arrow",
    ".feather": "arrow",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
}
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    """One file of a log or a table."""

    file: File
    format: str
    partition: Mapping[str, str | None]  # the columns that its folders name, as in `resource=a/`
    before: float = 0.0  # the share of all the bytes that is in earlier files
    share: float = 1.0


def find_parts(
    source: str | os.PathLike[str],
    name: str,
    dialect: Dialect,
    wanted: Collection[str],
    stack: contextlib.ExitStack,
) -> list[Part]:
    """The files that a path stands for. Any copy made of them lasts as long as the stack."""
    path = Path(source)
    if source == "-":
        found = {PurePath(): copy_of_pipe(sys.stdin.buffer, name, stack)}
    elif os.path.isdir(path):
        files = (each for each in path.rglob("*") if each.is_file())
        found = _visible(name, {each.relative_to(path): File(each, str(each)) for each in files})
    else:
        found = {PurePath(): rereadable(File(path, name), stack)}
    parts = [part for each in found.items() for part in _parts(*each, dialect, wanted, stack)]
    for part in parts:
        if (part.format == "jsonl") != (parts[0].format == "jsonl"):
            raise InputError(
                f"{part.file.name}: is {part.format}, but {parts[0].file.name} is "
                f"{parts[0].format}; keep only one log's files in the folder"
            )
    sizes = np.array([part.file.size + 1 for part in parts])
    shares = (sizes / sizes.sum()).tolist()
    befores = np.cumsum([0, *shares]).tolist()
    return [x._replace(before=befores[at], share=shares[at]) for at, x in enumerate(parts)]


def _parts(
    path: PurePath,
    file: File,
    dialect: Dialect,
    wanted: Collection[str],
    stack: contextlib.ExitStack,
) -> Iterator[Part]:
    """A file, or those in it if it is a zip archive."""
    pairs = (folder.split("=", 1) for folder in path.parent.parts if "=" in folder)
    partition = {unquote(key): None if x == _NO_VALUE else unquote(x) for key, x in pairs}
    kind = _format_of(file)
    if kind != "zip":
        yield Part(file, dialect.format or kind, partition)
        return
    zipped = file.member is not None
    file = on_disk(file, stack)
    with reading(file), zipfile.ZipFile(file.path) as archive:
        members = [each for each in archive.namelist() if not each.endswith("/")]
    if "[Content_Types].xml" in members:
        from shadowprice.stream.files.workbook import sheet_as_csv  # openpyxl is slow to load

        yield Part(sheet_as_csv(file, dialect, wanted, stack), "csv", partition)
    elif zipped:
        raise InputError(f"{file.name}: is a zip archive inside another; unpack it")
    else:
        inside = {PurePath(x): File(file.path, f"{file.name}/{x}", x) for x in members}
        for inner, member in _visible(file.name, inside).items():
            yield from _parts(path.parent / inner, member, dialect, wanted, stack)


def _visible(name: str, files: Mapping[PurePath, File]) -> dict[PurePath, File]:
    """A folder's files with part-2 before part-10, less hidden ones and markers."""
    paths = [
        path
        for path in files
        if not any(part.startswith((".", "_", "~$")) for part in path.parts)
        and path.name.lower() not in ("thumbs.db", "desktop.ini")
    ]
    if not paths:
        raise InputError(f"{name}: holds no files to read")
    return {path: files[path] for path in sorted(paths, key=_natural)}


def _natural(path: PurePath) -> tuple[list[str | int], PurePath]:
    parts = re.split(r"([0-9]+)", path.as_posix().casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], path


def _format_of(file: File) -> str:
    """By the first bytes where they tell, then by the extension. Other text is CSV."""
    with open_bytes(file) as opened:
        head = opened.stream.read(512)
    for signature, what in _FOREIGN.items():
        if re.match(signature, head, re.DOTALL) and b"\0" in head:
            raise InputError(f"{file.name}: this is {what}")
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if re.match(rb'[\xef\xbb\xbf\xff\xfe\0\s]*\{[\0\s]*"', head):
        return "jsonl"
    name = re.sub(r"\.(gz|bz2|xz|zstd?)$", "", file.name.lower())
    return _EXTENSIONS.get(Path(name).suffix, "csv")


@contextlib.contextmanager
def open_table(part: Part, dialect: Dialect, wanted: Collection[str]) -> Iterator[ChunkedTable]:
    """A file of any format but JSON Lines. `wanted` names the columns that mark its header."""
    file = part.file
    with contextlib.ExitStack() as stack:
        if part.format in ("parquet", "arrow"):
            source = stack.enter_context(pa.OSFile(str(on_disk(file, stack).path)))
            table = (parquet_table if part.format == "parquet" else arrow_table)(file, source)
        else:
            text = stack.enter_context(contextlib.closing(blocks(file, dialect.encoding)))
            table = csv_table(file.name, text, dialect, wanted)
        yield _with_partition(table, part.partition, dialect, wanted) if part.partition else table


def _with_partition(
    table: ChunkedTable,
    partition: Mapping[str, str | None],
    dialect: Dialect,
    wanted: Collection[str],
) -> ChunkedTable:
    """The table with each wanted column that only its folders' names hold."""
    own = set(map(headers.normalised, table.header))
    width = len(table.header)
    header = [*table.header, *(key for key in partition if headers.normalised(key) not in own)]
    found = headers.locate(table.name, header, wanted, dialect.columns)
    added = {ours: header[at] for ours, at in found.items() if at >= width}
    values = [pa.scalar(partition[key], pa.string()) for key in added.values()]

    def chunks(positions: Sequence[int]) -> Generator[Chunk]:
        with contextlib.closing(
            table.chunks([at for at in positions if at < width] or [0])
        ) as read:
            for chunk in read:
                rows = len(next(iter(chunk.columns.values())))
                chunk.columns.update(enumerate((pa.repeat(x, rows) for x in values), width))
                yield chunk

    return table._replace(
        header=[*table.header, *added.values()], chunks=chunks, from_folders=tuple(added)
    )
