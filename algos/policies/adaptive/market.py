"""The market as a whole: what a resource that has had few offers can learn from all the others."""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, Record, Records
from shadowprice.algos.base.jit import inline, jit, kernel
from shadowprice.algos.core.ledger import spent
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.policies.adaptive.rules import Rules
from shadowprice.algos.policies.adaptive.state import Job, State

_SURVEYED = 1000  # resources, spread evenly over the problem, speak for all
_POWERS = np.linspace(0, 1, 24)  # of 1 / options: the chances of winning that are tried


class _Surveyed(NamedTuple):
    """Of the surveyed resources that are in flight and have been offered."""

    usable: Flags  # some of the budget is left
    targets: Floats
    markups: Floats  # price over worth
    rates: Floats  # offers for each request


def pool_offer_rate(state: State, job: Job, frame: Frame) -> None:
    """Set the job's `offer_rate`: all uses offered, over each resource's requests in flight."""
    exposure = _exposure(state.tracks, frame.rules, frame.clock)
    if job.uses and exposure >= 0:
        job.offer_rate = job.uses / max(exposure, 1.0)


def survey(state: State, job: Job, rules: Rules, frame: Frame) -> None:
    """Set the job's `typical_target` and `rivalry`, and the opening markup."""
    requests = frame.clock[0]["requests"] - job.overlooked
    if requests <= 0 or not job.uses:
        return
    tables = state.cells, state.tracks, state.rates, frame.rules, frame.life, frame.clock
    usable, targets, markups, rates = _surveyed(*tables)
    if not usable.any():
        return
    job.typical_target = _median(targets[usable])
    if rules.opening_price:
        state.opening["markup"] = _median(markups[usable])
    if rules.rivalry:
        options = min(job.options, job.uses) / requests
        _set_rivalry(job, targets * usable, rates / rates.sum(), options)


@inline
def _stride(resources: int) -> int:
    """From one surveyed resource to the next."""
    return math.ceil(resources / _SURVEYED)


@inline
def _is_flying(rule: Record, now: float) -> bool:
    return not rule.flighted or rule.start <= now < rule.end


@kernel
def _exposure(tracks: Records, rules: Records, clock: Records) -> float:
    """The sum over all resources of their requests in flight, or -1 if none is in flight."""
    exposure = 0.0
    surveyed = flying = 0
    for resource in range(0, len(rules), _stride(len(rules))):
        surveyed += 1
        exposure += tracks[resource].age
        if _is_flying(rules[resource], clock[0].now):
            flying += 1
            exposure += max(clock[0].requests - tracks[resource].last, 0.0)
    return exposure * len(rules) / surveyed if flying else -1.0


@jit
def _surveyed(
    cells: Records, tracks: Records, planned: Records, rules: Records, life: Records, clock: Records
) -> _Surveyed:
    usable = np.empty(_SURVEYED, np.bool_)
    targets = np.empty(_SURVEYED)
    markups = np.empty(_SURVEYED)
    rates = np.empty(_SURVEYED)
    count = 0
    for resource in range(0, len(rules), _stride(len(rules))):
        cell = cells[resource]
        if cell.total > 0 and _is_flying(rules[resource], clock[0].now):
            usable[count] = spent(life[resource]) < life[resource].budget
            targets[count] = min(cell.target / (1 + planned[resource].allowance), 1.0)
            markups[count] = max(cell.price, 0.0) / cell.worth if cell.worth > 0 else 0.0
            rates[count] = cell.total / cell.size / max(tracks[resource].age, 1.0)
            count += 1
    return _Surveyed(usable[:count], targets[:count], markups[:count], rates[:count])


def _median(values: Floats) -> float:
    """That of numpy takes ten times as long on so few."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _set_rivalry(job: Job, targets: Floats, shares: Floats, options: float) -> None:
    """From each resource's target and its share of the offers, and the options of a request."""
    chance = chance_of_winning(targets, shares, options)
    passing = min(float(np.minimum(targets / chance, 1.0) @ shares), 1.0)
    job.rivalry = math.log(chance)
    job.contested = 1 - (1 - passing) ** max(options - 1, 0)


def chance_of_winning(targets: Floats, shares: Floats, options: float) -> float:
    """The chance c that an option which is worth its price is also its request's best.

    To be used at its target, a resource must let min(target / c, 1) of its offers pass. If a share
    a of all offers passes, then c = (1 − (1 − a)^options) / (options · a). So where the limits
    together could take every request, c falls to 1 / options and only the tightest have a price.
    """
    if options <= 1:
        return 1.0
    chances = options**-_POWERS
    passing = (np.minimum(targets / chances[:, None], 1.0) @ shares).clip(1e-9, 1.0)
    implied = (1 - (1 - passing) ** options) / (options * passing)
    excess = np.maximum.accumulate(np.log(implied / chances))
    return float(np.interp(0.0, excess, chances))


def design_effect(job: Job, values: Floats) -> float:
    """How many prices share the evidence of one option, as Kish's 1 + (k − 1) · ρ.

    An option has k uses. ρ is the chance that it uses another given resource too, times the share
    of the others that have a price. Where every option uses every resource and all are scarce, only
    the prices' sum is well known. `values` are the prices times the amounts offered.
    """
    others = max(len(values) - 1, 1)
    other_uses = max(job.uses / max(job.options, 1.0) - 1, 0.0)
    overlap = min(other_uses / others, 1.0)
    return 1 + other_uses * overlap * max(effective_number(values) - 1, 0.0) / others


def effective_number(values: Floats) -> float:
    """(Σ value)² / Σ value²: how many of them matter."""
    largest = np.abs(values).max()
    if not largest > 0:
        return 0.0
    shares = np.abs(values) / largest
    return float(shares.sum() ** 2 / (shares @ shares))
