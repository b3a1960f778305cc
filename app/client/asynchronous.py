"""The client for asyncio."""

import asyncio
from collections.abc import Awaitable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar, Unpack

import httpx2

from shadowprice.algos.base.errors import Failure
from shadowprice.client import calls
from shadowprice.client.attempts import TIMEOUT_S, Addresses, Attempts, checked_timeout, settings
from shadowprice.client.calls import Call, Resources, UnnamedRequest
from shadowprice.stream.messages.calls import EventOutcome, adjustment_keys
from shadowprice.stream.messages.types import (
    Decision,
    EditKeys,
    Explanation,
    Id,
    Reading,
    Request,
    Time,
)

T = TypeVar("T")


class AsyncClient:
    """`Client` for the tasks of one event loop, with the same arguments, results and errors.

    Each call is awaited, and so is each property, as in `await client.spend`. A call that is
    cancelled may still be acted on.

    >>> AsyncClient("http://127.0.0.1:8000")
    <AsyncClient: http://127.0.0.1:8000>
    """

    def __init__(
        self, url: str | Sequence[str], token: str | None = None, *, timeout: float = TIMEOUT_S
    ) -> None:
        self._addresses = Addresses(url)
        self._timeout_s = checked_timeout(timeout)
        self._http = httpx2.AsyncClient(**settings(token))

    async def decide(self, request: Request | UnnamedRequest) -> Decision:
        """Choose one of a request's options, or none. See `Client.decide`."""
        return await self._make(calls.decide(request))

    async def decide_many(self, requests: Iterable[Request | UnnamedRequest]) -> list[Decision]:
        """Decide several requests in one call. See `Client.decide_many`."""
        return await self._make(calls.decide_many(requests))

    async def explain(self, request: Request | UnnamedRequest) -> list[Explanation]:
        """Say how a request would fare now, and charge nothing. See `Client.explain`."""
        return await self._make(calls.explain(request))

    async def settle(
        self, request: Id, use: Mapping[str, float] | None = None, *, time: Time | None = None
    ) -> EventOutcome:
        """Bill a request's hold. See `Client.settle`."""
        return await self._make(calls.settle(request, use, time))

    async def void(self, request: Id, *, time: Time | None = None) -> EventOutcome:
        """Give back all of a request's hold. See `Client.void`."""
        return await self._make(calls.void(request, time))

    async def set(self, resource: str | None = None, **keys: Unpack[EditKeys]) -> None:
        """Change a resource, add one, or change the job. See `Client.set`."""
        await self._make(calls.edit(resource, keys))

    async def set_many(
        self, resources: Resources, *, add: bool = False, **reading: Unpack[Reading]
    ) -> None:
        """Change many resources, all or none. See `Client.set_many`."""
        if not isinstance(resources, Mapping):
            timezone = await self._make(calls.TIMEZONE)
            resources = await asyncio.to_thread(calls.budgets_in, resources, reading, timezone)
        await self._make(calls.edit_many(resources, add))

    async def remove(self, resource: str) -> None:
        """Forget the resource of this name, with its spend."""
        await self._make(calls.edit(resource, {"remove": True}))

    async def adjust(
        self,
        resource: str,
        amount: float,
        time: Time | None = None,
        user: Id | None = None,
        *,
        id: Id | None = None,
    ) -> None:
        """Add to a resource's spend. See `Client.adjust`."""
        await self._make(calls.edit(resource, adjustment_keys(amount, time, user, id)))

    async def status(self, resource: str | None = None, user: Id | None = None) -> dict[str, Any]:
        """What is left of each limit, as `Client.status` says."""
        return await self._make(calls.status(resource, user))

    @property
    def reward(self) -> Awaitable[float]:
        """The sum of the chosen options' rewards."""
        return self._make(calls.REWARD)

    @property
    def spend(self) -> Awaitable[dict[str, float]]:
        """What each resource has spent, with what it holds."""
        return self._make(calls.column("spend"))

    @property
    def held(self) -> Awaitable[dict[str, float]]:
        """What each resource holds that is not yet settled."""
        return self._make(calls.column("held"))

    @property
    def unbilled(self) -> Awaitable[dict[str, float]]:
        """For each resource that has any, what settlements gave and could not be billed."""
        return self._make(calls.UNBILLED)

    @property
    def prices(self) -> Awaitable[dict[str, float]]:
        """The reward that one unit of each resource must earn to be used now."""
        return self._make(calls.column("price"))

    async def close(self) -> None:
        """Drop the connections. Leaving an `async with` block does so too."""
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<AsyncClient: {', '.join(self._addresses.urls)}>"

    async def _make(self, call: Call[T]) -> T:
        if self._http.is_closed:
            raise Failure("the client is closed")
        attempts = Attempts(self._addresses, self._timeout_s, call.advice)
        while True:
            pause_s, url, timeout = attempts.next()
            if pause_s:
                await asyncio.sleep(pause_s)
            try:
                response = await self._http.request(
                    call.method, url + call.path, content=call.body, timeout=timeout
                )
            except httpx2.RequestError as error:
                attempts.failed(error)
                continue
            if (answer := attempts.answer_in(response)) is not None:
                return call.result(answer)
