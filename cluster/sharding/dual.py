"""The dual: it leads the prices, and lends the budgets to the shards.

It keeps nothing durable of its own. A new dual lends nothing until every shard has told it, in a
whole report, what it has spent and still holds.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.base.arrays import Ints, grown
from shadowprice.algos.core.clock import advance
from shadowprice.algos.core.ledger import CLOSED, columns
from shadowprice.algos.core.policy import Arrays, Statistics
from shadowprice.algos.model.periods import LIFETIME, PERIODS, period_of, remembered
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.revisions import Edition, Revisions
from shadowprice.algos.model.skew import slack
from shadowprice.algos.runtime.engine import Engine, Standing
from shadowprice.cluster.sharding.job_time import centre_of, slowest_of
from shadowprice.cluster.sharding.leases import Leases
from shadowprice.cluster.sharding.protocol import Grant, JobProgress, Pages, Report
from shadowprice.cluster.sharding.rounds import Round, round_of

_SILENT_ROUNDS = 50
_LENT_BY_ACTIVITY = 0.5  # of what is left; the rest is the pool for loans
_LENT_EVENLY = 0.02


class Confirmation(NamedTuple):
    """Every shard follows this revision and has nothing older left to commit."""

    revision: int  # -1 until all have reported
    charged: Ints  # at least what they have charged under older ones
    released: Ints
    windows: tuple[int, ...]  # that they have reached, and are still remembered
    now: float


@dataclasses.dataclass
class _Peer:
    """What the dual knows of one shard."""

    incarnation: int
    last: Report | None = None  # without its pages
    heard_at: int = 0  # moments, counted in exchanges
    renewed_at: int = -1
    job_requests: float = 0.0  # when it last brought statistics
    own_requests: int = 0  # and its own by then
    activity: float = 0.0  # its share of the job's latest requests

    def note_activity(self, report: Report, passed: float) -> None:
        """Take in a report, which came after so many of the job's requests."""
        if report.drained:
            self.activity = 0.0
        elif report.statistics and passed > 0:
            self.activity += (min(report.statistics.requests / passed, 1.0) - self.activity) / 3


def _share_to_lend(activity: float, shards: int) -> float:
    """Of what is left, to a shard with this share of the traffic. A lone one may have it all."""
    if shards == 1:
        return 1.0
    return _LENT_BY_ACTIVITY * activity + _LENT_EVENLY / shards


class Dual:
    """`incarnations` are the oldest of each shard that may still hold a lease."""

    def __init__(
        self,
        problem: ProblemSpec,
        incarnations: Sequence[int],
        revision: int = 0,
        learned: Arrays | None = None,
    ) -> None:
        self.engine = Engine(problem)
        self.engine.calendar.tallies = False
        self.engine.calendar.job_now = -math.inf  # it forgets only the windows that a shard has
        covered = self.engine.restore(learned) if learned else 0
        self._revisions = Revisions(problem, revision)
        self._peers = [_Peer(each, activity=1 / len(incarnations)) for each in incarnations]
        self._leases: dict[int, Leases] = {}
        self._moment = 0
        self._priced_at = np.zeros(len(problem.resources), np.int64)
        # By resource and period: where a shard may still go by an older revision with no cap, and
        # so needs no lease. Nobody can be lent a window of these until that shard has reported.
        self._loose = np.ones((len(problem.resources), len(PERIODS)), bool)
        self._loosened = [np.arange(len(problem.resources))]  # the only rows that may be set
        # Sums and extremes over all shards, which are worked out once a round.
        self._ready = False
        self._live = False
        self._slowest = math.inf
        self._requests = 0
        self._sampling = True
        self._round = Round(turns=1 / len(incarnations))
        # Requests whose statistics were lost. Those that `learned` covers have had theirs.
        self._unseen = -covered
        self._overlooked = 0
        self._work: Arrays | None = None  # the latest solve request, until the sampler fetches it

    @property
    def revision(self) -> int:
        """That of the problem which it follows."""
        return self._revisions.revision

    def exchange(self, report: Report) -> Grant | None:
        """Answer a shard. Nothing comes of a report that is stale, repeated or incomplete."""
        peer = self._peers[report.shard]
        last = peer.last if report.incarnation == peer.incarnation else None
        if report.incarnation < peer.incarnation or report.revision > self.revision:
            return None
        if (last and report.number <= last.number) or not (
            report.whole or (last and report.answered == last.number)
        ):
            return None
        self._moment += 1
        self._record(peer, report)
        self._follow_clocks(last, report)
        if report.wants:
            return Grant(report.number, self._ready, self._loans(report), None, self.job_progress())
        self._learn(peer, report)
        since = peer.renewed_at
        peer.renewed_at = self._moment
        return Grant(
            report.number,
            self._ready,
            self._renewals(peer, report, since),
            self.engine.policy.broadcast(np.flatnonzero(self._priced_at >= since)),
            self.job_progress(),
            self._revisions.since(report.revision),
        )

    def _record(self, peer: _Peer, report: Report) -> None:
        ledger = self.engine.ledger
        ledger.forget(report.memory)
        self._drop_forgotten()
        if report.whole:
            peer.renewed_at = -1
            for key, leases in self._leases.items():
                leases.clear(columns(ledger.books[key]), report.shard, self._moment)
        for key, (at, counts) in report.counts.items():
            if remembered(key, ledger.memory):
                if key not in self._leases:
                    size = len(ledger.resolution)
                    self._leases[key] = Leases(len(self._peers), size, self._moment)
                total = columns(ledger.book(key))
                self._leases[key].record(total, report.shard, at, counts, self._moment)
        self._requests += report.requests - (peer.last.requests if peer.last else 0)
        news = not peer.last or peer.last.revision != report.revision
        peer.incarnation = report.incarnation
        peer.heard_at = self._moment
        peer.last = report._replace(counts={}, wants={}, statistics=None)
        if news:
            self._take_stock()

    def _follow_clocks(self, last: Report | None, report: Report) -> None:
        """Follow a shard that has moved on, been set back, or changed what its clock goes by."""
        if self.engine.problem.timed:
            self._slowest = slowest_of(self._recent_reports())
        if last and report.now < last.now and self._ready:
            self.engine.set_back(max(peer.last.now for peer in self._peers if peer.last))
        if report.live != self._live:
            self._live = any(peer.last.live for peer in self._peers if peer.last)

    def _recent_reports(self) -> list[Report]:
        """The latest of each shard, but for those that have long been silent."""
        recent = self._moment - _SILENT_ROUNDS * len(self._peers)
        return [peer.last for peer in self._peers if peer.last and peer.heard_at > recent]

    def _drop_forgotten(self) -> None:
        books = self.engine.ledger.books
        self._leases = {key: each for key, each in self._leases.items() if key in books}

    def _take_stock(self) -> None:
        lasts = [peer.last for peer in self._peers]
        ready = all(lasts)
        level = all(last and last.revision == self.revision for last in lasts)
        if ready and not self._ready:
            for peer in self._peers:
                peer.renewed_at = -1
        elif level:
            for resources in self._loosened:
                self._renew(resources[self._loose[resources].any(axis=1)])
        self._ready = ready
        while level and self._loosened:
            self._loose[self._loosened.pop()] = False

    def _learn(self, peer: _Peer, report: Report) -> None:
        self._advance(report)
        passed = self.engine.clock["requests"] - peer.job_requests
        peer.job_requests = self.engine.clock["requests"]
        peer.note_activity(report, passed)
        self._overlook_lost(peer, report)
        if report.statistics and report.statistics.requests and self._ready:
            self._absorb(report.statistics, None if report.whole else passed)
        if self._moment % len(self._peers) == 0 or report.whole:
            self._begin_round()

    def _advance(self, report: Report) -> None:
        """Count the shards' requests, and move the clock up to the centre of their times."""
        engine = self.engine
        clock = engine.clock
        # Until all have reported, the count is too low to be set against a time.
        now = report.now if self._ready else -math.inf
        if self._slowest < math.inf:
            now = min(now, centre_of(self._recent_reports(), slack(engine.problem)))
        advance(clock, max(self._requests - int(clock["requests"]), 0), now)
        if engine.problem.has_caps:
            engine.turn_to(clock["now"])
            self._drop_forgotten()

    def _overlook_lost(self, peer: _Peer, report: Report) -> None:
        """Tell the policy of the requests that are counted, but whose statistics it won't get."""
        self._unseen += report.requests - peer.own_requests
        if report.statistics and self._ready:
            self._unseen -= report.statistics.requests
        peer.own_requests = report.requests
        if self._unseen > 0:
            self.engine.policy.overlook(self._unseen)
            self._overlooked += self._unseen
            self._unseen = 0

    def _absorb(self, statistics: Statistics, lag: float | None) -> None:
        """Step the prices. `lag` is the job's requests since that shard last got any, if known."""
        engine = self.engine
        if lag is not None:
            engine.loop["lag"] += (lag - engine.loop["lag"]) / len(self._peers)
        engine.policy.absorb(engine.frame, statistics)
        self._priced_at[statistics.resources] = self._moment
        self._priced_at[engine.problem.terms.row_resource] = self._moment

    def _begin_round(self) -> None:
        engine = self.engine
        shards = len(self._peers)
        self._look_ahead()
        self._round = round_of(engine, self._overlooked, shards)
        room = engine.policy.sample_capacity(len(engine.problem.resources))
        near = engine.until_due() <= room + 2 * shards * self._round.stride
        self._sampling = near and engine.policy.wants_sample()

    def _look_ahead(self) -> None:
        """The policy renews its forecast here, so pacing never waits for the sampler."""
        engine = self.engine
        if self._ready and engine.until_due() == 0:
            self._work = engine.policy.solve_request(engine.frame) or self._work

    def _renewals(self, peer: _Peer, report: Report, since: int) -> Pages:
        pages: Pages = {}
        share = _share_to_lend(peer.activity, len(self._peers))
        for key in {LIFETIME, *report.windows} & self._leases.keys() if self._ready else ():
            leases = self._leases[key]
            total = columns(self.engine.ledger.books[key])
            at = np.flatnonzero(leases.changed_at >= since)
            shares = np.where(self._lendable(key, at), share, 0.0)
            pages[key] = at, leases.renew(total, report.shard, at, shares)
        return pages

    def _loans(self, report: Report) -> Pages:
        pages: Pages = {}
        for key, (at, wants) in report.wants.items():
            if self._ready and key in self._leases:
                leases = self._leases[key]
                total = columns(self.engine.ledger.books[key])
                allowed = wants * self._lendable(key, at)
                pages[key] = at, leases.loan(total, report.shard, at, allowed, self._moment)
        return pages

    def _lendable(self, key: int, at: Ints) -> NDArray[np.bool_]:
        if key == LIFETIME:
            return np.ones(len(at), bool)
        loose: NDArray[np.bool_] = self._loose[at, PERIODS.index(period_of(key))]
        return ~loose

    def edit(self, edition: Edition | None) -> None:
        """Follow a newer revision of the problem, and pass it on to the shards."""
        if edition is None or edition.revision <= self.revision:
            return
        before = self.engine.problem
        self._revisions.follow(edition)
        problem = self._revisions.problem
        size = len(problem.resources)
        changed = edition.positions(problem)
        self._work = None
        self._loose = grown(self._loose, size)
        for at in changed[changed < len(before.resources)].tolist():
            self._loose[at] |= [getattr(before.resources[at], x.key) == math.inf for x in PERIODS]
        self._loosened.append(changed)
        self.engine.revise(problem, edition)
        self._priced_at = grown(self._priced_at, size)
        for leases in self._leases.values():
            leases.grow(size)
        self._renew(changed)
        self._take_stock()

    def _renew(self, resources: Ints) -> None:
        """Give every shard new leases and prices for these, when it next reports."""
        self._priced_at[resources] = self._moment
        for leases in self._leases.values():
            leases.changed_at[resources] = self._moment

    def confirmation(self) -> Confirmation:
        """How far the shards have followed the edits."""
        revisions = (each.last.committed_revision if each.last else -1 for each in self._peers)
        books = self.engine.ledger.books
        now = max([float(self.engine.clock["now"]), *(x.last.now for x in self._peers if x.last)])
        charged, released = columns(books[LIFETIME])[:, :CLOSED].T.copy()
        return Confirmation(min(revisions), charged, released, tuple(books), now)

    def solve_request(self, revision: int) -> Arrays | None:
        """Work for a sampler that follows this revision, if any is due."""
        if revision != self.revision:
            return None
        self._look_ahead()
        work = self._work
        self._work = None
        return work

    def apply(self, revision: int, solved: Arrays | None) -> None:
        """Take up the sampler's answer, unless the problem has changed meanwhile."""
        if solved and revision == self.revision:
            self.engine.policy.apply(self.engine.frame, solved)
            self._priced_at[:] = self._moment

    def job_progress(self) -> JobProgress:
        """How the job as a whole is getting on."""
        now = min(float(self.engine.clock["now"]), self._slowest)
        return JobProgress(
            stride=self._round.stride,
            sampling=self._sampling,
            requests=self._requests,
            now=now,
            slowest=self._slowest,
            live=self._live,
            turns=self._round.turns,
        )

    def standing(self) -> Standing:
        """Spend as last reported, and prices."""
        return self.engine.standing()

    def learned(self) -> Arrays:
        """What a successor needs in order to carry on at these prices."""
        return self.engine.learned()
