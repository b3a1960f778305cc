"""From the names of resources in a log to their positions in the problem."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from functools import partial
from itertools import chain, repeat
from typing import Literal, cast

import numpy as np
import pyarrow as pa

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Indices
from shadowprice.algos.base.batch import UNKNOWN
from shadowprice.algos.base.errors import InputError
from shadowprice.stream.tables.chunks import Place
from shadowprice.stream.tables.rows import NO_RESOURCE, codes_of
from shadowprice.stream.tables.values import extends

Unknown = Literal["error", "skip", "add"]


class ResourceIndex:
    """An index of resources, and what to do about a name that it lacks."""

    def __init__(self, index: Mapping[str, int], unknown: Unknown) -> None:
        self.index = index
        self.unknown = unknown
        self._names = pa.array([], pa.string())
        self._table = np.zeros(0, np.int32)
        self._inverse: dict[int, str] = {}

    def find(self, name: str) -> int:
        """A position or UNKNOWN. The kind of its spaces and the form of its accents don't count."""
        for spelling in _spellings(name):
            if (position := self.index.get(spelling)) is not None:
                return position
        return UNKNOWN

    def admit(self, name: str, place: Callable[[], str], cure: str = "") -> int:
        """The position that stands for a name which the index lacks."""
        if self.unknown == "add":
            return cast(MutableMapping[str, int], self.index).setdefault(name, len(self.index))
        if self.unknown == "error":
            raise InputError(
                f"{validation.unknown(place(), 'resource', name, self.index)} "
                f"(or add it to the problem, with budget inf if it has no limit{cure})"
            )
        return UNKNOWN

    def positions(self, column: pa.DictionaryArray, place: Place) -> Indices:
        """A position for each cell, with NO_RESOURCE for an empty one."""
        names = column.dictionary
        codes = codes_of(column)
        kept = len(self._names) if extends(names, self._names) else 0
        found = map(self.index.get, names[kept:].to_pylist(), repeat(UNKNOWN))
        new = np.fromiter(chain(found, [NO_RESOURCE]), np.int32)  # the last serves code -1
        self._names = names
        self._table = np.concatenate([self._table[:kept], new])
        positions = self._table.take(codes)
        strange = np.flatnonzero(positions == UNKNOWN)
        if not len(strange):
            return positions
        # A dictionary may hold names that no row uses, so only now is a name known to matter.
        firsts = np.sort(strange[np.unique(codes[strange], return_index=True)[1]])
        for row, name in zip(firsts.tolist(), names.take(codes[firsts]).to_pylist(), strict=True):
            position = self.find(name)
            if position == UNKNOWN:
                position = self.admit(name, partial(place, row))
            self._table[codes[row]] = position
        return self._table.take(codes)

    def name(self, position: int) -> str:
        """The name of the resource at a position."""
        if position not in self._inverse:
            self._inverse = {at: name for name, at in self.index.items()}
        return self._inverse[position]


def _spellings(name: str) -> Iterator[str]:
    yield name
    trimmed = name.strip()
    words = re.split("[ \xa0]", trimmed)
    for spaced in (trimmed, " ".join(words), "\xa0".join(words)):
        yield unicodedata.normalize("NFC", spaced)
        yield unicodedata.normalize("NFD", spaced)
