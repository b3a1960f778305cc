"""The requests that are still to come, as a weighted log: from the sample, and from a history."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, sums
from shadowprice.algos.base.batch import UNKNOWN, Batch, concatenate, ranges
from shadowprice.algos.core.clock import STRATA, stratum
from shadowprice.algos.model.history import History
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive import tuning
from shadowprice.algos.policies.adaptive.outlook import Outlook

_GRID = (np.arange(1024) + 0.5) / 1024
_GOLDEN = (5**0.5 - 1) / 2


class Fit(NamedTuple):
    """How the stream so far compares with the history."""

    trust: float = 0.0
    volume: float = 1.0  # its requests for each of the history's
    level: float = 1.0  # and the same of rewards


def coming(
    problem: ProblemSpec, outlook: Outlook, sample: Batch, cuts: Floats, fit: Fit
) -> tuple[Batch, Floats]:
    """Requests and their weights. Each stretch between two cuts gets all the data that fits it."""
    batches = []
    weights = [np.zeros(0)]
    sample = _tamed(sample, sample)
    for begin, end in pairwise(cuts):
        low, high = outlook.until(np.array([begin, end]))
        if problem.history and fit.trust > 0:
            if problem.history_by_time:
                batch, weight = problem.history.during(begin, end)
            else:
                done = outlook.requests
                horizon = problem.horizon
                batch, weight = problem.history.portion(
                    (done + low) / horizon, (done + high) / horizon
                )
                time = np.interp(batch.time * horizon - done, outlook.counts, outlook.times)
                batch = batch._replace(time=time)
            batch = _tamed(batch, problem.history.batch)
            batches.append(batch._replace(reward=batch.reward * fit.level))
            weights.append(weight * fit.trust * (high - low) / (weight.sum() or 1.0))
        if sample.size and fit.trust < 1:
            times = np.interp(low + (high - low) * _GRID, outlook.counts, outlook.times)
            batch, weight = _like(sample, outlook, times)
            batches.append(batch)
            weights.append(weight * (1 - fit.trust) * (high - low))
    return concatenate(batches), np.concatenate(weights)


def newcomers(outlook: Outlook, sample: Batch) -> Flags:
    """The resources that began well after the sample did, which therefore understates them."""
    now = outlook.times[0]
    spanned = sample.size
    if outlook.cyclic and sample.size:
        spanned = outlook.requests * (now - sample.time[0]) / (now - outlook.first)
    oldest = sample.resource[: int(tuning.GROWTH * len(sample.resource))]
    new = outlook.age < (1 - tuning.GROWTH) * spanned
    new[oldest[oldest != UNKNOWN]] = False
    return new


def _tamed(batch: Batch, among: Batch) -> Batch:
    """A lone huge reward is not expected again."""
    if len(among.reward) < 2:
        return batch
    second, first = np.partition(among.reward, -2)[-2:]
    lone = first > tuning.OUTLIER * second > 0
    return batch._replace(reward=np.minimum(batch.reward, second)) if lone else batch


def _like(sample: Batch, outlook: Outlook, times: Floats) -> tuple[Batch, Floats]:
    """Each time is played by the sample of its hour on a like day, or else on any day."""
    if not outlook.cyclic:
        at = np.arange(sample.size) * _GOLDEN % 1 * len(times)
        return sample._replace(time=times[at.astype(int)]), np.full(sample.size, 1 / sample.size)
    have = stratum(np.nan_to_num(sample.time) + outlook.job.utc_offset)
    # One more stratum holds the whole sample, for hours that it lacks.
    members = np.append(np.argsort(have, kind="stable"), np.arange(sample.size))
    sizes = np.append(np.bincount(have, minlength=STRATA), sample.size)
    wanted = stratum(times + outlook.job.utc_offset)
    other = (wanted + 24) % STRATA
    # A stratum that has less than a day's part of the week has only just been begun.
    wanted = np.where(7 * sizes[wanted] > sizes[other], wanted, other)
    wanted[sizes[wanted] == 0] = STRATA
    slots = np.bincount(wanted, minlength=STRATA + 1)
    used = np.flatnonzero(slots)
    ends = np.cumsum(sizes)
    picked = ranges((ends - sizes)[used], ends[used])
    which = np.repeat(used, sizes[used])
    slot = np.cumsum(slots)[which] - 1 - (picked * _GOLDEN % 1 * slots[which]).astype(int)
    time = times[np.argsort(wanted, kind="stable")][slot]
    return sample.take(members[picked])._replace(time=time), slots[which] / (
        len(times) * sizes[which]
    )


def fit_of(problem: ProblemSpec, history: History, outlook: Outlook, end: float) -> Fit:
    """Scale the history to the stream, and trust it as far as the two have been alike."""
    if problem.history_by_time:
        past, weights = history.during(outlook.first, outlook.times[0])
        past = problem.in_flight(past)
    else:
        past, weights = history.portion(0.0, outlook.requests / problem.horizon)
        weights *= outlook.requests / (weights.sum() or 1.0)
    past = past.above_worst() if problem.must_choose else past
    cells = outlook.cells
    uses = np.diff(past.use_start)
    known = past.resource != UNKNOWN
    reward = np.abs(_tamed(past, past).reward)
    offered, earned, squares = (
        sums(past.resource[known], (past.by_use(weights) * x)[known], len(cells))
        for x in (past.amount, np.repeat(reward / np.maximum(uses, 1), uses), past.amount**2)
    )
    both = (cells["worth"] > 0) & (earned > 0)
    expected = weights.sum()
    level = cells["worth"] @ (offered * both) / (earned @ both) if both.any() else 1.0
    prior = tuning.HISTORY_PRIOR * outlook.until(end) + tuning.EVIDENCE
    ratios = (np.array([outlook.requests, level * expected]) + prior) / (expected + prior)
    # The share of offers that went to other resources, beyond chance. Requests come in bunches.
    size = np.where(offered > 0, squares / np.maximum(offered, 1e-300), cells["size"]) + 1e-300
    real = cells["total"] / size
    due = offered / size * (outlook.requests + 1) / (expected + 1)
    mix = np.maximum(np.abs(real - due) - 6 * np.sqrt(real + due), 0).sum() / (due.sum() + 1)
    trust = np.clip(2 - 2 * max(*np.abs(np.log(ratios)), mix) / tuning.MISFIT, 0, 1)
    return Fit(float(trust), *ratios.tolist())
