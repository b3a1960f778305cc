"""A job's offsets as those of a consumer group, for monitoring tools. No run depends on them."""

import logging
import math
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait

from shadowprice.stream.base.daemon_thread import in_daemon_thread
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.errors import AccessDenied, GroupInUse
from shadowprice.stream.kafka.groups import Groups
from shadowprice.stream.kafka.topics import Partition

log = logging.getLogger(__name__)

_EVERY_S = 15.0
_AFTER_DENIAL_S = 300.0
_LAST_WAIT_S = 2.0


class ShownOffsets:
    """Updates run in a thread, so that nothing waits for the group's coordinator.

    An empty name shows nothing. A group that somebody else has used is left alone for good.
    """

    def __init__(self, connection: Connection, group: str) -> None:
        self._connection = connection
        self._group = group
        self._groups: Groups | None = None  # kept open, since brokers may limit new connections
        self._shown: Mapping[Partition, int] = {}
        self._update: Future[None] | None = None
        self._due_at = -math.inf
        self._failing = False

    def show(self, offsets: Mapping[Partition, int]) -> None:
        """Begin an update, if they have changed and one is due."""
        if time.monotonic() >= self._due_at:
            self._begin(offsets)

    def finish(self, offsets: Mapping[Partition, int]) -> None:
        """Show the last offsets of a run, waiting a moment at most."""
        end = time.monotonic() + _LAST_WAIT_S
        self._wait(end)
        self._begin(offsets)
        self._wait(end)
        if self._groups and self._update and self._update.done():
            self._groups.close()
            self._groups = None

    def _wait(self, end: float) -> None:
        if self._update:
            wait([self._update], max(end - time.monotonic(), 0))

    def _begin(self, offsets: Mapping[Partition, int]) -> None:
        busy = self._update and not self._update.done()
        if self._group and offsets and offsets != self._shown and not busy:
            self._due_at = time.monotonic() + _EVERY_S
            self._update = in_daemon_thread(lambda: self._set(offsets))

    def _set(self, offsets: Mapping[Partition, int]) -> None:
        try:
            self._groups = self._groups or Groups(self._connection)
            self._groups.set_group(self._group, offsets)
        except GroupInUse as error:
            log.warning("%s; it is left alone. Name another for monitoring with --group", error)
            self._group = ""
        except Exception as error:
            if not self._failing:
                log.warning("%s; the job goes on, and monitoring tools see older offsets", error)
            self._failing = True
            if isinstance(error, AccessDenied):
                self._due_at = time.monotonic() + _AFTER_DENIAL_S
        else:
            self._shown = offsets
            self._failing = False
