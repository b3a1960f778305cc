"""Departures from an even pace, where the forecast may be wrong and one mistake is the dearer."""

import math

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.base.jit import either, inline
from shadowprice.algos.core.clock import HOUR
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.model.resource import UNLIMITED
from shadowprice.algos.policies.adaptive.rules import Rules
from shadowprice.algos.policies.adaptive.state import Cell, State

_FLAT_MARGIN = 0.1  # offers within this share of their price are hardly worth choosing among
_BLIND_LEAD = 0.1  # how much faster than evenly to spend while hours of the day are still unseen
_FLOOR_LEAD = 0.1  # and toward a floor
_LONG_HORIZON = 0.3  # a horizon is a guess, and may be too long by this share
_BURST_SHARE = 1 / 240  # of the time to a deadline: for so long a high rate may be a mere burst
_LONGEST_BURST_S = 3 * HOUR
_TIE_BREAK = 1e-6  # of a request's stake


@inline
def flatness(cell: Cell) -> float:
    """Near 1 where offers are all alike and sold out, so that waiting for better gains nothing."""
    discount = max(1 - cell.price / (cell.worth or 1.0), 0.0)
    margin = 2 * math.sqrt(cell.squared_cv) + discount
    return 1 / (1 + (margin / _FLAT_MARGIN) ** 4)


@inline
def is_prepaid(cell: Cell, rules: Rules, must_choose: bool) -> bool:
    """Whether every unit saves the same, so that a cap which will lapse is best used at once."""
    alike = cell.worth > 0 and 2 * math.sqrt(cell.squared_cv) < _FLAT_MARGIN
    return must_choose and alike and rules.expiring_first


@inline
def expiry_discount(state: State, frame: Frame, resource: int) -> float:
    """A price too small to matter but between equal options, where it favours what lapses first."""
    clock = frame.clock[0]
    lapses = frame.rules[resource].end
    for slot in range(len(frame.windows)):
        if frame.capped[slot][resource].budget < UNLIMITED:
            lapses = min(lapses, frame.windows[slot].end)
    if lapses >= clock.end:
        return 0.0
    urgency = 1 / math.log(2 + max(lapses - clock.now, 0.0))
    return float(
        _TIE_BREAK * urgency * (state.job[0].stake_mean or 1.0) / state.cells[resource].size
    )


@inline
def lead(rules: Rules, blind: float, must_choose: bool) -> float:
    """How much faster than evenly to spend. Where requests must choose, running out is worse."""
    unseen = _BLIND_LEAD * blind if rules.unseen_hours else 0.0
    return 1 - unseen if must_choose else 1 + unseen


@inline
def early_finish(flat: float, horizon: float, ahead: float) -> float:
    """The share of the requests ahead to do without, in case the horizon is too long."""
    return min(_LONG_HORIZON * flat * horizon / (ahead + 1), 1.0)


@either
def with_floor_margin(rules: Rules, need: Record, size: Record, blind: float) -> Record:
    """A floor's need plus a standard deviation, front-loaded, and doubled in wholly unseen days."""
    lead = _FLOOR_LEAD if rules.front_loading else 0.0
    unseen = math.sqrt(blind) if rules.unseen_hours else 0.0
    return (need + (need * size) ** 0.5) * (1 + lead + unseen)


@inline
def allow_for_burst(state: State, frame: Frame, resource: int, target: float, end: float) -> float:
    """A target below the typical one, raised toward it while the resource is newly watched.

    target · (typical / target) ^ exp(−watched / longest burst)
    """
    if math.isinf(end) or not state.rules[0].bursts:
        return target
    clock = frame.clock[0]
    typical = state.job[0].typical_target
    factor = 1.0
    if 0 < target < typical and clock.now < end:
        began = max(clock.first, frame.rules[resource].start, state.tracks[resource].added_at)
        longest = min(_BURST_SHARE * (end - clock.now), _LONGEST_BURST_S)
        watched = max(clock.now - began, 0.0)
        doubt = math.exp(-watched / longest) * (1 - state.job[0].trust)
        factor = (typical / target) ** doubt
    state.rates[resource].allowance = factor - 1
    return target * factor
