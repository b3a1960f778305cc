"""Calls that are served together get what they would have got one by one."""

import asyncio
import json
from datetime import UTC
from random import Random

import pytest

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.durable.state import State
from shadowprice.server.gathering import Gathering
from shadowprice.stream.messages.json import decode
from tests.cluster.recovery.memory_job import NOON, bid, problem

KEYS = {"budget": 30, "daily_cap": 8, "user_cap": 3, "hold_seconds": 60}


def new_state():
    return State(LocalProcessor.begin(problem({"a": KEYS}, clock="requests")), retry_seconds=60)


def message(name, time=NOON, user=0, amount=1):
    return decode(json.dumps(bid(name, a=amount) | {"time": time, "user": user}).encode(), UTC)


@pytest.mark.parametrize("seed", range(3))
def test_a_list_is_answered_as_its_requests_are_alone(seed):
    dice = Random(seed)
    names = [f"q{at - dice.choices([0, 3, 15], [20, 1, 2])[0]}" for at in range(400)]
    requests = [message(x, NOON + 5 * at, dice.randrange(3)) for at, x in enumerate(names)]
    alone, together = new_state(), new_state()
    expected = [alone.decide([each], NOON)[0] for each in requests]
    found = []
    while len(found) < len(requests):
        found += together.decide(requests[len(found) :][: dice.choice([5, 8, 20])], NOON)
    assert found == expected
    assert any(b"user_cap" in each for each in found)
    assert together.window.answers == alone.window.answers
    assert (together.facts, together.retries) == (alone.facts, alone.retries)
    assert together.processor.counters == alone.processor.counters


def test_one_callers_mistake_refuses_no_other():
    state = new_state()
    turns = []

    async def change(work):
        turns.append(work)
        return work(state, NOON)

    async def call_at_once():
        gathering = Gathering(State.decide, change)
        calls = [[message("p")], [message("p", amount=2)], [message("q"), message("r")]]
        return await asyncio.gather(*map(gathering.answers, calls), return_exceptions=True)

    first, refused, last = asyncio.run(call_at_once())
    assert isinstance(refused, InputError)
    assert [json.loads(each)["request"] for each in first + last] == ["p", "q", "r"]
    assert (len(turns), state.processor.spend) == (1, {"a": 3})
