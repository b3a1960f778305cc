import base64
import json
from datetime import date
from pathlib import Path

import pytest

from shadowprice.algos.core.hold_table import Status
from shadowprice.algos.runtime.engine import Engine
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_state import ShardState
from shadowprice.stream.kafka.topics import Outgoing
from tests.cluster.recovery.memory_job import DAY, NOON, MemoryJob, bid, bids, problem
from tests.cluster.recovery.memory_log import TOPICS, Log

# Written by format version 1. Never write it again: a new version gets a sample of its own.
SAMPLE = Path(__file__).parents[2] / "samples" / "state-1.json"
FILED = {"a": {"budget": 20, "daily_cap": 5, "hold_seconds": 600}, "b": 10}
FILED_2 = {
    "a": FILED["a"] | {"user_cap": 2, "overrun": "bill"},
    "b": {"budget": 10, "hourly_cap": 4},
}
FIRST, SECOND = date(2026, 3, 1).toordinal(), date(2026, 3, 2).toordinal()


def sample(path: Path = SAMPLE) -> Log:
    log = Log()
    for key, value in json.loads(path.read_text()):
        log.append(Outgoing(TOPICS.state, 0, key.encode(), base64.b64decode(value)))
    return log


def test_version_1_opens_whole():
    changelogs = sample().changelogs()
    job, state = JobState.read(changelogs), ShardState.total(changelogs, 2)
    assert (job.run, job.shards, job.writers, job.revision, job.control_offset) == (1, 2, 2, 4, 5)
    assert [(x.name, x.budget, x.daily_cap, x.paused) for x in job.problem.resources[:2]] == [
        ("a", 20, 4, False),
        ("b", 10, float("inf"), True),
    ]
    assert job.problem.names == ["a", "b", "c"]
    assert job.edit_ids == ["cap", "add", "pause"]
    assert job.pending == [("pause", 4, "b", {}, [])]
    assert job.former_caps == {"a": [[FIRST, 5]]}
    assert job.charged_at_edit == {"a": 3_000_000, "c": 0}
    assert {key: counts.tolist() for key, counts in state.books.items()} == {
        0: [[5_000_000, 1_750_000, 3_000_000], [2_500_000, 0, 0]],
        FIRST: [[3_000_000, 1_750_000, 3_000_000]],
        SECOND: [[2_000_000, 0, 0], [2_500_000, 0, 0]],
    }
    assert {at: (x.offset, x.outcomes) for at, x in state.partition_states.items()} == {
        0: (6, 3),
        1: (1, 0),
    }
    ids, holds, items = state.partition_states[0].holds.rows()
    assert ids.tolist() == ["open"]
    assert holds[["until", "seconds", "status"]].tolist() == [(NOON + DAY + 600, 600, Status.OPEN)]
    assert items[["resource", "ticks"]].tolist() == [(0, 2_000_000)]
    assert items["windows"].tolist() == [[SECOND, 0, 0, 0, 0]]
    assert (state.reward, state.counters["requests"], state.counters["holds_expired"]) == (5, 5, 1)
    assert changelogs.entries("pulse") == [{"at": NOON + DAY, "running": True}]


def test_version_1_keeps_its_prices_and_what_it_knew_of_offers():
    changelogs = sample().changelogs()
    (saved,), engine = changelogs.entries("prices"), Engine(JobState.read(changelogs).problem)
    old = saved["learned"]
    assert engine.restore(old) == 5
    prices = old["cells.price"] + old["cells.extra"]
    assert engine.standing().prices[: len(prices)].tolist() == prices.tolist()
    for key in ("total", "size", "worth"):
        assert old[f"paces.{key}"].any()
        assert (
            engine.learned()[f"cells.{key}"][: len(prices)].tolist() == old[f"paces.{key}"].tolist()
        )


def test_version_2_opens_whole():
    log = sample(SAMPLE.with_name("state-2.json"))
    job = MemoryJob(problem(FILED_2, policy="adaptive", must_choose=True), log=log)
    assert job.spend() == job.spend(FIRST) == {"a": 3.5, "b": 3}
    assert (job.coordinator.job.removed, job.coordinator.job.adjusted_at) == (["gone"], {"b": 6})
    assert job.coordinator.sample.unpacked(2).time.tolist() == [NOON, NOON + 3600]
    assert job.dual.learned()["hours.requests"].sum() == 5
    job.coordinator.job.edit_ids = []
    job.edit("refund", resource="b", adjust=-1, time=NOON)
    assert job.serve(1, bids(9, b=1), NOON + 2) == 2
    again = [bid("again", a=1) | {"user": "ann"}]
    assert [job.serve(0, x, NOON + 2) for x in (again, [{"void": "open"}, *again])] == [0, 1]


def test_a_job_carries_on_from_version_1():
    job = MemoryJob(problem(FILED, policy="adaptive", must_choose=True), shards=1, log=sample())
    assert job.answers(TOPICS.control) == [{"ack": "pause", "status": "applied", "revision": 4}]
    assert job.coordinator.prices()["clock.requests"].tolist() == [5]
    assert job.serve(0, [*bids(5, a=1), bid("paused", b=1)], NOON + DAY) == 2
    job.serve(0, [{"settle": "open", "use": {"a": 0.5}}], NOON + DAY)
    assert job.spend() == {"a": 3.75, "b": 2.5, "c": 0}
    assert job.spend(SECOND) == {"a": 2.5, "b": 2.5, "c": 0}


@pytest.mark.on_demand
def test_a_hundred_thousand_resources_restore_whole_from_small_records():
    names = [f"campaign-{at * 2654435761 % 2**32:x}" for at in range(100_000)]
    filed = problem({name: 1000 + at / 8 for at, name in enumerate(names)})
    job = MemoryJob(filed)
    amounts = {name: 1 + at % 4001 / 8 for at, name in enumerate(names)}
    requests = [
        bid(f"q{at}", **{name: amounts[name] for name in names[at::100]}) for at in range(100)
    ]
    assert job.serve(0, requests) == 100
    job.log.compact()
    records = job.log.records[TOPICS.state, 0]
    assert max(len(record.value) for record in records) < 510_000
    assert sum(len(record.value) for record in records) < 5_000_000
    assert JobState.read(job.log.changelogs()).problem.resources == filed.resources
    assert job.spend() == amounts
