"""Brokers that limit logins, and that other people use too."""

import contextlib
import uuid

import confluent_kafka
import pytest

from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.stream.kafka.admin import Cluster
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.errors import AccessDenied, GroupInUse, KafkaFailure
from shadowprice.stream.kafka.groups import Groups
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.shown_offsets import ShownOffsets
from shadowprice.stream.kafka.topics import Outgoing, Topics
from tests.stream.kafka import login_limit
from tests.stream.kafka.support import admin, eventually, send


@pytest.fixture(scope="module")
def door(apache, tmp_path_factory):
    with login_limit.start(tmp_path_factory.mktemp("door")) as started:
        yield started


@pytest.fixture
def store(door, client):
    door.reset()
    store = KafkaStore(
        Connection(door.bootstrap, door.properties, client), Topics(uuid.uuid4().hex)
    )
    create_topics(store.connection, store.topics, 1)
    with store.fence("job") as writer:
        writer.commit([Outgoing(store.topics.state, 0, b"job/0", b"\1" + bytes(9))])
    send(store.connection, store.topics.requests, [b"request"])
    return store


def start_as_a_shard_does(store):
    place = store.topics.requests, 0
    with Reader(store.connection) as reader:
        store.answer_limit()
        with store.fence("shard-0") as writer:
            store.read()
            reader.assign({place: 0})
            (record,) = eventually(lambda: reader.poll(0.1, 1))[place]
            writer.commit([Outgoing(store.topics.decisions, 0, None, record.value)])
    return record.value


@pytest.mark.slow
def test_a_shard_starts_with_few_logins(door, store):
    door.reset()
    assert start_as_a_shard_does(store) == b"request"
    assert door.admitted <= 11


@pytest.mark.on_demand
def test_a_shard_starts_though_every_second_login_is_refused(door, store):
    door.reset(lambda _: door.refused > door.admitted)
    assert start_as_a_shard_does(store) == b"request"
    assert door.refused >= 4


@pytest.mark.slow
def test_a_refusal_that_lasts_is_quoted_and_is_no_denial(door, client):
    door.reset(lambda _: False)
    with pytest.raises(KafkaFailure, match="Too many connects") as caught:
        Cluster(Connection(door.bootstrap, door.properties, client), deadline_s=2)
    assert not isinstance(caught.value, AccessDenied)


def offsets_of(connection, group):
    with admin(connection) as client:
        found = client.list_group_offsets(group)[group]
    return {tuple(place): stored.offset for place, stored in found.items()}


@contextlib.contextmanager
def users_consumer(connection, group, topic, protocol):
    """It has joined the group, and committed offset 7 of the topic's partition 0."""
    settings = {"group.id": group, "group.protocol": protocol, "enable.auto.commit": False}
    consumer = confluent_kafka.Consumer({"bootstrap.servers": connection.bootstrap, **settings})
    with contextlib.closing(consumer):
        consumer.subscribe([topic])
        eventually(lambda: consumer.poll(0.05) or consumer.assignment())
        consumer.commit(offsets=[confluent_kafka.TopicPartition(topic, 0, 7)], asynchronous=False)
        yield


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_users_group_is_left_alone(apache, connection, topics, protocol, caplog):
    place = topics.requests, 0
    shown = ShownOffsets(connection, topics.job)
    with users_consumer(connection, topics.job, topics.requests, protocol):
        for offset in (1, 2):
            shown.finish({place: offset})
        eventually(lambda: caplog.messages)
    with Groups(connection) as cluster, pytest.raises(GroupInUse):
        cluster.set_group(topics.job, {place: 3})
    assert offsets_of(connection, topics.job) == {place: 7}
    (warning,) = (x.message for x in caplog.records if x.name.startswith("shadowprice"))
    assert "--group" in warning


def test_a_group_is_updated_until_it_has_offsets_of_other_topics(apache, connection, topics):
    place = topics.requests, 0
    with Groups(connection) as cluster:
        for offset in (1, 2):
            cluster.set_group(topics.job, {place: offset})
        assert offsets_of(connection, topics.job) == {place: 2}
        with pytest.raises(GroupInUse, match=topics.requests):
            cluster.set_group(topics.job, {(topics.decisions, 0): 1})


def test_a_group_that_the_acls_forbid_is_warned_of_once(secure_broker, client, tmp_path, caplog):
    properties = tmp_path / "bob.properties"
    properties.write_text(secure_broker.properties.read_text().replace("alice", "bob"))
    shown = ShownOffsets(Connection(secure_broker.bootstrap, properties, client), "forbidden")
    for offset in (1, 2):
        shown.finish({("requests", 0): offset})
    (warning,) = eventually(lambda: [x for x in caplog.messages if "the job goes on" in x])
    assert "ACLs" in warning
