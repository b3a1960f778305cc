"""Requests that ask for safe retries, and the other marks, in a job in one process."""

import json
import random
import time
from collections import Counter

import pytest

from shadowprice.cluster.recovery import retry_memory
from shadowprice.cluster.recovery.retry_memory import RetryMemory
from shadowprice.stream.base.serialization import pack, unpack
from shadowprice.stream.kafka.topics import Outgoing
from shadowprice.stream.messages import marks
from shadowprice.stream.messages.arrow import CONTENT_TYPE, write_message
from shadowprice.stream.messages.decode import micro_batches
from tests.cluster.recovery.memory_job import MemoryJob, bid, problem
from tests.cluster.recovery.memory_log import TOPICS
from tests.cluster.recovery.simulator import audit
from tests.requests import table

SAFE = (marks.RETRY_SECONDS, b"60")
PROBE = (marks.PROBE, b"")
FILED = {"a": {"budget": 1e6, "hold_seconds": 600}}


def send(job, partition, message, *headers, sent=None):
    value = message if isinstance(message, bytes) else json.dumps(message).encode()
    sent_ms = int(1000 * (sent or time.time()))
    return job.log.append(Outgoing(TOPICS.requests, partition, None, value, headers, sent_ms))


def process(job, partition, most=None):
    """Decide a partition's next records, and commit nothing."""
    shard = job.shards[partition % len(job.shards)]
    offset = shard.partition_state(partition).offset
    records = job.log.since(TOPICS.requests, partition, offset)[:most]
    for micro_batch in micro_batches(records, shard.problem):
        shard.process(partition, micro_batch)
    return shard


def answers(job):
    """By source: the answer's value, and its headers."""
    found = {}
    for topic in (TOPICS.decisions, TOPICS.settlements, TOPICS.rejected):
        for record in job.log.topic(topic):
            headers = dict(record.headers)
            if source := headers.get("source"):
                place = tuple(map(int, source.split(b":")))
                assert place not in found
                found[place] = json.loads(record.value), headers
    return found


def ask(job, message, *headers, partition=0, sent=None):
    record = send(job, partition, message, *headers, sent=sent)
    process(job, partition).commit()
    return answers(job)[partition, record.offset]


class Model:
    """What each message should get, by one id at a time."""

    def __init__(self):
        self.holds = {}
        self.spend = 0

    def expect(self, kind, name):
        state = self.holds.get(name)
        if kind == "request" and state in ("open", "settled"):
            return "repeat"
        if kind == "other" and state in ("open", "settled"):
            return "refused"
        if kind in ("request", "other"):
            self.holds[name] = "open" if kind == "request" else state
            self.spend += kind == "request"
            return "decided"
        if state != "open":
            return "repeated" if state else "elsewhere"
        self.holds[name] = "voided" if kind == "void" else "settled"
        self.spend -= kind == "void"
        return self.holds[name]


def kind_of(value, headers):
    if "cause" in value:
        return "refused"
    return value.get("outcome") or ("repeat" if marks.REPEAT in headers else "decided")


@pytest.mark.parametrize("seed", range(12))
def test_whatever_the_batches_kills_and_shards_each_id_is_charged_once(seed):
    rng = random.Random(seed)
    filed = problem(FILED)
    job = MemoryJob(filed, 2)
    model = Model()
    expected = {}
    for _ in range(150):
        number = rng.randrange(15)
        name = f"q{number}"
        kind = rng.choice(["request", "request", "request", "void", "settle", "other"])
        if kind == "other" and model.holds.get(name) not in ("open", "settled"):
            continue
        message, mark = {
            "request": (bid(name, a=1) | {"explain": rng.random() < 0.2}, SAFE),
            "other": ({"id": name, "options": [{"id": "other", "reward": 1}]}, SAFE),
        }.get(kind, ({kind: name}, PROBE))
        tag = b"tag-%d" % len(expected)
        record = send(job, number % 3, message, mark, (marks.CORRELATION, tag))
        expected[record.partition, record.offset] = model.expect(kind, name), tag
        if rng.random() < 0.2:
            shard = process(job, rng.randrange(3), rng.randint(1, 30))
            if rng.random() < 0.7:
                shard.commit()
            else:
                job.log.compact()
                job = MemoryJob(filed, rng.randint(1, 3), job.log)
    for partition in range(3):
        process(job, partition).commit()
    found = answers(job)
    assert {at: (kind_of(*x), x[1][marks.CORRELATION]) for at, x in found.items()} == expected
    repeats = [value for value, headers in found.values() if marks.REPEAT in headers]
    for value in repeats:
        assert value == {"request": value["request"], "option": "ad", "reward": 1, "use": {"a": 1}}
    assert (job.spend(), job.state().counters["retries"]) == ({"a": model.spend}, len(repeats))
    assert audit(job.log)["findings"] == []


def test_a_repeated_id_that_does_not_ask_is_decided_twice():
    job = MemoryJob(problem({"a": 9}))
    for headers in ([], [SAFE], [], [(marks.CORRELATION, b"x")], [SAFE]):
        ask(job, bid("q", a=1), *headers)
    assert job.spend() == {"a": 4}


def test_a_storm_of_retries_is_decided_in_one_batch():
    job = MemoryJob(problem({"a": 1e6}))
    for number in range(900):
        send(job, 0, bid(f"q{number // 3}", a=1), SAFE)
    sizes = []
    decide = job.shards[0].decide
    job.shards[0].decide = lambda batch, choice: (sizes.append(batch.size), decide(batch, choice))
    process(job, 0).commit()
    assert (sizes, job.spend(), len(answers(job))) == ([300], {"a": 300}, 900)


def test_a_void_without_marks_also_has_a_retry_decided_again():
    job = MemoryJob(problem(FILED))
    ask(job, bid("q", a=1), SAFE)
    ask(job, {"void": "q"})
    assert kind_of(*ask(job, bid("q", a=1), SAFE)) == "decided"
    assert job.spend() == {"a": 1}


def test_a_retry_that_waited_out_a_long_outage_still_finds_its_answer(monkeypatch):
    monkeypatch.setattr(retry_memory, "LATEST_ANSWERS", 1)
    job = MemoryJob(problem({"a": 9}))
    began = time.time()
    for name in ("q", "r"):
        ask(job, bid(name, a=1), SAFE)
    monkeypatch.setattr(time, "time", lambda: began + 3600)
    assert kind_of(*ask(job, bid("q", a=1), SAFE, sent=began + 30)) == "repeat"
    assert kind_of(*ask(job, bid("q", a=1), SAFE)) == "decided"


@pytest.mark.parametrize(
    ("message", "headers", "cause"),
    [
        (bid("q", a=1), [(marks.RETRY_SECONDS, b"yes")], "must be a number"),
        (bid("q", a=1), [(marks.RETRY_SECONDS, None)], "must be a number"),
        (bid("q", a=1), [(marks.CORRELATION, b"x" * 999_000)], "at most 200 bytes"),
        (write_message(table([bid("q", a=1)])), [SAFE, CONTENT_TYPE], "not Arrow"),
        (b"{", [SAFE], "truncated"),
    ],
    ids=["text", "null", "long", "arrow", "malformed"],
)
def test_a_mark_that_cannot_be_honoured_rejects_its_record(message, headers, cause):
    job = MemoryJob(problem({"a": 9}))
    value, _ = ask(job, message, *headers)
    assert (cause in value["cause"], job.spend(), audit(job.log)["findings"]) == (
        True,
        {"a": 0},
        [],
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_memory_is_bounded_forgets_nothing_unsaid_and_is_restored_whole(seed, monkeypatch):
    monkeypatch.setattr(retry_memory, "LATEST_ANSWERS", 20)
    monkeypatch.setattr(retry_memory, "MOST_BYTES", 30_000)
    rng = random.Random(seed)
    memory = RetryMemory()
    follower = RetryMemory()
    until = {}
    counts = Counter()
    for now in range(400):
        burst = 10 if 100 < now < 200 else 1
        run = {f"{now}-{at}": b"answer" for at in range(burst)}
        memory.add(run, now + 30)
        until |= dict.fromkeys(run, now + 30)
        before = set(memory.answers)
        counts["said"] += memory.forget(now)
        counts["early"] += sum(until[name] >= now for name in before - memory.answers.keys())
        assert min(len(until), 20) <= len(memory.answers) <= 160
        if rng.random() < 0.3:
            whole = rng.random() < 0.2
            follower = RetryMemory() if whole else follower
            follower.load(unpack("a change", pack(memory.stored(whole))))
            memory.committed()
            assert follower.answers == memory.answers
    assert counts["said"] == counts["early"] > 0
    assert len(memory.answers) == 31
