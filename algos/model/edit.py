"""An edit as every host takes it in: its id, its parts, and its form as JSON."""

import dataclasses
import json
import zlib
from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple, Self

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError

_LONGEST_ID = 200


class Part(NamedTuple):
    """The keys for one resource or for the job, and their place for errors."""

    place: str
    keys: Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Edit:
    """Its form is checked. Whether it suits a problem is for a `Change` to say."""

    place: str
    id: str | None
    keys: dict[str, Any]  # without the id, and with dates as ISO 8601 text
    parts: tuple[Part, ...]  # itself, or each of its list of `edits`
    stored: bool = False  # it has been applied once, perhaps by a release that checked less

    @classmethod
    def parse(cls, place: str, message: object) -> Self:
        """The edit in a message. The id 7 equals the id "7"."""
        keys = _dates_as_text(validation.table(place, message, None))
        identity = keys.pop("id", None)
        if identity == "" or type(identity) not in (str, int, type(None)):
            raise InputError(f"{place}: id must be text or a whole number")
        parts = [Part(place, keys)]
        if "edits" in keys:
            parts = _parts(place, keys)
            keys["edits"] = [part.keys for part in parts]
        return cls(place, None if identity is None else str(identity), keys, tuple(parts))

    @classmethod
    def from_json(cls, place: str, identity: str | None, text: str) -> Self:
        """The edit that `to_json` described."""
        edit = cls.parse(place, {**json.loads(text), "id": identity})
        return dataclasses.replace(edit, stored=True)

    def to_json(self) -> str:
        """Its keys, in the JSON of Python's own module, which has infinities."""
        return json.dumps(self.keys)

    def to_log(self) -> str:
        """Its parts as text, with no user's id."""
        shown = (
            {k: "..." if k == "user" else x for k, x in each.keys.items()} for each in self.parts
        )
        return ", ".join(map(json.dumps, shown))

    def checksum(self) -> int:
        """Tells a repeat from another edit under the same id."""
        return zlib.crc32(json.dumps(self.keys, sort_keys=True).encode())

    @property
    def adjusts(self) -> bool:
        """Whether it adds to spend, and so must not be applied twice."""
        return any("adjust" in part.keys for part in self.parts)

    def require_short_id(self) -> None:
        """For a host that keeps ids for good, or has to find an answer by one."""
        if len(self.id or "") > _LONGEST_ID:
            raise InputError(f"{self.place}: id may have at most {_LONGEST_ID} characters")

    def require_id_to_adjust(self) -> None:
        """For a host whose callers may have to send a message again."""
        if self.adjusts and self.id is None:
            raise InputError(
                f"{self.place}: an adjustment needs an `id`, so that it is applied once"
            )


def _parts(place: str, keys: Mapping[str, Any]) -> list[Part]:
    listed = validation.table(place, keys, ["edits"])["edits"]
    if not isinstance(listed, list) or not listed:
        raise InputError(f"{place}: edits must be a list of at least one edit")
    parts = []
    for number, each in enumerate(listed, 1):
        name = each.get("resource") if isinstance(each, Mapping) else None
        where = f"{place}, number {number}" if name is None else f"{place}, resource {name!r}"
        parts.append(Part(where, _dates_as_text(validation.table(where, each, None))))
    return parts


def _dates_as_text(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: x.isoformat() if isinstance(x, date) else x for key, x in keys.items()}
