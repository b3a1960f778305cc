"""The durable allocator: what a crash, a restart and a retry leave."""

import math
import random
import sqlite3
import time
from types import SimpleNamespace
from unittest import mock

import pytest

from shadowprice import Allocator, DurableAllocator, InputError, Problem
from shadowprice.algos.core.ledger import LEASE
from shadowprice.algos.policies.adaptive.policy import Adaptive
from shadowprice.durable import retries, store
from tests.app.durable.folders import NOON, PLAIN, crash, unit, until
from tests.requests import account, request, stream

RESOURCES = {
    "n0": 1,
    "x": {"budget": 60, "hold_seconds": 3000, "daily_cap": 12, "overrun": "bill"},
    "y": {"budget": 70, "user_cap": 3, "user_cap_seconds": 9000, "minute_cap": 1.5},
    "z": {"budget": math.inf, "monthly_cap": 50, "hold_seconds": 900, "user_cap": 11},
}


@pytest.fixture
def clock(monkeypatch):
    """The wall clock, as the store reads it."""
    fake = SimpleNamespace(now=NOON, monotonic=time.monotonic, sleep=time.sleep)
    fake.time = lambda: fake.now
    monkeypatch.setattr(store, "time", fake)
    return fake


def random_call(rng, number, now):
    earlier, name = f"q{number - rng.randrange(1, 12)}", rng.choice("xyz")
    options = [(rng.uniform(-1, 3), {x: rng.uniform(0, 2) for x in rng.sample("xyz", 2)})] * 2
    options[0] = rng.uniform(0, 2), {name: rng.uniform(0, 1)}
    asked = request(
        f"q{number}", *options, time=now, user=rng.randrange(4), explain=rng.random() < 0.1
    )
    amount, paused = rng.uniform(0, 2), rng.random() < 0.3
    calls = {
        lambda one: one.decide(asked): 12,
        lambda one: one.explain(asked | {"time": (now or NOON) + 86_400}): 1,
        lambda one: one.settle(earlier, {name: amount}).record: 3,
        lambda one: one.void(earlier, time=now).record: 1,
        lambda one: one.set(name, paused=paused, budget=math.inf if paused else 40 + number): 0.3,
        lambda one: one.set_many(
            {f"n{number // 50}": {"budget": 1, "weekly_cap": 1}}, add=True
        ): 0.3,
        lambda one: [one.remove(x) for x in one.spend if x not in "xyz"]: 0.2,
        lambda one: one.adjust(name, amount - 1, now if paused else None): 0.5,
        lambda one: one.set("y", hourly_cap=1 + amount): 0.1,
    }
    return rng.choices(list(calls), list(calls.values()))[0]


@pytest.mark.parametrize("seed", range(3))
def test_crashes_change_no_answer_of_a_policy_that_learns_nothing(seed, tmp_path):
    problem = Problem(RESOURCES, horizon=999, timezone="Asia/Kolkata", policy="greedy")
    rng, now = random.Random(seed), NOON - 3 * 86_400
    plain, durable = Allocator(problem), DurableAllocator(tmp_path, problem)
    for number in range(500):
        now += rng.expovariate(1 / 600) - 60 if rng.random() < 0.98 else 5000
        call = random_call(rng, number, now)
        assert call(durable) == call(plain)
        if rng.random() < 0.02:
            rng.choice([crash, crash, DurableAllocator.close])(durable)
            durable = DurableAllocator(tmp_path, rng.choice([problem, None]))
            assert (durable.spend, durable.held) == (plain.spend, plain.held)
            assert (durable.reward, durable.unbilled) == (plain.reward, plain.unbilled)
    durable.close()


def books(allocator):
    """Every count that a later decision or event depends on."""

    def copied(dispatcher):
        kept = dispatcher.capture()
        counts = {key: book[:, :LEASE] for key, book in kept["books"].items()}
        counts = {key: book.tolist() for key, book in counts.items() if book.any()}
        ids, rows, items = dispatcher.processor.holds.rows()
        fields = ["resource", "ticks", "user", "time"]
        holds = {
            name: (until, status, items[first : first + count][fields].tolist())
            for name, (until, status, first, count) in zip(
                ids.tolist(), rows[["until", "status", "first_item", "items"]].tolist(), strict=True
            )
        }
        return counts, holds, kept["problem"](), kept["reward"]

    return allocator._look(copied)


@pytest.mark.parametrize("seed", range(2))
def test_a_crash_leaves_the_same_books_whatever_the_policy_and_the_clocks(seed, tmp_path, clock):
    rng, one = random.Random(seed), DurableAllocator(tmp_path, Problem(RESOURCES, horizon=999))
    for number in range(400):
        clock.now += rng.expovariate(1 / 400)
        skew = rng.choice([0] * 20 + [-100, 4000, -8000, 80_000, -9 * 86_400])
        call = random_call(rng, number, None if rng.random() < 0.3 else clock.now + skew)
        call(one)
        if rng.random() < 0.03:
            one.void("brings the holds up to the clock")
            before = books(one)
            crash(one)
            one = DurableAllocator(tmp_path)
            assert books(one) == before
    one.close()


def test_a_restore_asks_no_policy_and_one_that_has_changed_keeps_every_charge(tmp_path):
    requests, problem = stream(90, ["x", "y"]), Problem({"x": 9, "y": 9}, horizon=200)
    one = DurableAllocator(tmp_path, problem)
    answers = one.decide_many(iter(requests))
    crash(one)
    reward, spend = account(requests, [each["option"] for each in answers])
    with mock.patch.object(Adaptive, "LOOP", None):
        one = DurableAllocator(tmp_path, problem, "greedy")
    assert (one.reward, one.spend) == (pytest.approx(reward), {k: float(spend[k]) for k in "xy"})
    assert one.decide_many(requests) == answers
    assert one.prices == {"x": 0, "y": 0}
    one.close()


def test_a_charge_that_a_later_release_would_not_allow_is_kept_all_the_same(tmp_path, caplog):
    one = DurableAllocator(tmp_path, PLAIN)
    one.decide_many(map(unit, range(3)))
    crash(one)
    stricter = Allocator.load(tmp_path / "snapshot-1.bin")
    stricter.set("x", budget=2)
    stricter.save(tmp_path / "snapshot-1.bin")
    with DurableAllocator(tmp_path) as one:
        assert (one.spend, one.reward, one.decide(unit(2))["option"]) == ({"x": 3}, 3, "a")
    assert "request 2 no longer fits" in caplog.text


def test_prices_outlast_a_close_exactly_and_a_crash_as_of_the_last_snapshot(tmp_path):
    requests, problem = stream(400, ["x"]), Problem({"x": 100}, horizon=2000)
    with DurableAllocator(tmp_path, problem) as one:
        one.decide_many(requests[:200])
        learned = one.prices
    one = DurableAllocator(tmp_path)
    assert one.prices == learned != {"x": 0}
    one.decide_many(requests[200:])
    until(lambda: [x.name for x in tmp_path.glob("snapshot-*")] == ["snapshot-3.bin"])
    later = one.prices
    one.decide(request("last"))
    crash(one)
    with DurableAllocator(tmp_path) as one:
        assert one.prices == later != learned


def test_edits_outlast_a_restart_unless_the_problem_has_changed_the_same_key(tmp_path):
    def problem(y, **keys):
        return Problem({"y": y, "x": 1}, horizon=9, policy="greedy", **keys)

    one = DurableAllocator(tmp_path, problem(1))
    one.set("x", budget=3)
    one.set("y", budget=3)
    crash(one)
    with pytest.raises(InputError, match="timezone"):
        DurableAllocator(tmp_path, problem(1, timezone="Asia/Tokyo"))
    with DurableAllocator(tmp_path, problem(2)) as one:
        one.decide_many(request(f"{x}{at}", (1, {x: 1})) for x in "xy" for at in range(5))
        assert one.spend == {"x": 3, "y": 2}


def test_an_edit_with_an_id_applies_once(tmp_path):
    one = DurableAllocator(tmp_path, PLAIN)
    one.set("x", id="e1", paused=True, budget=5)
    one.set("x", paused=False)
    for end in (crash, DurableAllocator.close):
        end(one)
        one = DurableAllocator(tmp_path)
        one.set("x", id="e1", budget=5, paused=True)
        one.adjust("x", 0.25, id=7)
        assert one.decide(unit(end.__name__))["option"] == "a"
    assert one.spend == {"x": 2.25}
    with pytest.raises(InputError, match="a different edit"):
        one.set("x", id="e1", budget=6)
    one.close()


def test_an_id_is_forgotten_only_when_it_is_both_old_and_not_among_the_latest(
    tmp_path, clock, monkeypatch
):
    monkeypatch.setattr(retries, "LATEST_MESSAGES", 3)
    one = DurableAllocator(tmp_path, PLAIN, retry_seconds=30)

    def charges(*names):
        before = one.spend["x"]
        for name in names:
            one.decide(unit(name))
        return one.spend["x"] - before

    assert charges(1, "1", *"abcd") == 5
    clock.now += 30
    assert charges("e", 1) == 1
    clock.now += 9999
    assert charges("f", "d", "e", "c") == 2
    crash(one)
    one = DurableAllocator(tmp_path, retry_seconds=30)
    assert charges("c", "f", "e") == 0
    one.close()


def test_the_journal_is_dropped_as_it_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "LATEST_MESSAGES", 50)
    for run in range(4):
        with DurableAllocator(tmp_path, PLAIN, retry_seconds=0) as one:
            for number in range(90):
                one.decide(unit(f"{run}-{number}"))
    journal = sqlite3.connect(tmp_path / "journal.sqlite")
    assert 90 <= journal.execute("SELECT count(*) FROM journal").fetchone()[0] <= 90 + 33
    journal.close()
    assert len(list(tmp_path.glob("*snapshot*"))) == 1


def test_holds_by_the_wall_clock_expire_with_no_request_and_stay_expired(tmp_path, clock):
    problem = Problem({"x": {"budget": 2, "hold_seconds": 60, "pacing": "asap"}}, policy="greedy")
    one = DurableAllocator(tmp_path, problem)
    one.decide(unit("first"))
    clock.now += 30
    one.decide(unit("second"))
    clock.now += 31
    until(lambda: one.held == {"x": 1})
    assert one.settle("first") == "late"
    crash(one)
    clock.now = NOON
    with DurableAllocator(tmp_path) as one:
        assert (one.spend, one.settle("second")) == ({"x": 1}, "settled")


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (unit("b", time=9e11), "not in seconds"),
        (request("a", (1, {"x": 2})), "two different requests"),
        ({"id": "b", "options": [{"id": "\ud800", "reward": 1}]}, "request 2"),
        ({"void": "a"}, "request 2"),
        (unit("b", user=1.5), "`user` must be"),
    ],
)
def test_one_bad_request_among_many_leaves_all_undecided(bad, cause, tmp_path):
    with DurableAllocator(tmp_path, PLAIN) as one:
        one.set("x", user_cap=5)
        with pytest.raises(InputError, match=cause):
            one.decide_many([unit("a"), bad])
        assert one.spend == {"x": 0}


def test_with_a_history_the_first_requests_have_the_librarys_prices(tmp_path):
    problem = Problem({"x": 20}, horizon=1000, history=stream(1000, ["x"]))
    requests = [request(at, (0.2, {"x": 1})) for at in range(4)]
    with DurableAllocator(tmp_path, problem) as one:
        answers = one.decide_many(requests)
        assert not one._store.read(lambda state: state.processor.decider.waits)
    assert answers == list(map(Allocator(problem).decide, requests))
    assert answers[-1]["reason"] == "priced_out"
