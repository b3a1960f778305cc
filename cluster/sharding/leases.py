"""The dual's record of one book: what each shard has charged, and how far it may go.

    pool = budget − adjusted + Σ released − Σ lease

A lease rises only out of the pool, and counts from the moment it is granted. It falls only when
the shard reports the lower one. So the leases on record are never below the real ones, whichever
messages are lost, and no budget can be exceeded.
"""

from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints, grown
from shadowprice.algos.base.jit import either, kernel
from shadowprice.algos.core.ledger import ADJUSTED, BUDGET, CHARGED, LARGEST, LEASE, RELEASED
from shadowprice.algos.model.resource import UNLIMITED


class Leases:
    """`total`, in every call, is the dual's own book: the sum over all shards."""

    def __init__(self, shards: int, size: int, moment: int) -> None:
        self.accounts = [np.zeros((size, LARGEST), np.int64) for _ in range(shards)]
        self.lent = np.zeros(size, np.int64)
        self.changed_at = np.full(size, moment, np.int64)
        self.largest = np.zeros(size, np.int64)  # charge; the total's also counts refused loans

    def grow(self, size: int) -> None:
        """Make room for added resources."""
        self.accounts = [grown(account, size) for account in self.accounts]
        self.lent = grown(self.lent, size)
        self.changed_at = grown(self.changed_at, size)
        self.largest = grown(self.largest, size)

    def record(self, total: Ints, shard: int, at: Ints, counts: Ints, moment: int) -> None:
        """Take a shard's word for its counts and leases."""
        _record(total, self.lent, self.accounts[shard], at, counts, self.changed_at, moment)
        self.largest[at] = np.maximum(self.largest[at], counts[:, LARGEST])

    def clear(self, total: Ints, shard: int, moment: int) -> None:
        """Forget a shard's counts, before it reports them whole."""
        size = len(self.lent)
        self.record(total, shard, np.arange(size), np.zeros((size, BUDGET), np.int64), moment)

    def renew(self, total: Ints, shard: int, at: Ints, shares: Floats) -> Ints:
        """Leases that give a shard about these shares of what is left, and what is left."""
        out = np.empty((len(at), 2), np.int64)
        _renew(total, self.lent, self.accounts[shard], at, shares, out)
        return out

    def loan(self, total: Ints, shard: int, at: Ints, wants: Ints, moment: int) -> Ints:
        """Leases that give a shard the room it wants, as far as the pool goes, and what is left."""
        account = self.accounts[shard]
        pool = np.maximum(_left(total[at].T) + total[at, CHARGED] - self.lent[at], 0)
        needed = np.maximum(account[at, CHARGED] + wants - account[at, LEASE], 0)
        given = np.minimum(needed, pool)
        # Scraps stay in the pool. Lent out, they would never add up to the last charge that fits.
        room = account[at, LEASE] - account[at, CHARGED] + given
        given[room < np.minimum(wants, self.largest[at])] = 0
        account[at, LEASE] += given
        self.lent[at] += given
        # Leases too small for what was refused are called in, so that it fits the next time.
        refused = at[given < needed]
        left = _left(total.T)
        wanted = np.minimum(wants[given < needed], left[refused])
        total[refused, LARGEST] = np.maximum(total[refused, LARGEST], wanted)
        self.changed_at[refused] = moment
        return np.stack([account[at, LEASE], np.maximum(left[at], 0)], axis=1)


@either
def _left(counts: Ints) -> Any:
    return counts[BUDGET] - counts[ADJUSTED] - counts[CHARGED] + counts[RELEASED]


@kernel
def _record(
    total: Ints, lent: Ints, account: Ints, at: Ints, counts: Ints, changed_at: Ints, moment: int
) -> None:
    for row, resource in enumerate(at):
        for column in range(LEASE):
            if counts[row, column] != account[resource, column]:
                total[resource, column] += counts[row, column] - account[resource, column]
                account[resource, column] = counts[row, column]
                changed_at[resource] = moment
        lent[resource] += counts[row, LEASE] - account[resource, LEASE]
        account[resource, LEASE] = counts[row, LEASE]
        total[resource, LARGEST] = max(total[resource, LARGEST], counts[row, LARGEST])


@kernel
def _room_to_lend(counts: Ints, left: int, share: float) -> int:
    """A share of what is left. One that may not cover a charge stays in the pool, for any shard."""
    room = int(left * share)
    largest = counts[LARGEST]
    is_scrap = room < largest or (largest == 0 and counts[BUDGET] < UNLIMITED)
    return 0 if is_scrap and share < 1 else room


@kernel
def _renew(total: Ints, lent: Ints, account: Ints, at: Ints, shares: Floats, out: Ints) -> None:
    for row, resource in enumerate(at):
        left = max(_left(total[resource]), 0)
        pool = _left(total[resource]) + total[resource, CHARGED] - lent[resource]
        charged = account[resource, CHARGED]
        lease = account[resource, LEASE]
        target = _room_to_lend(total[resource], left, shares[row]) if pool >= 0 else 0
        if lease - charged > target + target // 2:
            lease = charged + target
        elif lease - charged < target // 2:
            given = min(charged + target - lease, pool)
            lease += given
            account[resource, LEASE] = lease
            lent[resource] += given
        out[row, 0] = lease
        out[row, 1] = left
