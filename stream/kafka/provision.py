"""Create a job's topics, and check those that exist."""

import contextlib
import logging

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.kafka.admin import Cluster
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.errors import AccessDenied, TopicExists, TopicRefused
from shadowprice.stream.kafka.producer import BATCH_BYTES
from shadowprice.stream.kafka.topics import MAX_RECORD_BYTES, ROLES, NewTopic, Topics

log = logging.getLogger(__name__)

_REPLICAS = 3
_LARGE = {"max.message.bytes": str(MAX_RECORD_BYTES)}
_STATE = {
    "cleanup.policy": "compact",
    # The cleaner never touches the newest segment, and a restart reads all of it.
    "segment.bytes": str(16 << 20),
    "min.cleanable.dirty.ratio": "0.1",
    "min.compaction.lag.ms": "10000",
}
_SETTINGS = {"requests": {}, "control": {}, "state": _STATE | _LARGE}


def create_topics(
    connection: Connection, topics: Topics, partitions: int, replicas: int | None = None
) -> None:
    """Create the missing topics, warn of weak ones, and refuse a state topic that loses state."""
    for what, count in (("partition", partitions), ("replica", replicas)):
        if count is not None and count < 1:
            raise InputError(f"a topic needs at least 1 {what}, not {count}")
    with Cluster(connection) as cluster:
        brokers = cluster.ask("count the brokers", lambda admin: admin.brokers())
        wanted = replicas or min(brokers, _REPLICAS)
        # One replica may be away without stopping writes, and with three, one may be lost as well.
        safe = {"min.insync.replicas": str(2 if wanted >= 3 else 1)}
        for role in ROLES:
            count = partitions if role in ("requests", "decisions") else 1
            name = getattr(topics, role)
            settings = _SETTINGS.get(role, _LARGE) | safe
            _create(cluster, NewTopic(name, count, wanted, settings), replicas is None)
        for role in ROLES:
            _check(cluster, getattr(topics, role), role, min(wanted, _REPLICAS))


def _create(cluster: Cluster, topic: NewTopic, any_replicas: bool) -> None:
    """Managed services refuse some settings. All but the cleanup policy can be done without."""
    action = f"create topic {topic.name}"
    wanted = topic

    def refusal(topic: NewTopic, validate_only: bool = True) -> TopicRefused | None:
        try:
            with contextlib.suppress(TopicExists):
                cluster.ask(action, lambda admin: admin.create(topic, validate_only))
        except TopicRefused as refused:
            return refused
        return None

    exists = cluster.ask(action, lambda admin: admin.replicas(wanted.name))
    if exists or not refusal(topic, validate_only=False):
        return
    essential = {key: value for key, value in wanted.settings.items() if key == "cleanup.policy"}
    topic = topic._replace(settings=essential)
    if any_replicas and (cause := refusal(topic)):
        log.warning("topic %s gets the broker's default replication: %s", topic.name, cause)
        topic = topic._replace(replicas=-1)
    if cause := refusal(topic):
        raise cause
    for key, value in wanted.settings.items():
        fuller = topic._replace(settings={**topic.settings, key: value})
        if cause := refusal(fuller):
            log.warning("topic %s is created without %s=%s: %s", topic.name, key, value, cause)
        else:
            topic = fuller
    if cause := refusal(topic, validate_only=False):
        raise cause


def _check(cluster: Cluster, topic: str, role: str, wanted: int) -> None:
    replicas = cluster.replicas(topic)
    settings = cluster.settings(topic)
    weaknesses = {
        f"a replication factor of {min(replicas)}": min(replicas) < wanted,
        "min.insync.replicas=1": min(replicas) >= 3 and settings.get("min.insync.replicas") == "1",
        "unclean leader election": settings.get("unclean.leader.election.enable") == "true",
    }
    if found := " and ".join(name for name, weak in weaknesses.items() if weak):
        loss = "the record of what was spent" if role == "state" else "records"
        log.warning("topic %s has %s, so one broker's failure can lose %s", topic, found, loss)
    if role == "state":
        _check_state(topic, len(replicas), settings)


def _check_state(topic: str, partitions: int, settings: dict[str, str]) -> None:
    if not settings:
        raise AccessDenied(f"the broker's ACLs do not allow DescribeConfigs on {topic}")
    if partitions != 1:
        raise InputError(
            f"state topic {topic} has {partitions} partitions and must have 1: "
            "name a topic that does not exist yet, and it is created as needed"
        )
    limited = any(settings.get(key) != "-1" for key in ("retention.ms", "retention.bytes"))
    if "delete" in (policy := settings.get("cleanup.policy", "delete")) and limited:
        raise InputError(
            f"state topic {topic} has cleanup.policy={policy}, so retention could delete the "
            "record of what was spent: set cleanup.policy=compact on it"
        )
    if int(settings.get("max.message.bytes", MAX_RECORD_BYTES)) < BATCH_BYTES:
        log.warning("a large state needs max.message.bytes=%d or more on %s", BATCH_BYTES, topic)
