"""A durable allocator among several processes and threads."""

import os
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import pytest

from shadowprice import DurableAllocator, Failure, Problem
from shadowprice.algos.policies.adaptive.policy import Adaptive
from shadowprice.durable import retries
from shadowprice.durable.folder import Folder
from tests.app.durable.folders import PLAIN, unit, until
from tests.requests import account, stream


def test_a_second_process_is_refused_by_name_and_so_is_a_forked_one(tmp_path):
    code = f"""if True:
        import os, sys, shadowprice as s
        one = s.DurableAllocator({str(tmp_path)!r}, s.Problem({{"x": 9}}, horizon=9), "greedy")
        if not os.fork():
            try:
                one.spend
            except s.Failure as error:
                sys.exit(print(error))
        os.wait()
        one.decide({unit("after the child has gone")})
        if os.fork():
            print("ready", flush=True)
        sys.stdin.read()
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as owner:
        assert f"process {owner.pid}, from which this one was forked" in owner.stdout.readline()
        assert owner.stdout.readline() == "ready\n"
        with pytest.raises(Failure, match=f"{tmp_path} is in use by process {owner.pid} "):
            DurableAllocator(tmp_path)
        owner.kill()
        owner.wait()
        # Its second child lives on.
        with DurableAllocator(tmp_path) as one:
            assert one.spend == {"x": 1}
            with pytest.raises(Failure, match=f"process {os.getpid()} "):
                DurableAllocator(tmp_path)
    with pytest.raises(Failure, match="closed"):
        one.decide(unit("late"))


def gated(monkeypatch, owner, name, error=None):
    """Make a function wait for `open`, and then fail once if there is an error."""
    gate = SimpleNamespace(reached=threading.Event(), open=threading.Event(), calls=0)
    real = getattr(owner, name)

    def held_up(*arguments):
        gate.calls += 1
        gate.reached.set()
        assert gate.open.wait(60)
        if error and gate.calls == 1:
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, name, held_up)
    return gate


@pytest.mark.parametrize("error", [None, sqlite3.OperationalError("database or disk is full")])
def test_callers_and_retries_wait_for_a_shared_commit_and_fail_with_it(
    error, tmp_path, monkeypatch
):
    with DurableAllocator(tmp_path, PLAIN) as one, ThreadPoolExecutor(10) as pool:
        one.decide(unit("before"))
        gate = gated(monkeypatch, Folder, "append", error)
        calls = [pool.submit(one.decide, unit(0))]
        assert gate.reached.wait(60)
        calls.append(pool.submit(one.decide, unit(0)))
        until(lambda: one._store.read(lambda state: state.retries))
        calls += [pool.submit(one.decide, unit(at)) for at in range(1, 9)]
        until(lambda: one.spend == {"x": 10})
        assert not any(call.done() for call in calls)
        gate.open.set()
        assert {type(call.exception()) for call in calls} == {Failure if error else type(None)}
        until(one._store.healthy)
        assert (gate.calls, one.spend) == ((1, {"x": 1}) if error else (2, {"x": 10}))
        one.decide(unit(0))
        assert one.spend == {"x": 2 if error else 10}


def test_a_call_that_is_interrupted_after_its_charge_leaves_none(tmp_path):
    with DurableAllocator(tmp_path, PLAIN) as one:
        interrupt = mock.patch.object(retries.RetryWindow, "add", side_effect=KeyboardInterrupt)
        with interrupt, pytest.raises(KeyboardInterrupt):
            one.decide(unit("q"))
        until(one._store.healthy)
        assert one.spend == {"x": 0}


@pytest.mark.parametrize(("owner", "name"), [(Adaptive, "solve"), (Folder, "write_snapshot")])
def test_answers_go_on_while_a_program_or_a_snapshot_takes_long(owner, name, tmp_path, monkeypatch):
    requests = stream(1500, ["x"])
    with DurableAllocator(tmp_path, Problem({"x": 100}, horizon=2000)) as one:
        gate = gated(monkeypatch, owner, name)
        answers = one.decide_many(requests[:200])
        assert gate.reached.wait(60)
        answers += one.decide_many(requests[200:])
        assert gate.calls == 1
        gate.open.set()
    with DurableAllocator(tmp_path) as one:
        assert one.spend["x"] == float(account(requests, [x["option"] for x in answers])[1]["x"])
