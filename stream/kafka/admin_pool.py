"""Admin clients that a process shares, since hosted brokers limit the rate of new connections."""

import threading
import weakref
from collections.abc import Hashable

from shadowprice.stream.kafka.client import Admin

_LOCK = threading.RLock()
_POOLS: "weakref.WeakValueDictionary[Hashable, AdminPool]" = weakref.WeakValueDictionary()


class AdminPool:
    """The idle clients of one login. They are closed when the last member leaves."""

    def __init__(self) -> None:
        self._members: weakref.WeakSet[object] = weakref.WeakSet()
        self._idle: list[Admin] = []

    @classmethod
    def joined(cls, login: Hashable, member: object) -> "AdminPool":
        """The pool of this login, which stays open at least until `member` leaves."""
        with _LOCK:
            pool = _POOLS.setdefault(login, cls())
            pool._members.add(member)
        return pool

    def leave(self, member: object) -> None:
        """It may be called twice."""
        with _LOCK:
            self._members.discard(member)
        self._close_if_deserted()

    def take(self) -> Admin | None:
        """An idle client, for one thread's use, or None."""
        with _LOCK:
            return self._idle.pop() if self._idle else None

    def give(self, admin: Admin) -> None:
        """Keep a client that works."""
        with _LOCK:
            self._idle.append(admin)
        self._close_if_deserted()

    def _close_if_deserted(self) -> None:
        with _LOCK:
            if self._members:
                return
            idle = self._idle
            self._idle = []
        for admin in idle:
            admin.close()
