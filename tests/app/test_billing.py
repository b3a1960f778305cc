"""Overruns, adjustments, removals, many edits, wrong clocks and rounding, in the library."""

import math
import time as wall
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from shadowprice import Allocator, InputError, Problem
from tests.app.test_limits import INF, NOON, greedy, wins
from tests.requests import request, stream

DAY = 86_400


def held(**keys):
    return greedy({"x": {"budget": 10, "hold_seconds": 600, "pacing": "asap", **keys}, "y": INF})


def test_a_billed_overrun_is_spent_in_the_windows_of_its_request():
    one = held(overrun="bill", daily_cap=4)
    assert wins(one, NOON)
    outcome = one.settle("q", {"x": 6})
    assert outcome.record["overrun"] == [{"resource": "x", "amount": 5, "day": "2026-03-04"}]
    assert (outcome, one.spend["x"], one.held["x"], one.unbilled) == ("settled", 6, 0, {})
    assert [wins(one, time, 4) for time in (NOON + 1, NOON + DAY)] == [False, True]


def test_what_is_not_billed_is_said(caplog):
    one = held()
    for name in ("p", "q"):
        assert wins(one, NOON, name=name)
        record = one.settle(name, {"x": 3, "y": 0.5, "typo": 1}).record
    assert record["clipped"] == [{"resource": "x", "amount": 2}]
    assert record["not_held"] == [
        {"resource": "y", "amount": 0.5},
        {"resource": "typo", "amount": 1},
    ]
    assert (one.spend, one.unbilled) == ({"x": 2, "y": 0}, {"x": 4, "y": 1})
    assert len(caplog.messages) == 3
    assert """'x' was above its hold (overrun = "bill" books it)""" in caplog.messages[2]


def test_a_late_settlement_a_refund_of_too_much_and_a_job_past_its_end_are_said(caplog):
    one = greedy({"x": {"budget": 10, "hold_seconds": 60}}, end=NOON + 100)
    assert wins(one, NOON)
    assert (one.settle("q", {"x": 0.5}, time=NOON + 61), one.unbilled) == ("late", {"x": 0.5})
    one.adjust("x", -3)
    assert wins(one, NOON + DAY)
    causes = (
        "came after its hold expired",
        "refunded 3 more than it has spent",
        "past the job's end",
    )
    assert all(cause in text for cause, text in zip(causes, caplog.messages, strict=True))


def test_no_number_of_huge_overruns_brings_a_budget_back():
    one = held(overrun="bill")
    assert all(wins(one, NOON, 0.1, name) for name in range(40))
    for name in range(40):
        one.settle(name, {"x": 1e12 if name else 1e100})
    assert one.spend["x"] > 1e12
    assert not wins(one, NOON)


@pytest.mark.parametrize("policy", ["greedy", "adaptive", "mirror-descent"])
def test_opening_spend_and_a_refund(policy):
    one = Allocator(Problem({"x": {"budget": 10, "pacing": "asap"}}, horizon=10**6), policy)
    one.adjust("x", 7.5)
    assert sum(wins(one, None, 0.5) for _ in range(200)) == 5
    one.adjust("x", -1)
    assert (one.spend, sum(wins(one, None, 0.5) for _ in range(200))) == ({"x": 9}, 2)


@pytest.mark.parametrize("now", [NOON, None])
def test_an_adjustment_with_no_time_counts_now(now):
    one = greedy({"x": {"budget": INF, "monthly_cap": 5}})
    assert wins(one, now)
    one.adjust("x", 3)
    assert sum(wins(one, now) for _ in range(5)) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("z", 1), "unknown resource 'z'"),
        (("x", math.nan), "adjust must be a finite number"),
        (("x", None), "adjust needs a value"),
        (("x", 1e305), "too large"),
        (("x", 4e-7), "counted to 6 decimals"),
        (("x", 1, 1.7e12), "not in seconds since 1970"),
    ],
)
def test_a_bad_adjustment_changes_nothing(arguments, cause):
    one = held()
    with pytest.raises(InputError, match=cause):
        one.adjust(*arguments)
    assert one.spend["x"] == 0


def test_adjustments_take_bounded_room():
    one = greedy({"x": {"budget": INF, "minute_cap": 1}})
    for hour in range(24 * 40):
        wins(one, NOON + 3600 * hour)
        one.adjust("x", -1)
    assert len(one._processor.problem.resources[0].adjustments) < 90
    assert one.spend == {"x": 0}


@pytest.mark.parametrize("policy", ["greedy", "adaptive"])
def test_a_removed_resource_leaves_the_others_as_they_were(policy, tmp_path):
    keys = {"budget": 9, "daily_cap": 5, "hold_seconds": 600, "user_cap": 2, "pacing": "asap"}
    one = Allocator(Problem({"old": keys, "x": keys}), policy)
    one.decide(request("first", (1, {"old": 2}), time=NOON, user="bo"))
    assert wins(one, NOON, 2, user="ann")
    with pytest.raises(InputError, match="'old' still holds 2"):
        one.remove("old")
    one.settle("first", {"old": 3})
    prices = one.prices
    one.remove("old")
    assert (one.spend, one.held, one.prices) == ({"x": 2}, {"x": 2}, {"x": prices["x"]})
    assert one.decide(request("p", (1, {"old": 1}), time=NOON))["reason"] == "unknown_resource"
    one.save(tmp_path / "saved")
    one = Allocator.load(tmp_path / "saved")
    assert not wins(one, NOON, user="ann")
    assert (one.settle("q", {"x": 1}), wins(one, NOON, user="ann")) == ("settled", True)
    assert [wins(one, NOON, 2, user=user) for user in ("bo", "cy")] == [True, False]
    one.set("old", add=True, **keys)
    assert (one.spend, one.unbilled) == ({"x": 4, "old": 0}, {})


def test_what_cannot_be_removed():
    rule = {"kind": "max-min", "weight": 1}
    with pytest.raises(InputError, match="an objective or a constraint covers 'x'"):
        Allocator(Problem({"x": 1, "y": 1}, horizon=9, objectives=[rule])).remove("x")
    with pytest.raises(InputError, match="there are no resources"):
        greedy({"x": 1}, horizon=9).remove("x")


@pytest.mark.parametrize("policy", ["greedy", "adaptive", "mirror-descent"])
def test_resources_added_one_by_one_are_as_if_they_had_been_there(policy):
    keys = {f"r{at}": {"budget": 5 + at, "daily_cap": 4, "user_cap": 2} for at in range(40)}
    first = Problem({"r0": keys["r0"]}, horizon=600)
    grown, whole = Allocator(first, policy), Allocator(Problem(keys, horizon=600), policy)
    for name in list(keys)[1:]:
        grown.set(name, add=True, **keys[name])
    for at in range(600):
        options = ((1 + at * x % 7, {f"r{at * x % 40}": 1}) for x in (3, 11))
        message = request(at, *options, time=NOON + 400 * at, user=at % 5)
        assert grown.decide(message) == whole.decide(message)
    assert Allocator(first).spend == {"r0": 0}


def test_many_edits_apply_together_or_not_at_all(tmp_path):
    one, table = greedy({"x": 1, "y": 1}, horizon=99), tmp_path / "budgets.csv"
    table.write_text("resource,budget,weekly cap\nx,3,\nz,4,2\n")
    with pytest.raises(InputError, match="resource 'z': unknown resource 'z'"):
        one.set_many(table)
    with pytest.raises(InputError, match="resource 'y': budget must be 0 or more"):
        one.set_many({"x": 3, "y": {"budget": -1}})
    assert [wins(one, NOON) for _ in range(2)] == [True, False]
    one.set_many(table, add=True)
    assert sum(wins(one, NOON) for _ in range(9)) == 2
    assert one.spend == {"x": 3, "y": 0, "z": 0}


@pytest.mark.parametrize("stray", [3600, DAY, 365 * DAY, -365 * DAY])
@pytest.mark.parametrize("position", range(4))
def test_one_wrong_time_neither_releases_holds_nor_keeps_them_open(stray, position):
    times = [NOON + at + stray * (at == position) for at in range(8)] + [NOON + 700] * 8
    messages = [request(at, (1, {"x": 2}), time=time) for at, time in enumerate(times)]
    one = held()
    chosen = [one.decide(message)["option"] for message in messages]
    # The hold of a first request that is long past has rightly expired.
    early = 5 + (stray < 0 and position == 0)
    assert chosen[:8] == ["a"] * early + [None] * (8 - early)
    assert chosen[8:] == ["a"] * 5 + [None] * 3
    assert held().decide_batch(messages)["option"].to_pylist() == chosen


def test_a_jump_that_the_wall_clock_bears_out_is_believed():
    one = held()
    times = [wall.time() - DAY, wall.time() - DAY, None]
    assert [wins(one, time, 10) for time in times] == [True, False, True]
    batch = [request(at, (1, {"x": 10}), time=time) for at, time in enumerate(times)]
    assert held().decide_batch(batch)["option"].to_pylist() == ["a", None, "a"]


@pytest.mark.parametrize("seed", range(3))
def test_noise_costs_no_tick_and_a_real_remainder_does(seed):
    random = np.random.default_rng(seed)
    for cents in random.integers(1, 5000, 20).tolist():
        noisy = [sum([0.01] * (cents % 50)) + cents // 50 * 0.5, np.float32(cents / 100)]
        one = greedy({"x": {"budget": 0.1 * cents * 0.2, "decimals": 2}}, horizon=9)
        assert [wins(one, None, amount) for amount in [*noisy, 0.01]] == [True, True, False]
        assert not wins(greedy({"x": cents / 100}, horizon=9), None, cents / 100 + 1e-9)


def test_rounding_that_matters_is_warned_of_once(caplog):
    one = Allocator(Problem({"r0": 50, "r1": 50, "x": 1}, horizon=999), "greedy")
    one.decide_batch(stream(200, ["r0", "r1"]))
    assert caplog.messages == []
    assert all(wins(one, None, 1.5e-7) for _ in range(5))
    (warning,) = caplog.messages
    assert "raised the charges of 'x' by over 1%" in warning
    assert "more `decimals`" in warning


@pytest.mark.parametrize(
    ("keys", "settings"),
    [
        ({"budget": 1e308}, {}),
        ({"budget": 1e38, "monthly_cap": 1e300, "user_cap": 1e40}, {}),
        ({"hold_seconds": 1e308}, {}),
        ({"user_cap": 1, "user_cap_seconds": 1e308}, {}),
        ({"start": -1e308, "end": 1e308, "daily_cap": Fraction(1, 3)}, {}),
        ({"floor": 0, "penalty": 2}, {"horizon": 2**62}),
        ({}, {"timezone": ZoneInfo("Asia/Tokyo"), "end": np.float32(2e9)}),
        ({}, {"objectives": [{"kind": "max-min", "weight": 10**30}]}),
        ({}, {"objectives": [{"kind": "max-min", "weight": Fraction(1, 2)}]}),
    ],
)
def test_what_is_accepted_can_be_saved_and_opened(keys, settings, tmp_path):
    one = Allocator(Problem({"x": {"budget": 5, **keys}}, **{"horizon": 9, **settings}))
    wins(one, NOON, 0.25, user="ann")
    one.save(tmp_path / "saved")
    again = Allocator.load(tmp_path / "saved")
    assert (again.spend, again._processor.problem.resources) == (
        one.spend,
        one._processor.problem.resources,
    )
