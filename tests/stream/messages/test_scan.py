"""The scanner against msgspec's own decoding, on sound messages and on damaged ones."""

import json
import random
from datetime import UTC

import pytest

from shadowprice.algos.base.batch import UNKNOWN
from shadowprice.algos.base.errors import InputError
from shadowprice.stream.kafka.topics import ConsumerRecord
from shadowprice.stream.messages.decode import micro_batches
from shadowprice.stream.messages.json import decode
from shadowprice.stream.messages.scan import scan
from tests.cluster.recovery.memory_job import NOON, problem

PROBLEM = problem({"a": 1, "b": 1, "é": 1})
SENT_MS = int(NOON * 1000)
PIECES = [
    *(bytes([x]) for x in b'{}[]":,\\ -+.0179eE\n\0\xff'),
    b'"use"',
    b'"id"',
    b"null",
    b"e999",
]


def message(dice):
    def number():
        return dice.choice([0, 3, 2**70, 0.1, dice.random(), 10 ** dice.uniform(-320, 99)])

    def option():
        use = {name: number() for name in dice.sample(["a", "b", "é", "ab"], dice.randrange(4))}
        name = dice.choice([dice.randrange(30), str(dice.randrange(30)), "ö", "x\ty"])
        pairs = [("id", name), ("reward", dice.choice([1, -1]) * number()), ("use", use)]
        return dict(dice.sample(pairs, 3) if use else pairs[:2])

    request = {"id": dice.choice(["q", 7]), "options": [option() for _ in range(dice.randrange(4))]}
    request |= dice.choice([{}, {}, {"time": NOON}, {"time": "2026-03-01"}, {"other": 1}])
    style = dice.choice([{"separators": ",:"}, {"indent": 1}, {}])
    text = json.dumps(request, ensure_ascii=dice.random() < 0.1, **style).encode()
    for _ in range(dice.choice([0, 0, 1, 2])):
        at = dice.randrange(1, len(text))
        text = text[:at] + dice.choice([b"", *PIECES]) + text[at + dice.randrange(2) :]
    return text


def expected(value):
    try:
        options = decode(value, UTC).options
    except InputError:
        return None
    return [
        (x.id, x.reward, [(PROBLEM.index.get(k, UNKNOWN), amount) for k, amount in x.use.items()])
        for x in options
    ]


def found(micro_batch):
    batch, ids = micro_batch.batch, micro_batch.options.to_pylist()
    uses = list(zip(batch.resource.tolist(), batch.amount.tolist(), strict=True))
    options = [
        (json.loads(name), batch.reward[at], uses[batch.use_start[at] : batch.use_start[at + 1]])
        for at, name in enumerate(ids)
    ]
    starts = batch.option_start
    return {x.offset: options[starts[n] : starts[n + 1]] for n, x in enumerate(micro_batch.records)}


@pytest.mark.parametrize("seed", range(2))
def test_scanning_changes_no_result(seed):
    dice, scanned = random.Random(seed), 0
    for _ in range(300):
        values = [message(dice) for _ in range(20)]
        records = [ConsumerRecord("t", 0, at, SENT_MS, None, x, ()) for at, x in enumerate(values)]
        (micro_batch,) = micro_batches(records, PROBLEM)
        late = {x.record.offset for x in micro_batch.rejections if "too far after" in x.cause}
        wanted = {at: expected(value) for at, value in enumerate(values) if at not in late}
        assert found(micro_batch) == {at: x for at, x in wanted.items() if x is not None}
        assert len(micro_batch.records) + len(micro_batch.rejections) == len(values)
        scanned += sum(head is not None for head in scan(values, {}).heads)
    assert scanned > 1000


@pytest.mark.parametrize(
    "options",
    [
        '[{"id": 7, "reward": 1}, {"id": "7", "reward": 1}]',
        '[{"id": 7, "reward": 1, "use": {"a": 1, "a": 2}}]',
        '[{"id": 7, "reward": 1, "reward": 2}]',
        '[{"id": 7, "reward": 1, "uses": {"a": 1}}]',
        '[{"id": 7, "reward": 1, "use": {"a": -1}}]',
        '[{"id": 7, "reward": 1, "use": {"a": 2e100}}]',
        '[{"id": 7.5, "reward": 1}]',
        '[{"id": "", "reward": 1}]',
        '[{"id": 7}]',
        "null",
    ],
)
def test_what_is_not_plain_is_left_to_the_decoder(options):
    assert scan([f'{{"id": 1, "options": {options}}}'.encode()], {}).heads == [None]
