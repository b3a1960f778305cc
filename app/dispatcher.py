"""Checked messages in, answers out: what the library's allocators do inside their locks."""

import logging
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import ANONYMOUS, Batch
from shadowprice.algos.base.reasons import NO_BUDGET
from shadowprice.algos.core.settlement import EXPIRED
from shadowprice.algos.core.timekeeper import Timeline
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.runtime.local import Capture
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.algos.runtime.processor import Applied
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.messages.answers import decision, obstacle, settlement, window_labels
from shadowprice.stream.messages.batch_builder import BatchBuilder
from shadowprice.stream.messages.json import Message, to_batch, to_settlements, user_of, users_of
from shadowprice.stream.messages.types import Decision, Explanation, Settlement

log = logging.getLogger(__name__)


class Dispatcher:
    """For one thread at a time. `wall` stands in for the time of a message that has none."""

    def __init__(self, processor: LocalProcessor) -> None:
        self.processor = processor
        self._builder = BatchBuilder()

    def decide(self, message: Message, wall: float) -> Decision:
        """The decision on one request."""
        processor = self.processor
        problem = processor.problem
        time = message.seconds(wall if problem.timed else math.nan)
        user = user_of(message, capped=True) if problem.has_user_caps else ANONYMOUS
        batch = self._builder.write(message.options or [], time, user, problem.index)
        if batch is None:
            batch = self._write_afresh(message, time, user)
        if math.isnan(time):
            timeline = Timeline(batch)
        else:
            timeline = processor.read_times(batch, lambda: [str(message.id)], wall)
            batch = timeline.batch
        processor.want_refusals(1)
        option = processor.decide_quickly(timeline, message.id)
        if option is None:
            processor.sample(self._builder.take(but_last=True))
            choice, _ = processor.play(timeline, lambda: [str(message.id)])
            option = choice.item()
        refusal = processor.refusals(1)[0] if option == NO_BUDGET else None
        answer = self._answer(message, timeline, 0, option, refusal)
        if message.explain:
            answer["explanation"] = processor.explain_latest(batch, option, _option_ids(message))
        return answer  # type: ignore[no-any-return]

    def decide_all(self, messages: Sequence[Message], wall: float) -> list[Decision]:
        """`decide`, for several requests at once. None of them may ask to be explained."""
        processor = self.processor
        problem = processor.problem
        batch = to_batch(messages, problem.index)
        if problem.timed:
            batch.time[np.isnan(batch.time)] = wall
        if problem.has_user_caps:
            batch = batch._replace(user=users_of(messages))
        self.flush()
        ids = [f"{message.id}" for message in messages]
        timeline = processor.read_times(batch, lambda: ids, wall)
        processor.want_refusals(batch.size)
        choice, _ = processor.play(timeline, lambda: ids)
        refusals = iter(processor.refusals(batch.size))
        processor.want_refusals(0)
        return [
            self._answer(message, timeline, at, x, next(refusals) if x == NO_BUDGET else None)
            for at, (message, x) in enumerate(zip(messages, choice.tolist(), strict=True))
        ]

    def _answer(
        self, message: Message, timeline: Timeline, at: int, option: int, refusal: Any
    ) -> Any:
        """The decision on a timeline's request, with what was in its way if it has `no_budget`."""
        problem = self.processor.problem
        batch = timeline.batch
        answer = decision(message, option - batch.option_start.item(at) if option >= 0 else option)
        if len(timeline.clamped) and at in timeline.clamped:
            answer["time"] = batch.time.item(at)
        if refusal:
            answer |= obstacle(problem, refusal, batch.time.item(at))
        elif problem.has_caps and option >= 0:
            answer |= window_labels(problem, batch.time.item(at))
        return answer

    def decide_batch(self, requests: NamedBatch, wall: float) -> Ints:
        """Each request's option, or its reason."""
        if self.processor.problem.timed:
            np.nan_to_num(requests.batch.time, copy=False, nan=wall)
        self.flush()
        names = requests.id_texts
        choice, _ = self.processor.play(
            self.processor.read_times(requests.batch, names, wall), names
        )
        return choice

    def explain(self, message: Message, wall: float) -> list[Explanation]:
        """Each option's fate, as if the request were decided. It leaves no trace."""
        problem = self.processor.problem
        time = message.seconds(wall if problem.timed else math.nan)
        user = user_of(message, problem.has_user_caps)
        batch = to_batch([message], problem.index)
        batch = batch._replace(time=np.full(1, time), user=np.full(1, user))
        return cast(list[Explanation], self.processor.explain(batch, _option_ids(message), wall))

    def settle(self, message: Message) -> Settlement:
        """The record of an event."""
        return self.settle_all([message])[0]

    def settle_all(self, messages: Sequence[Message]) -> list[Settlement]:
        """The record of each event."""
        outcomes = self.processor.settle(to_settlements(messages))
        problem = self.processor.problem
        return [settlement(problem, each) for each in outcomes if each.outcome != EXPIRED]

    def edit(self, edit: Edit, wall: float) -> Applied:
        """Carry on under an edit, and log its warnings."""
        self.flush()
        applied = self.processor.edit(edit, wall)
        self._builder.forget_names()
        for warning in applied.warnings:
            log.warning("%s", warning)
        return applied

    def capture(self) -> Capture:
        """A copy of everything, which another thread may write out."""
        self.flush()
        return self.processor.capture()

    def flush(self) -> None:
        """Show the sampler the requests that were decided one by one."""
        self.processor.sample(self._builder.take())

    def _write_afresh(self, message: Message, time: float, user: int) -> Batch:
        """Write a request for which the builder has no room into a new one."""
        options = message.options or []
        self.flush()
        self._builder = BatchBuilder(len(options), sum(len(option.use) for option in options))
        batch = self._builder.write(options, time, user, self.processor.problem.index)
        assert batch is not None
        return batch


def _option_ids(message: Message) -> list[str | int]:
    return [option.id for option in message.options or ()]
