"""An ad server's job: times, daily caps, user caps and holds, with every second request settled."""

import itertools
import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from shadowprice.backtest.synthetic import DAY, budgets_for, campaigns, generate
from shadowprice.stream.kafka.topics import Outgoing

HOLD_S = 10
SETTLED_AFTER_S = 0.1
_DISTINCT = 20_000  # sets of options
_STRIDE = 7919  # a prime, so that users come in no order that suits the options


class RealTraffic:
    """`rate` requests a second, by so many users, each with `options` of so many campaigns."""

    def __init__(self, rate: float, resources: int = 1000, options: int = 8, users: int = 100_000):
        self.rate = rate
        self._users = users
        self._names = campaigns(resources)
        self._batch = batch = generate(_DISTINCT, resources, options).batch
        rows = zip(
            batch.resource.tolist(), batch.reward.tolist(), batch.amount.tolist(), strict=True
        )
        offered = [
            {"id": self._names[at], "reward": reward, "use": {self._names[at]: amount}}
            for at, reward, amount in rows
        ]
        spans = itertools.pairwise(batch.option_start.tolist())
        self._options = [msgspec.json.encode(offered[begin:end]) for begin, end in spans]

    def problem(self, folder: Path, start: float, seconds: float, holds: bool = True) -> Path:
        """Write a problem whose budgets are meant to last so long."""
        share = self.rate * seconds / _DISTINCT
        rows = ["resource,budget,daily_cap,user_cap,user_cap_seconds,hold_seconds"]
        for name, each in zip(self._names, budgets_for(self._batch, len(self._names)), strict=True):
            budget = max(each * share, 1)
            cap = budget * min(1.5 * DAY / seconds, 1)
            rows.append(f"{name},{budget:.0f},{cap:.0f},5,3600,{HOLD_S if holds else 0}")
        (folder / "budgets.csv").write_text("\n".join(rows))
        path = folder / "problem.toml"
        path.write_text(
            f'start = {start:.0f}\nend = {start + seconds:.0f}\nresources = "budgets.csv"\n'
        )
        return path

    def messages(
        self, numbers: Iterable[int], start: float | None, settles: bool = True
    ) -> Iterator[tuple[bytes, bytes]]:
        """Each one's key and JSON. With no `start` they are live, and come at the rate."""
        began = time.monotonic()
        unsettled: deque[tuple[float, bytes, int]] = deque()
        for count, number in enumerate(numbers):
            due = count / self.rate
            if start is None and (early_s := began + due - time.monotonic()) > 0.002:
                time.sleep(early_s)
            now = b'"time":%.3f' % (time.time() if start is None else start + due)
            while unsettled and unsettled[0][0] <= due:
                _, user, settled = unsettled.popleft()
                yield user, b'{"settle":"q%d",%b}' % (settled, now)
            user = b"u%d" % (number * _STRIDE % self._users)
            options = self._options[number % _DISTINCT]
            yield user, b'{"id":"q%d","user":"%b",%b,"options":%b}' % (number, user, now, options)
            if settles and number % 2:
                unsettled.append((due + SETTLED_AFTER_S, user, number))

    def records(
        self, topic: str, numbers: Iterable[int], start: float | None, settles: bool = True
    ) -> Iterator[Outgoing]:
        """`messages`, for Kafka."""
        return (Outgoing(topic, None, *each) for each in self.messages(numbers, start, settles))
