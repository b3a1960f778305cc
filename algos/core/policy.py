"""What a policy is: explicit state, three kernels for the loop, and a way to merge and to sample.

Alone, a policy learns from every request. In a sharded job each shard's copy adds up sufficient
statistics and makes small corrections. The dual's copy absorbs the statistics, takes the real
steps, and broadcasts the prices.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Records, aligned
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.clock import requests_until
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.problem import ProblemSpec

# Named numbers or arrays: what goes to the sampler, what comes back, and what is saved.
Arrays = dict[str, Any]
# Nothing is learned from less: it is far below any tick, and its square may round to zero.
NEGLIGIBLE = 1e-30


class Due(NamedTuple):
    """When a policy next wants the sampler: at this count or this time, whichever is first."""

    requests: float = np.inf
    time: float = np.inf


class Statistics(NamedTuple):
    """What a shard saw since it last reported."""

    resources: Ints
    cells: Floats  # a row for each resource, and a column for each of the policy's STATISTICS
    reward: float
    requests: int
    staked: float = 0.0  # the sum of the loop's stakes, if the policy asks for them
    options: float = 0.0  # of those requests, and their uses
    uses: float = 0.0


class Broadcast(NamedTuple):
    """What a shard needs from the dual."""

    resources: Ints
    cells: Floats  # a row for each resource, and a column for each of the policy's BROADCAST
    shared: Floats  # the policy's SHARED tables, whole


class Offers(NamedTuple):
    """By resource: the amount that it has been offered in flight, and when an edit added it."""

    amount: Floats
    since: Floats | float = -math.inf


class Policy(ABC):
    """`state` is a named tuple of arrays, among them `cells`, a record for each resource.

    Every record field holds floats. Record arrays named in TABLES are saved field by field. A field
    added later opens as zero, and one that is renamed or dropped must be migrated in `restore`.
    Other members of the state must follow from the problem.
    """

    # The kernel that runs the loop with its kernels: (state, frame, batch, choice) -> decided.
    LOOP: ClassVar[Any]
    NEEDS_HORIZON: ClassVar[bool] = False  # an `end` is not enough
    OPTIONS: ClassVar[tuple[str, ...]] = ()  # as in `--policy name:option=value`
    TABLES: ClassVar[tuple[str, ...]] = ("cells",)
    BY_RESOURCE: ClassVar[tuple[str, ...]] = ("cells",)  # the tables with a row for each
    STATISTICS: ClassVar[tuple[str, ...]] = ()  # fields of cells that a shard adds up
    BROADCAST: ClassVar[tuple[str, ...]] = ()  # fields of cells that the dual sets
    SHARED: ClassVar[tuple[str, ...]] = ()  # tables that the dual sets whole
    SAMPLE_ENTRIES: ClassVar[int] = 0  # the room for the latest requests and their uses
    # How long a lone allocator goes on without a result, as a share of the time to the next.
    PATIENCE: ClassVar[float] = 0.0
    SAMPLE_BY_HOUR: ClassVar[bool] = False  # with room for each hour of the day
    SPREADS_TIES: ClassVar[bool] = False  # or else the first of equal options wins
    RELATIVE_REWARDS: ClassVar[bool] = False  # it wants the loop's `relative`

    state: Any

    @abstractmethod
    def __init__(self, problem: ProblemSpec, options: Mapping[str, str]) -> None:
        """Start afresh. Raises InputError for a problem or an option that it can't work with."""

    @abstractmethod
    def absorb(self, frame: Frame, statistics: Statistics) -> None:
        """Learn from a shard's requests. The frame's clock and books already count them."""

    @abstractmethod
    def prices(self, frame: Frame) -> Floats:
        """What one unit of each resource costs now."""

    def expected_requests(self, frame: Frame, times: Floats) -> Floats:
        """The forecast of the requests between now and each time: infinite while it has none."""
        clock = frame.clock[0]
        return np.array([requests_until(clock, time) for time in times.tolist()])

    def offers(self, frame: Frame) -> Offers | None:
        """What it has seen of each resource, if it keeps count."""
        return None

    def due(self, frame: Frame) -> Due:
        """When to call `solve_request` next."""
        return Due()

    def solve_request(self, frame: Frame) -> Arrays | None:
        """Move `due` on, and say what the sampler is to solve, if anything."""
        return None

    @classmethod
    def sample_capacity(cls, resources: int) -> int:
        """The entries that the sample of a job with so many resources may hold."""
        return cls.SAMPLE_ENTRIES

    def wants_sample(self) -> bool:
        """Whether a later solve request may need the requests that are now coming."""
        return True

    @staticmethod
    def solve(problem: ProblemSpec, solve_request: Arrays, sample: Sample) -> Arrays:
        """The sampler's work on a solve request. May raise SolverError."""
        raise NotImplementedError("a policy that makes solve requests must solve them")

    def apply(self, frame: Frame, solved: Arrays) -> None:
        """Take up what the sampler solved, which may be late."""
        raise NotImplementedError("a policy that makes solve requests must apply the results")

    @classmethod
    def extends(cls) -> bool:
        """Whether it has an `extend` of its own."""
        return cls.extend is not Policy.extend

    def extend(self, problem: ProblemSpec) -> bool:
        """Take up a problem that has `put` resources, in place. False means that it cannot."""
        return False

    def edited(self, frame: Frame, resources: Ints) -> None:  # noqa: B027
        """These resources have been edited, or a new window of one of their caps has begun."""

    def replan(self) -> None:  # noqa: B027
        """The problem has been edited, so whatever the sampler solved is out of date."""

    def overlook(self, requests: int) -> None:  # noqa: B027
        """The dual's clock has counted so many requests whose statistics were lost."""

    def drain(self, reward: float, requests: int) -> Statistics:
        """Hand over a shard's statistics, and start them again from zero."""
        cells = _matrix(self.state.cells)
        columns = self._columns(self.STATISTICS)
        seen = np.flatnonzero(cells[:, columns].any(axis=1))
        at = np.ix_(seen, columns)
        statistics = Statistics(seen, cells[at], reward, requests)
        cells[at] = 0
        return statistics

    def broadcast(self, resources: Ints) -> Broadcast:
        """The dual's prices for these resources."""
        cells = _matrix(self.state.cells)[np.ix_(resources, self._columns(self.BROADCAST))]
        shared = (_matrix(getattr(self.state, name)).ravel() for name in self.SHARED)
        return Broadcast(resources, cells, np.concatenate([np.zeros(0), *shared]))

    def adopt(self, broadcast: Broadcast) -> None:
        """Replace a shard's own corrections by the dual's prices."""
        at = np.ix_(broadcast.resources, self._columns(self.BROADCAST))
        _matrix(self.state.cells)[at] = broadcast.cells.reshape(
            len(broadcast.resources), len(self.BROADCAST)
        )
        begin = 0
        for name in self.SHARED:
            table = _matrix(getattr(self.state, name)).ravel()
            table[:] = broadcast.shared[begin : begin + len(table)]
            begin += len(table)

    def tables(self) -> dict[str, Records]:
        """The arrays that change as it learns."""
        return {name: getattr(self.state, name) for name in self.TABLES}

    def saved(self) -> Arrays:
        """A copy of everything learned, as columns named `table.field`."""
        return {
            f"{name}.{field}": table[field].copy()
            for name, table in self.tables().items()
            for field in table.dtype.names
        }

    def restore(self, saved: Arrays, rows: bool = True) -> None:
        """Take up what was saved, for as many resources as it covers.

        `rows` is false if the terms have changed since, so that the table of that name is stale.
        """
        tables = self.tables()
        for key, column in saved.items():
            name, _, field = key.partition(".")
            if name not in tables or field not in tables[name].dtype.names:
                raise InputError(
                    f"the saved policy has a field {key} that this release does not know; "
                    "upgrade shadowprice"
                )
            if rows or name != "rows":
                tables[name][field][: len(column)] = column

    def _columns(self, names: tuple[str, ...]) -> Ints:
        return np.array([self.state.cells.dtype.names.index(name) for name in names], np.int64)


def records(size: int, *names: str) -> Records:
    """A table of zeros with these float fields."""
    return aligned(size, np.dtype([(name, "f8") for name in names]))


def numeric_option(options: Mapping[str, str], key: str, default: float) -> float:
    """An option that is a positive number."""
    if key not in options:
        return default
    with contextlib.suppress(ValueError):
        if 0 < float(options[key]) < np.inf:
            return float(options[key])
    raise InputError(f"policy option {key} must be a positive number, got {options[key]!r}")


def require_end(problem: ProblemSpec, what: str) -> None:
    """Refuse a job that never ends."""
    if not problem.bounded:
        raise InputError(f"{problem.place}: {what} needs a horizon or an end to work toward")


def _matrix(table: Records) -> Floats:
    view: Floats = table.view(np.float64).reshape(len(table), len(table.dtype.names))
    return view
