"""The audit of user caps. It joins decisions to their requests, and names no user."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from shadowprice.algos.base.batch import ANONYMOUS
from shadowprice.algos.model.resource import Resource
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.formatting import figure

Source = tuple[int, int]  # a request's partition and offset
Use = tuple[float, int, Source, str]  # time, ticks, source and request


class UserAudit:
    """Show it the decisions and the releases, then the requests, and then `check`."""

    def __init__(self, job: JobState, find: Callable[[str, str], None]) -> None:
        self._problem = job.problem
        self._since = job.user_cap_since
        self._find = find
        self._capped = {x.name for x in job.problem.resources if x.user_cap < math.inf}
        self._charges: dict[Source, list[tuple[str, str, int]]] = defaultdict(list)
        self._released: Counter[tuple[int, str, str]] = Counter()  # by partition, request, resource
        self._uses: dict[tuple[int, str], list[Use]] = defaultdict(list)

    def charged(self, source: Source, revision: int, request: str, name: str, ticks: int) -> None:
        """Take in one use of a decision, unless that may have gone by a higher cap."""
        if name in self._capped and revision >= self._since.get(name, 0):
            self._charges[source].append((request, name, ticks))

    def released(self, partition: int, request: str, name: str, ticks: int) -> None:
        """Take in what a hold gave back."""
        if name in self._capped:
            self._released[partition, request, name] += ticks

    def wants(self, source: Source) -> bool:
        """Whether a record's requests were charged for a resource with a user cap."""
        return source in self._charges

    def requests(self, source: Source, requests: Iterable[tuple[str, int, float]]) -> None:
        """Take in the id, the user and the time of each request of a record."""
        by_id = {request: (user, time) for request, user, time in requests}
        for request, name, ticks in self._charges.pop(source):
            user, time = by_id.get(request, (ANONYMOUS, 0.0))
            if user != ANONYMOUS:
                self._uses[user, name].append((time, ticks, source, request))

    def check(self) -> None:
        """Find each user who was given more than a cap in some span."""
        for (_, name), uses in self._uses.items():
            self._check(self._problem.resources[self._problem.index[name]], sorted(uses))

    def _check(self, resource: Resource, uses: list[Use]) -> None:
        charged: Counter[tuple[int, str]] = Counter()  # within the span, by partition and request

        def count(use: Use, sign: int) -> int:
            """The change in the total. What an id gave back is set against all its charges."""
            key = use[2][0], use[3]
            before = charged[key]
            released = self._released[*key, resource.name]
            charged[key] += sign * use[1]
            return max(charged[key] - released, 0) - max(before - released, 0)

        first = total = 0
        for last, use in enumerate(uses):
            while uses[first][0] <= use[0] - resource.user_cap_seconds:
                first, total = first + 1, total + count(uses[first], -1)
            if (total := total + count(use, 1)) > resource.ticks(resource.user_cap):
                split = len({each[2][0] for each in uses[first : last + 1]}) > 1
                self._find(
                    "user_cap",
                    f"the user of partition {use[2][0]} offset {use[2][1]} has had "
                    f"{figure(total / 10.0**resource.decimals)} of {resource.name}, whose user_cap "
                    f"is {figure(resource.user_cap)}"
                    + "; send all of a user's requests to one partition"
                    * split,
                )
                return
