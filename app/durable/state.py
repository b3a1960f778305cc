"""What a durable allocator has in memory. Each change leaves a fact, for the next commit."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import msgspec

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.hold_table import Status
from shadowprice.algos.core.settlement import EXPIRED, Outcomes
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.algos.runtime.processor import Receipt
from shadowprice.algos.runtime.trace import Point, Trace
from shadowprice.algos.runtime.view import View
from shadowprice.dispatcher import Dispatcher
from shadowprice.durable.facts import Decided, Edited, Expired, Fact, Settled, encode
from shadowprice.durable.retries import RetryWindow
from shadowprice.durable.traffic import Asked, Changed, Ended, Entry
from shadowprice.stream.messages.answers import settlement
from shadowprice.stream.messages.json import Message, Option, require_sound_user
from shadowprice.stream.messages.retries import check_retry
from shadowprice.stream.messages.types import Ack, Decision, Settlement

_LEAST_BATCH = 4  # requests. Fewer are quicker one by one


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
        self.trace = Trace()
        self._traffic: list[Entry] | None = None  # for the next commit, if it is recorded
        processor.on_outcomes = self._note_outcomes

    def record(self) -> None:
        """Keep its traffic from now on."""
        self._traffic = []

    def take_traffic(self) -> list[Entry]:
        """That since the last call."""
        if self._traffic is None:
            return []
        taken = self._traffic
        self._traffic = []
        return taken

    def _note_outcomes(self, outcomes: Outcomes) -> None:
        self.window.revoke(outcomes.given_back())
        if self._traffic is not None:
            problem = self.processor.problem
            expiries = (settlement(problem, x) for x in outcomes if x.outcome == EXPIRED)
            self._traffic += (Ended.of(0.0, record, None) for record in expiries)

    def stored(self) -> dict[str, Any]:
        """A copy of what a saved allocator lacks."""
        return {
            "counters": dict(self.processor.counters),
            "revision": self.processor.revision,
        }

    def load(self, stored: Mapping[str, Any]) -> None:
        """Take up what `stored` gave."""
        self.processor.counters.update(stored["counters"])
        self.processor.revision = stored["revision"]

    def view(self, now: float, user: str | None = None) -> View:
        """How it stands, and perhaps one user."""
        return self.processor.view(now, user)._replace(trace=self.trace)

    def extend_trace(self, now: float) -> None:
        """Add a point if one is due. A job that has no time of its own goes by the wall clock."""
        processor = self.processor
        shown = processor.shown_time(now)
        time = shown if math.isfinite(shown) else now
        if self.trace.is_due(time, processor.requests):
            point = Point.of(time, processor.decider.standing())
            self.trace = self.trace.with_names(processor.problem.names).with_point(point)

    def decide(self, requests: Sequence[Message], now: float) -> list[bytes]:
        """Each decision as JSON. A retry gets the one that it got before, if that still stands."""
        self.expire(now)
        self._check(requests)
        if self._are_fresh(requests):
            return self._decide_together(requests, now)
        answers = []
        for request in requests:
            answer = self.window.answers.get(f"{request.id}")
            if answer is None:
                answer = self._keep(request, self.dispatcher.decide(request, now), now)
            else:
                self.retries += 1
            answers.append(answer)
        return answers

    def _are_fresh(self, requests: Sequence[Message]) -> bool:
        """Whether they are worth a batch, and none needs to know what came of an earlier one."""
        if len(requests) < _LEAST_BATCH or any(request.explain for request in requests):
            return False
        names = [f"{request.id}" for request in requests]
        if len(set(names)) < len(names) or not self.window.answers.keys().isdisjoint(names):
            return False
        processor = self.processor
        return not processor.problem.has_holds or Status.OPEN not in processor.holds.statuses(names)

    def _decide_together(self, requests: Sequence[Message], now: float) -> list[bytes]:
        """Expiries are noted last, since one may be that of a hold that these have opened."""
        ended: list[Outcomes] = []
        self.processor.on_outcomes = ended.append
        decisions = self.dispatcher.decide_all(requests, now)
        self.processor.on_outcomes = self._note_outcomes
        answers = [self._keep(*each, now) for each in zip(requests, decisions, strict=True)]
        for outcomes in ended:
            self._note_outcomes(outcomes)
        return answers

    def _check(self, requests: Sequence[Message]) -> None:
        """Raise what would otherwise come up halfway through a list."""
        capped = self.processor.problem.has_user_caps
        listed: dict[str, Message] = {}
        for request in requests:
            name = f"{request.id}"
            if remembered := self.window.answers.get(name):
                check_retry(remembered, request)
            if listed.setdefault(name, request).options != request.options:
                raise InputError(f"the id {request.id!r} is that of two different requests")
            try:
                if capped:
                    require_sound_user(request)
            except InputError as error:
                raise InputError(f"request {request.id!r}: {error}") from None

    def _keep(self, request: Message, decision: Decision, now: float) -> bytes:
        """Remember a decision for retries and for the journal, and give it as JSON."""
        answer = kept = encode(decision)
        if decision.pop("explanation", None) is not None:
            kept = encode(decision)
        self.window.add(f"{request.id}", kept)
        # A user is stored only where a count may depend on it.
        counted = "use" in decision and self.processor.problem.has_user_caps
        bare = Message(request.id, [], time=request.time, user=request.user if counted else None)
        self.facts.append(Decided(now, bare, msgspec.Raw(kept)))
        if self._traffic is not None:
            self._traffic.append(_asked(request, decision, now))
        return answer

    def settle(self, events: Sequence[Message], now: float) -> list[Settlement]:
        """The record of each event."""
        self.expire(now)
        records = self.dispatcher.settle_all(events)
        self.facts += (Settled(now, event) for event in events)
        if self._traffic is not None:
            self._traffic += map(partial(Ended.of, now), records, events)
        return records

    def expire(self, now: float) -> None:
        """Where requests go by the wall clock, so do holds, though no request comes."""
        if self.processor.is_overdue(now):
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
            if self._traffic is not None:
                self._traffic.append(Changed.of(now, applied.dated, edit))
            if edit.id is not None:
                self.new_receipts.append(self.processor.receipts[edit.id])
        ack: Ack = {"ack": edit.id, "status": "applied", "revision": applied.revision}
        if applied.warnings:
            ack["warning"] = "; ".join(applied.warnings)
        return ack


def _asked(request: Message, decision: Decision, now: float) -> Asked:
    option = decision["option"]
    chosen = None if option is None else Option(option, decision["reward"], decision["use"])
    return Asked.of(now, decision.get("time", request.seconds(now)), request, chosen)
