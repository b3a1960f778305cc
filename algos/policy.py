"""What a policy is: explicit state, three kernels for the loop, and a way to merge and to sample.

Alone, a policy learns from every request. In a sharded job each shard runs a follower, which adds
up evidence and makes small corrections, while the dual runs the leader: it absorbs the evidence,
takes the real steps, and quotes the result back.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from shadowprice.algos.arrays import Floats, Ints, Records, aligned
from shadowprice.algos.batch import Batch
from shadowprice.algos.errors import InputError
from shadowprice.algos.loop import Frame
from shadowprice.algos.problem import Problem

# Named numbers or arrays: what goes to the sampler, what comes back, and what is saved.
Arrays = dict[str, Any]
# Nothing is learned from less: it is far below any tick, and its square may round to zero.
NEGLIGIBLE = 1e-30


class Due(NamedTuple):
    """When a policy next wants the sampler: at this count or this time, whichever is first."""

    requests: float = np.inf
    time: float = np.inf


class Evidence(NamedTuple):
    """What a follower saw since it last reported."""

    resources: Ints
    cells: Floats  # a row for each resource, and a column for each of the policy's EVIDENCE
    reward: float
    requests: int


class Quote(NamedTuple):
    """What a follower needs from its leader."""

    resources: Ints
    cells: Floats  # a row for each resource, and a column for each of the policy's QUOTED
    shared: Floats  # the policy's SHARED tables, whole


class Policy(ABC):
    """`state` is a named tuple of arrays, among them `cells`, a record for each resource.

    Every record field is a float. Record arrays named in TABLES are saved field by field, so a
    field added later opens as zero. Other members of the state must follow from the problem.
    """

    NEEDS_HORIZON: ClassVar[bool] = False  # an `end` is not enough
    OPTIONS: ClassVar[tuple[str, ...]] = ()  # as in `--policy name:option=value`
    TABLES: ClassVar[tuple[str, ...]] = ("cells",)
    EVIDENCE: ClassVar[tuple[str, ...]] = ()  # fields of cells that a follower adds up
    QUOTED: ClassVar[tuple[str, ...]] = ()  # fields of cells that the leader sets
    SHARED: ClassVar[tuple[str, ...]] = ()  # tables that the leader sets whole
    SAMPLE_USES: ClassVar[int] = 0  # the sample holds the latest requests with this many uses
    # How long a lone allocator goes on without an answer, as a share of its requests so far.
    PATIENCE: ClassVar[float] = 0.0

    state: Any

    @abstractmethod
    def __init__(self, problem: Problem, options: Mapping[str, str]) -> None:
        """Start afresh. Raises InputError for a problem or an option that it can't work with."""

    @abstractmethod
    def decide(self, frame: Frame, batch: Batch, choice: Ints) -> int:
        """Run the loop with this policy's kernels."""

    @abstractmethod
    def absorb(self, frame: Frame, evidence: Evidence) -> None:
        """Learn from a follower's requests. The frame's clock and books already count them."""

    @abstractmethod
    def prices(self, frame: Frame) -> Floats:
        """What one unit of each resource costs now."""

    def decider(
        self, frame: Frame, batch: Batch, choice: Ints
    ) -> Callable[[Frame, Batch, Ints], int]:
        """`decide`, or a quicker call that takes only arguments of exactly these types."""
        return self.decide

    def due(self, frame: Frame) -> Due:
        """When to call `order` next."""
        return Due()

    def order(self, frame: Frame) -> Arrays | None:
        """Move `due` on, and say what the sampler is to solve, if anything."""
        return None

    def worth_sampling(self, frame: Frame) -> bool:
        """Whether the next order is likely to want a sample."""
        return True

    @staticmethod
    def solve(problem: Problem, order: Arrays, sample: Batch) -> Arrays:
        """The sampler's work on an order. May raise SolverError."""
        raise NotImplementedError("a policy that gives orders must solve them")

    def apply(self, frame: Frame, answer: Arrays) -> None:
        """Take up the sampler's answer, which may be late."""
        raise NotImplementedError("a policy that gives orders must apply their answers")

    def edited(self, frame: Frame, resources: Ints) -> None:  # noqa: B027
        """These resources have been edited, or a new day has begun for them."""

    def overlook(self, requests: int) -> None:  # noqa: B027
        """The leader's clock has counted so many requests whose evidence was lost."""

    def drain(self, reward: float, requests: int) -> Evidence:
        """Hand over a follower's evidence, and start it again from zero."""
        cells = _matrix(self.state.cells)
        columns = self._columns(self.EVIDENCE)
        seen = np.flatnonzero(cells[:, columns].any(axis=1))
        at = np.ix_(seen, columns)
        evidence = Evidence(seen, cells[at], reward, requests)
        cells[at] = 0
        return evidence

    def quote(self, resources: Ints) -> Quote:
        """The leader's word on these resources."""
        cells = _matrix(self.state.cells)[np.ix_(resources, self._columns(self.QUOTED))]
        shared = (_matrix(getattr(self.state, name)).ravel() for name in self.SHARED)
        return Quote(resources, cells, np.concatenate([np.zeros(0), *shared]))

    def adopt(self, quote: Quote) -> None:
        """Replace a follower's own corrections by its leader's word."""
        at = np.ix_(quote.resources, self._columns(self.QUOTED))
        _matrix(self.state.cells)[at] = quote.cells.reshape(len(quote.resources), len(self.QUOTED))
        begin = 0
        for name in self.SHARED:
            table = _matrix(getattr(self.state, name)).ravel()
            table[:] = quote.shared[begin : begin + len(table)]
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
        for name, table in self.tables().items():
            for field in table.dtype.names if rows or name != "rows" else ():
                column = saved.get(f"{name}.{field}", ())
                table[field][: len(column)] = column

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


def require_end(problem: Problem, what: str) -> None:
    """Refuse a job that never ends."""
    if not problem.bounded:
        raise InputError(f"{problem.place}: {what} needs a horizon or an end to work toward")


def _matrix(table: Records) -> Floats:
    view: Floats = table.view(np.float64).reshape(len(table), len(table.dtype.names))
    return view
