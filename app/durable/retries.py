"""The answers that a retry gets again, by request id."""

from collections import deque

# However old they are, so that a client that retries through an outage still finds its answer.
LATEST_MESSAGES = 100_000
LATEST_BYTES = 64 * 2**20
_MOST_AT_ONCE = 64  # commits forgotten, since callers wait meanwhile


class RetryWindow:
    """An answer is forgotten once it is both `seconds` old and not among the latest."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.answers: dict[str, bytes] = {}
        self._new: dict[str, bytes] = {}
        self._commits: deque[tuple[int, float, int, int, dict[str, bytes]]] = deque()
        self._messages = self._size = 0

    def add(self, request: str, answer: bytes) -> None:
        """Keep an answer of the next commit."""
        self.answers[request] = self._new[request] = answer

    def seal(self, number: int, time: float, messages: int, size: int) -> int:
        """End a commit of so many messages and bytes. Give the number of the first one kept."""
        self._commits.append((number, time, messages, size, self._new))
        self._new = {}
        self._messages = self._messages + messages
        self._size = self._size + size
        for _ in range(_MOST_AT_ONCE):
            number, then, messages, size, answers = self._commits[0]
            if then >= time - self._seconds or (
                self._messages - messages < LATEST_MESSAGES and self._size - size < LATEST_BYTES
            ):
                break
            self._commits.popleft()
            self._messages = self._messages - messages
            self._size = self._size - size
            for request, answer in answers.items():
                # After a restore, an id that was forgotten and used again is here twice.
                if self.answers.get(request) is answer:
                    del self.answers[request]
        return number
