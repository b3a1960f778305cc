"""Budget tables in the shapes that ad platforms export. The names and figures are invented."""

import csv
import math
import random
import shlex
from datetime import date, datetime
from zoneinfo import ZoneInfo

import pytest

from shadowprice import Allocator, InputError, Problem
from shadowprice.stream.files.budgets import read_budgets
from shadowprice.stream.tables.dialect import Dialect, Warnings
from shadowprice.stream.tables.headers import MissingColumns

INF = math.inf
REPORT = """Campaign report
All time
Campaign status,Campaign,Budget,Budget name,Budget type,Currency code,Status,Status reasons,\
Campaign type,Search lost IS (budget),Max. CPC,Impr.,Cost
Enabled,Total Wine,"1,200.00", --,Daily,USD,Eligible (Limited),limited by budget,Search,9%,2,10,5
Paused,Boots,50.00, --,Daily,USD,Paused,campaign paused,Search, --, --,0,0
Enabled,Launch,900.00,Spring,Campaign total,USD,Eligible, --,Video, --, --,7,1
Enabled,Winter,20.00, --,Monthly,USD,Ended,campaign ended,Search, --, --,7,1
Total: Campaigns, --, --, --, --,USD, --, --, --, --, --,24,7
Total: Account,,1200.00/day,,,USD,,,,,,24,7
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Gives each resource's keys, after one round of the flags that an error suggests."""
    monkeypatch.chdir(tmp_path)

    def read(content, edits=False, follow=True, **dialect):
        (tmp_path / "t.csv").write_text(content)
        read.warnings = dialect["warnings"] = Warnings(logged=False)
        try:
            budgets = read_budgets("t.csv", Dialect(**dialect), edits)
        except MissingColumns as error:
            if not (follow and error.flags):
                raise
            pairs = dict(shlex.split(flag)[1].split("=", 1) for flag in error.flags)
            budgets = read_budgets("t.csv", Dialect(**dialect, columns=pairs), edits)
        return {budget.name: budget.keys for budget in budgets}

    return read


def test_a_campaign_report(read):
    assert read(REPORT) == {
        "Total Wine": {"budget": INF, "daily_cap": 1200, "paused": False},
        "Boots": {"budget": INF, "daily_cap": 50, "paused": True},
        "Launch": {"budget": 900, "paused": False},
        "Winter": {"budget": INF, "monthly_cap": 20, "paused": True},
    }
    ignored, totals, paused, capped = read.warnings
    assert "'Cost'" in ignored
    assert totals == "t.csv: skipped as totals: 'Total: Campaigns', 'Total: Account'"
    assert paused == "t.csv: paused, going by 'Campaign status', 'Status': 'Boots', 'Winter'"
    assert capped.endswith("no lifetime budget: 'Total Wine', 'Boots', 'Winter'")


def test_a_report_of_ad_sets(read):
    found = read(
        "Reporting starts,Reporting ends,Ad set name,Ad set delivery,Ad set budget,"
        "Ad set budget type,Amount spent (USD),Frequency,Starts,Ends\n"
        ",,,,,,80,1.2,,\n"
        "2026-02-01,2026-02-28,a,active,25,Daily,70,1.1,2026-01-05,Ongoing\n"
        "2026-02-01,2026-02-28,b,not_delivering,300,Lifetime,10,1.4,2026-01-05,2026-03-31\n"
    )
    start = date(2026, 1, 5)
    assert found == {
        "a": {"budget": INF, "daily_cap": 25, "start": start, "paused": False},
        "b": {"budget": 300, "start": start, "last_day": date(2026, 3, 31), "paused": True},
    }


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("line_item,state,daily_budget", "a,paused,10", {"daily_cap": 10, "paused": True}),
        ("Campaign,Daily Budget (USD)", "a,10", {"daily_cap": 10}),
        ("Campaign,Budget (daily)", "a,10", {"daily_cap": 10}),
        ("Campaign,Avg. monthly budget [EUR],Daily spend", "a,10,3", {"monthly_cap": 10}),
        ("resource,budget,Per day", "a,9,2", {"budget": 9, "daily_cap": 2}),
        ("resource,budget,Max spend per week", "a,9,2", {"budget": 9, "weekly_cap": 2}),
        ("resource,budget,Running", "a,9,no", {"budget": 9, "paused": True}),
        ("resource,budget,Autobid,Notes,Why", "a,9,Off,Daily,paused last May", {"budget": 9}),
        ("Campaign,Advertiser,Total budget,Daily budget", "a,b,,2", {"daily_cap": 2}),
        ("resource,Total budget,Daily budget", "a,9,2", {"budget": 9, "daily_cap": 2}),
        ("resource,budget,State,From,Period,Used", "a,9,Texas,Ann,Q1,3", {"budget": 9}),
        ("resource,budget,Is active", "a,9,FALSE", {"budget": 9, "paused": True}),
        ("resource,budget,paused", "a,9,Active", {"budget": 9, "paused": False}),
        ("resource,budget,status", "a,9,Scheduled", {"budget": 9, "paused": True}),
        ("resource,budget,daily_cap,floor,end", "a,No limit,--,-,Unlimited", {}),
        ("resource,budget,budget type", "a,9,DailyBudgetStandard", {"daily_cap": 9}),
        ("resource,amount_micros", "a,2500000", {"budget": 2.5}),
        ("resource,daily_budget_micros", "a,2500000", {"daily_cap": 2.5}),
        (
            "campaign.name,campaign_budget.amount_micros,campaign_budget.period",
            "a,3000000,DAILY",
            {"daily_cap": 3},
        ),
    ],
)
def test_a_row(read, header, row, keys):
    assert read(f"{header}\n{row}\n") == {"a": {"budget": INF} | keys}


@pytest.mark.parametrize(
    "written", ["Rp 150", "RM150", "150 Ft", "Rs. 150", "150 AED", "US $150", "R 150", "₺150"]
)
def test_currency_signs(read, written):
    assert read(f"resource,budget\na,{written}\n") == {"a": {"budget": 150}}


@pytest.mark.parametrize(
    ("written", "zone", "meant"),
    [
        ("Mar 1, 2026 12:00 AM EST", "UTC", "2026-03-01T05:00Z"),
        ("Jul 1, 2026 9:30 PM CEST", "Asia/Tokyo", "2026-07-01T19:30Z"),
        ("Mar 1, 2026 9:00 AM CST", "America/Chicago", "2026-03-01T15:00Z"),
        ("Mar 1, 2026 9:00 AM CST", "Asia/Shanghai", "2026-03-01T01:00Z"),
    ],
)
def test_an_american_table_with_a_zone(read, written, zone, meant):
    found = read(f'resource,budget,start\na,"10,000","{written}"\n', zone=ZoneInfo(zone))
    assert found == {"a": {"budget": 10_000, "start": datetime.fromisoformat(meant).timestamp()}}


@pytest.mark.parametrize(
    "rows",
    [
        "a,1\nb,2\nTotal,3",
        "a,1\nb,2\n,3",
        "a,1\nb,2\nTotal - all,3",
        "a,1\nb,2\nAll campaigns,3",
        "Grand total,3\na,1\nb,2",
        "a,1\nb,2\nTotal,",
        "a,1\nTotal: search,1\nb,2\nTotal of 2 results,-",
    ],
)
def test_totals_are_skipped_and_said(read, rows):
    assert read(f"resource,budget\n{rows}\n") == {"a": {"budget": 1}, "b": {"budget": 2}}
    assert "skipped as totals" in read.warnings[0]


def test_the_order_of_a_reports_columns_does_not_matter(read):
    rows = list(csv.reader(REPORT.splitlines()[2:]))
    expected = read(REPORT)
    rng = random.Random(0)
    for _ in range(20):
        order = rng.sample(range(len(rows[0])), len(rows[0]))
        shuffled = "".join(";".join(row[at] for at in order) + "\n" for row in rows)
        assert read(shuffled) == expected, order


def test_names_that_only_resemble_totals_are_resources(read):
    found = read("resource,budget\ntotal:tokens,1\nTotal Wine,2\ntotal,inf\n")
    assert (len(found), read.warnings) == (3, [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("resource,budget,Status\na,1,Pausiert", "row 2: Status 'Pausiert' .*ignore=Status"),
        ("resource,budget,Budget type\na,1,7 day", "row 2: Budget type '7 day' does not tell"),
        ("resource,budget,Budget type\na,1,", "row 2: Budget type '' does not tell"),
        ("resource,budget,Budget type,daily_cap\na,1,Daily,2", "daily_cap is given as 2 and as 1"),
        ("resource,budget,Budget name\na,5,Both\nb,5,Both", "row 3: shares the budget 'Both'"),
        ("resource,budget,Spend limit\na,9,5", "'Spend limit' seems to set a limit"),
        ("resource,budget,Max spend per click\na,9,5", "seems to set a limit"),
        ("resource,budget,Valid until\na,9,2026-03-01", "seems to set a limit"),
        ("resource,budget,Kind\na,9,Daily\nb,9,Lifetime", "say --column budget_type=Kind,"),
        ("resource,budget,Stage\na,9,Live\nb,9,Paused", "say --column status=Stage,"),
        ("resource,Budget (in thousands)\na,9", "--column budget=HEADER$"),
        ("resource,budget,Expiry date\na,9,2026-03-01", "seems to set a limit"),
        ("resource,budget,Frequency cap\na,9,5", "did you mean 'user_cap'"),
        ("resource,budget,daily_cap\na,,5", "row 2: the budget of 'a' is empty"),
        ("resource,budget\na,n/a", "row 2: budget 'n/a' is not a number"),
        ("resource,daily_cap\na,", "row 2: the budget of 'a' is empty"),
        ("resource,budget\na,Rp 150.000", "row 2: .*--decimal"),
        ("resource,budget,start\na,1,2026-03-01 09:00 CST", "row 2: .*CST.*--timezone"),
        ("resource,Budget name\na,Spring", "--column budget=HEADER$"),
    ],
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, follow=False)


def test_a_column_can_be_passed_over(read):
    content = "resource,budget,Status,Spend limit\na,9,Pausiert,5"
    assert read(content, columns={"ignore": ["Status", "Spend limit"]}) == {"a": {"budget": 9}}
    assert read.warnings == []


@pytest.mark.parametrize(
    ("content", "columns", "cure"),
    [
        ("resource,amount_micros\na,7", {"budget": "amount_micros"}, "budget_micros=amount_micros"),
        ("resource,Budget (cents)\na,7", {"budget": "Budget (cents)"}, "must be in that unit"),
        ("resource,Campaign status,Budget\na,Enabled,7", {}, "daily_cap=Budget"),
        ("resource,budget,floor\nb,--,\na,7,", {}, "dash in place of the budget: 'b'"),
    ],
)
def test_a_doubtful_reading_is_said(read, content, columns, cure):
    assert read(content, columns=columns)["a"]["budget"] == 7
    assert cure in read.warnings[0]


def test_as_edits_a_dash_changes_nothing_and_words_lift_limits(tmp_path):
    path = tmp_path / "edits.csv"
    path.write_text("resource,budget,end\nkept,--,--\nlifted,Unlimited,Ongoing\n")
    keys = {"budget": 1, "end": "2026-03-02T00:00"}
    allocator = Allocator(Problem({"kept": keys, "lifted": keys}, horizon=9, policy="greedy"))
    allocator.set_many(path)
    for name, taken in (("kept", None), ("lifted", "x")):
        options = [{"id": "x", "reward": 1, "use": {name: 5}}]
        request = {"id": name, "time": "2026-03-05T00:00:00Z", "options": options}
        assert allocator.decide(request)["option"] == taken
