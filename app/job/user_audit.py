"""The audit of user caps. It joins decisions to their requests, and names no user."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from shadowprice.algos.base.batch import ANONYMOUS
from shadowprice.algos.model.resource import Resource
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.user_refunds import UserRefund
from shadowprice.formatting import figure

Source = tuple[int, int]  # a request's partition and offset


class Charge(NamedTuple):
    """One use of a decision. It gives a time only if the request's own was replaced."""

    request: str
    resource: str
    ticks: int
    time: float | None


class Use(NamedTuple):
    time: float
    ticks: int
    partition: int
    offset: int
    request: str


class UserAudit:
    """Show it the decisions and the releases, then the requests, and then `check`."""

    def __init__(
        self, job: JobState, refunds: Iterable[UserRefund], find: Callable[[str, str], None]
    ) -> None:
        self._problem = job.problem
        self._since = job.user_cap_since
        self._find = find
        self._capped = {x.name for x in job.problem.resources if x.user_cap < math.inf}
        self._charges: dict[Source, list[Charge]] = defaultdict(list)
        self._released: Counter[tuple[int, str, str]] = Counter()  # by partition, request, resource
        # By user and resource.
        self._uses: dict[tuple[int, str], list[Use]] = defaultdict(list)
        self._refunds: dict[tuple[int, str], list[UserRefund]] = defaultdict(list)
        for refund in refunds:
            self._refunds[refund.user, refund.resource].append(refund)

    def charged(self, source: Source, revision: int, charge: Charge) -> None:
        """Take in one use of a decision, unless that may have gone by a higher cap."""
        if charge.resource in self._capped and revision >= self._since.get(charge.resource, 0):
            self._charges[source].append(charge)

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
        for charge in self._charges.pop(source):
            user, own_time = by_id.get(charge.request, (ANONYMOUS, 0.0))
            if user != ANONYMOUS:
                time = own_time if charge.time is None else charge.time
                use = Use(time, charge.ticks, *source, charge.request)
                self._uses[user, charge.resource].append(use)

    def check(self) -> None:
        """Find each user who was given more than a cap in some span."""
        for (user, name), uses in self._uses.items():
            resource = self._problem.resources[self._problem.index[name]]
            self._check(resource, sorted(uses), self._refunds.get((user, name), []))

    def _check(self, resource: Resource, uses: list[Use], refunds: list[UserRefund]) -> None:
        charged: Counter[tuple[int, str]] = Counter()  # within the span, by partition and request
        span = resource.user_cap_seconds

        def count(use: Use, sign: int) -> int:
            """The change in the total. What an id gave back is set against all its charges."""
            key = use.partition, use.request
            before = charged[key]
            released = self._released[*key, resource.name]
            charged[key] += sign * use.ticks
            return max(charged[key] - released, 0) - max(before - released, 0)

        first = total = 0
        for last, use in enumerate(uses):
            while uses[first].time <= use.time - span:
                total += count(uses[first], -1)
                first += 1
            total += count(use, 1)
            # A refund is taken from uses up to a span away, which count for a span themselves.
            refunded = sum(each.ticks for each in refunds if abs(each.time - use.time) < 2 * span)
            if total - refunded > resource.ticks(resource.user_cap):
                self._report(resource, uses[first : last + 1], total - refunded)
                return

    def _report(self, resource: Resource, uses: list[Use], total: int) -> None:
        text = (
            f"the user of partition {uses[-1].partition} offset {uses[-1].offset} has had "
            f"{figure(resource.amount(total))} of {resource.name}, whose user_cap "
            f"is {figure(resource.user_cap)}"
        )
        if len({use.partition for use in uses}) > 1:
            text += "; send all of a user's requests to one partition"
        self._find("user_cap", text)
