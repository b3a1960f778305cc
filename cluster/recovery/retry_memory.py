"""The decisions of one partition that a retry would get again. They are part of a shard's state."""

import itertools
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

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
        self.answers: dict[str, bytes] = {}
        self._runs: deque[_Run] = deque()
        self._count = 0
        self._size = 0
        self._uncommitted = 0  # of the last runs

    def add(self, answers: dict[str, bytes], until: float) -> None:
        """Remember these, in place of any earlier answers to the same ids."""
        size = sum(len(name) + len(answer) + _BYTES_AN_ANSWER for name, answer in answers.items())
        self._append(_Run(until, size, answers))
        self._uncommitted += 1

    def revoke(self, requests: Iterable[str]) -> None:
        """Have these decided again. An empty answer outlasts the one that it hides."""
        if revoked := {name: b"" for name in requests if self.answers.get(name)}:
            self.add(revoked, 0.0)

    def forget(self, now: float) -> int:
        """Drop what need not be kept. Gives the number of answers that went before their time."""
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
        if not self._runs:
            return {}
        count = len(self._runs) if whole else self._uncommitted
        newest_first = list(itertools.islice(reversed(self._runs), count))
        return {"kept": len(self._runs), "runs": newest_first[::-1]}

    def load(self, stored: Mapping[str, Any]) -> None:
        """Apply what `stored` gave."""
        for run in stored.get("runs", ()):
            self._append(_Run(*run))
        while len(self._runs) > stored.get("kept", 0):
            self._drop_oldest()

    def committed(self) -> None:
        """All that it has is durable."""
        self._uncommitted = 0

    def _append(self, run: _Run) -> None:
        self._runs.append(run)
        self.answers.update(run.answers)
        self._count += len(run.answers)
        self._size += run.size

    def _drop_oldest(self) -> None:
        run = self._runs.popleft()
        self._count -= len(run.answers)
        self._size -= run.size
        for name, answer in run.answers.items():
            # An id that was decided again has a later answer, which stays.
            if self.answers.get(name) is answer:
                del self.answers[name]
