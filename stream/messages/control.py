"""Messages of the control topic: edits, and the job's answers to them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.resource import LIMITS
from shadowprice.stream.base.named_batch import MAX_MESSAGE_BYTES
from shadowprice.stream.kafka.topics import Outgoing, Topics
from shadowprice.stream.messages.calls import without_infinities
from shadowprice.stream.messages.framing import payload

# JSON has no infinity, so these keys take the text "inf" for no limit.
_UNBOUNDED = (*LIMITS, "user_cap_seconds", "end")
_Plain = str | bool | int | float | None
_FLAT = msgspec.json.Decoder(dict[str, _Plain | list[dict[str, _Plain]]])
_LONGEST_TEXT = 1000


def decode_edit(value: bytes | None) -> dict[str, Any] | None:
    """The message of an edit, or None for one of the job's own answers."""
    message = decode_flat(value)
    return None if "ack" in message else with_infinities(message)


def pop_id(message: dict[str, Any]) -> str | None:
    """Take the id out of an edit of the control topic or of a file. Any plain value will do."""
    given = message.pop("id", None)
    return None if given is None or given == "" else str(given)


def with_infinities(edit: Mapping[str, Any]) -> dict[str, Any]:
    """The edit, or list of `edits`, with "inf" read as no limit."""
    result = {**edit, **{key: math.inf for key in _UNBOUNDED if edit.get(key) == "inf"}}
    if isinstance(edit.get("edits"), list):
        result["edits"] = [
            with_infinities(each) if isinstance(each, Mapping) else each for each in edit["edits"]
        ]
    return result


def decode_flat(value: bytes | None) -> dict[str, Any]:
    """Any message of the topic."""
    _require_size(value or b"")
    try:
        return _FLAT.decode(payload(value))
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"an edit is a JSON object of plain values: {error}") from None


def edit_record(topics: Topics, identity: str, edit: Mapping[str, Any]) -> Outgoing:
    """An edit on its way to the job."""
    value = msgspec.json.encode({"id": identity, **without_infinities(edit)})
    _require_size(value)
    return Outgoing(topics.control, 0, None, value)


def _require_size(value: bytes) -> None:
    if len(value) > MAX_MESSAGE_BYTES:
        raise InputError(f"an edit may have at most {MAX_MESSAGE_BYTES:,} bytes; send it in parts")


def acknowledgement(
    topics: Topics,
    identity: str,
    revision: int | None = None,
    cause: str = "",
    warnings: Sequence[str] = (),
) -> Outgoing:
    """The job's answer: the revision in which an edit took effect, or why it did not."""
    result: dict[str, Any] = {"status": "applied", "revision": revision}
    if cause:
        result = {"status": "rejected", "cause": cause[:_LONGEST_TEXT]}
    elif warnings:
        result["warning"] = "; ".join(warnings)[:_LONGEST_TEXT]
    value = msgspec.json.encode({"ack": identity[:_LONGEST_TEXT], **result})
    return Outgoing(topics.control, 0, None, value)
