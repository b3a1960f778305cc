"""The typed holds do as the plain ones do, however a stream is cut into batches."""

import math
from itertools import pairwise
from random import Random

import numpy as np
import pytest

from shadowprice import Allocator, Problem
from shadowprice.algos.base.batch import Batch, offsets
from shadowprice.algos.core import holds as holds_module
from shadowprice.algos.core.counters import Counters
from shadowprice.algos.core.hold_table import Status
from shadowprice.algos.core.holds import KEPT_ENDED
from shadowprice.algos.core.settlement import Settlement, Settlements
from shadowprice.algos.core.timekeeper import Timekeeper
from shadowprice.algos.model.periods import DAY as DAILY
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.algos.runtime.processor import Processor
from shadowprice.cluster.sharding.lockstep import Lockstep
from shadowprice.stream.base.serialization import pack, unpack
from tests.algos.core.plain_holds import DAY, PlainHolds
from tests.cluster.recovery.memory_job import NOON, MemoryJob, problem

RESOURCES = {
    "a": {"budget": 300, "hold_seconds": 900},
    "b": {"budget": 400, "hold_seconds": 3000.5, "daily_cap": 90, "overrun": "bill"},
    "c": {"budget": 500, "hold_seconds": 1500, "user_cap": 25},
    "d": {"budget": 200, "daily_cap": 70},
}
NAMES = list(RESOURCES)
KEPT = 5


@pytest.fixture
def cramped(monkeypatch):
    """Tables that run out of room, are swept and forget all the time."""
    for name, value in {"KEPT_ENDED": KEPT, "_LEAST_ROOM": 1, "_LEAST_WASTE": 10}.items():
        monkeypatch.setattr(holds_module, name, value)


def stream(seed, count=700):
    """Two days of requests and events, with reused ids, disorder and runs of wrong times."""
    dice = Random(seed)
    messages = []
    now = NOON
    wrong = 0

    def use(names, most):
        return {name: dice.randrange(most) for name in dice.sample(names, dice.randrange(1, 3))}

    for at in range(count):
        now += dice.choice([0, 0.5, 200, 700])
        wrong = max(wrong - 1, dice.choices([0, 1, 14], [200, 4 * (seed % 2), seed % 2])[0])
        time = now + dice.choice([0, 0, -300]) + (30_000 if wrong else 0)
        recent = f"é{at - dice.choice([1, 2, 3, 5, 8, 40])}"
        if dice.random() < 0.55:
            options = [(dice.random(), use(NAMES, 5)) for _ in range(dice.randrange(4))]
            name = recent if dice.random() < 0.15 else f"é{at}"
            messages.append((name, options, time, dice.randrange(1, 5)))
        elif dice.random() < 0.2:
            messages.append(Settlement(recent, void=True))
        else:
            billed = dice.choice([None, use([*NAMES, "other"], 7), use(NAMES, 3)])
            messages.append(Settlement(recent, use=billed, time=dice.choice([math.nan, time])))
    return messages


def requests_of(messages):
    return [each for each in messages if not isinstance(each, Settlement)]


def batch_of(requests):
    options = [option for _, options, _, _ in requests for option in options]
    return Batch(
        offsets(np.array([len(options) for _, options, _, _ in requests], np.int64)),
        np.array([reward for reward, _ in options], float),
        offsets(np.array([len(use) for _, use in options], np.int64)),
        np.array([NAMES.index(name) for _, use in options for name in use], np.int32),
        np.array([amount for _, use in options for amount in use.values()], float),
        np.array([time for _, _, time, _ in requests], float),
        np.array([user for *_, user in requests], np.int64),
    )


def play(processor, messages):
    """Each request's option, by its place in the request, and the outcomes."""
    requests = requests_of(messages)
    batch = batch_of(requests)
    places = [at for at, each in enumerate(messages) if isinstance(each, Settlement)]
    events = Settlements.of([messages[at] for at in places], np.array(places) - range(len(places)))

    def ids():
        return [name for name, *_ in requests]

    choice, outcomes = processor.play(processor.read_times(batch, ids), ids, events)
    chosen = np.where(choice >= 0, choice - batch.option_start[:-1], -1).tolist()
    told = [(*x[:2], *([part[:2] for part in parts] for parts in x[2:6])) for x in outcomes]
    return chosen, told


def reloaded(processor):
    captured = {key: x() if callable(x) else x for key, x in processor.capture().items()}
    return LocalProcessor.restore("saved", unpack("saved", pack(captured)), 3)


def in_batches(processor, messages, cuts, between=lambda processor: processor):
    choices = []
    outcomes = []
    for begin, end in pairwise([0, *sorted(cuts), len(messages)]):
        processor = between(processor)
        chosen, told = play(processor, messages[begin:end])
        choices += chosen
        outcomes += told
    return processor, choices, outcomes


def plainly(messages, choices=None, eager=True):
    """The reference, which takes these choices or else the best option that fits."""
    batch = batch_of(requests_of(messages))
    ids = [""] * batch.size
    marks = Timekeeper(eager).read(problem(RESOURCES), batch, lambda: ids, Counters()).marks
    plain = PlainHolds(RESOURCES, KEPT)
    taken = []
    for message in messages:
        if isinstance(message, Settlement):
            plain.settle(message)
            continue
        name, options, time, user = message
        mark = marks[len(taken)]
        plain.arrive(mark)
        fitting = [at for at, (_, use) in enumerate(options) if plain.fits(use, time, user)]
        best = max(fitting, key=lambda at, options=options: options[at][0], default=-1)
        taken.append(best if choices is None else choices[len(taken)])
        plain.serve(name, options[taken[-1]][1] if taken[-1] >= 0 else {}, time, user, mark)
    return plain, taken


def require_same_books(processor, plain):
    standing = processor.decider.standing()
    assert standing.spend.tolist() == [plain.spend[name] for name in NAMES]
    assert standing.held.tolist() == [plain.held()[name] for name in NAMES]
    assert len(standing.windows) > 1
    for day in range(int(NOON // DAY), int(NOON // DAY) + 2):
        spend = standing.windows[DAILY.window(day * DAY, processor.problem.zone)]
        assert spend.tolist() == [plain.spend[name, day] for name in NAMES]
    assert processor.unbilled == plain.unbilled


@pytest.mark.parametrize("seed", range(12))
def test_any_batching_does_as_the_plain_holds_do(seed, cramped):
    messages = stream(seed)
    plain, expected = plainly(messages)
    assert len({outcome for _, outcome, *_ in plain.outcomes}) == 6
    for cuts in (0, 20, len(messages)):
        processor = LocalProcessor.begin(problem(RESOURCES))
        cuts = Random(seed).sample(range(len(messages)), cuts)
        processor, choices, outcomes = in_batches(processor, messages, cuts)
        assert choices == expected
        assert outcomes == plain.outcomes
        require_same_books(processor, plain)


@pytest.mark.parametrize("seed", range(4))
def test_single_calls_do_as_the_plain_holds_do(seed, cramped):
    messages = stream(seed)
    plain, expected = plainly(messages)
    allocator = Allocator(Problem(RESOURCES, horizon=1000, clock="requests"), "greedy")
    choices = []
    for number, message in enumerate(messages):
        if number % 7 == 0:  # which stops the loop for room, in the midst of any expiries
            allocator._dispatcher.processor.decider.engine.users.table.head["room"] = 0
        if not isinstance(message, Settlement):
            choices.append(allocator.decide(as_json(message))["option"])
        elif message.void:
            allocator.void(message.request)
        else:
            allocator.settle(message.request, message.use, time=as_json(message)["time"])
    assert choices == [None if option < 0 else option for option in expected]
    require_same_books(allocator._dispatcher.processor, plain)


@pytest.mark.parametrize("seed", range(4))
def test_prices_do_not_depend_on_batching_or_on_saving(seed, cramped):
    messages = stream(seed)
    priced = problem(RESOURCES, policy="adaptive", horizon=len(requests_of(messages)))
    whole, *expected = in_batches(LocalProcessor.begin(priced), messages, [])
    cuts = Random(seed).sample(range(len(messages)), 100)
    for cut in ((cuts,), (cuts[:5], reloaded)):
        processor, *found = in_batches(LocalProcessor.begin(priced), messages, *cut)
        assert found == expected
        assert (processor.spend, processor.prices) == (whole.spend, whole.prices)


@pytest.mark.parametrize("seed", range(4))
def test_shards_in_lockstep_keep_the_same_books(seed, cramped):
    messages = stream(seed)
    results = []
    for cuts in ([], Random(seed).sample(range(len(messages)), 50)):
        processor = Processor(Lockstep(problem(RESOURCES), 2))
        _, choices, outcomes = in_batches(processor, messages, cuts)
        processor.decider.finish()
        plain, _ = plainly(messages, choices)
        assert outcomes == plain.outcomes
        require_same_books(processor, plain)
        results.append(choices)
    assert results[0] == results[1]


def as_json(message):
    if not isinstance(message, Settlement):
        name, options, time, user = message
        listed = [{"id": at, "reward": x, "use": use} for at, (x, use) in enumerate(options)]
        return {"id": name, "options": listed, "time": time, "user": user}
    if message.void:
        return {"void": message.request}
    time = None if math.isnan(message.time) else message.time
    return {"settle": message.request, "use": message.use, "time": time}


@pytest.mark.parametrize("seed", range(4))
def test_a_shards_undone_trials_and_restarts_leave_no_trace(seed, cramped):
    messages = stream(seed)
    filed = problem(RESOURCES, clock="requests", horizon=10**6)
    job = MemoryJob(filed)
    for number, begin in enumerate(range(0, len(messages), 50)):
        job = MemoryJob(filed, log=job.log) if number % 4 == 3 else job
        job.serve(0, list(map(as_json, messages[begin : begin + 50])))
    choices = [-1 if each["option"] is None else each["option"] for each in job.answers()]
    plain, _ = plainly(messages, choices, eager=False)
    lists = ("released", "overrun", "clipped", "not_held")
    assert plain.outcomes == [
        (
            each["request"],
            each["outcome"],
            *([(x["resource"], x["amount"]) for x in each.get(key, ())] for key in lists),
        )
        for each in job.answers(job.store.topics.settlements)
    ]
    assert job.spend() == {name: plain.spend[name] for name in NAMES}
    users = job.state().partition_states[0].users.stored()
    assert users["ticks"].sum() / 1e6 == sum(plain.spend["c", user] for user in range(1, 5))


def held_for_a_minute():
    return LocalProcessor.begin(problem({"a": {"budget": 1e9, "hold_seconds": 60}}))


@pytest.mark.parametrize("rate", [30, 60])
def test_memory_is_bounded_by_the_expiry(rate):
    processor = held_for_a_minute()
    slots = []
    for second in range(1000):
        play(processor, [(f"{second}-{at}", [(1, {"a": 1})], second, 0) for at in range(rate)])
        slots.append(len(processor.holds.table.holds))
    assert len(processor.holds.rows().holds) == 2 * 60 * rate + KEPT_ENDED
    assert max(slots) < 5 * (2 * 60 * rate + KEPT_ENDED)
    statuses = processor.holds.statuses(["0-0", "900-0", "999-0"])
    assert statuses == [Status.NONE, Status.EXPIRED, Status.OPEN]


def test_an_id_that_keeps_coming_takes_no_more_room():
    processor = held_for_a_minute()
    play(processor, [("q", [(1, {"a": 5})], second, 0) for second in range(100, 200)])
    rows = processor.holds.rows()
    assert (rows.holds["until"].tolist(), rows.items["ticks"].tolist()) == ([259], [500e6])
