"""Simple, strong rivals of the default policy, in plain numpy and numba.

Each takes a problem and its requests, and gives each request's option, or -1.
"""

import math
from itertools import pairwise

import numba
import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.offline.solve import solve

DAY, BINS, LIKE_DAYS, SOLVES, MOST_SAMPLED = 86_400, 96, 5, 22, 20_000


@numba.njit(cache=True)
def _best(batch: Batch, request: int, price: Floats, left: Floats, must_choose: bool) -> int:
    best, most = -1, -math.inf if must_choose else 0.0
    for option in range(batch.option_start[request], batch.option_start[request + 1]):
        surplus, fits = batch.reward[option], True
        for use in range(batch.use_start[option], batch.use_start[option + 1]):
            surplus -= batch.amount[use] * price[batch.resource[use]]
            fits &= batch.amount[use] <= left[batch.resource[use]] + 1e-9
        if fits and surplus > most:
            best, most = option, surplus
    return best


@numba.njit(cache=True)
def _track(
    batch: Batch,
    at: Floats,
    price: Floats,
    left: Floats,
    allowed: Floats,
    step: Floats,
    plan: Floats,
    must_choose: bool,
) -> tuple[Ints, Floats]:
    """The choices, and the spend in each bin. `at` is each request's place in bins."""
    choice, spend, before = np.empty(len(at), np.int64), np.zeros(plan.shape), 0.0
    later = plan[::-1].copy()
    for row in range(1, BINS):
        later[row] += later[row - 1]
    for request, now in enumerate(at):
        row = int(now)
        for each in range(len(price) if step.any() else 0):
            to_come = later[BINS - 1 - row, each] - plan[row, each] * (now - row)
            share = min(plan[row, each] * (now - before) / to_come, 1.0)
            price[each] = max(price[each] - step[each] * max(allowed[each], 0.0) * share, 0.0)
        option = choice[request] = _best(batch, request, price, left, must_choose)
        for use in range(batch.use_start[option], batch.use_start[option + 1] * (option >= 0)):
            resource, amount = batch.resource[use], batch.amount[use]
            price[resource] += step[resource] * amount
            left[resource] -= amount
            allowed[resource] -= amount
            spend[row, resource] += amount
        before = now
    return choice, spend


def _at_prices(
    batch: Batch, at: Floats, price: Floats, left: Floats, must_choose: bool
) -> tuple[Ints, Floats]:
    still, flat = np.zeros(len(price)), np.ones((BINS, len(price)))
    return _track(batch, at, price, left, still.copy(), still, flat, must_choose)


def _prices(problem: ProblemSpec, batch: Batch, weight: float, budgets: Floats) -> Floats:
    """Shaded a little, so that options which the program leaves tied with nothing are taken."""
    weights, nothing = np.full(batch.size, weight), np.zeros(len(budgets))
    solved = solve(batch, weights, budgets, problem.terms, nothing, problem.must_choose, gap=1e-3)
    return solved.prices * (1 - 2e-3)


def _progress(problem: ProblemSpec, batch: Batch) -> Floats:
    if math.isinf(problem.end):
        return np.arange(batch.size) / batch.size
    return (batch.time - problem.start) / (problem.end - problem.start)


def re_solving(problem: ProblemSpec, batch: Batch) -> Ints:
    """Wait for 1% of the requests. Then solve all that came, scaled to what is left, 22 times.

    With daily caps it solves every other hour, for what is left of the day.
    """
    progress, left = _progress(problem, batch), problem.column("budget")
    odds = np.geomspace(1 / 99, 99, SOLVES)
    marks, days = odds / (1 + odds), 1
    if problem.has_caps:
        days = round((problem.end - problem.start) / DAY)
        marks = np.arange(1, 12 * days) / (12 * days)
    choice, today = np.full(batch.size, -1), -1
    for begin, end in pairwise([0.0, *marks, 1.0]):
        first, last = np.searchsorted(progress, [begin, end])
        if problem.has_caps and int(begin * days + 1e-9) > today:
            today, left = int(begin * days + 1e-9), problem.column("daily_cap")
        if first == last or not (first or problem.must_choose):
            continue
        past, price = batch.slice(max(first - MOST_SAMPLED, 0), first), np.zeros(len(left))
        if first:
            coming = first / begin * ((today + 1) / days - begin if problem.has_caps else 1 - begin)
            price = _prices(problem, past, coming / past.size, left)
        part = batch.slice(first, last)
        choice[first:last], _ = _at_prices(
            part, np.zeros(part.size), price, left, problem.must_choose
        )
    return choice


def plan_tracker(problem: ProblemSpec, batch: Batch) -> Ints:
    """Track the mean prices and spend of the last like days, each solved in hindsight.

    After Balseiro, Kumar, Mirrokni, Sivan and Wang, "Robust Budget Pacing with a Single Sample". A
    span that is not several days is cut into ten periods, which stand in for days.
    """
    left, must_choose = problem.column("budget"), problem.must_choose
    whole = (problem.end - problem.start) / DAY
    days = round(whole) if 2 <= whole < math.inf else 10
    place, choice = _progress(problem, batch) * days, np.full(batch.size, -1)
    plans: dict[bool, list[tuple[Floats, Floats]]] = {False: [], True: []}
    sample = batch.slice(0, max(batch.size // 100, 1)).compact()
    size = np.mean(sample.amount)
    worth = (np.ptp(sample.reward) / 4 if must_choose else np.abs(sample.reward).mean()) or 1.0
    blind = np.full(len(left), worth * len(sample.reward) / sample.amount.sum())
    for day in range(days):
        first, last = np.searchsorted(place, [day, day + 1])
        part, at = batch.slice(first, last), (place[first:last] - day) * BINS
        if not part.size:
            continue
        weekend = days == whole and (problem.start // DAY + day + 3) % 7 >= 5
        price, plan = blind.copy(), np.ones((BINS, len(left)))
        if like := (plans[weekend] or plans[not weekend])[-LIKE_DAYS:]:
            price, plan = (np.mean(each, axis=0) for each in zip(*like, strict=True))
            plan += (plan.sum(axis=0) + size) / (10 * BINS)
        left = problem.column("daily_cap") if problem.has_caps else left
        cap = left / (1 if problem.has_caps else days - day)
        step = 0.3 * np.maximum(price, blind / 10) / np.sqrt(size * (cap + size))
        choice[first:last], _ = _track(part, at, price, left, cap.copy(), step, plan, must_choose)
        solved = _prices(problem, part, 1.0, cap)
        spend = _at_prices(part, at, solved.copy(), np.full(len(left), np.inf), must_choose)[1]
        plans[weekend].append((solved, spend))
    return choice


@numba.njit(cache=True)
def _demand(batch: Batch, price: Floats, left: Floats, must_choose: bool) -> tuple[Floats, Floats]:
    """Each resource's use at these prices, and how far its price could rise before it lost that."""
    used = np.zeros(len(price))
    leads = np.zeros(len(price))
    for request in range(len(batch.time)):
        best = -1
        most = second = -math.inf if must_choose else 0.0
        for option in range(batch.option_start[request], batch.option_start[request + 1]):
            surplus = batch.reward[option]
            for use in range(batch.use_start[option], batch.use_start[option + 1]):
                resource = batch.resource[use]
                fits = batch.amount[use] <= left[resource]
                surplus -= batch.amount[use] * price[resource] if fits else math.inf
            second = max(second, min(most, surplus))
            if surplus > most:
                best = option
                most = surplus
        if best >= 0:
            uses = batch.use_start[best + 1] - batch.use_start[best]
            for use in range(batch.use_start[best], batch.use_start[best + 1]):
                used[batch.resource[use]] += batch.amount[use]
                leads[batch.resource[use]] += (most - second) / uses if second > -math.inf else 0.0
    return used, leads


def _after_passes(
    sample: Batch, price: Floats, wanted: Floats, left: Floats, must_choose: bool, passes: int
) -> Floats:
    """Tâtonnement: a price moves by its mean lead, times the logarithm of its excess demand."""
    options = slice(sample.option_start[0], sample.option_start[-1])
    uses = slice(sample.use_start[options.start], sample.use_start[options.stop])
    if uses.start == uses.stop:
        return price
    size = sample.amount[uses].mean()
    least = np.abs(sample.reward[options]).mean() / 30
    for _ in range(passes):
        used, leads = _demand(sample, price, left, must_choose)
        reach = (leads + size * price / 3 + least) / (used + size)
        excess = np.log((2 * used + size) / (2 * wanted + size))
        price = np.where(left > 0, np.maximum(price + 0.6 * reach * excess, 0), price)
    return price


def few_passes(problem: ProblemSpec, batch: Batch, past: Batch | None = None) -> Ints:
    """Solve roughly and often, from the last prices: on the rest of a past run, or on recent days.

    It knows of flights but not of caps. A flight starts at the median price of those under way.
    """
    timed = math.isfinite(problem.end)
    span = problem.end - problem.start if timed else 1.0
    day = DAY / span if span >= 2 * DAY else 1.0
    opens, closes = (
        ((problem.column(key) - (problem.start if timed else 0)) / span).clip(0, 1)
        for key in ("start", "end")
    )
    within = (
        np.arange(4) / 4 if past else np.array([0, 0.25, 1, 2, 4, 6, 9, 12, 15, 18, 21, 23]) / 24
    )
    marks = np.unique(np.append(np.add.outer(np.arange(0, 1, day), day * within), [*opens, 1]))
    marks = np.unique(marks.clip(0, 1).round(9))
    progress = _progress(problem, batch)
    left = problem.column("budget").copy()
    price = np.zeros(len(left))
    choice = np.full(batch.size, -1)
    for now, then in pairwise(marks):
        first, last = np.searchsorted(progress, [now, then if then < 1 else math.inf])
        flying = (opens < now - 1e-8) & (now < closes)
        if past:
            rest = past.slice(np.searchsorted(_progress(problem, past), now), past.size)
            room = left * (now < closes)
            price = _after_passes(rest, price, left, room, problem.must_choose, 6 if now else 60)
        elif first:
            begin, yesterday = np.searchsorted(progress, [now - 3 * day, now - day])
            seen = first - np.searchsorted(progress, opens).clip(begin, first)
            coming = (first - yesterday) / min(now, day) * (closes - now)
            wanted = left * seen / coming.clip(1)
            recent = batch.slice(begin, first)
            price = _after_passes(recent, price, wanted, left * flying, problem.must_choose, 8)
            price[np.isclose(opens, now)] = np.median(price[flying]) if flying.any() else 0.0
        part = batch.slice(first, last)
        choice[first:last], _ = _at_prices(
            part, np.zeros(part.size), price, left, problem.must_choose
        )
    return choice
