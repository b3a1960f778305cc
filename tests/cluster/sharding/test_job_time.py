"""While shards are at different places in a backlog, pacing goes by their centre."""

import numpy as np
import pytest

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.skew import slack
from shadowprice.backtest import synthetic
from shadowprice.backtest.synthetic import DAY, MIDNIGHT
from shadowprice.cluster.sharding.dual import Dual
from shadowprice.cluster.sharding.shard import Shard

HOUR = 3600
REQUESTS = 24_000  # in a day
PART = 20


def problem_with(keys, days=30):
    entries = [("test", name, keys) for name in synthetic.campaigns(3)]
    return ProblemSpec("test", {"start": MIDNIGHT, "end": MIDNIGHT + days * DAY}, entries)


class Backlog:
    """A day of steady requests, dealt in turn to two shards."""

    def __init__(self):
        batch = synthetic.generate(REQUESTS, 3, rate=np.ones_like).batch
        problem = problem_with({"budget": 1e5})
        self.times = batch.time
        self.dual = Dual(problem, [0, 0])
        self.shards = [Shard(problem, self.dual, at) for at in (0, 1)]
        self.waiting = [batch.take(np.arange(at, REQUESTS, 2)) for at in (0, 1)]
        for shard, waiting in zip(self.shards * 2, self.waiting * 2, strict=True):
            shard.waiting_at = waiting.time[0]
            shard.exchange()

    def work(self, at, requests):
        shard = self.shards[at]
        for _ in range(requests // PART):
            waiting = self.waiting[at]
            shard.decide(waiting.slice(0, PART), np.empty(PART, np.int64))
            self.waiting[at] = waiting.slice(PART, waiting.size)
            shard.waiting_at = self.waiting[at].time[0]
            shard.exchange()
            self.shards[1 - at].exchange()  # or the dual would stop waiting for it


def with_a_lead(requests):
    backlog = Backlog()
    backlog.work(0, requests)
    for _ in range(100):
        backlog.work(1, PART)
        backlog.work(0, PART)
    return backlog


@pytest.mark.parametrize("lead", [0, 400, 800])
def test_the_clock_is_the_time_by_which_as_many_came_as_were_decided(lead):
    backlog = with_a_lead(lead)
    clock = backlog.dual.engine.clock
    assert clock["now"] == pytest.approx(backlog.times[int(clock["requests"])], abs=300)


def test_holds_expire_by_the_slowest_shard():
    backlog = with_a_lead(800)
    assert backlog.shards[0].job_progress.now == backlog.waiting[1].time[0]


def test_a_shard_that_is_far_ahead_moves_the_clock_by_no_more_than_the_slack():
    backlog = with_a_lead(8000)
    assert backlog.dual.engine.clock["now"] <= backlog.waiting[1].time[0] + HOUR


@pytest.mark.parametrize(
    ("keys", "days", "seconds"),
    [
        ({}, 30, HOUR),
        ({}, 1, 648),
        ({"daily_cap": 5}, 30, 2592),
        ({"minute_cap": 5}, 30, 900),
        ({"end": MIDNIGHT + DAY / 2}, 30, 1296),
        ({"start": MIDNIGHT + DAY, "end": MIDNIGHT + DAY + 60}, 30, 900),
        ({"end": MIDNIGHT - DAY}, 30, HOUR),
    ],
)
def test_the_slack_is_short_beside_what_is_paced(keys, days, seconds):
    assert slack(problem_with({"budget": 10} | keys, days)) == pytest.approx(seconds)
