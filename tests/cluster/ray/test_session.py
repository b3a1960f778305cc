"""Each driver is a process of its own, to keep signals and Ray's global state out of pytest."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.jit import cache_root
from shadowprice.cluster.ray.local import private_settings
from shadowprice.cluster.ray.session import RayFailure, ray_session
from shadowprice.stream.kafka.local_broker import free_port
from tests.cluster.ray.scenarios import living
from tests.stream.kafka.support import PATIENCE_S, eventually

pytestmark = pytest.mark.slow

PRELUDE = """
import json, os, signal, sys, time
import ray
from shadowprice.cluster.ray.local import private_settings
from shadowprice.cluster.ray.session import RayFailure, ray_session

@ray.remote(num_cpus=1, max_restarts=-1, max_task_retries=-1)
class Probe:
    def facts(self):
        print("chatter from a worker")
        node = ray.get_runtime_context().get_node_id()
        return {"pid": os.getpid(), "node": node, **os.environ}

def say(value):
    print(json.dumps(value), flush=True)
"""


@contextlib.contextmanager
def driver(code, **variables):
    with subprocess.Popen(
        [sys.executable, "-c", PRELUDE + code],
        env={**os.environ, **variables},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def heard(process):
    return json.loads(process.stdout.readline())


def test_a_local_ray_is_private_quiet_and_outlasts_signals():
    code = """
signals = []
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda number, _: signals.append(number))
before = dict(os.environ)
with ray_session(None):
    probes = [Probe.remote() for _ in range(3)]
    say(ray.get([probe.facts.remote() for probe in probes])[0])
    while len(signals) < 2:
        time.sleep(0.02)
    say(ray.get(probes[0].facts.remote())["pid"])
os.kill(os.getpid(), signal.SIGTERM)
say([sorted(signals), dict(os.environ) == before])
"""
    with driver(code) as process:
        facts = heard(process)
        assert facts["SHADOWPRICE_CACHE_DIR"] == str(cache_root())
        assert facts["RAY_AUTH_MODE"] == "token"
        parent = psutil.Process(process.pid)
        children = parent.children(recursive=True)
        sockets = [each for one in (parent, *children) for each in one.net_connections()]
        ends = {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
        assert ends <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}

        os.kill(facts["pid"], signal.SIGKILL)
        os.killpg(process.pid, signal.SIGINT)
        os.killpg(process.pid, signal.SIGTERM)
        assert heard(process) != facts["pid"]
        assert heard(process) == [[signal.SIGINT, signal.SIGTERM, signal.SIGTERM], True]
        assert (process.stdout.read(), process.wait(PATIENCE_S)) == ("", 0)
    eventually(lambda: not living(children))
    assert not Path(facts["RAY_TMPDIR"]).exists()


def test_a_killed_driver_leaves_nothing_behind():
    code = """
with ray_session(None):
    probe = Probe.remote()
    say(ray.get(probe.facts.remote()))
    input()
"""
    with driver(code) as process:
        folder = Path(heard(process)["RAY_TMPDIR"])
        children = psutil.Process(process.pid).children(recursive=True)
        assert folder.exists()
    eventually(lambda: not living(children) and not folder.exists())


@pytest.mark.on_demand
def test_a_joined_cluster_moves_an_actor_off_a_dead_node(two_node_ray):
    code = f"""
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as Prefer
with ray_session({two_node_ray.address!r}):
    preferred = Prefer({two_node_ray.worker_node_id!r}, soft=True)
    probe = Probe.options(scheduling_strategy=preferred).remote()
    say(ray.get(probe.facts.remote())["node"])
    input()
    say(ray.get(probe.facts.remote())["node"])
"""
    with driver(code, **two_node_ray.environment) as process:
        assert heard(process) == two_node_ray.worker_node_id
        two_node_ray.kill_worker_node()
        answer, _ = process.communicate("\n", PATIENCE_S)
        assert json.loads(answer) != two_node_ray.worker_node_id


def test_joining_something_that_never_answers_fails_and_exits():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        code = f"""
try:
    with ray_session("127.0.0.1:{silent.getsockname()[1]}", deadline_s=1):
        pass
except RayFailure as error:
    say(str(error))
"""
        with driver(code, **private_settings()) as process:
            answer, _ = process.communicate(timeout=PATIENCE_S)
    assert "no answer in 1 s" in json.loads(answer)
    assert process.returncode == 0


def test_no_command_imports_ray_before_its_session_has_set_the_environment():
    code = "import sys, shadowprice.commands.run, shadowprice.commands.replay"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'ray' not in sys.modules"], check=True)


def test_a_wrong_address_is_named():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(RayFailure, match=f"no Ray at {address}"), ray_session(address, 0.2):
        pass
    with pytest.raises(InputError, match="HOST:PORT or auto"), ray_session("head"):
        pass
