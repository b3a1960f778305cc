"""From a folder to the state that its last commit left, and on to an edited problem file.

The journal's facts are booked through the same ledger, hold and edit code that first took them.
The policy is not asked: it has the snapshot's prices, and plans again for the books as they are.
"""

import itertools
import logging
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgspec

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.counters import CHOSEN
from shadowprice.algos.core.hold_table import Status
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.problem import ProblemSpec, restore_problem
from shadowprice.algos.model.refiling import named_in_vain
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.checkpoint import load_allocator
from shadowprice.durable import facts
from shadowprice.durable.facts import Decided, Edited, Expired, Fact, Settled
from shadowprice.durable.folder import Folder
from shadowprice.durable.former_clock import FormerTimekeeper
from shadowprice.durable.moved import require_unmoved
from shadowprice.durable.state import State
from shadowprice.durable.trace_file import read_trace
from shadowprice.stream.base.serialization import pack

log = logging.getLogger(__name__)


def opened(folder: Folder, filed: ProblemSpec | None, retry_seconds: float) -> tuple[State, int]:
    """As `restored`, under this problem. Edits outlast it unless it has changed the same key."""
    require_unmoved(folder.path)
    before = folder.note("filed")
    if before is not None:
        state, number = restored(folder, retry_seconds)
        folder.sweep()
        if _is_of_version_1(folder):
            number = _begin_again(folder, state, number, before)
    elif filed is not None:
        state = State(LocalProcessor.begin(filed), retry_seconds)
        number = 0
    else:
        raise InputError(f"{folder.path} holds no allocator yet; give a problem to begin with")
    if filed is None:
        return state, number
    after = _described(filed)
    if before is None or pack(after) != pack(before):
        if before is not None:
            state.processor.refile(restore_problem(str(folder.path), before["problem"]), filed)
        number = _begin_again(folder, state, number, after)
    else:
        for warning in named_in_vain(state.processor.problem, filed):
            log.warning("%s: %s", filed.place, warning)
    return state, number


def _is_of_version_1(folder: Folder) -> bool:
    """Whether the snapshot, and so the commits after it, went by the former rule for time."""
    return "on_wall_clock" in folder.note("state")


def _begin_again(folder: Folder, state: State, last: int, filed: dict[str, Any]) -> int:
    """Write a snapshot that no commit leads to, and give its number."""
    number = last + 1
    state.unsaved = 0
    folder.write_snapshot(number, state.dispatcher.capture())
    folder.adopt(number, {"state": state.stored(), "filed": filed})
    return number


def _described(filed: ProblemSpec) -> dict[str, Any]:
    history = filed.history and filed.history.stored()
    return {"problem": filed.stored(), "history": zlib.crc32(pack(history))}


def restored(folder: Folder, retry_seconds: float) -> tuple[State, int]:
    """The state, and the number of the last commit."""
    state = State(load_allocator(folder.snapshot_path(folder.snapshot)), retry_seconds)
    state.load(folder.note("state"))
    state.trace = read_trace(folder.path)
    last = folder.snapshot
    unsaved = []
    for number, time, content in folder.commits():
        committed = facts.decode(content)
        for fact in committed:
            if isinstance(fact, Decided):
                state.window.add(f"{fact.request.id}", bytes(fact.answer))
        state.window.seal(number, time, len(committed), len(content))
        if number > folder.snapshot:
            last = number
            unsaved += committed
    # Booking revokes answers, though an id may have been decided again since.
    remembered = state.window.answers.copy()
    if _is_of_version_1(folder):
        state.processor.timekeeper = former = FormerTimekeeper(state.processor.timekeeper.now)
        _book_all(state, unsaved)
        state.processor.timekeeper = former.successor()
    else:
        _book_all(state, unsaved)
    state.unsaved = len(unsaved)
    state.window.answers.update(remembered)
    state.window.revoke(_given_back(state.processor, remembered))
    state.processor.receipts = folder.receipts()
    return state, last


def _given_back(processor: LocalProcessor, answers: Mapping[str, bytes]) -> Iterator[str]:
    """The requests that were given a hold, which is not known to be open or billed."""
    problem = processor.problem
    holding = {resource.name for resource in problem.resources if resource.hold_seconds}
    if not holding:
        return
    statuses = processor.holds.statuses(list(answers))
    for (request, answer), status in zip(answers.items(), statuses, strict=True):
        stands = status in (Status.OPEN, Status.SETTLED)
        if not stands and not holding.isdisjoint(msgspec.json.decode(answer).get("use", ())):
            yield request


def _book_all(state: State, journal: Iterable[Fact]) -> None:
    """Edits are the only facts that the real policy must see."""
    for are_edits, run in itertools.groupby(journal, lambda fact: isinstance(fact, Edited)):
        if are_edits:
            _book(state, run)
        else:
            _book_without_policy(state, run)


def _book_without_policy(state: State, journal: Iterable[Fact]) -> None:
    with state.processor.booking():
        misfits = _book(state, journal)
        state.dispatcher.flush()
    # A charge may no longer fit after a change to a time zone's rules, say. It is kept.
    for fact in misfits:
        request, _ = fact.as_chosen()
        (option,) = request.options or []
        log.warning("request %r no longer fits, so it is booked as an adjustment", request.id)
        state.processor.force(option.reward, option.use, request.seconds(fact.now), fact.now)


def _book(state: State, journal: Iterable[Fact]) -> list[Decided]:
    """Do again what was done. Give the decisions whose options no longer fit."""
    dispatcher = state.dispatcher
    misfits = []
    for fact in journal:
        match fact:
            case Decided():
                if not _book_decision(state, fact):
                    misfits.append(fact)
            case Settled():
                dispatcher.settle(fact.event)
            case Expired():
                state.processor.expire(fact.now)
            case Edited():
                dispatcher.edit(Edit.from_json("the edit", fact.id, fact.edit), fact.now)
    return misfits


def _book_decision(state: State, fact: Decided) -> bool:
    """Whether it has been charged as it was."""
    request, result = fact.as_chosen()
    booked = state.dispatcher.decide(request, fact.now).get("reason", CHOSEN)
    # The journal has only the option that was taken, so the reason for none is its own.
    state.processor.counters[booked] -= 1
    state.processor.counters[result] += 1
    return booked == CHOSEN or result != CHOSEN
