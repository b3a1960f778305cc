"""A round is short beside whatever is being paced, and a job starts slowly."""

import numpy as np
import pytest

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.backtest import synthetic
from shadowprice.backtest.synthetic import DAY, MIDNIGHT
from shadowprice.cluster.sharding.lockstep import Lockstep


def progress_after(requests, shards, **first):
    """Of a job of 100 days, on a first day of 20,000 requests."""
    batch = synthetic.generate(20_000, 3, rate=np.ones_like).batch.slice(0, requests)
    keys = [{"budget": 1e5, **first}, 1e5, 1e5]
    entries = [("test", *each) for each in zip(synthetic.campaigns(3), keys, strict=True)]
    settings = {"start": MIDNIGHT, "end": MIDNIGHT + 100 * DAY, "policy": "greedy"}
    lockstep = Lockstep(ProblemSpec("test", settings, entries), shards)
    lockstep.decide(batch, np.empty(requests, np.int64))
    return lockstep._dual.job_progress()


def test_a_flight_has_a_few_hundred_rounds():
    flight = {"start": MIDNIGHT + DAY / 2, "end": MIDNIGHT + DAY}
    assert progress_after(15_000, 2).stride == pytest.approx(15_000 / 50 / 2, rel=0.1)
    assert progress_after(15_000, 2, **flight).stride == pytest.approx(10_000 / 250 / 2, rel=0.25)


def test_the_shards_take_turns_at_first():
    assert progress_after(0, 8).turns == 1 / 8
    assert progress_after(200, 8).turns == 1
