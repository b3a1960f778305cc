"""Whole jobs through the command line, from the first request to the audit."""

import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pyarrow as pa
import pytest
from kafka import TopicPartition

import shadowprice
from shadowprice.job.status import status_of
from shadowprice.stream.kafka.local_broker import free_port
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.kafka.topics import Outgoing
from tests import three_days
from tests.cluster.ray.scenarios import (
    decide,
    drained,
    living,
    records,
    request,
    send,
    write_problem,
)
from tests.jobs import COMMAND, PATIENCE_S, Job, wait_for
from tests.stream.kafka.support import admin

ROOT = Path(__file__).parents[3]


@pytest.mark.on_demand
def test_real_traffic_earns_what_replay_does(job, cases, record_property):
    case = cases / "adx-pub3"
    log, problem = case / "log.parquet", case / "problem.toml"
    optimum = json.loads((case / "reference.json").read_text())["optimum"]
    job.start("feed", log).finish()
    status = job.ask("run", "--problem", problem, "--shards", 2, "--until-drained")

    decisions = [json.loads(record.value) for record in records(job, "decisions")]
    assert len(decisions) == len({each["request"] for each in decisions}) == 100_000
    for name, resource in status["resources"].items():
        assert sum(each.get("use", {}).get(name, 0) for each in decisions) <= resource["budget"]
    ratio = sum(each.get("reward", 0) for each in decisions) / optimum
    record_property("ratio", ratio)
    replayed = shadowprice.replay(log, problem, optimum=False)["reward"] / optimum
    assert ratio >= max(0.985, replayed - 0.005)


@pytest.mark.on_demand
def test_three_days_with_a_kill_in_the_middle(job, apache, tmp_path, record_property):
    log, problem, events = three_days.write(tmp_path, requests := 20_000)
    run = job.run(problem).ready()
    feed = job.start("feed", log, "--events", events)
    run.logged('edit .*"paused":true')
    run.kill("shard 0")
    feed.finish()
    status, audit = drained(job), job.ask("audit")
    assert (audit["clean"], audit["decisions"]) == (True, requests)
    cap, budgets = three_days.limits(requests)
    shares = {
        name: status["spend"][name] / x for name, x in (budgets | {"capped": 3 * cap}).items()
    }
    record_property("delivered", shares)
    assert all(0.97 <= share <= 1 for share in shares.values()), shares


@pytest.mark.on_demand
def test_a_burst_on_eight_shards_spends_a_budget_of_ten_exactly(job):
    problem = write_problem(job, 'policy = "greedy"', {"ten": 10, "one": 1})
    job.run(problem, "--partitions", 8, shards=8).ready()
    burst = [request(number, {"ten": 1}) for number in range(4000)]
    decisions = decide(job, *burst, request("last", {"one": 1}), partitions=range(8))
    assert sum(each["option"] is not None for each in decisions) == 11
    assert job.ask("audit")["spend"] == {"ten": 10, "one": 1}


@pytest.mark.on_demand
def test_a_job_that_was_down_while_things_happened(job, apache):
    problem = write_problem(job, 'policy = "greedy"', {"money": 100})
    run = job.run(problem, shards=1).ready()
    decide(job, *[request("early", {"money": 1})] * 5)
    family = run.family()
    os.killpg(run.process.pid, signal.SIGINT)
    run.finish()
    assert living(family) == []

    send(job, [request("late", {"money": 1})] * 10)
    status = job.ask("status")
    assert (status["running"], status["spend"], status["lag"]["0"]) == (False, {"money": 5}, 10)
    queued = job.start("set", "money", "--budget", 7, "--wait", 0.1)
    queued.finish(1)
    assert "the edit stays queued" in queued.log

    with admin(job.store.connection) as client:
        client.delete_records({TopicPartition(job.store.topics.requests, 0): 8})
    refused = job.run(problem, shards=1)
    refused.finish(1)
    assert re.search("offsets 5 to 7 were deleted unread.*--skip-lost\n$", refused.log)
    status = job.ask("run", "--problem", problem, "--skip-lost", "--until-drained")
    assert (status["requests"], status["spend"], status["counts"]["lost"]) == (12, {"money": 7}, 3)
    assert job.ask("audit")["lost"] == 3

    last = records(job, "decisions")[-1]
    with Sender(job.store.connection) as sender:
        sender.send(Outgoing(last.topic, last.partition, last.key, last.value, last.headers))
    assert job.ask("audit", code=1)["faults"]["doubled"] == 1


@pytest.mark.on_demand
def test_sigterm_ends_a_run_whose_broker_is_down(job, apache):
    run = job.run(write_problem(job, 'policy = "greedy"', {"money": 1}), shards=1).ready()
    family = run.family()
    apache.kill()
    began = time.monotonic()
    run.process.terminate()
    run.finish(1)
    assert time.monotonic() - began < 60
    assert "stopped without a last commit" in run.log.splitlines()[-1]
    assert living(family) == []


@pytest.mark.on_demand
def test_a_run_whose_own_ray_node_dies_says_so_and_ends(job):
    run = job.run(write_problem(job, 'policy = "greedy"', {"money": 1}), shards=1).ready()
    family = run.family()
    (raylet,) = (process for process in family if process.name() == "raylet")
    raylet.kill()
    run.finish(1)
    assert "the Ray node of this process has died" in run.log.splitlines()[-1]
    wait_for(lambda: not living(family), "its Ray to end")


@pytest.mark.on_demand
def test_a_password_stays_out_of_logs_state_and_ray(secure_broker, tmp_path):
    with Job(secure_broker.bootstrap, tmp_path, secure_broker.properties) as job:
        run = job.run(write_problem(job, 'policy = "greedy"', {"money": 1}), shards=1).ready()
        assert decide(job, request("q", {"money": 1}))[0]["option"] == "only"
        session = psutil.Process(run.process.pid).children()[0].environ()["RAY_TMPDIR"]
        files = [path for path in Path(session).rglob("*") if path.is_file()]
        assert any(path.name.startswith("worker-") for path in files)
        places = [path.read_bytes() for path in files]
        places += [" ".join(process.cmdline()).encode() for process in run.family()]
        packed = (pa.BufferReader(record.value[10:]) for record in records(job, "state"))
        places += [pa.CompressedInputStream(each, "zstd").read() for each in packed]
        run.stop()
        assert not any(secure_broker.password.encode() in x for x in (*places, run.log.encode()))


@pytest.mark.on_demand
def test_replay_on_ray_earns_what_it_does_in_process(tmp_path):
    log, problem, events = three_days.write(tmp_path, 3000)
    words = ["replay", log, "--problem", problem, "--events", events, "--shards", "2", "--json"]

    def replay(*more):
        command = [*COMMAND, *words, "--no-optimum", *more]
        return json.loads(subprocess.check_output(command, timeout=PATIENCE_S))

    on_ray, in_process = replay("--ray"), replay()
    assert on_ray["requests"] == 3000
    assert on_ray["reward"] > 0.95 * in_process["reward"]


def test_the_operators_day_runs_as_written(job, apache, tmp_path):
    page = (ROOT / "docs/operating.md").read_text()
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    settings = {
        "PATH": f"{Path(COMMAND[0]).parent}{os.pathsep}{os.environ['PATH']}",
        "BROKER": apache.bootstrap,
        "JOB": job.name,
        "PORT": str(free_port()),
        "no_proxy": "127.0.0.1",
    }
    shell = subprocess.run(
        ["bash", "-ec", f"trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}"],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE_S,
    )
    assert shell.returncode == 0, shell.stdout + shell.stderr
    printed = iter(shell.stdout.replace(job.name, "ads").splitlines())
    for block in re.findall(r"^```text\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        for line in block.splitlines():
            assert line in printed, f"{line!r} is not next in:\n{shell.stdout}"


@pytest.mark.on_demand
def test_weeks_of_daily_caps_with_a_kill_earn_what_replay_does(job, apache, cases, record_property):
    case = cases / "weeks-caps"
    log, problem = case / "log.parquet", case / "problem.toml"
    optimum = json.loads((case / "reference.json").read_text())["optimum"]
    job.start("feed", log).finish()
    killed = job.run(problem).ready()
    wait_for(lambda: status_of(job.store)["requests"] > 100_000, "half of the requests", 0.5)
    family = killed.family()
    killed.process.kill()
    wait_for(lambda: not living(family), "the killed run's Ray to end")
    assert status_of(job.store)["requests"] < 200_000
    assert job.store.read().entries("sample")
    job.ask("run", "--problem", problem, "--shards", 2, "--until-drained")

    audit = job.ask("audit")
    assert (audit["clean"], audit["decisions"]) == (True, 210_000)
    replayed = shadowprice.replay(log, problem, optimum=False)["reward"] / optimum
    record_property("ratios", (audit["reward"] / optimum, replayed))
    assert audit["reward"] / optimum >= replayed - 0.005
