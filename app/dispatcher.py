"""Checked messages in, answers out: what the library's allocators do inside their locks."""

import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.batch import ANONYMOUS, Batch
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.interleave import play
from shadowprice.algos.core.ledger import spent
from shadowprice.algos.core.loop import Frame
from shadowprice.algos.core.settlement import Outcome
from shadowprice.algos.model.adjustments import overdrawn
from shadowprice.algos.model.edits import Change
from shadowprice.algos.model.periods import DAY
from shadowprice.algos.runtime.explanation import explain
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.checkpoint import Checkpoint, capture
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.messages.batch_builder import BatchBuilder
from shadowprice.stream.messages.encode import decision, window_labels
from shadowprice.stream.messages.json import Message, to_batch, to_settlement, user_of

log = logging.getLogger(__name__)

Answer = dict[str, Any]


class Dispatcher:
    """For one thread at a time. It reads no clock, so the same calls always leave the same books.

    `now` is the wall clock's time, which stands in for that of a message without one.
    """

    def __init__(self, local: LocalAllocator, holds: Holds) -> None:
        self.local = local
        self.holds = holds
        self._builder = BatchBuilder()
        self._choice = np.zeros(1, np.int64)
        self._quick: Callable[[Frame, Batch, Ints], int] | None = None

    def decide(self, message: Message, now: float) -> Answer:
        """The decision on one request."""
        local = self.local
        choice = self._choice
        problem = local.engine.problem
        time = message.seconds(now if problem.timed else math.nan)
        batch = self._write(message, time, self._user(message))
        if self._quick is None:
            self._quick = local.engine.policy.decider(local.engine.frame, batch, choice)
        # The loop declines a request that opens a window, or at which a program is due.
        if not problem.has_holds and self._quick(local.engine.frame, batch, choice):
            local.engine.warn()
        else:
            local.sampler.add(self._builder.take(but_last=True))
            choice = self._play(batch, lambda: [str(message.id)], now)
        option = choice.item()
        answer = decision(message, option - batch.option_start.item(0) if option >= 0 else option)
        if problem.has_caps and option >= 0:
            answer |= window_labels(problem, time)
        if message.explain:
            answer["explanation"] = self._explained(message, batch, option)
        return answer

    def decide_batch(self, requests: NamedBatch, now: float) -> Ints:
        """Each request's option, or its reason."""
        if self.local.problem.timed:
            np.nan_to_num(requests.batch.time, copy=False, nan=now)
        self.local.sampler.add(self._builder.take())
        return self._play(requests.batch, requests.ids.to_pylist, now)

    def _play(self, batch: Batch, names: Callable[[], list[str]], now: float) -> Ints:
        return play(self.local, self.holds, batch, names, wall=now)[0]

    def explain(self, message: Message, now: float) -> list[Answer]:
        """Each option's fate, as if the request were decided. It leaves no trace."""
        engine = self.local.engine
        time = message.seconds(now if engine.problem.timed else math.nan)
        batch = to_batch([message], engine.problem.index)
        batch = batch._replace(time=np.full(1, time), user=np.full(1, self._user(message)))
        with engine.rehearsal(batch):
            engine.step(batch, self._choice)
            return self._explained(message, batch, self._choice.item())

    def settle(self, message: Message) -> Outcome:
        """What comes of an event."""
        local = self.local
        return self.holds.settle(to_settlement(message), local.problem, local.close)[-1]

    def edit(self, edit: Mapping[str, Any], now: float) -> list[str]:
        """Carry on under an edit, or raise InputError and change nothing. Give its warnings."""
        local = self.local
        clock = self.local.engine.clock
        latest = float(max(clock["now"], clock["previous"]))
        # Requests whose times are far from the wall clock's are a simulation or a replay.
        sent = now if -math.inf == latest or 0 <= now - latest < DAY.late_s else latest
        change = Change(
            "the edit", local.problem, edit, float(clock["now"]), sent, clock["requests"] > 0
        )
        removed = [name for name, resource in change.resources.items() if resource.removed]
        held = self.named(local.engine.ledger.held()) if removed else {}
        for name in removed:
            if held.get(name):
                raise InputError(
                    f"the edit: {name!r} still holds {held[name]:g}; pause it until its holds end"
                )
        local.sampler.add(self._builder.take())
        local.edit(change)
        for name, resource in change.resources.items() if change.adjusts else ():
            entry = local.engine.frame.life[local.problem.index[name]]
            change.warnings += overdrawn(resource, int(spent(entry)))
        if removed:
            problem, positions = local.problem.without(removed)
            local.drop(problem, positions)
            self.holds.renumber(positions)
            for name in removed:
                del self.holds.billing.unbilled[name]
        self._builder.forget_names()
        self._quick = None
        for warning in change.warnings:
            log.warning("%s", warning)
        return change.warnings

    def capture(self) -> Checkpoint:
        """A copy of everything, which another thread may write out."""
        self.local.sampler.add(self._builder.take())
        return capture(self.local, self.holds)

    def named(self, values: Floats) -> dict[str, float]:
        """A value for each resource, by its name."""
        return dict(zip(self.local.problem.names, values.tolist(), strict=True))

    def _user(self, message: Message) -> int:
        capped = self.local.engine.problem.has_user_caps
        return user_of(message, capped) if capped else ANONYMOUS

    def _write(self, message: Message, time: float, user: int) -> Batch:
        options = message.options or []
        index = self.local.engine.problem.index
        while (batch := self._builder.write(options, time, user, index)) is None:
            self.local.sampler.add(self._builder.take())
            self._builder = BatchBuilder(len(options), sum(len(option.use) for option in options))
        return batch

    def _explained(self, message: Message, batch: Batch, choice: int) -> list[Answer]:
        names = [option.id for option in message.options or ()]
        return explain(self.local.engine, batch, choice, names)
