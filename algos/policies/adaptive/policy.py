"""The default policy: forecast what is to come, plan on it, and track the plan. See the docs."""

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, aligned, grown
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, kernel, unchecked
from shadowprice.algos.core.loop import Frame, run
from shadowprice.algos.core.policy import (
    Arrays,
    Due,
    Offers,
    Policy,
    Statistics,
    records,
    require_end,
)
from shadowprice.algos.core.prefetch import prefetch, rarely
from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive import constraint_prices, tracking, tuning, volume
from shadowprice.algos.policies.adaptive.migration import migrated
from shadowprice.algos.policies.adaptive.outlook import Outlook, look_ahead, worth_sampling
from shadowprice.algos.policies.adaptive.planning import plan
from shadowprice.algos.policies.adaptive.state import Cell, Floor, Job, Row, State, Track

_RATE = np.dtype([("soon", "f8"), ("until", "f8", 1 + len(PERIODS))])


@inline
def _expect(state: State, resource: int, amount: float, reward: float) -> bool:
    cell = state.cells[resource]
    due = cell.offered + amount > cell.due
    likely = due | (reward > amount * cell.price)
    if likely:
        prefetch(state.cells, resource)
    if due:
        prefetch(state.tracks, resource)
    return bool(likely)


@inline
def _offer(state: State, frame: Frame, resource: int, amount: float, reward: float) -> float:
    cell = state.cells[resource]
    price = cell.price
    cell.offered += amount
    cell.squares += amount * amount
    cell.earned += abs(reward)
    cell.price = max(price - cell.decay * amount, cell.lowest)
    if rarely(cell.offered > cell.due) and not frame.loop[0].is_shard:
        tracking.update(state, frame, resource)
        price = cell.price
    return float(price + cell.extra)


@inline
def _take(state: State, frame: Frame, resource: int, amount: float) -> None:
    cell = state.cells[resource]
    cell.price += cell.step * amount
    cell.used += amount


@inline
def _learn(state: State, frame: Frame, reward: float) -> None:
    loop = frame.loop[0]
    clock = frame.clock[0]
    job = state.job[0]
    job.staked += loop.stake
    if loop.is_shard:
        return
    if job.counting:
        volume.count(state.hours, job, clock)
    if rarely(job.staked > 0):
        tracking.observe_value(job, clock.requests)
    # A step on the rows costs as much as they have entries, so many rows step less often.
    if rarely(len(state.rows) > 0) and 4 * (clock.requests - job.stepped_at) >= len(
        state.terms.row_weight
    ):
        constraint_prices.step(state, frame)


@kernel
def _decide(state: State, frame: Frame, batch: Batch, choice: Ints) -> int:
    return run(state, frame, batch, choice, _offer, _take, _learn, _expect)


@kernel
def _absorb(state: State, frame: Frame, resources: Ints, seen: Floats, staked: float) -> None:
    state.job[0].staked += staked
    _learn(state, frame, 0.0)
    for row, resource in enumerate(resources):
        cell = state.cells[resource]
        cell.offered += seen[row, 0]
        cell.squares += seen[row, 1]
        cell.earned += seen[row, 2]
        cell.used += seen[row, 3]
        moved = cell.step * seen[row, 3] - cell.decay * seen[row, 0]
        cell.price = max(cell.price + moved, cell.lowest)
        if cell.offered > cell.due:
            tracking.update(state, frame, resource)


class Adaptive(Policy):
    BY_RESOURCE = ("cells", "tracks", "rates")
    TABLES = (*BY_RESOURCE, "rows", "job", "hours", "curve")
    STATISTICS = ("offered", "squares", "earned", "used")
    BROADCAST = ("price", "lowest", "extra", "decay", "step")
    SAMPLE_USES = tuning.SAMPLE_USES
    PATIENCE = 0.025
    SAMPLE_BY_HOUR = SPREADS_TIES = RELATIVE_REWARDS = True

    def __init__(self, problem: ProblemSpec, options: Mapping[str, str]) -> None:
        size = len(problem.resources)
        self.problem = problem
        terms = problem.terms.select(np.arange(problem.terms.size) >= problem.floors)
        if terms.size:
            require_end(problem, "an objective or a constraint")
        if problem.history and not problem.history_by_time:
            require_end(problem, "a history")
        floors = records(size if problem.floors else 1, *Floor.__annotations__)
        for row, at in zip(
            problem.terms.row, problem.terms.row_resource[: problem.floors], strict=False
        ):
            if math.isinf(problem.resources[at].end):
                require_end(problem, f"the floor of {problem.names[at]!r}")
            floors[at] = row["low"], math.inf if row["hard"] else row["weight"], row["quadratic"]
        sizes = {Cell: size, Track: size, Row: terms.size, Job: 1}
        cells, tracks, rows, job = (records(n, *kind.__annotations__) for kind, n in sizes.items())
        hours = records(volume.HOURS, "requests")
        curve = records(volume.KNOTS, "time", "requests")
        rates = aligned(size, _RATE)
        scratch = np.zeros((3, terms.size))
        self.state = State(cells, tracks, rates, rows, job, hours, curve, floors, terms, scratch)
        self.job: Job = job.view(np.recarray)[0]
        self.job.trust = float(problem.history is not None)
        self.job.volume = 1.0

    def extend(self, problem: ProblemSpec) -> bool:
        names = self.BY_RESOURCE + ("floors",) * bool(problem.floors)
        size = len(problem.names)
        tables = {name: grown(getattr(self.state, name), size) for name in names}
        self.problem, self.state = problem, self.state._replace(**tables)
        return True

    def decide(self, frame: Frame, batch: Batch, choice: Ints) -> int:
        return _decide(self.state, frame, batch, choice)

    def decider(
        self, frame: Frame, batch: Batch, choice: Ints
    ) -> Callable[[Frame, Batch, Ints], int]:
        return functools.partial(unchecked(_decide, self.state, frame, batch, choice), self.state)

    def drain(self, reward: float, requests: int) -> Statistics:
        staked = self.job.staked
        self.job.staked = 0.0
        return super().drain(reward, requests)._replace(staked=staked)

    def absorb(self, frame: Frame, statistics: Statistics) -> None:
        _absorb(self.state, frame, statistics.resources, statistics.cells, statistics.staked)

    def overlook(self, requests: int) -> None:
        # They would pass for requests that offered nothing, and so raise every target.
        self.state.tracks["last"] += requests
        self.job.overlooked += requests
        self.job.staked_at += requests

    def prices(self, frame: Frame) -> Floats:
        return np.array(self.state.cells["price"] + self.state.cells["extra"])

    def expected_requests(self, frame: Frame, times: Floats) -> Floats:
        curve = self.state.curve
        if not curve["requests"][-1] > 0:
            return super().expected_requests(frame, times)
        clock = frame.clock[0]
        return np.array([volume.requests_until(curve, clock, time) for time in times.tolist()])

    def offers(self, frame: Frame) -> Offers:
        cells = self.state.cells
        return Offers(cells["total"] + cells["offered"])

    def edited(self, frame: Frame, resources: Ints) -> None:
        cells = self.state.cells
        tracks = self.state.tracks
        cells["due"][resources] = 0
        tracks["last"][resources[cells["total"][resources] == 0]] = frame.clock["requests"][0]

    def restore(self, saved: Arrays, rows: bool = True) -> None:
        super().restore(migrated(saved, self.problem), rows)
        # The floors and rows may have changed since, and those that are gone leave no price.
        cells = self.state.cells
        floorless = self.problem.column("floor") == 0
        for column in (cells["price"], cells["lowest"]):
            column[floorless & (column < 0)] = 0
        cells["extra"] = 0
        constraint_prices.spread(cells, self.state.rows, self.state.terms)

    def replan(self) -> None:
        self.job.due_requests = 0

    def due(self, frame: Frame) -> Due:
        return Due(self.job.due_requests, self.job.due_time or math.inf)

    def worth_sampling(self, frame: Frame) -> bool:
        return worth_sampling(self.state)

    def solve_request(self, frame: Frame) -> Arrays | None:
        outlook = look_ahead(self.problem, self.state, self.job, frame)
        return outlook._asdict() if outlook else None

    @staticmethod
    def solve(problem: ProblemSpec, solve_request: Arrays, sample: Batch) -> Arrays:
        return plan(problem, Outlook(**solve_request), sample)

    def apply(self, frame: Frame, solved: Arrays) -> None:
        """Move each price toward the plan's, by the weight of the offers behind that."""
        cells, tracks, rates, rows, job, *_ = self.state
        for table, fields in ((rates, solved["rates"]), (job, solved["job"])):
            for key, value in fields.items():
                table[key] = value
        offers = solved["offers"]
        terms = self.state.terms
        weight = offers / (offers + tuning.EVIDENCE + np.sqrt(tracks["span"]))
        # After a shift, the sample is of other traffic.
        weight /= np.maximum(tracking.surprise(tracks) - 1, 1)
        weight = np.maximum(weight, self.job.trust * (offers > 0))
        cells["price"] += weight * (solved["price"] - cells["price"])
        cells["lowest"] = np.minimum(cells["lowest"], cells["price"])
        cells["due"] = tracks["scarcity"] = 0
        tracks["aided"] = np.maximum(tracks["aided"], weight)
        if len(rows):
            offers = np.bincount(terms.entry_row, offers[terms.row_resource], terms.size)
            weight = terms.block_max(offers / (offers + tuning.EVIDENCE + np.sqrt(rows["span"])))
            rows["price"] += weight * (solved["row_price"] - rows["price"])
            constraint_prices.spread(cells, rows, terms)
