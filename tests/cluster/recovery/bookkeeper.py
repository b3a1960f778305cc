"""Plain books, kept from what was sent and what was committed, with none of the job's own code.

Every amount is a multiple of a quarter, so sums of floats are exact.
"""

import json
import math
from collections import Counter, defaultdict
from zoneinfo import ZoneInfo

import pyarrow as pa

from shadowprice.algos.core.hold_table import Status
from shadowprice.algos.model.periods import PERIODS, label, period_of, remembered
from shadowprice.cluster.recovery.shard_state import ShardState
from shadowprice.stream.kafka.topics import Outgoing
from tests.cluster.recovery.memory_log import TOPICS
from tests.windows import CAPS, window

ZONE = "America/New_York"
DEFAULTS = {
    "budget": 0.0,
    **dict.fromkeys([*CAPS.values(), "user_cap", "user_cap_seconds"], math.inf),
    "overrun": "clip",
    "paused": False,
    "start": -math.inf,
    "end": math.inf,
    "hold_seconds": 0,
}
LIFE = ("life", "")  # a book is a period and the label of a window


class Violation(AssertionError):
    """The job broke a promise."""


def require(holds: object, promise: str) -> None:
    if not holds:
        raise Violation(promise)


def books_at(time: float) -> list[tuple[str, str]]:
    return [LIFE, *((period, window(period, time, ZONE)) for period in CAPS)]


class Bookkeeper:
    def __init__(self) -> None:
        self.requests: dict[str, dict] = {}  # with their `time` and `source`
        self.events: dict[tuple[int, int], dict] = {}
        self.owed: Counter[tuple[int, int]] = Counter()  # answers, by source
        self.edits_owed: Counter[tuple[str, str]] = Counter()  # by id and status
        self.choices: dict[str, str | None] = {}
        self.reasons: dict[str, str] = {}
        # By book and resource. Spend is what decisions made, less what their holds gave back.
        self.spend, self.overrun = defaultdict(float), defaultdict(float)
        self.adjusted, self.refunded = defaultdict(float), defaultdict(float)
        self.used = defaultdict(dict)  # by user and resource, and then by request
        self._allowed = defaultdict(float)  # by refunds to a user
        self.holds: dict[str, tuple[list, dict[str, float]]] = {}  # books and amounts
        self._once_uncapped: set[tuple[str, str]] = set()  # resource and key
        self.seen: Counter[str] = Counter()
        self.reward, self.latest = 0.0, -math.inf
        # By resource and key: the value in force, and those of edits that are not yet answered.
        self._in_force: dict[tuple[str, str], float] = {}
        self._asked: dict[str, dict[tuple[str, str], float]] = {}
        self._file: dict[tuple[str, str], float] = {}

    def values(self, resource: str, key: str) -> list[float]:
        """Every value that a shard may be going by."""
        asked = [edit[resource, key] for edit in self._asked.values() if (resource, key) in edit]
        return [self._in_force.get((resource, key), DEFAULTS[key]), *asked]

    def asked(self, identity: str, resource: str, keys: dict) -> None:
        self._asked[identity] = {(resource, key): value for key, value in keys.items()}
        self._note_uncapped(self._asked[identity])

    def adjust(self, resource: str, amount: float, time: float, user: str | None) -> None:
        self._allowed[user, resource] -= min(amount, 0)
        for book in books_at(time):
            self.adjusted[book, resource] += amount
            self.refunded[book, resource] -= min(amount, 0)

    def _note_uncapped(self, values: dict) -> None:
        self._once_uncapped |= {at for at, value in values.items() if value == math.inf}

    def took_over(self, resources: dict[str, dict]) -> None:
        """A run's file overrides the keys in which it differs from the last run's."""
        file = {
            (name, key): keys.get(key, default)
            for name, keys in resources.items()
            for key, default in DEFAULTS.items()
        }
        self._in_force |= {at: value for at, value in file.items() if self._file.get(at) != value}
        self._file = file
        self._note_uncapped(file)

    def committed(self, records: list[Outgoing]) -> None:
        """Take in a transaction, and check every limit that it charged against."""
        charged: set[tuple[str, str]] = set()
        for record in records:
            if record.topic == TOPICS.decisions:
                for decision in _decisions(record):
                    charged |= self._decision(_source(record), decision)
            elif record.topic == TOPICS.settlements:
                self._outcome(record, json.loads(record.value))
            elif record.topic == TOPICS.control:
                self._acknowledgement(json.loads(record.value))
            elif record.topic == TOPICS.rejected and _refuses_a_request(record):
                self._answer(_source(record), "rejected")
        for book, name in sorted(charged):
            if book[0] == "user":
                self._check_user(name, self.requests[book[1]])
                continue
            limit = max(self.values(name, CAPS.get(book[0], "budget")))
            spend = self.spend[book, name] - self.refunded[book, name]
            require(spend <= limit, f"overspent: {name} has {spend} of {limit} for {book}")

    def _check_user(self, resource: str, request: dict) -> None:
        """Every span that holds this request."""
        cap, span = (
            max(self.values(resource, "user_cap")),
            min(self.values(resource, "user_cap_seconds")),
        )
        uses = [
            (self.requests[x]["time"], y) for x, y in self.used[request["user"], resource].items()
        ]
        for end in (end for end, _ in uses if 0 <= end - request["time"] < span):
            used = sum(amount for time, amount in uses if 0 <= end - time < span)
            used -= self._allowed[request["user"], resource]
            require(used <= cap, f"overspent: {request['user']} has {used} of {resource}'s {cap}")
            self.seen["a user at the cap"] += used == cap

    def _answer(self, source: tuple[int, int], kind: str) -> None:
        self.owed[source] -= 1
        self.seen[kind] += 1
        require(self.owed[source] >= 0, f"doubled: record {source} is answered again")

    def _acknowledgement(self, answer: dict) -> None:
        key = answer["ack"], answer["status"]
        self.edits_owed[key] -= 1
        self.seen[f"edit {answer['status']}"] += 1
        require(self.edits_owed[key] >= 0, f"an edit got the wrong answer, or two: {answer}")
        self._in_force |= self._asked.pop(answer["ack"], {})

    def _decision(self, source: tuple[int, int], decision: dict) -> set[tuple[str, str]]:
        name, option = decision["request"], decision["option"]
        request = self.requests[name]
        self._answer(source, "decided")
        require(request["source"] == source, f"{name} is answered under another source")
        require(name not in self.choices, f"doubled: {name} is decided again")
        self.choices[name] = option
        if (counted_at := decision.get("time")) not in (None, request["time"]):
            require(
                abs(request["time"] - request["sent"]) > 60 and counted_at <= self.latest,
                f"{name} is put at {counted_at}",
            )
            request["time"] = counted_at
            self.seen["a time clamped"] += 1
        if option is None:
            self.reasons[name] = decision["reason"]
            return set()
        (chosen,) = (each for each in request["options"] if each["id"] == option)
        use, time = chosen["use"], request["time"]
        require(decision["use"] == use, f"{name} is answered with another use")
        books = [LIFE, *((period, decision[period]) for period in CAPS if period in decision)]
        require(set(books) <= set(books_at(time)), f"{name} is counted in {books}")
        self.reward += chosen["reward"]
        for resource, amount in use.items():
            require(not all(self.values(resource, "paused")), f"{resource} is paused")
            start, end = min(self.values(resource, "start")), max(self.values(resource, "end"))
            require(start <= time < end, f"{name} is outside the flight of {resource}")
            for period, key in CAPS.items():
                capped = max(self.values(resource, key)) < math.inf
                require(period in decision or not capped, f"{name} is counted in no {period}")
            self.used[request.get("user"), resource][name] = amount
            for book in books:
                self.spend[book, resource] += amount
        if held := {at: x for at, x in use.items() if max(self.values(at, "hold_seconds"))}:
            self.holds[name] = books, held
        users = [("user", name)] * ("user" in request)
        return {(book, resource) for book in books + users for resource in use}

    def _outcome(self, record: Outgoing, value: dict) -> None:
        name, outcome = value["request"], value["outcome"]
        released = {each["resource"]: each["amount"] for each in value["released"]}
        if outcome == "expired":
            self.seen[outcome] += 1
        else:
            self._answer(_source(record), outcome)
        if outcome in ("repeated", "late", "unknown"):
            # A hold is known only on its request's partition.
            partition, offset = _source(record)
            missed = name in self.holds and (
                (partition, 0) <= self.requests[name]["source"] < (partition, offset)
            )
            require(not released and not missed, f"the event for {name} is not {outcome}")
            return
        require(name in self.holds, f"{name} is {outcome} and holds nothing")
        books, due = self.holds.pop(name)
        if outcome == "expired":
            seconds = max(max(self.values(at, "hold_seconds")) for at in due)
            request = self.requests[name]
            since = min(request["time"], request["sent"])
            require(since + seconds <= self.latest, f"{name} expired early")
        else:
            event = self.events[_source(record)]
            require(event.get("settle" if outcome == "settled" else "void") == name, "wrong event")
            if outcome == "settled":
                bills = event.get("use", {})
                self._extras(value, bills, books, due)
                due = {at: x - bills[at] for at, x in due.items() if bills.get(at, x) < x}
        require(released == due, f"{name} released {released}, not {due}")
        for resource, amount in due.items():
            self.used[self.requests[name].get("user"), resource][name] -= amount
            for book in books:
                self.spend[book, resource] -= amount

    def _extras(self, value: dict, bills: dict, books: list, held: dict[str, float]) -> None:
        due = {"overrun": {}, "clipped": {}, "not_held": {}}
        for at, amount in bills.items():
            if at not in held:
                due["not_held"][at] = amount
            elif amount > held[at]:
                billed = "bill" in self.values(at, "overrun")
                due["overrun" if billed else "clipped"][at] = amount - held[at]
                for book in books * billed:
                    self.overrun[book, at] += amount - held[at]
        given = {key: {x["resource"]: x["amount"] for x in value.get(key, ())} for key in due}
        require(given == due, f"{value['request']} is settled with {given}, not {due}")
        self.seen.update(key for key in due if due[key])

    def compare(self, state: ShardState, names: list[str]) -> None:
        """The committed state must equal these books."""
        stated, zone, periods = {}, ZoneInfo(ZONE), {each.name: each for each in PERIODS}
        for key, counts in state.books.items():
            book = (period_of(key).name, label(key, zone)) if key else LIFE
            stated |= {(book, x): (y[0] - y[1]) / 1e6 for x, y in zip(names, counts, strict=False)}
        for at in {*stated, *self.spend}:
            (period, text), name = at
            # The answers name no window of a period that has no cap.
            named = at[0] == LIFE or (
                (name, CAPS[period]) not in self._once_uncapped
                and remembered(periods[period].labelled(text, zone), state.memory)
            )
            ours, theirs = self.spend[at] + self.overrun[at], stated.get(at, 0)
            if named and name in names:
                require(ours == theirs, f"mismatch: the state has {theirs} for {at}, not {ours}")
        tables = [each.holds.rows() for each in state.partition_states.values()]
        holds = {
            name
            for rows in tables
            for name, status in zip(rows.ids.tolist(), rows.holds["status"], strict=True)
            if status == Status.OPEN
        }
        require(holds == self.holds.keys(), f"mismatch: holds {holds ^ self.holds.keys()}")
        totals = state.counters["requests"], state.counters["rejected"], state.reward
        ours = self.seen["decided"], self.seen["rejected"], self.reward
        require(totals == ours, f"mismatch: the state counts {totals}, the answers {ours}")

    @property
    def answered(self) -> bool:
        """Whether every record and every edit has had its answer."""
        return not any(self.owed.values()) and not any(self.edits_owed.values())


def _refuses_a_request(record: Outgoing) -> bool:
    return json.loads(record.value)["topic"] == TOPICS.requests


def _source(record: Outgoing) -> tuple[int, int]:
    partition, offset = dict(record.headers)["source"].split(b":")
    return int(partition), int(offset)


def _decisions(record: Outgoing) -> list[dict]:
    if "content-type" not in dict(record.headers):
        return [json.loads(record.value)]
    decisions: dict[str, dict] = {}
    for row in pa.ipc.open_stream(record.value).read_all().to_pylist():
        use = decisions.setdefault(row["request"], row | {"use": {}})["use"]
        if row["resource"]:
            use[row["resource"]] = row["amount"]
    return list(decisions.values())
