"""What a held unit will be billed in the end: less with releases, and more with overruns."""

import math

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.base.jit import either, inline
from shadowprice.algos.core.ledger import spent
from shadowprice.algos.policies.adaptive.state import Track

_LEAST_MEMORY = 500.0  # holds. Of n that have ended, √(500·n) are remembered


@inline
def observe_holds(track: Track, life: Record, size: float) -> None:
    """Learn how much of what is held comes back. Rare bills, such as clicks, need a long memory."""
    closed = life.closed - track.closed
    released = life.released - track.released
    # An overrun ends its hold early, so those that are still open speak against it.
    still_open = life.charged - life.closed if released < 0 else 0
    track.refund = released / (closed + size + still_open)
    forgotten = max(1 - math.sqrt(_LEAST_MEMORY * size * life.closed) / closed, 0.0)
    track.closed += forgotten * closed
    track.released += forgotten * released


@either
def billed(track: Record, book: Record) -> Record:
    """The ticks that are expected to be spent in the end, of one resource or of all."""
    return spent(book) - track["refund"] * (book["charged"] - book["closed"])


@either
def left_of(track: Record, limit: Record, book: Record) -> Record:
    """The ticks to charge in order to reach a limit, of one resource or of all."""
    left = limit - billed(track, book)
    return (left + abs(left)) / 2 / (1 - track["refund"])
