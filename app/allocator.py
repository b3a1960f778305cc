"""The library's allocator: one process, every budget, and no Ray or Kafka."""

import dataclasses
import os
import threading
import time as wall
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.core.holds import Holds
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.base_allocator import BaseAllocator, checked_path, problem_to_run
from shadowprice.checkpoint import load_allocator, save_allocator
from shadowprice.dispatcher import Answer, Dispatcher
from shadowprice.problem import Problem, dialect_of
from shadowprice.stream.base.named_batch import decisions_table
from shadowprice.stream.messages.encode import settlement, window_columns
from shadowprice.stream.messages.json import Message, convert_request, to_requests, user_of
from shadowprice.stream.tables.convert import table_requests

T = TypeVar("T")


class Allocator(BaseAllocator):
    """Decides requests as they come. Several threads may call it at once.

    >>> allocator = Allocator(Problem({"acme": 1.0}, horizon=10))
    >>> allocator.decide({"id": "q1", "options": [{"id": "a", "reward": 2, "use": {"acme": 0.6}}]})
    {'request': 'q1', 'option': 'a', 'reward': 2.0, 'use': {'acme': 0.6}}
    >>> allocator.decide({"id": "q2", "options": [{"id": "a", "reward": 9, "use": {"acme": 0.6}}]})
    {'request': 'q2', 'option': None, 'reason': 'no_budget'}
    """

    def __init__(
        self, problem: Problem | str | os.PathLike[str], policy: str | None = None
    ) -> None:
        self._begin(LocalAllocator(problem_to_run(problem, policy)), Holds())

    def _begin(self, local: LocalAllocator, holds: Holds) -> None:
        self._local = local
        self._dispatcher = Dispatcher(local, holds)
        self._zone = local.problem.zone
        self._lock = threading.Lock()
        self._saving = threading.Lock()

    def decide(self, request: Mapping[str, Any]) -> Answer:
        """The decision on one request. Both have the form of the Kafka messages."""
        message = convert_request("the request", request, self._zone)
        with self._lock:
            return self._dispatcher.decide(message, wall.time())

    def decide_batch(self, table: Any, **reading: Any) -> pa.Table:
        """A row for each request of a log's table, or of a list or a generator of requests."""
        dialect = dataclasses.replace(dialect_of(reading), zone=self._zone)
        messages = None
        if isinstance(table, list | tuple | Iterator) and not hasattr(table, "schema"):
            numbered = enumerate(table, 1)
            messages = [convert_request(f"request {n}", x, self._zone) for n, x in numbered]
        with self._lock:
            problem = self._local.problem
            if messages is None:
                requests = table_requests(table, problem.index, dialect, unknown="skip")
            else:
                for message in messages if problem.has_user_caps else ():
                    user_of(message, capped=True)
                requests = to_requests(messages, problem.index)
            choice = self._dispatcher.decide_batch(requests, wall.time())
        decisions = decisions_table(requests, choice)
        for name, column in window_columns(problem, requests.batch.time):
            decisions = decisions.append_column(name, pc.if_else(choice >= 0, column, None))
        return decisions

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, which appears whole or not at all."""
        # Saves keep their order, and decisions go on while one is written.
        with self._saving:
            with self._lock:
                checkpoint = self._dispatcher.capture()
            save_allocator(checked_path(path), checkpoint)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """An allocator that decides from here on just as the saved one would have."""
        allocator = cls.__new__(cls)
        allocator._begin(*load_allocator(checked_path(path)))
        return allocator

    def _look(self, look: Callable[[Dispatcher], T]) -> T:
        with self._lock:
            return look(self._dispatcher)

    def _settle(self, event: Message) -> Answer:
        with self._lock:
            return settlement(self._dispatcher.local.problem, self._dispatcher.settle(event))

    def _edit(self, edit: Mapping[str, Any]) -> None:
        with self._lock:
            self._dispatcher.edit(edit, wall.time())
