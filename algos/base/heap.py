"""A compiled binary min-heap in an array. Row 0 holds its size, and its owner sees to its room."""

import numpy as np

from shadowprice.algos.base.arrays import Record, Records
from shadowprice.algos.base.jit import either, inline, kernel

ENTRY = np.dtype([("key", "i8"), ("turn", "i8"), ("value", "i8")])  # ordered by key, then turn


def empty_heap() -> Records:
    """One with no entries, and no room."""
    return np.zeros(1, ENTRY)


@either
def heap_size(heap: Records) -> int:
    """How many entries it has."""
    return int(heap[0]["value"])


@inline
def has_due(heap: Records, limit: float) -> bool:
    """Whether its least key is within a limit."""
    return bool(heap_size(heap) > 0 and heap[1].key <= limit)


@kernel
def push(heap: Records, key: int, turn: int, value: int) -> None:
    """Add an entry."""
    heap[0].value += 1
    at = heap[0].value
    while at > 1 and _precedes(key, turn, heap[at // 2]):
        heap[at] = heap[at // 2]
        at //= 2
    heap[at].key = key
    heap[at].turn = turn
    heap[at].value = value


@kernel
def pop(heap: Records) -> None:
    """Drop the least entry, which is row 1."""
    last = heap[heap[0].value]
    heap[0].value -= 1
    size = heap[0].value
    at = 1
    while 2 * at <= size:
        child = 2 * at
        if child < size and _precedes(heap[child + 1].key, heap[child + 1].turn, heap[child]):
            child += 1
        if _precedes(last.key, last.turn, heap[child]):
            break
        heap[at] = heap[child]
        at = child
    heap[at] = last


@inline
def _precedes(key: int, turn: int, other: Record) -> bool:
    return bool(key < other.key or (key == other.key and turn < other.turn))
