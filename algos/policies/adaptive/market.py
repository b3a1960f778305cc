"""The market as a whole: what a resource that has had few offers can learn from all the others."""

import math

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, quotient
from shadowprice.algos.core.ledger import spent
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.policies.adaptive.rules import Rules
from shadowprice.algos.policies.adaptive.state import Job, State

_SURVEYED = 1000  # resources, spread evenly over the problem, speak for all
_POWERS = np.linspace(0, 1, 24)  # of 1 / options: the chances of winning that are tried


def pool_offer_rate(state: State, job: Job, frame: Frame) -> None:
    """Set the job's `offer_rate`: all uses offered, over each resource's requests in flight."""
    tracks = state.tracks
    flying = _flying(frame)
    if job.uses and len(flying):
        ages = tracks["age"][:: _stride(frame)]
        since_updates = (frame.clock[0]["requests"] - tracks["last"][flying]).clip(0)
        exposure = (ages.sum() + since_updates.sum()) * len(tracks) / len(ages)
        job.offer_rate = job.uses / max(exposure, 1.0)


def survey(state: State, job: Job, rules: Rules, frame: Frame) -> None:
    """Set the job's `typical_target` and `rivalry`, and the opening markup."""
    requests = frame.clock[0]["requests"] - job.overlooked
    if requests <= 0 or not job.uses:
        return
    flying = _flying(frame)
    seen = flying[state.cells["total"][flying] > 0]
    books = frame.life.take(seen)
    usable = spent(books) < books["budget"]
    if not usable.any():
        return
    cells = state.cells.take(seen)
    targets = (cells["target"] / (1 + state.rates["allowance"][seen])).clip(max=1)
    job.typical_target = float(np.median(targets[usable]))
    if rules.opening_price:
        markups = quotient(cells["price"].clip(0), cells["worth"])
        state.opening["markup"] = np.median(markups[usable])
    if rules.rivalry:
        rates = cells["total"] / cells["size"] / state.tracks["age"][seen].clip(1)
        options = min(job.options, job.uses) / requests
        _set_rivalry(job, targets * usable, rates / rates.sum(), options)


def _stride(frame: Frame) -> int:
    """From one surveyed resource to the next."""
    return math.ceil(len(frame.rules) / _SURVEYED)


def _flying(frame: Frame) -> Ints:
    """Those of the surveyed resources that are in flight."""
    now = frame.clock[0]["now"]
    flights = frame.rules[:: _stride(frame)]
    flying = ~flights["flighted"] | ((flights["start"] <= now) & (now < flights["end"]))
    return np.flatnonzero(flying) * _stride(frame)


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


def design_effect(job: Job, resources: int) -> float:
    """How many prices share the evidence of one option, as Kish's 1 + (k − 1) · ρ.

    An option has k uses, and ρ = (k − 1) / (resources − 1) is the chance that it uses another given
    resource too. Where every option uses every resource, only the prices' sum is well known.
    """
    others = max(job.uses / max(job.options, 1.0) - 1, 0.0)
    return 1 + others * min(others / max(resources - 1, 1), 1.0)
