"""A settlement that a slow clock has dated before its own request waits for that request."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from operator import itemgetter

from shadowprice.algos.core.settlement import Settlement
from shadowprice.stream.files.events import Event

Placed = tuple[int, Event]  # an event, and the position of the request that it precedes


class EarlySettlements:
    """Show it each part of a log in turn, with the events that are due in that part."""

    def __init__(self) -> None:
        self.offered: set[str] = set()  # the log's requests so far
        self._waiting: dict[str, list[Settlement]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def placed(self, ids: Sequence[str], due: Iterable[Placed]) -> list[Placed]:
        """The events to apply among these requests."""
        after = {request: at for at, request in enumerate(ids, 1)}
        self.offered.update(ids)
        placed: list[Placed] = []
        for request in filter(self._waiting.__contains__, ids):
            placed += ((after[request], event) for event in self._waiting.pop(request))
        for position, event in due:
            if not isinstance(event, Settlement):
                placed.append((position, event))
            elif event.request in self.offered:
                placed.append((max(position, after.get(event.request, 0)), event))
            else:
                self._waiting[event.request].append(event)
        return sorted(placed, key=itemgetter(0))

    def rest(self) -> list[Placed]:
        """Those whose requests the log never had."""
        return [(0, event) for events in self._waiting.values() for event in events]
