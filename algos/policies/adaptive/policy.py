"""The default policy: forecast what is to come, plan on it, and track the plan. See the docs."""

import math
from collections.abc import Mapping

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, aligned, grown
from shadowprice.algos.base.attributes import attributes
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, kernel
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
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive import (
    audience,
    constraint_prices,
    descent,
    first_request,
    moments,
    schedule,
    volume,
)
from shadowprice.algos.policies.adaptive.blending import take_up
from shadowprice.algos.policies.adaptive.floors import floors_of
from shadowprice.algos.policies.adaptive.migration import migrated
from shadowprice.algos.policies.adaptive.model_price import opening_price
from shadowprice.algos.policies.adaptive.outlook import Outlook, look_ahead
from shadowprice.algos.policies.adaptive.planning import plan
from shadowprice.algos.policies.adaptive.rules import parse_rules
from shadowprice.algos.policies.adaptive.state import (
    Cell,
    Demand,
    Hour,
    Job,
    Opening,
    Row,
    State,
    Track,
)

_RATE = np.dtype(
    [("soon", "f8"), ("until", "f8", 1 + len(PERIODS)), ("age", "f8"), ("allowance", "f8")]
)


@inline
def _expect(state: State, resource: int, amount: float, reward: float) -> bool:
    cell = state.cells[resource]
    due = cell.offered + amount > cell.due
    likely = due | (reward > amount * cell.price)
    if likely:
        prefetch(state.cells, resource)
    if due:
        prefetch(state.tracks, resource)
        if state.job[0].gap:
            prefetch(state.rates, resource)
    return bool(likely)


@inline
def _offer(state: State, frame: Frame, resource: int, amount: float, reward: float) -> float:
    cell = state.cells[resource]
    price = cell.price
    cell.offered += amount
    cell.squares += amount * amount
    cell.earned += abs(reward)
    cell.price = max(price - cell.decay * amount, cell.lowest)
    if rarely(len(frame.users.limits) > 0):
        audience.check_offer(state, frame, resource, amount)
    if rarely(cell.offered > cell.due):
        if not frame.loop[0].is_shard:
            descent.update(state, frame, resource)
            price = cell.price
        elif cell.decay == 0 and price == 0 and not frame.rules[resource].asap:
            price = opening_price(cell, state.opening[0])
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
        moments.observe_stakes(job, clock.requests, state.rules[0])
    if rarely(len(state.rows) > 0) and constraint_prices.is_due(state, frame):
        constraint_prices.step(state, frame)


@kernel
def _decide(state: State, frame: Frame, batch: Batch, choice: Ints) -> int:
    if first_request.is_a_sample(state, frame, batch):
        first_request.set_prices(state, frame, batch)
    done = run(state, frame, batch, choice, _offer, _take, _learn, _expect)
    first = batch.option_start[0]
    end = batch.option_start[done]
    state.job[0].options += end - first
    state.job[0].uses += batch.use_start[end] - batch.use_start[first]
    return done


@kernel
def _absorb(state: State, frame: Frame, resources: Ints, seen: Floats) -> None:
    _learn(state, frame, 0.0)
    for row, resource in enumerate(resources):
        cell = state.cells[resource]
        cell.offered += seen[row, 0]
        cell.squares += seen[row, 1]
        cell.earned += seen[row, 2]
        cell.used += seen[row, 3]
        cell.blocked += seen[row, 4]
        moved = cell.step * seen[row, 3] - cell.decay * seen[row, 0]
        cell.price = max(cell.price + moved, cell.lowest)
        if cell.offered > cell.due:
            descent.update(state, frame, resource)


class Adaptive(Policy):
    LOOP = staticmethod(_decide)
    OPTIONS = ("without",)
    BY_RESOURCE = ("cells", "tracks", "rates", "demands")
    TABLES = (*BY_RESOURCE, "rows", "job", "opening", "hours", "curve")
    SHARED = ("opening",)
    STATISTICS = ("offered", "squares", "earned", "used", "blocked")
    BROADCAST = ("price", "lowest", "extra", "decay", "step")
    PATIENCE = 0.025
    SAMPLE_BY_HOUR = SPREADS_TIES = RELATIVE_REWARDS = True

    def __init__(self, problem: ProblemSpec, options: Mapping[str, str]) -> None:
        self.problem = problem
        size = len(problem.resources)
        terms = problem.terms.select(np.arange(problem.terms.size) >= problem.floors)
        if terms.size:
            require_end(problem, "an objective or a constraint")
        if problem.history and not problem.history_by_time:
            require_end(problem, "a history")
        demands = records(size * len(PERIODS) if problem.has_caps else 0, *Demand.__annotations__)
        self.state = State(
            cells=records(size, *Cell.__annotations__),
            tracks=records(size, *Track.__annotations__),
            rates=aligned(size, _RATE),
            demands=demands.reshape(-1, len(PERIODS)),
            rows=records(terms.size, *Row.__annotations__),
            job=records(1, *Job.__annotations__),
            opening=records(1, *Opening.__annotations__),
            hours=records(volume.HOURS, *Hour.__annotations__),
            curve=records(volume.KNOTS, "time", "requests"),
            floors=floors_of(problem),
            periods=np.array([PERIODS.index(period) for period in problem.periods], np.int64),
            rules=parse_rules(options),
            terms=terms,
            scratch=np.zeros((3, terms.size)),
        )
        self.job: Job = attributes(self.state.job)
        self.job.trust = 1.0 if problem.history else 0.0
        self.job.volume = 1.0

    @classmethod
    def sample_capacity(cls, resources: int) -> int:
        return schedule.sample_capacity(resources)

    def extend(self, problem: ProblemSpec) -> bool:
        names = ["cells", "tracks", "rates"]
        if problem.floors:
            names.append("floors")
        if problem.has_caps:
            names.append("demands")
        tables = {name: grown(getattr(self.state, name), len(problem.names)) for name in names}
        self.problem = problem
        self.state = self.state._replace(**tables)
        return True

    def drain(self, reward: float, requests: int) -> Statistics:
        job = self.job
        statistics = super().drain(reward, requests)
        statistics = statistics._replace(staked=job.staked, options=job.options, uses=job.uses)
        job.staked = job.options = job.uses = 0.0
        return statistics

    def absorb(self, frame: Frame, statistics: Statistics) -> None:
        self.job.staked += statistics.staked
        self.job.options += statistics.options
        self.job.uses += statistics.uses
        _absorb(self.state, frame, statistics.resources, statistics.cells)

    def overlook(self, requests: int) -> None:
        # They would pass for requests that offered nothing, and so raise every target.
        self.state.tracks["last"] += requests
        self.job.overlooked += requests
        self.job.staked_at += requests

    def prices(self, frame: Frame) -> Floats:
        cells = self.state.cells
        # Without rows, `extra` only breaks ties.
        return np.array(cells["price"] + cells["extra"] if len(self.state.rows) else cells["price"])

    def expected_requests(self, frame: Frame, times: Floats) -> Floats:
        curve = self.state.curve
        if not curve["requests"][-1] > 0:
            return super().expected_requests(frame, times)
        clock = frame.clock[0]
        return np.array([volume.requests_until(curve, clock, time) for time in times.tolist()])

    def offers(self, frame: Frame) -> Offers:
        cells = self.state.cells
        added_at = self.state.tracks["added_at"]
        return Offers(cells["total"] + cells["offered"], np.where(added_at != 0, added_at, -np.inf))

    def edited(self, frame: Frame, resources: Ints) -> None:
        cells = self.state.cells
        tracks = self.state.tracks
        clock = frame.clock[0]
        cells["due"][resources] = 0
        unseen = resources[cells["total"][resources] == 0]
        tracks["last"][unseen] = clock["requests"]
        tracks["added_at"][unseen] = clock["now"] if math.isfinite(clock["now"]) else 0.0

    def restore(self, saved: Arrays, rows: bool = True) -> None:
        saved = migrated(saved, self.problem)
        if not self.problem.has_caps:
            saved = {key: x for key, x in saved.items() if not key.startswith("demands.")}
        super().restore(saved, rows)
        # The floors and rows may have changed since, and those that are gone leave no price.
        cells = self.state.cells
        floorless = self.problem.column("floor") == 0
        for column in (cells["price"], cells["lowest"]):
            column[floorless & (column < 0)] = 0
        if not rows:
            cells["extra"] = 0
        constraint_prices.spread(cells, self.state.rows, self.state.terms)

    def replan(self) -> None:
        self.job.due_requests = 0

    def due(self, frame: Frame) -> Due:
        return Due(self.job.due_requests, self.job.due_time or math.inf)

    def wants_sample(self) -> bool:
        return not self.job.unplanned

    def solve_request(self, frame: Frame) -> Arrays | None:
        outlook = look_ahead(self.problem, self.state, self.job, frame)
        return outlook._asdict() if outlook else None

    @staticmethod
    def solve(problem: ProblemSpec, solve_request: Arrays, sample: Sample) -> Arrays:
        return plan(problem, Outlook(**solve_request), sample)

    def apply(self, frame: Frame, solved: Arrays) -> None:
        take_up(self.state, solved)
