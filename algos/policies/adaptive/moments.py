"""Running estimates of what is offered: each resource's size and worth, and the priors of all."""

from shadowprice.algos.base.jit import inline
from shadowprice.algos.core.policy import NEGLIGIBLE
from shadowprice.algos.policies.adaptive.rules import Rules
from shadowprice.algos.policies.adaptive.state import Cell, Job, Track

OUTLIER = 10.0  # times the usual reward. A lone value above this must not move a price
_MEMORY = 500.0  # offers or steps behind a running mean: it then errs by about 5%
_WARM_UP_UPDATES = 5.0  # until then a resource takes its variation from the pool
PRIOR_SQUARED_CV = 0.5  # assumed until it is measured. Too high is the cheaper mistake
_MOST_SQUARED_CV = 4.0  # of one update: it leaves room for tails heavier than an exponential's
_SQUARED_CV_MEMORY = 20.0  # updates


@inline
def observe_offers(cell: Cell, track: Track, job: Job, rules: Rules) -> None:
    """Take in the offers since the latest update."""
    cell.total += cell.offered
    cell.size += (cell.squares - cell.size * cell.offered) / cell.total
    if cell.earned == 0:
        return
    worth = cell.earned / cell.offered
    track.updates += 1
    weight = cell.offered / min(cell.total, cell.offered + _MEMORY * cell.size)
    before = cell.worth
    cell.worth = winsorised_mean(before, track.previous_worth, worth, track.updates, weight, rules)
    track.previous_worth = worth
    if track.updates > 1:
        _observe_variation(cell, job, worth, before)
    if track.updates <= _WARM_UP_UPDATES:
        _pool(cell, job, worth, rules)
    if track.updates == 1 and rules.outliers:
        cell.worth = min(worth, OUTLIER * job.reward_mean / cell.size)


@inline
def observe_stakes(job: Job, requests: float, rules: Rules) -> None:
    """Take in what was at stake in the requests since the latest call."""
    stake = job.staked / max(requests - job.staked_at, 1.0)
    job.stake_count += 1
    weight = 1 / min(job.stake_count, _MEMORY)
    job.stake_mean = winsorised_mean(
        job.stake_mean, job.previous_stake, stake, job.stake_count, weight, rules
    )
    job.previous_stake = stake
    job.staked = 0.0
    job.staked_at = requests


@inline
def winsorised_mean(
    mean: float, previous: float, value: float, count: float, weight: float, rules: Rules
) -> float:
    """A running mean after its `count`th value, which is clipped at 10 × max(mean, previous).

    So a huge value counts only if it comes twice. The second value clips the first as well.
    """
    if count == 1:
        return value
    if rules.outliers and count == 2:
        mean = min(mean, OUTLIER * value)
        value = min(value, OUTLIER * mean)
    elif rules.outliers:
        value = min(value, OUTLIER * max(mean, previous))
    return mean + (value - mean) * weight


@inline
def _observe_variation(cell: Cell, job: Job, worth: float, mean_before: float) -> None:
    """Welford's update of the variance, relative to the mean and scaled to a single offer."""
    deviation = abs(worth - mean_before) * abs(worth - cell.worth) / cell.worth**2
    offers = cell.offered**2 / cell.squares
    squared_cv = min(deviation * offers, _MOST_SQUARED_CV)
    job.squared_cv_count += 1
    job.squared_cv += (squared_cv - job.squared_cv) / job.squared_cv_count
    memory = min((job.squared_cv_count + 1) / 2, _SQUARED_CV_MEMORY)
    cell.squared_cv += (squared_cv - cell.squared_cv) / memory


@inline
def _pool(cell: Cell, job: Job, worth: float, rules: Rules) -> None:
    """A resource in its warm-up adds to the prior on rewards, and takes the pool's variation."""
    reward = worth * cell.size
    job.reward_count += 1
    job.reward_mean = winsorised_mean(
        job.reward_mean, job.previous_reward, reward, job.reward_count, 1 / job.reward_count, rules
    )
    job.previous_reward = reward
    # Rewards that are all the same soon refute the prior, which would price every one out.
    refuted = job.squared_cv <= NEGLIGIBLE and job.squared_cv_count > 2
    prior = 0.0 if refuted else PRIOR_SQUARED_CV
    cell.squared_cv = (job.squared_cv * job.squared_cv_count + prior) / (job.squared_cv_count + 1)
