"""Group commit: callers change the state in turn, and one thread makes their facts durable.

Whatever arrives while a commit is on its way to the disk shares the next. If one fails, so does
everything after it, and the state is read back from the disk: what was refused was never charged.
"""

import contextlib
import logging
import os
import queue
import sqlite3
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.durable import facts
from shadowprice.durable.folder import Commit, Folder
from shadowprice.durable.recording import Retention
from shadowprice.durable.restore import opened, restored
from shadowprice.durable.snapshots import Snapshots
from shadowprice.durable.state import State

log = logging.getLogger(__name__)

T = TypeVar("T")

RETRY_SECONDS = 60.0
_TICK_S = 0.25  # between two looks at the holds and the snapshots, or at a disk that has failed
_SLOW_S = 10.0  # a commit that takes longer is unhealthy


class Store:
    """A folder, open in this process."""

    def __init__(
        self,
        path: Path,
        problem: ProblemSpec | None,
        retry_seconds: float,
        retention: Retention | None = None,
    ) -> None:
        """With a `retention`, it records its traffic."""
        self.path = path
        self._retry_seconds = retry_seconds
        self._pid = os.getpid()
        try:
            self._folder = Folder(path)
            try:
                self._state, self._number = opened(self._folder, problem, retry_seconds)
                if retention:
                    self._folder.record(retention, time.time(), self._state.processor.problem)
                    self._state.record()
            except BaseException:
                self._folder.close()
                raise
        except (OSError, sqlite3.Error) as error:
            raise Failure(f"{path} cannot be opened: {_cause(error)}") from None
        self.zone = self._state.processor.problem.zone
        self.commits = 0  # in this run
        self.refusal: str | None = None  # why nothing can be committed now
        self._stale = False  # the state may have what the disk lacks
        self._closing = False
        self._turned_at = time.monotonic()
        self._snapshots = Snapshots(self._folder)
        self._lock = threading.Lock()
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()
        # The commit that will take the state's facts, and the one that took those before them.
        self._next = _commit()
        self._last = _commit()
        self._last.set_result(None)
        self._thread = threading.Thread(target=self._run, name="committer", daemon=True)
        self._thread.start()

    def change(self, work: Callable[[State, float], T]) -> tuple[T, Future[None]]:
        """The result of some work on the state, and the commit to wait for before telling it.

        That begins with the next `flush`, so that a caller with more work at hand can add it first.
        """
        self._require_ours()
        with self._lock:
            if self.refusal or self._closing:
                raise Failure(self.refusal or f"{self.path} has been closed")
            try:
                result = work(self._state, time.time())
            except InputError:
                raise
            except BaseException as error:
                self._refuse(f"a call ended halfway, with {type(error).__name__}")
                raise
            # A retry leaves no fact, but its first try may not be committed yet.
            return result, self._next if self._state.facts else self._last

    def flush(self) -> None:
        """Have the changes so far committed as soon as the disk is free."""
        if self._wake.empty():
            self._wake.put(None)

    def read(self, look: Callable[[State], T]) -> T:
        """What is seen of the state, with the charges of answers that still await their commit."""
        self._require_ours()
        with self._lock:
            return look(self._state)

    def healthy(self) -> bool:
        """Whether commits succeed, and in good time."""
        return not self.refusal and time.monotonic() - self._turned_at < _SLOW_S

    def alive(self) -> bool:
        """Whether the committer is there, whatever it has to mend."""
        return self._thread.is_alive()

    def close(self) -> None:
        """Commit what is left, save all that has been learned, and give up the folder."""
        if os.getpid() == self._pid:
            with self._lock:
                self._closing = True
            self.flush()
            self._thread.join()

    def _require_ours(self) -> None:
        if os.getpid() != self._pid:
            raise Failure(
                f"{self.path} is in use by process {self._pid}, from which this one was forked; "
                "for several processes to share its budgets, run `shadowprice serve`"
            )

    def _run(self) -> None:
        while not self._closing or (self._state.facts and not self.refusal):
            try:
                if self.refusal:
                    self._mend()
                else:
                    self._turn()
            except Exception as error:
                with self._lock:
                    self._refuse(_cause(error))
                if not self._last.done():
                    self._last.set_exception(Failure(self.refusal))
                time.sleep(_TICK_S)
        try:
            if not self.refusal:
                self._snapshots.finish(self._state, self._number)
        except Exception as error:
            log.warning("%s: no last snapshot, but the journal is whole: %s", self.path, error)
        finally:
            self._snapshots.abandon()
            self._folder.close()

    def _turn(self) -> None:
        # 1. Take the facts so far, and perhaps a copy of the state that they leave.
        with contextlib.suppress(queue.Empty):
            self._wake.get(timeout=_TICK_S)
        with self._lock:
            if self.refusal:
                return
            state = self._state
            now = time.time()
            commit = None
            self._turned_at = time.monotonic()
            state.expire(now)
            state.extend_trace(now)
            if state.facts:
                commit = Commit(self._number + 1, now, facts.encode(state.facts))
                first = state.window.seal(commit.number, now, len(state.facts), len(commit.facts))
                state.unsaved += len(state.facts)
                state.facts = []
                traffic = state.take_traffic()
                receipts = state.new_receipts
                state.new_receipts = []
                self._last = self._next
                self._next = _commit()
            copy = self._snapshots.copy_if_due(state)
            recording = self._folder.recording
            ends_segment = recording and recording.is_due(now)
            problem = state.processor.decider.shared_problem() if ends_segment else None
        # 2. Put them on the disk, and only then let their callers answer.
        if commit:
            self._folder.append(commit, receipts, first, traffic)
            self._number = commit.number
            self.commits += 1
            self._last.set_result(None)
        # 3. Another thread writes the snapshot.
        self._snapshots.advance(copy, self._number)
        # 4. Keep the recording within its limits.
        if recording:
            if problem:
                recording.begin_segment(now, problem)
            recording.prune(now)

    def _refuse(self, cause: str) -> None:
        """With the lock held: fail all that is not on its way to the disk, and all that comes."""
        if not self.refusal:
            self.refusal = f"{self.path} cannot take changes now: {cause}"
            self._stale = True
            log.error("%s; they are refused until it can", self.refusal)
            self._next.set_exception(Failure(self.refusal))
            self._next = _commit()
            self.flush()

    def _mend(self) -> None:
        if self._stale:
            state, self._number = restored(self._folder, self._retry_seconds)
            if self._folder.recording:
                state.record()
            with self._lock:
                self._state = state
                self._stale = False
        self._folder.probe()
        with self._lock:
            self.refusal = None
            self._last = _commit()
            self._turned_at = time.monotonic()
            self._last.set_result(None)
        log.warning("%s takes changes again", self.path)


def _commit() -> Future[None]:
    """Many callers wait for it, so none of them can cancel it."""
    future: Future[None] = Future()
    future.set_running_or_notify_cancel()
    return future


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
