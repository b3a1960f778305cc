"""The answers that a retry gets again, by request id."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

# However old they are, so that a client that retries through an outage still finds its answer.
LATEST_MESSAGES = 100_000
LATEST_BYTES = 64 * 2**20
_MOST_AT_ONCE = 64  # commits forgotten, since callers wait meanwhile


class _Commit(NamedTuple):
    number: int
    time: float
    messages: int
    size: int
    answers: dict[str, bytes]


class RetryWindow:
    """An answer is forgotten once it is both `seconds` old and not among the latest."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.answers: dict[str, bytes] = {}
        self._new: dict[str, bytes] = {}
        self._commits: deque[_Commit] = deque()
        self._messages = 0
        self._size = 0

    def add(self, request: str, answer: bytes) -> None:
        """Keep an answer of the next commit."""
        self.answers[request] = self._new[request] = answer

    def revoke(self, requests: Iterable[str]) -> None:
        """Forget these answers now."""
        for request in requests:
            self.answers.pop(request, None)

    def seal(self, number: int, time: float, messages: int, size: int) -> int:
        """End a commit of so many messages and bytes. Give the number of the first one kept."""
        self._commits.append(_Commit(number, time, messages, size, self._new))
        self._new = {}
        self._messages += messages
        self._size += size
        for _ in range(_MOST_AT_ONCE):
            if self._is_needed(self._commits[0], time):
                break
            self._forget(self._commits.popleft())
        return self._commits[0].number

    def _is_needed(self, oldest: _Commit, now: float) -> bool:
        few = self._messages - oldest.messages < LATEST_MESSAGES
        small = self._size - oldest.size < LATEST_BYTES
        return oldest.time >= now - self._seconds or (few and small)

    def _forget(self, commit: _Commit) -> None:
        self._messages -= commit.messages
        self._size -= commit.size
        for request, answer in commit.answers.items():
            # An id that was forgotten and used again is here twice.
            if self.answers.get(request) is answer:
                del self.answers[request]
