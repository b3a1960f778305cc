"""From a folder to the state that its last commit left, and on to an edited problem file.

The journal's facts are booked through the same ledger, hold and edit code that first took them.
The policy is not asked: it has the snapshot's prices, and plans again for the books as they are.
"""

import contextlib
import itertools
import logging
import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.core.ledger import ticks
from shadowprice.algos.model.edits import carry_over, uncounted
from shadowprice.algos.model.problem import ProblemSpec, restore_problem
from shadowprice.algos.policies.greedy import Greedy
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.algos.runtime.sampler import Sampler
from shadowprice.checkpoint import load_allocator
from shadowprice.dispatcher import Dispatcher
from shadowprice.durable import facts
from shadowprice.durable.facts import Decided, Fact
from shadowprice.durable.folder import Folder
from shadowprice.durable.state import State
from shadowprice.stream.base.serialization import pack
from shadowprice.stream.messages.json import Message, Option

log = logging.getLogger(__name__)


def opened(folder: Folder, filed: ProblemSpec | None, retry_seconds: float) -> tuple[State, int]:
    """As `restored`, under this problem. Edits outlast it unless it has changed the same key."""
    before = folder.note("filed")
    if before is not None:
        state, number = restored(folder, retry_seconds)
        folder.sweep()
    elif filed is not None:
        state = State(Dispatcher(LocalAllocator(filed), Holds()), retry_seconds)
        number = 0
    else:
        raise InputError(f"{folder.path} holds no allocator yet; give a problem to begin with")
    if filed is None:
        return state, number
    after = _described(filed)
    if before is None or pack(after) != pack(before):
        if before is not None:
            _carry_over(state, restore_problem(str(folder.path), before["problem"]), filed)
        # No commit has this number: the change is all in the snapshot.
        number = number + 1
        state.unsaved = 0
        folder.write_snapshot(number, state.dispatcher.capture())
        folder.adopt(number, {"state": state.stored(), "filed": after})
    return state, number


def _described(filed: ProblemSpec) -> dict[str, Any]:
    history = filed.history and [filed.history.batch, filed.history.weight, filed.history.elapsed]
    return {"problem": filed.stored(), "history": zlib.crc32(pack(history))}


def _carry_over(state: State, before: ProblemSpec, filed: ProblemSpec) -> None:
    local = state.dispatcher.local
    policy = local.problem.policy
    now = float(local.engine.clock["now"])
    live = carry_over(local.problem, before, filed, now)
    for warning in uncounted(local.problem, live.resources, now):
        log.warning("%s: %s", filed.place, warning)
    local.follow(live)
    if live.policy != policy:
        local.sampler = Sampler(live.policy)
    state.revision += 1


def restored(folder: Folder, retry_seconds: float) -> tuple[State, int]:
    """The state, and the number of the last commit."""
    local, holds = load_allocator(folder.snapshot_path(folder.snapshot))
    state = State(Dispatcher(local, holds), retry_seconds, folder.note("state"))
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
    _book(state, unsaved)
    local.waits &= not unsaved
    state.unsaved = len(unsaved)
    state.facts = []
    state.receipts = folder.receipts()
    state.new_receipts = []
    return state, last


def _book(state: State, journal: list[Fact]) -> None:
    # Edits are the only facts that the real policy must see.
    for edits, run in itertools.groupby(journal, lambda fact: isinstance(fact, facts.Edited)):
        misfits = []
        with contextlib.nullcontext() if edits else _without_policy(state):
            for fact in run:
                if not isinstance(fact, Decided):
                    state.apply(fact)
                    continue
                request, result = fact.as_chosen()
                if state.dispatcher.decide(request, fact.now)["option"] is None and request.options:
                    misfits.append((request, request.options[0], fact.now))
                state.count(request, result)
        for misfit in misfits:
            _force(state.dispatcher, *misfit)


def _force(dispatcher: Dispatcher, request: Message, option: Option, now: float) -> None:
    """Keep a charge that no longer fits, as after a change to a time zone's rules."""
    log.warning("request %r no longer fits, so it is booked as an adjustment", request.id)
    dispatcher.local.engine.loop["reward"] += option.reward
    for name, amount in option.use.items():
        problem = dispatcher.local.problem
        resolution = 10.0 ** problem.resources[problem.index[name]].decimals
        edit = {"resource": name, "adjust": ticks(amount, resolution) / resolution}
        dispatcher.edit(edit | {"time": request.seconds(now)}, now)


@contextlib.contextmanager
def _without_policy(state: State) -> Iterator[None]:
    """Meanwhile a request takes its only option, whatever that earns, and nothing is learned."""
    dispatcher = state.dispatcher
    local = state.dispatcher.local
    engine = local.engine
    before = float(local.engine.clock["requests"])
    policy = engine.policy
    sampler = local.sampler
    engine.policy = Greedy(local.problem, {})
    local.sampler = Sampler("greedy")
    engine.loop["must_choose"] = True
    local.solved = None
    local.solved_at = math.inf
    local.set_stops()
    state.dispatcher = Dispatcher(local, dispatcher.holds)
    yield
    state.dispatcher = dispatcher
    engine.policy = policy
    local.sampler = sampler
    engine.loop["must_choose"] = local.problem.must_choose
    policy.overlook(int(engine.clock["requests"] - before))
    policy.edited(engine.frame, np.arange(len(local.problem.resources)))
    policy.replan()
    local.set_stops()
