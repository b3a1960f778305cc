"""A bid price is the mean of the prices that hindsight would set, over random demand."""

import numpy as np
import pytest

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.offline.bid_prices import bid_prices
from shadowprice.algos.offline.program import Limits, Program


@pytest.mark.parametrize("seats", [6, 10, 14, 30, 60])
def test_it_is_what_one_more_seat_adds_on_average(seats):
    fares, demand, starts = np.array([8.0, 1.0]), np.array([10.0, 30.0]), np.arange(3)
    batch = Batch(starts, fares, starts, np.zeros(2, np.int32), np.ones(2), np.zeros(2))
    drawn = np.random.default_rng(0).poisson(demand, (100_000, 2)).cumsum(axis=1)
    last_seat = np.where(drawn[:, 0] >= seats, 8.0, 1.0 * (drawn[:, 1] >= seats))
    none = np.zeros(1)
    limits = Limits(none + seats, none, none, none, none + np.inf)
    found = bid_prices(Program(batch, demand, limits, False), none + 1, none + 1, none)
    assert found[0] == pytest.approx(last_seat.mean(), abs=0.5)
