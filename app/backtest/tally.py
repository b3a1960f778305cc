"""What some chosen options earn and use, added up straight from a log."""

import math
from collections.abc import Sequence

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, sums
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.model.periods import Period
from shadowprice.algos.model.problem import ProblemSpec


class Tally:
    """Arrays are by resource. An option's reward counts for each resource that it uses."""

    def __init__(self, problem: ProblemSpec, periods: Sequence[Period]) -> None:
        self._zone = problem.zone
        self._periods = periods
        self._size = len(problem.names)
        self._start = problem.column("start")
        self._end = problem.column("end")
        self.chosen = 0
        self.reward = 0.0
        self.free_reward = 0.0  # of options that use nothing
        self.earned, self.spend, self.out_of_flight = np.zeros((3, self._size))
        self.windows: dict[int, Floats] = {}  # spend, by the key of a day or other window
        self.first_time = math.inf  # of any request
        self.last_time = -math.inf

    def add(self, batch: Batch, choice: Ints) -> None:
        """Count requests, given the position of each one's option, which is negative for none."""
        self.first_time = np.fmin.reduce(batch.time, initial=self.first_time)
        self.last_time = np.fmax.reduce(batch.time, initial=self.last_time)
        options = choice[choice >= 0]
        time = batch.time[choice >= 0]
        reward = batch.reward[options]
        uses = batch.uses_of(options)
        counts = batch.use_start[options + 1] - batch.use_start[options]
        resource = batch.resource[uses]
        amount = batch.amount[uses]
        time = np.repeat(time, counts)
        self.chosen += len(options)
        self.reward += float(reward.sum())
        self.free_reward += float(reward[counts == 0].sum())
        self.earned += sums(resource, np.repeat(reward, counts), self._size)
        self.spend += sums(resource, amount, self._size)
        outside = (time < self._start[resource]) | (time >= self._end[resource])
        self.out_of_flight += sums(resource, amount * outside, self._size)
        timed = ~np.isnan(time)
        for period in self._periods:
            keys, row = np.unique(period.windows(time[timed], self._zone), return_inverse=True)
            spend = np.zeros((len(keys), self._size))
            np.add.at(spend, (row, resource[timed]), amount[timed])
            for key, more in zip(keys.tolist(), spend, strict=True):
                self.windows[key] = self.windows.get(key, 0.0) + more
