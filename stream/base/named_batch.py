"""A batch with the ids of its requests and options, its decisions, and the limits on a request."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from shadowprice.algos.base import reasons
from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import Batch, concatenate
from shadowprice.algos.base.texts import NO_TEXTS, Texts
from shadowprice.stream.base.digests import digests

MAX_MESSAGE_BYTES = 900_000
# Squares and sums of rewards and amounts must stay finite.
MAX_NUMBER = 1e100

DECISIONS_SCHEMA = pa.schema(
    {"request": pa.string(), "option": pa.string(), "reward": pa.float64(), "reason": pa.string()}
)
_REASONS = pa.array([reasons.NAMES.get(-code) for code in range(1 - min(reasons.NAMES))])


class NamedBatch(NamedTuple):
    """Named requests. `options` lines up with `batch.reward`."""

    batch: Batch
    ids: pa.Array  # strings, one for each request
    options: pa.Array  # strings, plain or dictionary-encoded, one for each option
    users: pa.Array | None = None  # the strings behind `batch.user`, null where there is none

    def slice(self, begin: int, end: int) -> "NamedBatch":
        """A view of some adjacent requests."""
        users = None if self.users is None else self.users[begin:end]
        return NamedBatch(self.batch.slice(begin, end), self.ids[begin:end], self.options, users)

    def take(self, requests: Ints) -> "NamedBatch":
        """A compact copy of these requests, in this order."""
        options = self.options.take(self.batch.options_of(requests))
        users = None if self.users is None else self.users.take(requests)
        return NamedBatch(self.batch.take(requests), self.ids.take(requests), options, users)

    def id_texts(self) -> Texts:
        """A copy of the requests' ids."""
        ids = self.ids.cast(pa.large_string())
        if not len(ids):
            return NO_TEXTS
        _, starts, data = ids.buffers()
        starts = np.frombuffer(starts, np.int64, len(ids) + 1, 8 * ids.offset)
        text = np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]]
        return Texts(text.copy(), starts - starts[0])

    def with_users(self, users: pa.Array) -> "NamedBatch":
        """The same requests, made by these users. A null or an empty string is nobody."""
        users = users.cast(pa.string())
        return self._replace(batch=self.batch._replace(user=digests(users)), users=users)


def join(parts: Sequence[NamedBatch]) -> NamedBatch:
    """One compact copy of several batches, or an empty batch of none."""
    nothing = pa.array([], pa.string())
    options = (
        part.options[part.batch.option_start[0] : part.batch.option_start[-1]] for part in parts
    )
    users = [pa.nulls(len(x.ids), pa.string()) if x.users is None else x.users for x in parts]
    return NamedBatch(
        concatenate([part.batch for part in parts]),
        pa.concat_arrays([nothing, *(part.ids.cast(pa.string()) for part in parts)]),
        pa.concat_arrays([nothing, *(names.cast(pa.string()) for names in options)]),
        pa.concat_arrays(users) if any(part.users is not None for part in parts) else None,
    )


def decisions_table(requests: NamedBatch, choice: Ints) -> pa.Table:
    """A row for each request, given its option's position or the reason that it has none."""
    chosen = choice >= 0
    reward = np.zeros(len(choice))
    reward[chosen] = requests.batch.reward[choice[chosen]]
    option = requests.options.take(pa.array(choice, mask=~chosen))
    if pa.types.is_dictionary(option.type):
        option = option.dictionary_decode()
    reason = _REASONS.take(np.maximum(-choice, 0))
    return pa.table([requests.ids, option, pa.array(reward), reason], schema=DECISIONS_SCHEMA)
