"""The large parts of a folder's snapshots that seldom change: the history, and the sample's blocks.

Each is written once, to a file that is named after its content. A snapshot holds only that name.
"""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.atomic import atomic_path
from shadowprice.stream.base.serialization import pack, unpack

_LEAST_BYTES = 100_000  # a smaller part stays in its snapshot


class _Shelved(NamedTuple):
    array: object  # one of the part's own, which is never written to and so tells it from others
    name: str


class Shelf:
    """The parts beside the snapshots of one folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._latest: dict[int, _Shelved] | None = None  # by the id of that array

    def shelved(self, captured: Mapping[str, Any]) -> dict[str, Any]:
        """Write the parts that are new, and give the capture with names in their places."""
        earlier = self._latest or {}
        latest = {}

        def name_of(part: Any, requests: Mapping[str, Any]) -> Any:
            if sum(column.nbytes for column in requests.values()) < _LEAST_BYTES:
                return part
            array = requests["resource"]
            latest[id(array)] = earlier.get(id(array)) or _Shelved(array, self._write(part))
            return latest[id(array)].name

        history = captured["history"]
        sample = captured["sample"]
        blocks = {key: name_of(block, block) for key, block in sample["blocks"].items()}
        history = history and name_of(history, history[0])
        self._latest = latest
        return {**captured, "history": history, "sample": {**sample, "blocks": blocks}}

    def _write(self, part: object) -> str:
        content = pack(part)
        name = _name_of(content)
        with atomic_path(self._folder / name) as draft, draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        return name

    def sweep(self) -> None:
        """Remove the parts that the latest snapshot does without. It must have been adopted."""
        if self._latest is None:
            return
        names = {each.name for each in self._latest.values()}
        for path in (*self._folder.glob("part-*.bin"), *self._folder.glob(".part-*.bin")):
            if path.name not in names:
                path.unlink(missing_ok=True)


def unshelve(captured: dict[str, Any], folder: Path) -> None:
    """Put the parts in this folder back in the places of their names."""
    captured["history"] = _read(captured["history"], folder)
    blocks = captured["sample"].get("blocks", {})
    for key, block in blocks.items():
        blocks[key] = _read(block, folder)


def _read(part: object, folder: Path) -> object:
    if not isinstance(part, str):
        return part
    path = folder / Path(part).name
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: a part of a snapshot cannot be read: {error.strerror}") from None
    if _name_of(content) != part:
        raise InputError(f"{path} is damaged: its content has changed")
    return unpack(str(path), content)


def _name_of(content: bytes) -> str:
    return f"part-{hashlib.sha256(content).hexdigest()[:32]}.bin"
