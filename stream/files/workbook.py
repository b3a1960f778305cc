"""An Excel workbook, as the CSV text of the sheet that has the wanted columns."""

import contextlib
import csv
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from datetime import datetime
from typing import Any

import openpyxl

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base import unpack
from shadowprice.stream.base.text import MAX_LINE
from shadowprice.stream.base.unpack import File
from shadowprice.stream.files.csv import TITLE_LINES
from shadowprice.stream.tables import headers
from shadowprice.stream.tables.dialect import Dialect

_MOST_ROWS = 1 << 20  # Excel's own limit
# openpyxl keeps these parts in memory, at about ten times their size.
_MOST_TEXT_BYTES = 1 << 27
_MOST_STYLE_BYTES = 1 << 24
_CURRENCY = re.compile(r"\[\$([^\]-]+)|(?<!\[)([$€£¥₹₩])")


def sheet_as_csv(
    file: File, dialect: Dialect, wanted: Collection[str], stack: contextlib.ExitStack
) -> File:
    """A temporary file with a line for each row, so that the slow reading is done only once."""
    file = unpack.on_disk(file, stack)
    has_formulas = _check_parts(file)
    with _guard(file), contextlib.ExitStack() as books:
        sheets = _sheets(file, books, values=True)
        tops = [list(itertools.islice(_rows(x, None, dialect), TITLE_LINES)) for x in sheets]
        filled = [at for at, top in enumerate(tops) if any(map(any, top))]
        if not filled:
            raise InputError(f"{file.name}: the workbook is empty")
        score = headers.scorer(wanted, dialect)
        best = max(filled, key=lambda at: max(map(score, tops[at])))
        name = file.name
        if others := [sheets[at].title for at in filled if at != best]:
            name = f"{name}, sheet {sheets[best].title!r}"
            dialect.warnings.add(f"{name} is read; ignored sheets: {headers.listed(others)}")
        formulas = _sheets(file, books, values=False)[best] if has_formulas else None
        rows = _rows(sheets[best], formulas, dialect)
        lines = _lines(name, rows, max(map(len, tops[best])), dialect)
        return unpack.spool(name, unpack.within_growth(file, lines), stack)


def _check_parts(file: File) -> bool:
    """Refuse what would take much memory, and tell whether any cell has a formula."""
    has_formulas = False
    with unpack.reading(file), zipfile.ZipFile(file.path) as archive:
        parts = [x for x in archive.infolist() if x.filename.endswith((".xml", ".rels"))]
    for part in parts:
        name = part.filename
        if "pivotCache" in name or "calcChain" in name or "externalLinks" in name:  # never read
            continue
        texts = "sharedStrings" in name
        sheet = "worksheets/" in name
        most = _MOST_TEXT_BYTES if texts else _MOST_STYLE_BYTES
        if part.file_size > (most := unpack.most_unpacked(file) if sheet else most):
            raise InputError(
                f"{file.name}: its part {name} unpacks to over {most >> 20:,} MB; "
                "save the sheet as CSV"
            )
        with unpack.open_bytes(file._replace(member=name)) as opened:
            unbroken = 0
            for piece in unpack.pieces(opened.stream):
                has_formulas |= sheet and b"f>" in piece
                end = piece.rfind(b"si>" if texts else b"row")
                unbroken = unbroken + len(piece) if end < 0 else len(piece) - end
                if unbroken > MAX_LINE and (texts or sheet):
                    raise _long_row(file.name)
    return has_formulas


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


def _sheets(file: File, stack: contextlib.ExitStack, values: bool) -> list[Any]:
    source = stack.enter_context(file.path.open("rb"))
    book = openpyxl.load_workbook(source, read_only=True, data_only=values, keep_links=False)
    stack.callback(book.close)
    # A hidden sheet is most often an old copy, so one that is shown wins a tie.
    return sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")


def _rows(sheet: Any, formulas: Any, dialect: Dialect) -> Iterator[list[str]]:
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()  # some programs write a wrong size, which would hide rows
    written = formulas.iter_rows(values_only=True) if formulas else itertools.repeat(())
    for cells, typed in zip(itertools.islice(sheet.rows, _MOST_ROWS), written, strict=False):
        row = [_text(cell, dialect.decimal) for cell in cells]
        for at, formula in enumerate(typed):
            # A formula that no spreadsheet has yet worked out must not pass for an empty cell.
            if formula and cells[at].value is None and cells[at].data_type != "str":
                row[at] = str(formula)
        yield row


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
        csv.writer(line).writerow([*row, *[""] * (width - len(row))][:width])
        yield line.getvalue().encode(errors="replace")
