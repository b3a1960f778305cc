"""One allocator that owns every budget: the library's, and that of a replay without shards."""

import math
from concurrent.futures import Future, ThreadPoolExecutor

from shadowprice.algos.arrays import Ints
from shadowprice.algos.batch import Batch
from shadowprice.algos.clock import requests_left
from shadowprice.algos.engine import Engine, Standing
from shadowprice.algos.policy import Arrays
from shadowprice.algos.problem import Problem
from shadowprice.cluster.sampler import Sampler, solve

# A program is solved in a thread, and its answer is taken up a fixed number of requests later, so
# that live callers do not wait for it and the decisions do not depend on timing.
_MOST_DELAY = 20_000


class Solo:
    """Its decisions do not depend on where one batch ends and the next begins."""

    def __init__(self, problem: Problem) -> None:
        self.engine = Engine(problem)
        self.sampler = Sampler(problem.policy)
        self.answer: Future[Arrays | None] | None = None
        self.answer_at = math.inf
        self.set_stops()

    @property
    def problem(self) -> Problem:
        return self.engine.problem

    def decide(self, batch: Batch, choice: Ints) -> None:
        """Write each request's option, or its reason, into `choice`."""
        done = sampled = 0
        while done < batch.size:
            done += self.engine.step(batch.slice(done, batch.size), choice[done:])
            if done < batch.size and (order := self._next_order()):
                self.sampler.add(batch.slice(sampled, done))
                self._place(order)
                sampled = done
        self.sampler.add(batch.slice(sampled, done))

    def close(self, day: int, resource: int, held: int, released: int) -> None:
        """End a hold."""
        self.engine.ledger.close(day, resource, held, released)

    def follow(self, problem: Problem) -> None:
        """Carry on under an edited problem. A program solved for the old one is dropped."""
        self.engine.follow(problem)
        self.answer, self.answer_at = None, math.inf
        self.set_stops()

    def standing(self) -> Standing:
        """Spend and prices as they are now."""
        return self.engine.standing()

    def finish(self) -> None:
        """The standing is always up to date, so there is nothing to wait for."""

    def set_stops(self) -> None:
        """Have the loop come back when there is a program to order or to take up."""
        head, due = self.engine.head, self.engine.policy.due(self.engine.frame)
        head["stop_requests"], head["stop_time"] = (
            (self.answer_at, math.inf) if self.answer else due
        )

    def _next_order(self) -> Arrays | None:
        """Deal with a stop of the loop: take up an answer, or give the order that is due."""
        engine, head, clock = self.engine, self.engine.head, self.engine.clock
        if clock["requests"] < head["stop_requests"] and clock["now"] < head["stop_time"]:
            return None
        order = None
        if self.answer:
            if answer := self.answer.result():
                engine.policy.apply(engine.frame, answer)
            self.answer, self.answer_at = None, math.inf
        else:
            order = engine.policy.order(engine.frame)
        self.set_stops()
        return order

    def _place(self, order: Arrays) -> None:
        policy, clock = self.engine.policy, self.engine.clock
        thread = ThreadPoolExecutor(1, "sampler")
        self.answer = thread.submit(solve, self.problem, order, self.sampler.sample())
        thread.shutdown(wait=False)
        delay = policy.PATIENCE * min(clock["requests"], requests_left(clock))
        self.answer_at = clock["requests"] + min(int(delay), _MOST_DELAY)
        self.set_stops()
