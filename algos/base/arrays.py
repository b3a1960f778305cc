"""Names for the array types that the rest of the code passes around."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.base.jit import inline

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.int32]
Flags = NDArray[np.bool_]
# A structured array, and one element of it. Their fields are not known to the type checker.
Records = Any
Record = Any

CACHE_LINE = 64


class _Room(np.ndarray[Any, Any]):
    """Bytes that an array lies in, of which so many are in use."""

    begin = used = 0


def aligned(size: int, dtype: np.dtype[Any]) -> Records:
    """Zeroed records that start on a line of the processor's cache, and so span the fewest."""
    room = np.zeros(size * dtype.itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(size, dtype, room, -room.ctypes.data % CACHE_LINE)


def grown(records: Records, size: int) -> Records:
    """The same rows, followed by zeroed ones up to this size. The old array is not to be kept.

    Room is set aside as a list does it, so that growing by one row takes constant time on average.
    """
    if len(records) == size:
        return records
    shape = (size, *records.shape[1:])
    room = records.base
    needed = records.itemsize * math.prod(shape)
    own = isinstance(room, _Room) and room.used == records.nbytes and records.flags.c_contiguous
    if not own or room.begin + needed > len(room):
        room = _Room(needed + records.nbytes // 2 + CACHE_LINE, np.uint8)
        room[:], room.begin = 0, -room.ctypes.data % CACHE_LINE
        np.ndarray(records.shape, records.dtype, room, room.begin)[:] = records
    room.used = needed
    return np.ndarray(shape, records.dtype, room, room.begin)


def with_room(records: Records, size: int) -> Records:
    """The same array if it has so many rows, or else a longer copy that ends in zeroed ones."""
    if len(records) >= size:
        return records
    longer = np.zeros(size + size // 2, records.dtype)
    longer.view(np.uint8)[: records.nbytes] = records.view(np.uint8)
    return longer


def sums(index: Ints | Indices, values: Floats, size: int) -> Floats:
    """The sum of the values at each index from 0 to size."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def quotient(amounts: Floats, divisors: Floats) -> Floats:
    """Each amount over its divisor, or zero where there is nothing to divide by."""
    return np.divide(amounts, divisors, np.zeros(np.shape(amounts)), where=divisors > 0)


@inline
def mix(mark: np.uint64, bits: np.uint64) -> np.uint64:
    """A step of SplitMix64."""
    mark = (mark ^ bits) + np.uint64(0x9E3779B97F4A7C15)
    mark = (mark ^ (mark >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mark = (mark ^ (mark >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mark ^ (mark >> np.uint64(31))
