"""A server's folder moves up to a job, whose parts are then killed and upgraded under load."""

import contextlib
import os
import random
import re
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx2
import pytest

from shadowprice import Client, DurableAllocator
from shadowprice.stream.kafka.local_broker import free_port
from tests.cluster.ray.scenarios import frozen
from tests.fronts import Front
from tests.jobs import wait_for
from tests.requests import request
from tests.servers import ROOT

BUDGET = 3000
PROBLEM = f"""
horizon = 100000
[resources]
tight = {{ budget = {BUDGET}, pacing = "asap" }}
paced = 5000
held = {{ budget = inf, hold_seconds = 3600, user_cap = 1e6 }}
"""
CALLERS = 12


class Caller:
    """It adds up what it is told. With a seed of its own, it sometimes sends a request again."""

    def __init__(self, name):
        self.name = name
        self.rng = random.Random(name)
        self.told = Counter()
        self.calls = 0
        self.slowest_s = 0.0

    def call(self, allocator):
        rng = self.rng
        names = rng.sample(["tight", "paced", "held"], rng.choice([1, 2]))
        options = ((rng.uniform(1, 2), {name: 1}) for name in names)
        asked = request(f"{self.name}-{self.calls}", *options, user=rng.randrange(1000))
        began = time.monotonic()
        answer = allocator.decide(asked)
        self.slowest_s = max(self.slowest_s, time.monotonic() - began)
        self.calls += 1
        self.told.update(answer.get("use", {}))
        if rng.random() < 0.2:
            assert allocator.decide(asked) == answer
        if "held" in answer.get("use", {}) and rng.random() < 0.5:
            assert allocator.settle(asked["id"], {"held": 0.25}) in ("settled", "repeated")
            self.told["held"] -= 0.75

    def keep_calling(self, urls, stop):
        with Client(self.rng.sample(urls, len(urls)), timeout=180) as client:
            while not stop.wait(0.02):
                self.call(client)


@pytest.mark.on_demand
def test_every_call_is_answered_and_charged_once(job, apache, tmp_path, record_property):
    problem = tmp_path / "problem.toml"
    problem.write_text(PROBLEM)
    early = Caller("early")
    with DurableAllocator(tmp_path / "state", problem) as server:
        for _ in range(500):
            early.call(server)
    assert job.ask("move", "--state", tmp_path / "state")["requests"] == 500

    run = job.run(problem).ready()
    callers = [Caller(name) for name in range(CALLERS)]
    stop = threading.Event()
    with contextlib.ExitStack() as stack:
        fronts = [stack.enter_context(Front(job, "--retry-seconds", 200)) for _ in range(2)]
        urls = [front.url for front in fronts]
        pool = stack.enter_context(ThreadPoolExecutor(CALLERS))
        stack.callback(stop.set)
        calling = [pool.submit(caller.keep_calling, urls, stop) for caller in callers]

        def until(condition, what):
            wait_for(lambda: [x.result() for x in calling if x.done()] or condition(), what)

        def flowing():
            before = [caller.calls + 10 for caller in callers]
            until(lambda: all(x.calls > n for x, n in zip(callers, before, strict=True)), "calls")

        flowing()
        fronts[0].kill()
        flowing()
        fronts[0].start()
        run.logged("spare is ready")
        run.kill("shard 1")
        flowing()
        run.end()
        run = job.run(problem, shards=3).ready()
        flowing()
        for front in fronts:
            front.process.terminate()
            assert front.process.wait(60) == 0
            flowing()
            front.start()
        apache.kill()
        apache.start()
        flowing()
        with Client(urls) as client:
            until(lambda: client.spend["tight"] >= BUDGET, "the budget to be spent")
            flowing()
            stop.set()
            for each in calling:
                each.result()
            status = client.status()

    callers.append(early)
    assert status["spend"] == sum((caller.told for caller in callers), Counter())
    assert status["spend"]["tight"] == BUDGET
    assert status["requests"] == sum(caller.calls for caller in callers)
    assert "holds_unknown" not in status["counts"]
    assert job.ask("audit")["clean"]
    record_property("slowest_call_s", max(caller.slowest_s for caller in callers))


@pytest.mark.on_demand
@pytest.mark.parametrize("library", ["confluent", "kafka-python"])
def test_a_job_that_does_not_answer_gives_a_503_and_a_later_retry_is_charged_once(
    library, job, tmp_path
):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    run = job.run(tmp_path / "problem.toml", "--client", library, shards=1).ready()

    def refusal(asked):
        answer = httpx2.post(f"{url}/decide", json=asked, timeout=60, trust_env=False)
        assert (answer.status_code, answer.headers["retry-after"]) == (503, "1")
        return answer.json()["cause"]

    with Front(job, "--client", library) as front, Client(url := front.url) as client:
        asked = request("q", (1, {"held": 2}), user="ann")
        with frozen(run.process.pid, run.pid("shard 0")):
            assert "may still act on this" in refusal(asked)
        assert client.decide(asked)["option"] == "a"
        assert (client.void("nobody"), client.settle("q", {"held": 1})) == ("unknown", "settled")
        client.adjust("held", 2)
        run.stop()
        wait_for(lambda: front.call("/health")[0] == 503, "the front to notice")
        bounds = job.store.request_bounds()
        assert "is not running" in refusal(request("r", (1, {"held": 2})))
        assert (job.store.request_bounds(), front.call("/live")[0]) == (bounds, 200)
        assert (client.spend["held"], client.status()["counts"]["retries"]) == (3, 1)


@pytest.mark.on_demand
def test_the_way_up_prints_what_the_manual_says(job, apache, tmp_path):
    page = (ROOT / "docs/front.md").read_text()
    (script,), (expected,) = (
        re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
        for language in ("sh", "text")
    )
    settings = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "BROKER": apache.bootstrap,
        "JOB": job.name,
        "PORT": str(free_port()),
        "no_proxy": "127.0.0.1",
    }
    words = ["bash", "-ec", f"trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}"]
    printed = subprocess.check_output(
        words, cwd=tmp_path, env=os.environ | settings, text=True, timeout=600
    )
    assert printed.replace(job.name, "ads") == expected
