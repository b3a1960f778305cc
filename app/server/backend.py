"""What the routes stand before: a folder of this machine, or a Kafka job."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo
from typing import Any, NamedTuple, Protocol

from prometheus_client.core import Metric

from shadowprice.algos.model.edit import Edit
from shadowprice.algos.runtime.view import View
from shadowprice.stream.messages.json import Message
from shadowprice.stream.messages.types import Ack, Explanation


class Overview(NamedTuple):
    """How a backend stands."""

    view: View
    status: dict[str, Any]  # the keys that a view does not give, such as `job`
    retries: int  # messages that got an earlier answer again
    metrics: Iterable[Metric]  # that only this kind of backend has


class Backend(Protocol):
    """A call returns once what it did is committed, or raises InputError or Failure.

    The coroutines are for one event loop. `overview` may take a while, and is called in threads.
    """

    @property
    def zone(self) -> tzinfo:
        """Of times that name none."""

    @property
    def refusal(self) -> str | None:
        """Why decisions are refused just now, if they are."""

    def healthy(self) -> bool:
        """Whether it is worth sending calls here."""

    def alive(self) -> bool:
        """False if only a restart would help."""

    def overview(self, user: str | None = None) -> Overview:
        """It includes every call that has been answered, and perhaps one user's counts."""

    async def decide(self, requests: Sequence[Message]) -> list[bytes]:
        """Each request's decision, as JSON."""

    async def settle(self, events: Sequence[Message]) -> list[bytes]:
        """Each event's record, as JSON."""

    async def edit(self, edit: Edit) -> Ack:
        """Apply an edit or an adjustment."""

    async def explain(self, request: Message) -> list[Explanation]:
        """How each option would fare. Nothing changes."""
