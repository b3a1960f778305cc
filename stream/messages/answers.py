"""What every host answers: decisions and the records of settlements, as plain dicts."""

import functools
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from typing import Any, cast

import numpy as np
import pyarrow as pa

from shadowprice.algos.base import reasons
from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.core.fitting import BUDGET, CAP, CLOSED, USER_CAP
from shadowprice.algos.core.refusal import NEVER
from shadowprice.algos.core.settlement import Outcome, Part
from shadowprice.algos.model.periods import bounds, iso_time, label, period_of, windows_at
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.stream.messages.json import Message
from shadowprice.stream.messages.types import Amount, Settlement

_LIMITS = {CLOSED: "flight", BUDGET: "budget", USER_CAP: "user_cap"}


def decision(message: Message, option: int) -> dict[str, Any]:
    """The answer to a request, given the position of its chosen option or else the reason."""
    if option < 0 or message.options is None:
        return {"request": message.id, "option": None, "reason": reasons.NAMES[option]}
    chosen = message.options[option]
    return {"request": message.id, "option": chosen.id, "reward": chosen.reward, "use": chosen.use}


def obstacle(problem: ProblemSpec, refusal: tuple[int, int, float], time: float) -> dict[str, str]:
    """The further keys of a `no_budget` decision at a time, given what the loop has noted."""
    at, kind, until = refusal
    resource = problem.resources[at]
    if kind >= CAP:
        period = problem.periods[kind - CAP]
        limit = period.key
        if until < NEVER:
            until = bounds(period.window(time, problem.zone), problem.zone)[1]
    elif kind == CLOSED and resource.paused:
        limit = "removed" if resource.removed else "paused"
    else:
        limit = _LIMITS[kind]
    keys = {"resource": resource.name, "limit": limit}
    if retry_at := iso_time(until, problem.zone):
        keys["retry_at"] = retry_at
    return keys


def window_labels(problem: ProblemSpec, time: float) -> dict[str, str]:
    """By the name of each period with caps, the window in which a request of this time counts."""
    return _labels(windows_at(problem.periods, time, problem.zone), problem.zone)


@functools.lru_cache(64)
def _labels(windows: tuple[int, ...], zone: tzinfo) -> dict[str, str]:
    return {period_of(key).name: label(key, zone) for key in windows}


def window_columns(problem: ProblemSpec, times: Floats) -> Iterator[tuple[str, pa.Array]]:
    """`window_labels` for many requests."""
    for period in problem.periods:
        keys, which = np.unique(period.windows(times, problem.zone), return_inverse=True)
        labels = pa.array([label(key, problem.zone) for key in keys.tolist()], pa.string())
        yield period.name, labels.take(which)


def settlement(problem: ProblemSpec, outcome: Outcome) -> Settlement:
    """The record of what became of a hold, or of an event. It lists only the extras that it has."""
    record: Settlement = {
        "request": outcome.request,
        "outcome": outcome.outcome,
        "released": [_amount_of(problem, each) for each in outcome.released],
    }
    if outcome.overrun:
        record["overrun"] = [_amount_of(problem, each) for each in outcome.overrun]
    if outcome.clipped:
        record["clipped"] = [_amount_of(problem, each) for each in outcome.clipped]
    if outcome.not_held:
        record["not_held"] = [_amount_of(problem, each) for each in outcome.not_held]
    if outcome.ignored:
        record["ignored"] = list(outcome.ignored)
    return record


def charged_labels(problem: ProblemSpec, windows: Sequence[int]) -> dict[str, str]:
    """`window_labels` for what was charged in these windows, which are `by_code`."""
    keys = (windows[period.code] for period in problem.periods)
    return _labels(tuple(filter(None, keys)), problem.zone)


def _amount_of(problem: ProblemSpec, part: Part) -> Amount:
    entry = {"resource": part.resource, "amount": part.amount}
    if problem.has_caps and part.windows:
        entry.update(charged_labels(problem, part.windows))
    return cast(Amount, entry)
