import threading
import time

import pytest
from kafka import TopicPartition

from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.stream.kafka import producer
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.errors import Fenced, KafkaFailure
from shadowprice.stream.kafka.groups import Groups
from shadowprice.stream.kafka.producer import Sender, TransactionalWriter
from shadowprice.stream.kafka.topics import MAX_RECORD_BYTES, Outgoing, Topics
from tests.stream.kafka.support import admin, committed, eventually, frozen

SHORT_DEADLINE_S = 2


def decision(topics, value, partition=0):
    return Outgoing(topics.decisions, partition, None, value)


def await_stored(connection, topics, count):
    place = topics.decisions, 0
    with Reader(connection) as reader:
        eventually(lambda: reader.bounds([place], settled=True)[place][1] >= count)


def test_records_and_a_groups_offsets_are_stored(connection, topics):
    values = [b"%d" % number * 60 for number in range(5000)]
    state = Outgoing(topics.state, None, b"shard", b"s" * 3_000_000, [("format", b"1")], 1234)
    with TransactionalWriter(connection, topics.job) as writer:
        writer.commit([])
        records = [*(decision(topics, value) for value in values), state]
        writer.commit(records)
        writer.commit([decision(topics, b"next")])
    assert committed(connection, topics.decisions) == [*values, b"next"]
    with Reader(connection) as reader, Groups(connection) as groups, admin(connection) as client:
        (saved,) = reader.scan(topics.state, 0, settled=True)
        groups.set_group(topics.job, {(topics.requests, 1): 42})
        offsets = eventually(lambda: client.list_group_offsets(topics.job)[topics.job])
    assert (saved.key, saved.value, saved.headers, saved.timestamp) == (
        b"shard",
        state.value,
        state.headers,
        1234,
    )
    assert offsets[TopicPartition(topics.requests, 1)].offset == 42


def test_a_successor_fences_an_idle_writer(apache, connection, topics):
    with TransactionalWriter(connection, topics.job) as old:
        old.commit([decision(topics, b"old")])
        with TransactionalWriter(connection, topics.job) as new:
            with pytest.raises(Fenced):
                old.commit([decision(topics, b"zombie")])
            new.commit([decision(topics, b"new")])
    assert committed(connection, topics.decisions) == [b"old", b"new"]


def test_a_writer_fenced_in_mid_transaction_never_takes_its_id_back(apache, connection, topics):
    successors = []

    def records():
        yield decision(topics, b"before")
        await_stored(connection, topics, 1)
        successors.append(TransactionalWriter(connection, topics.job))
        yield decision(topics, b"after")

    with TransactionalWriter(connection, topics.job) as old:
        with pytest.raises(Fenced):
            old.commit(records())
        with pytest.raises(Fenced):
            old.commit([decision(topics, b"again")])
        with successors[0] as new:
            new.commit([decision(topics, b"new")])
    assert committed(connection, topics.decisions) == [b"new"]


def test_a_transaction_that_timed_out_is_not_taken_for_a_successor(apache, connection, topics):
    def records():
        yield decision(topics, b"before")
        await_stored(connection, topics, 2)  # The second is the broker's abort marker.
        yield decision(topics, b"after")

    with (
        TransactionalWriter(connection, topics.job, SHORT_DEADLINE_S) as writer,
        pytest.raises(KafkaFailure, match="not done in 2 s") as caught,
    ):
        writer.commit(records())
    assert not isinstance(caught.value, Fenced)
    assert committed(connection, topics.decisions) == []


@pytest.mark.parametrize(
    ("role", "size"),
    [("decisions", MAX_RECORD_BYTES), ("control", 2_000_000)],
    ids=["for the client", "for the topic"],
)
def test_an_oversized_record_sinks_its_transaction(apache, connection, topics, role, size):
    oversized = Outgoing(getattr(topics, role), 0, None, bytes(size))
    with TransactionalWriter(connection, topics.job) as writer:
        for records in ([decision(topics, b"fits"), oversized], [decision(topics, b"later")]):
            with pytest.raises(KafkaFailure, match=r"MessageSizeTooLarge|MSG_SIZE_TOO_LARGE"):
                writer.commit(records)
    TransactionalWriter(connection, topics.job).close()
    assert committed(connection, topics.decisions) == []


def test_the_callers_own_error_kills_the_writer_too(connection, topics):
    def records():
        yield decision(topics, b"half")
        raise ZeroDivisionError

    with TransactionalWriter(connection, topics.job) as writer:
        with pytest.raises(ZeroDivisionError):
            writer.commit(records())
        with pytest.raises(KafkaFailure):
            writer.commit([decision(topics, b"other half")])
    TransactionalWriter(connection, topics.job).close()
    assert committed(connection, topics.decisions) == []


def test_a_writer_that_gave_up_leaves_its_successor_alone(apache, connection, topics):
    """Left open, a library would go on retrying, and bump its epoch to recover."""
    with (
        admin(connection) as cluster,
        TransactionalWriter(connection, topics.job, SHORT_DEADLINE_S) as old,
    ):
        old.commit([decision(topics, b"old")])
        with frozen(apache), pytest.raises(KafkaFailure, match="not done in 2 s"):
            old.commit([decision(topics, b"unheard")])
        with TransactionalWriter(connection, topics.job) as new:
            epoch = cluster.describe_transactions([topics.job])[topics.job].producer_epoch
            time.sleep(1)
            new.commit([decision(topics, b"new")])
        assert cluster.describe_transactions([topics.job])[topics.job].producer_epoch == epoch
    assert committed(connection, topics.decisions) == [b"old", b"new"]


def test_batches_fit_a_topic_with_a_small_limit(apache, connection, topics):
    name, sent = f"{topics.job}.small", [b"%d" % number * 100 for number in range(1000)]
    with admin(connection) as client:
        client.create_topics({name: {"configs": {"max.message.bytes": "20000"}}})
    store = KafkaStore(connection, Topics(topics.job, decisions=name))
    with store.fence("shard") as writer:
        writer.commit([Outgoing(name, 0, None, value) for value in sent])
    assert (store.answer_limit(), committed(connection, name)) == (20_000, sent)


def test_writing_to_a_missing_topic_does_not_create_it(apache, connection):
    with pytest.raises(KafkaFailure, match="cannot send"), Sender(connection, 1) as sender:
        sender.send(Outgoing("typo", None, None, b"lost"))
    with admin(connection) as client:
        assert "typo" not in client.list_topics()


def test_keys_go_where_javas_client_sends_them(connection, topics):
    # Hashes from the tests of org.apache.kafka.common.utils.Utils.murmur2.
    hashes = {b"21": -973932308, b"foobar": -790332482, b"abc": 479470107}
    with Sender(connection) as sender:
        for key in hashes:
            sender.send(Outgoing(topics.requests, None, key, key))
    for key, hashed in hashes.items():
        assert key in committed(connection, topics.requests, (hashed & 0x7FFFFFFF) % 4)


def test_flush_raises_for_a_record_that_the_broker_refused(apache, connection, topics):
    sender = Sender(connection)
    sender.send(Outgoing(topics.control, 0, None, bytes(2_000_000)))
    with pytest.raises(KafkaFailure, match=r"MessageSizeTooLarge|MSG_SIZE_TOO_LARGE"):
        sender.flush()


def test_a_silent_broker_fails_every_call_and_bounds_the_backlog(apache, connection, topics):
    writer = TransactionalWriter(connection, topics.job, SHORT_DEADLINE_S)
    sender = Sender(connection, SHORT_DEADLINE_S)
    writer.commit([decision(topics, b"heard")])
    sender.send(Outgoing(topics.requests, 0, None, b"heard"))
    sender.flush()
    queued, failures = [], []

    def flood():
        while True:
            sender.send(Outgoing(topics.requests, 0, None, bytes(100_000)))
            queued.append(100_000)

    def attempt(call):
        try:
            call()
        except KafkaFailure as error:
            failures.append(str(error))

    calls = [
        flood,
        lambda: writer.commit([decision(topics, b"unheard")]),
        lambda: TransactionalWriter(connection, "another", SHORT_DEADLINE_S),
        lambda: Reader(connection, SHORT_DEADLINE_S),
    ]
    with frozen(apache):
        for call in calls:
            threading.Thread(target=attempt, args=[call], daemon=True).start()
        eventually(lambda: len(failures) == len(calls))
    assert all("not done in 2 s" in failure for failure in failures), failures
    assert 0 < sum(queued) <= producer.MAX_UNACKNOWLEDGED_BYTES
    TransactionalWriter(connection, topics.job).close()
    assert committed(connection, topics.decisions) == [b"heard"]
