"""One pass of one policy over a log: what it decided, and how it stood along the way."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.core.hold_table import Fate
from shadowprice.algos.core.settlement import Settlements
from shadowprice.algos.model.periods import Period
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.algos.runtime.processor import IdReused, Processor
from shadowprice.backtest.early_settlements import EarlySettlements
from shadowprice.cluster.sharding.lockstep import Lockstep
from shadowprice.stream.base.named_batch import NamedBatch, join
from shadowprice.stream.files.events import Due, Events, TimedEdit, steady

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
        self._early = EarlySettlements(events.file)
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
        nothing = join([])
        self._with_events(nothing, self._due(nothing, np.full(1, np.inf)))
        self._with_events(nothing, self._early.rest())
        self._decider.finish()
        self._observe(time, self._every is not None)
        run.problem = self._decider.problem
        run.standing = self._decider.standing()
        run.unbilled = self._processor.unbilled
        return run

    def _due(self, part: NamedBatch, times: Floats) -> Due:
        due = self._events.due(times)
        if self._decider.problem.has_holds and self._events.file.settlements.size:
            return self._early.placed(part.id_texts(), due)
        return due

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

    def _with_events(self, part: NamedBatch, due: Due) -> Ints:
        choices = []
        done = 0
        for settlements, edit, end in self._events.file.stretches(due, part.batch.size):
            moved = settlements.at(settlements.rows["position"] - done)
            choices.append(self._play(part.slice(done, end), moved))
            done = end
            if edit:
                self._edit(edit)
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

    def _play(self, part: NamedBatch, settlements: Settlements) -> Ints:
        run = self._run
        batch = part.batch
        timeline = self._processor.read_times(batch, part.id_texts)
        choice, outcomes = self._processor.play(timeline, part.id_texts, settlements)
        run.requests += batch.size
        run.reward += float(batch.reward[choice[choice >= 0]].sum())
        if "settlements_overrun" in outcomes.counts:
            overruns = outcomes.amounts[outcomes.amounts["fate"] == Fate.OVERRUN]
            for at, amount in overruns[["resource", "amount"]].tolist():
                name = outcomes.resources[at]
                run.overrun[name] = run.overrun.get(name, 0.0) + amount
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
