"""The library's allocator: one process, every budget, and no Ray or Kafka."""

import dataclasses
import math
import os
import time as wall
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any, Self

import numpy as np
import pyarrow as pa

from shadowprice.algos.arrays import Floats, Ints
from shadowprice.algos.batch import Batch
from shadowprice.algos.edits import apply_edit
from shadowprice.algos.errors import InputError
from shadowprice.algos.explanation import explain
from shadowprice.algos.holds import Holds
from shadowprice.algos.loop import Frame
from shadowprice.algos.problem import plain
from shadowprice.cluster.solo import Solo
from shadowprice.cluster.timeline import play
from shadowprice.problem import Problem, dialect_of, unwrap, warn_if_unpaced
from shadowprice.saving import load_allocator, save_allocator
from shadowprice.stream.answers import decision
from shadowprice.stream.decision_files import decisions_table
from shadowprice.stream.dialect import Dialect
from shadowprice.stream.messages import Message, convert, to_requests, to_settlement
from shadowprice.stream.tables import table_requests
from shadowprice.stream.tape import Tape


class Allocator:
    """Decides requests as they come. It is not safe to call from several threads at once.

    >>> allocator = Allocator(Problem({"acme": 1.0}, horizon=10))
    >>> allocator.decide({"id": "q1", "options": [{"id": "a", "reward": 2, "use": {"acme": 0.6}}]})
    {'request': 'q1', 'option': 'a', 'reward': 2.0, 'use': {'acme': 0.6}}
    >>> allocator.decide({"id": "q2", "options": [{"id": "a", "reward": 9, "use": {"acme": 0.6}}]})
    {'request': 'q2', 'option': None, 'reason': 'no_budget'}
    """

    def __init__(
        self, problem: Problem | str | os.PathLike[str], policy: str | None = None
    ) -> None:
        inner = unwrap(problem, Dialect())
        if policy is not None:
            inner = inner.changed(inner.place, {"policy": policy})
        warn_if_unpaced(inner)
        self._begin(Solo(inner), Holds())

    def _begin(self, solo: Solo, holds: Holds) -> None:
        self._solo, self._holds = solo, holds
        self._tape, self._choice = Tape(), np.zeros(1, np.int64)
        self._quick: Callable[[Frame, Batch, Ints], int] | None = None

    def decide(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """The decision on one request. Both have the form of the Kafka messages."""
        solo, choice = self._solo, self._choice
        problem = solo.engine.problem
        message, time = self._request(request)
        batch = self._write(message, time)
        if self._quick is None:
            self._quick = solo.engine.policy.decider(solo.engine.frame, batch, choice)
        # The loop declines a request that opens a day, or at which a program is due.
        if problem.settled or not self._quick(solo.engine.frame, batch, choice):
            solo.sampler.add(self._tape.take(but_last=True))
            choice, _ = play(solo, self._holds, batch, lambda: [str(message.id)])
        option = choice.item()
        answer = decision(message, option - batch.option_start.item(0) if option >= 0 else option)
        if message.explain:
            answer["explanation"] = self._explained(message, batch, option)
        return answer

    def decide_batch(self, table: Any, **reading: Any) -> pa.Table:
        """A row of `request`, `option`, `reward` and `reason` for each request of a log's table."""
        problem = self._solo.problem
        dialect = dataclasses.replace(dialect_of(reading), zone=problem.zone)
        requests = table_requests(table, problem.index, dialect, unknown="skip")
        if problem.timed:
            np.nan_to_num(requests.batch.time, copy=False, nan=wall.time())
        self._solo.sampler.add(self._tape.take())
        choice, _ = play(self._solo, self._holds, requests.batch, requests.ids.to_pylist)
        return decisions_table(requests, choice)

    def explain(self, request: Mapping[str, Any]) -> list[dict[str, Any]]:
        """Each option's reward, priced cost and verdict, as if the request were decided now."""
        engine = self._solo.engine
        message, time = self._request(request)
        batch = to_requests([message], engine.problem.index).batch._replace(time=np.full(1, time))
        with engine.rehearsal(time):
            engine.step(batch, self._choice)
            return self._explained(message, batch, self._choice.item())

    def settle(
        self,
        request: str | int,
        use: Mapping[str, float] | None = None,
        *,
        time: date | str | float | None = None,
    ) -> str:
        """Bill a request's hold, in full or for less. Gives the outcome, such as `settled`."""
        return self._event({"settle": request, "use": use, "time": time})

    def void(self, request: str | int, *, time: date | str | float | None = None) -> str:
        """Give back all of a request's hold. Gives the outcome, such as `voided`."""
        return self._event({"void": request, "time": time})

    def set(self, resource: str | None = None, **keys: Any) -> None:
        """Change these keys of a resource (new with `add=True`), or the job's end or horizon."""
        edit = plain(keys) | ({} if resource is None else {"resource": resource})
        self._solo.follow(apply_edit("the edit", self._solo.problem, edit))
        self._quick = None

    @property
    def reward(self) -> float:
        """The sum of the chosen options' rewards."""
        return float(self._solo.engine.head["reward"])

    @property
    def spend(self) -> dict[str, float]:
        """What each resource has spent, with what it holds."""
        return self._named(self._solo.engine.ledger.spend())

    @property
    def held(self) -> dict[str, float]:
        """What each resource holds that is not yet settled."""
        return self._named(self._solo.engine.ledger.held())

    @property
    def prices(self) -> dict[str, float]:
        """The reward that one unit of each resource must earn to be used now."""
        return self._named(self._solo.standing().prices)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, which appears whole or not at all."""
        self._solo.sampler.add(self._tape.take())
        save_allocator(path, self._solo, self._holds)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """An allocator that decides from here on just as the saved one would have."""
        allocator = cls.__new__(cls)
        allocator._begin(*load_allocator(path))
        return allocator

    def _request(self, request: Mapping[str, Any]) -> tuple[Message, float]:
        problem = self._solo.engine.problem
        message = convert("the request", request, problem.zone)
        if message.options is None:
            raise InputError("the request: it is an event; call settle or void")
        if message.time is None:
            return message, wall.time() if problem.timed else math.nan
        return message, message.seconds()

    def _write(self, message: Message, time: float) -> Batch:
        options, index = message.options or [], self._solo.engine.problem.index
        while (batch := self._tape.write(options, time, index)) is None:
            self._solo.sampler.add(self._tape.take())
            self._tape = Tape(len(options), sum(len(option.use) for option in options))
        return batch

    def _explained(self, message: Message, batch: Batch, choice: int) -> list[dict[str, Any]]:
        names = [option.id for option in message.options or ()]
        return explain(self._solo.engine, batch, choice, names)

    def _event(self, keys: Mapping[str, Any]) -> str:
        solo = self._solo
        event = to_settlement(convert("the event", keys, solo.problem.zone))
        return self._holds.settle(event, solo.problem, solo.close)[-1].outcome

    def _named(self, values: Floats) -> dict[str, float]:
        return dict(zip(self._solo.problem.names, values.tolist(), strict=True))
