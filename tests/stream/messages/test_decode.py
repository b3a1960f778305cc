import json

import pyarrow as pa
import pytest

from shadowprice.stream.kafka.topics import ConsumerRecord
from shadowprice.stream.messages.arrow import CONTENT_TYPE, write_message
from shadowprice.stream.messages.decode import micro_batches
from tests.cluster.recovery.memory_job import DAY, NOON, bid, problem

TIMED = problem({"a": {"budget": 9, "daily_cap": 1}})


def decoded(*messages, under=TIMED):
    records = []
    for offset, message in enumerate(messages):
        arrow = isinstance(message, pa.Table)
        value = write_message(message) if arrow else json.dumps(message).encode()
        headers = [CONTENT_TYPE] * arrow
        records.append(ConsumerRecord("t", 0, offset, int(NOON * 1000), None, value, headers))
    return list(micro_batches(records, under))


def table(amounts, **more):
    rows = [
        {"request": f"r{at}", "option": "o", "reward": 1.0, "resource": "a", "amount": x, **more}
        for at, x in enumerate(amounts)
    ]
    return pa.Table.from_pylist(rows)


def test_every_record_is_in_one_parcel_and_in_order():
    first, arrow, last = decoded(bid("q", a=1), {"void": "q"}, 7, table([1, -1]), bid("z", a=1))
    assert (first.end, arrow.end, last.end) == (3, 4, 5)
    assert [event.request for event in first.events.each()] == ["q"]
    assert (first.events.rows["position"].tolist(), first.event_offsets) == ([1], [1])
    assert [each.record.offset for each in first.rejections] == [2]
    assert arrow.ids().tolist() == ["r0"]
    assert [(each.row, each.request) for each in arrow.rejections] == [(1, "r1")]


def test_a_request_without_a_time_takes_its_records():
    found = decoded(bid("q", a=1), table([1]), table([1], time=NOON - 5))
    assert [each.batch.time.tolist() for each in found] == [[NOON], [NOON], [NOON - 5]]


def test_a_time_in_milliseconds_is_rejected_in_either_form():
    found = decoded(bid("q", a=1) | {"time": NOON * 1000}, table([1], time=NOON * 1000))
    assert [(x.batch.size, len(x.rejections)) for x in found] == [(0, 1), (0, 1)]


def test_a_wrong_time_does_not_make_its_partition_wait():
    days = (400, 0, 0, 400, 0)
    (found,) = decoded(*(bid("q", a=1) | {"time": NOON + DAY * x} for x in days))
    assert (found.batch.size, found.time) == (5, NOON)


@pytest.mark.parametrize(("cap", "slack"), [("hourly_cap", 900), ("daily_cap", 2592)])
def test_a_request_to_explain_and_a_much_later_one_start_parcels(cap, slack):
    first = bid("q", a=1), bid("r", a=1) | {"explain": True}, bid("s", a=1)
    later = (bid(name, a=1) | {"time": NOON + slack + at} for at, name in enumerate("tu"))
    found = decoded(*first, *later, under=problem({"a": {"budget": 9, cap: 1}}))
    assert [each.ids().tolist() for each in found] == [["q"], ["r"], ["s", "t"], ["u"]]
