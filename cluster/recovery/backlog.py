"""Where a new job begins in its requests, and how old those are that wait for a run."""

import logging
import math
import time
from collections.abc import Mapping

from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.topics import Partition

log = logging.getLogger(__name__)

_OLD_S = 60.0
_PEEK_S = 2.0
_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60}


def starts(store: KafkaStore, since: float) -> dict[int, int]:
    """Each partition's first offset from a time on. The infinities are its two ends."""
    with Reader(store.connection) as reader:
        bounds = store.request_bounds(reader)
        if math.isinf(since):
            return {at: bound[since > 0] for at, bound in bounds.items()}
        places = [(store.topics.requests, at) for at in bounds]
        found = reader.offsets(places, max(math.ceil(since * 1000), 0))
    return {at: bounds[at][1] if offset < 0 else offset for (_, at), offset in found.items()}


def describe(store: KafkaStore, offsets: Mapping[int, int], new: bool) -> None:
    """Log what waits from these offsets on, with a warning if it is old."""
    topic = store.topics.requests
    with Reader(store.connection) as reader:
        spans = {
            (topic, at): range(max(offsets.get(at, 0), first), end)
            for at, (first, end) in store.request_bounds(reader).items()
        }
        waiting = {place: span.start for place, span in spans.items() if span}
        if waiting:
            reader.assign(waiting)
        sent = dict[Partition, int]()
        end = time.monotonic() + _PEEK_S
        while any(map(reader.behind, waiting.keys() - sent)) and time.monotonic() < end:
            sent |= {place: x[0].timestamp for place, x in reader.poll(0.1, 1, sent).items()}
    if not sent:
        return
    age_s = max(time.time() - min(sent.values()) / 1000, 0)
    unit, unit_s = next(((x, s) for x, s in _UNITS.items() if age_s >= s), ("seconds", 1))
    count = sum(map(len, spans.values()))
    text = f"{count:,} offsets wait in {topic}, the oldest sent {age_s / unit_s:.1f} {unit} ago"
    if age_s < _OLD_S:
        log.info("%s", text)
    else:
        cure = "--max-age answers old ones as stale"
        if new:
            cure += ", and --from skips them in a new job"
        log.warning("%s. Deciding them spends budget; %s", text, cure)
