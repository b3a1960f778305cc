"""Mirror descent on each resource's price, toward the share of offers that its limits ask for.

    price ← price + step · (used − target · offered)

The loop takes that step at every offer. An update, every few offers, works out target and step
again, and moves the price by as much as a change of target moves a model's guess at it.
"""

import math

from shadowprice.algos.base.arrays import Record
from shadowprice.algos.base.jit import either, inline, kernel
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.policy import NEGLIGIBLE
from shadowprice.algos.policies.adaptive import limits, tuning
from shadowprice.algos.policies.adaptive.state import Cell, Job, State, Track


@kernel
def update(state: State, frame: Frame, resource: int) -> None:
    """Use up a cell's statistics, and work out its target and its step again."""
    cell = state.cells[resource]
    track = state.tracks[resource]
    job = state.job[0]
    loop = frame.loop[0]
    clock = frame.clock[0]
    rule = frame.rules[resource]
    life = frame.life[resource]
    floor = state.floors[resource if len(state.floors) > 1 else 0]
    if clock.now < rule.start or clock.now >= rule.end:
        cell.step = cell.decay = 0.0
    elif cell.squares > NEGLIGIBLE**2:
        _observe(cell, track, job, clock)
        if rule.hold_seconds and life.closed > track.closed:
            limits.observe_holds(track, life, cell.size * rule.resolution)
        uses = min(life.charged / rule.resolution, cell.total) / cell.size
        youth = min(tuning.YOUNG_USES / uses, 1.0) * (1 - track.aided)
        # The uses that shards will have made before they hear of a new price.
        lag = loop.lag * min(cell.target, 1.0) * cell.total / (cell.size * (track.age + 1))
        gain = _gain(cell, track, lag)
        _learn_lift(cell, track, job, youth / max(len(state.cells), tuning.EVIDENCE), uses)
        most, least = limits.targets(state, frame, resource, floor)
        if rule.asap:
            most = limits.SLACK
            cell.price = min(cell.price, 0.0)
        if clock.requests > 1:
            _follow_guess(cell, track, job, most, youth)
        short = least > 0 and (cell.price, cell.used) < (0.0, least * cell.offered)
        if short and cell.lowest == 0:  # the steps toward the floor that the bound held back
            cell.price += cell.step * min(cell.used - least * cell.offered, 0.0)
        cell.target = least if short else most
        cell.lowest = -limits.subsidies(cell, floor, job.value)[1] if short else 0.0
        cell.price = max(cell.price, cell.lowest)
        scale = (cell.worth if track.updates > 1 else 0.0) + abs(cell.extra)
        if least > 0 or loop.must_choose:
            # Its own rewards say little of what it must outbid, and may be nothing at all.
            scale = max(scale, job.value / cell.size * (short or not scale)) or 1 / cell.size
            dearest = tuning.HARD_PRICE * limits.hard_price(job.value, cell.size)
            cell.price = min(cell.price, dearest)
        pull = tuning.STEP * gain * (2 - track.aided) / ((1 + 2 * youth) * math.sqrt(track.span))
        # A late step must be small beside the change in use that it causes by then.
        pull /= 1 + pull * lag * (1 + 1 / max(math.sqrt(cell.scatter), tuning.ALIKE))
        cell.step = pull * (abs(cell.price) + scale) / (2 * cell.size) * (short or not rule.asap)
        cell.decay = cell.step * cell.target
        cell.due = _interval(cell, track)
    track.last = clock.requests
    cell.offered = cell.squares = cell.earned = cell.used = 0.0


@inline
def _observe(cell: Cell, track: Track, job: Job, clock: Record) -> None:
    # A restart can count lost requests twice, and so put `last` ahead of the clock.
    track.age += max(clock.requests - track.last, 0.0)
    cell.total += cell.offered
    cell.size += (cell.squares - cell.size * cell.offered) / cell.total
    if cell.earned == 0:
        return
    worth = cell.earned / cell.offered
    track.updates = track.updates + 1
    weight = cell.offered / min(cell.total, cell.offered + tuning.MEMORY * cell.size)
    before = cell.worth
    cell.worth = _mean(cell.worth, cell.previous, worth, track.updates, weight)
    if track.updates > 1:
        # Welford's term. It is clipped, but leaves room for tails heavier than an exponential's.
        off = abs(worth - before) * abs(worth - cell.worth) / cell.worth**2
        off = min(off * cell.offered**2 / cell.squares, tuning.BURST**2)
        job.scatters += 1
        job.scatter += (off - job.scatter) / job.scatters
        cell.scatter += (off - cell.scatter) / min((job.scatters + 1) / 2, tuning.EVIDENCE)
    cell.previous = worth
    if track.updates <= tuning.YOUNG_USES:
        job.rewards = job.rewards + 1
        reward = worth * cell.size
        job.reward = _mean(job.reward, job.previous_reward, reward, job.rewards, 1 / job.rewards)
        job.previous_reward = reward
        # Rewards that are all the same soon refute the prior, which would price every one out.
        prior = tuning.FIRST_SCATTER * (job.scatter > NEGLIGIBLE or job.scatters <= 2)
        cell.scatter = (job.scatter * job.scatters + prior) / (job.scatters + 1)
        if track.updates == 1:
            cell.worth = min(worth, tuning.OUTLIER * job.reward / cell.size)


@inline
def observe_value(job: Job, requests: float) -> None:
    """Learn what is at stake in a request: the scale of a floor's price, or a constraint's."""
    value = job.staked / max(requests - job.staked_at, 1.0)
    job.values = job.values + 1
    weight = 1 / min(job.values, tuning.MEMORY)
    job.value = _mean(job.value, job.previous_value, value, job.values, weight)
    job.staked = 0.0
    job.staked_at = requests
    job.previous_value = value


@inline
def _mean(mean: float, previous: float, value: float, count: float, weight: float) -> float:
    """A running mean in which a huge value counts only if its neighbour bears it out."""
    if count == 1:
        return value
    mean = min(mean, tuning.OUTLIER * value) if count == 2 else mean
    return mean + (min(value, tuning.OUTLIER * max(mean, previous * (count > 2))) - mean) * weight


@inline
def _follow_guess(cell: Cell, track: Track, job: Job, target: float, youth: float) -> None:
    """A price follows the guess as the target changes. A young one follows it in everything."""
    # Until it has had the chance of a use, its offers may be as good as those of the others.
    doubt = min(cell.scatter, 1.0) / (1 + min(target, 1.0) * cell.total / cell.size)
    worth = cell.worth + doubt * max(job.reward / cell.size - cell.worth, 0.0)
    scarcity = -math.log(max(target, tuning.LEAST_SHARE**2))
    before = _guess(cell, job, worth, track.scarcity or scarcity)
    guess = _guess(cell, job, worth, scarcity)
    if cell.price >= 0:
        cell.price = max(cell.price + guess - before + youth * (before - track.guess), 0.0)
    track.scarcity = scarcity
    track.guess = guess


@inline
def _guess(cell: Cell, job: Job, worth: float, scarcity: float) -> float:
    """The price that takes a share exp(−scarcity) of offers whose worth has an exponential tail."""
    x = max(scarcity + job.lift, 0.0) * (scarcity > 0)
    spread = math.sqrt(cell.scatter)
    return worth * ((1 - spread) * min(x, 1.0) + spread * x)


@inline
def _learn_lift(cell: Cell, track: Track, job: Job, step: float, uses: float) -> None:
    """Descend on the errors of all young resources together."""
    target = min(cell.target, 1.0) / cell.size
    excess = cell.used / cell.size - target * cell.offered
    # One that has no price, or has long been far behind, is held back by something else.
    if excess > 0 or (track.guess > 0 and target * cell.total < 2 * (uses + 1)):
        job.lift = min(max(job.lift + step * excess, -tuning.OUTLIER), tuning.OUTLIER)


@either
def surprise(track: Record) -> Record:
    """The squared error in standard deviations. Far above 1, the traffic has shifted."""
    return track["error"] ** 2 / (track["variance"] + 1)


@inline
def _gain(cell: Cell, track: Track, lag: float) -> float:
    wanted = min(cell.target, 1.0) * cell.offered
    error = (cell.used - wanted) / cell.size
    variance = (cell.used + wanted) / (2 * cell.size)
    if cell.price - cell.lowest <= cell.step * cell.used:
        error = max(error, 0.0)
    kept = 1 / (1 + variance / (tuning.ERROR_MEMORY * (math.sqrt(track.span + 1) + lag)))
    track.error = track.error * kept + error
    track.variance = track.variance * kept * kept + variance
    # With a small budget, a few like requests in a row would pass for a shift.
    most = 1 + tuning.MOST_GAIN * track.span / (track.span + tuning.MEMORY)
    return float(min(max(surprise(track) - 1, 1.0), most))


@inline
def _interval(cell: Cell, track: Track) -> float:
    """The amount to be offered before the next update: more, the less can change meanwhile."""
    one_use = cell.size / min(max(cell.target, 0.5 / tuning.EVIDENCE), 1.0)
    uses = max(tuning.UPDATE_SHARE * math.sqrt(track.span) / (1 + surprise(track)), 1.0)
    return float(min(uses * one_use, max(tuning.GROWTH * cell.total, min(cell.total, one_use))))
