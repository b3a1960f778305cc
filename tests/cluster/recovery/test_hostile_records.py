"""No single record blocks a partition or the control topic: each gets an answer that fits."""

import itertools
import json

import pyarrow as pa
import pytest

from shadowprice.algos.model.resource import KEYS
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.stream.kafka.topics import Outgoing
from shadowprice.stream.messages import decode
from shadowprice.stream.messages.arrow import CONTENT_TYPE, read_message, write_message
from tests.cluster.recovery.memory_job import NOON, MemoryJob, bid, problem
from tests.cluster.recovery.memory_log import TOPICS

LIMIT = 1_000_000
ANSWERS = (TOPICS.decisions, TOPICS.rejected, TOPICS.settlements, TOPICS.control)
HUGE = "1" + "0" * 400
ODD = [HUGE, f"-{HUGE}", "1e308", "-1e308", "1e-320", str(2**63), str(2**64), "0", "true", "null"]
ODD += ['""', '"inf"', '"0001-01-01T00:00:00"', '"9999-12-31T23:59:59"', '"\\u0000"', "[]"]


@pytest.fixture
def job():
    held = {"budget": 10**6, "daily_cap": 10**6, "hold_seconds": 60}
    return MemoryJob(problem({"a": held, "b": 10**6}, timezone="America/New_York"))


def serve(job, value, key=None, headers=(), timestamp_ms=int(NOON * 1000)):
    """The records that answer one message, by topic."""
    before = {topic: len(job.log.topic(topic)) for topic in ANSWERS}
    value = json.dumps(value).encode() if isinstance(value, dict) else value
    record = job.log.append(Outgoing(TOPICS.requests, 0, key, value, headers, timestamp_ms))
    (shard,) = job.shards
    for micro_batch in decode.micro_batches([record], shard.problem, LIMIT):
        shard.process(0, micro_batch)
    shard.commit()
    assert shard.offsets[0] == record.offset + 1
    answers = {topic: job.log.topic(topic)[before[topic] :] for topic in ANSWERS}
    for answer in itertools.chain(*answers.values()):
        assert 0 < len(answer.key) < LIMIT - 200 - len(answer.value)
    return {topic: found for topic, found in answers.items() if found}


def only(answers, topic):
    assert [*answers] == [topic]
    (record,) = answers[topic]
    return json.loads(record.value)


def test_an_explanation_too_long_for_the_topic_is_cut_and_says_so(job):
    options = [{"id": f"{n:040}", "reward": n / 7, "use": {"b": 1}} for n in range(10_000)]
    message = json.dumps({"id": 1, "explain": True, "options": options}, separators=",:")
    decision = only(serve(job, message.encode()), TOPICS.decisions)
    assert decision["option"] == options[-1]["id"]
    named = [entry["option"] for entry in decision["explanation"]]
    assert named == [option["id"] for option in options[: -decision["explanation_omitted"]]]
    assert len(named) > 5000


def arrow(**columns):
    plain = {"request": ["r"], "option": ["o"], "reward": [1.0], "resource": ["a"], "amount": [1.0]}
    size = max(map(len, columns.values()))
    table = pa.table({name: cells * size for name, cells in plain.items()} | columns)
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return {"value": sink.getvalue().to_pybytes(), "headers": [CONTENT_TYPE]}


REFUSED = {
    "long id": lambda: ({"value": bid("q" * 600_000, a=1)}, "its answer could take"),
    "long key": lambda: ({"value": bid("q", a=1), "key": bytes(999_900)}, "its answer could"),
    "long event": lambda: ({"value": {"void": "q" * 600_000}}, "its answer could take"),
    "escapes": lambda: ({"value": b"\1" * 800_000}, "malformed"),
    "tombstone": lambda: ({"value": None, "key": b"q"}, "is a tombstone"),
    "Arrow tombstone": lambda: ({"value": None, "headers": [CONTENT_TYPE]}, "is a tombstone"),
    "Avro": lambda: ({"value": b"\0\0\0\0\7\4q1"}, "Avro and Protobuf are not read"),
    "timestamp": lambda: ({"value": bid("q", a=1), "timestamp_ms": -(2**62)}, "is not in ms"),
    "long Arrow id": lambda: (arrow(request=["r" * 2_000_000]), "its answer could take"),
    "long bad row": lambda: (arrow(request=["\1" * 2_000_000], amount=[-1.0]), "amount"),
    "bad rows": lambda: (
        arrow(request=[*map(str, range(10_001))], amount=[-1.0] * 10_001),
        "10,001 requests are bad",
    ),
}


@pytest.mark.parametrize("case", REFUSED.values(), ids=REFUSED)
def test_what_cannot_be_answered_is_rejected_and_spends_nothing(job, case):
    record, cause = case()
    assert cause in only(serve(job, **record), TOPICS.rejected)["cause"]
    assert job.spend() == {"a": 0, "b": 0}


def test_an_arrow_answer_is_split_to_leave_room_for_its_key(job):
    names = [f"request-{number}" for number in range(3000)]
    answers = serve(job, **arrow(request=names), key=bytes(950_000))[TOPICS.decisions]
    assert [x for each in answers for x in read_message(each.value)["request"].to_pylist()] == names


def test_json_in_a_schema_registrys_framing_is_read(job):
    framed = b"\0\0\0\1\x7b" + json.dumps(bid("q", b=2)).encode()
    assert only(serve(job, framed), TOPICS.decisions)["use"] == {"b": 2}


def test_any_value_in_any_field_of_a_message_gets_an_answer(job):
    templates = [
        '{"id": @, "options": [{"id": "o", "reward": 1, "use": {"a": 1}}]}',
        '{"id": "q", "explain": true, "options": [{"id": @, "reward": @, "use": {"a": 1}}]}',
        '{"id": "q", "options": [{"id": "o", "reward": 1, "use": {"a": @}}]}',
        '{"id": "q", "time": @, "options": [{"id": "o", "reward": 1, "use": {"a": 1}}]}',
        '{"settle": "q", "use": {"a": @}}',
        '{"void": @, "time": @}',
    ]
    for value, template in itertools.product([*ODD, "1e100"], templates):
        assert serve(job, template.replace("@", value).encode()), (template, value)


def test_a_fault_of_our_own_rejects_only_the_record_that_meets_it(job, monkeypatch):
    monkeypatch.setattr(decode, "split_bad", lambda *_: 1 / 0)
    table = write_message(pa.table({"request": ["r"]}))
    rejected = only(serve(job, table, headers=[CONTENT_TYPE]), TOPICS.rejected)
    assert rejected["cause"].startswith("cannot be handled: ZeroDivisionError")


def edit(job, value):
    """The job's answer, once every shard follows."""
    coordinator = job.coordinator
    coordinator.edit([job.log.append(Outgoing(TOPICS.control, 0, None, value))])
    job.dual.edit(coordinator.revisions.since(job.dual.revision))
    job.rounds()
    return json.loads(job.log.topic(TOPICS.control)[-1].value)


def test_an_overflowing_edit_and_a_tombstone_are_rejected_with_their_causes(job):
    overflowing = f'{{"resource": "b", "budget": {HUGE}}}'.encode()
    assert edit(job, overflowing)["cause"] == "the edit: budget is too large a number"
    assert "is a tombstone" in edit(job, None)["cause"]


@pytest.mark.parametrize("key", ["id", "resource", "horizon", *KEYS])
def test_any_value_in_any_key_of_an_edit_leaves_a_job_that_works(job, key):
    targets = ['"resource": "b",', '"add": true, "resource": "new@", "budget": 1,', ""]
    for (number, value), target in itertools.product(enumerate(ODD), targets):
        text = f'{{{target.replace("@", str(number))} "{key}": {value}}}'
        answer = edit(job, text.encode())
        assert "cannot be handled" not in answer.get("cause", answer["status"]), text
        assert serve(job, bid("q", b=1, **{f"new{number}": 1})), text
    assert JobState.read(job.log.changelogs()).problem.names == job.coordinator.problem.names
