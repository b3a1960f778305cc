"""The plan: prices and spend over time, from the program on the forecast and what is left.

The program has a limit for each resource's budget. Each cap adds one for its windows up to the next
plan, and one for all later windows together. Later minutes and hours are pooled only with those at
the same hour of a like day, since what a night leaves is of no use at the peak. Arrays by limit
hold the budgets, the near limits of each period, and then the later ones.
"""

import numpy as np

from shadowprice.algos.base.arrays import Floats, sums
from shadowprice.algos.base.batch import UNKNOWN, Batch
from shadowprice.algos.core.clock import DAY, HOUR, STRATA, stratum
from shadowprice.algos.core.policy import NEGLIGIBLE, Arrays
from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.objectives.terms import PENALTY, Terms
from shadowprice.algos.offline.bid_prices import Program, bid_prices
from shadowprice.algos.offline.instance import Prices
from shadowprice.algos.policies.adaptive import tuning
from shadowprice.algos.policies.adaptive.forecast import Fit, coming, fit_of, newcomers
from shadowprice.algos.policies.adaptive.limits import hard_price
from shadowprice.algos.policies.adaptive.outlook import Outlook


def plan(problem: ProblemSpec, outlook: Outlook, sample: Batch) -> Arrays:
    """Prices, the offers that speak for each, and fields of `Rate` and `Job`."""
    cells = outlook.cells
    now = outlook.times[0]
    floors = problem.floors
    floored = problem.terms.row_resource[:floors]
    limited = outlook.left < np.inf
    limited[0, problem.terms.row_resource] = True
    deadlines = np.where(limited & (outlook.deadline > now), outlook.deadline, np.inf)
    firsts = deadlines.min(axis=1)
    last = deadlines.max(where=deadlines < np.inf, initial=now)
    if last == now:
        return {}
    fit = fit_of(problem, problem.history, outlook, last) if problem.history else Fit()
    soon = min(outlook.soon, *firsts) if fit.trust or outlook.cyclic else now
    cuts = np.unique([now, soon, last, *firsts[1:].clip(max=last), firsts.min()])
    batch, weights = coming(problem, outlook, sample, cuts, fit)
    if not weights.any():
        return {}
    batch, limits = _limits(problem, outlook, batch, last)
    spent = np.resize(outlook.spent, len(limits))
    terms = _elastic(problem, outlook)
    each = cells["price"].clip(0) / (outlook.left < np.inf).sum(axis=0).clip(1)
    rows = np.append(cells["price"][floored].clip(max=0), outlook.rows["price"])
    start = Prices(np.resize(each, len(limits)), rows)
    cap = np.append(np.zeros(floors), outlook.rows["cap"])
    program = Program(batch, weights, limits, terms, spent, problem.must_choose)
    prices, batch, share = bid_prices(program, start, np.where(cap, cap, np.inf), tuning.ALIKE / 2)
    price = prices.budget.reshape(-1, len(cells))[: len(limited)].sum(axis=0)
    price[floored] += prices.row[:floors]
    if problem.must_choose:  # A forecast that cannot be served prices limits out of all proportion.
        price = price.clip(max=hard_price(outlook.job.value, cells["size"] + NEGLIGIBLE))
    offers, rates = _rates(batch, weights, share, outlook, soon, last, fit.trust)
    offers = np.where(limited, offers, offers[0]).min(axis=0)
    if not fit.trust:
        new = newcomers(outlook, sample)
        offers[new] = rates["until"][new] = 0
    job = {"planned_at": outlook.requests, "planned_time": now, "trust": fit.trust}
    job |= {"gap": float(outlook.until(outlook.soon)) + NEGLIGIBLE, "volume": fit.volume}
    rows = prices.row[floors:]
    return {"price": price, "row_price": rows, "offers": offers, "rates": rates, "job": job}


def _limits(
    problem: ProblemSpec, outlook: Outlook, batch: Batch, last: float
) -> tuple[Batch, Floats]:
    """The forecast with a use of each limit that an option touches, and what is left of those."""
    deadline = outlook.deadline
    left = outlook.left
    size = outlook.cells["size"]
    batch = batch.above_worst() if problem.must_choose else batch
    batch = (
        problem.in_flight(batch) if problem.flighted or problem.column("paused").any() else batch
    )
    usable = np.append(left[0] >= tuning.ALIKE * size, False)[batch.resource]
    batch = batch._replace(resource=np.where(usable, batch.resource, np.int32(UNKNOWN)))
    limits = [np.where(deadline[0] < np.inf, left[0], np.inf), *left[1:]]
    caps = []
    for at, period in enumerate(problem.periods, 1):
        later = deadline[0].clip(max=last) - np.maximum(deadline[at], problem.column("start"))
        # Months differ in length, and so do days when the clocks change.
        windows = np.ceil(later / period.seconds - 0.1).clip(1)
        # By chance, a window is left with 1/√2π standard deviations of its cap.
        whole = (outlook.whole[at] - np.sqrt(outlook.whole[at] * size / (2 * np.pi))).clip(0)
        groups = STRATA if period.seconds < DAY else 1
        offset = outlook.job.utc_offset
        hours = np.arange(min(deadline[at].max(), last - 1), last, HOUR)
        time = batch.by_use(batch.time)
        shares = np.bincount(stratum(hours + offset) % groups, minlength=groups) / len(hours)
        group = len(limits) + stratum(time + offset) % groups
        row = np.where(time < deadline[at][batch.resource], at, group)
        capped = usable & (left[at] < np.inf)[batch.resource]
        caps.append(np.where(capped, batch.resource + len(size) * row, UNKNOWN))
        limits += list(np.where(left[at] < np.inf, np.outer(shares, whole * windows), np.inf))
    return batch.with_uses(*caps), np.where(problem.column("asap") > 0, np.inf, limits).ravel()


def _elastic(problem: ProblemSpec, outlook: Outlook) -> Terms:
    """The terms, with the rising penalty that the descent has in place of each hard floor."""
    terms = problem.terms
    row = terms.row.copy()
    kind = terms.block_kind.copy()
    hard = np.flatnonzero(row["hard"][: problem.floors])
    size = outlook.cells["size"][terms.row_resource[hard]]
    price = hard_price(outlook.job.value, np.where(size > 0, size, 1.0))
    kind[hard] = PENALTY
    row["hard"][hard] = False
    row["weight"][hard] = price
    row["quadratic"][hard] = (tuning.HARD_PRICE - 1) * price / (2 * row["low"][hard])
    return terms._replace(row=row, block_kind=kind)


def _rates(
    batch: Batch,
    weights: Floats,
    share: Floats,
    outlook: Outlook,
    soon: float,
    last: float,
    trust: float,
) -> tuple[Floats, Arrays]:
    """The offers in the forecast by limit and resource, and the fields of `Rate`."""
    own = outlook.cells["total"] / outlook.age
    size = outlook.cells["size"]
    ahead = outlook.until(outlook.deadline.clip(max=last)).clip(1e-9)
    amount = batch.by_use(weights) * batch.amount
    columns = np.ones(len(amount)), amount, amount * np.repeat(share, np.diff(batch.use_start))
    counts, offers, used, counts_soon, offers_soon, used_soon = (
        sums(batch.resource[at], x[at], ahead.size)[: ahead.size].reshape(ahead.shape)
        for at in (slice(None), np.flatnonzero(batch.by_use(batch.time) < soon))
        for x in columns
    )
    # How much more of its offers the plan takes soon than in all, as far as the uses show it.
    lean = (counts_soon * used_soon / (offers_soon + 1e-300) + tuning.YOUNG_USES) / (
        counts_soon * used / (offers + 1e-300) + tuning.YOUNG_USES
    )
    # The rate so far is known better than the forecast's, so only a clear difference counts.
    change = offers / ahead - own
    noise = (own + change.clip(0)) * size / ahead * (weights @ weights / weights.sum())
    clear = 1 - noise / np.maximum(np.maximum(change**2, noise), 1e-300)
    rate = (own + change * np.maximum(clear, trust)) / lean + NEGLIGIBLE * (own > 0)
    until = np.zeros((len(own), 1 + len(PERIODS)))
    near = outlook.until(soon)
    until[:, : len(rate)] = rate.T
    return counts, {"soon": offers_soon[0] / near if near else rate[0], "until": until}
