"""The requests of a plan's program: a forecast, with a use of each limit that an option touches.

The program has a limit for each resource's budget. Each cap adds one for its windows up to the next
plan, and one for all later windows together. Later minutes and hours are pooled only with those at
the same hour of a like day, since what a night leaves is of no use at the peak. Limits are
numbered in rows of one for each resource: the budgets, each period's near ones, and the later ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.jit import inline, kernel
from shadowprice.algos.base.packed import Packed, reward_of
from shadowprice.algos.core.clock import stratum
from shadowprice.algos.model.history import Excerpt
from shadowprice.algos.policies.adaptive.forecast import Stretch


class Routes(NamedTuple):
    """Which limits a use counts toward. All but the first two are by period."""

    usable: Flags  # by resource: whether its budget has anything left
    utc_offset: float
    capped: Flags  # and by resource
    near_until: Floats
    first_later_row: Ints
    later_rows: Ints  # 1, or one for each stratum


class Laid(NamedTuple):
    """A program's requests. The tallies are by stretch and resource."""

    batch: Batch
    weights: Floats
    ends: list[int]  # the requests up to the end of each stretch
    offers: Floats  # Σ weight · amount
    squares: Floats  # Σ (weight · amount)²


class _Source(NamedTuple):
    """What the kernel needs of a stretch."""

    level: float
    ceiling: float
    must_choose: bool
    opens: Floats
    closes: Floats
    since: Floats


def lay_out(stretches: Sequence[Stretch], routes: Routes, must_choose: bool) -> Laid:
    """The options that could be taken. Where requests must choose, rewards count from the worst."""
    excerpts = [each for stretch in stretches for each in stretch.excerpts]
    requests = sum(len(excerpt.requests) for _, excerpt in excerpts)
    options, uses = sum((np.array(_extent(*each)) for each in excerpts), np.zeros(2, np.int64))
    uses *= 1 + len(routes.near_until)
    room = Batch(
        option_start=np.zeros(requests + 1, np.int64),
        reward=np.empty(options),
        use_start=np.zeros(options + 1, np.int64),
        resource=np.empty(uses, np.int32),
        amount=np.empty(uses),
        time=np.empty(requests),
    )
    weights = np.empty(requests)
    tallies = np.zeros((len(stretches), len(routes.usable), 2))
    ends = []
    count = 0
    for stretch, tally in zip(stretches, tallies, strict=True):
        opens = np.where(routes.usable, stretch.opens, np.inf)
        source = _Source(
            stretch.level, stretch.ceiling, must_choose, opens, stretch.closes, stretch.since
        )
        for packed, excerpt in stretch.excerpts:
            count = _append(packed, excerpt, source, routes, room, weights, count, tally)
        ends.append(count)
    return Laid(_written(room, count), weights[:count], ends, tallies[..., 0], tallies[..., 1])


def _written(room: Batch, requests: int) -> Batch:
    options = room.option_start[requests]
    uses = room.use_start[options]
    return Batch(
        option_start=room.option_start[: requests + 1],
        reward=room.reward[:options],
        use_start=room.use_start[: options + 1],
        resource=room.resource[:uses],
        amount=room.amount[:uses],
        time=room.time[:requests],
    )


@kernel
def _extent(packed: Packed, excerpt: Excerpt) -> tuple[int, int]:
    """The options of an excerpt, and their uses."""
    options = uses = 0
    for request in excerpt.requests:
        first = packed.option_start[request]
        end = packed.option_start[request + 1]
        options += end - first
        uses += packed.use_start[end] - packed.use_start[first]
    return options, uses


@kernel
def _append(
    packed: Packed,
    excerpt: Excerpt,
    source: _Source,
    routes: Routes,
    room: Batch,
    weights: Floats,
    requests: int,
    tally: Floats,
) -> int:
    """Write an excerpt after so many requests, and say how many there are then."""
    options = np.uint64(room.option_start[requests])
    uses = np.uint64(room.use_start[options])
    for at, request in enumerate(excerpt.requests):
        time = excerpt.times[at]
        weight = excerpt.weights[at]
        base = packed.worst[request] if source.must_choose else 0.0
        end = np.uint32(packed.option_start[request + 1])
        for option in range(np.uint32(packed.option_start[request]), end):
            if not _is_open(packed, option, source, time, packed.time[request]):
                continue
            for use in range(
                np.uint32(packed.use_start[option]), np.uint32(packed.use_start[option + 1])
            ):
                resource = np.uint32(packed.resource[use])
                amount = np.float64(packed.amount[use])
                if amount > 0:
                    tally[resource, 0] += weight * amount
                    tally[resource, 1] += (weight * amount) ** 2
                    uses = _append_use(routes, int(resource), amount, time, room, uses)
            reward = min(reward_of(packed, request, option) - base, source.ceiling)
            room.reward[options] = reward * source.level
            options += np.uint64(1)
            room.use_start[options] = uses
        if np.int64(options) > room.option_start[requests]:
            weights[requests] = weight
            requests += 1
            room.option_start[requests] = options
    return requests


@inline
def _is_open(packed: Packed, option: int, source: _Source, time: float, came: float) -> bool:
    """Whether all of an option's resources are known, and in flight at the time that it plays."""
    for use in range(np.uint32(packed.use_start[option]), np.uint32(packed.use_start[option + 1])):
        # Unsigned, UNKNOWN lies past the end, as does a resource that is new to the sampler.
        resource = np.uint32(packed.resource[use])
        if resource >= len(source.opens):
            return False
        if not source.opens[resource] <= time < source.closes[resource]:
            return False
        if came < source.since[resource]:
            return False
    return True


@inline
def _append_use(
    routes: Routes,
    resource: int,
    amount: float,
    time: float,
    room: Batch,
    uses: np.uint64,
) -> np.uint64:
    """Write a use of the resource's budget and of each of its caps. Say how many there are then."""
    room.resource[uses] = resource
    room.amount[uses] = amount
    uses += np.uint64(1)
    for period in range(len(routes.near_until)):
        if not routes.capped[period, resource]:
            continue
        row = 1 + period
        if time >= routes.near_until[period]:
            group = stratum(time + routes.utc_offset) % routes.later_rows[period]
            row = routes.first_later_row[period] + group
        room.resource[uses] = row * len(routes.usable) + resource
        room.amount[uses] = amount
        uses += np.uint64(1)
    return uses
