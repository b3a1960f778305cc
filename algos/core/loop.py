"""The one decision loop: take the option with the best reward less priced use that still fits.

A policy supplies three kernels, and the loop is compiled around them:

    offer(state, frame, resource, amount, reward) -> price   each use of each option, with its
                                                             share of the option's reward
    take(state, frame, resource, amount)                     each use of the chosen option
    learn(state, frame, reward)                              once the request is decided

It also passes `expect`, which changes no decision: see `prefetch`.

Only the loop charges the ledger, so no policy can overspend.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Record, Records, mix
from shadowprice.algos.base.batch import ANONYMOUS, Batch
from shadowprice.algos.base.jit import inline, template
from shadowprice.algos.base.reasons import NO_BUDGET, NO_OPTIONS, PRICED_OUT, UNKNOWN_RESOURCE
from shadowprice.algos.core.clock import tick
from shadowprice.algos.core.ledger import spent, ticks
from shadowprice.algos.core.prefetch import CACHED_RESOURCES, prefetch_requests
from shadowprice.algos.core.user_table import UserTable, allows, arrive, charge_user
from shadowprice.algos.model.resource import UNLIMITED

S = TypeVar("S")


RULE = np.dtype(
    [
        ("resolution", "f8"),  # ticks in one of the user's units
        ("start", "f8"),  # of the flight; never, while paused
        ("end", "f8"),
        ("hold_seconds", "f4"),
        ("asap", "?"),
        ("flighted", "?"),  # it has a start or an end
        ("per_user", "?"),  # it has a user cap
    ],
    align=True,
)
WINDOW = np.dtype([("key", "i8"), ("start", "f8"), ("end", "f8")])
LOOP_STATE = np.dtype(
    [
        ("reward", "f8"),
        ("skipped", "i8"),  # options that named an unknown resource
        # The loop returns before a request that would pass one of these.
        ("stop_requests", "f8"),
        ("stop_time", "f8"),
        ("window_start", "f8"),  # the span in which all its books apply
        ("window_end", "f8"),
        # One more than the position of a resource that there is something to say about, or 0.
        ("rounded", "i8"),  # rounding has raised its charges by over 1%
        ("anonymous", "i8"),  # it has a user cap, and was charged for a request with no user
        ("lag", "f8"),  # the job's requests between two exchanges of one shard
        ("stake", "f8"),  # the latest request's largest |reward|, if `relative`
        ("seed", "u8"),  # of the lots that break ties, so that shards draw different ones
        ("must_choose", "?"),
        # Whether to look a request's rewards over first. If it must choose, its worst counts as 0.
        ("relative", "?"),
        ("spreads_ties", "?"),
        ("is_shard", "?"),  # if so, the dual leads its prices
    ],
    align=True,
)


class Frame(NamedTuple):
    """What every policy sees. `loop` and `clock` hold one record each."""

    loop: Records
    clock: Records
    rules: Records
    life: Records  # the lifetime book
    windows: Records  # the open one of each period with caps, shortest first
    capped: tuple[Records, ...]  # the book of each of those, and then blanks to a fixed length
    users: UserTable
    surplus: Floats  # of each option of the latest request

    def spend(self) -> Floats:
        """What each resource has spent or holds, in the user's units."""
        result: Floats = spent(self.life) / self.rules["resolution"]
        return result


@template
def run(
    state: S,
    frame: Frame,
    batch: Batch,
    choice: Ints,
    offer: Callable[[S, Frame, Any, float, float], float],
    take: Callable[[S, Frame, int, float], None],
    learn: Callable[[S, Frame, float], None],
    expect: Callable[[S, Any, float, float], bool],
) -> int:
    """Decide requests into `choice` until the batch ends or the loop must stop. Say how many."""
    loop = frame.loop[0]
    clock = frame.clock[0]
    done = 0
    far = len(frame.rules) > CACHED_RESOURCES
    dated = loop.window_end < math.inf
    while done < len(batch.time):
        time = batch.time[done]
        if clock.requests >= loop.stop_requests or clock.now >= loop.stop_time:
            break
        if dated and (time < loop.window_start or time >= loop.window_end):
            break
        first = batch.option_start[done]
        end = batch.option_start[done + 1]
        if len(frame.users.limits):
            if frame.users.head[0].room <= batch.use_start[end] - batch.use_start[first]:
                break
            arrive(frame.users.head[0], batch.user[done] if len(batch.user) else ANONYMOUS, time)
        tick(clock, time)
        if far:
            prefetch_requests(state, frame.rules, frame.life, batch, done, expect)
        bar = -math.inf if loop.must_choose else 0.0
        best = PRICED_OUT
        most = bar
        base = _look_over(loop, batch, first, end) if loop.relative else 0.0
        # Unsigned indices spare numba its check for negative ones.
        for option in range(np.uint64(first), np.uint64(end)):
            low = batch.use_start[option]
            high = batch.use_start[option + np.uint64(1)]
            surplus = batch.reward[option]
            share = surplus - base if high - low == 1 else (surplus - base) / (high - low)
            for use in range(np.uint64(low), np.uint64(high)):
                resource = np.uint32(batch.resource[use])
                amount = batch.amount[use]
                # Unsigned, UNKNOWN lies past the end, as does a resource that is yet to be added.
                if resource >= np.uint64(len(frame.rules)):
                    surplus = math.nan
                    loop.skipped += 1
                    break
                surplus -= amount * offer(state, frame, resource, amount, share)
            frame.surplus[option - np.uint64(first)] = surplus
            # As arithmetic, since the processor could not predict a branch here.
            best += (surplus > most) * (int(np.int64(option)) - best)
            most = surplus if surplus > most else most
        # The best option nearly always fits, so the ledger is not read for the others. If none
        # is worth its cost, any one that fits shows that the price was the reason.
        tried = best if best >= 0 else first
        if (
            first == end
            or math.isnan(frame.surplus[tried - first])
            or not fits(frame, batch, tried, time)
        ):
            best = _best_that_fits(frame, batch, first, end, time, bar)
        if best >= 0 and loop.spreads_ties:
            best = _among_equals(frame, batch, first, end, time, best)
        choice[done] = best
        reward = 0.0
        if best >= 0:
            reward = batch.reward[best]
            for use in range(batch.use_start[best], batch.use_start[best + 1]):
                _charge(frame, batch.resource[use], batch.amount[use], time)
                take(state, frame, batch.resource[use], batch.amount[use])
            loop.reward += reward
        learn(state, frame, reward)
        done += 1
    return done


@inline
def _look_over(loop: Record, batch: Batch, first: int, end: int) -> float:
    """Set the stake, and give the reward that counts as nothing."""
    worst = math.inf
    best = -math.inf
    for option in range(first, end):
        worst = min(worst, batch.reward[option])
        best = max(best, batch.reward[option])
    base = worst if loop.must_choose else 0.0
    loop.stake = max(abs(best - base), abs(worst - base)) if first < end else 0.0
    return base


@inline
def _among_equals(frame: Frame, batch: Batch, first: int, end: int, time: float, best: int) -> int:
    """Of the options that fit and tie with the best, the one that draws the highest lot."""
    most = frame.surplus[best - first]
    equals = 0
    for at in range(np.uint64(end - first)):
        equals += frame.surplus[at] == most
    if equals > 1:
        highest = np.uint64(0)
        draw = mix(mix(highest, frame.loop[0].seed), np.uint64(frame.clock[0].requests))
        for option in range(best, end):
            if frame.surplus[option - first] == most and fits(frame, batch, option, time):
                lot = mix(draw, np.uint64(option - first))
                if lot >= highest:
                    best = option
                    highest = lot
    return best


@inline
def fits(frame: Frame, batch: Batch, option: int, time: float) -> bool:
    """Whether every resource of an option is in flight and has room for it."""
    for use in range(np.uint64(batch.use_start[option]), np.uint64(batch.use_start[option + 1])):
        resource = np.uint32(batch.resource[use])
        rule = frame.rules[resource]
        life = frame.life[resource]
        charge = ticks(batch.amount[use], rule.resolution)
        if rule.flighted and (time < rule.start or time >= rule.end or rule.start == math.inf):
            return False
        if charge > max(life.lease - life.charged, 0):
            return False
        for slot in range(len(frame.windows)):
            book = frame.capped[slot][resource]
            if book.budget < UNLIMITED and charge > max(book.lease - book.charged, 0):
                return False
        if rule.per_user and not allows(frame.users, int(np.int64(resource)), charge, time):
            return False
    return True


@inline
def _best_that_fits(
    frame: Frame, batch: Batch, first: int, end: int, time: float, bar: float
) -> int:
    best = NO_OPTIONS if first == end else UNKNOWN_RESOURCE
    most = -math.inf
    for option in range(first, end):
        surplus = frame.surplus[option - first]
        if math.isnan(surplus):
            continue
        if best == UNKNOWN_RESOURCE:
            best = NO_BUDGET
        if best != NO_BUDGET and (surplus <= bar or surplus <= most):
            continue
        if fits(frame, batch, option, time):
            best, most = (option, surplus) if surplus > bar else (PRICED_OUT, bar)
    return best


@inline
def _charge(frame: Frame, resource: int, amount: float, time: float) -> None:
    rule = frame.rules[resource]
    life = frame.life[resource]
    charge = ticks(amount, rule.resolution)
    life.charged += charge
    life.largest = max(life.largest, charge)
    life.rounded += int(100 * (charge - amount * rule.resolution))
    if life.rounded > life.charged:
        frame.loop[0].rounded = resource + 1
    for slot in range(len(frame.windows)):
        frame.capped[slot][resource].charged += charge
    if rule.per_user and frame.users.head[0].user == ANONYMOUS:
        frame.loop[0].anonymous = resource + 1
    elif rule.per_user and charge:
        charge_user(frame.users, resource, charge, time)
