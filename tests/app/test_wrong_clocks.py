"""One client in ten has a wrong clock. In every host, that costs the others nothing."""

import json
import time as real_time
from collections import Counter
from itertools import product
from random import Random
from types import SimpleNamespace

import pytest

from shadowprice import Allocator, DurableAllocator, Problem, allocator, replay
from shadowprice.durable import store
from shadowprice.stream.messages.decode import micro_batches
from tests.cluster.recovery.memory_job import DAY, NOON, MemoryJob, problem
from tests.cluster.recovery.memory_log import TOPICS
from tests.cluster.recovery.simulator import audit
from tests.requests import request

HOUR, YEAR = 3600, 365 * DAY
OFFSETS = [2 * HOUR, -5 * HOUR, 3 * YEAR, -20 * YEAR]
TICKS, A_TICK, TICK_S = 150, 20, 60
KEYS = {"budget": 350, "hold_seconds": 150}
RESOURCES = {"x": KEYS, "y": KEYS | {"hourly_cap": 200}}
SETTINGS = {"end": NOON + 6 * HOUR + TICKS * TICK_S + 9, "horizon": None, "policy": "adaptive"}
BILL = 0.75  # of each unit that is held


def ticks(seed, offset):
    """The true time and the requests of each minute with traffic. Client 0 comes first."""
    random, now = Random(seed), NOON
    for tick in range(TICKS):
        now += TICK_S + {40: 2 * HOUR, 90: 4 * HOUR}.get(tick, 0)
        requests = []
        for at in range(A_TICK):
            client = random.randrange(10) if tick or at else 0
            time = now - A_TICK + at + (offset if client == 0 else 0)
            options = [(random.expovariate(1), {name: 1}) for name in "xy"]
            requests.append(request(f"{client}-{tick}-{at}", *options, time=time))
        yield now, requests


@pytest.fixture
def wall(monkeypatch):
    """The machine's clock, as the allocators read it."""
    fake = SimpleNamespace(now=NOON + YEAR, monotonic=real_time.monotonic, sleep=real_time.sleep)
    fake.time = lambda: fake.now
    monkeypatch.setattr(store, "time", fake)
    monkeypatch.setattr(allocator, "wall", fake)
    return fake


class Library:
    def __init__(self, one, wall, live):
        self.one, self.wall, self.live = one, wall, live

    def at(self, now):
        self.wall.now = now if self.live else NOON + YEAR

    def decide(self, requests):
        if isinstance(self.one, DurableAllocator):
            return self.one.decide_many(requests)
        return [self.one.decide(each) for each in requests]

    def end(self, events):
        return [
            self.one.void(x["void"], time=x["time"])
            if "void" in x
            else self.one.settle(x["settle"], x["use"], time=x["time"])
            for x in events
        ]

    def books(self):
        return sum(self.one.spend.values()), sum(self.one.unbilled.values())


class Kafka:
    """The wrong client stamps its records with its own clock too."""

    def __init__(self, live):
        self.job, self.live = MemoryJob(problem(RESOURCES, **SETTINGS)), live

    def at(self, now):
        self.now = now if self.live else NOON + YEAR

    def _answers(self, messages, topic):
        job, (shard,) = self.job, self.job.shards
        before = len(job.log.topic(topic))
        stamps = [x["time"] + 0.01 if self.live else self.now for x in messages]
        records = [job.send(0, [x], at)[0] for x, at in zip(messages, stamps, strict=True)]
        for micro_batch in micro_batches(records, shard.problem):
            shard.process(0, micro_batch, wall=self.now)
        shard.commit()
        job.rounds()
        return [json.loads(record.value) for record in job.log.topic(topic)[before:]]

    def decide(self, requests):
        return self._answers(requests, TOPICS.decisions)

    def end(self, events):
        answers = self._answers(events, TOPICS.settlements)
        return [x["outcome"] for x in answers if x["outcome"] != "expired"]

    def books(self):
        assert audit(self.job.log)["findings"] == []
        return sum(self.job.spend().values()), sum(self.job.state().unbilled.values())


def reward_of(host, seed, offset):
    """Each hold is settled a few seconds later, but some are voided and their ids used again."""
    reward, bought, again = 0.0, 0.0, {}
    for now, requests in ticks(seed, offset):
        host.at(now)
        for each in requests:
            each["id"] = again.pop(each["id"][0], each["id"])
        served = [answer for answer in host.decide(requests) if answer["option"]]
        events = []
        for at, answer in enumerate(served):
            name = answer["request"]
            time = now + 5 + (offset if name[0] == "0" else 0)
            if at == 1:
                events.append({"void": name, "time": time})
                again[name[0]] = name
                continue
            events.append({"settle": name, "use": dict.fromkeys(answer["use"], BILL), "time": time})
            bought += BILL
        reward += sum(answer["reward"] for answer in served)
        host.at(now + 5)
        for event, outcome in zip(events, host.end(events), strict=True):
            name = event.get("settle") or event["void"]
            assert outcome in ("settled", "voided") or name[0] == "0", (event, outcome)
    spend, unbilled = host.books()
    assert spend + unbilled == bought
    assert bought <= 1.01 * 2 * KEYS["budget"]
    return reward


# Each host meets one wrong clock in CI, and all of them on demand.
CASES = [
    pytest.param(host, live, offset, marks=[pytest.mark.on_demand] * ((n + at) % 4 > 0))
    for n, (host, live) in enumerate(product(["library", "durable", "kafka"], [False, True]))
    for at, offset in enumerate(OFFSETS)
]


@pytest.mark.parametrize(("host", "live", "offset"), CASES)
def test_no_hold_ends_early_all_is_billed_and_the_reward_stays(host, live, offset, wall, tmp_path):
    def reward(seed, offset):
        if host == "kafka":
            return reward_of(Kafka(live), seed, offset)
        filed = Problem(RESOURCES, **SETTINGS)
        if host == "library":
            return reward_of(Library(Allocator(filed), wall, live), seed, offset)
        with DurableAllocator(tmp_path / f"{offset}", filed) as one:
            one._store.read(lambda state: setattr(state.processor.decider, "waits", True))
            return reward_of(Library(one, wall, live), seed, offset)

    seed = len(host) + live
    share = reward(seed, offset) / reward(seed, 0)
    print(f"{share:.4f} of the reward")
    assert share > 0.99


@pytest.mark.parametrize(("shards", "offset"), list(zip([1, 3, 3, 1], OFFSETS, strict=True)))
def test_so_it_is_in_a_replay(shards, offset, tmp_path):
    def reward(offset):
        log, events = [], []
        for now, requests in ticks(shards, offset):
            log += requests
            times = (now + 5 + offset * (x["id"][0] == "0") for x in requests)
            events += [
                {"settle": x["id"], "time": at} for x, at in zip(requests, times, strict=True)
            ]
        (path := tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
        summary = replay(log, Problem(RESOURCES, **SETTINGS), shards=shards, events=path)
        counts = Counter(summary["counts"])
        assert counts["holds_settled"] + counts["holds_late"] == counts["chosen"]
        assert sum(summary["spend"].values()) == counts["holds_settled"]
        assert sum(summary.get("unbilled", {}).values()) == counts["holds_late"] <= (offset < 0)
        return summary["reward"]

    share = reward(offset) / reward(0)
    print(f"{share:.4f} of the reward")
    assert share > 0.99


@pytest.mark.parametrize("live", [False, True])
def test_however_wrong_clocks_that_are_behind_begin_a_job_no_other_hold_ends_early(live, wall):
    filed = Problem({"x": KEYS}, pacing="asap", policy="greedy")
    wall.now = NOON if live else NOON + YEAR
    for first in product([0, -5 * HOUR], repeat=6):
        one, offsets = Allocator(filed), [*first, *[0] * 30]
        for at, offset in enumerate(offsets):
            one.decide(request(at, (1, {"x": 1}), time=NOON + 0.5 + offset))
        assert {one.settle(at) for at, x in enumerate(offsets) if not x} == {"settled"}, first
