"""Shards, a dual and a sampler working through one stream in rounds, as a replay needs.

In a round each shard decides its part at the prices it already has. Only then do they report, one
after another, so every price is one to two rounds old. The sampler's results come a round late too.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Ints, Records, grown
from shadowprice.algos.base.batch import ANONYMOUS, UNKNOWN, Batch, offsets
from shadowprice.algos.core.hold_table import hold_rule, hold_rules
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.interleave import catch_up, look_ahead
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.model.edits import Change
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.revisions import Revisions
from shadowprice.algos.runtime.engine import Standing
from shadowprice.algos.runtime.sampler import Sampler
from shadowprice.cluster.sharding.dual import Dual
from shadowprice.cluster.sharding.shard import Shard

MOST_SHARDS = 1024
Call = tuple[Any, str, tuple[Any, ...]]  # a member, its method and the arguments


class ReplayShard(Shard):
    """A shard whose decisions are durable as soon as they are made."""

    def serve(self, batch: Batch) -> Ints:
        """The choices for these requests."""
        choice = np.empty(batch.size, np.int64)
        self.decide(batch, choice)
        if len(batch.now):
            self.engine.set_back(batch.now[-1])
        return choice

    def end_round(self, closed: Iterable[Records]) -> None:
        """End these holds, and exchange."""
        for closes in closed:
            self.close(closes)
        self.committed(self.changes())
        self.exchange()


class Lockstep:
    """Runs its members in this process. `route` may name each request's shard.

    Under user caps, a user's requests all go to one shard, as they must in Kafka.
    """

    def __init__(
        self, problem: ProblemSpec, shards: int, route: Callable[[Batch], Ints] | None = None
    ) -> None:
        self.problem = problem
        self.hold_rules = hold_rules(problem)
        self._route = route
        self._revisions = Revisions(problem, 0)
        self._dual = self._start(Dual, problem, [0] * shards)
        self._sampler = self._start(Sampler, problem.policy, len(problem.resources))
        link = self._link(self._dual)
        self._shards = [self._start(ReplayShard, problem, link, shard) for shard in range(shards)]
        self._closed: dict[int, list[Records]] = {}
        self._overran: set[int] = set()  # shards
        self._solved: tuple[int, Arrays | None] | None = None
        self._stride = self._dealt = 0
        self._deciding = 0  # shards, in this round
        for _ in range(2):
            self._end_round()

    def _start(self, kind: type, *arguments: Any) -> Any:
        return kind(*arguments)

    def _link(self, dual: Any) -> Any:
        return dual

    def _each(self, calls: list[Call]) -> list[Any]:
        return [getattr(member, method)(*arguments) for member, method, arguments in calls]

    def _call(self, member: Any, method: str, *arguments: Any) -> Any:
        return self._each([(member, method, arguments)])[0]

    def decide(self, batch: Batch, choice: Ints, holds: Holds | None = None) -> None:
        """Write each request's option, or its reason, into `choice`."""
        # A live shard reports an overrun within a second, and a round may stand for hours.
        stops = np.append(self._possible_overruns(holds) if holds else [], batch.size)
        done = 0
        while done < batch.size:
            if holds:
                self._see_to(holds, look_ahead)
            while self._overran:
                at = self._overran.pop()
                self._call(self._shards[at], "end_round", self._closed.pop(at))
            stop = int(stops[np.searchsorted(stops, done, side="right")])
            end = min(stop, done + self._stride * self._deciding - self._dealt)
            part = batch.slice(done, end)
            self._deal(part, choice[done:end])
            if holds:
                self._see_to(holds, catch_up, part, choice[done:end], done)
            self._dealt += end - done
            done = end
            if self._dealt == self._stride * self._deciding:
                self._end_round()

    def _possible_overruns(self, holds: Holds) -> Ints:
        """The positions of the events that give an amount of a resource that bills overruns."""
        events = holds.agenda.events
        resources = holds.agenda.uses["resource"]
        billing = offsets((resources != UNKNOWN) & self.hold_rules["bills_overrun"][resources])
        may_overrun = billing[events["end_use"]] > billing[events["first_use"]]
        return np.array(events["position"][may_overrun])

    def _see_to(self, holds: Holds, work: Callable[..., bool], *arguments: object) -> None:
        holds.complete(lambda table: work(table, holds.agenda, self.hold_rules, *arguments))
        self.close(holds.take_unbooked())

    def _deal(self, batch: Batch, choice: Ints) -> None:
        turns = np.arange(self._dealt, self._dealt + batch.size) // self._stride
        owner = self._route(batch) if self._route else turns
        if self.problem.has_user_caps and len(batch.user):
            owner = np.where(batch.user == ANONYMOUS, owner, batch.user % len(self._shards))
        dealt = {at: np.flatnonzero(owner == at) for at in dict.fromkeys(owner.tolist())}
        parts = [batch.take(requests) for requests in dealt.values()]
        calls = [(self._shards[at], "serve", (x,)) for at, x in zip(dealt, parts, strict=True)]
        answers = self._each([*calls, (self._sampler, "add", (batch.compact(),))])
        for requests, part, chosen in zip(dealt.values(), parts, answers, strict=False):
            moved = batch.option_start[requests] - part.option_start[:-1]
            choice[requests] = np.where(chosen >= 0, chosen + moved, chosen)

    def _end_round(self) -> None:
        if self._solved:
            self._call(self._dual, "apply", *self._solved)
        self._exchange()
        self._solved = None
        self._dealt = 0
        progress = self._call(self._dual, "job_progress")
        self._stride = progress.stride
        self._deciding = max(round(progress.turns * len(self._shards)), 1)
        if solve_request := self._call(self._dual, "solve_request", self._revisions.revision):
            self._solved = (
                self._revisions.revision,
                self._call(self._sampler, "solve", self.problem, solve_request),
            )

    def _exchange(self) -> None:
        closed = self._closed
        self._closed = {}
        self._overran = set()
        self._each([(x, "end_round", (closed.get(at, ()),)) for at, x in enumerate(self._shards)])

    def close(self, closes: Records) -> None:
        """End holds. Any shard that knows a hold's user can, since only sums of counts matter."""
        owner = closes["user"] % len(self._shards)
        for at in set(owner.tolist()):
            self._closed.setdefault(at, []).append(closes[owner == at])
        self._overran.update(owner[closes["released"] < 0].tolist())

    def edit(self, change: Change) -> None:
        """Carry on under an edit."""
        self.follow(change.applied(self.problem), change.resources)

    def follow(self, problem: ProblemSpec, names: Iterable[str] | None = None) -> None:
        """Carry on under a problem with these resources edited, once every shard confirms it."""
        revisions = self._revisions
        revisions.advance(problem, revisions.revision + 1, names)
        edition = revisions.since(revisions.revision - 1)
        assert edition
        self.problem = problem
        self.hold_rules = grown(self.hold_rules, len(problem.resources))
        for at in edition.positions(problem).tolist():
            self.hold_rules[at] = hold_rule(problem.resources[at])
        self._call(self._dual, "edit", edition)
        for _ in range(3):
            self._exchange()

    def standing(self) -> Standing:
        """Spend and prices as of the last round."""
        standing: Standing = self._call(self._dual, "standing")
        return standing

    def finish(self) -> None:
        """Have every shard report what it has left to report."""
        self._exchange()
