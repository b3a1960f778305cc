"""Budget tables."""

import math
from datetime import UTC, date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shadowprice import Allocator, Problem
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.resource import parse_resource
from shadowprice.stream.files.budgets import read_budgets
from shadowprice.stream.tables.dialect import Dialect

APRIL_3, APRIL_30 = date(2026, 4, 3), date(2026, 4, 30)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, **dialect):
        (tmp_path / "budgets.csv").write_bytes(content.encode("utf-16"))
        return read_budgets("budgets.csv", Dialect(**dialect))

    return read


def test_a_spreadsheets_table(read):
    budgets = read(
        "Plan for April\r\n\r\n"
        "Campaign;Budget;Daily cap;Start;End;Paused;Pacing;Decimals;Owner\r\n"
        "007;1.500;12,5;03/04/2026;30/04/2026;TRUE;ASAP;2;Ann\r\n"
        ";;;;;;;;\r\n"
        " NA ;inf;;;;no;;;\r\n",
        columns={"resource": "campaign", "reward": "gain"},
    )
    first = {"budget": 1500, "daily_cap": 12.5, "start": APRIL_3, "end": APRIL_30, "decimals": 2}
    assert budgets == [
        ("budgets.csv, row 4", "007", {**first, "paused": True, "pacing": "asap"}),
        ("budgets.csv, row 6", "NA", {"budget": math.inf, "paused": False}),
    ]
    assert [parse_resource(*budget, UTC).decimals for budget in budgets] == [2, 6]


def test_parquet(tmp_path):
    table = pa.table({"resource": [7], "budget": [5], "paused": [True], "floor": [None]})
    pq.write_table(table, tmp_path / "b.parquet")
    [(_, name, keys)] = read_budgets(tmp_path / "b.parquet")
    assert (name, keys) == ("7", {"budget": 5, "paused": True})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("resource,budget\na,\n", "row 2: the budget of 'a' is empty.*inf"),
        ("resource,budget\n,5\n", "row 2: resource is empty"),
        ("resource,budget\na,nan\n", "row 2: budget is NaN"),
        ("resource,budget\na,1\nb,2\na,3\n", r"row 4: resource 'a' is listed twice .*row 2\)"),
        ('resource,budget\na,"1,500"\n', "row 2: budget '1,500'.*--decimal"),
        ("resource,budget\na,1,500\n", "row 2: .* 3 fields"),
        ("resource,budget,paused\na,1,maybe\n", "row 2: paused is 'maybe'"),
        ("resource,cap\na,1\n", "no column 'budget'"),
        ("resource,budget,flor\na,1,1\n", "'flor'.*did you mean 'floor'"),
        ("resource,budget,daily_cpa\na,1,1\n", "did you mean 'daily_cap'"),
        ("resource,budget,End date\na,1,1\n", "--column 'last_day=End date'"),
    ],
)
def test_bad_tables(read, content, message):
    with pytest.raises(InputError, match=f"^budgets.csv.*{message}"):
        read(content)


def test_a_total_that_is_not_the_sum_is_a_resource(read):
    assert read("resource,budget,spend\na,2,0\nb,2,0\ntotal,3,0\n")[2][1:] == (
        "total",
        {"budget": 3},
    )


def test_a_table_of_edits_needs_no_budgets(tmp_path):
    (path := tmp_path / "edits.csv").write_text("resource,floor\na,2\n")
    allocator = Allocator(Problem({"a": 5}, horizon=9, policy="greedy"))
    allocator.set_many(path)
    with pytest.raises(InputError, match="floor 2 is above budget 1"):
        allocator.set("a", budget=1)
