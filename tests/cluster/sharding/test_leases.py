from datetime import date

import numpy as np
import pytest

from shadowprice.stream.messages.decode import micro_batches
from tests.cluster.recovery.memory_job import DAY, NOON, MemoryJob, bid, bids, problem
from tests.cluster.recovery.simulator import audit

TODAY = date(2026, 3, 1).toordinal()


@pytest.mark.parametrize("policy", ["greedy", "adaptive"])
def test_a_budget_of_ten_under_a_burst_on_eight_shards_is_spent_exactly(policy):
    job = MemoryJob(problem({"a": 10}, policy=policy, horizon=400), shards=8)
    assert sum(job.serve(at % 8, bids(10, a=1)) for at in range(48)) == 10
    assert job.spend() == {"a": 10}


@pytest.mark.parametrize("shard", [0, 7])
def test_a_budget_worth_one_bid_is_won_by_the_first(shard):
    job = MemoryJob(problem({"a": 2.5}), shards=8)
    assert [job.serve(at, [bid("q", a=2.5)]) for at in (shard, 3, shard)] == [1, 0, 0]


def test_shards_serve_from_their_leases_while_the_dual_is_away():
    job = MemoryJob(problem({"a": 100}), shards=2)
    job.serve(0, bids(1, a=1))
    job.serve(1, bids(1, a=1))
    job.rounds()
    job.dual = None
    won = [job.serve(at, bids(100, a=1)) for at in (0, 1)]
    assert all(10 <= each < 49 for each in won)
    job.new_dual()
    job.rounds()
    assert sum(job.serve(at, bids(100, a=1)) for at in (0, 1, 0)) == 98 - sum(won)


@pytest.mark.parametrize("cap", ["hourly_cap", "daily_cap", "monthly_cap"])
def test_a_cap_is_leased_as_a_budget_is(cap):
    job = MemoryJob(problem({"a": {"budget": 10_000, cap: 100}}), shards=2)
    job.serve(0, bids(1, a=1))
    job.serve(1, bids(1, a=1))
    job.rounds()
    job.dual = None
    assert all(10 <= job.serve(at, bids(100, a=1)) < 49 for at in (0, 1))


def test_a_lone_shard_needs_no_loans():
    job = MemoryJob(problem({"a": {"budget": 100, "daily_cap": 3}, "b": 1}))
    job.serve(0, bids(1, b=0))
    job.rounds()
    job.dual = None
    assert [job.serve(0, bids(5, a=1)), job.serve(0, bids(5, b=1))] == [3, 1]


def test_a_lease_from_a_raise_that_a_shard_never_saw_does_not_outlast_the_cut():
    job = MemoryJob(problem({"a": 10}), shards=2)
    job.apply(resource="a", budget=1000)
    job.shards[0].shard._send({0: (np.array([0]), np.array([500 * 10**6]))})
    job.apply(resource="a", budget=10)
    job.new_dual()
    for durable in [job.shards[0]] * 3 + [job.shards[1]] * 3:
        durable.shard.exchange()
    assert job.dual.confirmation().revision == job.coordinator.job.revision
    job.dual = None
    assert job.serve(0, bids(50, a=1)) <= 10


def test_a_new_daily_cap_counts_what_a_slower_shard_spent_before_it_heard():
    job = MemoryJob(problem({"a": 1000, "b": {"budget": 9, "daily_cap": 1}}), shards=2)
    job.serve(0, bids(1, a=1))
    job.rounds()
    job.apply(resource="a", daily_cap=20)
    job.shards[0].shard.exchange()
    job.shards[0].shard.exchange()
    lagging = job.dual
    job.dual = None
    assert job.serve(1, bids(30, a=1)) == 30
    job.dual = lagging
    job.shards[1].shard.exchange()
    job.dual = None
    assert job.serve(0, bids(30, a=1)) == 0


def test_an_edit_of_one_resource_does_not_hold_up_the_days_of_the_others():
    job = MemoryJob(problem({"a": {"budget": 100, "daily_cap": 5}, "b": 1}), shards=2)
    job.apply(resource="b", budget=2)
    assert job.serve(0, bids(9, a=1)) == 5


def test_a_first_daily_cap_that_arrives_amid_a_parcel_applies_from_the_next():
    job = MemoryJob(problem({"a": 100}))
    durable = job.shards[0]
    (early,) = micro_batches(job.send(0, bids(10, a=1)), durable.problem)
    (late,) = micro_batches(job.send(0, bids(10, "r", a=1)), durable.problem)
    job.apply(resource="a", daily_cap=3)
    durable.process(0, early)
    durable.process(0, late)
    durable.commit()
    days = [answer.get("day") for answer in job.answers() if answer["option"]]
    assert days == [None] * 10 + ["2026-03-01"] * 3
    assert job.spend(TODAY) == {"a": 3}
    job.rounds()
    assert audit(job.log)["findings"] == []


def test_the_dual_outlives_a_gap_longer_than_the_days_it_keeps():
    job = MemoryJob(problem({"a": {"budget": 100, "daily_cap": 2}}), shards=2)
    for day in (0, 20, 40):
        assert job.serve(0, bids(5, a=1), NOON + day * DAY) == 2
        job.rounds()
    assert job.spend() == {"a": 6}
