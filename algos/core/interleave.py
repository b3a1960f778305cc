"""Interleave a batch of requests with settlements and expiries, by the clock at each request.

Holds end on whole seconds, so the requests of one second are always decided together.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from shadowprice.algos.base.arrays import Ints, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.core.settlement import Item, Outcome, Settlement
from shadowprice.algos.core.timekeeper import Timeline
from shadowprice.algos.model.periods import windows_at
from shadowprice.algos.model.problem import ProblemSpec


class Decider(Protocol):
    """One allocator, one shard, or shards in lockstep."""

    @property
    def problem(self) -> ProblemSpec: ...

    def decide(self, batch: Batch, choice: Ints) -> None:
        """Write each request's option, or its reason, into `choice`."""

    def close(self, item: Item, released: int) -> None:
        """End the hold of an item, and give back so many ticks."""


def play(
    decider: Decider,
    holds: Holds,
    timeline: Timeline,
    names: Callable[[], Sequence[str]],
    events: Sequence[tuple[int, Settlement]] = (),
) -> tuple[Ints, list[Outcome]]:
    """The choices, and what became of holds. An event precedes the request at its position."""
    batch, marks, credible, _ = timeline
    choice = np.empty(batch.size, np.int64)
    outcomes = []
    problem = decider.problem
    if not problem.has_holds:
        decider.decide(batch, choice)
        for _, event in events:
            outcomes += holds.settle(event, problem, decider.close)
        return choice, outcomes
    ids = names()
    done = applied = 0
    while True:
        while applied < len(events) and events[applied][0] <= done:
            outcomes += holds.settle(events[applied][1], problem, decider.close, credible)
            applied += 1
        if done == batch.size:
            return choice, outcomes
        due, _, agreements, _, set_back, _ = marks.item(done)
        if set_back:
            holds.set_back(due)
        holds.review(agreements, due)
        outcomes += holds.advance(due, decider.close)
        end = events[applied][0] if applied < len(events) else batch.size
        if end > done + 1:
            limits = float(holds.next_end), float(holds.next_review), problem.shortest_hold
            end = done + _undisturbed(marks[done:end], *limits)
        decider.decide(batch.slice(done, end), choice[done:end])
        _hold(holds, problem, timeline, choice, ids, range(done, end))
        *_, credible = marks.item(end - 1)
        done = end


@kernel
def _undisturbed(marks: Records, next_end: float, next_review: float, shortest_hold: float) -> int:
    """How many requests can be decided before any hold, even one of their own, needs attention."""
    for at in range(1, len(marks)):
        before = marks[at - 1]
        next_end = min(next_end, math.ceil(before.since + min(shortest_hold, 1e15)))
        if before.review:
            next_review = min(next_review, before.review)
        mark = marks[at]
        if mark.due >= next_end or mark.agreements >= next_review or mark.set_back:
            return at
    return len(marks)


def _hold(
    holds: Holds,
    problem: ProblemSpec,
    timeline: Timeline,
    choice: Ints,
    ids: Sequence[str],
    requests: range,
) -> None:
    """Hold what each choice uses of resources that need it, for the longest of their times."""
    batch = timeline.batch
    minute = math.nan
    windows = tuple[int, ...]()
    for request in requests:
        if (option := choice.item(request)) < 0:
            continue
        if (time := batch.time.item(request)) // 60 != minute:
            minute = time // 60
            windows = windows_at(problem.periods + problem.tallied, time, problem.zone)
        items = []
        seconds = 0.0
        for use in range(batch.use_start.item(option), batch.use_start.item(option + 1)):
            resource = problem.resources[at := batch.resource.item(use)]
            if resource.hold_seconds:
                item = Item(windows, at, ticks(batch.amount.item(use), resource.resolution))
                if resource.user_cap < math.inf and len(batch.user):
                    item = Item(*item[:3], batch.user.item(request), time, resource.user_cap_epoch)
                items.append(item)
                seconds = max(seconds, resource.hold_seconds)
        if items:
            _, since, _, review, _, _ = timeline.marks.item(request)
            holds.open(ids[request], since, seconds, tuple(items), review)
