"""The daily and weekly cycle of traffic, from the counts of the latest hours."""

from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.core.clock import is_weekend
from shadowprice.algos.policies.adaptive.volume import WEEK

_OTHER_WEEKDAY = 0.3  # the weight of a like day, beside the same day of the week
_UNLIKE_DAY = 0.008  # and that of a weekend day for a weekday, or the reverse
_TODAY = 7e-5  # today is to be compared with the cycle, so it counts only if nothing else does
_BURST = 2.0  # times an hour's usual requests: more is not expected again
_BURST_ALLOWANCE = 20.0  # requests on top of that, which chance may bring
_GROWTH = 1.5  # times the earlier days' traffic, for a day to count as growth
_LEAST_GROWTH_REQUESTS = 20.0  # that such a day was expected to have
_PEAK_HOUR = 15.0  # local. Before a day has been seen, a peak is likeliest about then
# The days that a first day may turn out to be: from flat, to nights at a fortieth of the peak.
_SWINGS = (0, 0.3, 0.6, 0.8, 0.9, 0.95)


class Days(NamedTuple):
    """The latest hours, in rows of 24. The last is the one now running."""

    hour: Ints  # local, since 1970
    requests: Floats
    seen: Floats  # the share of it that was watched

    @property
    def coverage(self) -> float:
        """The share of a day's hours that has been seen, on any day."""
        return float(self.seen.sum(axis=0).clip(max=1).mean())


def without_bursts(requests: Floats, usual: Floats) -> Floats:
    """Hourly counts, clipped where they are far above the usual."""
    return np.minimum(requests, _BURST * usual + _BURST_ALLOWANCE)


def usual_week(days: Days, shaped: bool) -> Floats:
    """The requests in each hour of the week. Unless `shaped`, a first day is taken to be flat."""
    return week_from(days) if days.coverage == 1 else week_from_first_day(days, shaped)


def week_from(days: Days) -> Floats:
    """The requests in each hour of the week, as the mean of that hour on like days.

    The week counts from a Thursday, as local hours do. Every hour of the day must have been seen.
    """
    second_busiest = np.sort(days.requests, axis=0)[-2]
    repeated = (days.seen == 1).sum(axis=0) > 1
    requests = np.where(repeated, without_bursts(days.requests, second_busiest), days.requests)
    coming = days.hour[-7:, None]
    weight = np.where((coming - days.hour) % WEEK == 0, 1.0, _OTHER_WEEKDAY)
    weight[is_weekend(coming) != is_weekend(days.hour)] = _UNLIKE_DAY
    weight *= np.where(days.hour // 24 == days.hour[-1, -1] // 24, _TODAY, 1.0)
    week = np.empty(WEEK)
    week[coming[:, 0] % WEEK] = (weight * requests).sum(axis=1) / (weight * days.seen).sum(axis=1)
    return week


def week_from_first_day(days: Days, shaped: bool) -> Floats:
    """The same before a day has been seen: a mean over cosine days, by how well each fits."""
    hour = days.hour[0] % 24
    requests = days.requests.sum(axis=0)
    seen = days.seen.sum(axis=0)
    if not requests @ seen:
        return np.zeros(WEEK)
    swing, peak = (x.reshape(-1, 1) for x in np.meshgrid(_SWINGS if shaped else 0, range(24)))
    shapes = cosine_day(swing, peak)
    shapes *= requests.sum() / (shapes[:, hour] @ seen)[:, None]
    log_likelihood = _log_likelihood(requests, shapes[:, hour] * seen, seen)
    log_prior = np.cos(np.pi * (peak[:, 0] - _PEAK_HOUR) / 12)
    weight = np.exp(log_likelihood - log_likelihood.max() + log_prior)
    return np.tile(np.exp(weight @ np.log(shapes) / weight.sum()), 7)


def cosine_day(swing: Floats, peak: Floats) -> Floats:
    """1 + swing · cos(2π · (hour − peak) / 24), at the middle of each hour."""
    return 1 + swing * np.cos(np.pi * (np.arange(24) + 0.5 - peak) / 12)


def _log_likelihood(requests: Floats, expected: Floats, seen: Floats) -> Floats:
    """Of each row of expected counts, when the noise is unknown but at least that of counting."""
    errors = np.log((requests + 1) / (expected + 1)) ** 2 @ seen
    counting_noise = seen @ (1 / (requests + 1))
    log_likelihood: Floats = -seen.sum() / 2 * np.log(errors + counting_noise)
    return log_likelihood


def since_growth(days: Days) -> Days:
    """The days without those before a lasting rise in traffic, if there has been one.

    A rise has lasted if each 24 hours since then passed the earlier like days by half, bursts
    aside. Of several such moments it takes the one after which the quietest day rose the most.
    """
    first = int(np.argmax(days.seen.any(axis=1)))
    watched = Days(days.hour[first:], days.requests[first:], days.seen[first:])
    if len(watched.hour) < 2:
        return days
    expected = _expected_from_earlier_days(watched)
    real = np.where(expected > 0, watched.requests, 0.0)
    total = expected.sum(axis=2).clip(_LEAST_GROWTH_REQUESTS)
    grown = np.minimum(real, _GROWTH**2 * expected + 1).sum(axis=2) > _GROWTH * total
    rise = np.where(grown, real.sum(axis=2) / total, 0.0)
    later = np.triu(np.ones_like(grown), 1)
    lasting = np.where(later, rise, np.inf).min(axis=1)[:-1]
    if not lasting.any():
        return days
    # The 24 hours in which it rose are partly of the old level, so they go too if others are left.
    kept_days = max(len(lasting) - int(np.argmax(lasting)) - 1, 1)
    kept = days.hour >= days.hour[-kept_days, 0] - 1
    return days._replace(requests=days.requests * kept, seen=days.seen * kept)


def _expected_from_earlier_days(days: Days) -> Floats:
    """By [last row to go by, row, hour]: the requests that like hours would lead one to expect."""
    weekend = is_weekend(days.hour)
    rates = []
    for kind in (False, True):
        weight = np.where(weekend == kind, 1.0, _UNLIKE_DAY)
        seen = np.cumsum(weight * days.seen, axis=0)
        requests = np.cumsum(weight * days.requests, axis=0)
        rates.append(np.divide(requests, seen, np.zeros_like(seen), where=seen > 0))
    expected: Floats = np.where(weekend, rates[1][:, None], rates[0][:, None]) * days.seen
    return expected
