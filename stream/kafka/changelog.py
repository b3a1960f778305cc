"""State of any size in a compacted topic: a snapshot, then small changes, then a new snapshot.

A changelog's records have the keys `NAME/0`, `NAME/1` and so on. Each snapshot starts a generation
and uses the keys again from 0, so compaction bounds the topic and no tombstone is needed. An entry
too large for one record takes several, which one transaction writes together.
"""

import struct
import zlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pyarrow as pa

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.base.serialization import pack, require_version, unpack

VERSION = 3
Record = tuple[bytes, bytes]  # key and value

_HEADER = struct.Struct(">BQ?")  # version, generation, whether the entry ends here
_CHUNK_BYTES = 500_000
_ZSTD = pa.Codec("zstd", 1)
_ZSTD_MARK = bytes.fromhex("28b52ffd")
# By their bytes. A snapshot holds its writer up, so it must be rare; recovery reads all changes.
_CHANGES_A_SNAPSHOT = 3
_MOST_CHANGES = 200
_LEAST_CHANGE_BYTES = 50_000


class _Chunk(NamedTuple):
    ends_entry: bool
    data: bytes


class Changelog:
    """One writer's end. Its first entry is a snapshot."""

    def __init__(self, name: str, generation: int) -> None:
        self._name = name
        self._generation = generation
        self._slot = 0
        self._changes = 0  # since the snapshot
        self._room = 0  # bytes of changes until the next snapshot

    def snapshot(self, entry: object) -> list[Record]:
        """The records that replace everything before them."""
        data = _compressed(entry)
        self._generation += 1
        self._slot = 0
        self._changes = 0
        self._room = max(_CHANGES_A_SNAPSHOT * len(data), _LEAST_CHANGE_BYTES)
        return self._records(data)

    def change(self, entry: object, whole: Callable[[], object]) -> list[Record]:
        """The records of a change, or of a new snapshot once the changes have no more room."""
        data = _compressed(entry)
        self._room -= len(data)
        self._changes += 1
        too_many = self._changes > _MOST_CHANGES and self._room < _LEAST_CHANGE_BYTES
        if self._room < 0 or too_many:
            return self.snapshot(whole())
        return self._records(data)

    def _records(self, data: bytes) -> list[Record]:
        records = []
        for begin in range(0, len(data), _CHUNK_BYTES):
            end = begin + _CHUNK_BYTES
            header = _HEADER.pack(VERSION, self._generation, end >= len(data))
            records.append((f"{self._name}/{self._slot}".encode(), header + data[begin:end]))
            self._slot += 1
        return records


class Changelogs:
    """Every changelog of a topic, from its committed records in order."""

    def __init__(self, place: str, records: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        self._place = place
        self._chunks: dict[str, dict[int, dict[int, _Chunk]]] = {}  # by name, generation and slot
        self.extend(records)

    def extend(self, records: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        """Take in the topic's next records."""
        place = self._place
        for key, value in records:
            name, _, slot = (key or b"").decode(errors="replace").rpartition("/")
            if not slot.isdecimal() or not value or len(value) < _HEADER.size:
                raise InputError(f"{place} holds a record that is not ours, with key {key!r}")
            version, generation, ends = _HEADER.unpack_from(value)
            require_version(place, version, VERSION)
            generations = self._chunks.setdefault(name, {})
            generations.setdefault(generation, {})[int(slot)] = _Chunk(ends, value[_HEADER.size :])
            # A reader may stop in the middle of the newest snapshot, so one more is kept.
            if len(generations) > 2:
                del generations[min(generations)]

    def entries(self, name: str) -> list[Any]:
        """The latest whole snapshot and the changes since, or nothing for a new changelog."""
        for _, chunks in sorted(self._chunks.get(name, {}).items(), reverse=True):
            entries = []
            parts = []
            slot = 0
            while slot in chunks:
                parts.append(chunks[slot].data)
                if chunks[slot].ends_entry:
                    entries.append(unpack(f"{self._place}, {name}", self._inflated(name, parts)))
                    parts = []
                slot += 1
            if entries:
                return entries
        if name in self._chunks:
            raise InputError(f"{self._place} has lost the start of {name}; restore the topic")
        return []

    def continued(self, name: str) -> Changelog:
        """A writer that carries on after these records."""
        return Changelog(name, max(self._chunks.get(name, ()), default=0))

    def _inflated(self, name: str, parts: list[bytes]) -> bytes:
        data = b"".join(parts)
        try:
            if not data.startswith(_ZSTD_MARK):
                return zlib.decompress(data)  # as versions 1 and 2 wrote it
            return bytes(pa.CompressedInputStream(pa.BufferReader(data), "zstd").read())
        except (zlib.error, OSError) as error:
            raise InputError(f"{self._place}, {name} is damaged: {error}") from None


def _compressed(entry: object) -> bytes:
    return bytes(_ZSTD.compress(pack(entry)))
