"""Write decisions to a file that appears whole or not at all."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.atomic import atomic_path, writable_path
from shadowprice.stream.base.named_batch import DECISIONS_SCHEMA

EXTENSIONS = (".parquet", ".csv", ".tsv", ".jsonl", ".arrow")
_ROWS_AT_ONCE = 1 << 16

FORMULA = r"^(\s*[-+=@]|[\t\r\n])"  # text that a spreadsheet would run


class DecisionFile:
    """A context manager that takes the tables of `decisions_table`, in its extension's format."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        writable_path(path)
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
        self._held = []
        self._rows = 0


@contextlib.contextmanager
def _writer(file: BinaryIO, extension: str) -> Iterator[Callable[[pa.Table], object]]:
    if extension == ".jsonl":
        yield lambda table: file.write(msgspec.json.Encoder().encode_lines(table.to_pylist()))
    elif extension == ".parquet":
        with pq.ParquetWriter(
            file, DECISIONS_SCHEMA, use_dictionary=["option", "reason"]
        ) as writer:
            yield writer.write_table
    elif extension == ".arrow":
        with pa.ipc.new_file(file, DECISIONS_SCHEMA) as writer:
            yield writer.write_table
    else:
        delimiter = "," if extension == ".csv" else "\t"
        file.write(f"{delimiter.join(DECISIONS_SCHEMA.names)}\n".encode())
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
        with pyarrow.csv.CSVWriter(file, DECISIONS_SCHEMA, write_options=options) as writer:
            yield lambda table: writer.write_table(_without_formulas(table))


def _without_formulas(table: pa.Table) -> pa.Table:
    """Put an apostrophe before each name that a spreadsheet would run. Quotes don't stop it."""
    for at, name in enumerate(("request", "option")):
        column = table[name]
        formula = pc.match_substring_regex(column, FORMULA)
        if pc.any(formula).as_py():
            number = pc.match_substring_regex(column, r"^-\d+$")
            quoted = pc.binary_join_element_wise("'", column, "")
            table = table.set_column(
                at, name, pc.if_else(pc.and_not(formula, number), quoted, column)
            )
    return table
