"""A job under steady traffic, while its three brokers restart, move their leaders and die."""

import contextlib
import threading
import time

import confluent_kafka
import pytest
from kafka import KafkaAdminClient
from kafka.admin import ConfigResource
from kafka.errors import KafkaError

from shadowprice.job.status import status_of
from shadowprice.stream.kafka.local_broker import free_port
from shadowprice.stream.kafka.topics import CLIENTS, ROLES
from tests import three_brokers
from tests.cluster.ray.scenarios import drained, frozen, get, records
from tests.jobs import Job, Traffic, wait_for

pytestmark = pytest.mark.on_demand

HASTY = {"request_timeout_ms": 2000, "bootstrap_timeout_ms": 1000}
WITNESS = {
    "group.id": "witness",
    "enable.auto.commit": False,
    "fetch.wait.max.ms": 100,
    "fetch.error.backoff.ms": 50,
    "socket.timeout.ms": 1100,
    "socket.connection.setup.timeout.ms": 1000,
    "topic.metadata.refresh.interval.ms": 500,
    "log_level": 0,
}
THROTTLED = {"leader.replication.throttled.replicas": "*"}


class Operator:
    """Looks at a cluster and acts on it with a plain admin client."""

    def __init__(self, job):
        self.job, self.topics = job, job.store.topics

    def ask(self, call):
        def attempt():
            servers = self.job.store.connection.bootstrap
            with (
                contextlib.suppress(KafkaError),
                KafkaAdminClient(bootstrap_servers=servers, **HASTY) as admin,
            ):
                return [call(admin)]

        return wait_for(attempt, "the cluster's answer", 0.3)[0]

    def partitions(self, *topics):
        found = self.ask(lambda admin: admin.describe_topics([*topics] or None))
        return [partition for topic in found for partition in topic["partitions"]]

    def leaders(self):
        found = sorted(self.partitions(self.topics.requests), key=lambda x: x["partition_index"])
        return [partition["leader_id"] for partition in found]

    def await_in_sync(self):
        wait_for(lambda: all(len(x["isr_nodes"]) == 3 for x in self.partitions()), "replicas", 0.5)

    def coordinator(self):
        identity = f"{self.job.name}.shard-0"
        return self.ask(lambda x: x.describe_transactions([identity]))[identity].coordinator_id

    def replicate_requests_at(self, bytes_a_second):
        """It holds back only followers that are out of sync."""
        rate = {"leader.replication.throttled.rate": str(bytes_a_second)}
        changes = [ConfigResource("BROKER", str(node), rate) for node in (1, 2, 3)]
        changes += [ConfigResource("TOPIC", self.topics.requests, THROTTLED)]
        for change in changes:
            self.ask(lambda admin, x=change: admin.alter_configs([x], raise_on_unknown=False))

    def keeps_up(self):
        """Wait until every partition has had new requests, and those are decided."""
        store, before = self.job.store, self.job.store.request_bounds()
        wait_for(lambda: all(x > before[at] for at, x in store.request_bounds().items()), "traffic")
        last = {at: end for at, (_, end) in store.request_bounds().items()}

        def decided():
            lags = status_of(store)["lag"]
            ends = store.request_bounds()
            # The ends have moved on a little since the lags were taken.
            return all(ends[at][1] - lags[str(at)] >= end + 100 for at, end in last.items())

        wait_for(decided, "decisions on every partition", 0.5)


@contextlib.contextmanager
def watching(job):
    """When each request and each decision could first be read, by the request's place.

    The witness is a plain consumer that gives a silent broker up after a second.
    """
    topics, seen, stop = job.store.topics, {}, threading.Event()
    witness = confluent_kafka.Consumer(
        WITNESS | {"bootstrap.servers": job.store.connection.bootstrap}
    )
    places = [
        (x, at) for x in (topics.requests, topics.decisions) for at in job.store.request_bounds()
    ]
    witness.assign([confluent_kafka.TopicPartition(*place, 0) for place in places])

    def watch():
        while not stop.is_set():
            for x in witness.consume(10_000, 0.05):
                if not x.error():
                    source = dict(x.headers() or ()).get("source", b"").decode()
                    seen[x.topic(), source or f"{x.partition()}:{x.offset()}"] = time.time()

    (thread := threading.Thread(target=watch)).start()
    try:
        yield seen
    finally:
        stop.set()
        thread.join()


def longest_waits(topics, sent, seen, faults):
    """For each fault: from sending to readable, from readable to decided, and the two together."""
    longest = dict.fromkeys(faults.values(), (0, 0, 0))
    for place, at in sent.items():
        readable, decided = seen[topics.requests, place], seen[topics.decisions, place]
        fault = faults[max((began for began in faults if began <= at), default=min(faults))]
        waits = (round(x, 1) for x in (readable - at, decided - readable, decided - at))
        longest[fault] = tuple(map(max, longest[fault], waits))
    return longest


@pytest.mark.parametrize("client", CLIENTS)
def test_a_job_outlasts_what_happens_to_a_cluster(client, tmp_path, record_property):
    with three_brokers.start(tmp_path) as brokers:
        servers = ",".join(broker.bootstrap for broker in brokers.values())
        with Job(servers, tmp_path) as job:
            operator, traffic, port = Operator(job), Traffic(100), free_port()
            problem = traffic.problem(tmp_path, 150)
            run = job.run(problem, "--client", client, "--metrics", port).ready()
            names = [getattr(job.store.topics, role) for role in ROLES]
            assert {len(x["replica_nodes"]) for x in operator.partitions(*names)} == {3}
            state = [ConfigResource("TOPIC", job.store.topics.state)]
            settings = operator.ask(lambda admin: admin.describe_configs(state))["topic"]
            assert settings[job.store.topics.state]["min.insync.replicas"]["value"] == "2"
            with watching(job) as seen:
                with traffic.flowing(job):
                    faults = {time.time(): fault for fault in disturb(operator, brokers)}
                drained(job)
                messages = records(job, "requests")
                requests = [record for record in messages if b"options" in record.value]
                sent = {f"{x.partition}:{x.offset}": x.timestamp / 1000 for x in requests}
                wait_for(lambda: len(seen) == len(messages) + len(sent), "the witness")
            wait_for(lambda: get(port, "/health")[0] == 200, "health")
            run.stop()
            audit = job.ask("audit")
    assert (audit["clean"], audit["whole"], audit["decisions"]) == (True, True, len(sent))
    assert "is not being worked off" not in run.log
    record_property("decisions", len(sent))
    record_property("longest_waits_s", longest_waits(job.store.topics, sent, seen, faults))
    record_property("actors_replaced", run.log.count("will be replaced"))


def disturb(operator, brokers):
    """Cause each fault in turn, first yielding its name."""
    for broker in brokers.values():
        yield "rolling restart"
        broker.stop()
        operator.keeps_up()
        broker.start()
        operator.await_in_sync()

    yield "preferred election"
    before = operator.leaders()
    operator.ask(lambda admin: admin.elect_leaders(0))
    wait_for(lambda: operator.leaders() != before, "the preferred leaders")
    operator.keeps_up()

    # The old leader comes back as a follower that answers fetches, and does not catch up.
    def in_sync(node):
        return [node in x["isr_nodes"] for x in operator.partitions(operator.topics.requests)]

    yield "frozen leader"
    old = operator.leaders()[0]
    operator.replicate_requests_at(1)
    with frozen(brokers[old].pid):
        wait_for(lambda: not any(in_sync(old)), "the follower to fall out of sync", 0.5)
        operator.keeps_up()
    yield "lagging follower"
    time.sleep(3)
    operator.keeps_up()
    assert not all(in_sync(old))
    operator.replicate_requests_at(10**9)
    operator.await_in_sync()

    victims = {"leader": lambda: operator.leaders()[0], "coordinator": operator.coordinator}
    for role, victim in victims.items():
        yield f"killed {role}"
        (broker := brokers[victim()]).kill()
        operator.keeps_up()
        broker.start()
        operator.await_in_sync()
