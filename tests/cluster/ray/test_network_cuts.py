"""A broker, a Ray head and a Ray worker on hosts of their own, with each link cut in turn."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from shadowprice.algos.base.jit import CACHE_VARIABLE, cache_root
from shadowprice.cluster.ray import local
from shadowprice.stream.kafka.local_broker import HOST, LocalBroker, free_port
from shadowprice.stream.kafka.topics import CLIENTS
from tests.cluster.ray.scenarios import HeldStream, drained
from tests.hosts import Hosts
from tests.jobs import Job, wait_for

pytestmark = [
    pytest.mark.on_demand,
    pytest.mark.skipif(os.geteuid() or not shutil.which("ip"), reason="needs root and iproute2"),
]

# Longer than every deadline of Kafka's calls, and than the silence that gets an actor replaced.
CUT_S = 22
CUTS = {
    "shard from Kafka": ("worker", "kafka"),
    "shard from dual": ("worker", "head"),
    "driver from the rest": ("head", "worker", "kafka"),
}


@pytest.fixture
def hosts():
    with Hosts("kafka", "head", "worker") as made, made.on("kafka"):
        yield made


@pytest.fixture
def job(hosts, tmp_path):
    port, controller, address = free_port(), free_port(), hosts.addresses["kafka"]
    listeners = {
        "listeners": f"PLAINTEXT://0.0.0.0:{port},CONTROLLER://{HOST}:{controller}",
        "advertised.listeners": f"PLAINTEXT://{address}:{port}",
        "controller.quorum.voters": f"1@{HOST}:{controller}",
    }
    with (
        LocalBroker(tmp_path / "kafka", port, listeners, require_apache=True),
        Job(f"{address}:{port}", tmp_path) as new,
        tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as home,
    ):
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        settings = {k: v for k, v in local.private_settings().items() if k not in local.LOOPBACK}
        new.environment = settings | {"HOME": home, "RAY_TMPDIR": home}
        new.environment[CACHE_VARIABLE] = str(cache_root())
        yield new
        for name in ("head", "worker"):
            hosts.power_off(name)


def start_node(hosts, job, name, *flags):
    hosts.power_off(name)
    command = [Path(sys.executable).with_name("ray"), "start", "--num-cpus=1", *flags]
    command += [f"--node-ip-address={hosts.addresses[name]}", f"--object-store-memory={200 << 20}"]
    with hosts.on(name), (job.folder / f"{name}.log").open("w") as log:
        subprocess.run(
            command, env=os.environ | job.environment, stdout=log, stderr=log, check=True
        )


@pytest.mark.parametrize("client", CLIENTS)
def test_cuts_overspend_nothing_and_double_nothing(client, hosts, job, record_property):
    stream, head = HeldStream(job), f"{hosts.addresses['head']}:6379"
    start_node(hosts, job, "head", "--head", "--include-dashboard=false")
    for name, sides in CUTS.items():
        # Ray ends a node that was out of touch for long, and a new run spreads its actors anew.
        if len(hosts.pids("worker")) < 2 or "head" in sides[:1]:
            start_node(hosts, job, "worker", f"--address={head}")
        with hosts.on("head"):
            run = job.run(stream.problem, "--ray", head, "--client", client, shards=3).ready()
        remote = {role: run.pid(role) in hosts.pids("worker") for role in run.roles}
        assert {remote[role] for role in run.roles if "shard" in role} == {True, False}
        stream.send(1000)
        with hosts.cut(*sides):
            for _ in range(8):
                stream.send(1000)
                time.sleep(CUT_S / 8)
        healed_at = time.monotonic()
        stream.send(1000)
        drained(job)
        record_property(name, f"{time.monotonic() - healed_at:.0f} s after healing")
        assert "will be replaced" in run.log
        wait_for(lambda: job.ask("status")["running"], "the driver")
        run.stop()
    stream.finish()
    spend = job.ask("audit")["spend"]
    assert max(spend[name] / budget for name, budget in stream.budgets.items()) > 0.99
