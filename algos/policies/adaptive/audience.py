"""What a user cap does to a resource's offers: it rules out a share, and more as time goes."""

import numpy as np

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.base.jit import either, inline, kernel
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.user_table import allows
from shadowprice.algos.policies.adaptive.state import Cell, State, Track

_CHECKED_EVERY = 8  # requests, since a look at a user's counts costs more than a decision
_MEMORY_SHARE = 0.2  # of the offers so far, that the blocked share is a mean over
_LEAST_MEMORY = 400.0  # offers
_MOST_BLOCKED = 0.95


@kernel
def check_offer(state: State, frame: Frame, resource: int, amount: float) -> None:
    """Now and then, note whether its user's cap rules an offer out."""
    clock = frame.clock[0]
    rule = frame.rules[resource]
    if int(clock.requests) % _CHECKED_EVERY or not (rule.per_user and state.rules[0].user_caps):
        return
    charge = ticks(amount, rule.resolution)
    if not allows(frame.users, int(np.int64(resource)), charge, clock.now):
        state.cells[resource].blocked += _CHECKED_EVERY * amount


@inline
def observe_blocked(cell: Cell, track: Track) -> None:
    """Take the offers since the latest update into the blocked share."""
    memory = max(_MEMORY_SHARE * cell.total, _LEAST_MEMORY * cell.size, cell.offered)
    track.blocked_share += (cell.blocked - track.blocked_share * cell.offered) / memory
    track.blocked_share = min(track.blocked_share, _MOST_BLOCKED)


@either
def wear(blocked_share: Record, done: Record, need: Record) -> Record:
    """How much faster to deliver a floor now, since more offers will be blocked later.

    The odds that an offer is blocked are taken to grow in proportion to what is delivered. To take
    the same share of the other offers throughout, go faster by the mean of 1 + odds over the rest
    of the floor, divided by its present value. `done` must be above zero.
    """
    return 1 + blocked_share * need / (2 * done)
