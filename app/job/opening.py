"""What a job that began as a server's folder had counted by then. No answer shows it."""

from typing import NamedTuple, Self

import numpy as np

from shadowprice.algos.core.ledger import CHARGED, RELEASED
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.cluster.recovery.shard_state import ShardState
from shadowprice.stream.kafka.changelog import Changelogs

NAME = "opening"


class Balance(NamedTuple):
    """One resource's ticks in one window."""

    window: int
    resource: str
    charged: int
    released: int


class Opening(NamedTuple):
    """The audit takes it on trust."""

    requests: int = 0
    balances: tuple[Balance, ...] = ()

    @classmethod
    def of(cls, problem: ProblemSpec, state: ShardState) -> Self:
        """That of a job which begins in this state."""
        balances = (
            Balance(key, problem.names[at], int(counts[at, CHARGED]), int(counts[at, RELEASED]))
            for key, counts in state.books.items()
            for at in np.flatnonzero(counts.any(axis=1))
        )
        return cls(state.counters["requests"], tuple(balances))

    @classmethod
    def read(cls, changelogs: Changelogs) -> Self:
        """That of a job. One that began with nothing has an empty one."""
        for entry in changelogs.entries(NAME):
            return cls(entry["requests"], tuple(Balance(*each) for each in entry["balances"]))
        return cls()
