"""The price that a model of rewards gives, from which a resource starts.

If worth has an exponential tail, the price that takes a share exp(−x) of the offers is

    worth · ((1 − cv) · min(x, 1) + cv · x),    x = scarcity + rivalry + correction

where scarcity is −log target, and cv is the coefficient of variation of worth.
"""

import math

from shadowprice.algos.base.jit import inline
from shadowprice.algos.policies.adaptive.rules import Rules
from shadowprice.algos.policies.adaptive.state import Cell, Job, Opening, Track

_LEAST_TARGET = 4e-6  # keeps the price of a spent limit finite
_LEAST_POOL = 20.0  # resources. With fewer, each one's errors move the correction as if among these
_MOST_CORRECTION = 10.0


@inline
def follow_model(
    cell: Cell, track: Track, job: Job, rules: Rules, target: float, warm_up: float
) -> None:
    """Move a price as far as a change of target moves the model's.

    During its warm-up it also follows changes in the estimated distribution of rewards.
    """
    worth = pooled_worth(cell, job, target) if rules.pooled_worth else cell.worth
    scarcity = -math.log(max(target, _LEAST_TARGET))
    before = model_price(cell, job, worth, track.scarcity or scarcity)
    after = model_price(cell, job, worth, scarcity)
    if cell.price >= 0:
        move = after - before + warm_up * (before - track.model_price)
        cell.price = max(cell.price + move, 0.0)
    track.scarcity = scarcity
    track.model_price = after


@inline
def model_price(cell: Cell, job: Job, worth: float, scarcity: float) -> float:
    """The price for a scarcity, in this market. A resource that is not scarce has none."""
    if scarcity <= 0:
        return 0.0
    x = max(scarcity + job.rivalry + job.correction, 0.0)
    return price_at(worth, math.sqrt(cell.squared_cv), x, job.contested)


@inline
def price_at(worth: float, cv: float, x: float, contested: float) -> float:
    """The formula above."""
    return worth * ((1 - cv) * min(x, 1.0) * (1 - contested) + cv * x)


@inline
def opening_price(cell: Cell, opening: Opening) -> float:
    """The typical markup on a resource's offers so far. Were it free, it would win them all."""
    return opening.markup * cell.earned / cell.offered


@inline
def pooled_worth(cell: Cell, job: Job, target: float) -> float:
    """Until it has had the chance of a use, its offers may be as good as those of the others."""
    chances = min(target, 1.0) * cell.total / cell.size
    prior_weight = min(cell.squared_cv, 1.0) / (1 + chances)
    return cell.worth + prior_weight * max(job.reward_mean / cell.size - cell.worth, 0.0)


@inline
def learn_correction(
    cell: Cell, track: Track, job: Job, warm_up: float, uses: float, resources: int
) -> None:
    """Descend on the errors of all resources in their warm-up together."""
    target = min(cell.target, 1.0) / cell.size
    excess = cell.used / cell.size - target * cell.offered
    # One that has no price, or has long been far behind, is held back by something else.
    held_back = track.model_price <= 0 or target * cell.total >= 2 * (uses + 1)
    if excess > 0 or not held_back:
        moved = job.correction + warm_up * excess / max(resources, _LEAST_POOL)
        job.correction = min(max(moved, -_MOST_CORRECTION), _MOST_CORRECTION)
