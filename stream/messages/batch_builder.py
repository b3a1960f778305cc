"""Single requests as batches, written one after another into arrays that are allocated rarely."""

from collections.abc import Mapping
from itertools import repeat
from struct import pack, pack_into

import numpy as np

from shadowprice.algos.base.batch import UNKNOWN, Batch
from shadowprice.stream.messages.json import Option

_REQUESTS = 2048
_OPTIONS = 16_384
_USES = 131_072


class BatchBuilder:
    """What has been written never changes, so views of it can be kept."""

    def __init__(self, options: int = 0, uses: int = 0) -> None:
        self._options = max(options, _OPTIONS)
        self._uses = max(uses, _USES)
        self._all = Batch(
            np.zeros(_REQUESTS + 1, np.int64),
            np.empty(self._options),
            np.zeros(self._options + 1, np.int64),
            np.empty(self._uses, np.int32),
            np.empty(self._uses),
            np.empty(_REQUESTS),
        )
        self._raw = [array.data.cast("B") for array in self._all[1:5]]
        self._names: list[str] = []
        self._index: Mapping[str, int] = {}
        self._positions = b""
        self._request = self._option = self._use = self._taken = 0

    def write(
        self, options: list[Option], time: float, user: int, index: Mapping[str, int]
    ) -> Batch | None:
        """A batch of this one request, or None if there is no room for it."""
        names: list[str] = []
        amounts: list[float] = []
        rewards = []
        ends = []
        end = use = self._use
        for option in options:
            used = option.use
            names += used
            amounts += used.values()
            rewards.append(option.reward)
            ends.append(end := end + len(used))
        request = self._request
        first = self._option
        count = len(options)
        uses = len(names)
        if request == _REQUESTS or first + count > self._options or use + uses > self._uses:
            return None
        option_start, reward, use_start, resource, amount, times, _, _ = self._all
        raw = self._raw
        # Dense requests name the same resources time after time.
        if names != self._names or index is not self._index:
            positions = map(index.get, names, repeat(UNKNOWN))
            self._names = names
            self._index = index
            self._positions = pack(f"{uses}i", *positions)
        pack_into(f"{count}d", raw[0], 8 * first, *rewards)
        pack_into(f"{count}q", raw[1], 8 * first + 8, *ends)
        raw[2][4 * use : 4 * end] = self._positions
        pack_into(f"{uses}d", raw[3], 8 * use, *amounts)
        option_start[request + 1] = self._option = first + count
        times[request] = time
        self._request = request + 1
        self._use = use + uses
        starts = option_start[request : request + 2]
        arrays = starts, reward, use_start, resource, amount, times[request : request + 1]
        return Batch(*arrays, np.array([user])) if user else Batch(*arrays)

    def forget_names(self) -> None:
        """The index has changed in place."""
        self._index = {}

    def take(self, but_last: bool = False) -> Batch:
        """The requests written since the last call."""
        begin = self._taken
        self._taken = self._request
        return self._all.slice(begin, self._request - but_last)
