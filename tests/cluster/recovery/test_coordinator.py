import math

import numpy as np
import pytest

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.history import thin
from shadowprice.cluster.recovery.shard_state import Superseded
from shadowprice.stream.messages.json import convert, to_requests
from tests.cluster.recovery.memory_job import MemoryJob, bid, bids, problem
from tests.cluster.recovery.memory_log import TOPICS, Fault


def test_a_restart_with_another_file_and_shard_count_keeps_spend_offsets_and_edits():
    job = MemoryJob(problem({"a": 10, "b": 10}), shards=3)
    for partition in range(3):
        job.serve(partition, bids(2, a=1, b=0.5))
    job.edit(resource="b", budget=4)
    job.edit(resource="live", add=True, budget=1)
    job = MemoryJob(problem({"c": 5, "b": 10, "a": 8}), shards=2, log=job.log)
    budgets = {each.name: each.budget for each in job.coordinator.problem.resources}
    assert budgets == {"a": 8, "b": 4, "live": 1, "c": 5}
    assert job.spend() == {"a": 6, "b": 3, "live": 0, "c": 0}
    assert [each.offsets for each in job.shards] == [{0: 2, 2: 2}, {1: 2}]
    assert job.serve(1, bids(5, a=1)) == 2


@pytest.mark.parametrize(
    ("changed", "named"),
    [
        (problem({"a": 10}), "has resource 'b' and this file does not"),
        (
            problem({"a": {"budget": 10, "decimals": 2}, "b": 1}),
            "decimals is 6 and cannot become 2",
        ),
        (problem({"a": 10, "b": 1}, timezone="Asia/Tokyo"), "UTC and this file says Asia/Tokyo"),
    ],
)
def test_a_refused_file_names_the_difference_and_leaves_the_run_alone(changed, named):
    job = MemoryJob(problem({"a": 10, "b": 1}))
    with pytest.raises(InputError, match=named):
        MemoryJob(changed, log=job.log)
    job.coordinator.save(0.0)
    assert job.serve(0, bids(1, a=1)) == 1


def test_the_history_follows_the_jobs_order_of_resources():
    job, filed = MemoryJob(problem({"a": 1, "b": 1})), problem({"b": 1, "a": 1})
    past = convert("history", bid("q", b=1, gone=1), filed.zone)
    filed.history = thin([to_requests([past], filed.index).batch])
    live = MemoryJob(filed, log=job.log).coordinator.problem
    np.testing.assert_array_equal(live.history.requests.resource, [live.index["b"], -1])


def test_a_second_run_stops_the_first():
    old = MemoryJob(problem({"a": 10}))
    new = MemoryJob(problem({"a": 10}), log=old.log)
    with pytest.raises(Fault):
        old.serve(0, bids(1, a=1))
    with pytest.raises(Superseded, match="another run has taken over job job"):
        old.coordinator.reclaim()
    new.coordinator.save(0.0)
    assert new.spend() == {"a": 0}


def test_an_edit_that_is_not_committed_is_not_passed_on():
    job = MemoryJob(problem({"a": 10}))
    job.store.doubts = lambda: True
    with pytest.raises(Fault):
        job.apply(resource="a", budget=99)
    assert (job.coordinator.job.revision, job.coordinator.job.pending) == (1, [])
    assert job.coordinator.problem.resources[0].budget == 10


def test_a_repeated_edit_is_answered_and_does_not_undo_a_later_one():
    job = MemoryJob(problem({"a": 10}))
    for identity, budget in (("x", 20), ("y", 3), ("x", 20)):
        job.edit(identity, resource="a", budget=budget)
    answers = [each for each in job.answers(TOPICS.control) if "ack" in each]
    assert [(each["ack"], each["revision"]) for each in answers] == [("x", 2), ("y", 3), ("x", 3)]
    assert job.serve(0, bids(9, a=1)) == 3


@pytest.mark.parametrize("identity", [None, ""])
def test_edits_without_an_id_are_not_taken_for_each_other(identity):
    job = MemoryJob(problem({"a": 10}))
    job.edit(identity, resource="a", budget=20)
    job.edit(identity, resource="a", budget=3)
    assert job.serve(0, bids(9, a=1)) == 3


def test_former_caps_are_bounded_and_keep_the_highest():
    job = MemoryJob(problem({"a": 10})).coordinator.job
    for day in range(1, 101):
        job.retire_cap("a", day, math.inf if day == 3 else 1.0)
    assert len(job.former_caps["a"]) == 64
    assert job.former_caps["a"][0] == [37, math.inf]
