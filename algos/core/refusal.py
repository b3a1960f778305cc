"""Which limit stood in the way of a request that no option fitted, and when that will pass.

Of an option's obstacles, the one that lasts longest counts. Of a request's options, the one that
will fit soonest counts, or else the first. The loop comes here only when its host has asked.
"""

import math

import numpy as np

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.core.fitting import BUDGET, CAP, CLOSED, FITS, USER_CAP
from shadowprice.algos.core.frame import Frame
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.core.user_table import allows, room_at
from shadowprice.algos.model.resource import UNLIMITED

NEVER = math.inf


@kernel
def note_refusal(frame: Frame, batch: Batch, request: int) -> None:
    """Write the next of the frame's refusals, which fill from the back."""
    loop = frame.loop[0]
    loop.refusals_wanted -= 1
    noted = frame.refusals[loop.refusals_wanted]
    noted.kind = FITS
    first = batch.option_start[request]
    for option in range(first, batch.option_start[request + 1]):
        if math.isnan(frame.surplus[option - first]):
            continue
        resource, kind, until = _of_option(frame, batch, option, batch.time[request])
        if noted.kind == FITS or until < noted.until:
            noted.resource = resource
            noted.kind = kind
            noted.until = until


@kernel
def _of_option(frame: Frame, batch: Batch, option: int, time: float) -> tuple[int, int, float]:
    """Its lasting obstacle's resource, kind and end. No wait helps beyond the end of a flight."""
    found = 0, FITS, -math.inf
    closes = math.inf
    for use in range(batch.use_start[option], batch.use_start[option + 1]):
        resource = int(np.int64(batch.resource[use]))
        rule = frame.rules[resource]
        closes = min(closes, rule.end)
        kind, until = _of_use(frame, resource, ticks(batch.amount[use], rule.resolution), time)
        if until > found[2]:
            found = resource, kind, until
    return found[0], found[1], found[2] if found[2] < closes else NEVER


@kernel
def _of_use(frame: Frame, resource: int, needed: int, time: float) -> tuple[int, float]:
    """The kind and the end of the obstacle that lasts longest. It tests what `obstacle` does."""
    rule = frame.rules[resource]
    life = frame.life[resource]
    if rule.start == math.inf or time >= rule.end:
        return CLOSED, NEVER
    if needed > max(life.lease - life.charged, 0):
        return BUDGET, NEVER
    found = (CLOSED, rule.start) if time < rule.start else (FITS, -math.inf)
    for slot in range(len(frame.windows)):
        book = frame.charged[slot][resource]
        if book.budget < UNLIMITED and needed > max(book.lease - book.charged, 0):
            until = NEVER if needed > book.budget else _window_end(frame, slot, time)
            if until >= found[1]:
                found = CAP + slot, until
    if rule.per_user and not allows(frame.users, resource, needed, time):
        until = room_at(frame.users, resource, needed, time)
        if until > found[1]:
            found = USER_CAP, until
    return found


@kernel
def _window_end(frame: Frame, slot: int, time: float) -> float:
    """For a time outside the clock's window this is approximate, since windows vary in length."""
    window = frame.windows[slot]
    length = window.end - window.start
    return float(window.end + length * math.floor((time - window.start) / length))
