"""What a plan's program may use of each of its limits, in the rows that `layout` describes."""

import math

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import offsets
from shadowprice.algos.core.clock import DAY, HOUR, STRATA, stratum
from shadowprice.algos.core.policy import NEGLIGIBLE
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.offline.program import Limits
from shadowprice.algos.policies.adaptive.audience import wear
from shadowprice.algos.policies.adaptive.floors import HARD_RISE, hard_price
from shadowprice.algos.policies.adaptive.hedges import with_floor_margin
from shadowprice.algos.policies.adaptive.layout import Routes
from shadowprice.algos.policies.adaptive.outlook import Outlook

_LEAST_LEFT = 0.1  # of a typical offer. A budget with less is as good as spent
_UNEVEN_WINDOWS = 0.1  # of a window: months differ in length, and so do days when clocks change
_MOST_HOURS = 8 * 7 * 24  # tell how later windows fall over the hours of the week


def routes_of(problem: ProblemSpec, outlook: Outlook) -> Routes:
    """Which limits each resource has."""
    allowances = outlook.allowances
    by_hour = [x.seconds < DAY and outlook.rules.later_windows_by_hour for x in problem.periods]
    later_rows = np.where(by_hour, STRATA, 1).astype(np.int64)
    return Routes(
        usable=allowances.left[0] >= _LEAST_LEFT * outlook.cells["size"],
        utc_offset=float(outlook.job.utc_offset),
        capped=allowances.left[1:] < math.inf,
        near_until=allowances.near_until,
        first_later_row=len(allowances.left) + offsets(later_rows)[:-1],
        later_rows=later_rows,
    )


def limits_of(problem: ProblemSpec, outlook: Outlook, routes: Routes, last: float) -> Limits:
    """The limits up to the time `last`, each in rows by resource, at their real size."""
    allowances = outlook.allowances
    budgets = np.where(allowances.deadline[0] < math.inf, allowances.left[0], math.inf)
    later = [
        _later_windows(problem, outlook, routes, at, last) for at in range(len(problem.periods))
    ]
    most = np.vstack([budgets, allowances.left[1:], *later])
    most[:, problem.column("asap") > 0] = math.inf
    # The program knows of no users, so it must offer more than will be let through.
    blocked = outlook.tracks["blocked_share"]
    most /= 1 - blocked
    least, penalty, quadratic = np.zeros((3, *most.shape))
    size = outlook.cells["size"]
    hard = hard_price(outlook.job.stake_mean, np.where(size > 0, size, 1.0))
    if problem.floors:
        floors = outlook.floors
        is_hard = np.isinf(floors["penalty"])
        least[0] = (floors["amount"] - outlook.spent).clip(0) / (1 - outlook.tracks["refund"])
        least[0, floors["amount"] == 0] = 0.0
        need = least[0]
        blind = outlook.job.blind if outlook.timeline.by_time else 0.0
        wanted = with_floor_margin(outlook.rules, need, size, blind)
        least[0] = (
            wanted * wear(blocked, outlook.spent.clip(size + NEGLIGIBLE), need) / (1 - blocked)
        )
        most[0] = np.maximum(most[0], least[0])
        # A hard floor has the rising penalty that the descent gives it.
        rise = (HARD_RISE - 1) * hard / (2 * floors["amount"] + NEGLIGIBLE)
        penalty[0] = np.where(is_hard, hard, floors["penalty"])
        quadratic[0] = np.where(is_hard, rise, floors["quadratic"])
    # A forecast that cannot be served would price limits out of all proportion.
    dearest = np.broadcast_to(hard if problem.must_choose else math.inf, most.shape)
    return Limits(most, least, penalty, quadratic, dearest)


def _later_windows(
    problem: ProblemSpec, outlook: Outlook, routes: Routes, at: int, last: float
) -> Floats:
    """What the windows of one period allow after its near ones, by group of hours and resource."""
    allowances = outlook.allowances
    near_until = allowances.near_until[at]
    seconds = allowances.deadline[0].clip(max=last) - problem.column("start").clip(near_until)
    windows = np.ceil(seconds / problem.periods[at].seconds - _UNEVEN_WINDOWS).clip(1)
    # By chance, a window is left with 1/√2π standard deviations of its cap.
    cap = allowances.whole[1 + at]
    usable = (cap - np.sqrt(cap * outlook.cells["size"] / (2 * np.pi))).clip(0)
    first = min(near_until, last - 1)
    hours = np.arange(first, min(last, first + _MOST_HOURS * HOUR), HOUR)
    groups = stratum(hours + routes.utc_offset) % routes.later_rows[at]
    shares = np.bincount(groups, minlength=routes.later_rows[at]) / len(hours)
    return np.where(routes.capped[at], np.outer(shares, usable * windows), math.inf)
