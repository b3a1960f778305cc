"""When the forecast is renewed, and when that is worth a plan."""

import math

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.core.clock import DAY, HOUR
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive.state import Job

# A sample's room, in entries: one for each request, and one for each use.
ENTRIES_PER_RESOURCE = 600
LEAST_ENTRIES = 40_000
MOST_ENTRIES = 4_000_000  # about 70 MB

_GROWTH = 0.2  # of the requests elapsed or remaining, between two renewals
_LEAST_SHARE = 0.002  # of the span between two renewals, which bounds their number
_LEAST_GAP = 16.0  # requests between two renewals, which bounds the cost of a short run
_MANY_SAMPLES = 20.0  # once the descent has seen so many samples' worth, a plan adds little
_HOURLY_GAP = 100.0  # requests before a new hour earns a renewal of its own
_FORETOLD_S = 3 * HOUR  # for which a trusted history is taken at its word
LEAST_SAMPLED = 8  # requests, for a plan without a history
SAMPLE_COPIES = 2  # in a plan's program: for the time until the next plan, and for the rest
_FREE_ENTRIES = 100_000  # a plan on so few is made at every renewal
_PLANNED_PER_DECIDED = 3.0  # entries, for larger ones
_PLANNED_PER_JOB = 8_000_000  # entries, that the plans of any job may read: a second or two


def sample_capacity(resources: int) -> int:
    """The entries that the sample of a job with so many resources may hold."""
    return min(max(ENTRIES_PER_RESOURCE * resources, LEAST_ENTRIES), MOST_ENTRIES)


def renewal_gap(seen: float, ahead: float, sample_requests: float) -> float:
    """The requests until the next renewal, after `seen` and with `ahead` to come."""
    nearer_end = min(seen, ahead)
    gap = _GROWTH * nearer_end
    if nearer_end > _MANY_SAMPLES * sample_requests:
        gap = min(seen, ahead / 2)
    if ahead < math.inf:
        gap = max(gap, _LEAST_SHARE * (seen + ahead))
    return max(math.floor(gap), _LEAST_GAP)


def longest_gap(learned_from: float, has_history: bool) -> float:
    """A forecast is good for no more requests than it was learned from."""
    return max(learned_from, _LEAST_GAP if has_history else 1)


def foretold_requests(job: Job, requests: float, times: Floats, counts: Floats) -> float:
    """Those for which a trusted history makes a renewal needless: up to the next plan at most."""
    until_plan = job.planned_at + job.gap - requests
    return job.trust * min(until_plan, float(np.interp(times[0] + _FORETOLD_S, times, counts)))


def next_turn(problem: ProblemSpec, frame: Frame, job: Job, times: Floats, counts: Floats) -> float:
    """When a day's window or a flight turns, or else the end of an hour with enough requests."""
    foretold = foretold_requests(job, frame.clock[0]["requests"], times, counts)
    local = np.interp(max(_HOURLY_GAP, foretold), counts, times) + job.utc_offset
    windows = frame.windows
    days = windows["end"][windows["end"] - windows["start"] > DAY / 2]
    turns = np.append(days, (local // HOUR + 1) * HOUR - job.utc_offset)
    if problem.flighted:
        turns = np.concatenate([turns, frame.rules["start"], frame.rules["end"]])
    return float(turns[turns > times[0]].min())


def least_plan_gap(planned_entries: float, entries_per_request: float, requests: float) -> float:
    """The requests between two plans on so many entries, in a job of so many requests.

    It bounds the share of plans in the work of a large job, and their sum in a smaller one.
    """
    per_request = max(_PLANNED_PER_DECIDED * entries_per_request, _PLANNED_PER_JOB / requests)
    return max(planned_entries - _FREE_ENTRIES, 0.0) / per_request


def is_left_to_descent(problem: ProblemSpec, entries_per_request: float) -> bool:
    """Whether a run by count is too long for any sample to hold.

    Its requests are all alike to the policy, so the descent learns from each what a plan would.
    """
    plain = not (problem.history or problem.terms.size)
    return plain and problem.horizon * entries_per_request > MOST_ENTRIES
