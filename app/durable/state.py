"""What a durable allocator has in memory. Each change leaves a fact, for the next commit."""

import json
import math
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from shadowprice.algos.base.errors import InputError
from shadowprice.dispatcher import Answer, Dispatcher
from shadowprice.durable.facts import Decided, Edited, Expired, Fact, Settled, encode
from shadowprice.durable.folder import Receipt
from shadowprice.durable.retries import RetryWindow
from shadowprice.stream.messages.decode import checked_time
from shadowprice.stream.messages.encode import settlement
from shadowprice.stream.messages.json import Message

_LONGEST_ID = 200  # of an edit


class State:
    """A method that raises InputError has changed nothing."""

    def __init__(
        self, dispatcher: Dispatcher, retry_seconds: float, stored: Mapping[str, Any] | None = None
    ) -> None:
        self.dispatcher = dispatcher
        self.window = RetryWindow(retry_seconds)
        # Requests wait only for the first plan from a history, without which they have no prices.
        local = dispatcher.local
        local.waits = local.problem.history is not None and not local.engine.clock["requests"]
        self.facts: list[Fact] = []
        self.unsaved = 0  # facts that no snapshot covers
        self.retries = 0
        stored = stored or {"counters": {}, "revision": 0, "on_wall_clock": False}
        self._counters: Counter[str] = Counter(stored["counters"])
        self.revision: int = stored["revision"]
        self.on_wall_clock: bool = stored["on_wall_clock"]  # the last request had no time
        # Every edit that had an id, for good, and those that the folder has yet to get.
        self.receipts: dict[str, Receipt] = {}
        self.new_receipts: list[Receipt] = []

    def counters(self) -> Counter[str]:
        """What became of requests, events and holds, as a Kafka job counts it."""
        return self._counters + Counter(holds_expired=self.dispatcher.holds.expired)

    def stored(self) -> dict[str, Any]:
        """A copy of what a saved allocator lacks."""
        keys = {"revision": self.revision, "on_wall_clock": self.on_wall_clock}
        return {"counters": dict(self.counters()), **keys}

    def decide(self, requests: Sequence[Message], now: float) -> list[bytes]:
        """Each decision as JSON. An id within the window gets the one that it got before."""
        known = self.window.answers
        answers = []
        for request in requests:
            if (request.time, request.user) != (None, None) and f"{request.id}" not in known:
                self._check(request, now)
        for request in requests:
            answer = known.get(name := f"{request.id}")
            if answer is None:
                answer = self._decide(name, request, now)
            else:
                self.retries += 1
            answers.append(answer)
        return answers

    def _check(self, request: Message, now: float) -> None:
        """Raise what would otherwise come up halfway through a list."""
        engine = self.dispatcher.local.engine
        try:
            if request.time is not None:
                checked_time(request.seconds(), now, float(engine.clock["now"]))
        except InputError:
            raise InputError(f"request {request.id!r}: time is too far after the clock") from None
        if request.user is False and engine.problem.has_user_caps:
            raise InputError(f"request {request.id!r}: `user` must be text or a whole number")

    def _decide(self, name: str, request: Message, now: float) -> bytes:
        decision = self.dispatcher.decide(request, now)
        local = self.dispatcher.local
        local.waits = local.waits and not any(local.programs.values())
        answer = kept = encode(decision)
        if decision.pop("explanation", None) is not None:
            kept = encode(decision)
        self.window.add(name, kept)
        self.count(request, decision.get("reason", "chosen"))
        # A user is stored only where a count may depend on it.
        counted = "use" in decision and local.engine.problem.has_user_caps
        bare = Message(request.id, [], time=request.time, user=request.user if counted else None)
        self.facts.append(Decided(now, bare, msgspec.Raw(kept)))
        return answer

    def count(self, request: Message, result: str) -> None:
        """Count a decision."""
        self._counters[result] += 1
        self.on_wall_clock = request.time is None

    def settle(self, events: Sequence[Message], now: float) -> list[Answer]:
        """The record of each event."""
        self.expire(now)
        return [self.apply(Settled(now, event)) for event in events]

    def expire(self, now: float) -> None:
        """Where requests go by the wall clock, so do holds, though no request comes."""
        if self.on_wall_clock and -math.inf < self.dispatcher.holds.next_end <= now:
            self.apply(Expired(now))

    def edit(self, message: Mapping[str, Any], now: float) -> Answer:
        """The acknowledgement of an edit. One with the id of an earlier one is not applied."""
        edit = dict(message)
        if type(given := edit.pop("id", None)) not in (str, int, type(None)) or given == "":
            raise InputError("the edit: id must be text or a whole number")
        identity = None if given is None else f"{given}"
        if len(identity or "") > _LONGEST_ID:
            raise InputError(f"the edit: id may have at most {_LONGEST_ID} characters")
        text = json.dumps(edit, default=lambda time: time.isoformat())
        if identity not in self.receipts:
            return self.apply(Edited(now, identity, text))
        receipt = self.receipts[identity]
        if receipt.checksum != _checksum(text):
            raise InputError(f"the edit: id {identity!r} was that of a different edit; use another")
        self.retries += 1
        return _ack(identity, receipt.revision)

    def apply(self, fact: Settled | Edited | Expired) -> Answer:
        """Do what needs no policy, in the same way when it is first asked and in a restore."""
        dispatcher = self.dispatcher
        answer = {}
        if isinstance(fact, Settled):
            outcome = dispatcher.settle(fact.event)
            self._counters.update(outcome.counters())
            answer = settlement(dispatcher.local.problem, outcome)
        elif isinstance(fact, Expired):
            dispatcher.holds.advance(fact.now, dispatcher.local.close)
        else:
            warnings = dispatcher.edit(json.loads(fact.edit), fact.now)
            self.revision += 1
            if fact.id is not None:
                self.receipts[fact.id] = Receipt(fact.id, _checksum(fact.edit), self.revision)
                self.new_receipts.append(self.receipts[fact.id])
            answer = _ack(fact.id, self.revision, warnings)
        self.facts.append(fact)
        return answer


def _ack(identity: str | None, revision: int, warnings: Sequence[str] = ()) -> Answer:
    warning = {"warning": "; ".join(warnings)} if warnings else {}
    return {"ack": identity, "status": "applied", "revision": revision, **warning}


def _checksum(edit: str) -> int:
    return zlib.crc32(json.dumps(json.loads(edit), sort_keys=True).encode())
