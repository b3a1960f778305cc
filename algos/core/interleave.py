"""Interleave a batch of requests with settlements and expiries, in the order of their times.

Holds end on whole seconds, so the requests of one second are always decided together.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.holds import FAR_S, Holds
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.core.settlement import Item, Outcome, Settlement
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
    batch: Batch,
    names: Callable[[], Sequence[str]],
    events: Sequence[tuple[int, Settlement]] = (),
    wall: float = math.nan,
) -> tuple[Ints, list[Outcome]]:
    """The choices, and what became of holds. An event precedes the request at its position."""
    choice = np.empty(batch.size, np.int64)
    outcomes = []
    problem = decider.problem
    if not problem.has_holds:
        decider.decide(batch, choice)
        for _, event in events:
            outcomes += holds.settle(event, problem, decider.close)
        return choice, outcomes
    ids = names()
    clock = holds.clock(batch.time, wall)
    done = applied = 0
    while True:
        while applied < len(events) and events[applied][0] <= done:
            outcomes += holds.settle(events[applied][1], problem, decider.close)
            applied += 1
        if done == batch.size:
            return choice, outcomes
        time = batch.time[done]
        now = clock[done]
        outcomes += holds.advance(now, decider.close, time)
        end = events[applied][0] if applied < len(events) else batch.size
        if end > done + 1:
            until = min(holds.next_end, np.ceil(now + problem.shortest_hold))
            end = min(end, int(np.searchsorted(clock, until)))
            # Each request after one of a doubtful time is weighed on its own.
            far = np.flatnonzero(batch.time[done:end] - clock[done:end] > FAR_S)
            end = done + int(far[0]) + 1 if len(far) else end
        end = max(end, done + 1)
        decider.decide(batch.slice(done, end), choice[done:end])
        _hold(holds, problem, batch, choice, ids, clock, range(done, end))
        holds.now = clock.item(end - 1)
        done = end


def _hold(
    holds: Holds,
    problem: ProblemSpec,
    batch: Batch,
    choice: Ints,
    ids: Sequence[str],
    clock: Floats,
    requests: range,
) -> None:
    """Hold what each choice uses of resources that need it, for the longest of their times."""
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
                item = Item(windows, at, ticks(batch.amount.item(use), 10.0**resource.decimals))
                if resource.user_cap < math.inf and len(batch.user):
                    item = Item(*item[:3], batch.user.item(request), time, resource.user_cap_epoch)
                items.append(item)
                seconds = max(seconds, resource.hold_seconds)
        if items:
            holds.open(ids[request], time, clock.item(request), seconds, tuple(items))
