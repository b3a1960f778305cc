"""Caps as further budgets: one for each window in which a resource is offered more than its cap.

Most minutes of a long log are too quiet for their cap to bind, and those get none.
"""

import math
from collections.abc import Iterable

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, sums
from shadowprice.algos.base.batch import UNKNOWN, Batch
from shadowprice.algos.model.periods import Period
from shadowprice.algos.model.problem import ProblemSpec


class Windows:
    """`budgets` are the problem's own, and then the caps that this log could pass."""

    def __init__(self, problem: ProblemSpec, batches: Iterable[Batch]) -> None:
        self._problem = problem
        supplies = {period: _Totals() for period in problem.periods}
        for batch in batches if supplies else ():
            for period, supply in supplies.items():
                codes = self._codes(period, batch)
                supply.add(codes[codes >= 0], batch.amount[codes >= 0])
        self._binding: dict[Period, Ints] = {}
        budgets = [problem.column("budget")]
        for period, supply in supplies.items():
            codes, offered = supply.summed()
            caps = problem.column(period.key)[codes % len(problem.names)]
            self._binding[period] = codes[offered > caps]
            budgets.append(caps[offered > caps])
        self.budgets = np.concatenate(budgets)

    def charged(self, batch: Batch) -> Batch:
        """A compact batch, with each use also one of the windows that it falls in."""
        first = len(self._problem.names)
        uses = []
        for period, binding in self._binding.items():
            codes = self._codes(period, batch)
            at = np.searchsorted(binding, codes)
            found = at < np.searchsorted(binding, codes, side="right")
            uses.append(np.where(found, first + at, UNKNOWN))
            first += len(binding)
        return batch.with_uses(*uses)

    def cap_prices(self, prices: Floats) -> dict[Period, Floats]:
        """By resource, what one more unit in every window earns, given a price for each budget."""
        size = first = len(self._problem.names)
        by_period = {}
        for period, binding in self._binding.items():
            by_period[period] = sums(binding % size, prices[first : first + len(binding)], size)
            first += len(binding)
        return by_period

    def _codes(self, period: Period, batch: Batch) -> Ints:
        """A number for each use's resource and window together, or -1 where there is no cap."""
        problem = self._problem
        capped = np.append(problem.column(period.key) < math.inf, False)[batch.resource]
        windows = batch.by_use(period.windows(batch.time, problem.zone)) - period.earliest
        return np.where(capped, windows * len(problem.names) + batch.resource, -1)


class _Totals:
    """Sums by key, in memory that follows the number of keys."""

    def __init__(self) -> None:
        self._keys = [np.zeros(0, np.int64)]
        self._values = [np.zeros(0)]
        self._pending = 0

    def add(self, keys: Ints, values: Floats) -> None:
        self._keys.append(keys)
        self._values.append(values)
        self._pending += len(keys)
        if self._pending > len(self._keys[0]):
            self.summed()

    def summed(self) -> tuple[Ints, Floats]:
        """The keys in order, and the sum for each."""
        keys, which = np.unique(np.concatenate(self._keys), return_inverse=True)
        values = sums(which, np.concatenate(self._values), len(keys))
        self._keys = [keys]
        self._values = [values]
        self._pending = 0
        return keys, values
