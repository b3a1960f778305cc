"""A policy, a ledger and a clock, wired to the loop. Allocators, shards and the dual have one."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, Records, aligned, grown
from shadowprice.algos.base.batch import MAX_OPTIONS, Batch
from shadowprice.algos.base.jit import as_argument, unchecked
from shadowprice.algos.core.clock import CLOCK, RUNNING, UNSET, requests_until, set_back
from shadowprice.algos.core.closing import book_closes
from shadowprice.algos.core.frame import LOOP_STATE, REFUSAL, RULE, WINDOW, Frame
from shadowprice.algos.core.hold_table import hold_rule, hold_rules
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.interleave import run_with_holds
from shadowprice.algos.core.ledger import BOOK, Ledger
from shadowprice.algos.core.loop import is_open
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.core.users import Users
from shadowprice.algos.core.voting import is_set_back
from shadowprice.algos.model.periods import LIFETIME, PERIODS, remembered
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import UNLIMITED, Resource
from shadowprice.algos.model.revisions import Edition
from shadowprice.algos.policies.greedy import Greedy
from shadowprice.algos.policies.registry import make_policy
from shadowprice.algos.runtime.notices import Notices
from shadowprice.algos.runtime.windows import Calendar

_NO_BOOKS = (np.zeros(0, BOOK),) * len(PERIODS)
_LARGEST_FLOAT32 = 1e30  # roughly
_CALLABLE: dict[object, Any] = {}  # each policy's loop, as `run_with_holds` takes it
_UNCHECKED: dict[object, Any] = {}


class Standing(NamedTuple):
    """By resource, in the user's units. What is held counts as spent."""

    requests: int
    spend: Floats
    held: Floats
    prices: Floats
    windows: dict[int, Floats]  # spend in each of the latest windows of the periods with caps
    now: float = -math.inf  # the job's clock


class Engine:
    """`step` decides requests. Its owner deals with whatever made it stop."""

    def __init__(self, problem: ProblemSpec, is_shard: bool = False) -> None:
        self.problem = problem
        self.calendar = Calendar()
        self.policy = make_policy(problem)
        self.ledger = Ledger(problem, leased=is_shard)
        self.users = Users()
        self.windows: tuple[int, ...] = ()  # in which the loop charges
        self.hold_rules: Records = None
        loop = np.zeros(1, LOOP_STATE)
        clock = np.zeros(1, CLOCK)
        self.loop = loop[0]
        self.clock = clock[0]
        self.notices = Notices(loop)
        self._refusals_wanted = loop["refusals_wanted"].data  # which is quicker than a record
        self.loop["is_shard"] = is_shard
        self.loop["stop_requests"] = self.loop["stop_time"] = math.inf
        self.loop["window_requests"] = math.inf
        for key in UNSET:
            self.clock[key] = -math.inf
        self.frame = Frame(
            loop=loop,
            clock=clock,
            rules=np.zeros(0, RULE),
            life=_NO_BOOKS[0],
            windows=np.zeros(0, WINDOW),
            capped=_NO_BOOKS,
            charged=_NO_BOOKS,
            users=self.users.table,
            surplus=np.zeros(MAX_OPTIONS),
            refusals=np.zeros(1, REFUSAL),
        )
        self._wire()

    def follow(self, problem: ProblemSpec) -> None:
        """Carry on under an edited problem, whose resources keep their positions."""
        old = self.problem
        policy = make_policy(problem)
        if old.policy == problem.policy:
            policy.restore(self.policy.saved(), rows=old.labels == problem.labels)
        if old.periods != problem.periods:
            self.calendar.latest = ()
        self.problem = problem
        self.policy = policy
        self.ledger.follow(problem)
        self._wire()
        unchanged = np.zeros(len(problem.resources), bool)
        if old.settings == problem.settings:
            pairs = zip(old.resources, problem.resources, strict=False)
            unchanged[: len(old.resources)] = [a is b or a == b for a, b in pairs]
        policy.edited(self.frame, np.flatnonzero(~unchanged))
        policy.replan()

    def revise(self, problem: ProblemSpec, edition: Edition) -> None:
        """Carry on under the problem that an edition has led to."""
        if edition.whole or not self.policy.extend(problem):
            self.follow(problem)
            return
        for resource in edition.resources:
            self.put(problem, problem.index[resource.name])
        self.problem = problem
        self.policy.replan()

    def put(self, problem: ProblemSpec, at: int) -> None:
        """`follow`, in constant time, once the problem has `put` a resource at this position."""
        self.problem = problem
        resource = problem.resources[at]
        self.policy.extend(problem)
        self.ledger.put(problem, at)
        self.users.put(problem, at)
        rules = grown(self.frame.rules, len(problem.resources))
        rules[at] = _rule(resource)
        self.frame = self.frame._replace(rules=rules, users=self.users.table)
        self.hold_rules = grown(self.hold_rules, len(problem.resources))
        self.hold_rules[at] = hold_rule(resource)
        self._take_books()
        self.policy.edited(self.frame, np.array([at]))

    def _wire(self) -> None:
        problem = self.problem
        rules = aligned(len(problem.resources), RULE)
        rules[:] = list(map(_rule, problem.resources))
        self.hold_rules = hold_rules(problem)
        self.loop["must_choose"] = problem.must_choose
        needed = problem.must_choose or problem.terms.size > 0
        self.loop["relative"] = self.policy.RELATIVE_REWARDS and needed
        self.loop["stake"] = 0.0
        self.loop["spreads_ties"] = self.policy.SPREADS_TIES
        for key in ("horizon", "start", "end"):
            self.clock[key] = getattr(problem, key)
        # An empty span sends the next request through `turn_to`.
        self.loop["window_start"] = -math.inf
        self.loop["window_end"] = -math.inf if problem.timed else math.inf
        self.frame = self.frame._replace(rules=rules, windows=np.zeros(0, WINDOW))
        self.windows = ()
        self._take_books()
        self.count_users(self.users)
        self.turn_to(self.clock["now"])

    def _take_books(self) -> None:
        paced = tuple(self.frame.windows["key"].tolist())
        capped = self._books(paced)
        charged = capped if paced == self.windows else self._books(self.windows)
        life = self.ledger.books[LIFETIME]
        keys = np.array([*zip(paced, self.windows, strict=True)], np.int64)
        known = [remembered(key, self.ledger.memory) for key in keys.ravel().tolist()]
        self.book_keys = np.where(known, keys.ravel(), 0).reshape(-1, 2)
        self.frame = self.frame._replace(life=life, capped=capped, charged=charged)

    def _books(self, keys: tuple[int, ...]) -> tuple[Records, ...]:
        return *map(self.ledger.book, keys), *_NO_BOOKS[len(keys) :]

    def count_users(self, users: Users) -> None:
        """Go by these counts from now on."""
        users.keep_up(self.problem)
        self.users = users
        self.frame = self.frame._replace(users=users.table)

    def turn_to(self, time: float) -> None:
        """Open the books of the windows that hold this time."""
        loop = self.loop
        problem = self.problem
        if not math.isfinite(time) or is_open(loop, self.clock, time):
            return
        self.ledger.close_now()
        turn = self.calendar.turn(self.ledger, problem, time, self.clock)
        loop["window_start"] = turn.start
        loop["window_end"] = turn.end
        loop["window_requests"] = turn.requests
        self.windows = turn.charged
        self.frame = self.frame._replace(windows=turn.paced)
        self._take_books()
        self.notices.check_end(problem, time)
        if turn.fresh:
            capped = np.minimum.reduce([problem.limits(x.key) for x in turn.fresh]) < UNLIMITED
            self.policy.edited(self.frame, np.flatnonzero(capped))

    def set_back(self, now: float) -> bool:
        """Follow a stream whose clock may have been set back to this time. Say whether it was."""
        if not is_set_back(self.clock["now"], now):
            return False
        set_back(self.clock, now)
        self.calendar.latest = ()
        self.loop["window_requests"] = 0
        self.policy.edited(self.frame, np.arange(len(self.problem.resources)))
        self.policy.replan()
        return True

    def prepare(self, batch: Batch, holds: Holds | None = None) -> None:
        """Open the books of a batch's first request, and make room for users' counts and holds."""
        if self.problem.timed:
            self.turn_to(batch.time[0])
        if self.problem.has_user_caps:
            starts = batch.option_start
            self._reserve_users(batch.use_start.item(starts[1]) - batch.use_start.item(starts[0]))
        if holds and holds.wants_room:
            holds.make_room()

    def _reserve_users(self, charges: int) -> None:
        self.users.reserve(charges + 1)
        if self.frame.users is not self.users.table:
            self.frame = self.frame._replace(users=self.users.table)

    def step(self, batch: Batch, choice: Ints, holds: Holds | None = None) -> int:
        """Decide requests up to the end of a window, or another stop of the loop. Say how many.

        With holds, all that precedes the next request has then been seen to.
        """
        self.prepare(batch, holds)
        done = self.decide_prepared(batch, choice, holds)
        if holds:
            self.ledger.close_later(holds.take_booked())
            while holds.wants_room:
                rest = batch.slice(done, batch.size)
                self.prepare(rest, holds)
                done += self.decide_prepared(rest, choice[done:], holds)
                self.ledger.close_later(holds.take_booked())
        return done

    def decide_prepared(
        self, batch: Batch, choice: Ints, holds: Holds | None = None, trusted: bool = False
    ) -> int:
        """Run the loop once. What it books of holds is for the caller to hand on to the ledger.

        A `trusted` batch is sure to have the usual types, which saves the time of checking them.
        """
        loop = self.policy.LOOP
        arguments: tuple[Any, ...] = self.policy.state, self.frame, batch, choice
        if holds:
            if loop not in _CALLABLE:
                _CALLABLE[loop] = as_argument(loop, *arguments)
            tables = holds.table, holds.agenda, self.hold_rules, self.book_keys
            arguments = _CALLABLE[loop], *arguments, *tables
        run = run_with_holds if holds else loop
        if trusted:
            if (run, loop) not in _UNCHECKED:
                _UNCHECKED[run, loop] = unchecked(run, *arguments)
            run = _UNCHECKED[run, loop]
        count: int = run(*arguments)
        if self.problem.has_holds:
            uses = batch.use_start
            starts = batch.option_start
            self.ledger.offered(batch.resource[uses[starts[0]] : uses[starts[count]]])
        self.notices.say_new(self.problem)
        return count

    def want_refusals(self, most: int) -> None:
        """Have the loop note what is in the way of the next so many requests that nothing fits."""
        if most > len(self.frame.refusals):
            self.frame = self.frame._replace(refusals=np.zeros(most, REFUSAL))
        self._refusals_wanted[0] = most

    def refusals(self, most: int) -> Records:
        """Those that have been noted since `want_refusals` was given this number, in order."""
        return self.frame.refusals[self._refusals_wanted[0] : most][::-1]

    def close(self, closes: Records) -> None:
        """Book the ends of holds, outside the loop."""
        if not len(closes):
            return
        booked = book_closes(self.frame, self.book_keys, closes)
        if booked < len(closes):
            self._reserve_users(len(closes))
            book_closes(self.frame, self.book_keys, closes[booked:])
        self.ledger.close_later(closes)

    def until_due(self) -> float:
        """About how many requests remain before the policy wants the sampler."""
        due = self.policy.due(self.frame)
        if self.clock["now"] >= due.time:
            return 0.0
        by_count = max(due.requests - self.clock["requests"], 0.0)
        return float(min(by_count, requests_until(self.clock, due.time)))

    def standing(self) -> Standing:
        """Spend and prices as they are now."""
        ledger = self.ledger
        windows = {key: ledger.spend(key) for key in ledger.capped_windows()}
        requests = int(self.clock["requests"])
        prices = self.policy.prices(self.frame)
        now = float(self.clock["now"])
        return Standing(requests, ledger.spend(), ledger.held(), prices, windows, now)

    def learned(self) -> Arrays:
        """The clock and the policy's state."""
        clock = {f"clock.{key}": self.frame.clock[key].copy() for key in RUNNING}
        return clock | self.policy.saved()

    def restore(self, learned: Arrays) -> int:
        """Take up what `learned` gave, or just its clock. Say how many requests that covers."""
        for key in RUNNING:
            self.frame.clock[key] = learned.get(f"clock.{key}", -math.inf if key in UNSET else 0.0)
        self.policy.restore({k: x for k, x in learned.items() if not k.startswith("clock.")})
        known = max((len(x) for key, x in learned.items() if key.startswith("cells.")), default=0)
        if 0 < known < len(self.problem.resources):
            self.policy.edited(self.frame, np.arange(known, len(self.problem.resources)))
        return int(self.clock["requests"]) if known else 0

    @contextlib.contextmanager
    def without_policy(self) -> Iterator[None]:
        """Meanwhile a request takes its best option, even at a loss, and nothing is learned."""
        policy = self.policy
        before = self.clock["requests"]
        self.policy = Greedy(self.problem, {})
        self.loop["must_choose"] = True
        yield
        self.policy = policy
        self.loop["must_choose"] = self.problem.must_choose
        policy.overlook(int(self.clock["requests"] - before))
        policy.edited(self.frame, np.arange(len(self.problem.resources)))
        policy.replan()


def _rule(resource: Resource) -> tuple[float, ...]:
    """A resource's row of the frame's rules."""
    return (
        resource.resolution,
        math.inf if resource.paused else resource.start,
        resource.end,
        min(resource.hold_seconds, _LARGEST_FLOAT32),
        resource.asap,
        resource.flighted or resource.paused,
        resource.user_cap < math.inf,
    )
