"""Whether an option fits, and charging one that does. The loop and `explain` share this rule."""

import math

import numpy as np

from shadowprice.algos.base.batch import ANONYMOUS, Batch
from shadowprice.algos.base.jit import inline
from shadowprice.algos.core.frame import Frame
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.core.user_table import allows, charge_user
from shadowprice.algos.model.resource import UNLIMITED

# What may be in the way of a use.
FITS = 0
CLOSED = 1  # paused, or out of flight
BUDGET = 2
USER_CAP = 3
CAP = 4  # plus the slot of its window in the frame


@inline
def obstacle(frame: Frame, resource: int, needed: int, time: float) -> int:
    """The first limit that has no room for so many ticks of a resource at a time, or FITS."""
    rule = frame.rules[resource]
    life = frame.life[resource]
    if rule.flighted and (time < rule.start or time >= rule.end or rule.start == math.inf):
        return CLOSED
    if needed > max(life.lease - life.charged, 0):
        return BUDGET
    for slot in range(len(frame.windows)):
        book = frame.charged[slot][resource]
        if book.budget < UNLIMITED and needed > max(book.lease - book.charged, 0):
            return CAP + slot
    if rule.per_user and not allows(frame.users, int(np.int64(resource)), needed, time):
        return USER_CAP
    return FITS


@inline
def fits(frame: Frame, batch: Batch, option: int, time: float) -> bool:
    """Whether every resource of an option is in flight and has room for it."""
    # Unsigned indices spare numba its check for negative ones.
    for use in range(np.uint64(batch.use_start[option]), np.uint64(batch.use_start[option + 1])):
        resource = np.uint32(batch.resource[use])
        needed = ticks(batch.amount[use], frame.rules[resource].resolution)
        if obstacle(frame, resource, needed, time) != FITS:  # type: ignore[arg-type]
            return False
    return True


@inline
def charge(frame: Frame, resource: int, amount: float, time: float) -> None:
    """Book a use that fits: for life, in the open windows, and to the request's user."""
    rule = frame.rules[resource]
    life = frame.life[resource]
    charged = ticks(amount, rule.resolution)
    life.charged += charged
    life.largest = max(life.largest, charged)
    life.rounded += int(100 * (charged - amount * rule.resolution))
    if life.rounded > life.charged:
        frame.loop[0].rounded = resource + 1
    for slot in range(len(frame.windows)):
        frame.charged[slot][resource].charged += charged
    if rule.per_user and frame.users.head[0].user == ANONYMOUS:
        frame.loop[0].anonymous = resource + 1
    elif rule.per_user and charged:
        charge_user(frame.users, resource, charged, time)
