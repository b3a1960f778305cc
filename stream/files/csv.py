"""CSV and its relatives, as columns of trimmed text in which an empty cell is null.

Arrow parses each block that has one row a line. Any other block goes through Python's parser,
which is slower but knows the line that each row began on.
"""

import csv
import io
import itertools
import unicodedata
from collections.abc import Callable, Collection, Generator, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.text import MAX_LINE, Block
from shadowprice.stream.tables import headers
from shadowprice.stream.tables.chunks import Chunk, ChunkedTable, numbered
from shadowprice.stream.tables.dialect import Dialect

_DELIMITERS = ",;\t|"
TITLE_LINES = 50
_PADDING = " \t\n\0\xa0\u200b\u3000\ufeff"


def csv_table(
    name: str, blocks: Iterator[Block], dialect: Dialect, wanted: Collection[str]
) -> ChunkedTable:
    """The table under the first line that has most of the wanted columns."""
    blocks = map(_composed, blocks)
    first = next(blocks, Block(b"", 1, 1.0))
    lines = first.data.split(b"\n", TITLE_LINES)
    likeness = headers.scorer(wanted, dialect)
    delimiters = (dialect.delimiter or "") + _DELIMITERS
    above, delimiter, header = _find_header(name, lines[:TITLE_LINES], delimiters, likeness)
    body = Block(b"\n".join(lines[above + 1 :]), above + 2, first.done)

    def chunks(positions: Sequence[int]) -> Generator[Chunk]:
        parser = _Parser(name, delimiter, len(header), positions)
        for block in itertools.chain([body], blocks):
            yield parser.parse(block)
        parser.finish()

    return ChunkedTable(name, header, chunks, point_is_usual=delimiter not in ";\t")


def _composed(block: Block) -> Block:
    """An accent may be stored as a character of its own, as macOS does. It is the same name."""
    if block.data.isascii():
        return block
    return block._replace(data=unicodedata.normalize("NFC", block.data.decode()).encode())


def _find_header(
    name: str, lines: list[bytes], delimiters: str, likeness: Callable[[list[str]], tuple[int, int]]
) -> tuple[int, str, list[str]]:
    best = None
    best_score = (-1, 0, 0, 0)
    for (above, line), delimiter in itertools.product(enumerate(lines), delimiters):
        text = line[: csv.field_size_limit()].decode(errors="ignore")
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        header = [cell.strip(_PADDING) for cell in cells]
        score = (*likeness(header), -above, len(header))
        if any(header) and score > best_score:
            best = (above, delimiter, header)
            best_score = score
    if best is None:
        raise InputError(f"{name}: the file is empty; it needs at least a row of column names")
    return best


class _Parser:
    def __init__(self, name: str, delimiter: str, width: int, positions: Sequence[int]) -> None:
        self._name = name
        self._delimiter = delimiter
        self._width = width
        self._positions = positions
        self._unfinished: Block | None = None  # a row whose quotes were open when its block ended

    def parse(self, block: Block) -> Chunk:
        if held := self._unfinished:
            if len(held.data) > MAX_LINE:
                raise self._open_quote(held.line)
            block = Block(held.data + block.data, held.line, block.done)
            self._unfinished = None
        columns, numbers = self._by_arrow(block) or self._by_python(block)
        by_position = dict(zip(self._positions, columns, strict=True))
        return Chunk(by_position, numbered(self._name, numbers), block.done)

    def finish(self) -> None:
        if self._unfinished:
            raise self._open_quote(self._unfinished.line)

    def _by_arrow(self, block: Block) -> tuple[list[pa.Array], Sequence[int]] | None:
        data = block.data
        quoted = b'"' in data
        if quoted:
            last_line = data[data.rfind(b"\n", 0, -1) + 1 :]
            if last_line.count(b'"') % 2 or f'{self._delimiter} "'.encode() in data:
                return None
        names = [str(position) for position in self._positions]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(position) for position in range(self._width)],
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    include_columns=names,
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if quoted and len(table) != _count_lines(data):
            return None
        columns = [column.combine_chunks() for column in table.columns]
        padding = b" \0" if self._delimiter == "\t" and not quoted else b" \0\t"
        if not data.isascii() or any(byte in data for byte in padding):
            columns = [_trimmed(column) for column in columns]
        return columns, range(block.line, block.line + len(table))

    def _by_python(self, block: Block) -> tuple[list[pa.Array], Sequence[int]]:
        lines = io.StringIO(block.data.decode()).readlines()
        # Only a row whose quotes are still open takes in the extra line.
        reader = csv.reader([*lines, "\n"], delimiter=self._delimiter, skipinitialspace=True)
        rows = []
        numbers = []
        begin = 0
        try:
            for cells in reader:
                number = block.line + begin
                if cells and reader.line_num > len(lines):
                    self._unfinished = Block("".join(lines[begin:]).encode(), number, block.done)
                elif len(cells) == self._width:
                    rows.append(cells)
                    numbers.append(number)
                elif "".join(cells).strip(_PADDING):
                    raise self._ragged(number, lines[begin], len(cells))
                begin = reader.line_num
        except csv.Error:
            raise self._open_quote(block.line + begin) from None
        columns = ([row[position] for row in rows] for position in self._positions)
        return [_trimmed(pa.array(column, pa.string())) for column in columns], numbers

    def _ragged(self, number: int, line: str, width: int) -> InputError:
        if width > self._width:
            cure = f"put quotes around a value that holds {self._delimiter!r}"
        else:
            cure = "complete or delete the row, and check that the file is not cut short"
        fields = "1 field" if width == 1 else f"{width} fields"
        return InputError(
            f"{self._name}, row {number}: {line.strip()[:80]!r} has {fields} "
            f"where the header has {self._width}; {cure}"
        )

    def _open_quote(self, number: int) -> InputError:
        return InputError(
            f"{self._name}, row {number}: a quote is not closed; close it, "
            'and write a quote inside a quoted value as ""'
        )


def _count_lines(data: bytes) -> int:
    ends = data.count(b"\n")
    return ends if data.endswith(b"\n") else ends + 1


def _trimmed(column: pa.Array) -> pa.Array:
    column = pc.utf8_trim(column, _PADDING)
    return pc.if_else(pc.equal(column, ""), pa.scalar(None, pa.string()), column)
