"""Requests past the age limit are answered, and otherwise as if they had never come."""

import pyarrow as pa

from shadowprice.stream.kafka.topics import Outgoing
from shadowprice.stream.messages.arrow import CONTENT_TYPE, read_message, write_message
from shadowprice.stream.messages.decode import micro_batches
from tests.cluster.recovery.memory_job import NOON, MemoryJob, bid, problem
from tests.cluster.recovery.memory_log import TOPICS


def decide(job, records):
    (shard,) = job.shards
    for micro_batch in micro_batches(records, shard.problem):
        shard.process(0, micro_batch, stale_before=NOON - 60)
    shard.commit()


def test_old_requests_among_fresh_ones_and_their_events():
    job = MemoryJob(problem({"a": {"budget": 4, "hold_seconds": 600}}))
    two = {"id": "two", "options": [{"id": "no", "reward": -1}, *bid("", a=2)["options"]]}
    old = job.send(0, [bid("sent", a=1) | {"explain": True}], NOON - 61)
    fresh = [bid("one", a=2), bid("dated", a=1) | {"time": NOON - 61}, {"void": "one"}, two]
    decide(job, old + job.send(0, fresh))
    assert [(x["request"], x["option"], x.get("reason")) for x in job.answers()] == [
        ("sent", None, "stale"),
        ("one", "ad", None),
        ("dated", None, "stale"),
        ("two", "ad", None),
    ]
    assert (job.spend(), job.state().counters["stale"]) == ({"a": 2}, 2)
    restarted = MemoryJob(job.coordinator.problem, log=job.log)
    assert [x.shards[0].shard.engine.clock["requests"] for x in (job, restarted)] == [2, 2]


def test_old_rows_of_an_arrow_message():
    job = MemoryJob(problem({"a": 5}))
    log = {"request": ["old", "new"], "option": ["x", "y"], "time": [NOON - 61, NOON]}
    log |= {"reward": [1.0, 2.0], "resource": ["a", "a"], "amount": [1.0, 3.0]}
    value = write_message(pa.table(log))
    sent = Outgoing(TOPICS.requests, 0, None, value, [CONTENT_TYPE], int(NOON * 1000))
    decide(job, [job.log.append(sent)])
    (answer,) = job.log.topic(TOPICS.decisions)
    assert read_message(answer.value).select(["option", "reason", "amount"]).to_pydict() == {
        "option": [None, "y"],
        "reason": ["stale", None],
        "amount": [None, 3],
    }
