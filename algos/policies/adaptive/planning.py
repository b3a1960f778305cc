"""The plan: prices and spend over time, from the program on the forecast and what is left."""

import math

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, quotient
from shadowprice.algos.core.policy import NEGLIGIBLE, Arrays
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.offline.bid_prices import bid_prices
from shadowprice.algos.offline.first_order import first_order_prices
from shadowprice.algos.offline.program import Limits, Program
from shadowprice.algos.offline.response import use_at
from shadowprice.algos.policies.adaptive import forecast
from shadowprice.algos.policies.adaptive.history_fit import Fit, fit_of
from shadowprice.algos.policies.adaptive.layout import Routes, lay_out
from shadowprice.algos.policies.adaptive.market import design_effect
from shadowprice.algos.policies.adaptive.outlook import Outlook
from shadowprice.algos.policies.adaptive.plan_limits import limits_of, routes_of
from shadowprice.algos.policies.adaptive.row_prices import price_rows
from shadowprice.algos.policies.adaptive.supply import Supply, pooled, shrunk_ratio, supply_of

_PASS_ENTRIES = 2_000_000  # that the solver may read for one plan
_LEAST_PASSES = 3
_LEAST_FIRST_PASSES = 12  # for a plan that has no earlier one to start from
_MOST_PASSES = 300
_MOST_USES = 5.0  # for each option, that the least passes grow with
_BID_ENTRIES = 100_000  # a program with more sorts only the bids that are near their prices
_LEAST_BID_REACH = 0.1  # of a price
_LEAST_OFFERS = 5.0  # with fewer so far, the pooled rate says more than a resource's own sample


def plan(problem: ProblemSpec, outlook: Outlook, sample: Sample) -> Arrays:
    """Prices, the uses that speak for each, and fields of `Rate` and `Job`. Empty if no use."""
    now = outlook.timeline.now
    deadlines = _deadlines(problem, outlook)
    if not len(deadlines):
        return {}
    last = deadlines.max()
    fit = fit_of(problem, problem.history, outlook, last) if problem.history else Fit()
    # A sample that has yet to show a cycle says the same of every time.
    soon = min(outlook.soon, last) if fit.trust or outlook.cyclic else now
    near_until = outlook.allowances.near_until.clip(max=last)
    cuts = np.unique([now, soon, deadlines.min(), last, *near_until])
    stretches = list(forecast.stretches(problem, outlook, sample, cuts, fit))
    routes = routes_of(problem, outlook)
    laid = lay_out(stretches, routes, problem.must_choose)
    if not laid.weights.any():
        return {}

    begins = np.array([stretch.begin for stretch in stretches])
    rows = _stretches_by_row(begins, routes)
    by_stretch = supply_of(stretches, laid, outlook.cells["size"])
    if fit.trust and outlook.rules.pooled_history:
        by_stretch = pooled(by_stretch, _requests_in_flight(problem, outlook, last), fit.trust)
    supply = by_stretch.within(rows)
    limits = limits_of(problem, outlook, routes, last)
    program = Program(
        laid.batch, laid.weights, _scaled(limits, supply.coverage), problem.must_choose
    )
    row_prices, program, start = price_rows(problem, outlook, program, _start(outlook, limits))
    duals, tried, used = first_order_prices(program, start, _passes(program, outlook))
    prices = duals
    shape = outlook.allowances.left.shape
    values = np.resize(duals, shape).sum(axis=0) * outlook.cells["total"]
    sharing = design_effect(outlook.job, values) if outlook.rules.design_effect else 1.0
    if outlook.rules.bid_prices:
        least = _least_bids(program, duals, limits, outlook)
        bids = bid_prices(program, duals, supply.coverage.ravel(), least)
        prices = duals + (bids - duals) / math.sqrt(sharing)

    # Only the budgets and the near limits apply before the next plan.
    near = Supply(*(column[: shape[0]] for column in supply))
    early = begins < soon
    lean = np.ones(shape)
    if early.any() and outlook.rules.spend_profile:
        # Where many requests tie, one more step would change the use far more than the hour does.
        used_soon = use_at(program.first(laid.ends[early.sum() - 1]), tried)
        supply_soon = by_stretch.within(rows[: shape[0]] & early)
        lean = spend_lean(near, np.resize(used, shape), supply_soon, np.resize(used_soon, shape))
    return {
        "price": np.resize(prices, shape).sum(axis=0).clip(max=limits.dearest[0]),
        "row_price": row_prices,
        "uses": _uses_behind(near, program.limits, np.resize(duals, shape)) / sharing,
        "offers": near.sampled[0],
        "rates": _rates(
            problem, outlook, fit, near.expected / lean, by_stretch.within(early), soon, last
        ),
        "job": {
            "planned_at": outlook.requests,
            "planned_time": now,
            "gap": float(outlook.timeline.until(outlook.soon)) + NEGLIGIBLE,
            "trust": fit.trust,
            "volume": fit.volume,
        },
    }


def _deadlines(problem: ProblemSpec, outlook: Outlook) -> Floats:
    """Those that are still ahead, of all that has a limit or is in a row."""
    allowances = outlook.allowances
    limited = allowances.left < math.inf
    limited[0, problem.terms.row_resource] = True
    deadlines = allowances.deadline[limited]
    return deadlines[(outlook.timeline.now < deadlines) & (deadlines < math.inf)]


def _requests_in_flight(problem: ProblemSpec, outlook: Outlook, last: float) -> Floats:
    """By resource: those that are still expected while it can be used."""
    until = outlook.timeline.until
    requests = until(problem.column("end").clip(max=last)) - until(problem.column("start"))
    return np.where(outlook.allowances.left[0] > 0, requests.clip(0), 0.0)


def _stretches_by_row(begins: Floats, routes: Routes) -> Flags:
    """For each row of limits, the stretches whose uses count toward it."""
    near = begins < routes.near_until[:, None]
    later = np.repeat(~near, routes.later_rows, axis=0)
    return np.vstack([np.ones(len(begins), bool), near, later])


def _scaled(limits: Limits, coverage: Floats) -> Limits:
    """The limits in one flat row, at the size at which the program covers each."""
    scaled = limits._replace(
        most=limits.most * coverage,
        least=limits.least * coverage,
        quadratic=limits.quadratic / coverage,
    )
    return Limits(*(column.flatten() for column in scaled))


def _start(outlook: Outlook, limits: Limits) -> Floats:
    """Each resource's present price, shared among the limits that a use of it counts toward."""
    price = outlook.cells["price"]
    count = (outlook.allowances.left < math.inf).sum(axis=0).clip(1)
    start = np.where(limits.most < math.inf, price.clip(0) / count, 0.0)
    start[0] += np.where(limits.least[0] > 0, price.clip(max=0), 0.0)
    return start.ravel()


def _passes(program: Program, outlook: Outlook) -> int:
    """More where options use several resources, since each price then takes a part of a step."""
    least = _LEAST_PASSES if outlook.job.gap else _LEAST_FIRST_PASSES
    limits_per_use = len(outlook.allowances.left)
    uses = len(program.batch.amount) / limits_per_use / len(program.batch.reward)
    least = round(least * min(max(uses, 1.0), _MOST_USES))
    return min(max(_PASS_ENTRIES // program.entries, least), _MOST_PASSES)


def _least_bids(program: Program, prices: Floats, limits: Limits, outlook: Outlook) -> Floats:
    """How far chance may lower each price: by about 1/√uses of it."""
    uses = (limits.most / (outlook.cells["size"] + NEGLIGIBLE)).ravel()
    reach = np.maximum(1 / np.sqrt(uses + 1), _BID_ENTRIES / program.entries)
    least: Floats = prices * (1 - reach.clip(_LEAST_BID_REACH, 1))
    return least


def spend_lean(supply: Supply, used: Floats, supply_soon: Supply, used_soon: Floats) -> Floats:
    """How much more of its offers the plan takes soon than in all, as far as the uses show it."""
    uses_soon = supply_soon.sampled * quotient(used_soon, supply_soon.offers)
    uses_if_even = supply_soon.sampled * quotient(used, supply.offers)
    ratio = quotient(uses_soon, uses_if_even)
    variance = quotient(ratio.clip(1), uses_if_even)
    return np.where(uses_if_even > 0, shrunk_ratio(ratio, variance), 1.0)


def _uses_behind(supply: Supply, limits: Limits, prices: Floats) -> Floats:
    """The sampled uses that each resource's price rests on: those of its least certain limit."""
    wanted = np.where(
        prices < 0, np.resize(limits.least, prices.shape), np.resize(limits.most, prices.shape)
    )
    uses = supply.sampled * quotient(np.minimum(wanted, supply.offers), supply.offers)
    least: Floats = np.where(wanted < math.inf, uses, uses[0]).min(axis=0)
    return least


def _rates(
    problem: ProblemSpec,
    outlook: Outlook,
    fit: Fit,
    offers: Floats,
    supply_soon: Supply,
    soon: float,
    last: float,
) -> Arrays:
    """The fields of `Rate`, from the offers before each limit's deadline."""
    cells = outlook.cells
    deadline = outlook.allowances.deadline.clip(max=last)
    before_start = outlook.timeline.until(problem.column("start"))
    ahead = outlook.timeline.until(deadline) - before_start
    # A rate of exactly zero would mean that there is no plan.
    rates = quotient(offers, ahead) + np.where(cells["total"] > 0, NEGLIGIBLE, 0.0)
    if not fit.trust:
        rates[:, cells["total"] < _LEAST_OFFERS * cells["size"]] = 0.0
    until = np.zeros((len(cells), 1 + len(PERIODS)))
    until[:, : len(rates)] = rates.T
    requests_soon = outlook.timeline.until(deadline[0].clip(max=soon)) - before_start
    rate_soon = np.where(requests_soon > 0, quotient(supply_soon.expected, requests_soon), rates[0])
    return {"soon": rate_soon, "until": until, "age": outlook.tracks["age"]}
