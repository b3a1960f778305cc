"""Limits on the time that a call to Kafka may take. A wait that a quota imposes does not count."""

import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import TypeVar

from shadowprice.stream.base.daemon_thread import in_daemon_thread
from shadowprice.stream.kafka.errors import KafkaFailure

T = TypeVar("T")

DEADLINE_S = 15.0


class Throttle:
    """What the brokers' quotas have imposed on this process, whose clients all share them."""

    until = 0.0
    total_s = 0.0

    def note(self, seconds: float) -> None:
        """A broker will not listen for so long."""
        now = time.monotonic()
        self.total_s += max(now + seconds - max(self.until, now), 0)
        if seconds:
            self.until = max(self.until, now + seconds)


THROTTLE = Throttle()


class Deadline:
    """One limit on time, shared by the steps of a call."""

    def __init__(self, limit_s: float = DEADLINE_S) -> None:
        self.limit_s = limit_s
        self.began = time.monotonic()

    @property
    def left_s(self) -> float:
        """The time that remains, or zero."""
        return max(0.0, max(self.began, THROTTLE.until) + self.limit_s - time.monotonic())

    def missed(self, cause: object = None) -> KafkaFailure:
        """The error for having run out of time."""
        text = f"not done in {self.limit_s:.3g} s: {cause or 'no answer'}"
        if THROTTLE.until > self.began:
            text += "; a quota of the broker throttles this client"
        return KafkaFailure(text)

    def run(self, call: Callable[[], T]) -> T:
        """Make a call that could wait for ever, in a thread that is then left behind."""
        result = in_daemon_thread(call)
        while not wait([result], self.left_s).done:
            if not self.left_s:
                raise self.missed()
        return result.result()
