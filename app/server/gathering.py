"""Calls that arrive in one turn of the event loop are served as one batch, which costs far less."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from itertools import chain, islice
from typing import Any, Generic, TypeVar

from shadowprice.algos.base.errors import InputError
from shadowprice.durable.state import State
from shadowprice.stream.messages.json import Message

T = TypeVar("T")
Call = Sequence[Message]


class Gathering(Generic[T]):
    """`serve` answers each message, or refuses all with no trace. `change` runs it, and commits."""

    def __init__(
        self,
        serve: Callable[[State, Call, float], list[T]],
        change: Callable[[Callable[[State, float], Any]], Awaitable[Any]],
    ) -> None:
        self._serve = serve
        self._change = change
        self._calls: list[Call] = []
        self._served: asyncio.Task[list[list[T] | InputError]]

    async def answers(self, call: Call) -> list[T]:
        """One for each message, once they are on the disk."""
        if not self._calls:
            self._served = asyncio.create_task(self._serve_all())
        place = len(self._calls)
        self._calls.append(call)
        answers = (await self._served)[place]
        if isinstance(answers, InputError):
            raise answers
        return answers

    async def _serve_all(self) -> list[list[T] | InputError]:
        calls = self._calls
        self._calls = []
        return list(await self._change(lambda state, now: self._together(state, calls, now)))

    def _together(self, state: State, calls: list[Call], now: float) -> list[list[T] | InputError]:
        """One caller's mistake must not refuse the others, so then each is served alone."""
        try:
            answers = iter(self._serve(state, list(chain.from_iterable(calls)), now))
        except InputError as error:
            if len(calls) == 1:
                return [error]
            return [each for call in calls for each in self._together(state, [call], now)]
        return [list(islice(answers, len(call))) for call in calls]
