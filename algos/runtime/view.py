"""All that a status is made from, whichever host has the job."""

from typing import NamedTuple, Self

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.digest import digest
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.native import native
from shadowprice.algos.core.counters import Counters
from shadowprice.algos.core.user_table import used_by
from shadowprice.algos.core.users import Users
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.prospects import Prospects
from shadowprice.algos.runtime.trace import Trace


class UserSpend(NamedTuple):
    """By resource: what counts against one user's cap, and when the oldest of that stops to."""

    spend: Floats
    resets_at: Floats

    @classmethod
    def of(cls, problem: ProblemSpec, users: Users, user: str, now: float) -> Self:
        """By the counts of the stream that the user's requests go to."""
        if users.problem is not problem:
            users.follow(problem)
        ticks = np.zeros(len(problem.names), np.int64)
        resets_at = np.full(len(problem.names), np.inf)
        used_by(users.table, digest(user), now, ticks, resets_at)
        return cls(ticks / 10.0 ** problem.column("decimals"), resets_at)


class View(NamedTuple):
    """Copies, so that decisions go on while they are put into words."""

    problem: ProblemSpec
    standing: Standing  # its `now` is the wall clock's, in a job that goes by that
    prospects: Prospects
    counters: Counters
    reward: float
    unbilled: dict[str, float]
    programs: dict[str, int]
    revision: int
    clock_source: str
    trace: Trace = Trace()
    user: UserSpend | None = None  # if one was asked about


def user_name(user: object) -> str | None:
    """The id of a user that a caller asks about, if any."""
    plain = native("user", user)
    if plain is not None and (plain == "" or type(plain) not in (str, int)):
        raise InputError("user must be text or a whole number")
    return None if plain is None else f"{plain}"
