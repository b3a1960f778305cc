"""The library's calls as the messages that they stand for. It imports nothing heavy."""

import math
from collections.abc import Mapping
from typing import Any, Self

from shadowprice.algos.base.native import native
from shadowprice.stream.messages.types import Settlement


class EventOutcome(str):
    """An outcome such as `settled`. Its `record` has the keys of the settlement's message."""

    record: Settlement

    @classmethod
    def of(cls, record: Settlement) -> Self:
        """The outcome in a record."""
        outcome = cls(record["outcome"])
        outcome.record = record
        return outcome


def edit_of(resource: object, keys: Mapping[str, Any]) -> dict[str, Any]:
    """The edit that a call of `set` stands for."""
    edit = dict(keys)
    if resource is not None:
        edit["resource"] = resource
    plain: dict[str, Any] = native("the edit", edit)
    return plain


def adjustment_keys(amount: object, time: object, user: object, identity: object) -> dict[str, Any]:
    """The keys that a call of `adjust` stands for."""
    keys = {"adjust": amount, "time": time, "id": identity}
    # Receipts of earlier releases have the checksum of an adjustment without this key.
    return keys if user is None else keys | {"user": user}


def edits_of(resources: Mapping[str, Any], add: bool) -> dict[str, Any]:
    """The edit that a call of `set_many` stands for, given each resource's budget or keys."""
    edits = []
    for name, given in resources.items():
        keys = given if isinstance(given, Mapping) else {"budget": given}
        edits.append(edit_of(name, {**keys, "add": add}))
    return {"edits": edits}


def without_infinities(edit: Mapping[str, Any]) -> dict[str, Any]:
    """An edit, or a list of `edits`, as JSON can carry it: with "inf" for no limit."""
    result = {key: "inf" if value == math.inf else value for key, value in edit.items()}
    if isinstance(edit.get("edits"), list):
        result["edits"] = [
            without_infinities(each) if isinstance(each, Mapping) else each
            for each in edit["edits"]
        ]
    return result
