"""Caps of every period and of each user, with holds and corrections, against a plain ledger."""

import json
import math
import zlib
from collections import defaultdict
from datetime import UTC, datetime
from random import Random

import pandas as pd
import pyarrow.parquet as pq
import pytest

from shadowprice import Allocator, InputError, Problem, replay
from tests.requests import request
from tests.windows import CAPS, window

INF = math.inf
NOON = datetime(2026, 3, 4, 12, tzinfo=UTC).timestamp()  # a Wednesday
# Each a little before a clock change and a month's end.
STARTS = [
    ("Europe/Berlin", datetime(2026, 3, 29, 0, 40, tzinfo=UTC)),
    ("America/New_York", datetime(2026, 11, 1, 3, 40, tzinfo=UTC)),
    ("America/Santiago", datetime(2026, 3, 31, 23, 0, tzinfo=UTC)),
    ("Asia/Kolkata", datetime(2028, 2, 29, 18, 0, tzinfo=UTC)),
]


def greedy(resources, **settings):
    return Allocator(Problem(resources, **settings), "greedy")


def wins(allocator, time, amount=1.0, name="q", **more):
    return allocator.decide(request(name, (1, {"x": amount}), time=time, **more))["option"] == "a"


class PlainLedger:
    """A list of everything that was spent. Amounts are quarters, so their sums are exact."""

    def __init__(self, resources, zone):
        self.resources, self.zone, self.entries = resources, zone, defaultdict(list)

    def add(self, resource, amount, time, user=None):
        windows = {key: window(period, time, self.zone) for period, key in CAPS.items()}
        self.entries[resource].append({"amount": amount, "time": time, "user": user, **windows})
        return self.entries[resource][-1]

    def spend(self, resource):
        return sum(entry["amount"] for entry in self.entries[resource])

    def obstacle(self, resource, amount, time, user):
        keys, entries = self.resources[resource], self.entries[resource]
        if self.spend(resource) + amount > keys["budget"]:
            return "no_budget"
        for period, key in CAPS.items():
            now = window(period, time, self.zone)
            if amount + sum(x["amount"] for x in entries if x[key] == now) > keys.get(key, INF):
                return key
        since = time - keys.get("user_cap_seconds", INF)
        used = sum(x["amount"] for x in entries if x["user"] == user and x["time"] > since)
        return "user_cap" if user and used + amount > keys.get("user_cap", INF) else None

    def choice(self, message):
        for option in sorted(message["options"], key=lambda option: -option["reward"]):
            asked = message["time"], message.get("user")
            if not any(self.obstacle(*use, *asked) for use in option["use"].items()):
                return option
        return None


def drawn(seed, **more):
    """Resources with some caps of each kind, and requests that come in bursts."""
    random, (zone, start) = Random(seed), STARTS[seed % len(STARTS)]
    sizes = dict(zip([*CAPS.values(), "user_cap"], (3, 8, 14, 25, 40, 3), strict=True))
    resources = {}
    for name in "xyz":
        keys = {
            key: size * random.choice((1, 1.5))
            for key, size in sizes.items()
            if random.random() < 0.6
        }
        if "user_cap" in keys:
            keys["user_cap_seconds"] = random.choice((30, 3000, 200_000, INF))
        resources[name] = {"budget": random.choice((INF, 90)), **keys, **more}
    time, messages = start.timestamp(), []
    for number in range(300):
        time += random.choices((0, 7, 900, 50_000), (2, 20, 5, number / 100))[0] * random.random()
        uses = [{x: random.randint(1, 6) / 4 for x in random.choices("xyz", k=2)} for _ in "ab"]
        user = random.choice(({}, {"user": "ann"}, {"user": "bo"}, {"user": "7"}))
        messages.append(request(f"q{number}", *zip((1, 2), uses, strict=True), time=time, **user))
    return random, zone, resources, messages


@pytest.mark.parametrize("seed", range(12))
def test_every_limit_is_that_of_a_plain_ledger(seed, tmp_path):
    random, zone, resources, messages = drawn(seed, hold_seconds=1e8, overrun="bill")
    one, plain, held = greedy(resources, timezone=zone), PlainLedger(resources, zone), {}
    for number, message in enumerate(messages):
        time, user, due = message["time"], message.get("user"), plain.choice(message)
        if number % 7 == 0:
            uses = message["options"][1]["use"].items()
            obstacles = filter(None, (plain.obstacle(*use, time, user) for use in uses))
            assert one.explain(message)[1]["verdict"] == next(obstacles, "chosen")
        answer = one.decide(message)
        assert answer["option"] == (due and due["id"])
        if due:
            held[message["id"]] = {x: plain.add(x, y, time, user) for x, y in due["use"].items()}
            assert all(answer[x] == window(x, time, zone) for x in answer.keys() & CAPS.keys())
        if held and random.random() < 0.3:
            entries = held.pop(name := random.choice(list(held)[-5:]))
            for entry in entries.values():
                entry["amount"] = random.randint(0, 8) / 4
            one.settle(name, {resource: x["amount"] for resource, x in entries.items()})
        if random.random() < 0.05:
            correction = (
                random.choice("xyz"),
                random.randint(-8, 8) / 4,
                time - random.choice((0, 4000)),
            )
            plain.add(*correction)
            one.adjust(*correction)
        if number % 100 == 50:
            one.save(tmp_path / "saved")
            one = Allocator.load(tmp_path / "saved")
    assert one.spend == {name: plain.spend(name) for name in resources}


@pytest.mark.parametrize("seed", range(4))
def test_a_batch_and_a_replay_decide_alike_and_no_shard_passes_a_limit(seed, tmp_path):
    _, zone, resources, messages = drawn(seed)
    problem, plain, due = Problem(resources, timezone=zone), PlainLedger(resources, zone), []
    for message in messages:
        due.append((option := plain.choice(message)) and option["id"])
        for use in option["use"].items() if option else ():
            plain.add(*use, message["time"], message.get("user"))
    assert Allocator(problem, "greedy").decide_batch(messages)["option"].to_pylist() == due
    for shards in (1, 3):
        path = tmp_path / "decisions.parquet"
        replay(messages, problem, policy="greedy", shards=shards, decisions=path, optimum=False)
        chosen, plain = pq.read_table(path)["option"].to_pylist(), PlainLedger(resources, zone)
        assert chosen == due or shards > 1
        assert sum(map(bool, chosen)) > 0.9 * sum(map(bool, due))
        for message, name in zip(messages, chosen, strict=True):
            for use in message["options"]["ab".index(name)]["use"].items() if name else ():
                assert not plain.obstacle(*use, message["time"], message.get("user"))
                plain.add(*use, message["time"], message.get("user"))


@pytest.mark.parametrize(
    ("key", "spent"), [("hourly_cap", 2), ("daily_cap", 4), ("weekly_cap", 5), ("monthly_cap", 6)]
)
def test_a_new_cap_counts_what_its_window_has_spent(key, spent, tmp_path, caplog):
    one = greedy({"x": {"budget": 100, "hold_seconds": 1e7}}, end=NOON + 1e7)
    for number, ago in enumerate((10 * 86_400, 3 * 86_400, 86_400, 7200, 7100, -1, -2, -3)):
        assert wins(one, NOON - ago, name=number)
        one.void(number) if ago == -2 else one.settle(number)
    one.save(tmp_path / "saved")
    one = Allocator.load(tmp_path / "saved")
    one.set("x", **{key: 10})
    assert sum(wins(one, NOON + 4) for _ in range(12)) == 10 - spent
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("settings", "key", "lacking"),
    [
        ({"end": NOON + 1e6}, "minute_cap", "this minute has spent"),
        ({"horizon": 100}, "weekly_cap", "this week has spent"),
        ({"end": NOON + 1e6}, "user_cap", "each user has used"),
    ],
)
def test_a_new_cap_that_cannot_count_says_so(settings, key, lacking, caplog):
    one = greedy({"x": 100}, **settings)
    assert wins(one, NOON + 1, user="ann")
    one.set("x", **{key: 2})
    assert caplog.messages == [f"the new {key} of 'x' cannot count what {lacking} so far"]
    assert sum(wins(one, NOON + 2, user="ann") for _ in range(4)) == 2


def test_a_clock_that_runs_hours_ahead_for_a_while_does_not_stop_a_minute_cap():
    one = greedy({"x": {"budget": INF, "minute_cap": 2}})
    times = [NOON, NOON + 5 * 3600, NOON + 5 * 3600 + 60, NOON + 5 * 3600 + 120, NOON + 1, NOON + 2]
    assert [wins(one, time) for time in times] == [True] * 5 + [False]


def test_a_late_request_cannot_pass_a_user_cap_in_any_span():
    one = greedy({"x": {"budget": INF, "user_cap": 2, "user_cap_seconds": 1000}})
    times = [0, 100, 1150, 1160, 900, 1e9, 2200, 2300, 1300]
    won = [time for time in times if wins(one, NOON + time, user=7)]
    assert won == [0, 100, 1150, 1160, 1e9, 2200, 2300]
    assert not wins(one, NOON + 2301, user="7")


def test_memory_follows_the_users_of_the_span():
    one = greedy({"x": {"budget": INF, "user_cap": 1, "user_cap_seconds": 1000}})
    numbers = range(200_000)
    log = {"request": numbers, "option": "a", "reward": 1, "resource": "x", "amount": 1}
    log |= {"time": [NOON + at for at in numbers], "user": [f"u{at // 2}" for at in numbers]}
    one.decide_batch(pd.DataFrame(log))
    assert one.spend == {"x": 100_000}
    assert sum(array.nbytes for array in one._processor.decider.engine.users.table) < 2_000_000


def test_no_user_id_is_saved_or_logged(tmp_path, caplog):
    one = greedy({"x": {"budget": INF, "user_cap": 1}})
    assert [wins(one, None, user=x) for x in ("ann@example.org", "ann@example.org", None, "")] == [
        *(True, False, True, True)
    ]
    assert caplog.messages == [
        "'x' has a user_cap, which does not hold for requests that have no `user`"
    ]
    one.save(tmp_path / "saved")
    assert b"ann@" not in zlib.decompress((tmp_path / "saved").read_bytes().partition(b"\n")[2])
    assert not wins(Allocator.load(tmp_path / "saved"), None, user="ann@example.org")


@pytest.mark.parametrize("user", [1.5, True, {"name": "ann"}, ["ann"]])
def test_a_user_of_another_type_matters_only_to_a_user_cap(user):
    assert wins(greedy({"x": 5}, horizon=9), None, user=user)
    capped = greedy({"x": {"budget": INF, "user_cap": 1}})
    for call in (capped.decide, lambda message: capped.decide_batch([message])):
        with pytest.raises(InputError, match="`user` must be text or a whole number"):
            call(request("q", (1, {"x": 1}), user=user))


def test_replay_takes_adjustments_and_removals_from_its_events(tmp_path):
    refund = {"id": "r1", "resource": "x", "adjust": -2, "time": NOON + 4}
    events = [refund, refund, {"resource": "x", "remove": True, "time": NOON + 9}]
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    log = [request(at, (1, {"x": 1}), time=NOON + at) for at in range(12)]
    problem = Problem({"x": {"budget": 50, "daily_cap": 3}, "y": 1})
    for shards in (1, 2):
        summary = replay(
            log, problem, policy="greedy", shards=shards, events=tmp_path / "events.jsonl"
        )
        assert (summary["reward"], summary["spend"]["x"]) == (5, 3)
        assert summary["spend_by_day"]["2026-03-04"]["x"] == 3


@pytest.mark.parametrize(("bill", "left"), [(0, 10), (8, 2)])
def test_a_hold_ends_in_its_own_window_whether_or_not_that_had_a_cap(bill, left):
    one, midnight = (
        greedy({"x": {"budget": INF, "hold_seconds": 600, "overrun": "bill"}}),
        NOON + 43_200,
    )
    times = {"first": -9, "today": 1, "late": -1, "next": 2}
    assert all(
        wins(one, midnight + x, 50 * (name == "late") + 1, name) for name, x in times.items()
    )
    one.void("late")
    one.void("next")
    one.set("x", daily_cap=10)
    one.settle("today", {"x": bill})
    assert sum(wins(one, midnight + 9) for _ in range(99)) == left


@pytest.mark.parametrize("shards", [1, 3])
def test_a_cap_added_in_a_replay_counts_alike_on_any_number_of_shards(shards, tmp_path):
    log = [request(at, (1, {"x": 1}), time=NOON + 12 * at) for at in range(400)]
    events = [{"settle": at, "time": NOON + 12 * at} for at in range(300)]
    events.append({"resource": "x", "hourly_cap": 10, "time": NOON + 3650})
    (path := tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    problem = Problem({"x": {"budget": INF, "hold_seconds": 3000}})
    assert replay(log, problem, policy="greedy", shards=shards, events=path)["reward"] == 310


def test_a_user_cap_that_was_lifted_starts_afresh_whatever_old_holds_do():
    one = greedy({"x": {"budget": INF, "hold_seconds": 600, "user_cap": 2}})
    assert wins(one, NOON, 2, "old", user="ann")
    one.set("x", user_cap=INF)
    one.set("x", user_cap=2)
    assert wins(one, NOON, 2, "new", user="ann")
    one.void("old")
    assert not wins(one, NOON, 2, user="ann")


def test_a_first_time_that_is_far_ahead_does_not_stop_the_caps():
    one = greedy({"x": {"budget": INF, "hourly_cap": 1}})
    assert all(wins(one, NOON + 3600 * hours) for hours in (9000, 0, 1, 2, 3))
