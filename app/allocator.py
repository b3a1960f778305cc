"""The library's allocator: one process, every budget, and no Ray or Kafka."""

import dataclasses
import math
import os
import threading
import time as wall
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar, Unpack

import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.base_allocator import BaseAllocator, checked_path, problem_to_run
from shadowprice.checkpoint import load_allocator, save_allocator
from shadowprice.dispatcher import Dispatcher
from shadowprice.problem import Problem, dialect_of
from shadowprice.stream.base.named_batch import NamedBatch, decisions_table
from shadowprice.stream.messages.answers import window_columns
from shadowprice.stream.messages.json import (
    Message,
    convert_request,
    require_sound_user,
    to_requests,
)
from shadowprice.stream.messages.types import Decision, Reading, Request, Settlement
from shadowprice.stream.tables.convert import table_requests

T = TypeVar("T")


class Allocator(BaseAllocator):
    """Decides requests as they come, and keeps the spend in memory. Threads may share it.

    Args:
        problem: A `Problem`, or the path of a problem file or of a table of budgets.
        policy: In place of the problem's, such as "greedy".

    Raises:
        InputError: The problem is wrong, or the policy cannot take it.

    >>> Allocator(Problem({"acme": 1.0}, horizon=10))
    <Allocator: adaptive, 1 resource, 0 requests, reward 0>
    """

    def __init__(
        self, problem: Problem | str | os.PathLike[str], policy: str | None = None
    ) -> None:
        self._begin(LocalProcessor.begin(problem_to_run(problem, policy)))

    def _begin(self, processor: LocalProcessor) -> None:
        self._processor = processor
        self._dispatcher = Dispatcher(processor)
        self._zone = processor.problem.zone
        self._lock = threading.Lock()
        self._saving = threading.Lock()

    def decide(self, request: Request) -> Decision:
        """Choose at most one of a request's options, and charge it.

        Args:
            request: Its `id` and `options`, and perhaps its `time` and `user`.

        Returns:
            The `option` with its `reward` and `use`, or None and the `reason`.

        Raises:
            InputError: The request is malformed.

        >>> allocator = Allocator(Problem({"acme": 1.0}, horizon=10))
        >>> options = [{"id": "a", "reward": 2, "use": {"acme": 0.6}}]
        >>> allocator.decide({"id": "q1", "options": options})
        {'request': 'q1', 'option': 'a', 'reward': 2.0, 'use': {'acme': 0.6}}
        >>> refused = allocator.decide({"id": "q2", "options": options})
        >>> refused["option"], refused["reason"], refused["resource"], refused["limit"]
        (None, 'no_budget', 'acme', 'budget')
        """
        message = convert_request("the request", request, self._zone)
        with self._lock:
            return self._dispatcher.decide(message, wall.time())

    def decide_batch(self, table: Any, **reading: Unpack[Reading]) -> pa.Table:
        """Decide many requests, just as `decide` would one by one.

        Args:
            table: A pandas, Polars or Arrow table of a log's columns, or a list or a generator
                of requests.
            **reading: How to read the table.

        Returns:
            An Arrow table of `request`, `option`, `reward`, `reason` and the windows charged.

        Raises:
            InputError: A request or a row is malformed. None is then decided.

        >>> allocator = Allocator(Problem({"acme": 1}, pacing="asap"))
        >>> options = [{"id": "a", "reward": 2, "use": {"acme": 1}}]
        >>> decided = allocator.decide_batch([{"id": n, "options": options} for n in range(2)])
        >>> decided["option"].to_pylist()
        ['a', None]
        """
        dialect = dataclasses.replace(dialect_of(reading), zone=self._zone)
        messages = None
        if isinstance(table, list | tuple | Iterator) and not hasattr(table, "schema"):
            numbered = enumerate(table, 1)
            messages = [convert_request(f"request {n}", x, self._zone) for n, x in numbered]
        with self._lock:
            problem = self._processor.problem
            if messages is None:
                begins = self._processor.timekeeper.latest == -math.inf
                requests = table_requests(
                    table, problem.index, dialect, unknown="skip", begins=begins
                )
            else:
                requests = _requests_of(messages, problem)
            choice = self._dispatcher.decide_batch(requests, wall.time())
        decisions = decisions_table(requests, choice)
        for name, column in window_columns(problem, requests.batch.time):
            decisions = decisions.append_column(name, pc.if_else(choice >= 0, column, None))
        return decisions

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, which appears whole or not at all. See `load`.

        Args:
            path: The file to write or replace.

        Raises:
            InputError: It cannot be written there.

        >>> Allocator(Problem({"acme": 1}, horizon=10)).save("allocator.bin")
        """
        # Saves keep their order, and decisions go on while one is written.
        with self._saving:
            with self._lock:
                captured = self._dispatcher.capture()
                captured["receipts"] = list(self._processor.receipts.values())
            save_allocator(checked_path(path), captured)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open what `save` wrote, in this release or an earlier one.

        Args:
            path: The file.

        Returns:
            An allocator that decides from here on just as the saved one would have.

        Raises:
            InputError: The file is missing or damaged, or a later release wrote it.

        >>> Allocator(Problem({"acme": 1}, horizon=10)).save("allocator.bin")
        >>> Allocator.load("allocator.bin").spend
        {'acme': 0.0}
        """
        allocator = cls.__new__(cls)
        allocator._begin(load_allocator(checked_path(path)))
        return allocator

    def _look(self, look: Callable[[Dispatcher], T]) -> T:
        with self._lock:
            return look(self._dispatcher)

    def _settle(self, event: Message) -> Settlement:
        with self._lock:
            return self._dispatcher.settle(event)

    def _edit(self, edit: Edit) -> None:
        with self._lock:
            self._dispatcher.edit(edit, wall.time())


def _requests_of(messages: list[Message], problem: ProblemSpec) -> NamedBatch:
    if problem.has_user_caps:
        for message in messages:
            require_sound_user(message)
    return to_requests(messages, problem.index)
