"""The decisions of one partition that a retry would get again. They are part of a shard's state."""

import itertools
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from shadowprice.stream.base.serialization import pack, unpack

# However old they are, so that a client that retries through an outage still finds its answer.
LATEST_ANSWERS = 10_000
MOST_BYTES = 64 * 2**20
_BYTES_AN_ANSWER = 200  # what Python takes besides its content


class _Run(NamedTuple):
    """Answers that were given together."""

    until: float  # in seconds since 1970
    size: int
    answers: dict[str, bytes]  # by request


class RetryMemory:
    """An answer is forgotten once its time is over and it is not among the latest.

    The oldest go first, and before their time only if the rest take MOST_BYTES.
    """

    def __init__(self) -> None:
        self._answers: dict[str, bytes] = {}
        self._runs: deque[_Run] = deque()
        self._count = 0
        self._size = 0
        self._uncommitted = 0  # of the last runs
        # Most who read a job's state want only its books, so these are unpacked at first use.
        self._unread: list[Mapping[str, Any]] = []

    @property
    def answers(self) -> Mapping[str, bytes]:
        """By request. One that has been revoked is empty."""
        self._read()
        return self._answers

    def add(self, answers: dict[str, bytes], until: float) -> None:
        """Remember these, in place of any earlier answers to the same ids."""
        size = sum(len(name) + len(answer) + _BYTES_AN_ANSWER for name, answer in answers.items())
        self._read()
        self._append(_Run(until, size, answers))
        self._uncommitted += 1

    def revoke(self, requests: Iterable[str]) -> None:
        """Have these decided again. An empty answer outlasts the one that it hides."""
        answers = self.answers
        if revoked := {name: b"" for name in requests if answers.get(name)}:
            self.add(revoked, 0.0)

    def forget(self, now: float) -> int:
        """Drop what need not be kept. Gives the number of answers that went before their time."""
        self._read()
        early = 0
        while self._runs:
            oldest = self._runs[0]
            over = oldest.until < now
            among_latest = self._count - len(oldest.answers) < LATEST_ANSWERS
            if self._size - oldest.size < MOST_BYTES and (among_latest or not over):
                break
            if not over:
                early += len(oldest.answers)
            self._drop_oldest()
        return early

    def stored(self, whole: bool) -> dict[str, Any]:
        """How many runs it keeps, with all of them or those since the last commit."""
        self._read()
        if not self._runs:
            return {}
        count = len(self._runs) if whole else self._uncommitted
        newest_first = list(itertools.islice(reversed(self._runs), count))
        return {"kept": len(self._runs), "runs": pack(newest_first[::-1])}

    def load(self, stored: Mapping[str, Any]) -> None:
        """Apply what `stored` gave. Once it has a run, it always keeps one."""
        if stored:
            self._unread.append(stored)

    def _read(self) -> None:
        for stored in self._unread:
            for run in unpack("the answers kept for retries", stored["runs"]):
                self._append(_Run(*run))
            while len(self._runs) > stored["kept"]:
                self._drop_oldest()
        self._unread.clear()

    def committed(self) -> None:
        """All that it has is durable."""
        self._uncommitted = 0

    def _append(self, run: _Run) -> None:
        self._runs.append(run)
        self._answers.update(run.answers)
        self._count += len(run.answers)
        self._size += run.size

    def _drop_oldest(self) -> None:
        run = self._runs.popleft()
        self._count -= len(run.answers)
        self._size -= run.size
        for name, answer in run.answers.items():
            # An id that was decided again has a later answer, which stays.
            if self._answers.get(name) is answer:
                del self._answers[name]
