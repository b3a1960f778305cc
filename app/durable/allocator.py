"""The library's durable allocator."""

import atexit
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Self, TypeVar

import msgspec

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.edit import Edit
from shadowprice.base_allocator import BaseAllocator, checked_path, problem_to_run
from shadowprice.dispatcher import Dispatcher
from shadowprice.durable.facts import encode
from shadowprice.durable.state import State
from shadowprice.durable.store import RETRY_SECONDS, Store
from shadowprice.problem import Problem
from shadowprice.stream.messages.json import Message, convert_request
from shadowprice.stream.messages.types import Decision, Request, Settlement

T = TypeVar("T")


class DurableAllocator(BaseAllocator):
    """An allocator in a folder. A call returns only once what it did would survive a crash.

    Threads may share it, and then share commits. While the disk takes no changes, any call that
    would make one raises `Failure` and changes nothing.

    Args:
        folder: Where its state is kept. It is made if need be.
        problem: As for `Allocator`. Without one, it goes on with the folder's.
        policy: In place of the problem's.
        retry_seconds: How long, at the least, a request's id gets the same decision again.

    Raises:
        InputError: The problem is wrong or does not suit the folder, or the folder is damaged.
        Failure: Another process has the folder, or it cannot be opened.

    >>> with DurableAllocator("state", Problem({"acme": 9}, pacing="asap")) as allocator:
    ...     allocator.adjust("acme", 2, id="opening")
    >>> with DurableAllocator("state") as allocator:
    ...     allocator.spend
    {'acme': 2.0}
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        problem: Problem | str | os.PathLike[str] | None = None,
        policy: str | None = None,
        *,
        retry_seconds: float = RETRY_SECONDS,
    ) -> None:
        if problem is None and policy is not None:
            raise InputError("the allocator: to change its policy, give its problem too")
        self._store = Store(
            Path(checked_path(folder)),
            None if problem is None else problem_to_run(problem, policy),
            validation.number("the allocator", "retry_seconds", retry_seconds, 0),
        )
        self._zone = self._store.zone
        atexit.register(self._store.close)

    def decide(self, request: Request) -> Decision:
        """Choose at most one of a request's options, and charge it. A retry is charged once.

        Args:
            request: Its `id` and `options`, and perhaps its `time` and `user`.

        Returns:
            The `option` with its `reward` and `use`, or None and the `reason`.

        Raises:
            InputError: The request is malformed, or has the id of a different recent one.
            Failure: The disk takes no changes. Try again with the same id.

        >>> request = {"id": "q1", "options": [{"id": "a", "reward": 2, "use": {"acme": 1}}]}
        >>> with DurableAllocator("retried", Problem({"acme": 9}, pacing="asap")) as allocator:
        ...     allocator.decide(request) == allocator.decide(request), allocator.spend
        (True, {'acme': 1.0})
        """
        return self._decide([self._request("the request", request)])[0]

    def decide_many(self, requests: Iterable[Request]) -> list[Decision]:
        """Decide several requests, in one commit.

        Args:
            requests: Each as for `decide`.

        Returns:
            Their decisions, in order.

        Raises:
            InputError: `decide` would refuse one of them. None is then decided.
            Failure: The disk takes no changes.

        >>> with DurableAllocator("several", Problem({"acme": 9}, pacing="asap")) as allocator:
        ...     allocator.decide_many([{"id": 1, "options": []}])
        [{'request': 1, 'option': None, 'reason': 'no_options'}]
        """
        if isinstance(requests, Mapping) or not isinstance(requests, Iterable):
            raise InputError(f"expected a list of requests, got {type(requests).__name__}")
        return self._decide([self._request(f"request {n}", x) for n, x in enumerate(requests, 1)])

    def close(self) -> None:
        """Save what the policy has learned, and let another process have the folder.

        >>> DurableAllocator("closed", Problem({"acme": 9}, pacing="asap")).close()
        """
        self._store.close()
        atexit.unregister(self._store.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, place: str, request: object) -> Message:
        return _storable(place, convert_request(place, request, self._zone))

    def _decide(self, messages: list[Message]) -> list[Decision]:
        answers = self._change(lambda state, now: state.decide(messages, now))
        return [msgspec.json.decode(answer) for answer in answers]

    def _look(self, look: Callable[[Dispatcher], T]) -> T:
        return self._store.read(lambda state: look(state.dispatcher))

    def _settle(self, event: Message) -> Settlement:
        _storable("the event", event)
        return self._change(lambda state, now: state.settle([event], now))[0]

    def _edit(self, edit: Edit) -> None:
        self._change(lambda state, now: state.edit(edit, now))

    def _change(self, work: Callable[[State, float], T]) -> T:
        result, commit = self._store.change(work)
        self._store.flush()
        if failure := commit.exception():
            raise type(failure)(*failure.args)  # one for each thread, with its own traceback
        return result


def _storable(place: str, message: Message) -> Message:
    try:
        encode(message)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    return message
