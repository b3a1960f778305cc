"""The library's allocator: edits, flights, daily caps, holds, explanations and saved files."""

import math
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import shadowprice
from shadowprice import Allocator, InputError, Problem
from tests.requests import request, stream, table

SAMPLES = Path(__file__).parent.parent / "samples"
NOON = datetime(2026, 3, 2, 12, tzinfo=UTC).timestamp()


def greedy(resources, **settings):
    return Allocator(Problem(resources, **({"horizon": 100} | settings)), "greedy")


def wins(allocator, amount=1.0, name="q", resource="x", **more):
    return allocator.decide(request(name, (1, {resource: amount}), **more))["option"] == "a"


def test_the_library_loads_neither_ray_nor_kafka():
    code = (
        "import shadowprice as s, sys; [getattr(s, name) for name in s.__all__]; "
        "print(sorted({'ray', 'kafka'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_the_public_names_are_these():
    assert set(shadowprice.__all__) == {
        *("Allocator", "DurableAllocator", "Failure", "InputError", "Problem", "optimum", "replay"),
        *("tangent_constraints", "tangent_objective", "Client", "AsyncClient"),
        *("Decision", "Explanation", "Option", "Reading", "Request", "ResourceKeys", "Settlement"),
    }


@pytest.mark.parametrize("seed", range(5))
def test_the_ledger_never_rounds_in_the_spenders_favour(seed):
    random = np.random.default_rng(seed)
    decimals, scale = int(random.integers(0, 7)), 10.0 ** random.integers(0, 11)
    budget = float(random.uniform(5, 10) * scale)
    one, spent = greedy({"x": {"budget": budget, "decimals": decimals}}), Decimal()
    for amount in (random.uniform(0, 1, 400) ** 4 * scale).tolist():
        spent += Decimal(repr(amount)) * wins(one, amount)
    assert Decimal("0.9") * Decimal(budget) - 400 * Decimal(10) ** -decimals < spent
    assert spent <= Decimal(repr(budget))


def test_a_budget_too_large_for_millionths_gets_fewer_decimals():
    one = greedy({"x": 3e15})
    assert [wins(one, 1e15) for _ in range(4)] == [True, True, True, False]
    assert not wins(greedy({"x": math.inf}), 1e99)


def test_numbers_and_times_may_be_of_any_usual_type():
    one = greedy({"x": {"budget": Decimal("2.5"), "end": "2026-03-03"}})
    given = request(7, (np.float32(2), {"x": Decimal("1.5")}), time=datetime(2026, 3, 2))
    assert one.decide(given) == {"request": 7, "option": "a", "reward": 2.0, "use": {"x": 1.5}}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (request("q", (math.nan, {})), "reward"),
        (request("q", (1, {"x": -1})), ">= 0"),
        (request("q", (1, {"x": math.inf})), "use"),
        ({"id": "q", "options": [{"id": "a", "reward": 1, "uses": {"x": 1}}]}, "`uses`"),
        ({"id": "q", "options": [{"id": "a", "reward": 1}] * 2}, "same `id`"),
        ({"options": []}, "no `id`"),
        ({"settle": "q"}, "call settle"),
        (request("q", time=1.7e12), "seconds since 1970"),
    ],
)
def test_a_bad_request_is_named_and_changes_nothing(given, cause):
    one = greedy({"x": 1})
    with pytest.raises(InputError, match=cause):
        one.decide(given)
    assert wins(one)


def test_a_request_larger_than_any_before_is_decided():
    names = [f"r{at}" for at in range(20)]
    options = [{"id": at, "reward": at, "use": dict.fromkeys(names, 1)} for at in range(10_000)]
    assert greedy(dict.fromkeys(names, 1)).decide({"id": "q", "options": options})["option"] == 9999


@pytest.mark.parametrize("convert", [lambda x: x, lambda x: x.to_pandas(), pl.from_arrow])
def test_tables_of_three_libraries_give_the_decisions_of_single_calls(convert):
    requests, one = stream(50, ["x", "y"]), greedy({"x": 5, "y": 5})
    expected = [one.decide(each)["option"] for each in requests]
    decided = greedy({"x": 5, "y": 5}).decide_batch(convert(table(requests)))
    assert decided["option"].to_pylist() == expected


def test_other_column_names_are_mapped():
    frame = pd.DataFrame({"request": ["q"], "option": "a", "eur": 2, "resource": "x", "amount": 1})
    decided = greedy({"x": 1}).decide_batch(frame, columns={"reward": "eur"})
    assert decided.to_pylist() == [{"request": "q", "option": "a", "reward": 2, "reason": None}]


def test_edits_raise_cut_pause_resume_and_add():
    one = greedy({"x": 2})
    assert [wins(one) for _ in range(3)] == [True, True, False]
    one.set("x", budget=4)
    one.set("x", paused=True)
    assert not wins(one)
    one.set("x", paused=False)
    assert wins(one)
    one.set("x", budget=1)
    assert not wins(one, 0.001)
    assert not wins(one, resource="y")
    one.set("y", add=True, budget=1)
    assert wins(one, resource="y")
    assert one.spend == {"x": 3, "y": 1}


def test_a_flight_includes_its_start_and_not_its_end_until_that_is_moved():
    one = greedy({"x": {"budget": 9, "start": NOON, "end": NOON + 60}})
    assert [wins(one, time=NOON + at) for at in (-1, 0, 59, 60)] == [False, True, True, False]
    one.set("x", end=NOON + 120)
    assert wins(one, time=NOON + 60)


@pytest.mark.parametrize(("day", "hours"), [("2026-03-08T05:00Z", 23), ("2026-11-01T04:00Z", 25)])
def test_a_daily_cap_resets_at_local_midnight(day, hours):
    one = greedy({"x": {"budget": 9, "daily_cap": 1}}, timezone="America/New_York")
    start = datetime.fromisoformat(day).timestamp()
    end = start + hours * 3600
    times = [start - 1, start, end - 1, end, end - 2, end + 1]
    assert [wins(one, time=time) for time in times] == [True, True, False, True, False, False]


def test_a_hold_is_settled_for_less_voided_or_expires():
    one = greedy({"x": {"budget": 3, "hold_seconds": 60}})
    assert [wins(one, name=name, time=NOON) for name in "abcd"] == [True, True, True, False]
    assert (one.settle("a", {"x": 0.25}), one.void("b")) == ("settled", "voided")
    assert (one.spend, one.held) == ({"x": 1.25}, {"x": 1})
    assert (one.void("a"), one.settle("b"), one.settle("d")) == ("repeated", "repeated", "unknown")
    assert not wins(one, 2.75, time=NOON + 59)
    assert wins(one, 2.75, time=NOON + 60)
    assert one.settle("c") == "late"
    assert one.settle("q", {"x": 100}) == "settled"
    assert (one.spend, one.held) == ({"x": 3}, {"x": 0})


def test_an_explanation_gives_each_options_fate_and_decides_nothing():
    resources = {"x": 5, "small": 1, "off": {"budget": 5, "paused": True}}
    resources |= {"over": {"budget": 5, "end": NOON}, "cap": {"budget": 5, "daily_cap": 1}}
    uses = [(2, {"x": 1}), (1, {"x": 1}), (-1, {}), (3, {"x": 1, "small": 2}), (4, {"off": 1})]
    given = request("q", *uses, (5, {"over": 1}), (6, {"cap": 2}), (7, {"?": 1}), time=NOON)
    one = greedy(resources)
    explained = one.explain(given)
    assert [(each["verdict"], each.get("resource")) for each in explained] == [
        *[("chosen", None), ("outbid", None), ("priced_out", None), ("no_budget", "small")],
        *[("paused", "off"), ("out_of_flight", "over"), ("daily_cap", "cap")],
        ("unknown_resource", None),
    ]
    assert one.reward == 0
    assert one.decide(given | {"explain": True})["explanation"] == explained


def test_the_explained_cost_is_use_at_the_prices_and_explaining_changes_no_decision():
    requests = stream(300, ["x", "y"])
    plain, asked = (Allocator(Problem({"x": 20, "y": 20}, horizon=600)) for _ in range(2))
    for each in requests:
        asked.explain(each)
        assert asked.decide(each) == plain.decide(each)
    prices = asked.prices
    (entry,) = asked.explain(request("q", (9, {"x": 0.5, "y": 0.25})))
    assert entry["cost"] == pytest.approx(0.5 * prices["x"] + 0.25 * prices["y"])
    assert entry["cost"] > 0


def test_a_saved_allocator_of_format_two_opens_whole():
    one = Allocator.load(SAMPLES / "allocator-2.bin")
    assert (one.spend, one.held, one.reward) == ({"x": 3.5, "y": 2.5}, {"x": 2, "y": 0}, 3)
    assert (one.prices["y"], one.unbilled) == (0, {"y": 0.25})
    assert one._processor.decider.engine.learned()["hours.requests"].sum() == 3
    assert not wins(one, time=NOON, user="ann")
    assert (one.void("open"), wins(one, 2.5, time=NOON, user="ann")) == ("voided", True)
    later = ((1, 0), (2.5, 60), (0.5, 120))
    assert [wins(one, x, resource="y", time=NOON + at) for x, at in later] == [False, True, False]
    assert one._processor.problem.history.weight == 0.5


def test_a_saved_allocator_of_format_one_opens_whole():
    one = Allocator.load(SAMPLES / "allocator-1.bin")
    assert (one.spend, one.held) == ({"x": 3.5, "y": 2, "z": 0}, {"x": 2, "y": 0, "z": 0})
    assert one.reward == 5
    assert one.void("open") == "voided"
    assert one.void("billed") == "repeated"
    assert not wins(one, 1.5, resource="y", time=NOON + 9)
    assert not wins(one, resource="z", time=NOON + 9)
    assert wins(one, 1.5, resource="y", time=NOON + 86_400)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[:-9], "damaged"),
        (lambda data: data.replace(b"allocator 1", b"allocator 99"), "upgrade"),
        (lambda data: b"resource,budget\n", "not a saved allocator"),
    ],
)
def test_a_file_that_cannot_be_loaded_says_why(spoil, cause, tmp_path):
    (tmp_path / "saved").write_bytes(spoil((SAMPLES / "allocator-1.bin").read_bytes()))
    with pytest.raises(InputError, match=cause):
        Allocator.load(tmp_path / "saved")


def test_explaining_a_request_of_another_day_leaves_no_trace(tmp_path):
    one = Allocator(Problem({"x": {"budget": math.inf, "daily_cap": 20}}))
    for at, each in enumerate(stream(300, ["x"])):
        one.decide(each | {"time": NOON + 100 * at})
    one.save(tmp_path / "before")
    assert one.explain(request("q", (99, {"x": 19}), time=NOON + 86_400))[0]["verdict"] == "chosen"
    one.save(tmp_path / "after")
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()
