"""One day's books, as a saved allocator 3, a durable folder 2 and a state topic 3 keep them.

`ad` has a budget of 20, holds of an hour, and a cap of 3 for each user. Ann holds 2, and Bob was
billed 0.5 of 1. It was adjusted by 4. `paced` has spent 3 of 10, and `added` came later, paused.
"""

import shutil
from pathlib import Path

import pytest

from shadowprice import Allocator, DurableAllocator
from tests.cluster.recovery.memory_job import NOON, MemoryJob, bid, problem
from tests.cluster.recovery.test_state import sample

SAMPLES = Path(__file__).parents[1] / "samples"
FILED = {"ad": {"budget": 20, "hold_seconds": 3600, "user_cap": 3, "pacing": "asap"}, "paced": 10}
SPEND = {"ad": 6.5, "paced": 3, "added": 0}


def dear(name, user, **use):
    options = [{"id": "ad", "reward": 1000, "use": use}]
    return {"id": name, "time": NOON + 100, "user": user, "options": options}


def check(allocator):
    assert (allocator.spend, allocator.held["ad"]) == (SPEND, 2)
    assert allocator.prices["paced"] == pytest.approx(1.026959)
    assert allocator.decide(dear("paused", "cy", added=1))["option"] is None
    assert allocator.decide(dear("capped", "ann", ad=2))["option"] is None
    assert (allocator.void("open"), allocator.void("billed")) == ("voided", "repeated")
    assert allocator.decide(dear("freed", "ann", ad=3))["option"] == "ad"


def test_a_saved_allocator_of_format_three_opens_whole():
    check(Allocator.load(SAMPLES / "allocator-3.bin"))


def test_a_folder_of_format_two_opens_whole_as_a_crash_left_it(tmp_path):
    with DurableAllocator(shutil.copytree(SAMPLES / "durable-2", tmp_path / "state")) as allocator:
        check(allocator)


def test_a_state_topic_of_format_three_opens_whole():
    job = MemoryJob(problem(FILED, policy="adaptive"), log=sample(SAMPLES / "state-3.json"))
    assert job.dual.standing().spend.tolist() == list(SPEND.values())
    assert job.dual.standing().prices[1] == pytest.approx(47.794719)
    assert job.coordinator.sample.size == 2
    assert job.serve(0, [bid("paused", added=1), dear("capped", "ann", ad=2)], NOON + 100) == 0
    assert job.serve(0, [{"void": "open"}, dear("freed", "ann", ad=3)], NOON + 100) == 1
