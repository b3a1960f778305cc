"""An Excel workbook, as the CSV text of the sheet that has the wanted columns."""

import collections
import contextlib
import csv
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from datetime import datetime, time
from typing import Any, NamedTuple

from openpyxl.reader.excel import ExcelReader

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base import unpack
from shadowprice.stream.base.text import MAX_LINE
from shadowprice.stream.base.unpack import File
from shadowprice.stream.files.csv import TITLE_LINES
from shadowprice.stream.files.merged_cells import find_merges, unmerged
from shadowprice.stream.tables import headers
from shadowprice.stream.tables.dialect import Dialect

_MOST_ROWS = 1 << 20  # Excel's own limit
# openpyxl keeps these parts in memory, at about ten times their size.
_MOST_TEXT_BYTES = 1 << 27
_MOST_STYLE_BYTES = 1 << 24
_CURRENCY = re.compile(r"\[\$([^\]-]+)|(?<!\[)([$€£¥₹₩])")


_UNREAD_PARTS = re.compile("pivotCache|calcChain|externalLinks")
_ASKS_FOR_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class _Survey(NamedTuple):
    """What a pass over the workbook's XML has shown."""

    has_formulas: bool
    # Programs that cannot calculate save 0 for each formula, and ask the next reader to do it.
    uncalculated: bool


class _Sheet(NamedTuple):
    cells: Any
    part: str  # its name in the archive


def sheet_as_csv(
    file: File, dialect: Dialect, wanted: Collection[str], stack: contextlib.ExitStack
) -> File:
    """A temporary file with a line for each row, so that the slow reading is done only once."""
    file = unpack.on_disk(file, stack)
    survey = _survey(file)
    with _guard(file), contextlib.ExitStack() as books:
        sheets = _sheets(file, books, values=True)
        tops = [list(itertools.islice(_rows(x.cells, dialect), TITLE_LINES)) for x in sheets]
        filled = [at for at, top in enumerate(tops) if any(map(any, top))]
        if not filled:
            raise InputError(f"{file.name}: the workbook is empty")
        score = headers.scorer(wanted, dialect)
        best = max(filled, key=lambda at: max(map(score, tops[at])))
        name = file.name
        if others := [sheets[at].cells.title for at in filled if at != best]:
            name = f"{name}, sheet {sheets[best].cells.title!r}"
            dialect.warnings.add(f"{name} is read; ignored sheets: {headers.listed(others)}")
        formulas = _sheets(file, books, values=False)[best].cells if survey.has_formulas else None
        rows = _rows(sheets[best].cells, dialect, formulas, survey.uncalculated)
        width = max(map(len, tops[best]))
        header_row = 1 + tops[best].index(max(tops[best], key=score))
        with unpack.open_bytes(file._replace(member=sheets[best].part)) as opened:
            merges = [x for x in find_merges(opened.stream) if x.rows.start > header_row]
        lines = _lines(name, unmerged(rows, merges, width, dialect.mark_merged), width, dialect)
        return unpack.spool(name, unpack.within_growth(file, lines), stack)


def _survey(file: File) -> _Survey:
    """Look through the parts that openpyxl reads, and refuse what would take much memory."""
    has_formulas = False
    uncalculated = False
    with unpack.reading(file), zipfile.ZipFile(file.path) as archive:
        parts = [x for x in archive.infolist() if x.filename.endswith((".xml", ".rels"))]
    for part in parts:
        if _UNREAD_PARTS.search(part.filename):
            continue
        if "worksheets/" in part.filename:
            for piece in _pieces(file, part, unpack.most_unpacked(file), b"row"):
                has_formulas |= b"f>" in piece
        elif "sharedStrings" in part.filename:
            collections.deque(_pieces(file, part, _MOST_TEXT_BYTES, b"si>"), maxlen=0)
        else:
            content = b"".join(_pieces(file, part, _MOST_STYLE_BYTES))
            uncalculated |= bool(_ASKS_FOR_CALCULATION.search(content))
    return _Survey(has_formulas, uncalculated)


def _pieces(
    file: File, part: zipfile.ZipInfo, most_bytes: int, tag: bytes | None = None
) -> Iterator[bytes]:
    """A part's bytes, unless they are too many in all, or between one `tag` and the next."""
    if part.file_size > most_bytes:
        raise InputError(
            f"{file.name}: its part {part.filename} unpacks to over {most_bytes >> 20:,} MB; "
            "save the sheet as CSV"
        )
    unbroken = 0
    with unpack.open_bytes(file._replace(member=part.filename)) as opened:
        for piece in unpack.pieces(opened.stream):
            if tag:
                end = piece.rfind(tag)
                unbroken = unbroken + len(piece) if end < 0 else len(piece) - end
            if unbroken > MAX_LINE:
                raise _long_row(file.name)
            yield piece


def _long_row(place: str) -> InputError:
    return InputError(f"{place}: a row is longer than the limit of {MAX_LINE:,} characters")


@contextlib.contextmanager
def _guard(file: File) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # openpyxl has no error of its own for a bad part
            raise unpack.damaged(file, error) from None


def _sheets(file: File, stack: contextlib.ExitStack, values: bool) -> list[_Sheet]:
    source = stack.enter_context(file.path.open("rb"))
    reader = ExcelReader(source, read_only=True, data_only=values, keep_links=False)
    reader.read()
    stack.callback(reader.wb.close)
    parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    # A hidden sheet is most often an old copy, so one that is shown wins a tie.
    sheets = sorted(reader.wb.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    return [_Sheet(sheet, parts[sheet.title]) for sheet in sheets]


def _rows(
    sheet: Any, dialect: Dialect, formulas: Any = None, uncalculated: bool = False
) -> Iterator[list[str]]:
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()  # some programs write a wrong size, which would hide rows
    written = formulas.iter_rows(values_only=True) if formulas else itertools.repeat(())
    for cells, typed in zip(itertools.islice(sheet.rows, _MOST_ROWS), written, strict=False):
        row = [_text(cell, dialect.decimal) for cell in cells]
        for at, formula in enumerate(typed):
            if formula and _lacks_value(cells[at], uncalculated):
                row[at] = str(formula)
        yield row


def _lacks_value(cell: Any, uncalculated: bool) -> bool:
    """A formula that no spreadsheet has yet worked out must not pass for an empty cell, or 0."""
    if cell.value is None:
        return bool(cell.data_type != "str")
    # With a date's format, the 0 arrives as midnight.
    return uncalculated and cell.value in (0, time())


def _text(cell: Any, mark: str | None) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if type(value) not in (int, float):
        return re.sub(r"[\r\n]+", " ", str(value))
    text = repr(value).removesuffix(".0")
    if mark is None and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        text += "0"  # so that no text cell with a decimal comma can make it thousands
    return _currency(cell.number_format) + text.replace(".", mark or ".")


@functools.lru_cache(256)
def _currency(number_format: str) -> str:
    """The sign that a format shows, so that two currencies in a column are noticed."""
    found = _CURRENCY.search(number_format)
    sign = (found[1] or found[2]) if found else ""
    return sign if _CURRENCY.fullmatch(sign) else ""


def _lines(name: str, rows: Iterator[list[str]], width: int, dialect: Dialect) -> Iterator[bytes]:
    for number, row in enumerate(rows, 1):
        if sum(map(len, row)) > MAX_LINE:
            raise _long_row(f"{name}, row {number}")
        if any(row[width:]):
            dialect.warnings.add(f"{name}: cells to the right of the last header are ignored")
        line = io.StringIO()
        csv.writer(line).writerow(row[:width])
        yield line.getvalue().encode(errors="replace")
