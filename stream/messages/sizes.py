"""Refuse, before it is decided, a record whose answers the topics could not take.

Such a transaction would fail at each attempt, and block its partition for good.
"""

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.messages.json import Message

DEFAULT_LIMIT_BYTES = 1_000_000
# What a record takes besides its key and its content: headers, framing, and an Arrow schema.
OVERHEAD_BYTES = 2000
# No answer is more than so many times as long as its request.
MOST_GROWTH = 48
# Each of these takes a record of its own, and all must fit into one transaction's time.
MOST_BAD_ROWS = 10_000
MOST_HOLDS = 100_000
_ROW_BYTES = 130  # of a use in an Arrow answer, with every period and besides its names
_RELEASE_BYTES = 200  # of a use in a hold's outcome, besides its name


def check_json(message: Message, key: bytes | None, problem: ProblemSpec, limit: int) -> None:
    """The id is both the key and a field of an answer."""
    name = len(msgspec.json.encode([message.id, message.settle, message.void]))
    released = _RELEASE_BYTES if problem.has_holds else 0
    options = (len(msgspec.json.encode(x)) + released * len(x.use) for x in message.options or ())
    bills = len(msgspec.json.encode(message.use)) + _RELEASE_BYTES * len(message.use or ())
    _require(max(len(key or b""), name) + name + max(options, default=bills), limit)


def check_arrow(
    requests: NamedBatch, bad_rows: int, key: bytes | None, problem: ProblemSpec, limit: int
) -> None:
    """An answer can be split between requests, but not within one."""
    batch = requests.batch
    if bad_rows > MOST_BAD_ROWS:
        raise InputError(f"{bad_rows:,} requests are bad, over the limit of {MOST_BAD_ROWS:,}")
    if problem.has_holds and batch.size > MOST_HOLDS:
        raise InputError(f"with holds, a message may have at most {MOST_HOLDS:,} requests")
    names = 2 * _longest(requests.ids) + _longest(requests.options)
    row = names + (_RELEASE_BYTES if problem.has_holds else _ROW_BYTES)
    uses = int(np.diff(batch.use_start).max(initial=1))
    # Only a message of many uses is worth a look at all the resources' names.
    resource = max(len(name.encode()) for name in problem.names) if uses > 100 else 0
    _require(len(key or b"") + uses * (row + resource), limit)


def _longest(names: pa.Array) -> int:
    plain = names.dictionary if pa.types.is_dictionary(names.type) else names
    return int(pc.max(pc.binary_length(plain)).as_py() or 0)


def _require(size: int, limit: int) -> None:
    if size + OVERHEAD_BYTES > limit:
        raise InputError(
            f"its answer could take {size + OVERHEAD_BYTES:,} bytes, and the topics take "
            f"{limit:,}: shorten its key and names, or raise max.message.bytes"
        )
