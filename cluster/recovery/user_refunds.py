"""Every refund to a user's count, kept for good, since the audit of user caps must allow for it."""

from collections.abc import Iterable
from typing import NamedTuple

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.stream.kafka.changelog import Changelogs, Record

NAME = "user-refunds"


class UserRefund(NamedTuple):
    resource: str
    user: int  # a digest
    time: float
    ticks: int


def user_refunds(changelogs: Changelogs) -> list[UserRefund]:
    """All that have been committed."""
    return [UserRefund(*each) for entry in changelogs.entries(NAME) for each in entry]


class RefundLog:
    """The coordinator's. After a commit that fails, it must be opened again."""

    def __init__(self, changelogs: Changelogs) -> None:
        self._changelog = changelogs.continued(NAME)
        self._refunds = user_refunds(changelogs)

    def records(
        self, before: ProblemSpec, after: ProblemSpec, names: Iterable[str]
    ) -> list[Record]:
        """Those for what edits have refunded to the users of these resources."""
        new = []
        for name in sorted(names):
            old = before.get(name)
            known = old.user_adjusted if old else 0
            for each in after.resources[after.index[name]].user_adjustments:
                if each.number > known and each.ticks < 0:
                    new.append(UserRefund(name, each.user, each.time, -each.ticks))
        if not new:
            return []
        self._refunds += new
        return self._changelog.change(new, lambda: self._refunds)
