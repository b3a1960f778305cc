"""Taking decisions back: a shard's trial against its leases, and the rehearsal of a request."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from shadowprice.algos.base.arrays import Records
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.runtime.engine import Engine
from shadowprice.algos.runtime.windows import Calendar


def undoer(engine: Engine, holds: Holds | None = None) -> Callable[[], None]:
    """A function that takes back the next step, for which the engine is prepared."""
    frame = engine.frame
    head = engine.users.table.head.copy()
    books = [frame.life, *frame.charged[: len(frame.windows)]]
    if frame.capped is not frame.charged:  # holds may end in those too
        books += frame.capped[: len(frame.windows)]
    restore = _restorer(frame.loop, frame.clock, *books, *engine.policy.tables().values())
    undo_holds = holds and holds.undoer()

    def undo() -> None:
        restore()
        if undo_holds:
            undo_holds()
        if engine.problem.has_user_caps:
            engine.users.take_back(head)

    return undo


@contextlib.contextmanager
def rehearsal(engine: Engine, batch: Batch) -> Iterator[None]:
    """A step on this batch, which stops for nothing and leaves no trace, not even a window."""
    ledger = engine.ledger
    frame = engine.frame
    ledger.tally()
    unturn = _restorer(frame.loop, frame.clock, *engine.policy.tables().values())
    of_ledger = dict(ledger.books), ledger.tallied
    of_engine = engine.calendar, engine.windows, engine.book_keys
    engine.calendar = Calendar(job_now=-math.inf)
    engine.prepare(batch)
    undo = undoer(engine)
    engine.loop["stop_requests"] = engine.loop["stop_time"] = math.inf
    try:
        yield
    finally:
        undo()
        unturn()
        engine.frame = frame._replace(users=engine.users.table)
        ledger.books, ledger.tallied = of_ledger
        engine.calendar, engine.windows, engine.book_keys = of_engine


def _restorer(*tables: Records) -> Callable[[], None]:
    saved = [(view, view.copy()) for view in (table.view(np.uint8) for table in tables)]

    def restore() -> None:
        for view, before in saved:
            view[:] = before

    return restore
