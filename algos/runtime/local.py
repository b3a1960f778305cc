"""One allocator that owns every budget: the library's, and that of a replay without shards."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any, Self

from shadowprice.algos.base.arrays import Indices, Ints, Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.core.sample import restore_sample
from shadowprice.algos.model.edits import Change
from shadowprice.algos.model.history import restore_history
from shadowprice.algos.model.problem import ProblemSpec, restore_problem
from shadowprice.algos.runtime.capturing import capture_engine, engine_from_capture, without_vacant
from shadowprice.algos.runtime.engine import Engine, Standing
from shadowprice.algos.runtime.sampler import Sampler, solve

# A program is solved in a thread, and its result is taken up a fixed number of requests later, so
# that live callers do not wait for it and the decisions do not depend on timing.
_MOST_DELAY = 20_000
_PUT_OFF = 16  # requests, by an allocator that never waits

# Plain data, or for a part that is slow to make, a function that gives it.
Capture = dict[str, Any]


class LocalAllocator:
    """Its decisions do not depend on where one batch ends and the next begins.

    One that no longer `waits` for a late program gives that up, so as never to hold up an answer.
    """

    def __init__(self, problem: ProblemSpec, engine: Engine | None = None) -> None:
        self.engine = engine or Engine(problem)
        self.sampler = Sampler(problem.policy, len(problem.resources))
        self.solved: Future[Arrays | None] | None = None
        self.solved_at = math.inf
        self.waits = True
        self._waits_once = False
        self.programs = {"solved": 0, "failed": 0}
        self._owned = False  # whether nobody else has its problem
        self.set_stops()

    @property
    def problem(self) -> ProblemSpec:
        return self.engine.problem

    @property
    def hold_rules(self) -> Records:
        return self.engine.hold_rules

    def decide(self, batch: Batch, choice: Ints, holds: Holds | None = None) -> None:
        """Write each request's option, or its reason, into `choice`."""
        done = sampled = 0
        while done < batch.size:
            if len(batch.now) and self.engine.set_back(batch.now[done]):
                self._drop_program()
            done += self.engine.step(batch.slice(done, batch.size), choice[done:], holds)
            if done < batch.size and (solve_request := self._next_solve_request()):
                self.sampler.add(batch.slice(sampled, done))
                self._submit(solve_request)
                sampled = done
        self.sampler.add(batch.slice(sampled, done))

    def hurry(self) -> None:
        """Wait for no program, but the first plan from a history, before which all is free."""
        self._waits_once = self.problem.history is not None and not self.engine.clock["requests"]
        self.waits = self._waits_once

    def shared_problem(self) -> ProblemSpec:
        """The problem, for another thread. Later edits leave this one as it is."""
        self._owned = False
        return self.engine.problem

    def close(self, closes: Records) -> None:
        """Book the ends of holds."""
        self.engine.close(closes)

    def edit(self, change: Change) -> None:
        """Carry on under an edit. One that leaves the job as a whole alone takes constant time."""
        engine = self.engine
        problem = self.problem
        simple = not change.settings and problem.can_put(change.resources.values())
        if not simple or not engine.policy.extend(problem):
            self.follow(change.applied(problem))
            return
        problem = problem if self._owned else problem.copy()
        self._owned = True
        for resource in change.resources.values():
            engine.put(problem, problem.put(resource))
        if not change.only_adjusts:
            engine.policy.replan()
            self._drop_program()

    def follow(self, problem: ProblemSpec) -> None:
        """Carry on under an edited problem."""
        if problem.policy != self.problem.policy:
            self.sampler = Sampler(problem.policy, len(problem.resources))
        self.engine.follow(problem)
        self._owned = False
        self._drop_program()

    def drop_vacant(self) -> Indices:
        """Carry on without the vacant resources. Give each one's new position, or UNKNOWN."""
        sample = self.sampler.sample()
        self.engine, positions = without_vacant(self.engine)
        self.sampler = Sampler(self.problem.policy, len(self.problem.resources))
        self.sampler.add(sample.renumbered(positions))
        self.follow(self.problem)
        return positions

    def capture(self) -> Capture:
        """Callers wait for this, so it only copies. Nothing in it changes with later decisions."""
        solved = self.solved
        solved_at = self.solved_at
        history = self.problem.history
        return {
            "problem": self.shared_problem().stored,
            "history": history and history.stored(),
            **capture_engine(self.engine),
            "sample": self.sampler.sample().stored(),
            "answer": lambda: solved and [solved_at, solved.result()],
        }

    @classmethod
    def restore(cls, place: str, captured: Mapping[str, Any], version: int) -> Self:
        """One that goes on from what `capture` gave, in this version of the stored format."""
        now = captured["learned"]["clock.now"].item()
        problem = restore_problem(place, captured["problem"], now)
        problem.history = restore_history(captured["history"]) if captured["history"] else None
        local = cls(problem, engine_from_capture(problem, captured))
        local.sampler.add(restore_sample(captured["sample"]))
        # The default policy plans afresh, since earlier versions' programs were of other kinds.
        if captured["answer"] and (version > 2 or problem.policy != "adaptive"):
            local.solved_at, solved = captured["answer"]
            local.solved = _done(solved)
        local.set_stops()
        return local

    @contextlib.contextmanager
    def without_policy(self) -> Iterator[None]:
        """Meanwhile a request takes its best option that fits, and nothing is learned."""
        sampler = self.sampler
        self.sampler = Sampler("greedy")
        with self.engine.without_policy():
            self._drop_program()
            yield
        self.sampler = sampler
        self.waits &= not self._waits_once
        self.set_stops()

    def _drop_program(self) -> None:
        self.solved = None
        self.solved_at = math.inf
        self.set_stops()

    def standing(self) -> Standing:
        """Spend and prices as they are now."""
        return self.engine.standing()

    def finish(self) -> None:
        """The standing is always up to date, so there is nothing to wait for."""

    def set_stops(self) -> None:
        """Have the loop come back when there is a program to ask for or to take up."""
        loop = self.engine.loop
        due = self.engine.policy.due(self.engine.frame)
        self.sampler.wanted = self.engine.policy.wants_sample()
        loop["stop_requests"] = self.solved_at if self.solved else due.requests
        loop["stop_time"] = math.inf if self.solved else due.time

    def _next_solve_request(self) -> Arrays | None:
        """Deal with a stop of the loop: take up a result, or make the solve request that is due."""
        engine = self.engine
        loop = self.engine.loop
        clock = self.engine.clock
        if clock["requests"] < loop["stop_requests"] and clock["now"] < loop["stop_time"]:
            return None
        solve_request = None
        if self.solved and not (self.waits or self.solved.done()):
            self.solved_at = clock["requests"] + _PUT_OFF
        elif self.solved:
            if solved := self.solved.result():
                engine.policy.apply(engine.frame, solved)
            self.programs["failed" if solved is None else "solved"] += 1
            self.waits &= not self._waits_once
            self.solved = None
            self.solved_at = math.inf
        else:
            solve_request = engine.policy.solve_request(engine.frame)
        self.set_stops()
        return solve_request

    def _submit(self, solve_request: Arrays) -> None:
        patience = self.engine.policy.PATIENCE
        delay = int(patience and min(patience * self.engine.until_due(), _MOST_DELAY))
        arguments = self.shared_problem(), solve_request, self.sampler.sample_for(self.problem)
        if delay or not self.waits:
            self.solved = _in_thread(lambda: solve(*arguments))
        else:
            self.solved = _done(solve(*arguments))
        self.solved_at = self.engine.clock["requests"] + delay
        self.set_stops()


def _done(solved: Arrays | None) -> Future[Arrays | None]:
    future: Future[Arrays | None] = Future()
    future.set_result(solved)
    return future


def _in_thread(work: Callable[[], Arrays | None]) -> Future[Arrays | None]:
    """An executor would refuse the work once the main thread has returned, as a thread may."""
    future: Future[Arrays | None] = Future()

    def attempt() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=attempt, name="sampler", daemon=False).start()
    except RuntimeError:
        attempt()
    return future
