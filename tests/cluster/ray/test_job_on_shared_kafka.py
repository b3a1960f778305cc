"""A job on topics and under quotas that somebody else has set up, and on a Ray of theirs."""

import json
import re
import shutil
import time
import uuid
from datetime import UTC, datetime
from pathlib import Path

import pytest
from kafka import KafkaProducer, TopicPartition

from shadowprice.stream.kafka.local_broker import free_port
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.topics import CLIENTS
from tests import two_node_ray
from tests.cluster.ray.scenarios import decide, drained, get, records, request, send, write_problem
from tests.jobs import Job, wait_for
from tests.stream.kafka.support import admin, limit_rates

DAY = 86_400


@pytest.mark.on_demand
def test_a_job_on_old_topics_changes_its_client_at_a_restart(job, apache):
    topics, port, now = job.store.topics, free_port(), time.time()
    with admin(job.store.connection) as client:
        small = {"configs": {"max.message.bytes": "100000"}}
        client.create_topics({topics.requests: {}, topics.decisions: small}, wait_for_metadata=True)
    options = [{"id": number, "reward": 1, "use": {"money": 1}} for number in range(10_000)]
    large = json.dumps({"id": "large", "explain": True, "options": options}).encode()
    sent = {9: request("skipped", {"money": 1}), 5: request("old", {"money": 1}), 0: large}
    with KafkaProducer(bootstrap_servers=apache.bootstrap, compression_type="zstd") as producer:
        for days, value in sent.items():
            producer.send(topics.requests, value, timestamp_ms=int((now - days * DAY) * 1000))
    problem = write_problem(job, 'policy = "greedy"', {"money": 100})
    since = datetime.fromtimestamp(now - 7 * DAY, UTC).isoformat()

    flags = "--from", since, "--max-age", 3600, "--client", "kafka-python", "--until-drained"
    first = job.run(problem, *flags, shards=1)
    first.finish()
    assert "the Kafka client is kafka-python" in first.log
    assert f"WARNING 2 offsets wait in {topics.requests}, the oldest sent 5.0 days ago" in first.log
    old, large = (json.loads(record.value) for record in records(job, "decisions"))
    assert old == {"request": "old", "option": None, "reason": "stale"}
    assert len(large["explanation"]) + large["explanation_omitted"] == 10_000

    second, counts = job.run(problem, "--from", "latest", "--metrics", port, shards=1), set()

    def healthy():
        counts.update(re.findall(r'result="chosen"} (.*)', get(port, "/metrics")[1]))
        return get(port, "/health")[0] == 200

    wait_for(healthy, "health")
    assert counts == {"1.0"}
    assert decide(job, request("next", {"money": 1}))[0]["option"] == "only"
    second.stop()
    assert "the Kafka client is confluent" in second.log
    assert "--from is ignored" in second.log
    audit = job.ask("audit")
    assert (audit["clean"], audit["decisions"], audit["spend"]) == (True, 3, {"money": 2})
    with admin(job.store.connection) as client:
        offsets = client.list_group_offsets(job.name)[job.name]
    assert offsets[TopicPartition(topics.requests, 0)].offset == 4


@pytest.mark.on_demand
@pytest.mark.parametrize("client", CLIENTS)
def test_a_quota_slows_a_job_and_is_named(apache, connection, tmp_path, client):
    """At 20 KB a second, these answers would keep one transaction open past its timeout."""
    identity, port = uuid.uuid4().hex, free_port()
    (properties := tmp_path / "client.properties").write_text(f"client.id={identity}")
    limit_rates(connection, identity, producer_byte_rate=20_000)
    with Job(apache.bootstrap, tmp_path) as job:
        create_topics(job.store.connection, job.store.topics, 1)
        send(job, [request(f"q{number}", {"money": 1}) for number in range(6000)])
        problem = write_problem(job, 'policy = "greedy"', {"money": 10**6})
        flags = "--client", client, "--client-properties", properties, "--metrics", port
        run = job.run(problem, *flags, shards=1).ready()
        drained(job)
        assert (
            float(re.findall(r"throttled_seconds_total (\d.*)", get(port, "/metrics")[1])[0]) > 10
        )
        assert "a quota of the broker throttles the job" in run.log
        assert "will be replaced" not in run.log
        assert job.ask("audit")["decisions"] == 6000


@pytest.mark.on_demand
def test_a_ray_node_with_another_install_is_named(job, tmp_path, monkeypatch):
    lacking, other = tmp_path / "lacking", tmp_path / "other"
    lacking.mkdir()
    (lacking / "sitecustomize.py").write_text("import sys\nsys.modules['confluent_kafka'] = None")
    monkeypatch.setenv("PYTHONPATH", str(lacking))
    shutil.copytree(Path(__file__).parents[3] / "app", other / "shadowprice")
    for part in ("algos", "stream", "cluster"):
        shutil.copytree(Path(__file__).parents[3] / part, other / "shadowprice" / part)
    (other / "shadowprice/cluster/newer.py").write_text("NEW = True")
    problem = write_problem(job, 'policy = "greedy"', {"money": 1})
    with two_node_ray.start() as ray:
        for path, client, cause in [
            ("", "confluent", "lacks the package confluent_kafka"),
            (other, "kafka-python", r"checksum (\w+), and this process .* checksum (?!\1)"),
        ]:
            job.environment = ray.environment | {"PYTHONPATH": str(path)}
            run = job.run(problem, "--ray", ray.address, "--client", client)
            run.finish(1)
            assert re.search(rf"Ray node \w+ at 127.0.0.1 .*{cause}", run.log), run.log
