"""The calls that the library's two allocators share."""

import dataclasses
import os
import time as wall
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from datetime import tzinfo
from typing import Any, TypeVar, Unpack

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.view import user_name
from shadowprice.algos.status.rows import status_in
from shadowprice.dispatcher import Dispatcher
from shadowprice.formatting import counted
from shadowprice.problem import Problem, dialect_of, unwrap, warn_if_unpaced
from shadowprice.stream.files.budgets import read_budgets
from shadowprice.stream.messages.calls import EventOutcome, adjustment_keys, edit_of, edits_of
from shadowprice.stream.messages.json import Message, convert, convert_request
from shadowprice.stream.messages.types import (
    EditKeys,
    Explanation,
    Id,
    Reading,
    Request,
    ResourceKeys,
    Settlement,
    Time,
)
from shadowprice.stream.tables.dialect import Dialect

T = TypeVar("T")
Resources = Mapping[str, float | ResourceKeys] | str | os.PathLike[str]


class BaseAllocator(ABC):
    """All but deciding and storing. A call that raises InputError has changed nothing."""

    _zone: tzinfo

    def explain(self, request: Request) -> list[Explanation]:
        """Say how a request would fare now. It charges nothing, and expires no hold.

        Args:
            request: As for `decide`.

        Returns:
            Each option's `reward`, priced `cost` and `verdict`, in order.

        Raises:
            InputError: The request is malformed.

        >>> allocator = Allocator(Problem({"acme": 3}, pacing="asap"))
        >>> allocator.explain({"id": 1, "options": [{"id": "a", "reward": 2, "use": {"acme": 4}}]})
        [{'option': 'a', 'reward': 2.0, 'cost': 0.0, 'verdict': 'no_budget', 'resource': 'acme'}]
        """
        message = convert_request("the request", request, self._zone)
        return self._look(lambda dispatcher: dispatcher.explain(message, wall.time()))

    def settle(
        self, request: Id, use: Mapping[str, float] | None = None, *, time: Time | None = None
    ) -> EventOutcome:
        """Bill a request's hold.

        Args:
            request: The request's id.
            use: What it really used. A resource that is left out is billed as it was held.
            time: When, in a simulation. A settlement after the hold's end is `late`.

        Returns:
            `settled`, `repeated`, `late` or `unknown`, as text whose `record` has the amounts.

        Raises:
            InputError: An argument is malformed.

        >>> allocator = Allocator(Problem({"a": {"budget": 9, "hold_seconds": 60}}, pacing="asap"))
        >>> _ = allocator.decide({"id": 1, "options": [{"id": "x", "reward": 1, "use": {"a": 5}}]})
        >>> allocator.settle(1, {"a": 2}), allocator.spend
        ('settled', {'a': 2.0})
        """
        return self._event({"settle": request, "use": use, "time": time})

    def void(self, request: Id, *, time: Time | None = None) -> EventOutcome:
        """Give back all of a request's hold.

        Args:
            request: The request's id.
            time: As for `settle`.

        Returns:
            `voided`, `repeated`, `late` or `unknown`, as text whose `record` has the amounts.

        Raises:
            InputError: An argument is malformed.

        >>> allocator = Allocator(Problem({"a": {"budget": 9, "hold_seconds": 60}}, pacing="asap"))
        >>> _ = allocator.decide({"id": 1, "options": [{"id": "x", "reward": 1, "use": {"a": 5}}]})
        >>> allocator.void(1).record
        {'request': '1', 'outcome': 'voided', 'released': [{'resource': 'a', 'amount': 5.0}]}
        """
        return self._event({"void": request, "time": time})

    def set(self, resource: str | None = None, **keys: Unpack[EditKeys]) -> None:
        """Change a resource, add one, or change the job.

        Args:
            resource: Its name, or None for the job.
            **keys: The keys to change. A new resource needs `add=True`. With an `id`, the edit
                applies once however often it is made.

        Raises:
            InputError: The resource is unknown, or a key is unknown, wrong or fixed.

        >>> allocator = Allocator(Problem({"acme": 3}, horizon=100))
        >>> allocator.set("bolt", add=True, budget=5, daily_cap=1)
        >>> allocator.spend
        {'acme': 0.0, 'bolt': 0.0}
        """
        self._send(edit_of(resource, keys))

    def set_many(
        self, resources: Resources, *, add: bool = False, **reading: Unpack[Reading]
    ) -> None:
        """Change many resources, all or none.

        Args:
            resources: Each one's budget or keys, or the path of a table of budgets.
            add: Whether they may be new.
            **reading: How to read the table.

        Raises:
            InputError: The table cannot be read, or `set` would refuse one of its rows.

        >>> allocator = Allocator(Problem({"acme": 3}, horizon=100))
        >>> allocator.set_many({"acme": {"paused": True}, "bolt": 5}, add=True)
        >>> allocator.spend
        {'acme': 0.0, 'bolt': 0.0}
        """
        self._send(edits_of(keys_by_resource(resources, reading, self._zone), add))

    def remove(self, resource: str) -> None:
        """Forget a resource, with its spend.

        Args:
            resource: Its name.

        Raises:
            InputError: It is unknown, the last one, still holds something, or is in an objective.

        >>> allocator = Allocator(Problem({"acme": 3, "bolt": 5}, horizon=100))
        >>> allocator.remove("acme")
        >>> allocator.spend
        {'bolt': 0.0}
        """
        self._send(edit_of(resource, {"remove": True}))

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
            user: Whose count under the `user_cap` it also corrects. A refund beyond what the user
                has used raises their allowance.
            id: With one, it applies once however often it is made.

        Raises:
            InputError: The resource is unknown, a value is wrong, or the id was another edit's.

        >>> allocator = Allocator(Problem({"acme": 30}, horizon=100))
        >>> allocator.adjust("acme", 12)
        >>> allocator.spend
        {'acme': 12.0}
        """
        self._send(edit_of(resource, adjustment_keys(amount, time, user, id)))

    def status(self, resource: str | None = None, user: Id | None = None) -> dict[str, Any]:
        """Say what is left of each limit, when it resets, and where spend is heading.

        Args:
            resource: Its name, to get only its row.
            user: With one, the `caps` of each resource that has a `user_cap` include `user`.

        Returns:
            The job's counts and its `resources`, or one row of those. A row has `state`, `left`,
            `caps`, the limit that `binds` and what is `available` under it, among its keys.

        Raises:
            InputError: The resource is unknown, or the user is not an id.

        >>> allocator = Allocator(Problem({"acme": {"budget": 30, "daily_cap": 9}}))
        >>> options = [{"id": "a", "reward": 2, "use": {"acme": 4}}]
        >>> _ = allocator.decide({"id": 1, "time": "2026-03-02T09:00:00Z", "options": options})
        >>> row = allocator.status("acme")
        >>> row["left"], row["binds"], row["available"], row["caps"]["day"]["resets_at"]
        (26.0, 'daily_cap', 5.0, '2026-03-03T00:00:00+00:00')
        """
        name = user_name(user)
        view = self._look(lambda dispatcher: dispatcher.processor.view(wall.time(), name))
        return status_in(view, resource)

    @property
    def reward(self) -> float:
        """The sum of the chosen options' rewards."""
        return self._look(lambda dispatcher: dispatcher.processor.reward)

    @property
    def spend(self) -> dict[str, float]:
        """What each resource has spent, with what it holds."""
        return self._look(lambda dispatcher: dispatcher.processor.spend)

    @property
    def held(self) -> dict[str, float]:
        """What each resource holds that is not yet settled."""
        return self._look(lambda dispatcher: dispatcher.processor.held)

    @property
    def unbilled(self) -> dict[str, float]:
        """For each resource that has any, what settlements gave and could not be billed."""
        return self._look(lambda dispatcher: dispatcher.processor.unbilled)

    @property
    def prices(self) -> dict[str, float]:
        """The reward that one unit of each resource must earn to be used now."""
        return self._look(lambda dispatcher: dispatcher.processor.prices)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._look(_described)}>"

    def _event(self, keys: Mapping[str, Any]) -> EventOutcome:
        return EventOutcome.of(self._settle(convert("the event", keys, self._zone)))

    def _send(self, message: Mapping[str, Any]) -> None:
        self._edit(Edit.parse("the edit", message))

    @abstractmethod
    def _look(self, look: Callable[[Dispatcher], T]) -> T:
        """Make a call that changes nothing, with no other under way."""

    @abstractmethod
    def _settle(self, event: Message) -> Settlement:
        """The record of an event."""

    @abstractmethod
    def _edit(self, edit: Edit) -> None:
        """Apply an edit."""


def _described(dispatcher: Dispatcher) -> str:
    processor = dispatcher.processor
    resources = counted(len(processor.problem.index), "resource")
    requests = counted(processor.requests, "request")
    return f"{processor.problem.policy}, {resources}, {requests}, reward {processor.reward:g}"


def problem_to_run(problem: Problem | str | os.PathLike[str], policy: str | None) -> ProblemSpec:
    """The inner form of a problem, under another policy if one is named."""
    inner = unwrap(problem, Dialect())
    if policy is not None:
        inner = inner.changed(inner.place, {"policy": policy})
    warn_if_unpaced(inner)
    return inner


def keys_by_resource(resources: object, reading: Reading, zone: tzinfo) -> Mapping[str, Any]:
    """What `set_many` was given, or the rows of the table at that path."""
    dialect = dataclasses.replace(dialect_of(reading), zone=zone)
    if isinstance(resources, Mapping):
        return resources
    rows = read_budgets(checked_path(resources), dialect, edits=True)
    return {name: keys for _, name, keys in rows}


def checked_path(path: object) -> str:
    """A caller's path as text."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str):
        raise InputError(f"expected a path, got {type(path).__name__}")
    if not text or "\0" in text or any("\ud800" <= each < "\udc80" for each in text):
        raise InputError(f"{text!r} cannot be a path")
    return text
