"""What the world sends a simulated job: requests, events, rubbish, edits and problem files."""

import json
import math
from datetime import datetime
from random import Random
from zoneinfo import ZoneInfo

import pyarrow as pa

from shadowprice.stream.kafka.topics import Outgoing
from shadowprice.stream.messages.arrow import CONTENT_TYPE, write_message
from shadowprice.stream.messages.control import edit_record
from tests.cluster.recovery.bookkeeper import DEFAULTS, ZONE, Bookkeeper
from tests.cluster.recovery.memory_log import TOPICS, Log
from tests.windows import CAPS

# Shortly before the midnight that begins a day of 23 hours.
START = datetime(2026, 3, 7, 23, 30, tzinfo=ZoneInfo(ZONE)).timestamp()
_RUBBISH = (b"", b"{", b"\xff\xfe", b'{"id": "x"}', b'{"id": "x", "options": [{"id": 1}]}', None)
_BAD_EDITS = (
    {"resource": "a", "budget": -1},
    {"resource": "nobody", "budget": 1},
    {"resource": "a", "decimals": 2},
    {"resource": "a", "budgte": 1},
    {"budget": 1},
    {"edits": [{"resource": "a", "budget": 1e6}, {"resource": "nobody", "adjust": 1}]},
)


class Users:
    """Each seed uses its own mix of features, so that none can hide another's faults."""

    def __init__(self, random: Random, log: Log, books: Bookkeeper) -> None:
        self._random, self._log, self._books = random, log, books
        self.now, self.partitions = START, random.randint(1, 4)
        self._step_s = random.choice((20, 20, 200, 20_000))
        features = ("cap", "other cap", "hold", "flight", "user")
        self._features = [key for key in features if random.random() < 0.45]
        self._caps = ["daily_cap", *random.sample(list(CAPS.values()), 2)]
        self._size = random.choice((4, 12, 40))
        # One client in ten has this wrong a clock, from the first request on.
        self._wrong_s = random.choice((0, 0, 3, -3, 20_000, -20_000)) * 3600
        self._gap_share = random.choice((0, 0.05))
        self._arrow_share = random.choice((0, 0, 0.15))
        self.settings = {
            "timezone": ZONE,
            "horizon": random.choice((100, 5000)),
            "must_choose": random.random() < 0.7,
            "policy": random.choice(("adaptive", "adaptive", "greedy")),
        }
        self.file = {name: self._resource() for name in "abc"[: random.randint(1, 3)]}
        self.names = list(self.file)
        self._editable = list(self.file)
        self._edits: list[tuple[str, dict, str]] = []

    def _amount(self, most: float) -> float:
        return self._random.randint(1, int(4 * most)) / 4

    def _resource(self) -> dict:
        random, keys = self._random, {"budget": self._amount(2 * self._size)}
        if random.random() < 0.2:
            keys["budget"] = math.inf
        options = {
            "cap": {"daily_cap": self._amount(self._size / 2)},
            "other cap": {random.choice(self._caps): self._amount(self._size)},
            "hold": {
                "hold_seconds": self._step_s * random.choice((1, 5, 30)),
                "overrun": random.choice(("clip", "bill")),
            },
            "user": {
                "user_cap": self._amount(3),
                "user_cap_seconds": self._step_s * random.choice((2, 10, math.inf)),
            },
            "flight": {"start": START + 2 * self._step_s, "end": START + 30 * self._step_s},
        }
        for feature in self._features:
            keys |= options[feature] if random.random() < 0.6 else {}
        return keys

    def change_file(self) -> None:
        """Change a limit or add a resource, and list the resources in another order."""
        random, file = self._random, dict(self.file)
        name = random.choice(list(file))
        if random.random() < 0.3:
            self.names.append(f"filed-{len(self.names)}")
            file[self.names[-1]] = self._resource()
        else:
            key = random.choice(("budget", *self._caps))
            file[name] = file[name] | {key: self._amount(self._size)}
        self.file = dict(random.sample(list(file.items()), len(file)))

    def edit(self) -> None:
        random, identity = self._random, f"edit-{len(self._edits)}"
        name, kind = random.choice(self._editable), random.random()
        if kind < 0.1 and self._edits:
            self._send_edit(*random.choice(self._edits))
        elif kind < 0.2:
            self._send_edit(identity, random.choice(_BAD_EDITS), "rejected")
        elif kind < 0.3:
            name, keys = f"added-{len(self.names)}", self._resource()
            self.names.append(name)
            self._editable.append(name)
            self._books.asked(identity, name, DEFAULTS | keys)
            self._send_edit(identity, {"resource": name, "add": True, **keys}, "applied")
        elif kind < 0.45:
            amount, time = (
                random.choice((1, -1)) * self._amount(3),
                self.now - random.choice((0, 3600)),
            )
            edit = {"resource": name, "adjust": amount, "time": time}
            edit |= self._user(random.randrange(self.partitions))
            self._books.adjust(name, amount, time, edit.get("user"))
            self._send_edit(identity, random.choice((edit, {"edits": [edit]})), "applied")
        elif kind < 0.55 and name != "a":
            self._editable.remove(name)
            self._books.asked(identity, name, {"paused": True})
            self._send_edit(identity, {"resource": name, "remove": True}, "applied")
        else:
            keys = random.choice(
                (
                    {"budget": self._amount(4 * self._size)},
                    {"budget": self._amount(self._size)},
                    {"paused": random.random() < 0.5},
                    {random.choice(self._caps): self._amount(self._size / 2)},
                    {
                        random.choice(self._caps): random.choice(
                            (math.inf, self._amount(self._size))
                        )
                    },
                    {"end": self.now + self._step_s * random.randint(3, 40)},
                )
            )
            self._books.asked(identity, name, keys)
            self._send_edit(identity, {"resource": name, **keys}, "applied")

    def _send_edit(self, identity: str, edit: dict, status: str) -> None:
        self._edits.append((identity, edit, status))
        self._books.edits_owed[identity, status] += 1
        self._log.append(edit_record(TOPICS, identity, edit))

    def traffic(self) -> None:
        random = self._random
        self.now += random.randint(0, 2 * self._step_s)
        if random.random() < self._gap_share:
            self.now += random.choice((3, 50)) * 3600
        partition = random.randrange(self.partitions)
        if random.random() < self._arrow_share:
            self._arrow(partition)
        for _ in range(random.randint(1, 6)):
            kind = random.random()
            if kind < 0.05:
                headers = [CONTENT_TYPE] if random.random() < 0.3 else []
                self._send(partition, random.choice(_RUBBISH), headers=headers)
            elif kind < (0.4 if "hold" in self._features else 0.08):
                self._event(partition)
            else:
                self.request(partition, self._options(), self._time(), self._user(partition))

    def _time(self) -> float | None:
        """Mostly none, so that the record's own counts, or else one that is out of order."""
        if self._wrong_s and (self._random.random() < 0.1 or not self._books.requests):
            return self.now + self._wrong_s
        back = self._random.choice((None, None, None, 0, 3 * self._step_s, 3600, -self._step_s))
        return None if back is None else self.now - back

    def _user(self, partition: int) -> dict:
        """A user's requests share a partition."""
        number = self._random.randint(0, 2) if "user" in self._features else 0
        return {"user": f"u{partition}-{number}"} if number else {}

    def _options(self) -> list[dict]:
        random = self._random
        return [
            {
                "id": f"o{at}",
                "reward": self._amount(3),
                "use": {name: self._amount(2) for name in random.choices(self.names, k=2)},
            }
            for at in range(random.choice((0, 1, 1, 2, 2, 3)))
        ]

    def _send(self, partition: int, value: bytes | None, answers: int = 1, headers=()):
        record = Outgoing(TOPICS.requests, partition, None, value, headers, int(self.now * 1000))
        source = partition, self._log.append(record, gap=self._random.random() < 0.1).offset
        self._books.owed[source] = answers
        self._books.latest = self.now + self._step_s
        return source

    def request(
        self, partition: int, options: list[dict], time: float | None = None, user=()
    ) -> str:
        name = f"q{len(self._books.requests)}"
        message = {"id": name, "options": options} | ({"time": time} if time else {}) | dict(user)
        message |= {"explain": True} if self._random.random() < 0.02 else {}
        source = self._send(partition, json.dumps(message).encode())
        self._books.requests[name] = message | {
            "time": time or self.now,
            "sent": self.now,
            "source": source,
        }
        return name

    def _event(self, partition: int) -> None:
        random, requests = self._random, self._books.requests
        name = f"q{len(requests) - random.randint(0, 12)}"
        partition = requests[name]["source"][0] if name in requests else partition
        bills = {random.choice(self.names): self._amount(2) - 0.25}
        event = random.choice(({"void": name}, {"settle": name}, {"settle": name, "use": bills}))
        event |= {"time": self.now} if random.random() < 0.5 else {}
        self._books.events[self._send(partition, json.dumps(event).encode())] = event

    def _arrow(self, partition: int) -> None:
        requests, rows, timed = {}, [], self._random.random() < 0.5
        for at in range(self._random.randint(1, 6)):
            name, time = f"q{len(self._books.requests) + at}", self._time() if timed else None
            time, options = time or self.now, self._options()
            requests[name] = {"options": options, "time": time} | self._user(partition)
            user = requests[name].get("user")
            rows += [
                (name, each["id"], each["reward"], *use, user, time)
                for each in options
                for use in each["use"].items()
            ] or [(name, None, None, None, None, user, time)]
        bad = self._random.random() < 0.3
        rows += [("bad", "o", 1.0, "a", -1.0, None, self.now)] * bad
        kinds = {"request": "string", "option": "string", "reward": "f8", "resource": "string"}
        kinds |= {"amount": "f8", "user": "string"} | ({"time": "f8"} if timed else {})
        table = pa.table(dict(zip(kinds, zip(*rows, strict=True), strict=False)), pa.schema(kinds))
        source = self._send(partition, write_message(table), len(requests) + bad, [CONTENT_TYPE])
        for name, request in requests.items():
            self._books.requests[name] = request | {"sent": self.now, "source": source}
