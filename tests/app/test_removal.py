"""A removed resource leaves its position vacant for a while, and nobody can tell."""

from shadowprice import Allocator, Problem
from tests.cluster.recovery.memory_job import DAY, NOON, bid

KEYS = {"budget": 10, "hold_seconds": 600, "user_cap": 2, "pacing": "asap"}


def test_names_come_and_go_while_holds_and_counts_stay(tmp_path):
    allocator = Allocator(Problem({"first": KEYS, "kept": KEYS}), "greedy")
    allocator.decide(bid("open", kept=2) | {"time": NOON, "user": "u"})
    name = "first"
    for turn in range(250):
        request = {"time": NOON, "user": "u"}
        assert allocator.decide(bid(f"q{turn}", **{name: 2}) | request)["option"]
        allocator.settle(f"q{turn}")
        allocator.remove(name)
        assert allocator.decide(bid("gone", **{name: 1}) | request)["reason"] == "unknown_resource"
        name = f"c{turn % 2}"
        allocator.set(name, add=True, **KEYS)
        if turn % 100 == 1:
            allocator.save(tmp_path / "saved")
            allocator = Allocator.load(tmp_path / "saved")
            assert list(allocator.status()["resources"]) == ["kept", name]
        assert (allocator.spend, allocator.held) == ({"kept": 2, name: 0},) * 2
    assert len(allocator._dispatcher.processor.problem.names) < 110
    assert allocator.decide(bid("capped", kept=1) | request)["limit"] == "user_cap"
    assert allocator.void("open").record["released"] == [{"resource": "kept", "amount": 2}]


def test_a_cap_added_later_counts_late_requests_on_their_own_day():
    keys = {"budget": 100, "hold_seconds": 10 * DAY, "pacing": "asap"}
    allocator = Allocator(Problem({f"c{at}": keys for at in range(500)}), "greedy")
    midnight = NOON + DAY / 2
    times = [midnight + 10 - 20 * (at % 3 == 1) for at in range(30)]
    allocator.decide_batch([bid(f"q{at}", c7=1) | {"time": x} for at, x in enumerate(times)])
    allocator.void("q1")
    allocator.set("c7", daily_cap=21)
    for time, left in ((midnight - 10, 12), (midnight + 10, 1)):
        assert not allocator.decide(bid("over", c7=left + 1) | {"time": time})["option"]
        assert allocator.decide(bid("fits", c7=left) | {"time": time})["option"]
