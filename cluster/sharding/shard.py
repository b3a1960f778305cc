"""A shard: it decides requests within its leases, at the prices that the dual last sent."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from shadowprice.algos.base.arrays import Ints, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.ledger import (
    ADJUSTED,
    BUDGET,
    CHARGED,
    LEASE,
    columns,
)
from shadowprice.algos.model.periods import LIFETIME, MINUTE, Memory, period_of
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import UNLIMITED
from shadowprice.algos.model.revisions import Edition
from shadowprice.algos.runtime.engine import Engine
from shadowprice.algos.runtime.undoing import undoer
from shadowprice.cluster.sharding.pages import Remembered, changed_rows, update_reported
from shadowprice.cluster.sharding.protocol import Grant, JobProgress, Link, Pages, Report

_ALL = slice(None)
_NOTHING = np.zeros(0, np.int64)
_LOANS = 3  # for one run of requests


class Shard:
    """Its owner makes decisions durable, and then calls `committed`."""

    def __init__(
        self, problem: ProblemSpec, link: Link, shard: int, incarnation: int = 0, revision: int = 0
    ) -> None:
        self.engine = Engine(problem, is_shard=True)
        self.engine.loop["seed"] = shard
        self.engine.calendar.job_now = -math.inf
        self.link = link
        self.shard = shard
        self.incarnation = incarnation
        self.revision = self.committed_revision = revision
        self.job_progress = JobProgress()
        self.waiting_at = math.inf
        self.unreported = 0  # requests
        self._turn = 1.0 if shard == 0 else 0.0  # it may decide once this has reached 1
        self.dual_away = False
        self.live = False
        # Whether requests that the leases do not cover may wait for a dual that is away.
        self.can_wait: Callable[[], bool] = lambda: False
        # Requests that are answered together must agree on whether times and periods count. While
        # it is `amid` such requests, a revision that changes that is `put_off`.
        self.amid = self.put_off = False
        self._number = self._answered = 0
        self._dirty = False
        self._reported_reward = 0.0
        # For each book: its durable counts, those that the dual has, and what the job has left.
        self._committed = Remembered(LEASE)
        self._reported = Remembered(BUDGET)
        self._left: dict[int, Ints] = {}
        # The books that may have changed since the last commit, and since the last report.
        self._uncommitted: set[int] = set()
        self._unreported: set[int] = set()

    @property
    def problem(self) -> ProblemSpec:
        return self.engine.problem

    @property
    def awaits_commit(self) -> bool:
        """Whether the dual cannot confirm the revision that it follows before its next commit."""
        return self.committed_revision < self.revision

    @property
    def has_turn(self) -> bool:
        """Whether to decide requests before the next exchange. At a job's start, not all do."""
        return self._turn >= 1 or self.job_progress.turns == 1 or self.dual_away

    def resume(self, books: dict[int, Ints], memory: Memory, requests: int) -> None:
        """Start from committed counts, with no lease."""
        self.engine.ledger.load(books, memory)
        self.engine.clock["requests"] = requests
        self.committed(self.changes())

    def decide(self, batch: Batch, choice: Ints, holds: Holds | None = None) -> None:
        """Write each request's option, or its reason, into `choice`."""
        done = 0
        while done < batch.size:
            done += self._decide_some(batch.slice(done, batch.size), choice[done:], holds)
            if holds:
                self.engine.ledger.close_later(holds.take_booked())
        self.unreported += batch.size
        self._turn = 0.0
        self._dirty = True

    def _decide_some(self, batch: Batch, choice: Ints, holds: Holds | None) -> int:
        """Try the requests as if all that the job has left were leased, and borrow what that took.

        A trial that goes beyond the leases is undone, so nothing stands that they do not cover.
        """
        engine = self.engine
        engine.prepare(batch, holds)
        books = self._open_books()
        self._touch_frame()
        reach = {key: self._reach(key, book) for key, book in books.items()}
        loans = 0
        while loans < _LOANS and (not self.dual_away or self.can_wait()):
            undo = undoer(engine, holds)
            trials = {key: _Trial(key, book, reach[key]) for key, book in books.items()}
            count = engine.decide_prepared(batch, choice, holds)
            wants = {key: trial.end() for key, trial in trials.items()}
            if not any(len(short) for short, _ in wants.values()):
                return count
            undo()
            self._borrow(books, wants, reach)
            if not self.dual_away:
                loans += 1
            engine.prepare(batch, holds)
        return engine.decide_prepared(batch, choice, holds)

    @contextlib.contextmanager
    def all_leased(self) -> Iterator[None]:
        """Meanwhile, all that the job has left counts as this shard's."""
        books = self._open_books().items()
        trials = [_Trial(key, book, self._reach(key, book)) for key, book in books]
        yield
        for trial in trials:
            trial.end()

    def _open_books(self) -> dict[int, Ints]:
        books = self.engine.ledger.books
        return {key: columns(books[key]) for key in (LIFETIME, *self._windows())}

    def _windows(self) -> tuple[int, ...]:
        return tuple(key for key in self.engine.windows if key in self.engine.ledger.books)

    def _touch(self, keys: Iterable[int]) -> None:
        self._uncommitted.update(keys)
        self._unreported.update(keys)

    def _touch_frame(self) -> None:
        self._touch((LIFETIME, *self.engine.windows, *self.engine.frame.windows["key"].tolist()))

    def _touch_closed(self) -> None:
        """The other books in which holds have ended."""
        ledger = self.engine.ledger
        ledger.close_now()
        self._touch(ledger.closed_in)
        ledger.closed_in.clear()

    def _reach(self, key: int, book: Ints) -> Ints:
        return np.minimum(self._left_in(key, book), UNLIMITED - book[:, CHARGED])

    def _left_in(self, key: int, book: Ints) -> Ints:
        """What the job has left. Of a resource that the dual has not told of, that is all."""
        left = self._left.get(key, _NOTHING)
        if len(left) < len(book):
            new = book[len(left) :]
            left = self._left[key] = np.append(
                left, np.maximum(new[:, BUDGET] - new[:, ADJUSTED], 0)
            )
        return left

    def _borrow(self, books: dict[int, Ints], wants: Pages, reach: dict[int, Ints]) -> None:
        self._send(wants)
        if self.dual_away:
            return
        for key, (at, room) in wants.items():
            book = books[key]
            reach[key][at[book[at, LEASE] - book[at, CHARGED] < room]] = 0

    def close(self, closes: Records) -> None:
        """End holds. What they release goes back to the dual, once it is committed."""
        self._touch_frame()
        self.engine.close(closes)

    def changes(self) -> Pages:
        """The counts that differ from the committed ones."""
        self._touch_closed()
        self.engine.ledger.tally()
        pages = {}
        for key, book in self.engine.ledger.books.items():
            counts = columns(book)
            at = changed_rows(counts, self._committed.page(key, len(book)))
            if len(at):
                pages[key] = at, counts[at, :LEASE]
        return pages

    def committed(self, changes: Pages) -> None:
        """Everything decided and closed so far is durable. These are the latest `changes`."""
        for key, (at, counts) in changes.items():
            self._committed.page(key, len(self.problem.resources))[at] = counts
        self._committed.keep(self.engine.ledger.books)
        self._unreported |= self._uncommitted
        self._uncommitted = set()
        self.committed_revision = self.revision
        self._dirty = False

    def exchange(self, drained: bool = False) -> bool:
        """Report, and take up the answer. Say whether the dual is there and lending.

        A shard that has `drained` its backlog gives its leases back. The others may race through
        the rest of theirs before it would report again, and find the budgets lent out.
        """
        if drained and not self.dual_away:
            self._give_up_leases()
        # Its turn comes nearer whatever the answer, so that it never waits on one that is put off.
        self._turn += self.job_progress.turns
        return self._send({}, drained)

    def _give_up_leases(self, resources: Ints | slice = _ALL) -> None:
        for book in map(columns, self.engine.ledger.books.values()):
            book[resources, LEASE] = book[resources, CHARGED]

    def _send(self, wants: Pages, drained: bool = False) -> bool:
        report = self._report(wants)._replace(drained=drained)
        grant = self.link.exchange(report)
        if grant is None or grant.number != report.number:
            self.dual_away = True
            return False
        self.dual_away = not grant.lending
        whole = grant.edition and grant.edition.whole
        if self.amid and whole and _calendar(whole) != _calendar(self.problem):
            self.put_off = True  # as if the grant were lost
        else:
            self._answered = report.number
            self._adopt(grant)
        return grant.lending

    def _report(self, wants: Pages) -> Report:
        engine = self.engine
        whole = not self._answered or self._answered != self._number
        ledger = engine.ledger
        windows = self._windows()
        statistics = None
        self._touch_closed()
        self._reported.keep(ledger.books)
        keys = ledger.books.keys() & (ledger.books if whole else self._unreported)
        self._unreported = set(windows)
        pages = {
            key: self._page_of(key, whole, is_open=key == LIFETIME or key in windows)
            for key in sorted({LIFETIME, *windows, *keys})
            if ledger.is_charged(key)
        }
        if not wants:
            reward = float(engine.loop["reward"])
            statistics = engine.policy.drain(reward - self._reported_reward, self.unreported)
            self._reported_reward = reward
            self.unreported = 0
        self._number += 1
        return Report(
            shard=self.shard,
            incarnation=self.incarnation,
            number=self._number,
            answered=self._answered,
            whole=whole,
            revision=self.revision,
            committed_revision=self.committed_revision,
            memory=ledger.memory,
            windows=windows,
            requests=int(engine.clock["requests"]),
            now=float(engine.clock["now"]),
            waiting_at=self.waiting_at,
            counts=pages,
            wants=wants,
            statistics=statistics,
            live=self.live,
        )

    def _page_of(self, key: int, whole: bool, is_open: bool) -> tuple[Ints, Ints]:
        """What to report of a book. The lease on a window that it has left goes to the others."""
        books = self.engine.ledger.books
        book = columns(books[key])
        committed = self._committed.page(key, len(book))
        reported = self._reported.page(key, len(book))
        largest = columns(books[LIFETIME]) if is_open and _is_shared_out(key) else book
        changed = update_reported(book, committed, largest, is_open, reported)
        at = np.arange(len(book)) if whole else changed
        return at, reported[at]

    def _revise(self, edition: Edition) -> None:
        engine = self.engine
        problem = edition.applied(self.problem)
        engine.revise(problem, edition)
        self.revision = edition.revision
        # A lease may stem from a higher budget in a revision that this shard never saw.
        self._give_up_leases(edition.positions(problem))
        if edition.whole:
            self._unreported.update(engine.ledger.books)
        self.put_off = False
        # Users' counts that it adjusts are part of what is committed.
        changed = problem.resources if edition.whole else edition.resources
        self._dirty |= any(each.user_adjustments for each in changed)
        if not self._dirty:
            self.committed_revision = self.revision

    def _adopt(self, grant: Grant) -> None:
        engine = self.engine
        if grant.edition:
            self._revise(grant.edition)
        for key, (at, numbers) in grant.leases.items():
            if key in engine.ledger.books:
                book = columns(engine.ledger.books[key])
                book[at, LEASE] = np.maximum(numbers[:, 0], book[at, CHARGED])
                self._left_in(key, book)[at] = numbers[:, 1]
        # Only of these does the dual keep it informed.
        self._left = {
            key: self._left[key] for key in self._left.keys() & {LIFETIME, *self._windows()}
        }
        if grant.broadcast:
            engine.policy.adopt(grant.broadcast)
            self.job_progress = grant.job_progress
            engine.calendar.job_now = grant.job_progress.now
        else:
            self.job_progress = self.job_progress._replace(slowest=grant.job_progress.slowest)


class _Trial:
    """Until it ends, each lease of a book has at least `reach` of room."""

    def __init__(self, key: int, book: Ints, reach: Ints) -> None:
        self._key = key
        self._book = book
        self._charged = book[:, CHARGED].copy()
        self._lease = book[:, LEASE].copy()
        self._raised = np.maximum(self._charged + reach - self._lease, 0)
        book[:, LEASE] += self._raised

    def end(self) -> tuple[Ints, Ints]:
        """Lower the leases again. Give the resources that went beyond them, and the room needed."""
        book = self._book
        book[:, LEASE] -= self._raised
        short = np.flatnonzero(book[:, CHARGED] > np.maximum(book[:, LEASE], self._charged))
        short = short[self._raised[short] > 0]
        if self._key != LIFETIME:
            short = short[book[short, BUDGET] < UNLIMITED]  # a window with no cap needs no lease
        overruns = self._lease[short] - book[short, LEASE]
        return short, book[short, CHARGED] - self._charged[short] + overruns


def _is_shared_out(key: int) -> bool:
    """Whether the dual is told how large a book's charges are, which it needs to lend ahead.

    A minute is over too soon for a lease to be called in, so it goes by loans.
    """
    return key == LIFETIME or period_of(key) != MINUTE


def _calendar(problem: ProblemSpec) -> object:
    return problem.timed, problem.periods
