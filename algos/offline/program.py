"""The program of a plan: weighted requests, and a range for the total use of each limit."""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline


class Limits(NamedTuple):
    """By limit. Falling short of `least` by d costs penalty·d + quadratic·d²."""

    most: Floats
    least: Floats
    penalty: Floats
    quadratic: Floats
    dearest: Floats  # the price at which `most` gives way


class Program(NamedTuple):
    """Request i stands for `weights[i]` requests. Its options' resources are the limits."""

    batch: Batch  # with no unknown resource, and no amount of zero
    weights: Floats
    limits: Limits
    must_choose: bool

    @property
    def entries(self) -> int:
        """Its requests and their uses: the measure of the work of one pass."""
        return self.batch.size + len(self.batch.amount)

    def first(self, count: int) -> "Program":
        """The program of the first so many requests."""
        return self._replace(batch=self.batch.slice(0, count), weights=self.weights[:count])

    def option_room(self) -> Floats:
        """An array with a place for each option of any one request."""
        return np.empty(np.diff(self.batch.option_start).max(initial=0))


@inline
def surplus_of_nothing(program: Program) -> float:
    """What a request gets by taking no option."""
    return -math.inf if program.must_choose else 0.0


@inline
def rank_options(
    program: Program, request: int, prices: Floats, surplus: Floats
) -> tuple[float, float]:
    """Write the surplus of each of a request's options. Give the best two, counting nothing."""
    batch = program.batch
    best = surplus_of_nothing(program)
    second = -math.inf
    # Unsigned indices spare numba its check for negative ones.
    first = np.uint64(batch.option_start[request])
    for option in range(first, np.uint64(batch.option_start[request + 1])):
        value = batch.reward[option]
        end = np.uint64(batch.use_start[option + np.uint64(1)])
        for use in range(np.uint64(batch.use_start[option]), end):
            value -= batch.amount[use] * prices[np.uint32(batch.resource[use])]
        surplus[option - first] = value
        second = max(second, min(best, value))
        best = max(best, value)
    return best, second
