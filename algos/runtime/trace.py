"""Each resource's spend and price over a live job's whole life, in bounded room.

Points are evenly spread: once there are too many, the one between the closest neighbours goes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.runtime.engine import Standing

_MOST_POINTS = 240
_FEWEST_POINTS = 24
_MOST_VALUES = 1_000_000  # of each kind, unless that leaves too few points
_LEAST_GAP_S = 1.0
_NARROW = np.dtype("<f4")
_LARGEST = float(np.finfo(np.float32).max)


class Point(NamedTuple):
    """The arrays cover the resources that the job had then."""

    time: float
    requests: int
    spend: NDArray[np.float32]
    prices: NDArray[np.float32]

    @classmethod
    def of(cls, time: float, standing: Standing) -> Self:
        """How a job stands at a time."""
        return cls(time, standing.requests, _narrowed(standing.spend), _narrowed(standing.prices))

    @classmethod
    def restored(cls, time: float, requests: int, spend: bytes, prices: bytes) -> Self:
        """The one that `stored` described."""
        return cls(time, requests, np.frombuffer(spend, _NARROW), np.frombuffer(prices, _NARROW))

    def stored(self) -> list[Any]:
        """Plain data."""
        return [self.time, self.requests, self.spend.tobytes(), self.prices.tobytes()]


class Series(NamedTuple):
    """One resource at each point."""

    time: Floats
    requests: Floats
    spend: Floats
    price: Floats


class Trace(NamedTuple):
    """It never changes, so any thread may read one."""

    names: Sequence[str] = ()
    points: tuple[Point, ...] = ()

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        """The one that `stored` described."""
        return cls(stored["names"], tuple(Point.restored(*each) for each in stored["points"]))

    def stored(self) -> dict[str, Any]:
        """Plain data."""
        return {"names": self.names, "points": [point.stored() for point in self.points]}

    def is_due(self, time: float, requests: int) -> bool:
        """Whether requests have come since the last point, and time has moved far enough."""
        if not self.points:
            return requests > 0
        last = self.points[-1]
        gap = max((last.time - self.points[0].time) / self._most_points, _LEAST_GAP_S)
        return requests != last.requests and abs(time - last.time) >= gap

    def with_point(self, point: Point) -> Self:
        """One that ends with this point. A clock that was set back takes later ones with it."""
        points = [*(each for each in self.points if each.time < point.time), point]
        while len(points) > self._most_points:
            times = np.array([each.time for each in points])
            del points[1 + int(np.argmin(times[2:] - times[:-2]))]
        return self._replace(points=tuple(points))

    def with_names(self, names: Sequence[str]) -> Self:
        """One for these resources. Those that it has keep their past, wherever they now are."""
        if names[: len(self.names)] == self.names:
            return self._replace(names=list(names))
        index = {name: at for at, name in enumerate(self.names)}
        old = np.array([index.get(name, len(index)) for name in names])
        points = (
            each._replace(spend=_taken(each.spend, old), prices=_taken(each.prices, old))
            for each in self.points
        )
        return self._replace(names=list(names), points=tuple(points))

    def series(self, name: str) -> Series:
        """That of one resource, from when the job first had it."""
        # A removed resource may still have an earlier position, under the same name.
        at = {each: at for at, each in enumerate(self.names)}.get(name, len(self.names))
        rows = [
            (each.time, each.requests, each.spend[at], each.prices[at])
            for each in self.points
            if at < len(each.spend) and not np.isnan(each.spend[at])
        ]
        return Series(*np.array(rows, np.float64).reshape(-1, len(Series._fields)).T)

    @property
    def _most_points(self) -> int:
        return min(max(_MOST_VALUES // max(len(self.names), 1), _FEWEST_POINTS), _MOST_POINTS)


def _narrowed(values: Floats) -> NDArray[np.float32]:
    return values.clip(-_LARGEST, _LARGEST).astype(_NARROW)


def _taken(values: NDArray[np.float32], positions: NDArray[np.int64]) -> NDArray[np.float32]:
    """NaN for a position past the end."""
    return np.append(values, np.float32("nan"))[np.minimum(positions, len(values))]
