"""One pass of one policy over a log: what it decided, and how it stood along the way."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.core.settlement import Settlement
from shadowprice.algos.model.periods import Period
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.algos.runtime.processor import IdReused, Processor
from shadowprice.backtest.early_settlements import EarlySettlements
from shadowprice.cluster.sharding.lockstep import Lockstep
from shadowprice.stream.base.named_batch import NamedBatch, join
from shadowprice.stream.files.events import Event, Events, TimedEdit, steady

TRACE_POINTS = 60


class TracePoint(NamedTuple):
    """How a run stood after so many requests. The arrays cover the resources that it had then."""

    requests: int
    time: float  # of the latest request, or NaN
    reward: float
    spend: Floats
    prices: Floats


@dataclasses.dataclass
class Run:
    """`problem` is as the last edit left it."""

    problem: ProblemSpec
    standing: Standing
    requests: int = 0
    reward: float = 0.0
    counters: Counter[str] = dataclasses.field(default_factory=Counter)
    windows: dict[int, Floats] = dataclasses.field(default_factory=dict)  # spend, under caps
    unbilled: dict[str, float] = dataclasses.field(default_factory=dict)
    overrun: dict[str, float] = dataclasses.field(default_factory=dict)  # billed above holds
    warnings: list[str] = dataclasses.field(default_factory=list)  # of edits
    trace: list[TracePoint] = dataclasses.field(default_factory=list)

    @property
    def objective(self) -> float:
        """The reward, with the penalties and the other objectives."""
        return self.reward + self.problem.terms.value(self.standing.spend)


class Runner:
    """`every` is the number of requests between two trace points, if any are to be kept.

    `periods` are those in which the events will add a cap.
    """

    def __init__(
        self,
        decider: LocalAllocator | Lockstep,
        events: Events,
        every: int | None = None,
        periods: Iterable[Period] = (),
    ) -> None:
        self._decider = decider
        self._events = events
        self._every = every
        capped = (*decider.problem.periods, *periods)
        self._memory_s = min((period.late_s for period in capped), default=None)
        self._processor = Processor(decider)
        self._early = EarlySettlements()
        self._processor.holds.billing.was_offered = self._early.offered.__contains__
        self._run = Run(decider.problem, decider.standing(), counters=self._processor.counters)

    def run(self, batches: Iterable[NamedBatch], write: Callable[[NamedBatch, Ints], None]) -> Run:
        """Decide every request, and show each part's choices to `write`."""
        run = self._run
        time = np.nan
        for named, times in steady(batches):
            for begin, end in pairwise(self._cuts(times)):
                part = named.slice(begin, end)
                write(part, self._with_events(part, self._due(part, times[begin:end])))
                time = times[end - 1]
                self._observe(time, bool(self._every and run.requests % self._every == 0))
        self._with_events(join([]), chain(self._early.rest(), self._events.rest()))
        self._decider.finish()
        self._observe(time, self._every is not None)
        run.problem = self._decider.problem
        run.standing = self._decider.standing()
        run.unbilled = self._processor.unbilled
        return run

    def _due(self, part: NamedBatch, times: Floats) -> Iterable[tuple[int, Event]]:
        if self._decider.problem.has_holds and (self._events.remain or self._early):
            return self._early.placed(part.ids.to_pylist(), self._events.among(times))
        return self._events.among(times)

    def _cuts(self, times: Floats) -> list[int]:
        size = len(times)
        cuts = {0, size}
        if self._every:
            cuts.update(range(-self._run.requests % self._every, size, self._every))
        if self._memory_s:
            # Each window's spend is noted before the ledger forgets it.
            steps = np.maximum.accumulate(times) // (self._memory_s / 2)
            cuts.update((np.flatnonzero(np.diff(steps)) + 1).tolist())
        return sorted(cuts)

    def _with_events(self, part: NamedBatch, events: Iterable[tuple[int, Event]]) -> Ints:
        choices = []
        done = 0
        settlements: list[tuple[int, Settlement]] = []
        for position, event in events:
            if isinstance(event, Settlement):
                settlements.append((position - done, event))
            else:
                choices.append(self._play(part.slice(done, position), settlements))
                done = position
                settlements = []
                self._edit(event)
        choices.append(self._play(part.slice(done, part.batch.size), settlements))
        return np.concatenate(choices)

    def _edit(self, timed: TimedEdit) -> None:
        run = self._run
        try:
            applied = self._processor.edit(timed.edit, timed.time)
        except IdReused as error:
            run.counters["edits_repeated"] += 1
            run.warnings.append(f"{error}. It changed nothing")
            return
        run.counters["edits_repeated" if applied.repeated else "edits"] += 1
        run.warnings += (f"{timed.edit.place}: {warning}" for warning in applied.warnings)

    def _play(self, part: NamedBatch, settlements: list[tuple[int, Settlement]]) -> Ints:
        run = self._run
        batch = part.batch
        timeline = self._processor.read_times(batch, part.ids.to_pylist)
        choice, outcomes = self._processor.play(timeline, part.ids.to_pylist, settlements)
        run.requests += batch.size
        run.reward += float(batch.reward[choice[choice >= 0]].sum())
        for item in (item for outcome in outcomes for item in outcome.overrun):
            resource = self._decider.problem.resources[item.resource]
            before = run.overrun.get(resource.name, 0.0)
            run.overrun[resource.name] = before + resource.amount(item.ticks)
        return choice

    def _observe(self, time: float, keep: bool) -> None:
        run = self._run
        if keep or self._decider.problem.has_caps:
            standing = self._decider.standing()
            run.windows |= standing.windows
        if keep:
            earlier = [point for point in run.trace if point.requests < run.requests]
            point = TracePoint(
                run.requests, float(time), run.reward, standing.spend, standing.prices
            )
            run.trace = [*earlier, point]
