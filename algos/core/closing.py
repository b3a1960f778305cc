"""Book the ends of holds in the frame, where the very next decision sees them.

The books of other windows can wait for the ledger's next tally.
"""

from shadowprice.algos.base.arrays import Ints, Records
from shadowprice.algos.base.batch import ANONYMOUS
from shadowprice.algos.base.jit import kernel
from shadowprice.algos.core.frame import Frame
from shadowprice.algos.core.ledger import close_entry
from shadowprice.algos.core.user_table import amend
from shadowprice.algos.model.periods import code_of


@kernel
def book_closes(frame: Frame, keys: Ints, closes: Records) -> int:
    """Book closes until users' counts lack room. Say how many. A window that is done becomes 0.

    `keys` has a row for each of the frame's windows: the key of its book in `capped`, and of that
    in `charged`. A book that the ledger has forgotten has 0.
    """
    leased = frame.loop[0].is_shard
    for done, close in enumerate(closes):
        if close.user != ANONYMOUS and close.released and len(frame.users.limits):
            if frame.users.head[0].room <= 0:
                return done
            amend(frame.users, close.user, close.resource, close.time, -close.released)
        close_entry(frame.life[close.resource], close, leased)
        for slot, window in enumerate(frame.windows):
            code = code_of(window.key)
            key = close.windows[code]
            if key and key in (keys[slot, 0], keys[slot, 1]):
                book = frame.capped[slot] if key == keys[slot, 0] else frame.charged[slot]
                close_entry(book[close.resource], close, leased)
                close.windows[code] = 0
    return len(closes)
