"""What a durable allocator has in memory. Each change leaves a fact, for the next commit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.runtime.local_processor import LocalProcessor, View
from shadowprice.algos.runtime.processor import Receipt
from shadowprice.dispatcher import Dispatcher
from shadowprice.durable.facts import Decided, Edited, Expired, Fact, Settled, encode
from shadowprice.durable.retries import RetryWindow
from shadowprice.stream.messages.decode import checked_time
from shadowprice.stream.messages.json import Message, require_sound_user
from shadowprice.stream.messages.types import Ack, Settlement


class State:
    """A method that raises InputError has changed nothing."""

    def __init__(self, processor: LocalProcessor, retry_seconds: float) -> None:
        self.processor = processor
        self.dispatcher = Dispatcher(processor)
        processor.decider.hurry()
        self.window = RetryWindow(retry_seconds)
        self.facts: list[Fact] = []
        self.new_receipts: list[Receipt] = []  # that the folder has yet to get
        self.unsaved = 0  # facts that no snapshot covers
        self.retries = 0
        self.on_wall_clock = False  # the last request had no time

    def stored(self) -> dict[str, Any]:
        """A copy of what a saved allocator lacks."""
        return {
            "counters": dict(self.processor.counters),
            "revision": self.processor.revision,
            "on_wall_clock": self.on_wall_clock,
        }

    def load(self, stored: Mapping[str, Any]) -> None:
        """Take up what `stored` gave."""
        self.processor.counters.update(stored["counters"])
        self.processor.revision = stored["revision"]
        self.on_wall_clock = stored["on_wall_clock"]

    def view(self, now: float) -> View:
        """How it stands."""
        return self.processor.view(now if self.on_wall_clock else None)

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
        try:
            if request.time is not None:
                checked_time(request.seconds(), now, self.processor.now)
            if self.processor.problem.has_user_caps:
                require_sound_user(request)
        except InputError as error:
            raise InputError(f"request {request.id!r}: {error}") from None

    def _decide(self, name: str, request: Message, now: float) -> bytes:
        decision = self.dispatcher.decide(request, now)
        answer = kept = encode(decision)
        if decision.pop("explanation", None) is not None:
            kept = encode(decision)
        self.window.add(name, kept)
        self.on_wall_clock = request.time is None
        # A user is stored only where a count may depend on it.
        counted = "use" in decision and self.processor.problem.has_user_caps
        bare = Message(request.id, [], time=request.time, user=request.user if counted else None)
        self.facts.append(Decided(now, bare, msgspec.Raw(kept)))
        return answer

    def settle(self, events: Sequence[Message], now: float) -> list[Settlement]:
        """The record of each event."""
        self.expire(now)
        records = []
        for event in events:
            records.append(self.dispatcher.settle(event))
            self.facts.append(Settled(now, event))
        return records

    def expire(self, now: float) -> None:
        """Where requests go by the wall clock, so do holds, though no request comes."""
        if self.on_wall_clock and -math.inf < self.processor.holds.next_end <= now:
            self.processor.expire(now)
            self.facts.append(Expired(now))

    def edit(self, edit: Edit, now: float) -> Ack:
        """The acknowledgement of an edit. One with the id of an earlier one is not applied."""
        edit.require_short_id()
        applied = self.dispatcher.edit(edit, now)
        if applied.repeated:
            self.retries += 1
        else:
            self.facts.append(Edited(now, edit.id, edit.to_json()))
            if edit.id is not None:
                self.new_receipts.append(self.processor.receipts[edit.id])
        ack: Ack = {"ack": edit.id, "status": "applied", "revision": applied.revision}
        if applied.warnings:
            ack["warning"] = "; ".join(applied.warnings)
        return ack
