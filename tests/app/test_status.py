"""What is left of each limit, what stands in a refused caller's way, and where spend is heading."""

import math
from datetime import datetime

import numpy as np
import pytest

from shadowprice import Allocator, InputError, Problem
from shadowprice.algos.runtime.trace import Point, Trace
from shadowprice.monitoring.metrics import MOST_RESOURCES, resource_metrics
from tests.requests import request

HOUR, DAY = 3600, 86_400
MONDAY = 1_772_409_600  # 2 March 2026
WEEK = {"start": MONDAY, "end": MONDAY + 7 * DAY}


def limits(**resources):
    return Allocator(Problem(resources, pacing="asap", policy="greedy"))


def ask(allocator, time, *uses, **more):
    options = [(1, use) for use in uses]
    return allocator.decide(request(f"q{time}", *options, time=MONDAY + time, **more))


def in_the_way(decision):
    retry = decision.get("retry_at") and datetime.fromisoformat(decision["retry_at"]).timestamp()
    return decision["resource"], decision["limit"], retry and retry - MONDAY


def test_a_row_says_what_is_left_of_each_limit_when_it_resets_and_which_binds():
    keys = {"budget": 1, "hourly_cap": 0.3, "monthly_cap": 0.7}
    allocator = Allocator(
        Problem({"a": keys, "b": math.inf}, timezone="Asia/Kolkata", policy="greedy")
    )
    ask(allocator, 0, {"a": 0.1})
    row = allocator.status("a")
    assert row == allocator.status()["resources"]["a"]
    assert (row["state"], row["left"], row["binds"], row["available"]) == (
        "active",
        0.9,
        "hourly_cap",
        0.2,
    )
    assert {name: (cap["left"], cap["resets_at"]) for name, cap in row["caps"].items()} == {
        "hour": (0.2, "2026-03-02T06:00:00+05:30"),
        "month": (0.6, "2026-04-01T00:00:00+05:30"),
    }
    ask(allocator, 1, {"a": 0.2})
    assert [allocator.status("a")[key] for key in ("state", "attention")] == ["capped"] * 2
    assert [allocator.status("b")[key] for key in ("left", "binds", "available")] == [None] * 3
    with pytest.raises(InputError, match="unknown resource 'c'"):
        allocator.status("c")
    with pytest.raises(InputError, match="user must be text or a whole number"):
        allocator.status(user=1.5)


def test_a_user_has_a_cap_of_their_own():
    allocator = limits(a={"budget": 99, "user_cap": 5, "user_cap_seconds": 600}, b=9)
    ask(allocator, 10, {"a": 2}, user=7)
    ask(allocator, 20, {"a": 3}, user=7)
    row = allocator.status("a", user="7")
    assert (row["state"], row["binds"], row["caps"]["user"]["left"]) == ("capped", "user_cap", 0)
    assert row["caps"]["user"]["resets_at"] == "2026-03-02T00:10:10+00:00"
    assert allocator.status("a", user=8)["available"] == 5
    assert allocator.status("a")["caps"] == allocator.status(user=7)["resources"]["b"]["caps"] == {}
    allocator.adjust("a", -1, user=7)
    assert allocator.status("a", user=7)["available"] == 1


def test_a_refusal_names_the_obstacle_that_lasts_longest_of_the_option_that_fits_soonest():
    allocator = limits(
        key={"budget": 99, "minute_cap": 2, "daily_cap": 2},
        burst={"budget": 99, "minute_cap": 2},
        small=1,
        off={"budget": 9, "paused": True},
        later={"budget": 9, "start": MONDAY + HOUR},
        closing={"budget": 9, "daily_cap": 2, "end": MONDAY + DAY},
    )
    ask(allocator, 0, {"key": 2, "burst": 2, "closing": 2})
    for uses, expected in [
        ([{"key": 1}], ("key", "daily_cap", DAY)),
        ([{"burst": 1, "key": 1}], ("key", "daily_cap", DAY)),
        ([{"small": 2}, {"key": 1}, {"burst": 1}], ("burst", "minute_cap", 60)),
        ([{"burst": 3}], ("burst", "minute_cap", None)),
        ([{"burst": 1, "small": 2}], ("small", "budget", None)),
        ([{"nowhere": 1}, {"off": 1}], ("off", "paused", None)),
        ([{"later": 1}], ("later", "flight", HOUR)),
        ([{"closing": 1}], ("closing", "daily_cap", None)),
    ]:
        assert in_the_way(ask(allocator, 5, *uses)) == expected


def test_a_refusal_needs_no_time():
    allocator = limits(a={"budget": 9, "user_cap": 1})
    decisions = [allocator.decide(request(at, (1, {"a": 1}), user="u")) for at in range(2)]
    assert in_the_way(decisions[1]) == ("a", "user_cap", None)


@pytest.mark.parametrize("seed", range(3))
def test_a_request_fits_at_its_time_to_retry_and_not_before(seed):
    random = np.random.default_rng(seed)
    rolling = {"user_cap": 6, "user_cap_seconds": 100}
    allocator = limits(a={"budget": 1e6, "minute_cap": 7, "hourly_cap": 40, **rolling})
    time, seen = 0, set()
    for _ in range(150):
        time += int(random.integers(1, 20))
        use, user = {"a": int(random.integers(1, 5))}, int(random.integers(2))
        decision = ask(allocator, time, use, user=user)
        if decision["option"] is None:
            _, limit, time = in_the_way(decision)
            seen.add(limit)
            early = request("early", (1, use), time=MONDAY + time - 0.5, user=user)
            assert allocator.explain(early)[0]["verdict"] != "chosen"
            assert ask(allocator, time, use, user=user)["option"] == "a"
    assert seen == {"minute_cap", "hourly_cap", "user_cap"}


def hourly(allocator, hours, options):
    """Ten requests an hour, each with the options that a function gives for its number."""
    times = MONDAY + np.arange(10 * hours) * HOUR / 10
    allocator.decide_batch([request(n, *options(n), time=x) for n, x in enumerate(times.tolist())])


@pytest.mark.parametrize("policy", ["greedy", "adaptive"])
def test_a_projection_keeps_within_caps_and_flights(policy):
    resources = {
        "capped": {"budget": 500, "daily_cap": 10},
        "short": {"budget": 900, "end": MONDAY + 4 * DAY},
        "small": 100,
        "later": {"budget": 9, "start": MONDAY + 6 * DAY},
    }
    allocator = Allocator(Problem(resources, policy=policy, **WEEK))
    hourly(allocator, 48, lambda n: [(1 + n % 7, {list(resources)[n % 3]: 1})])
    projected = {name: row["projected"] for name, row in allocator.status()["resources"].items()}
    expected = {"capped": 70, "short": 4 * 80, "small": 100}
    assert projected.pop("later") is None
    assert projected == pytest.approx(expected, rel=0.03)
    assert projected["capped"] <= 70


def test_it_says_why_each_is_behind():
    resources = dict.fromkeys(["rare", "cheap", "off"], 400) | {"rich": math.inf, "fine": 100}
    resources["capped"] = {"budget": 400, "daily_cap": 10}
    resources["promised"] = {"budget": 400, "floor": 300}
    allocator = Allocator(Problem(resources, **WEEK))

    def options(n):
        if n % 50 < 2:
            return [(1, {("rare", "promised")[n % 50]: 1})]
        if n % 2:
            return [(9, {"rich": 1}), (1, {"cheap": 1})]
        return [(1 + n % 7, {("off", "capped", "fine")[n % 3]: 1})]

    hourly(allocator, 49, options)
    allocator.set("off", paused=True)
    rows = allocator.status()["resources"]
    assert {name: (row["attention"], row["cause"]) for name, row in rows.items()} == {
        "rare": ("behind", "few_offers"),
        "cheap": ("behind", "outbid"),
        "off": ("behind", "paused"),
        "capped": ("behind", "capped"),
        "promised": ("floor", "few_offers"),
        "rich": (None, None),
        "fine": (None, None),
    }


def test_metrics_cover_the_resources_that_matter_whatever_their_position():
    resources = {f"r{at}": {"budget": 100, "daily_cap": 50} for at in range(1000)}
    resources["r997"] = {"budget": 100, "floor": 90}
    resources["r998"] = 10
    allocator = Allocator(Problem(resources, pacing="asap", **WEEK))
    hourly(allocator, 20, lambda n: [(1, {"r998": 0.045, "r999": 0.22})])
    view = allocator._processor.view(0)
    samples = [each for family in resource_metrics(view) for each in family.samples]
    series = {(each.name, each.labels.get("resource")): each.value for each in samples}
    assert series["shadowprice_cap_spend", "r999"] == 44
    assert series["shadowprice_spend", "r998"] == 9
    assert (series["shadowprice_floor", "r997"], series["shadowprice_projected", "r997"]) == (90, 0)
    assert len({resource for _, resource in series} - {None}) == MOST_RESOURCES


def test_a_trace_stays_small_and_even_and_follows_resources_by_name():
    trace = Trace(["a", "b"])
    for time in range(20_000):
        if trace.is_due(time, time + 1):
            trace = trace.with_point(Point(time, time + 1, *np.float32([[time, -time], [1, 2]])))
    trace = Trace.restored(trace.with_names(["c", "b"]).stored())
    series = trace.series("b")
    assert (len(series.time), series.time[0]) == (240, 0)
    assert np.diff(series.time).max() < 3 * 20_000 / 240
    assert series.spend.tolist() == (-series.time).tolist()
    assert len(trace.series("c").time) == len(trace.series("a").time) == 0
