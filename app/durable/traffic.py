"""A job's traffic, as a recording keeps it and as an export takes it in.

Each entry has `wall`, the machine's time when it was dealt with. No entry has a user's id.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, Self, cast

import msgspec

from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.problem import ProblemSpec, restore_problem
from shadowprice.stream.base.serialization import pack, unpack
from shadowprice.stream.messages.json import Message, Option


class Asked(msgspec.Struct, tag="asked", array_like=True, gc=False):
    """A request, and the option that it was given."""

    wall: float
    time: float  # at which it counted
    request: str
    user: str | None
    chosen: Option | None
    options: msgspec.Raw  # a list of them, which an export passes on without reading

    @classmethod
    def of(cls, wall: float, time: float, request: Message, chosen: Option | None) -> Self:
        """It must be encoded before its `options` are JSON."""
        user = None if request.user is None else pseudonym(request.user)
        return cls(wall, time, f"{request.id}", user, chosen, cast(msgspec.Raw, request.options))


class Ended(msgspec.Struct, tag="ended", array_like=True, gc=False):
    """The record of an event, or with none that of an expiry."""

    wall: float
    record: dict[str, Any]
    event: Message | None = None

    @classmethod
    def of(cls, wall: float, record: Mapping[str, Any], event: Message | None) -> Self:
        """An event's other keys may say who its user is, so they are left out."""
        bare = event and Message(
            settle=event.settle, void=event.void, use=event.use, time=event.time
        )
        return cls(wall, dict(record), bare)


class Changed(msgspec.Struct, tag="changed", array_like=True, gc=False):
    """An edit that was applied."""

    wall: float
    dated: float  # the time of an adjustment that gives none
    keys: str  # in the JSON of Python's own module, which has infinities

    @classmethod
    def of(cls, wall: float, dated: float, edit: Edit) -> Self:
        """Its parts are listed, even if it has only one."""
        parts = [dict(part.keys) for part in edit.parts]
        for part in parts:
            if "user" in part:
                part["user"] = pseudonym(part["user"])
        return cls(wall, dated, json.dumps(parts))

    def parts(self) -> list[dict[str, Any]]:
        """The keys for each resource, or for the job."""
        return list(json.loads(self.keys))


class Filed(msgspec.Struct, tag="filed", array_like=True, gc=False):
    """The whole problem, as it stood."""

    wall: float
    stored: bytes
    after_gap: bool = False  # something was committed before it, and not recorded

    @classmethod
    def of(cls, wall: float, problem: ProblemSpec, after_gap: bool = False) -> Self:
        """Without its history."""
        return cls(wall, pack(problem.stored()), after_gap)

    def problem(self) -> ProblemSpec:
        """A new copy."""
        return restore_problem("the problem", unpack("the recording", self.stored))


Entry = Asked | Ended | Changed | Filed


def pseudonym(user: object) -> str | None:
    """A one-way digest of a user's id, the same in every export. None for no user."""
    if user is None or user is False or user == "":
        return None
    return hashlib.blake2b(f"{user}".encode(errors="surrogatepass"), digest_size=8).hexdigest()
