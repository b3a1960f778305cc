"""The default policy's state. Each class names the fields of one table of floats.

Amounts are in the user's units of the resource, and prices in reward for each such unit. A "use"
as a count is an amount divided by the resource's `size`. Times are seconds since 1970.
"""

from typing import NamedTuple

from shadowprice.algos.base.arrays import Floats, Ints, Records
from shadowprice.algos.objectives.terms import Terms


class Cell:
    """What the loop touches of a resource. An offer needs only the first 8: one cache line."""

    price: float  # above 0 it saves a budget or a cap, and below 0 it feeds a floor
    lowest: float  # the bound on `price`
    extra: float  # the price that objectives and constraints add
    decay: float  # step · target: the price's fall for each unit offered
    due: float  # the amount to be offered before the next update
    offered: float  # Σ amount, since the latest update
    squares: float  # Σ amount²
    earned: float  # Σ |reward|, shared equally among an option's resources
    used: float  # Σ amount of the chosen options
    blocked: float  # Σ amount that a user cap ruled out, as estimated from some of the offers
    step: float  # the price's rise for each unit used
    target: float  # the share of what is offered that should be used
    total: float  # the amount offered while in flight
    size: float  # of a typical offer: Σ amount² / Σ amount
    worth: float  # the mean reward offered for each unit
    squared_cv: float  # the squared coefficient of variation of that reward


class Track:
    """What only an update touches of a resource."""

    updates: float  # that saw a reward
    previous_worth: float  # in the latest of them alone
    age: float  # the job's requests while in flight
    last: float  # the job's requests at the latest update
    span: float  # in uses: the lesser of what is spent and left, of the tightest limit
    error: float  # uses above target, fading
    variance: float  # that chance alone would give the error
    scarcity: float  # -log target, as the price last allowed for it; 0 to start afresh
    model_price: float  # what the model of rewards then gave
    plan_weight: float  # how much of the price has come from plans, from 0 to 1
    refund: float  # the share of held amounts that has lately come back; below 0 with overruns
    closed: float  # the part of the book's `closed` and `released` that it has forgotten
    released: float
    blocked_share: float  # of recent offers, as `Cell.blocked` counts them
    added_at: float  # the time of the edit that added it, or 0


class Rate:
    """What the plan expects a resource to be offered for each request in flight, or 0."""

    soon: float  # until the next plan
    until: Floats  # the deadline of its budget and of each cap, weighted by what the plan takes
    age: float  # the resource's, when the plan was made
    allowance: float  # the share by which its targets are raised, in case it is in a burst


class Demand:
    """What was offered of a resource in the windows of one period."""

    end: float  # of the open window
    opened: float  # the resource's `total` when that began
    turns: float  # how many windows have been seen to begin
    peak: float  # the most that a whole window has lately been offered
    slack: float  # 1 while the open window is expected to stay within its cap


class Row:
    """A row z of an objective or a constraint. Its prices are in reward for each unit of z."""

    price: float
    z: float  # at the latest step
    size: float  # of a typical change in z
    worth: float  # the scale of the price
    span: float  # in typical changes
    members: float  # its resources that are in flight and have been offered
    restarted_at: float  # the job's requests when one last joined it off course
    cap: float  # on the price of a constraint, which may be impossible to meet


class Job:
    """What all resources share."""

    # A request's stake is its largest |reward|. It is the scale of floors' and rows' prices.
    staked: float  # Σ stake, since so many requests
    staked_at: float
    stake_mean: float
    previous_stake: float  # the mean in the latest step alone
    stake_count: float  # the steps behind the mean
    # The prior for a resource in its warm-up, pooled over all that are.
    reward_mean: float  # for an offer
    previous_reward: float
    reward_count: float
    squared_cv: float
    squared_cv_count: float
    correction: float  # to the scarcity of each, learned from their errors
    # The market as a whole.
    options: float  # offered so far, and their uses
    uses: float
    offer_rate: float  # offers of a mean resource for each request
    typical_target: float
    rivalry: float  # log of the chance that an option worth its price is also the best
    contested: float  # the chance that a rival option is worth its price too
    # Counts.
    stepped_at: float  # requests at the rows' latest step
    overlooked: float  # requests whose statistics were lost
    # The volume of traffic.
    counting: float  # 1 once hours are being counted, and the time from which they are
    since: float
    counted: float  # the requests that they cover, and the time of the latest
    counted_at: float
    hour: float  # the local hour since 1970 that is being counted
    utc_offset: float  # seconds
    silence_start: float  # of the latest long gap that is yet to be judged, or 0
    silence_end: float
    unseen: float  # the share of a day's hours that has never been seen
    blind: float  # the same, less what a history makes up for
    trust: float  # in the history, from 0 to 1
    volume: float  # the stream's requests for each of the history's
    # The schedule.
    due_requests: float  # when to renew the forecast, whichever comes first
    due_time: float
    renewed_at: float  # the time at which that was last done
    planned_at: float  # requests and time at the latest plan
    planned_time: float
    gap: float  # requests expected from then to the next plan; 0 while there is no plan
    unplanned: float  # 1 in a run that is left to the descent


class Opening:
    """What shards go by for a resource that the dual has yet to price."""

    markup: float  # the price over the worth, of the median resource in flight


class Hour:
    """One of the latest hours."""

    requests: float
    idle: float  # the share of it in which the job was not running, or had not begun


class Floor:
    """Falling short of `amount` by d costs penalty·d + quadratic·d², in reward."""

    amount: float
    penalty: float  # infinite for a hard floor
    quadratic: float


class State(NamedTuple):
    cells: Records
    tracks: Records
    rates: Records
    demands: Records  # by resource and period; empty in a job without caps
    rows: Records
    job: Records
    opening: Records
    hours: Records  # as a ring
    curve: Records  # the `requests` expected before each of some times
    # The rest follows from the problem.
    floors: Records  # or one blank, in a job with none
    periods: Ints  # the place among all periods of each that has caps
    rules: Records  # one record: which of them are on
    terms: Terms  # without the floors
    scratch: Floats
