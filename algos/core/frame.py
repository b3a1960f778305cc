"""The tables that the compiled loop works on, and that every policy sees."""

from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats, Records
from shadowprice.algos.core.ledger import spent
from shadowprice.algos.core.user_table import UserTable

RULE = np.dtype(
    [
        ("resolution", "f8"),  # ticks in one of the user's units
        ("start", "f8"),  # of the flight; never, while paused
        ("end", "f8"),
        ("hold_seconds", "f4"),
        ("asap", "?"),
        ("flighted", "?"),  # it has a start or an end
        ("per_user", "?"),  # it has a user cap
    ],
    align=True,
)
WINDOW = np.dtype([("key", "i8"), ("start", "f8"), ("end", "f8")])
# What was in the way of a request: a kind of obstacle, and the time until which it is.
REFUSAL = np.dtype([("resource", "i8"), ("kind", "i8"), ("until", "f8")])
LOOP_STATE = np.dtype(
    [
        ("reward", "f8"),
        ("skipped", "i8"),  # options that named an unknown resource
        # The loop returns before a request that would pass one of these.
        ("stop_requests", "f8"),
        ("stop_time", "f8"),
        ("window_start", "f8"),  # the span in which all its books apply
        ("window_end", "f8"),
        ("window_requests", "f8"),  # and the count until which they do
        # One more than the position of a resource that there is something to say about, or 0.
        ("rounded", "i8"),  # rounding has raised its charges by over 1%
        ("anonymous", "i8"),  # it has a user cap, and was charged for a request with no user
        ("refusals_wanted", "i8"),  # how many more of them are to be noted
        ("lag", "f8"),  # the job's requests between two exchanges of one shard
        ("stake", "f8"),  # the latest request's largest |reward|, if `relative`
        ("seed", "u8"),  # of the lots that break ties, so that shards draw different ones
        ("must_choose", "?"),
        # Whether to look a request's rewards over first. If it must choose, its worst counts as 0.
        ("relative", "?"),
        ("spreads_ties", "?"),
        ("is_shard", "?"),  # if so, the dual leads its prices
    ],
    align=True,
)


class Frame(NamedTuple):
    """What every policy sees. `loop` and `clock` hold one record each."""

    loop: Records
    clock: Records
    rules: Records
    life: Records  # the lifetime book
    windows: Records  # the open one of each period with caps, shortest first
    capped: tuple[Records, ...]  # the book of each of those, and then blanks to a fixed length
    charged: tuple[Records, ...]  # the same, but for the request's own time if that is astray
    users: UserTable
    surplus: Floats  # of each option of the latest request
    refusals: Records

    def spend(self) -> Floats:
        """What each resource has spent or holds, in the user's units."""
        result: Floats = spent(self.life) / self.rules["resolution"]
        return result
