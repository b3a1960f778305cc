"""A server's folder becomes a job, whose log is here in memory."""

import contextlib
import time

import pytest

from shadowprice import DurableAllocator, Failure, InputError, Problem
from shadowprice.durable import store as durable
from shadowprice.durable.folder import Folder
from shadowprice.durable.recording import Retention
from shadowprice.job.move import move
from shadowprice.job.stored import StoredJob
from shadowprice.problem import unwrap
from shadowprice.stream.kafka.adapters.kafka_python_keys import partition_of
from shadowprice.stream.tables.dialect import Dialect
from tests.cluster.recovery.memory_job import MemoryJob, bid, bids
from tests.cluster.recovery.memory_log import TOPICS, Fault, Log, Store
from tests.cluster.recovery.simulator import audit
from tests.requests import stream

FIRSTS = dict.fromkeys(range(3), 0)


def moved(path, log, store=None):
    with contextlib.closing(Folder(path)) as folder:
        return move(folder, store or Store(log), FIRSTS)


def test_spend_windows_edits_holds_and_users_go_on_in_the_job(tmp_path):
    resources = {
        "life": 10,
        "daily": {"budget": 99, "monthly_cap": 5},
        "cut": {"budget": 99, "monthly_cap": 9},
        "held": {"budget": 99, "hold_seconds": 600},
        "once": {"budget": 99, "user_cap": 1},
    }
    filed = Problem(resources, pacing="asap", policy="greedy")
    with DurableAllocator(tmp_path, filed) as server:
        for name in ("life", "daily", "cut", "held"):
            server.decide_many(bids(3, name, **{name: 1}))
        server.decide(bid("first", once=1) | {"user": "ann"})
        server.settle("held0", {"held": 4})
        server.adjust("life", 2, id="invoice")
        server.set("cut", budget=1, monthly_cap=1, paused=True)
        server.set("added", add=True, budget=2)
        spend = server.spend
    log = Log()
    result = moved(tmp_path, log)
    assert (result.requests, result.spend, result.held) == (13, spend, {"held": 2})
    assert StoredJob(log.changelogs(), TOPICS).view().unbilled == {"held": 3}

    job = MemoryJob(unwrap(filed, Dialect()), 2, log)
    now = time.time()
    job.edit("invoice", resource="life", adjust=2)
    names = ["life", "daily", "cut", "added"]
    won = {x: job.serve(1, bids(9, f"new-{x}", **{x: 1}), now) for x in names}
    assert won == {"life": 5, "daily": 2, "cut": 0, "added": 2}
    for partition in FIRSTS:
        users = [bid("x", once=1) | {"user": x} for x in ("ann", f"new-{partition}")]
        assert job.serve(partition, users, now) == 1
    job.serve(partition_of(b"held1", 3), [{"void": "held1"}], now)
    assert job.answers(TOPICS.settlements)[-1]["outcome"] == "voided"
    assert (job.spend()["held"], audit(job.log)["findings"]) == (2, [])


def test_the_job_begins_at_the_servers_prices(tmp_path):
    filed = Problem({"a": 300, "b": 200}, horizon=4000)
    with DurableAllocator(tmp_path, filed) as server:
        server.decide_many(stream(2000, ["a", "b"]))
        prices = list(server.prices.values())
    log = Log()
    moved(tmp_path, log)
    job = MemoryJob(unwrap(filed, Dialect()), 2, log)
    assert min(prices) > 0
    assert list(job.dual.standing().prices) == pytest.approx(prices, rel=0.02)
    assert job.dual.standing().requests == 2000


def test_the_charts_go_along_and_a_recording_is_said_to_stay(tmp_path):
    problem = unwrap(Problem({"a": 300}, pacing="asap", policy="greedy"), Dialect())
    retention = Retention(seconds=1e6, size=1e9)
    with contextlib.closing(durable.Store(tmp_path, problem, 60, retention)):
        pass
    with DurableAllocator(tmp_path) as server:
        server.decide_many(bids(3, "q", a=2))
    log = Log()
    assert "export --state" in moved(tmp_path, log).not_carried[-1]
    trace = StoredJob(log.changelogs(), TOPICS).view().trace
    assert (list(trace.names), trace.points[-1].spend.tolist()) == (["a"], [6])


def test_the_budgets_are_never_in_both_places(tmp_path):
    class Doubtful(Store):
        def doubts(self):
            return True

    filed = Problem({"a": 9}, pacing="asap")
    log = Log()
    with DurableAllocator(tmp_path, filed) as server:
        server.adjust("a", 4)
        with pytest.raises(Failure, match="is in use"):
            moved(tmp_path, log)
    with pytest.raises(Fault):
        moved(tmp_path, log, Doubtful(log))
    with pytest.raises(Failure, match="has been moved to job job"):
        DurableAllocator(tmp_path)
    assert moved(tmp_path, log).spend == {"a": 4}
    with pytest.raises(Failure, match="already"):
        moved(tmp_path, log)


def test_a_job_that_exists_is_left_alone_and_so_is_the_folder(tmp_path):
    filed = Problem({"a": 9}, pacing="asap", policy="greedy")
    DurableAllocator(tmp_path, filed).close()
    job = MemoryJob(unwrap(filed, Dialect()))
    with pytest.raises(InputError, match="only be moved into a new job"):
        moved(tmp_path, job.log)
    job.edit(resource="a", budget=5)
    assert job.answers(TOPICS.control)[-1]["status"] == "applied"
    DurableAllocator(tmp_path).close()
