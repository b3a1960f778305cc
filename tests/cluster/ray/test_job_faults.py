"""Every part of a job is killed or frozen mid-stream, on Apache Kafka and Ray."""

import os
import signal

import psutil
import pytest

from shadowprice.stream.kafka.local_broker import free_port
from shadowprice.stream.kafka.provision import create_topics
from tests.cluster.ray.scenarios import REQUESTS, Stream, drained, frozen, get, living
from tests.jobs import Job, wait_for
from tests.stream.kafka.support import admin

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def undisturbed(apache, tmp_path_factory):
    """What the stream earns on two shards when nothing goes wrong."""
    apache.start()
    with Job(apache.bootstrap, tmp_path_factory.mktemp("undisturbed")) as job:
        create_topics(job.store.connection, job.store.topics, 4)
        stream = Stream(job)
        stream.send(REQUESTS)
        return job.ask("run", "--problem", stream.problem, "--shards", 2, "--until-drained")[
            "reward"
        ]


@pytest.fixture
def holds_up(undisturbed, record_property):
    """Finish a stream, audit it, and compare its reward with the undisturbed one."""

    def check(stream):
        share = stream.finish() / undisturbed
        record_property("share_of_undisturbed", share)
        assert share > 0.99

    return check


def test_actors_and_the_broker_die_in_turn(job, apache, holds_up):
    stream, port = Stream(job), free_port()
    run = job.run(stream.problem, "--metrics", port).ready()
    run.logged("spare is ready")
    spare = run.pid("spare")

    for role in ("sampler", "shard 0", "dual"):
        with run.replacing(role) as pid:
            stream.send()
            os.kill(pid, signal.SIGKILL)
            stream.send()
        drained(job)
    assert run.pid("shard 0") == spare

    stream.send()
    with run.replacing("shard 1") as pid:
        sleeper = psutil.Process(pid)
        with frozen(pid):
            stream.send()
            run.logged("shard 1 has failed and will be replaced: no answer")
    wait_for(lambda: not living([sleeper]), "the woken shard to end")
    metrics = get(port, "/metrics")[1]
    for role, count in {"shard": 2, "dual": 1, "sampler": 1}.items():
        assert f'shadowprice_restarts_total{{role="{role}"}} {count}.0' in metrics

    stream.send()
    apache.kill()
    apache.start()
    holds_up(stream)
    wait_for(lambda: get(port, "/health")[0] == 200, "health")


@pytest.mark.on_demand
def test_runs_follow_one_another(job, holds_up):
    stream = Stream(job)
    killed = job.run(stream.problem).ready()
    stream.send(4000)
    drained(job)
    stream.send()
    family = killed.family()
    killed.process.kill()
    stream.send()
    wait_for(lambda: not living(family), "the killed driver's Ray to end")

    loser = job.run(stream.problem, shards=1).ready()
    with admin(job.store.connection) as client:
        client.create_partitions({job.store.topics.requests: 6})
    wait_for(lambda: len(job.store.request_bounds()) == 6, "the new partitions")
    stream.send(6000)
    assert len(drained(job)["lag"]) == 6

    # The loser sleeps through the takeover, with leases in hand and requests to spend them on.
    stream.send()
    with frozen(loser.process.pid, *map(loser.pid, loser.roles)):
        winner = job.run(stream.problem, shards=3).ready()
        stream.send()
    stream.send()
    loser.finish(1)
    assert loser.log.endswith(f"another run has taken over job {job.name}, so this one stops\n")

    holds_up(stream)
    family = winner.family()
    winner.stop()
    assert living(family) == []


@pytest.mark.on_demand
def test_a_ray_node_dies(job, two_node_ray, holds_up):
    stream, job.environment = Stream(job), two_node_ray.environment
    run = job.run(stream.problem, "--ray", two_node_ray.address).ready()
    actors = {role: psutil.Process(run.pid(role)) for role in run.roles}
    # In mid-stream: a dual that dies before it has any prices costs more. See docs/failures.md.
    stream.send(8000)
    drained(job)
    stream.send()
    two_node_ray.kill_worker_node()
    stream.send()
    wait_for(lambda: len(living(actors.values())) < len(actors), "an actor to die with its node")
    # The rest waits for the new actors. Fresh requests that outrun a shard's leases while the dual
    # is away are refused by design, and how many do would depend on the speed of this machine.
    drained(job)
    for role, process in actors.items():
        run.logged(f"{role} has started", 1 if living([process]) else 2)
    holds_up(stream)
    run.stop()
