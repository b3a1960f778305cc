"""The JSON of `answers.py`, for a whole batch at once: from columns, and with no dict for each."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise, repeat
from typing import Any

import msgspec
import numpy as np

from shadowprice.algos.base import reasons
from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.core.hold_table import Fate
from shadowprice.algos.core.settlement import NAMES, Outcomes
from shadowprice.algos.model.periods import PERIODS, label, window_rows
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.stream.messages.answers import obstacle, settlement
from shadowprice.stream.messages.decode import MicroBatch

_ENCODER = msgspec.json.Encoder()
_WINDOWS = [(period.name, Any, None) for period in PERIODS]


def _struct(name: str, *fields: Any) -> Any:
    return msgspec.defstruct(name, fields, omit_defaults=True, gc=False)


_Chosen = _struct("Chosen", "request", "option", "reward", "use", *_WINDOWS)
_Refused = _struct("Refused", "request", "option", "reason")
_Ended = _struct("Ended", "request", "outcome", "released")
_Released = _struct("Released", "resource", "amount", *_WINDOWS)


def decision_values(problem: ProblemSpec, micro_batch: MicroBatch, choice: Ints) -> list[bytes]:
    """Each request's `decision`, with its `window_labels` or its `obstacle`."""
    batch = micro_batch.batch
    served = choice >= 0
    chosen = choice[served]
    requests = micro_batch.requests
    windows = None
    if problem.has_caps:
        windows = window_rows(problem.periods, batch.time[served], problem.zone)
    answers = map(
        _Chosen,
        [requests[at] for at in np.flatnonzero(served).tolist()],
        map(msgspec.Raw, micro_batch.options.take(chosen).to_pylist()),
        batch.reward[chosen].tolist(),
        _uses(problem, batch, chosen),
        *_label_columns(problem, windows),
    )
    values = _lines(
        [
            next(answers) if option >= 0 else _Refused(request, None, reasons.NAMES[option])
            for request, option in zip(requests, choice.tolist(), strict=True)
        ]
    )
    if micro_batch.refusals:
        _add_obstacles(problem, micro_batch, choice, values)
    return values


def _add_obstacles(
    problem: ProblemSpec, micro_batch: MicroBatch, choice: Ints, values: list[bytes]
) -> None:
    """Give each `no_budget` its `obstacle`, which many of them share."""

    @functools.cache
    def members(refusal: tuple[int, int, float], minute: float) -> bytes:
        return _ENCODER.encode(obstacle(problem, refusal, 60 * minute))[1:]

    refused = np.flatnonzero(choice == reasons.NO_BUDGET)
    minutes = np.floor(np.nan_to_num(micro_batch.batch.time[refused]) / 60).tolist()
    for at, refusal, minute in zip(refused.tolist(), micro_batch.refusals, minutes, strict=True):
        values[at] = b"%b,%b" % (values[at][:-1], members(refusal, minute))


def _uses(problem: ProblemSpec, batch: Batch, options: Ints) -> list[dict[str, float]]:
    uses = batch.uses_of(options)
    names = map(problem.names.__getitem__, batch.resource[uses].tolist())
    pairs = zip(names, batch.amount[uses].tolist(), strict=True)
    counts = batch.use_start[options + 1] - batch.use_start[options]
    if (counts == 1).all():
        return [{name: amount} for name, amount in pairs]
    return [dict(islice(pairs, count)) for count in counts.tolist()]


def outcome_values(problem: ProblemSpec, outcomes: Outcomes, ids: Sequence[str]) -> list[bytes]:
    """Each outcome's `settlement`. `ids` are those of their requests."""
    rows = outcomes.rows
    amounts = outcomes.amounts
    released = list(
        map(
            _Released,
            map(problem.names.__getitem__, amounts["resource"].tolist()),
            amounts["amount"].tolist(),
            *_label_columns(problem, amounts["windows"] * _is_released(outcomes)[:, None]),
        )
    )
    bounds = pairwise([0, *rows["end_amount"].tolist()])
    lists = [released[first:end] for first, end in bounds]
    names = map(NAMES.__getitem__, rows["status"].tolist())
    records: list[object] = list(map(_Ended, ids, names, lists))
    for at in _unusual(outcomes):
        records[at] = settlement(problem, outcomes[at])
    return _lines(records)


def _is_released(outcomes: Outcomes) -> Any:
    return outcomes.amounts["fate"] == Fate.RELEASED


def _unusual(outcomes: Outcomes) -> set[int]:
    """The outcomes that have more to say than what was released."""
    rows = outcomes.rows
    others = np.flatnonzero(~_is_released(outcomes))
    unusual = set(np.searchsorted(rows["end_amount"], others, side="right").tolist())
    if any(ignored := outcomes.events.ignored):
        unusual.update(at for at, event in enumerate(rows["event"].tolist()) if ignored[event])
    return unusual


def _label_columns(problem: ProblemSpec, windows: Ints | None) -> Iterator[Any]:
    """For each period, the label of each row's window if that has caps. Rows are `by_code`."""
    for period in PERIODS:
        if windows is None or period not in problem.periods:
            yield repeat(None)
            continue
        keys = windows[:, period.code].tolist()
        labels = {key: label(key, problem.zone) for key in set(keys) if key}
        yield map(labels.get, keys)


def _lines(values: Sequence[object]) -> list[bytes]:
    """The JSON of each. None of it has a line break of its own."""
    return _ENCODER.encode_lines(values).split(b"\n")[:-1]


def with_keys(value: bytes, keys: Mapping[str, object]) -> bytes:
    """A JSON object, with these keys after its own."""
    return b"%b,%b" % (value[:-1], _ENCODER.encode(keys)[1:])
