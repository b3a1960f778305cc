"""A folder of this machine as a server's backend."""

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from datetime import tzinfo
from typing import TypeVar

from prometheus_client.core import CounterMetricFamily

from shadowprice.algos.model.edit import Edit
from shadowprice.durable.facts import encode
from shadowprice.durable.state import State
from shadowprice.durable.store import Store
from shadowprice.server.backend import Overview
from shadowprice.server.gathering import Gathering
from shadowprice.stream.messages.json import Message
from shadowprice.stream.messages.types import Ack, Explanation

T = TypeVar("T")


class FolderBackend:
    """Each call is done at once, and answered after its commit."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._awaited: tuple[Future[None], asyncio.Future[None]] | None = None
        self._decisions = Gathering(State.decide, self._change)
        self._settlements = Gathering(State.settle, self._change)

    @property
    def zone(self) -> tzinfo:
        return self._store.zone

    @property
    def refusal(self) -> str | None:
        return self._store.refusal

    def healthy(self) -> bool:
        return self._store.healthy()

    def alive(self) -> bool:
        return self._store.alive()

    def overview(self, user: str | None = None) -> Overview:
        store = self._store
        view, retries = store.read(lambda state: (state.view(time.time(), user), state.retries))
        status = {"job": store.path.resolve().name, "running": True}
        commits = CounterMetricFamily("shadowprice_commits", "Writes to the disk", store.commits)
        return Overview(view, status, retries, [commits])

    async def decide(self, requests: Sequence[Message]) -> list[bytes]:
        return await self._decisions.answers(requests)

    async def settle(self, events: Sequence[Message]) -> list[bytes]:
        return [encode(record) for record in await self._settlements.answers(events)]

    async def edit(self, edit: Edit) -> Ack:
        return await self._change(lambda state, now: state.edit(edit, now))

    async def explain(self, request: Message) -> list[Explanation]:
        return await self._change(lambda state, now: state.dispatcher.explain(request, now))

    async def _change(self, work: Callable[[State, float], T]) -> T:
        result, commit = self._store.change(work)
        # The committer then wakes the loop once for all who share a commit.
        if not self._awaited or self._awaited[0] is not commit:
            self._awaited = commit, asyncio.wrap_future(commit)
            # After the other calls that have already arrived.
            asyncio.get_running_loop().call_soon(self._store.flush)
        await self._awaited[1]
        return result
