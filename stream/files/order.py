"""The order of a log's requests in time."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.named_batch import NamedBatch, join

_SORTED_AT_ONCE = 1 << 14
# Logs that several servers write are a little out of order, and the policies allow for that.
_HARMLESS_S = 60.0
_HARMLESS_SHARE = 0.01


class Disorder:
    """How far the times of a log run backward."""

    def __init__(self) -> None:
        self._first = math.inf
        self._latest = -math.inf
        self._requests = 0
        self._late = 0
        self._most_s = 0.0

    def add(self, times: Floats) -> None:
        """Note the next requests' times."""
        self._requests += len(times)
        if np.isnan(times).all():
            return
        latest = times
        in_order = times[0] >= self._latest and (times[1:] >= times[:-1]).all()
        if not in_order:
            latest = np.fmax.accumulate(np.fmax(times, self._latest))
            behind = (latest - times)[times < latest]
            self._late += len(behind)
            self._most_s = float(behind.max(initial=self._most_s))
        self._first = np.fmin.reduce(times, initial=self._first)
        self._latest = latest[-1]

    def warnings(self, name: str) -> list[str]:
        """A warning, if it is enough to matter."""
        span = self._latest - self._first
        if not self._late or self._most_s <= min(_HARMLESS_S, _HARMLESS_SHARE * span):
            return []

        return [
            f"{name}: time runs backward, by up to {_duration(self._most_s)}, at "
            f"{self._late:,} of {self._requests:,} requests. They are decided in the log's order, "
            "which misleads pacing and caps; --sort puts them in order of time"
        ]


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} seconds"


def by_time(name: str, batches: Iterable[NamedBatch]) -> Iterator[tuple[NamedBatch, float]]:
    """Load all requests, and give them oldest first, with the share done. Ties keep their order."""
    whole = join(list(batches))
    if (untimed := np.isnan(whole.batch.time)).any():
        request = whole.ids[int(untimed.argmax())].as_py()
        raise InputError(f"{name}: request {request!r} has no time to sort by")
    order = np.argsort(whole.batch.time, kind="stable")
    for begin in range(0, len(order), _SORTED_AT_ONCE):
        some = order[begin : begin + _SORTED_AT_ONCE]
        yield whole.take(some), (begin + len(some)) / len(order)
