"""The time that a job has reached, while its shards are at different places in a backlog."""

import math
from collections.abc import Sequence
from statistics import fmean

from shadowprice.cluster.sharding.protocol import Report


def slowest_of(reports: Sequence[Report]) -> float:
    """The earliest time at which requests are waiting, or infinity. Holds expire by this."""
    return min(report.waiting_at for report in reports)


def centre_of(reports: Sequence[Report], slack: float) -> float:
    """The mean time of the partitions that have requests waiting, or infinity. Pacing goes by this.

    It is the time by which as many requests came as have been decided. By the slowest time, the
    requests that others have decided would be expected again, and each flight would end unspent.
    """
    slowest = slowest_of(reports)
    if math.isinf(slowest):
        return slowest
    places = (_place_of(report) for report in reports if report.waiting_at < math.inf)
    # No shard may work further ahead than this, so a clock that says so is wrong.
    furthest = slowest + 2 * slack
    return fmean(min(max(place, slowest), furthest) for place in places)


def _place_of(report: Report) -> float:
    """A shard's partitions lie between the one that waits and the one that has set its clock."""
    return min(report.now, (report.now + report.waiting_at) / 2)
