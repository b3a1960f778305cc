"""Write decisions to a file that appears whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from shadowprice.algos import reasons
from shadowprice.algos.arrays import Ints
from shadowprice.algos.errors import InputError
from shadowprice.stream.requests import Requests

SCHEMA = pa.schema(
    {"request": pa.string(), "option": pa.string(), "reward": pa.float64(), "reason": pa.string()}
)
EXTENSIONS = (".parquet", ".csv", ".tsv", ".jsonl", ".arrow")
_ROWS_AT_ONCE = 1 << 16
_REASONS = pa.array([reasons.NAMES.get(-code) for code in range(1 - min(reasons.NAMES))])


def decisions_table(requests: Requests, choice: Ints) -> pa.Table:
    """A row for each request, given its option's position or the reason that it has none."""
    chosen = choice >= 0
    reward = np.zeros(len(choice))
    reward[chosen] = requests.batch.reward[choice[chosen]]
    option = requests.options.take(pa.array(choice, mask=~chosen))
    if pa.types.is_dictionary(option.type):
        option = option.dictionary_decode()
    reason = _REASONS.take(np.maximum(-choice, 0))
    return pa.table([requests.ids, option, pa.array(reward), reason], schema=SCHEMA)


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty file beside `path`, which takes its place on success and is removed on failure."""
    target = _writable(path)
    draft = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}{target.suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _writable(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: is a folder or a device; name a file to write")
    if not os.path.isdir(target.parent):
        raise InputError(f"{path}: there is no folder {target.parent}; create it first")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: the folder {target.parent} cannot be written; choose another")
    return target


class DecisionFile:
    """A context manager that takes the tables of `decisions_table`, in its extension's format."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        _writable(path)
        self._path = path
        self._extension = Path(path).suffix.lower()
        if self._extension not in EXTENSIONS:
            raise InputError(f"{path}: the name must end in one of {', '.join(EXTENSIONS)}")
        self._held: list[pa.Table] = []
        self._rows = 0

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(stack.enter_context(atomic_path(self._path)).open("wb"))
            self._write = stack.enter_context(_writer(file, self._extension))
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            with self._stack:
                self._flush()
        else:
            self._stack.__exit__(kind, error, traceback)

    def write(self, table: pa.Table) -> None:
        """Add some rows. Small tables are gathered, since each write makes a row group."""
        self._held.append(table)
        self._rows += len(table)
        if self._rows >= _ROWS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        if self._rows:
            self._write(pa.concat_tables(self._held).combine_chunks())
        self._held, self._rows = [], 0


@contextlib.contextmanager
def _writer(file: BinaryIO, extension: str) -> Iterator[Callable[[pa.Table], object]]:
    if extension == ".jsonl":
        yield lambda table: file.write(msgspec.json.Encoder().encode_lines(table.to_pylist()))
    elif extension == ".parquet":
        with pq.ParquetWriter(file, SCHEMA, use_dictionary=["option", "reason"]) as writer:
            yield writer.write_table
    elif extension == ".arrow":
        with pa.ipc.new_file(file, SCHEMA) as writer:
            yield writer.write_table
    else:
        delimiter = "," if extension == ".csv" else "\t"
        file.write(f"{delimiter.join(SCHEMA.names)}\n".encode())
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
        with pyarrow.csv.CSVWriter(file, SCHEMA, write_options=options) as writer:
            yield lambda table: writer.write_table(_without_formulas(table))


def _without_formulas(table: pa.Table) -> pa.Table:
    """Put an apostrophe before each name that a spreadsheet would run. Quotes don't stop it."""
    for at, name in enumerate(("request", "option")):
        column = table[name]
        formula = pc.match_substring_regex(column, r"^(\s*[-+=@]|[\t\r\n])")
        if pc.any(formula).as_py():
            number = pc.match_substring_regex(column, r"^-\d+$")
            quoted = pc.binary_join_element_wise("'", column, "")
            table = table.set_column(
                at, name, pc.if_else(pc.and_not(formula, number), quoted, column)
            )
    return table
