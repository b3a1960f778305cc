"""How far apart in time the partitions of a job may be while they work off a backlog."""

import math

import numpy as np

from shadowprice.algos.model.problem import ProblemSpec

_JOB_SHARE = 0.0075  # of the job's span
_PACED_SHARE = 0.03  # of the shortest window or flight
# Any less, and a sparse backlog would be decided a few requests at a time.
_LEAST_S = 900.0
_MOST_S = 3600.0  # traffic is forecast by the hour


def slack(problem: ProblemSpec) -> float:
    """The seconds that a micro-batch may span, and may begin ahead of the slowest shard's."""
    if not problem.timed:
        return math.inf
    paced = min(max(_PACED_SHARE * _shortest_paced(problem), _LEAST_S), _MOST_S)
    return min(_JOB_SHARE * (problem.end - problem.start), paced)


def _shortest_paced(problem: ProblemSpec) -> float:
    """The seconds of the shortest window of a cap, or of the shortest flight."""
    shortest = min((period.seconds for period in problem.periods), default=math.inf)
    if not problem.flighted:
        return shortest
    seconds = problem.column("end") - np.maximum(problem.column("start"), problem.start)
    return float(seconds.min(where=seconds > 0, initial=shortest))
