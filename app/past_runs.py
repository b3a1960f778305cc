"""A problem's `history`: one or more logs of past runs, read and laid over the job's span."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.validation import EARLIEST, LATEST
from shadowprice.algos.model.history import History, capacity, joined, thin
from shadowprice.algos.model.periods import DAY_S
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.stream.files.log import open_log
from shadowprice.stream.tables.dialect import Dialect

_log = logging.getLogger("shadowprice.problem")

_EARLY_DAYS = 0.1  # a past run may stick out of the span by this much, as after a clock change
_STRAY_DAYS = 40  # a few requests so far from all the others had wrong clocks
_BULK = 0.75  # the share of a run's requests that those others must be


def read_history(problem: ProblemSpec, given: Any, days: Any, dialect: Dialect) -> History | None:
    """The history for a problem's `history` and `history_shift_days`."""
    place = problem.place
    # A list of requests is one log, and any other list is of several.
    several = isinstance(given, list | tuple) and any(not _is_request(each) for each in given)
    sources = given if several else [given]
    shifts = _given_shifts(place, days, len(sources))
    if given is None:
        if any(shifts):
            raise InputError(f"{place}: history_shift_days needs a history")
        return None
    runs: list[History] = []
    room = capacity(len(problem.resources)) // len(sources)
    for at, source in enumerate(sources):
        with open_log(source, dialect, problem.zone, problem.index) as log:
            run = thin((x.batch for x in log.read(problem.index, "skip")), room)
        name = f"the history {log.name} (number {at + 1})" if several else f"the history {log.name}"
        if not run.requests.size:
            raise InputError(f"{place}: {name} has no requests")
        runs.append(_without_strays(problem, run, shifts[at], name, dialect))
        times = runs[-1].requests.time
        if np.isnan(times).any():
            if math.isfinite(problem.end):
                raise InputError(f"{place}: a job with an end needs a time column in its history")
            shifts[at] = math.nan
        elif several and days == 0:
            shifts[at] = _shift_onto(problem, times, runs[0].requests.time + shifts[0])
            if shifts[at] and problem.dated:
                _log.info("%s: %s is moved by %g days", place, name, shifts[at] / DAY_S)
        else:
            _require_in_span(problem, times, shifts[at], name if several else "the history")
    return joined(runs, [math.nan] * len(runs) if np.isnan(shifts).any() else shifts)


def _is_request(value: object) -> bool:
    return isinstance(value, Mapping) and "options" in value


def _given_shifts(place: str, days: Any, logs: int) -> list[float]:
    """The seconds to add to the times of each log."""
    listed = days if isinstance(days, list | tuple) else [days] * logs
    shifts = [DAY_S * validation.number(place, "history_shift_days", each) for each in listed]
    if len(shifts) != logs:
        raise InputError(f"{place}: history_shift_days has {len(shifts)} numbers for {logs} logs")
    if any(abs(shift) > LATEST - EARLIEST for shift in shifts):
        raise InputError(f"{place}: history_shift_days is in days, and {days} is too many")
    return shifts


def _without_strays(
    problem: ProblemSpec, run: History, shift: float, name: str, dialect: Dialect
) -> History:
    """One wrong time would otherwise stretch the run's cycle over all the years in between.

    A time that falls between the job's start and its end is no stray, however lonely.
    """
    times = run.requests.time
    ordered = np.sort(times)
    gaps = np.flatnonzero(np.diff(ordered) > _STRAY_DAYS * DAY_S)
    bulk = max(np.split(ordered, gaps + 1), key=len)
    believed = (times >= bulk[0]) & (times <= bulk[-1])
    if math.isfinite(problem.end - problem.start):
        believed |= (times + shift >= problem.start) & (times + shift < problem.end)
    if np.isnan(times).any() or believed.all() or len(bulk) < _BULK * len(times):
        return run
    dialect.warnings.add(
        f"{name}: some times are over {_STRAY_DAYS} days from all the rest, so those requests are "
        "left out"
    )
    kept = np.flatnonzero(believed)
    return History(run.requests.take(kept), run.weight * len(times) / len(kept), run.elapsed[kept])


def _require_in_span(problem: ProblemSpec, times: Floats, shift: float, name: str) -> None:
    within = (times + shift >= problem.start) & (times + shift < problem.end)
    if math.isfinite(problem.end) and not within.any():
        suggested = round((problem.end - times[-1]) / DAY_S)
        raise InputError(
            f"{problem.place}: no request of {name} falls between start and end; "
            f"set history_shift_days, perhaps to {suggested}"
        )


def _shift_onto(problem: ProblemSpec, times: Floats, first_run: Floats) -> float:
    """The whole days that lay one of several runs over the job's span, or else over the first."""
    if math.isfinite(problem.start):
        return DAY_S * math.ceil(float(problem.start - times[0]) / DAY_S - _EARLY_DAYS)
    if math.isfinite(problem.end):
        return DAY_S * math.floor(float(problem.end - times[-1]) / DAY_S + _EARLY_DAYS)
    return DAY_S * round(float(first_run[0] - times[0]) / DAY_S)
