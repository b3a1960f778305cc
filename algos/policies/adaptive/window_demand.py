"""Caps that never bind: what a resource's whole windows have been offered.

Traffic that comes in a burst at a different time each day would otherwise be expected once more
for the rest of the day, and be refused though the day's total always fits.
"""

import math

from shadowprice.algos.base.jit import inline
from shadowprice.algos.policies.adaptive.state import Demand, State

_PEAK_KEPT = 0.95  # of the busiest window's demand, after each quieter one


@inline
def observe_window(demand: Demand, end: float, total: float) -> None:
    """Note the window that is open. The first that is seen may have begun unwatched."""
    if end <= demand.end:
        return
    if demand.turns > 1:
        demand.peak = max(total - demand.opened, _PEAK_KEPT * demand.peak)
    demand.end = end
    demand.opened = total
    demand.turns += 1


@inline
def offers_left_at_most(demand: Demand, cap: float, total: float) -> float:
    """A bound on what the open window is yet to be offered, or infinity.

    If whole windows have stayed under the cap, this one is expected to stay under the midpoint of
    their peak and the cap, until it passes that.
    """
    left = (demand.peak + cap) / 2 - (total - demand.opened)
    return left if demand.turns > 2 and demand.peak < cap and left > 0 else math.inf


@inline
def has_slack_cap(state: State, resource: int) -> bool:
    """Whether the open window of one of a resource's caps is expected never to bind."""
    slack = 0.0
    for period in state.periods:
        slack += state.demands[resource, period].slack
    return slack > 0
