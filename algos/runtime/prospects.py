"""What a job expects of the time to come, as a copy that outlasts its later decisions."""

import math
from typing import NamedTuple, Self

import numpy as np

from shadowprice.algos.base.arrays import Floats, Record
from shadowprice.algos.core.policy import Offers
from shadowprice.algos.model.periods import DAY_S, HOUR_S, LIFETIME
from shadowprice.algos.runtime.engine import Engine

# The times at which the forecast is read, from now: each hour of two weeks, and then ever fewer.
_AHEAD_S = np.append(np.arange(0, 14 * DAY_S, HOUR_S), np.geomspace(14 * DAY_S, 1e10, 64))


class Prospects(NamedTuple):
    """The rates are by resource. NaN is not known."""

    began: float  # the time of the job's first request
    times: Floats
    requests: Floats  # expected between the first time and each
    use_rate: Floats  # what decisions have spent, for each request while it was in flight
    offer_rate: Floats  # and what those requests have offered

    @classmethod
    def of(cls, engine: Engine) -> Self:
        """By the engine's books, and its policy's forecast."""
        now = float(engine.clock["now"])
        requests = np.full(len(_AHEAD_S), math.nan)
        if math.isfinite(now):
            requests = engine.policy.expected_requests(engine.frame, now + _AHEAD_S)
        life = engine.ledger.books[LIFETIME]
        used = (life["charged"] - life["released"]) / engine.ledger.resolution
        offers = engine.policy.offers(engine.frame) or Offers(np.full(len(used), math.nan))
        seen = _requests_since(
            engine.clock, np.maximum(engine.problem.column("start"), offers.since)
        )
        seen = np.where(seen > 0, seen, math.nan)
        return cls(
            began=float(engine.clock["first"]),
            times=_AHEAD_S + (now if math.isfinite(now) else 0.0),
            requests=np.where(np.isfinite(requests), requests, math.nan),
            use_rate=used / seen,
            offer_rate=offers.amount / seen,
        )

    def between(self, start: Floats | float, end: Floats | float) -> Floats:
        """The requests expected from one time to another."""
        before = np.interp(start, self.times, self.requests)
        coming = np.interp(end, self.times, self.requests) - before
        return np.where(np.greater(end, start), coming, 0.0)

    def time_after(self, start: float, requests: float) -> float:
        """When so many more requests are expected to have come."""
        before = np.interp(start, self.times, self.requests)
        return float(np.interp(before + requests, self.requests, self.times))


def _requests_since(clock: Record, starts: Floats) -> Floats:
    """As if the job's requests had come evenly."""
    if not clock["now"] > clock["first"]:
        return np.where(starts > clock["now"], 0.0, clock["requests"])
    share = (clock["now"] - np.maximum(starts, clock["first"])) / (clock["now"] - clock["first"])
    in_flight: Floats = clock["requests"] * share
    return in_flight
