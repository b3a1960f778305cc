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
from typing import Any, TypeVar

import numpy as np

from shadowprice.algos.base.arrays import Ints, Record, mix
from shadowprice.algos.base.batch import ANONYMOUS, Batch
from shadowprice.algos.base.jit import either, inline, template
from shadowprice.algos.base.reasons import NO_BUDGET, NO_OPTIONS, PRICED_OUT, UNKNOWN_RESOURCE
from shadowprice.algos.core.clock import tick
from shadowprice.algos.core.fitting import charge, fits
from shadowprice.algos.core.frame import Frame
from shadowprice.algos.core.prefetch import CACHED_RESOURCES, prefetch_requests
from shadowprice.algos.core.refusal import note_refusal
from shadowprice.algos.core.user_table import arrive
from shadowprice.algos.core.voting import is_set_back

__all__ = ["Frame", "is_open", "run"]

S = TypeVar("S")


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
    """Decide requests into `choice` until the batch ends or the loop must stop. Say how many.

    All that calls a policy's kernels is in this one body, so that numba compiles them into it.
    """
    loop = frame.loop[0]
    done = 0
    far = len(frame.rules) > CACHED_RESOURCES
    while done < len(batch.time) and not _must_stop(frame, batch, done):
        # 1. Count the request.
        time = batch.time[done]
        first = batch.option_start[done]
        end = batch.option_start[done + 1]
        _arrive(frame, batch, done)
        if far:
            prefetch_requests(state, frame.rules, frame.life, batch, done, expect)
        # 2. Price each option. Unsigned indices spare numba its check for negative ones.
        base = _look_over(loop, batch, first, end) if loop.relative else 0.0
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
        # 3. Take the best that fits, and learn from it.
        best = _chosen(frame, batch, first, end, time)
        choice[done] = best
        reward = 0.0
        if best >= 0:
            reward = batch.reward[best]
            for use in range(batch.use_start[best], batch.use_start[best + 1]):
                charge(frame, batch.resource[use], batch.amount[use], time)
                take(state, frame, batch.resource[use], batch.amount[use])
            loop.reward += reward
        elif best == NO_BUDGET and loop.refusals_wanted:
            note_refusal(frame, batch, done)
        learn(state, frame, reward)
        done += 1
    return done


@either
def is_open(loop: Record, clock: Record, time: float) -> bool:
    """Whether the frame's books are those for a request of this time, or of none."""
    outside = time < loop["window_start"] or time >= loop["window_end"]
    return not outside and clock["requests"] < loop["window_requests"]


@inline
def _must_stop(frame: Frame, batch: Batch, request: int) -> bool:
    """Whether a program is due, or a request needs other windows, an earlier clock or room."""
    loop = frame.loop[0]
    clock = frame.clock[0]
    time = batch.time[request]
    if clock.requests >= loop.stop_requests or clock.now >= loop.stop_time:
        return True
    if loop.window_end < math.inf and not is_open(loop, clock, time):
        return True
    if len(batch.now) and is_set_back(clock.now, batch.now[request]) and not loop.is_shard:
        return True
    if not len(frame.users.limits):
        return False
    first_use = batch.use_start[batch.option_start[request]]
    end_use = batch.use_start[batch.option_start[request + 1]]
    return bool(frame.users.head[0].room <= end_use - first_use)


@inline
def _arrive(frame: Frame, batch: Batch, request: int) -> None:
    """Move the clock on, and note the request's user."""
    time = batch.time[request]
    now = batch.now[request] if len(batch.now) else time
    if len(frame.users.limits):
        user = batch.user[request] if len(batch.user) else ANONYMOUS
        arrive(frame.users.head[0], user, now)
    tick(frame.clock[0], time, now)


@inline
def _best_surplus(frame: Frame, first: int, end: int, bar: float) -> tuple[int, bool]:
    """The first option with the best surplus above the bar or PRICED_OUT, and whether it ties."""
    best = PRICED_OUT
    most = bar
    second = -math.inf
    for at in range(np.uint64(end - first)):
        surplus = frame.surplus[at]
        # As arithmetic, since the processor could not predict a branch here.
        best += (surplus > most) * (first + int(np.int64(at)) - best)
        lesser = most if surplus > most else surplus
        second = lesser if lesser > second else second
        most = surplus if surplus > most else most
    return best, second == most


@inline
def _chosen(frame: Frame, batch: Batch, first: int, end: int, time: float) -> int:
    """The option to take, or the reason for none."""
    bar = -math.inf if frame.loop[0].must_choose else 0.0
    best, may_tie = _best_surplus(frame, first, end, bar)
    # The best option nearly always fits, so the ledger is not read for the others. If none is
    # worth its cost, any one that fits shows that the price was the reason.
    tried = best if best >= 0 else first
    known = first < end and not math.isnan(frame.surplus[tried - first])
    if not (known and fits(frame, batch, tried, time)):
        best = _best_that_fits(frame, batch, first, end, time, bar)
        may_tie = True
    if may_tie and best >= 0 and frame.loop[0].spreads_ties:
        best = _among_equals(frame, batch, first, end, time, best)
    return best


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
def _best_that_fits(
    frame: Frame, batch: Batch, first: int, end: int, time: float, bar: float
) -> int:
    """The option that fits with the best surplus above the bar, or the reason for none."""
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
            best = option if surplus > bar else PRICED_OUT
            most = max(surplus, bar)
    return best
