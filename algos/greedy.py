"""The baseline that learns nothing: every price is zero, so it takes the best reward that fits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from shadowprice.algos.arrays import Floats, Ints, Records
from shadowprice.algos.batch import Batch
from shadowprice.algos.jit import inline, kernel
from shadowprice.algos.lookahead import no_idea
from shadowprice.algos.loop import Frame, run
from shadowprice.algos.policy import Evidence, Policy, records
from shadowprice.algos.problem import Problem


class State(NamedTuple):
    cells: Records


@inline
def _offer(state: State, frame: Frame, resource: int, amount: float, reward: float) -> float:
    return 0.0


@inline
def _take(state: State, frame: Frame, resource: int, amount: float, margin: float) -> None:
    pass


@inline
def _learn(state: State, frame: Frame, reward: float) -> None:
    pass


@kernel
def _decide(state: State, frame: Frame, batch: Batch, choice: Ints) -> int:
    return run(state, frame, batch, choice, _offer, _take, _learn, no_idea)


class Greedy(Policy):
    def __init__(self, problem: Problem, options: Mapping[str, str]) -> None:
        self.state = State(records(len(problem.resources), "price"))

    def decide(self, frame: Frame, batch: Batch, choice: Ints) -> int:
        return _decide(self.state, frame, batch, choice)

    def absorb(self, frame: Frame, evidence: Evidence) -> None:
        pass

    def prices(self, frame: Frame) -> Floats:
        return np.zeros(len(self.state.cells))
