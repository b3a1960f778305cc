"""Compressed files, archives, workbooks and partitioned folders, and the bounds on them."""

import bz2
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile
from datetime import date, datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base import text, unpack
from shadowprice.stream.files.budgets import read_budgets
from shadowprice.stream.tables.dialect import Dialect
from tests.stream.files.test_log import as_dicts, as_table, draw, read, save


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


PACKERS = {
    "gz": lambda data: gzip.compress(data, 1),
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zst": zstandard.compress,
    "zip": lambda data: zipped({"log": data}),
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_a_packed_log_reads_the_same_and_is_refused_if_cut_short(tmp_path, packer, kind):
    packed = PACKERS[packer](save(draw(), tmp_path / f"log.{kind}").read_bytes())
    (path := tmp_path / "packed").write_bytes(packed)
    assert as_dicts(read(path)) == draw()
    path.write_bytes(packed[:-30])
    with pytest.raises(InputError, match="packed: damaged or cut short"):
        read(path)


@pytest.mark.parametrize("packer", ["gz", "bz2", "xz", "zst"])
def test_files_joined_after_packing_are_read_to_the_end(tmp_path, packer):
    data = save(draw(), tmp_path / "log.csv").read_bytes()
    (tmp_path / "packed").write_bytes(b"".join(map(PACKERS[packer], (data[:999], data[999:]))))
    assert as_dicts(read(tmp_path / "packed")) == draw()


def test_an_archive_is_read_as_a_folder(tmp_path):
    first, second = (save(x, tmp_path / "log.csv").read_bytes() for x in (draw()[:9], draw()[9:]))
    members = {"d/10.csv.gz": gzip.compress(second), "d/2.csv": first, "__MACOSX/d/._2.csv": "x"}
    (tmp_path / "log.zip").write_bytes(zipped(members))
    assert as_dicts(read(tmp_path / "log.zip")) == draw()


@pytest.mark.parametrize("packer", ["gz", "xz", "zst", "zip"])
@pytest.mark.parametrize("encoding", [None, "cp1252"])
def test_an_endless_line_is_refused_in_little_memory(tmp_path, monkeypatch, packer, encoding):
    monkeypatch.setattr(text, "MAX_LINE", 10_000)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 10_000)
    (tmp_path / "log").write_bytes(PACKERS[packer](b"request,option\n" + b"x" * 12_000_000))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="longer than the limit of 10,000 characters"):
            read(tmp_path / "log", encoding=encoding)
        assert tracemalloc.get_traced_memory()[1] < 6_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("before", [0, 1, 50, 99, 100])
def test_the_limit_on_a_line_is_exact_wherever_it_starts(tmp_path, monkeypatch, before):
    monkeypatch.setattr(text, "MAX_LINE", 100)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 100)
    (path := tmp_path / "text").write_text("\n" * before + "x" * 100 + "\ny")
    assert text.read_text(path) == path.read_text()
    path.write_text("\n" * before + "x" * 101 + "\ny")
    with pytest.raises(InputError, match=f"line {before + 1}: a line is longer"):
        text.read_text(path)


def test_neither_a_pipe_nor_a_packed_table_can_fill_the_disk(tmp_path, monkeypatch):
    with open("/dev/zero") as endless:
        monkeypatch.setattr(sys, "stdin", endless)
        with pytest.raises(InputError, match="standard input: a line is longer"):
            read("-")
    monkeypatch.setattr(unpack, "_ALWAYS_ALLOWED", 1000)
    (tmp_path / "log").write_bytes(zstandard.compress(b"PAR1\x15" + bytes(3_000_000)))
    with pytest.raises(InputError, match="more than 200 times its size"):
        read(tmp_path / "log")


def test_folders_by_resource_give_whole_requests_in_order_of_time(tmp_path):
    pq.write_to_dataset(as_table(draw()), tmp_path, partition_cols=["resource"])
    found = as_dicts(read(tmp_path))
    for requests in (found, expected := draw()):
        for request in requests:
            request["options"].sort(key=lambda option: option["id"])
    assert found == expected


def test_a_folder_by_an_unneeded_column_is_no_resource_of_a_wide_log(tmp_path):
    table = pa.table({"request": [1], "option": ["a/b"], "reward": [1], "r0": [2], "day": [3]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["day", "option"])
    assert as_dicts(read(tmp_path))[0]["options"] == [{"id": "a/b", "reward": 1, "use": {"r0": 2}}]


def workbook(path, formats=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cell, number_format in (formats or {}).items():
        sheet[cell].number_format = number_format
    book.save(path)
    return path


def test_one_workbook_may_hold_the_log_and_the_budgets(tmp_path):
    table = as_table(draw()).to_pandas()
    table["time"] = table["time"].dt.tz_localize(None)
    table = table.round({"reward": 6, "amount": 6}).astype(object).where(table.notna(), None)
    plan = [
        ["Plan for\nMarch"],
        [],
        ["Resource", "Budget", "Daily cap", "Start Date", "End", "Paused"],
        ["007", 1200, 1.234, date(2026, 3, 1), datetime(2026, 3, 2, 12), True],
        [7, "inf"],
    ]
    rows = [list(table), *table.to_numpy().tolist()]
    path = workbook(tmp_path / "w.xlsx", {"B4": '"$"#,##0.00'}, Log=rows, Plan=plan)
    assert as_dicts(read(path)) == as_dicts(read(table))
    for decimal in (None, ","):
        first, second = read_budgets(path, dialect := Dialect(decimal=decimal))
        keys = {"budget": 1200, "daily_cap": 1.234, "start": date(2026, 3, 1), "paused": True}
        assert first == (f"{path}, sheet 'Plan', row 4", "007", keys | {"end": 1_772_452_800})
        assert second[1:] == ("7", {"budget": float("inf")})
        assert dialect.warnings == [f"{path}, sheet 'Plan' is read; ignored sheets: 'Log'"]


@pytest.mark.parametrize(
    ("row", "formats", "message"),
    [
        (["b", 5, "=B3/30"], {}, "row 3: daily_cap '=B3/30' is a formula with no value"),
        (["b", "#N/A"], {}, "row 3: budget '#N/A' is not a number"),
        (["b", 5], {"B2": "[$$-409]0", "B3": "0 [$€-407]"}, "row 3: .* one currency"),
        (["b", "0,5"], {}, "row 3: budget '0,5' does not have a decimal point"),
        (["b", 5, None, 46082], {}, "row 3: start '46082' .* --epoch excel"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, row, formats, message):
    rows = [["resource", "budget", "daily_cap", "start"], ["a", 1.234], row]
    with pytest.raises(InputError, match=message):
        read_budgets(workbook(tmp_path / "w.xlsx", formats, Plan=rows))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<v>5</v>", b"<v>" + b"5" * 6_000_000 + b"</v>", "longer than the limit"),
        (b"</sheetData>", b"", "damaged"),
        (b'ref="A1:B2"', b'ref="A1:A1"', None),
        (b"<v>5</v>", b"<f>2+3</f><v>5</v>", None),
    ],
    ids=["endless cell", "bad XML", "wrong size", "formula"],
)
def test_workbooks_from_other_programs(tmp_path, old, new, message):
    path = workbook(tmp_path / "w.xlsx", Plan=[["resource", "budget"], ["a", 5]])
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    path.write_bytes(zipped({name: part.replace(old, new) for name, part in parts.items()}))
    if message:
        with pytest.raises(InputError, match=message):
            read_budgets(path)
    else:
        assert read_budgets(path)[0][1:] == ("a", {"budget": 5})


def merged(path, rows, *ranges):
    book = openpyxl.load_workbook(workbook(path, Plan=rows))
    for cells in ranges:
        book["Plan"].merge_cells(cells)
    book.save(path)
    return path


def test_a_merged_limit_is_refused_and_other_merged_cells_do_no_harm(tmp_path):
    rows = [
        ["Plan"],
        ["resource", "budget", "daily_cap", "owner"],
        [],
        ["a", 9, 3, "Ann"],
        ["b", 9],
    ]
    harmless = ("A1:D1", "A2:A3", "B2:B3", "D4:D5")
    budgets = read_budgets(merged(tmp_path / "w.xlsx", rows, *harmless))
    assert [x.keys for x in budgets] == [{"budget": 9, "daily_cap": 3}, {"budget": 9}]
    for cells, row in (("C4:C5", 5), ("B4:C4", 4)):
        with pytest.raises(
            InputError, match=f"row {row}: daily_cap is in the merged cells {cells}"
        ):
            read_budgets(merged(tmp_path / "w.xlsx", rows, cells))


def test_a_log_that_pandas_saved_with_merged_cells(tmp_path):
    table = as_table(draw()).to_pandas().round({"reward": 6, "amount": 6})
    table["time"] = table["time"].dt.tz_localize(None)
    table.set_index(["request", "option", "reward"]).to_excel(tmp_path / "log.xlsx")
    assert openpyxl.load_workbook(tmp_path / "log.xlsx").active.merged_cells.ranges
    assert as_dicts(read(tmp_path / "log.xlsx")) == as_dicts(read(table))


@pytest.mark.parametrize("calculated", [True, False])
def test_a_formulas_zero_counts_only_if_it_was_calculated(tmp_path, calculated):
    path = workbook(tmp_path / "w.xlsx", Plan=[["resource", "budget"], ["a", 0], ["b", 5]])
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts = {name: x.replace(b"<v>5</v>", b"<f>B2*30</f><v>0</v>") for name, x in parts.items()}
    if calculated:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace(b'fullCalcOnLoad="1"', b"")
    path.write_bytes(zipped(parts))
    if calculated:
        assert [x.keys for x in read_budgets(path)] == [{"budget": 0}, {"budget": 0}]
    else:
        with pytest.raises(InputError, match=r"row 3: budget '=B2\*30' is a formula with no value"):
            read_budgets(path)


@pytest.mark.parametrize("packer", [*PACKERS, "xlsx"])
def test_a_changed_byte_gives_the_same_log_or_an_input_error(tmp_path, packer):
    rows = [["request", "option", "reward", "r0", "time"], ["q", "a", 1, 2, "2026-03-01"]]
    if packer == "xlsx":
        packed = workbook(tmp_path / "log", Log=rows).read_bytes()
    else:
        packed = PACKERS[packer]("\n".join(",".join(map(str, row)) for row in rows).encode())
    (path := tmp_path / "log").write_bytes(packed)
    expected, refused = as_dicts(read(path)), 0
    for at in range(len(packed) - 1, 10, -max(len(packed) // 30, 1) if packer == "xlsx" else -1):
        path.write_bytes(packed[:at] + bytes([packed[at] ^ 0xFF]) + packed[at + 1 :])
        try:
            assert as_dicts(read(path)) == expected
        except InputError:
            refused += 1
    assert refused > 10
