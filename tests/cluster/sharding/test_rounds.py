"""A round is short beside whatever is being paced, and a job starts slowly."""

import itertools

import numpy as np
import pytest

from benchmarks import scenarios
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.backtest import synthetic
from shadowprice.backtest.synthetic import DAY, MIDNIGHT
from shadowprice.cluster.sharding.lockstep import Lockstep
from shadowprice.cluster.sharding.rounds import part_size


def progress_after(requests, shards, **first):
    """Of a job of 100 days, on a first day of 20,000 requests."""
    batch = synthetic.generate(20_000, 3, rate=np.ones_like).batch.slice(0, requests)
    keys = [{"budget": 1e5, **first}, 1e5, 1e5]
    entries = [("test", *each) for each in zip(synthetic.campaigns(3), keys, strict=True)]
    settings = {"start": MIDNIGHT, "end": MIDNIGHT + 100 * DAY, "policy": "greedy"}
    lockstep = Lockstep(ProblemSpec("test", settings, entries), shards)
    lockstep.decide(batch, np.empty(requests, np.int64))
    return lockstep._dual.job_progress()


def test_a_flight_has_over_a_hundred_rounds():
    flight = {"start": MIDNIGHT + DAY / 2, "end": MIDNIGHT + DAY}
    assert progress_after(15_000, 2).stride == pytest.approx(15_000 / 50 / 2, rel=0.1)
    assert progress_after(15_000, 2, **flight).stride == pytest.approx(10_000 / 125 / 2, rel=0.25)


def test_the_shards_take_turns_at_first():
    assert progress_after(0, 8).turns == 1 / 8
    assert progress_after(200, 8).turns == 1


@pytest.mark.parametrize("stride", [1, 2, 7, 100])
@pytest.mark.parametrize("size", [1, 3, 60, 130, 1000])
def test_every_round_is_within_half_a_stride_of_its_length(stride, size):
    rounds = [0]
    for waiting in itertools.repeat(size, 300):
        while waiting:
            part = part_size(waiting, rounds[-1], stride)
            assert part or rounds[-1]
            waiting -= part
            rounds[-1:] = [rounds[-1] + part] if part else [rounds[-1], 0]
    assert all(stride / 2 <= each <= 3 * stride / 2 for each in rounds[:-1])


def test_a_batch_of_about_a_stride_is_not_cut():
    assert [part_size(size, 0, 100) for size in (80, 150, 151)] == [80, 150, 100]
    assert part_size(130, 80, 100) == 0


def test_past_a_jobs_end_its_rounds_grow_again():
    batch = synthetic.generate(20_000, 4).batch
    entries = [("test", name, 500) for name in synthetic.campaigns(4)]
    end = float(batch.time[4000])
    lockstep = Lockstep(ProblemSpec("test", {"end": end}, entries), 2)
    lockstep.decide(batch, np.empty(batch.size, np.int64))
    assert lockstep._dual.job_progress().stride > 0.005 * batch.size


def test_a_busy_jobs_first_requests_need_few_rounds_though_they_have_one_time():
    batch = synthetic.generate(200, 4).batch
    batch.time[:] = MIDNIGHT + 1
    entries = [("test", name, 1e6) for name in synthetic.campaigns(4)]
    settings = {"start": MIDNIGHT, "end": MIDNIGHT + 7 * DAY}
    lockstep = Lockstep(ProblemSpec("test", settings, entries), 1)
    lockstep.decide(batch, np.empty(batch.size, np.int64))
    progress = lockstep._dual.job_progress()
    assert (progress.requests, progress.stride) == (81, 162)  # after rounds of 1, 2, 6, 18 and 54


@pytest.mark.parametrize("together", [1, 2, 30])
def test_first_requests_that_come_at_once_do_not_leave_the_next_thousands_unpriced(together):
    batch = synthetic.generate(20_000, 4).batch
    batch.time[:together] = MIDNIGHT + 0.001
    budgets = zip(synthetic.campaigns(4), synthetic.budgets_for(batch, 4), strict=True)
    entries = [("test", *each) for each in budgets]
    problem = ProblemSpec("test", {"start": MIDNIGHT, "end": MIDNIGHT + DAY}, entries)
    alone, sharded = (scenarios.earned(problem, batch, "adaptive", x, False) for x in (1, 4))
    assert sharded > 0.99 * alone
