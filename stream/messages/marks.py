"""Headers by which a record of the requests topic asks for more than an answer.

A front sets them, and so may any producer. A record without them costs nothing more.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.kafka.topics import ConsumerRecord

PREFIX = "shadowprice-"
# On a request: remember the decision for so many seconds, and give it again to a retry.
RETRY_SECONDS = "shadowprice-retry-seconds"
# On any record: copy this header to its answer.
CORRELATION = "shadowprice-correlation"
# On an event: if this partition does not know the hold, only say ELSEWHERE.
PROBE = "shadowprice-probe"
# On an answer: it was given before, and nothing has been charged for it again.
REPEAT = "repeat"
# On an answer to a probe, and as its outcome: nothing has been done or counted.
ELSEWHERE = "elsewhere"

_LONGEST_CORRELATION = 200


class Marks(NamedTuple):
    """What one record asks for."""

    retry_seconds: float | None = None
    probe: bool = False


def any_marked(records: Iterable[ConsumerRecord]) -> bool:
    """Whether any of them has any of these headers."""
    return any(name.startswith(PREFIX) for record in records for name, _ in record.headers)


def changed_nothing(answer: ConsumerRecord) -> bool:
    """Whether whoever adds up the answers must leave this one out."""
    return any(name in (REPEAT, ELSEWHERE) for name, _ in answer.headers)


def is_elsewhere(answer: ConsumerRecord) -> bool:
    """Whether this says that a probe's request was not decided in its partition."""
    return any(name == ELSEWHERE for name, _ in answer.headers)


def correlation_of(record: ConsumerRecord) -> bytes | None:
    """The value to copy to its answers. One that is too long to be sure to fit them is none."""
    for name, value in record.headers:
        if name == CORRELATION and value and len(value) <= _LONGEST_CORRELATION:
            return value
    return None


def marks_of(record: ConsumerRecord) -> Marks:
    """Raises InputError for a header that would otherwise be without effect."""
    retry_seconds = None
    probe = False
    for name, value in record.headers:
        if name == RETRY_SECONDS:
            retry_seconds = _seconds(value)
        elif name == PROBE:
            probe = True
        elif name == CORRELATION and len(value or b"") > _LONGEST_CORRELATION:
            raise InputError(f"the header {name} may have at most {_LONGEST_CORRELATION} bytes")
    return Marks(retry_seconds, probe)


def _seconds(value: bytes | None) -> float:
    try:
        seconds = float(value or b"")
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise InputError(f"the header {RETRY_SECONDS} must be a number as text, such as 60")
    return seconds
