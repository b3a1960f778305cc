"""The rule for which time to believe."""

import math

import numpy as np
import pytest

from shadowprice.algos.base.batch import concatenate
from shadowprice.algos.core.counters import Counters
from shadowprice.algos.core.timekeeper import Timekeeper
from tests.cluster.recovery.memory_job import DAY, NOON, problem

HELD = {"a": {"budget": 1, "hold_seconds": 60}}
HOUR, YEAR = 3600, 365 * DAY


class Stream:
    """Times are given and shown in seconds after noon."""

    def __init__(self, **settings):
        self.keeper, self.counters = Timekeeper(), Counters()
        self.problem = problem(HELD, **settings)

    def read(self, times, wall=math.nan):
        batch = concatenate([])._replace(time=NOON + np.array(times, float))
        ids = [f"q{at}" for at in range(len(times))]
        self.timeline = self.keeper.read(
            self.problem, batch, lambda: ids, self.counters, NOON + wall
        )
        return (self.timeline.batch.now - NOON).tolist()

    @property
    def source(self):
        return self.keeper.source(self.problem)


@pytest.mark.parametrize("step", [1, 3000, DAY])
def test_in_order_the_clock_is_one_request_behind(step):
    times = [step * at for at in range(40)]
    assert Stream().read(times)[3:] == times[2:-1]


@pytest.mark.parametrize("wrong", [-YEAR, -2 * HOUR, 2 * HOUR, YEAR])
def test_a_wrong_first_time_and_a_run_of_eleven_never_reach_the_clock(wrong, caplog):
    stream = Stream()
    clock = stream.read([wrong, *range(20), *[wrong] * 11, *range(20, 40)])
    assert all(0 <= now < 40 for now in clock[2:])
    assert (clock[:2], clock[-1]) == ([-math.inf] * 2, 38)
    assert stream.counters["times_outvoted"] >= 11
    assert "has not moved the job's clock" in caplog.text


def test_after_an_idle_gap_it_follows_within_twelve_requests_though_some_are_wrong():
    stream = Stream()
    stream.read(range(20))
    clock = stream.read([YEAR, DAY, -YEAR, *range(DAY + 1, DAY + 10)])
    assert clock[:11] == [18] * 11
    assert DAY <= clock[11] < DAY + 10


@pytest.mark.parametrize("run", [2, 5, 11])
def test_among_sparse_requests_a_run_of_future_times_does_not_move_the_clock(run):
    stream = Stream()
    stream.read([DAY * at for at in range(5)], wall=30 * DAY)
    assert max(stream.read([YEAR] * run, wall=30 * DAY)) <= 4 * DAY


def test_a_sparse_simulation_runs_on_into_the_future():
    times = [DAY * at for at in range(40)]
    assert Stream().read(times, wall=-DAY)[3:] == times[2:-1]
    assert Stream().read(times, wall=5.5 * DAY)[-10:] == times[-11:-1]


def test_a_jump_that_proves_wrong_is_taken_back_but_not_for_requests_long_past():
    stream = Stream()
    assert stream.read([*range(1000), *[YEAR] * 20])[-1] == YEAR
    assert 1000 <= stream.read(range(1000, 1012))[-1] < 1012
    assert not stream.timeline.marks["set_back"].any()
    stream.read(range(1012, 1030))
    assert np.flatnonzero(stream.timeline.marks["set_back"]).tolist() == [11]
    assert min(stream.read([-DAY] * 100)) >= 1000


@pytest.mark.parametrize("seed", range(3))
def test_neither_batching_nor_storing_changes_it(seed):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.choice([1, 20, DAY], 3000, p=[0.5, 0.48, 0.02]))
    times += random.choice([0, 0, 0, 0, -YEAR, 2 * HOUR, YEAR], 3000)
    whole, parts = Stream(), Stream()
    expected, clock, marks = whole.read(times), [], []
    for part in np.split(times, np.sort(random.integers(0, 3000, 200))):
        clock += parts.read(part)
        marks += parts.timeline.marks.tolist()
        stored, parts.keeper = parts.keeper.stored(), Timekeeper()
        parts.keeper.load(stored)
    assert (clock, marks) == (expected, whole.timeline.marks.tolist())


@pytest.mark.parametrize(("walls", "late"), [(range(12), 0), (range(0, 700, 50), 0.3)])
def test_a_job_proves_live_by_having_no_times_or_by_keeping_step(walls, late, caplog):
    stream = Stream()
    for wall in walls:
        stream.read([wall - late], wall)
    assert stream.read([1800 + wall] * 500, wall) == [wall] * 500
    assert (stream.timeline.batch.time - NOON).tolist() == [wall] * 500
    assert (stream.source, stream.counters["times_astray"]) == ("live", 500)
    assert "request 'q0' has a time too far from" in caplog.text


def test_a_simulation_that_begins_at_the_present_is_not_taken_for_live():
    stream, times = Stream(), [0.5 + 40 * at for at in range(50)]
    assert stream.read(times, wall=1)[-1] == times[-2]
    assert (stream.source, len(stream.timeline.clamped)) == ("requests", 0)


def test_a_simulation_outlasts_a_request_without_a_time_and_a_backlog_ends_live():
    stream = Stream()
    assert stream.read([*range(20), YEAR, 20, 21], wall=YEAR)[-1] == 20
    stream.read(range(22, 2 * HOUR, 10), wall=2 * HOUR + 0.5)
    assert stream.source == "live"


@pytest.mark.parametrize(("clock", "now"), [("live", 0), ("requests", 600)])
def test_the_key_overrides_what_it_would_tell(clock, now):
    stream = Stream(clock=clock)
    assert stream.read([0] * (20 * (clock == "requests")) + [600, 600], wall=0)[-1] == now
    assert stream.source == clock


@pytest.mark.parametrize("wrong", [-5 * HOUR, 1800, YEAR])
def test_a_list_of_wrong_times_does_not_move_a_clock_that_has_kept_step_for_longer(wrong):
    stream = Stream()
    stream.read([0.5] * 90, wall=1)
    assert stream.read([wrong] * 80, wall=1) == [1] * 80
    assert stream.source == "live"
    stream.read([wrong] * 20, wall=1)
    assert stream.source == "requests"
