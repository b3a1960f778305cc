"""The client whose calls block."""

import os
import time as clock
from collections.abc import Iterable, Mapping, Sequence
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


class Client:
    """The calls of `DurableAllocator`, made to `shadowprice serve`. Threads may share it.

    A call that gets no answer is sent again with the same id, so it is charged once. Every call
    raises `InputError` for bad input, and `Failure` if its token is refused or its time is up.

    In the calls' examples, the `client`'s server has `acme` with a budget of 100 and with holds,
    and `ad` is the option `{"id": "ad", "reward": 1, "use": {"acme": 5}}`.

    Args:
        url: The server's address, or a list of the fronts of one job, which are tried in turn.
        token: For a server that demands one.
        timeout: The seconds for which one call is tried. Keep it below `--retry-seconds`.

    Raises:
        InputError: An argument is malformed. Nothing is sent before the first call.

    >>> Client(["http://127.0.0.1:8000/", "http://127.0.0.1:8001"], token="a-long-secret")
    <Client: http://127.0.0.1:8000, http://127.0.0.1:8001>
    """

    def __init__(
        self, url: str | Sequence[str], token: str | None = None, *, timeout: float = TIMEOUT_S
    ) -> None:
        self._addresses = Addresses(url)
        self._timeout_s = checked_timeout(timeout)
        self._settings = settings(token)
        self._http = httpx2.Client(**self._settings)
        self._process = os.getpid()

    def decide(self, request: Request | UnnamedRequest) -> Decision:
        """Choose one of a request's options, or none.

        Args:
            request: Its `options`, and perhaps its `time` and `user`. It gets an `id` if it has
                none. With a recent id, it gets that request's decision again.

        Returns:
            The decision, once it is committed. Its `request` is the id to settle by.

        Raises:
            InputError: It is malformed, or its id is that of a different request.

        >>> client.decide({"options": [ad]})["option"]
        'ad'
        """
        return self._make(calls.decide(request))

    def decide_many(self, requests: Iterable[Request | UnnamedRequest]) -> list[Decision]:
        """Decide several requests in one call. If one is malformed, none is decided.

        Args:
            requests: Up to 1,000, of 900,000 bytes in all.

        Returns:
            Their decisions, in order.

        Raises:
            InputError: One of them is refused, or they are too many.

        >>> [each["option"] for each in client.decide_many([{"options": [ad]}, {"options": []}])]
        ['ad', None]
        """
        return self._make(calls.decide_many(requests))

    def explain(self, request: Request | UnnamedRequest) -> list[Explanation]:
        """Say how a request would fare now, and charge nothing.

        Args:
            request: As for `decide`.

        Returns:
            Each option's `reward`, priced `cost` and `verdict`, in order.

        Raises:
            InputError: The request is malformed.

        >>> client.explain({"options": [ad]})[0]["verdict"]
        'chosen'
        """
        return self._make(calls.explain(request))

    def settle(
        self, request: Id, use: Mapping[str, float] | None = None, *, time: Time | None = None
    ) -> EventOutcome:
        """Bill a request's hold.

        Args:
            request: The request's id.
            use: What it really used. A resource that is left out is billed as it was held.
            time: When, in a simulation.

        Returns:
            The outcome, as text whose `record` has the amounts. It is also `repeated` if the answer
            to this call's first attempt was lost.

        Raises:
            InputError: An argument is malformed.

        >>> decision = client.decide({"options": [ad]})
        >>> client.settle(decision["request"], {"acme": 2})
        'settled'
        """
        return self._make(calls.settle(request, use, time))

    def void(self, request: Id, *, time: Time | None = None) -> EventOutcome:
        """Give back all of a request's hold.

        Args:
            request: The request's id.
            time: When, in a simulation.

        Returns:
            The outcome, as for `settle`.

        Raises:
            InputError: An argument is malformed.

        >>> decision = client.decide({"options": [ad]})
        >>> client.void(decision["request"])
        'voided'
        """
        return self._make(calls.void(request, time))

    def set(self, resource: str | None = None, **keys: Unpack[EditKeys]) -> None:
        """Change a resource, add one, or change the job.

        Args:
            resource: Its name, or None for the job.
            **keys: The keys to change. A new resource needs `add=True`.

        Raises:
            InputError: The resource or a key is unknown, or a value is not allowed.

        >>> client.set("bolt", add=True, budget=50)
        """
        self._make(calls.edit(resource, keys))

    def set_many(
        self, resources: Resources, *, add: bool = False, **reading: Unpack[Reading]
    ) -> None:
        """Change many resources, all or none.

        Args:
            resources: Each one's budget or keys, or the path of a table of budgets.
            add: Whether they may be new.
            **reading: How to read the table.

        Raises:
            InputError: One of the edits is refused, or the table cannot be read.

        >>> client.set_many({"acme": 200, "cord": {"budget": 80, "daily_cap": 10}}, add=True)
        """
        if not isinstance(resources, Mapping):
            resources = calls.budgets_in(resources, reading, self._make(calls.TIMEZONE))
        self._make(calls.edit_many(resources, add))

    def remove(self, resource: str) -> None:
        """Forget a finished resource, with its spend.

        Args:
            resource: Its name.

        Raises:
            InputError: It is unknown, or cannot be removed yet.

        >>> client.set("trial", add=True, budget=1)
        >>> client.remove("trial")
        >>> "trial" in client.spend
        False
        """
        self._make(calls.edit(resource, {"remove": True}))

    def adjust(
        self,
        resource: str,
        amount: float,
        time: Time | None = None,
        user: Id | None = None,
        *,
        id: Id | None = None,
    ) -> None:
        """Add to a resource's spend: a refund, opening spend, or spend made elsewhere.

        Args:
            resource: Its name.
            amount: What to add. A refund is negative.
            time: It counts in this time's windows. The default is now.
            user: Whose count under the `user_cap` it also corrects.
            id: With one, it applies once however often it is made.

        Raises:
            InputError: The resource is unknown, or the id is that of a different edit.

        >>> client.adjust("acme", 12, id="invoice-7")
        """
        self._make(calls.edit(resource, adjustment_keys(amount, time, user, id)))

    def status(self, resource: str | None = None, user: Id | None = None) -> dict[str, Any]:
        """Say what is left of each limit, when it resets, and where spend is heading.

        Args:
            resource: Its name, to get only its row.
            user: With one, the `caps` of each resource that has a `user_cap` include `user`.

        Returns:
            What `GET /status` gives. Each of the properties makes that call too.

        Raises:
            InputError: The resource is unknown.

        >>> client.status("acme")["state"]
        'active'
        """
        return self._make(calls.status(resource, user))

    @property
    def reward(self) -> float:
        """The sum of the chosen options' rewards."""
        return self._make(calls.REWARD)

    @property
    def spend(self) -> dict[str, float]:
        """What each resource has spent, with what it holds."""
        return self._make(calls.column("spend"))

    @property
    def held(self) -> dict[str, float]:
        """What each resource holds that is not yet settled."""
        return self._make(calls.column("held"))

    @property
    def unbilled(self) -> dict[str, float]:
        """For each resource that has any, what settlements gave and could not be billed."""
        return self._make(calls.UNBILLED)

    @property
    def prices(self) -> dict[str, float]:
        """The reward that one unit of each resource must earn to be used now."""
        return self._make(calls.column("price"))

    def close(self) -> None:
        """Drop the connections. Leaving a `with` block does so too."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client: {', '.join(self._addresses.urls)}>"

    def _make(self, call: Call[T]) -> T:
        http = self._own_http()
        attempts = Attempts(self._addresses, self._timeout_s, call.advice)
        while True:
            pause_s, url, timeout = attempts.next()
            if pause_s:
                clock.sleep(pause_s)
            try:
                response = http.request(
                    call.method, url + call.path, content=call.body, timeout=timeout
                )
            except httpx2.RequestError as error:
                attempts.failed(error)
                continue
            if (answer := attempts.answer_in(response)) is not None:
                return call.result(answer)

    def _own_http(self) -> httpx2.Client:
        """A forked worker that used its parent's connections would read another's answers."""
        if self._http.is_closed:
            raise Failure("the client is closed")
        if self._process != os.getpid():
            self._http = httpx2.Client(**self._settings)
            self._process = os.getpid()
        return self._http
