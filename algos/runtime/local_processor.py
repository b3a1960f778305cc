"""The processor of one allocator. It can also explain, be captured, and book what was decided."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.ledger import spent, ticks
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.core.settlement import NO_SETTLEMENTS
from shadowprice.algos.core.timekeeper import Timeline
from shadowprice.algos.core.users import Users
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.edits import Change, Moment
from shadowprice.algos.model.periods import LIFETIME
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.refiling import carry_over
from shadowprice.algos.runtime.capturing import engine_from_totals
from shadowprice.algos.runtime.explanation import explain
from shadowprice.algos.runtime.local import Capture, LocalAllocator
from shadowprice.algos.runtime.processor import Processor, Receipt
from shadowprice.algos.runtime.prospects import Prospects
from shadowprice.algos.runtime.undoing import rehearsal
from shadowprice.algos.runtime.view import UserSpend, View

_VACANT_KEPT = 100


class LocalProcessor(Processor[LocalAllocator]):
    """Unlike in a replay, a resource that is removed gives up its name at once.

    Its position stays vacant until half of them are, so that a removal takes constant time.
    """

    def __init__(self, decider: LocalAllocator) -> None:
        super().__init__(decider)
        self._choice = np.zeros(1, np.int64)

    @classmethod
    def begin(cls, problem: ProblemSpec) -> Self:
        """One that has decided nothing."""
        return cls(LocalAllocator(problem))

    @classmethod
    def restore(cls, place: str, captured: Mapping[str, Any], version: int) -> Self:
        """One that goes on from what `capture` gave, in this version of the stored format."""
        processor = cls(LocalAllocator.restore(place, captured, version))
        processor.holds.load(captured["holds"])
        processor.timekeeper.resume_at(max(processor.now, captured["holds"].get("now", -math.inf)))
        processor.timekeeper.load(captured.get("clock"))
        processor.receipts = {each[0]: Receipt(*each) for each in captured.get("receipts", ())}
        return processor

    @classmethod
    def of_totals(
        cls, problem: ProblemSpec, books: Mapping[int, Ints], requests: int, learned: Arrays | None
    ) -> Self:
        """One that stands as a Kafka job does, by its shards' counts and its dual's prices."""
        return cls(LocalAllocator(problem, engine_from_totals(problem, books, requests, learned)))

    def count_users(self, users: Users) -> None:
        """Go by one partition's counts from now on."""
        self.decider.engine.count_users(users)

    def capture(self) -> Capture:
        """A copy of all that later decisions depend on, which another thread may write out."""
        return self.decider.capture() | {
            "holds": self.holds.stored(),
            "clock": self.timekeeper.stored(),
        }

    def decide_quickly(self, timeline: Timeline, name: str | int | None) -> int | None:
        """The option or the reason for one request, or None if it needs `play`.

        The loop declines a request that opens a window, or at which a program is due. One that is
        decided here must be shown to `sample` before the next `play`, `edit` or `capture`.
        """
        engine = self.decider.engine
        problem = engine.problem
        if problem.has_holds:
            self.holds.begin(problem, timeline.credible, NO_SETTLEMENTS, timeline, (f"{name}",))
            decided = engine.decide_prepared(timeline.batch, self._choice, self.holds, trusted=True)
            if outcomes := self.holds.finish(problem):
                engine.ledger.close_later(self.holds.take_booked())
                engine.close(self.holds.take_unbooked())  # if users' counts were short of room
                self._ended(outcomes)
        else:
            decided = engine.decide_prepared(timeline.batch, self._choice, trusted=True)
        if not decided:
            return None
        option: int = self._choice.item()
        self.counters.decided_one(option)
        return option

    def want_refusals(self, most: int) -> None:
        """Note what is in the way of the next so many requests that nothing fits."""
        self.decider.engine.want_refusals(most)

    def refusals(self, most: int) -> list[tuple[int, int, float]]:
        """Those that have been noted since `want_refusals` was given this number, in order."""
        noted: list[tuple[int, int, float]] = self.decider.engine.refusals(most).tolist()
        return noted

    def sample(self, batch: Batch) -> None:
        """Show the sampler requests that were decided quickly."""
        self.decider.sampler.add(batch)

    def explain(
        self, batch: Batch, names: Sequence[str | int], wall: float = math.nan
    ) -> list[dict[str, Any]]:
        """Each option's fate, as if this one request were decided. It leaves no trace."""
        engine = self.decider.engine
        batch = self.timekeeper.rehearse(self.problem, batch, wall)
        batch = batch.at(np.maximum(batch.now, self.now))
        with rehearsal(engine, batch):
            engine.step(batch, self._choice)
            return self.explain_latest(batch, self._choice.item(), names)

    def explain_latest(
        self, batch: Batch, option: int, names: Sequence[str | int]
    ) -> list[dict[str, Any]]:
        """Each option's fate, for the one request that has just been decided."""
        return explain(self.decider.engine, batch, option, names)

    @contextlib.contextmanager
    def booking(self) -> Iterator[None]:
        """Meanwhile a request takes its only option if that fits, and nothing is learned."""
        with self.decider.without_policy():
            yield

    def force(self, reward: float, use: Mapping[str, float], time: float, wall: float) -> None:
        """Book an option that was once chosen and no longer fits, as adjustments."""
        self.decider.engine.loop["reward"] += reward
        for name, amount in use.items():
            resource = self.problem.resources[self.problem.index[name]]
            charged = resource.amount(ticks(amount, resource.resolution))
            edit = Edit.parse("the journal", {"resource": name, "adjust": charged, "time": time})
            self._enact(edit.place, Change(self.problem, edit, self._moment(wall)))

    def refile(self, before: ProblemSpec, filed: ProblemSpec) -> None:
        """Carry on under a problem file that was once `before`."""
        self.drop_vacant()
        refiled = carry_over(self.problem, before, filed, self.now)
        self.decider.follow(refiled.problem)
        self.revision += 1
        refiled.say(filed.place)

    def _moment(self, wall: float) -> Moment:
        present = self.timekeeper.present(self.problem, wall)
        since = present if self.requests else -math.inf
        return Moment(since, dated=present, past=float(self.decider.engine.clock["past"]))

    def _enact(self, place: str, change: Change) -> None:
        removed = change.removed
        for name in removed:
            at = self.problem.index.get(name)
            if at is not None and (held := self.decider.engine.ledger.held_of(at)):
                raise InputError(
                    f"{place}: {name!r} still holds {held:g}; pause it until its holds end"
                )
            change.resources[name] = change.resources[name].vacated()
        self.decider.edit(change)
        for name in removed:
            del self.holds.unbilled.amounts[name]
        if len(self.problem.names) > 2 * len(self.problem.index) + _VACANT_KEPT:
            self.drop_vacant()

    def drop_vacant(self) -> None:
        """Give up the positions of removed resources."""
        if len(self.problem.names) > len(self.problem.index):
            self.holds.renumber(self.decider.drop_vacant())

    def _spend_of(self, at: int) -> float:
        return self.decider.engine.ledger.spend_of(at)

    @property
    def now(self) -> float:
        """The job's clock."""
        return float(self.decider.engine.clock["now"])

    @property
    def requests(self) -> int:
        """How many it has decided."""
        return int(self.decider.engine.clock["requests"])

    @property
    def reward(self) -> float:
        """The sum of the chosen options' rewards."""
        return float(self.decider.engine.loop["reward"])

    @property
    def spend(self) -> dict[str, float]:
        """What each resource has spent, with what it holds."""
        return self._named(self.decider.engine.ledger.spend())

    @property
    def held(self) -> dict[str, float]:
        """What each resource holds that is not yet settled."""
        return self._named(self.decider.engine.ledger.held())

    @property
    def prices(self) -> dict[str, float]:
        """The reward that one unit of each resource must earn to be used now."""
        return self._named(self.decider.standing().prices)

    def lifetime_ticks(self) -> tuple[Ints, Ints]:
        """By position and in the ledger's integers: the spend, and the charges that are open."""
        life = self.decider.engine.ledger.books[LIFETIME]
        return spent(life), life["charged"] - life["closed"]

    def prospects(self) -> Prospects:
        """What the policy expects."""
        return Prospects.of(self.decider.engine)

    def _named(self, values: Floats) -> dict[str, float]:
        listed = values.tolist()
        return {name: listed[at] for name, at in self.problem.index.items()}

    def view(self, wall: float, user: str | None = None) -> View:
        """How it stands, and perhaps one user. A live job's clock is shown at `wall`."""
        local = self.decider
        engine = local.engine
        now = self.shown_time(wall)
        counters = self.counters.copy()
        counters["requests"] = self.requests
        counters["skipped_options"] = int(engine.loop["skipped"])
        return View(
            problem=local.shared_problem(),
            standing=local.standing()._replace(now=now),
            prospects=self.prospects(),
            counters=counters,
            reward=self.reward,
            unbilled=self.unbilled,
            programs=dict(local.programs),
            revision=self.revision,
            clock_source=self.clock_source,
            user=None if user is None else UserSpend.of(self.problem, engine.users, user, now),
        )

    def shown_time(self, wall: float) -> float:
        """The present, as far as the job knows one."""
        return wall if self.clock_source == "live" else max(self.now, self.timekeeper.latest)
