"""A job's trace in its state topic: all of it now and then, and in between each new point."""

from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.trace import Point, Trace
from shadowprice.stream.kafka.changelog import Changelogs, Record

NAME = "trace"


def read_trace(changelogs: Changelogs) -> Trace:
    """As last committed. A job that an earlier release ran has an empty one."""
    whole, *points = changelogs.entries(NAME) or [Trace().stored()]
    trace = Trace.restored(whole)
    for point in points:
        trace = trace.with_point(Point.restored(*point))
    return trace


class TraceLog:
    """The coordinator's end of the changelog."""

    def __init__(self, changelogs: Changelogs) -> None:
        self.trace = read_trace(changelogs)
        self._changelog = changelogs.continued(NAME)

    def records(self, names: list[str], standing: Standing, wall: float) -> list[Record]:
        """Those that add a point, if one is due. A job with no time goes by the wall clock."""
        time = standing.now if standing.now > float("-inf") else wall
        if len(names) != len(standing.spend) or not self.trace.is_due(time, standing.requests):
            return []
        point = Point.of(time, standing)
        same_names = names == self.trace.names
        self.trace = self.trace.with_names(names).with_point(point)
        if same_names:
            return self._changelog.change(point.stored(), self.trace.stored)
        return self._changelog.snapshot(self.trace.stored())
