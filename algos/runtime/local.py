"""One allocator that owns every budget: the library's, and that of a replay without shards."""

import math
from concurrent.futures import Future, ThreadPoolExecutor

from shadowprice.algos.base.arrays import Indices, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.core.settlement import Item
from shadowprice.algos.model.edits import Change
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Engine, Standing, learned_of
from shadowprice.algos.runtime.sampler import Sampler, solve

# A program is solved in a thread, and its result is taken up a fixed number of requests later, so
# that live callers do not wait for it and the decisions do not depend on timing.
_MOST_DELAY = 20_000
_PUT_OFF = 16  # requests, by an allocator that never waits


class LocalAllocator:
    """Its decisions do not depend on where one batch ends and the next begins.

    One that no longer `waits` for a late program gives that up, so as never to hold up an answer.
    """

    def __init__(self, problem: ProblemSpec) -> None:
        self.engine = Engine(problem)
        self.sampler = Sampler(problem.policy)
        self.solved: Future[Arrays | None] | None = None
        self.solved_at = math.inf
        self.waits = True
        self.programs = {"solved": 0, "failed": 0}
        self._owned = False  # whether nobody else has its problem
        self.set_stops()

    @property
    def problem(self) -> ProblemSpec:
        return self.engine.problem

    def decide(self, batch: Batch, choice: Ints) -> None:
        """Write each request's option, or its reason, into `choice`."""
        done = sampled = 0
        while done < batch.size:
            done += self.engine.step(batch.slice(done, batch.size), choice[done:])
            if done < batch.size and (solve_request := self._next_solve_request()):
                self.sampler.add(batch.slice(sampled, done))
                self._submit(solve_request)
                sampled = done
        self.sampler.add(batch.slice(sampled, done))

    def shared_problem(self) -> ProblemSpec:
        """The problem, for another thread. Later edits leave this one as it is."""
        self._owned = False
        return self.engine.problem

    def close(self, item: Item, released: int) -> None:
        """End a hold."""
        self.engine.close(item, released)

    def edit(self, change: Change) -> None:
        """Carry on under an edit. One that leaves the job as a whole alone takes constant time."""
        engine = self.engine
        problem = self.problem
        simple = not change.settings and all(map(problem.can_put, change.resources.values()))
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
        self.engine.follow(problem)
        self._owned = False
        self._drop_program()

    def drop(self, problem: ProblemSpec, positions: Indices) -> None:
        """Carry on with the problem that `without` gave, and with what is known of the rest."""
        old = self.engine
        kept = positions >= 0
        sample = self.sampler.sample()
        self.engine = engine = Engine(problem)
        engine.loop["reward"] = old.loop["reward"]
        engine.ledger.load({k: x[kept] for k, x in old.ledger.counts().items()}, old.ledger.memory)
        engine.restore(learned_of(old.learned(), problem, kept))
        engine.users.load(old.users.stored(), positions)
        self.sampler = Sampler(problem.policy)
        self.sampler.add(sample.renumbered(positions))
        self.follow(problem)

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
        loop["stop_requests"], loop["stop_time"] = (
            (self.solved_at, math.inf) if self.solved else due
        )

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
            self.solved = None
            self.solved_at = math.inf
        else:
            solve_request = engine.policy.solve_request(engine.frame)
        self.set_stops()
        return solve_request

    def _submit(self, solve_request: Arrays) -> None:
        patience = self.engine.policy.PATIENCE
        delay = int(patience and min(patience * self.engine.until_due(), _MOST_DELAY))
        arguments = self.shared_problem(), solve_request, self.sampler.sample()
        if delay or not self.waits:
            thread = ThreadPoolExecutor(1, "sampler")
            self.solved = thread.submit(solve, *arguments)
            thread.shutdown(wait=False)
        else:
            self.solved = Future()
            self.solved.set_result(solve(*arguments))
        self.solved_at = self.engine.clock["requests"] + delay
        self.set_stops()
