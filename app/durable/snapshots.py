"""When to take a snapshot, and writing it while decisions go on.

A crash loses no charge, but it loses what the policy has learned since the last snapshot. So one is
due after a share of all requests so far, or after a while. That keeps a restore short too.
"""

import logging
import math
import time
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.runtime.local import Capture
from shadowprice.algos.runtime.trace import Trace
from shadowprice.durable.folder import Folder
from shadowprice.durable.state import State
from shadowprice.durable.trace_file import write_trace
from shadowprice.stream.base.daemon_thread import in_daemon_thread

log = logging.getLogger(__name__)

_SHARE = 0.05
_FEWEST_FACTS = 100
_MOST_FACTS = 50_000
_LONGEST_S = 30.0
# Between two, as writing one slows commits: some seconds, and many times what the last one took.
_REST_S = 3.0
_REST = 30.0


class Copy(NamedTuple):
    captured: Capture
    notes: dict[str, Any]
    trace: Trace


class Snapshots:
    """Called by the committer. One snapshot is written at a time."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._writing: Future[tuple[int, dict[str, Any]]] | None = None
        self._began_at = time.monotonic()
        self._not_before = -math.inf
        self._trace: Trace | None = None  # as last written

    def copy_if_due(self, state: State) -> Copy | None:
        """With the state's lock held, and all of its facts in commits."""
        now = time.monotonic()
        if self._writing or not state.unsaved or now < self._not_before:
            return None
        share = _SHARE * state.processor.requests
        enough = state.unsaved >= min(max(share, _FEWEST_FACTS), _MOST_FACTS)
        if not enough and now < self._began_at + _LONGEST_S:
            return None
        self._began_at = now
        state.unsaved = 0
        return _copy(state)

    def advance(self, copy: Copy | None, number: int) -> None:
        """Begin to write a copy that covers the commits up to this one, or adopt one that is."""
        if copy:
            self._writing = in_daemon_thread(lambda: self._write(copy, number))
        elif self._writing and self._writing.done():
            writing = self._writing
            self._writing = None
            try:
                written = writing.result()
            except (OSError, InputError) as error:
                self._not_before = time.monotonic() + _LONGEST_S
                log.warning("%s: no snapshot, so the journal grows: %s", self._folder.path, error)
            else:
                self._folder.adopt(*written)

    def finish(self, state: State, number: int) -> None:
        """Cover everything, so that the next run goes on just as this one would have."""
        self.abandon()
        if number > self._folder.snapshot:
            self._folder.adopt(*self._write(_copy(state), number))

    def abandon(self) -> None:
        """Return once nothing is being written."""
        wait([self._writing] if self._writing else [])

    def _write(self, copy: Copy, number: int) -> tuple[int, dict[str, Any]]:
        began = time.thread_time()
        self._folder.write_snapshot(number, copy.captured)
        if copy.trace is not self._trace:
            write_trace(self._folder.snapshot_path(number).parent, copy.trace)
            self._trace = copy.trace
        self._not_before = time.monotonic() + max(_REST_S, _REST * (time.thread_time() - began))
        return number, copy.notes


def _copy(state: State) -> Copy:
    return Copy(state.dispatcher.capture(), {"state": state.stored()}, state.trace)
