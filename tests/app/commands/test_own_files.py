"""Someone's own log and sheet: nothing is lost in silence, and each cure that is offered works."""

import json
import shlex
import subprocess
import sys
from datetime import UTC, datetime
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest

import shadowprice
from shadowprice import InputError, Problem
from shadowprice.cli import main
from shadowprice.stream.base.named_batch import join
from shadowprice.stream.files.log import Log
from shadowprice.stream.tables.convert import requests_table, table_requests

HEADER = "request,option,reward,resource,amount,time"


def log_of(*times, header=HEADER, name="a", more=""):
    return "\n".join([header, *(f"{at},x,1,{name},1,{x}{more}" for at, x in enumerate(times))])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the JSON of a command, or else its error."""
    monkeypatch.chdir(tmp_path)

    def command(log, sheet, *flags, name="replay"):
        for path, text in (("log.csv", log), ("sheet.csv", sheet)):
            (tmp_path / path).write_bytes(text if isinstance(text, bytes) else text.encode())
        greedy = ["--policy", "greedy", "--no-optimum"] * (name == "replay")
        code = main([name, "log.csv", "--problem", "sheet.csv", "--json", *greedy, *flags])
        out, err = capsys.readouterr()
        if code:
            return err
        found = json.loads(out)
        if name == "replay":
            assert err.splitlines() == [f"shadowprice: {x}" for x in found["warnings"]]
        return found

    return command


TWO_DAYS = log_of("2026-03-30T10:00", "2026-03-31T10:00")


@pytest.mark.parametrize("name", ["check", "replay"])
def test_both_commands_warn_once_of_each_thing(run, name):
    log = log_of("2026-03-20", "2026-03-01", header=f"{HEADER},Geo,User ID", more=",uk,7")
    sheet = "resource,budget,end,Owner\na,2,2026-03-31,Ann"
    sheet, end, log, order = run(log, sheet, name=name)["warnings"][:4]
    assert sheet.endswith("ignored column: 'Owner'")
    assert end.startswith("sheet.csv, row 2: end 2026-03-31 leaves that day out")
    assert log.endswith("'Geo', 'User ID'; perhaps you want --column 'user=User ID'")
    assert "backward, by up to 19 days, at 1 of 2 requests" in order


@pytest.mark.parametrize(
    ("column", "value", "reward", "warnings"),
    [
        ("end", "2026-03-31", 1, 1),
        ("end", "2026-03-31 00:00", 1, 0),
        ("last_day", "31/3/2026", 2, 0),
    ],
)
def test_the_last_day(run, column, value, reward, warnings):
    found = run(TWO_DAYS, f"resource,budget,{column}\na,2,{value}")
    assert (found["reward"], len(found["warnings"])) == (reward, warnings)


def test_sorting_cures_a_log_that_is_newest_first(run):
    log = log_of(*["2026-03-20T10:00"] * 30, "2026-03-19T10:00", "2026-03-01T10:00")
    sheet = "resource,budget,daily_cap\na,3,1"
    assert run(log, sheet)["reward"] == 2
    found = run(log, sheet, "--sort")
    assert (found["reward"], found["warnings"]) == (3, [])
    assert "request '1' has no time to sort by" in run(log_of("2026-03-20", ""), sheet, "--sort")


def test_a_few_seconds_of_disorder_pass_without_a_word(run):
    log = log_of("2026-03-01T10:00:05", "2026-03-01T10:00:00", "2026-03-01T11:00:00")
    assert run(log, "resource,budget\na,3")["warnings"] == []


def test_a_folder_is_sorted_across_its_files(tmp_path):
    (folder := tmp_path / "log").mkdir()
    for name, rows in (
        ("a", "q3,x,3,a,1,2026-03-03\nq1,x,1,a,1,2026-03-01"),
        ("b", "q0,x,5,a,1,2026-03-01"),
    ):
        (folder / name).write_text(f"{HEADER}\n{rows}")
    out = tmp_path / "out.csv"
    shadowprice.replay(folder, Problem({"a": 9}), policy="greedy", sort=True, decisions=out)
    assert list(pd.read_csv(out)["request"]) == ["q1", "q0", "q3"]


def test_the_flags_that_one_error_offers_are_all_that_is_needed(run):
    header = "Auction ID,Creative,Revenue (USD),Line Item,Cost,Timestamp"
    log = log_of("2026-03-30T10:00", "2026-03-31T10:00", header=header)
    sheet = (
        'March plan\n\nCampaign,Total Budget,Start Date,End Date\na,"$1,200",2026-03-31,2026-03-31'
    )
    error = run(log, sheet)
    assert "no column 'resource', 'budget'" in error
    assert "no column 'request', 'option', 'reward', 'resource', 'amount'" in error
    found = run(log, sheet, *shlex.split(error.partition("add: ")[2]))
    assert (found["reward"], found["budget"], found["warnings"]) == (1, {"a": 1200}, [])


@pytest.mark.parametrize("others", ["region,result", "revenue,profit", "drawer,rewarded"])
def test_no_match_is_offered_for_unlike_headers_or_for_two_likely_ones(run, others):
    error = run(f"request,option,resource,amount,{others}\n", "resource,budget\na,1")
    assert "--column reward=HEADER" in error
    assert "add:" not in error


def test_a_time_column_under_another_name_is_pointed_out(run):
    log = log_of("2026-03-01", header=HEADER.replace("time", "Timestamp"))
    assert "--column time=Timestamp" in run(log, "resource,budget,daily_cap\na,3,1")


@pytest.mark.parametrize(
    ("name", "page"),
    [("Café", "cp1252"), ("Łódź", "cp1250"), ("Москва", "cp1251"), ("予算", "cp932")],
)
def test_the_names_of_either_file_settle_the_code_page_of_the_other(run, name, page):
    log, sheet = log_of("2026-03-01", name=name), f"resource,budget\n{name},1"
    for files, place in (((log.encode(page), sheet), "log"), ((log, sheet.encode(page)), "sheet")):
        found = run(*files)
        assert found["spend"] == {name: 1}
        assert found["warnings"][0].startswith(f"{place}.csv: read as {page}")
    assert "--encoding" in run(log.encode(page), sheet.encode(page))


def test_a_name_that_several_code_pages_share_does_not_settle_the_others(run):
    sheet = "resource,budget\nCafé,1\nŁódź,1".encode("cp1250")
    assert "--encoding" in run(log_of("2026-03-01", name="Café"), sheet)


def test_the_timezone_option_sets_the_days_of_a_sheet(run, tmp_path):
    log, sheet = (
        log_of("2026-03-01T23:00Z", "2026-03-02T01:00Z"),
        "resource,budget,daily_cap\na,3,1",
    )
    assert run(log, sheet)["reward"] == 2
    assert run(log, sheet, "--timezone", "America/New_York")["reward"] == 1
    (tmp_path / "p.toml").write_text('resources = "sheet.csv"')
    assert shadowprice.replay("log.csv", "p.toml", timezone="Asia/Tokyo")["reward"] == 1
    with pytest.raises(InputError, match="not the problem's timezone, Europe/Paris"):
        shadowprice.replay("log.csv", Problem({"a": 1}, timezone="Europe/Paris"), timezone="UTC")


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"shadowprice {version('shadowprice')}\n"


def frame(**columns):
    return pd.DataFrame(columns).assign(request=lambda x: x.index, option="x", reward=1, a=1)


def whole(source):
    with Log(source) as log:
        return join(list(log.read({"a": 0})))


@pytest.mark.parametrize(
    "times",
    [
        [46082, 46083],
        [0, *[46082] * 9],
        [20260301, 20260302, 20260399],
        [46082.5],
        [202603],
        [260301],
        [14102100],
        [20260301],
        [2026030110],
    ],
)
def test_numbers_that_may_be_dates_are_refused(times):
    with pytest.raises(InputError, match="may be a date or a count"):
        whole(frame(time=times))


@pytest.mark.parametrize("times", [[0, 46082], [5.5], [1701011200], [260301, 260399]])
def test_other_numbers_are_seconds(times):
    assert whole(frame(time=times)).batch.time.tolist() == times


def test_a_stream_may_run_through_serial_dates_but_not_begin_with_them():
    table = frame(time=[46095.375, 46096.375])
    with pytest.raises(InputError, match="--epoch excel"):
        table_requests(table, {"a": 0}, begins=True)
    assert table_requests(table, {"a": 0}).batch.time.tolist() == [46095.375, 46096.375]


@pytest.mark.parametrize("unit", ["M", "D", "h", "min"])
def test_a_pandas_period_is_its_start(unit):
    periods = pd.period_range("2026-03-01", periods=2, freq=unit)
    expected = [each.start_time.tz_localize(UTC).timestamp() for each in periods]
    assert whole(frame(time=periods)).batch.time.tolist() == expected
    with pytest.raises(InputError, match="is not a time"):
        whole(frame(time=periods.asfreq("W")))


def test_periods_in_parquet_need_no_pandas(tmp_path):
    frame(time=pd.period_range("2026-03-01", periods=1, freq="D")).to_parquet(tmp_path / "log")
    code = "import sys; from shadowprice.stream.files.log import Log; sys.modules['pandas'] = None;"
    code += "print(next(Log(sys.argv[1]).read({'a': 0})).batch.time[0])"
    out = subprocess.check_output([sys.executable, "-c", code, tmp_path / "log"])
    assert float(out) == datetime(2026, 3, 1, tzinfo=UTC).timestamp()


def test_users_are_read_from_any_table_and_written_back(tmp_path):
    table = frame(user=[None, 7, 8, None, 7]).assign(request=[1, 1, 2, 3, 4], option=[*"xyxxx"])
    table.to_csv(tmp_path / "log.csv", float_format="%d")
    table.to_parquet(tmp_path / "log.parquet")
    table.to_excel(tmp_path / "log.xlsx")
    for source in (table, *tmp_path.iterdir()):
        found = whole(source)
        again = table_requests(requests_table(found, ["a"]), {"a": 0})
        assert found.users.to_pylist() == again.users.to_pylist() == ["7", "8", None, "7"]
        first, second, nobody, last = found.batch.user
        assert first == last != second != nobody == 0


@pytest.mark.parametrize(
    "users", [[1.5, 2.0, 1.5], [1e30, 2.0, 1e30], [b"\xff", b"a", b"\xff"], [[1], [2], [1]]]
)
def test_users_of_any_type_are_told_apart(users):
    first, second, third = whole(frame(user=users)).batch.user
    assert first == third != second


def test_float32_is_read_by_its_shortest_digits():
    random = np.random.default_rng(0)
    values = np.append(10 ** random.uniform(-12, 20, 5000), [0, 0.1, 19.99, 16_777_216])
    values = values.astype(np.float32)
    found = whole(frame(time=np.zeros(len(values))).assign(reward=-values)).batch.reward
    assert found.tolist() == [-float(str(each)) for each in values]


def test_a_resource_of_a_wide_log_may_be_called_user_or_served():
    found = shadowprice.replay(
        frame(user=[2], served=[3]), Problem({"a": 5, "user": 5, "served": 5})
    )
    assert (found["spend"], found["warnings"]) == ({"a": 1, "user": 2, "served": 3}, [])


def test_a_generator_of_requests_is_a_log_and_its_other_keys_are_named():
    requests = ({"id": at, "geo": "uk", "options": [{"id": 1, "reward": 1}]} for at in range(3))
    found = shadowprice.replay(requests, Problem({"a": 1}))
    assert found["reward"] == 3
    assert found["warnings"] == ["the list: ignored keys: 'geo'", "the list: never offers 'a'"]


@pytest.mark.parametrize("name", ["check", "replay"])
def test_a_served_column_that_is_named_and_absent_is_warned_of(run, name):
    found = run(TWO_DAYS, "resource,budget\na,2", "--column", "served=Won", name=name)
    assert "served, because of log.csv: no column 'Won'" in found["warnings"][0]


def test_check_warns_of_caps_on_users_that_the_log_does_not_name(run):
    found = run(TWO_DAYS, "resource,budget,User Cap\na,2,1", name="check")
    assert found["warnings"][0] == "log.csv: has no user column, so no user_cap will apply"
