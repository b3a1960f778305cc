"""A batch together with the names that its decisions need, and the limits on a request."""

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from shadowprice.algos.arrays import Ints
from shadowprice.algos.batch import MAX_OPTIONS as MAX_OPTIONS
from shadowprice.algos.batch import Batch, concatenate

MAX_MESSAGE_BYTES = 900_000
MAX_NESTING = 32
# Squares and sums of rewards and amounts must stay finite.
MAX_NUMBER = 1e100


class Requests(NamedTuple):
    """Named requests. `options` lines up with `batch.reward`."""

    batch: Batch
    ids: pa.Array  # strings, one for each request
    options: pa.Array  # strings, plain or dictionary-encoded, one for each option

    def slice(self, begin: int, end: int) -> "Requests":
        """A view of some adjacent requests."""
        return Requests(self.batch.slice(begin, end), self.ids[begin:end], self.options)

    def take(self, requests: Ints) -> "Requests":
        """A compact copy of these requests, in this order."""
        options = self.options.take(self.batch.options_of(requests))
        return Requests(self.batch.take(requests), self.ids.take(requests), options)


def join(parts: Sequence[Requests]) -> Requests:
    """One compact copy of several pieces, or an empty piece of none."""
    nothing = pa.array([], pa.string())
    options = (
        part.options[part.batch.option_start[0] : part.batch.option_start[-1]] for part in parts
    )
    return Requests(
        concatenate([part.batch for part in parts]),
        pa.concat_arrays([nothing, *(part.ids.cast(pa.string()) for part in parts)]),
        pa.concat_arrays([nothing, *(names.cast(pa.string()) for names in options)]),
    )
