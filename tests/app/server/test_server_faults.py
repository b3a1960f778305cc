"""A real server that is killed, or whose files cannot grow."""

import http.client
import itertools
import random
import resource
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.requests import request
from tests.servers import Server


def answered(server, path, body):
    """The answer that a client gets in the end, if it tries again after any failure."""
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        try:
            status, answer = server.call(path, body)
        except (OSError, http.client.HTTPException, ValueError):
            status = 503
        if status != 503:
            assert status == 200, answer
            return answer
        time.sleep(0.05)
    raise TimeoutError(path)


@pytest.mark.parametrize(
    "kills",
    [pytest.param(3, marks=pytest.mark.slow), pytest.param(50, marks=pytest.mark.on_demand)],
)
def test_through_kills_the_charges_are_the_answers_and_a_budget_is_spent_exactly(kills, tmp_path):
    budget, stop = 100 * kills, threading.Event()
    (tmp_path / "problem.toml").write_text(f"""
        horizon = {1000 * kills}
        [resources]
        tight = {{ budget = {budget}, pacing = "asap" }}
        paced = {budget}
        held = {{ budget = inf, hold_seconds = 3600 }}
    """)

    def client(name):
        rng, told, seen = random.Random(name), Counter(), []
        for number in itertools.count():
            names = rng.sample(["tight", "paced", "held"], rng.choice([1, 2]))
            asked = request(f"{name}-{number}", *((rng.uniform(1, 2), {x: 1}) for x in names))
            seen.append((asked, answer := answered(server, "/decide", asked)))
            told.update(answer.get("use", {}))
            if "held" in answer.get("use", {}) and rng.random() < 0.5:
                event = {"settle": asked["id"], "use": {"held": 0.25}}
                assert answered(server, "/settle", event)["outcome"] in ("settled", "repeated")
                told["held"] -= 0.75
            if stop.is_set() and names == ["tight"] and answer["option"] is None:
                return told, seen

    with Server(tmp_path, tmp_path / "problem.toml") as server, ThreadPoolExecutor(8) as pool:
        clients, rng = [pool.submit(client, name) for name in range(8)], random.Random(0)
        try:
            for _ in range(kills):
                time.sleep(rng.uniform(0.05, 0.5))
                server.kill()
                server.start()
        finally:
            stop.set()
        told = sum((each.result()[0] for each in clients), Counter())
        seen = [pair for each in clients for pair in each.result()[1]]
        for asked, answer in rng.sample(seen, 200):
            assert answered(server, "/decide", asked) == answer
        status = server.call("/status")[1]
    print(f"{len(seen):,} requests, {kills} kills: {status['spend']}")
    assert (status["spend"], status["requests"]) == (told, len(seen))
    assert told["tight"] == budget >= told["paced"]


@pytest.mark.slow
def test_periods_user_caps_overruns_adjustments_and_removals_survive_a_kill(tmp_path):
    (tmp_path / "problem.toml").write_text("""
        policy = "greedy"
        [resources]
        gone = 1
        tokens = { budget = inf, minute_cap = 2, weekly_cap = 3 }
        ads = { budget = inf, user_cap = 1, user_cap_seconds = 3600 }
        dollars = { budget = inf, monthly_cap = 10, hold_seconds = 600, overrun = "bill" }
    """)
    numbers, refund = itertools.count(), {"id": "refund", "resource": "dollars", "adjust": -2}

    def wins(name, minute=0, user="ann"):
        keys = {"time": f"2026-03-02T12:{minute:02}:00Z", "user": user}
        asked = request(next(numbers), (1, {name: 1}), **keys)
        return answered(server, "/decide", asked)["option"] is not None

    with Server(tmp_path, tmp_path / "problem.toml") as server:
        assert all(map(wins, ["dollars", "dollars", "tokens", "tokens", "ads", "gone"]))
        answered(server, "/settle", {"settle": 0, "use": {"dollars": 10}})
        answered(server, "/adjust", refund)
        answered(server, "/edit", {"resource": "gone", "remove": True})
        server.kill()
        server.start()
        answered(server, "/adjust", refund)
        assert server.call("/status")[1]["spend"] == {"tokens": 2, "ads": 1, "dollars": 9}
        assert [wins("tokens", minute) for minute in (0, 1, 2)] == [False, True, False]
        assert [wins("ads", 2, user) for user in ("ann", "bob")] == [False, True]
        assert [wins("dollars", 2), wins("dollars", 2)] == [True, False]
        assert answered(server, "/void", {"void": 1})["outcome"] == "voided"
    assert "ann" not in server.log.read_text().replace("cannot", "")


@pytest.mark.slow
def test_a_full_disk_refuses_decisions_loses_none_and_passes(tmp_path):
    (tmp_path / "problem.toml").write_text('policy = "greedy"\nresources = { x = inf }')
    asked = (request(number, (1, {"x": 1})) for number in itertools.count())

    def limit(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def fill():
        limit((server.state / "journal.sqlite-wal").stat().st_size + 50_000)
        statuses = (server.call("/decide", each)[0] for each in itertools.islice(asked, 5000))
        return sum(1 for _ in itertools.takewhile((200).__eq__, statuses))

    with Server(tmp_path, tmp_path / "problem.toml") as server:
        told = fill()
        status, answer = server.call("/decide", next(asked))
        assert (status, "cannot take changes now: disk" in answer["cause"]) == (503, True)
        assert [server.call(path)[0] for path in ("/health", "/live", "/metrics")] == [
            503,
            200,
            200,
        ]
        limit(resource.RLIM_INFINITY)
        answered(server, "/decide", next(asked))
        assert server.call("/status")[1]["spend"] == {"x": told + 1}
        told += 1 + fill()
        server.kill()
        server.start()
        assert server.call("/status")[1]["spend"] == {"x": told}
