"""Many strings with no Python object for each, and a table that numbers the distinct ones."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.base.arrays import Ints, with_room
from shadowprice.algos.base.batch import offsets
from shadowprice.algos.base.digest import of_span
from shadowprice.algos.base.jit import inline, kernel

Bytes = NDArray[np.uint8]

MISSING = -1
_LOW_BITS = 2**32 - 1


class Texts:
    """String i is the UTF-8 of `data[starts[i]:starts[i + 1]]`."""

    __slots__ = ("data", "starts")

    def __init__(self, data: Bytes, starts: Ints) -> None:
        self.data = data
        self.starts = starts

    @classmethod
    def of(cls, strings: "Sequence[str] | Texts") -> "Texts":
        """The same strings."""
        if isinstance(strings, Texts):
            return strings
        joined = "".join(strings)
        data = np.frombuffer(bytearray(joined, "utf-8"), np.uint8)
        if len(strings) == 1:  # which takes a fifth of the time
            return cls(data, np.array([0, len(data)]))
        lengths = map(len, strings if joined.isascii() else map(str.encode, strings))
        return cls(data, offsets(np.fromiter(lengths, np.int64, len(strings))))

    @classmethod
    def join(cls, parts: "Sequence[Texts]") -> "Texts":
        """One copy of several, of which there is at least one."""
        data = np.concatenate([part.data[part.starts[0] : part.starts[-1]] for part in parts])
        return cls(data, offsets(np.concatenate([np.diff(part.starts) for part in parts])))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, at: int) -> str:
        return self.data[self.starts[at] : self.starts[at + 1]].tobytes().decode()

    def take(self, positions: Ints) -> "Texts":
        """A compact copy of these strings, in this order."""
        starts = offsets(self.starts[positions + 1] - self.starts[positions])
        data = np.empty(starts[-1], np.uint8)
        _gather(self.data, self.starts, positions, data)
        return Texts(data, starts)

    def encoded(self) -> list[bytes]:
        """Each string as bytes."""
        data = self.data[self.starts[0] : self.starts[-1]].tobytes()
        return [data[a:b] for a, b in pairwise((self.starts - self.starts[0]).tolist())]

    def tolist(self) -> list[str]:
        """Each string as Python's own."""
        return list(map(bytes.decode, self.encoded()))


Ids = Callable[[], Sequence[str] | Texts]  # of a batch's requests, made only if they are needed


class Interner:
    """Numbers distinct strings from 0, as they first come. It forgets none."""

    def __init__(self) -> None:
        self.size = 0
        self._used = 0  # bytes
        self._data = np.zeros(0, np.uint8)
        self._starts = np.zeros(1, np.int64)
        # Open addressing. A cell has 32 bits of a string's digest, and then its number plus 1.
        self._cells = np.zeros(16, np.int64)

    @property
    def texts(self) -> Texts:
        """The strings so far, by their numbers."""
        return Texts(self._data, self._starts[: self.size + 1])

    def add(self, texts: Texts) -> Ints:
        """The number of each string, which is a new one if it had none."""
        self._reserve(len(texts), texts.starts.item(-1) - texts.starts.item(0))
        numbers = self._numbers(texts, adding=True)
        self._used = self._starts.item(self.size)
        return numbers

    def find(self, texts: Texts) -> Ints:
        """The number of each string, or MISSING."""
        return self._numbers(texts, adding=False)

    def _numbers(self, texts: Texts, adding: bool) -> Ints:
        numbers = np.empty(len(texts), np.int64)
        table = self._cells, self._data, self._starts, self.size
        self.size = _look_up(*table, texts.data, texts.starts, numbers, adding)
        return numbers

    def _reserve(self, count: int, length: int) -> None:
        self._data = with_room(self._data, self._used + length)
        self._starts = with_room(self._starts, self.size + count + 1)
        if 3 * (self.size + count) > 2 * len(self._cells):
            cells = np.zeros(1 << (2 * (self.size + count)).bit_length(), np.int64)
            _rehash(self._cells, cells)
            self._cells = cells


@kernel
def _gather(data: Bytes, starts: Ints, positions: Ints, out: Bytes) -> None:
    end = 0
    for position in positions:
        for at in range(starts[position], starts[position + 1]):
            out[end] = data[at]
            end += 1


@kernel
def _look_up(
    cells: Ints,
    known: Bytes,
    known_starts: Ints,
    size: int,
    data: Bytes,
    starts: Ints,
    numbers: Ints,
    adding: bool,
) -> int:
    """Fill in `numbers`, and give the table's new size."""
    # The digests come first, so that the processor can wait for several cells at once.
    for row in range(len(numbers)):
        numbers[row] = of_span(data, starts[row], starts[row + 1]) >> 32
    for row, digest in enumerate(numbers):
        text = data[starts[row] : starts[row + 1]]
        at = _cell_of(cells, known, known_starts, text, digest)
        if adding and not cells[at]:
            begin = known_starts[size]
            for offset, byte in enumerate(text):
                known[begin + offset] = byte
            size += 1
            known_starts[size] = begin + len(text)
            cells[at] = digest << 32 | size
        numbers[row] = (cells[at] & _LOW_BITS) - 1
    return size


@inline
def _cell_of(cells: Ints, known: Bytes, known_starts: Ints, text: Bytes, digest: Any) -> int:
    """The cell of a string, or the empty one that it would take."""
    at = digest & (len(cells) - 1)
    while cells[at]:
        if cells[at] >> 32 == digest:
            end = cells[at] & _LOW_BITS
            if _equal(known[known_starts[end - 1] : known_starts[end]], text):
                break
        at = (at + 1) & (len(cells) - 1)
    return int(at)


@inline
def _equal(one: Bytes, other: Bytes) -> bool:
    same = 0
    while same < min(len(one), len(other)) and one[same] == other[same]:
        same += 1
    return same == len(one) == len(other)


@kernel
def _rehash(old: Ints, new: Ints) -> None:
    for cell in old:
        if cell:
            at = (cell >> 32) & (len(new) - 1)
            while new[at]:
                at = (at + 1) & (len(new) - 1)
            new[at] = cell


NO_TEXTS = Texts.of([])
