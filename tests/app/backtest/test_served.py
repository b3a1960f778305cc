"""The summary: the gain over what was served, skipped policies, caps and reported spend."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import shadowprice
from shadowprice import InputError, Problem
from shadowprice.backtest.summary_text import as_text
from shadowprice.formatting import evenly
from tests.requests import request

SERVED_PROBLEM = Problem(
    {
        "a": {"budget": 2, "daily_cap": 1, "start": "2026-03-01", "last_day": "2026-03-01"},
        "b": {"budget": 5, "end": "2026-03-02T18:00"},
    }
)


def served_log():
    rows = [
        ("q1", "a", 4, "a", 1, "2026-03-01T09:00", "yes"),
        ("q2", "a", 3, "a", 1, "2026-03-01T10:00", "x"),
        ("q2", "b", 2, "b", 1, "2026-03-01T10:00", None),
        ("q3", "a", 2, "a", 1, "2026-03-02T09:00", "TRUE"),
        ("q3", "house", 1.5, None, None, "2026-03-02T09:00", "no"),
        ("q4", "b", 1, "b", 1, "2026-03-02T10:00", "1"),
        ("q4", "b2", 7, "b", 1, "2026-03-02T10:00", "0"),
        ("q5", "house", 0.5, None, None, "2026-03-02T17:00", "y"),
    ]
    columns = ["request", "option", "reward", "resource", "amount", "time", "served"]
    return pd.DataFrame(rows, columns=columns)


def lines(summary):
    return [" ".join(line.split()) for line in as_text(summary).splitlines()]


def test_a_log_of_only_what_was_served_is_warned_of():
    whole = served_log()
    for log, count in ((whole, 0), (whole.iloc[[0, 1, 3, 5, 7]], 1)):
        warnings = shadowprice.replay(log, SERVED_PROBLEM, policy="greedy")["warnings"]
        assert sum("every option is marked as served" in text for text in warnings) == count


def test_the_text_leads_with_the_gain_and_its_assumption():
    text = lines(shadowprice.replay(served_log(), SERVED_PROBLEM, policy="greedy"))
    assert text[0] == "Gain over what was served: +4.50 (+42.86%), from 10.50 to 15.00."
    assert "would have earned their logged rewards" in text[1]
    assert {"b 1.00 9.00 +8.00", "a budget 1", "a 1 per day 1 1 of 1 day 1"} <= set(text)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["table", "messages"])
def test_the_real_run_adds_up_as_pandas_has_it(tmp_path, seed, form):
    random = np.random.default_rng(seed)
    times = 1_772_000_000 + np.sort(random.integers(0, 20 * 86_400, 300))
    requests = []
    for at, time in enumerate(times.tolist()):
        uses = ({x: random.random() for x in "xyz" if random.random() < 0.5} for _ in range(3))
        offers = request(f"q{at}", *((random.random(), use) for use in uses), time=time)
        requests.append(offers | {"served": [None, *"abc"][random.integers(4)]})
    rows = pd.DataFrame(
        # Only an option's first row is marked.
        (x["id"], y["id"], y["reward"], *use, x["time"], y["id"] == x["served"] and not at)
        for x in requests
        for y in x["options"]
        for at, use in enumerate(y["use"].items() or [(None, None)])
    ).set_axis(["request", "option", "reward", "resource", "amount", "time", "served"], axis=1)
    limits = {"x": 30, "y": {"budget": math.inf, "weekly_cap": 15}, "z": 1000}
    summary = shadowprice.replay(
        rows if form == "table" else requests,
        Problem(limits, timezone="Asia/Tokyo"),
        policy="greedy",
        optimum=False,
        decisions=tmp_path / "out.parquet",
    )
    keys, served = ["request", "option"], summary["served"]
    real = rows.merge(rows[rows["served"]][keys])
    ours = rows.merge(pd.read_parquet(tmp_path / "out.parquet")[keys])
    was, now = (each.drop_duplicates(keys)["reward"].sum() for each in (real, ours))
    assert (served["reward"], served["gain"]) == pytest.approx((was, now - was))
    was, now = (each.groupby("resource")[["reward", "amount"]].sum() for each in (real, ours))
    for name, (reward, spend) in was.iterrows():
        expected = {"reward": reward, "spend": spend, "gain": now["reward"][name] - reward}
        assert served["resources"][name] == pytest.approx(expected)
    y = real[real["resource"] == "y"]
    week = pd.to_datetime(y["time"] + 9 * 3600, unit="s").dt.isocalendar()["week"]
    excess = (y.groupby(week)["amount"].sum() - 15).clip(0)
    budget, cap = served["passed"]
    assert (budget["resource"], budget["by"]) == ("x", pytest.approx(was["amount"]["x"] - 30))
    assert (cap["limit"], cap["windows"]) == ("weekly_cap", (excess > 0).sum())
    assert cap["by"] == pytest.approx(excess.sum())


@pytest.mark.parametrize(
    ("mark", "cause"),
    [("maybe", "row 3: served is 'maybe'"), ("yes", "row 3: request 'q2' has two")],
)
def test_a_fault_in_the_column_drops_only_the_comparison(mark, cause):
    log = served_log()
    log.loc[2, "served"] = mark
    summary = shadowprice.replay(log, SERVED_PROBLEM, policy="greedy")
    assert (summary["reward"], "served" in summary) == (15, False)
    assert cause in summary["warnings"][0]


FLOORED = Problem({"x": {"budget": 2, "floor": 1}})
OFFERS = [request(f"q{at}", (1, {"x": 1}), time=60 * at) for at in range(3)]


def test_a_comparison_skips_a_policy_that_cannot_take_the_problem():
    summary = shadowprice.replay(OFFERS, FLOORED, policy=["packing", "greedy"])
    assert [x["policy"] for x in summary["comparison"]] == [summary["policy"]] == ["greedy"]
    assert "cannot handle floor of x" in summary["skipped"]["packing"]
    assert lines(summary)[-1].startswith("skipped packing: ")


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (["packing"], "cannot handle"),
        (["greedy", "gready"], "did you mean"),
        (["greedy", "mirror-descent:stp=1"], "unknown key"),
    ],
)
def test_a_lone_or_misspelt_policy_is_still_an_error(policy, cause):
    with pytest.raises(InputError, match=cause):
        shadowprice.replay(OFFERS, FLOORED, policy=policy)


def replayed(tmp_path, log, resources, *events):
    (tmp_path / "events").write_text("\n".join(map(json.dumps, events)))
    return shadowprice.replay(log, Problem(resources), policy="greedy", events=tmp_path / "events")


def test_reported_spend_is_shown(tmp_path):
    held = {"budget": 99, "hold_seconds": 600}
    summary = replayed(
        tmp_path,
        [request("q", (1, {"x": 1, "y": 1}), time=0)],
        {"x": held | {"overrun": "bill"}, "y": held},
        {"time": 1, "settle": "q", "use": {"x": 3, "y": 5}},
        {"time": 2, "resource": "x", "adjust": -0.5},
    )
    found = [summary[key] for key in ("spend", "overrun", "unbilled", "adjusted")]
    assert found == [{"x": 2.5, "y": 1}, {"x": 2}, {"y": 4}, {"x": -0.5}]
    assert "y settled but not billed, so not in the spend 4.00" in lines(summary)


def test_a_cap_that_an_edit_adds_keeps_every_window(tmp_path):
    log = [request(f"q{at}", (1, {"x": 1}), time=3600 * at + 30) for at in range(50)]
    summary = replayed(tmp_path, log, {"x": 99}, {"time": 60, "resource": "x", "minute_cap": 1})
    assert (summary["caps"][0]["full"], summary["caps"][0]["active"]) == (49, 49)
    assert "events, line 1: " in summary["warnings"][0]


def test_the_optimum_says_that_it_leaves_out_caps_on_users():
    log = [each | {"user": "u"} for each in OFFERS]
    summary = shadowprice.replay(log, Problem({"x": {"budget": 9, "user_cap": 1}}), policy="greedy")
    assert (summary["reward"], summary["optimum_leaves_out"]) == (1, ["user_cap"])
    assert "leaves out caps on users" in as_text(summary)


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([1200, 5.0], ["1,200", "5"]),
        ([1200, 0.5, None, math.inf], ["1,200.00", "0.50", "-", "-"]),
        ([2, 0.00123], ["2.0000", "0.0012"]),
        ([2e6 + 0.4], ["2,000,000"]),
        ([1e-9], ["1e-09"]),
    ],
)
def test_a_column_has_even_decimals(values, shown):
    assert list(map(evenly(values), values)) == shown
