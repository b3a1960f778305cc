"""A batch of requests with its settlements and expiries, in order, in one compiled pass.

Each request is handed to the policy's own loop. So a job with no holds compiles and runs none of
this, and nothing here depends on where a batch ends.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from shadowprice.algos.base.arrays import Ints, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import kernel, step
from shadowprice.algos.base.texts import Ids
from shadowprice.algos.core import hold_life
from shadowprice.algos.core.closing import book_closes
from shadowprice.algos.core.frame import Frame
from shadowprice.algos.core.hold_life import after_request, before_request, has_room_to_hold
from shadowprice.algos.core.hold_table import Agenda, HoldTable
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.settlement import NO_OUTCOMES, NO_SETTLEMENTS, Outcomes, Settlements
from shadowprice.algos.core.timekeeper import Timeline
from shadowprice.algos.model.problem import ProblemSpec


class Decider(Protocol):
    """One allocator, one shard, or shards in lockstep."""

    @property
    def problem(self) -> ProblemSpec: ...

    @property
    def hold_rules(self) -> Records:
        """A HOLD_RULE for each resource."""

    def decide(self, batch: Batch, choice: Ints, holds: Holds | None = None) -> None:
        """Write each request's option, or its reason, into `choice`. Any holds have it in play."""

    def close(self, closes: Records) -> None:
        """Book the ends of holds that came with no request to follow them."""


def play(
    decider: Decider,
    holds: Holds,
    timeline: Timeline,
    ids: Ids,
    events: Settlements = NO_SETTLEMENTS,
) -> tuple[Ints, Outcomes]:
    """The choices, and what became of holds."""
    batch = timeline.batch
    choice = np.empty(batch.size, np.int64)
    if not decider.problem.has_holds or not batch.size:
        decider.decide(batch, choice)
        if not events.size:
            return choice, NO_OUTCOMES
        return choice, settle(decider, holds, events.at(0), timeline.credible)
    holds.begin(decider.problem, timeline.credible, events, timeline, ids())
    decider.decide(batch, choice, holds)
    if events.size:
        _apply_last_events(decider, holds)
    return choice, holds.finish(decider.problem)


def settle(decider: Decider, holds: Holds, events: Settlements, credible: float) -> Outcomes:
    """What comes of events that precede no request. Their times are believed up to `credible`."""
    holds.begin(decider.problem, credible, events)
    _apply_last_events(decider, holds)
    return holds.finish(decider.problem)


def expire(decider: Decider, holds: Holds, now: float) -> Outcomes:
    """End the holds that have run out, though no request has come to tell the time."""
    holds.begin(decider.problem)
    holds.complete(lambda table: hold_life.advance(table, decider.hold_rules, float(now)))
    decider.close(holds.take_unbooked())
    return holds.finish(decider.problem)


def _apply_last_events(decider: Decider, holds: Holds) -> None:
    holds.complete(lambda table: hold_life.apply_events(table, holds.agenda, decider.hold_rules))
    decider.close(holds.take_unbooked())


@kernel
def run_with_holds(
    decide: Callable[[Any, Frame, Batch, Ints], int],
    state: Any,
    frame: Frame,
    batch: Batch,
    choice: Ints,
    table: HoldTable,
    agenda: Agenda,
    rules: Records,
    keys: Ints,
) -> int:
    """Decide the agenda's next requests, until they end or something must stop. Say how many.

    `decide` and `state` are the policy's, and `keys` is for `book_closes`.
    """
    head = table.head[0]
    for request in range(len(batch.time)):
        # 1. End the holds that events or time have ended, and give back what they release.
        ready = before_request(table, agenda, rules)
        if head.booked < head.closes:
            head.booked += book_closes(frame, keys, table.closes[head.booked : head.closes])
        if head.booked < head.closes:
            head.wanted = max(head.wanted, 1)
        if not (ready and has_room_to_hold(table, agenda, batch, request)) or head.wanted:
            return request
        # 2. Decide.
        if not decide(state, frame, _only(batch, request), choice[request:]):
            return request
        # 3. Hold what was charged.
        after_request(table, agenda, rules, batch, request, choice[request])
    return len(batch.time)


@step
def _only(batch: Batch, request: int) -> Batch:
    return Batch(
        batch.option_start[request : request + 2],
        batch.reward,
        batch.use_start,
        batch.resource,
        batch.amount,
        batch.time[request : request + 1],
        batch.user[request : request + 1],
        batch.now[request : request + 1],
    )


@kernel
def look_ahead(table: HoldTable, agenda: Agenda, rules: Records) -> bool:
    """For a decider with no loop of its own: do all that precedes the agenda's next request."""
    return before_request(table, agenda, rules)


@kernel
def catch_up(
    table: HoldTable, agenda: Agenda, rules: Records, batch: Batch, choice: Ints, first: int
) -> bool:
    """For such a decider: go through requests that it has decided, from `first` of the agenda."""
    for request in range(table.head[0].request - first, len(batch.time)):
        if not before_request(table, agenda, rules):
            return False
        if not has_room_to_hold(table, agenda, batch, request):
            return False
        after_request(table, agenda, rules, batch, request, choice[request])
    return True
