"""The job's `pacing` is the default of its resources, wherever they come from."""

import pytest

from shadowprice import Allocator, DurableAllocator, InputError, Problem
from tests.cluster.recovery.memory_job import MemoryJob, problem
from tests.requests import request

RESOURCES = {"plain": 20, "paced": {"budget": 20, "pacing": "even"}}


def spent_at_once(allocator, names):
    """The resources whose budget goes within the first 25 of 10,000 requests that offer it."""
    for name in names:
        for at in range(25):
            allocator.decide(request(f"{name}{at}", (1 + at * 7 % 5, {name: 1})))
    return [name for name in names if allocator.spend[name] == 20]


def test_it_holds_for_resources_added_live_and_after_a_save(tmp_path):
    one = Allocator(Problem(RESOURCES, horizon=10_000, pacing="asap"))
    one.set("added", add=True, budget=20)
    one.save(tmp_path / "saved")
    for each in (one, Allocator.load(tmp_path / "saved")):
        assert spent_at_once(each, ["plain", "paced", "added"]) == ["plain", "added"]


def test_an_edit_or_a_changed_file_changes_it_for_resources_without_their_own(tmp_path):
    one = Allocator(Problem(RESOURCES, horizon=10_000))
    one.set(pacing="asap")
    assert spent_at_once(one, list(RESOURCES)) == ["plain"]
    with DurableAllocator(tmp_path, Problem(RESOURCES, horizon=10_000)) as one:
        one.set("added", add=True, budget=20)
    with DurableAllocator(tmp_path, Problem(RESOURCES, horizon=10_000, pacing="asap")) as one:
        assert spent_at_once(one, ["plain", "paced", "added"]) == ["plain", "added"]


def test_a_kafka_jobs_shards_follow_it():
    filed = problem(RESOURCES, pacing="asap")
    job = MemoryJob(filed)
    job.edit(resource="added", add=True, budget=20)
    for each in (job, MemoryJob(filed, log=job.log)):
        assert [x.asap for x in each.shards[0].problem.resources] == [True, False, True]


def test_plain_limits_need_no_span_and_a_wrong_word_is_refused(caplog):
    Allocator(Problem({"x": 1}, pacing="asap"))
    assert caplog.messages == []
    with pytest.raises(InputError, match="unknown pacing 'fast'"):
        Problem({"x": 1}, pacing="fast")
