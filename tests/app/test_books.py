"""Ordinary accidents that must lose no money: retries, late settlements, restarts and bad times."""

import json
import math
import shutil
import subprocess
import sys
from unittest import mock

import pytest

from shadowprice import Allocator, DurableAllocator, InputError, Problem, replay
from shadowprice.algos.core import holds
from shadowprice.stream.messages.json import decode
from tests.app.durable.folders import NOON, PLAIN, crash, unit
from tests.app.every_host import in_kafka, in_library, in_replay
from tests.cluster.recovery.memory_job import DAY, MemoryJob, bids, problem
from tests.cluster.recovery.simulator import audit
from tests.requests import request

HELD = Problem({"x": {"budget": 10, "hold_seconds": 60}, "y": 10}, pacing="asap", policy="greedy")


def ticked(one, time):
    for name in ("tick", "tock"):
        one.decide(request(f"{name}{time}", time=time))


@pytest.mark.parametrize("end", [None, crash, DurableAllocator.close])
def test_a_retry_is_decided_again_if_its_hold_was_given_back(end, tmp_path):
    one = DurableAllocator(tmp_path, HELD)
    names = ["expired", "voided", "settled", "open", "again"]
    one.decide(unit("expired", time=NOON))
    one.decide_many(unit(name, time=NOON + 50) for name in names[1:])
    one.void("voided")
    one.settle("settled")
    one.void("again")
    one.decide(unit("again", time=NOON + 50))
    ticked(one, NOON + 61)
    if end:
        end(one)
        one = DurableAllocator(tmp_path)
    charged = []
    for name in names:
        before = one.spend["x"]
        assert one.decide(unit(name, time=NOON + 62))["option"] == "a"
        charged.append(one.spend["x"] - before)
    assert charged == [1, 1, 0, 0, 0]
    one.close()


@pytest.mark.parametrize("other", [(), ((1, {"y": 1}),), ((1, {"x": 2}),)])
def test_a_reused_id_is_refused_by_name_and_its_list_with_it(other, tmp_path):
    with DurableAllocator(tmp_path, HELD) as one:
        first = one.decide(unit(7))
        with pytest.raises(InputError, match="the id 7 has been used for another request"):
            one.decide_many([unit(8), request(7, *other)])
        assert one.decide(request("7", (5, {"x": 1}), (9, {"y": 1}))) == first
        assert one.spend == {"x": 1, "y": 0}


@pytest.mark.parametrize("after", [61, 30 * DAY])
def test_each_lost_charge_is_unbilled_once_however_late_and_often_it_comes(after, tmp_path):
    one = Allocator(HELD)
    for name in ("plain", "used", "voided"):
        one.decide(request(name, (1, {"x": 2}), time=NOON))
    one.void("voided")
    ticked(one, NOON + after)
    ticked(one, NOON + after + 1)
    for _ in range(2):
        outcomes = [one.settle("plain"), one.settle("used", {"x": 0.25}), one.settle("voided")]
        assert [*outcomes, one.settle("never", {"x": 16})] == [
            "late",
            "late",
            "repeated",
            "unknown",
        ]
        assert (one.spend["x"], one.unbilled) == (0, {"x": 20.25})
        one.save(tmp_path / "saved")
        one = Allocator.load(tmp_path / "saved")


def test_a_settlement_of_a_hold_that_is_forgotten_is_said(monkeypatch, caplog):
    monkeypatch.setattr(holds, "KEPT_ENDED", 0)
    one = Allocator(HELD)
    one.decide(unit("q", time=NOON))
    ticked(one, NOON + 200)
    assert (one.settle("q", {"x": 1}), one.unbilled) == ("unknown", {"x": 1})
    assert "no hold is known" in caplog.text


@pytest.mark.parametrize(
    "option",
    [
        '"id": "a", "reward": 1, "use": {"x": 1}, "use": {}',
        '"id": "a", "reward": 1, "use": {"x": 1}, "\\u0075se" : {}',
        '"id": "a", "reward": 1, "use": {"x": 1, "x": 0}',
        '"id": "a:b", "reward": 1, "reward": 2',
    ],
)
@pytest.mark.parametrize(
    "time", ["1", '"2026-03-02T12:00:00"', '"2026-03-02T12\\u003a00\\u003a00"']
)
def test_a_key_that_an_option_repeats_is_refused(option, time):
    text = '{"id": 1, "time": %s, "options": [{%s}]}'
    with pytest.raises(InputError, match="more than once"):
        decode((text % (time, option)).encode(), None)
    assert decode((text % (time, '"id": "a:b", "reward": 1, "use": {}')).encode(), None).options


def test_a_file_that_lists_a_resource_added_live_keeps_the_keys_it_never_named(tmp_path, caplog):
    before, after = {"old": 5, "gone": 1}, {"old": 6, "gone": 1, "new": {"budget": 90}}
    edits = [
        {"resource": "new", "add": True, "budget": 99, "daily_cap": 3, "paused": True},
        {"resource": "gone", "remove": True},
    ]
    job = MemoryJob(problem(before))
    job.edit(edits=edits)
    with DurableAllocator(tmp_path, Problem(before, horizon=9)) as one:
        one.set("new", add=True, budget=99, daily_cap=3, paused=True)
        one.remove("gone")
    with DurableAllocator(tmp_path, Problem(after, horizon=9)) as one:
        served = one._look(lambda dispatcher: dispatcher.processor.problem)
    for live in (served, MemoryJob(problem(after), log=job.log).coordinator.problem):
        new = live.get("new")
        assert (new.budget, new.daily_cap, new.paused) == (90, 3, True)
    assert caplog.text.count("'old': budget is now 6.0; 'new': budget is now 90.0") == 2
    unpaused = after | {"new": {"budget": 90, "paused": False}}
    with DurableAllocator(tmp_path, Problem(after, horizon=9)):
        assert caplog.text.count("it names 'gone', which an edit has removed") == 3
    job = MemoryJob(problem(before))
    job.edit(edits=edits)
    assert not MemoryJob(problem(unpaused), log=job.log).coordinator.problem.get("new").paused


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed") / "state"
    code = f"""if True:
        import os, shadowprice as s
        one = s.DurableAllocator({str(folder)!r}, s.Problem({{"x": 99}}, horizon=99), "greedy")
        for at in range(40):
            one.decide({unit("q")} | {{"id": at}})
        os._exit(0)
    """
    subprocess.run([sys.executable, "-c", code], check=True)
    return folder


def flip(path):
    data = bytearray(path.read_bytes())
    data[3 * len(data) // 4] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda folder: (folder / "journal.sqlite-wal").unlink(),
        lambda folder: flip(folder / "journal.sqlite-wal"),
        lambda folder: [(folder / name).unlink() for name in ("journal.sqlite-wal", "committed")],
    ],
)
def test_lost_commits_are_refused_until_the_operator_accepts_that(spoil, killed, tmp_path, caplog):
    with DurableAllocator(shutil.copytree(killed, tmp_path / "whole")) as one:
        assert one.spend == {"x": 40}
    spoil(folder := shutil.copytree(killed, tmp_path / "spoilt"))
    for _ in range(2):
        with pytest.raises(InputError, match=r"is damaged.*accept-loss"):
            DurableAllocator(folder)
    (folder / "accept-loss").touch()
    for _ in range(2):
        with DurableAllocator(folder) as one:
            assert one.spend["x"] < 40
    assert caplog.text.count("book what was lost") == 1
    assert not (folder / "accept-loss").exists()


@pytest.mark.parametrize("span", [math.inf, 1000])
def test_an_adjustment_corrects_a_users_count_in_every_host(span, tmp_path):
    resources = {"x": {"budget": 99, "user_cap": 1}}
    resources["x"] |= {"user_cap_seconds": span} if span < math.inf else {}
    script = []

    def asks(user, count):
        for _ in range(count):
            script.append(unit(f"q{len(script)}", user=user, time=NOON + len(script)))

    def adjust(user, amount):
        edit = {"id": len(script), "resource": "x", "adjust": amount, "user": user}
        script.extend([edit | {"time": NOON + len(script)}] * 2)

    asks("refunded", 2)
    adjust("refunded", -1)
    asks("refunded", 2)
    adjust(7, -2)
    asks("7", 4)
    adjust("elsewhere", 1)
    asks("elsewhere", 1)
    asks("other", 2)
    settings = {"policy": "greedy", "horizon": 99}
    for books in (
        in_library(resources, settings, script),
        in_kafka(resources, settings, script),
        *(in_replay(resources, settings, script, tmp_path, shards) for shards in (1, 3)),
    ):
        assert "".join(choice or "-" for choice in books.choices) == "a-a-aaa--a-"
        assert books.spend == {"x": 4}


def test_a_refund_ends_with_the_use_it_undid_and_outlasts_a_crash_once(tmp_path):
    capped = Problem({"x": {"budget": 9, "user_cap": 1, "user_cap_seconds": 100}}, pacing="asap")
    one = DurableAllocator(tmp_path, capped, "greedy")
    one.decide(unit("first", user="ann", time=NOON))
    one.adjust("x", -1, NOON + 90, "ann")
    for end in (crash, DurableAllocator.close, crash):
        end(one)
        one = DurableAllocator(tmp_path)
    served = [one.decide(unit(at, user="ann", time=NOON + at))["option"] for at in (95, 120)]
    assert served == ["a", None]
    one.close()


def test_a_refund_reaches_a_quiet_partition_once_whatever_restarts(caplog):
    caplog.set_level("INFO")
    filed = problem({"a": {"budget": 99, "user_cap": 1}})
    job = MemoryJob(filed, 2)
    ann = [each | {"user": "ann@example.org"} for each in bids(5, a=1)]
    assert job.serve(1, ann) == 1
    job.apply("unheard", resource="a", adjust=-1, user="ann@example.org")
    job = MemoryJob(filed, 3, job.log)
    for name in ("second", "third"):
        job.edit(name, resource="a", adjust=-1, user="ann@example.org")
    assert len(job.coordinator.problem.resources[0].user_adjustments) == 1
    job = MemoryJob(filed, 1, job.log)
    assert job.serve(1, ann) == 3
    assert audit(job.log)["findings"] == []
    assert "ann@" not in caplog.text


@pytest.mark.parametrize("key", ["start", "end"])
def test_milliseconds_are_refused_wherever_they_come_in(key, tmp_path):
    wrong, one = {key: NOON * 1000}, Allocator(HELD)
    for call in (
        lambda: Problem({"x": 1}, **wrong),
        lambda: Problem({"x": {"budget": 1, **wrong}}),
        lambda: one.set("x", **wrong),
        lambda: one.set(end=NOON * 1000),
        lambda: one.adjust("x", 1, NOON * 1000),
        lambda: one.settle("q", time=NOON * 1000),
        lambda: one.decide_batch([unit("q", time=NOON * 1000)]),
        lambda: in_replay(
            {"x": 1}, {}, [unit("q", time=1), {"horizon": 5, "time": 2e12}], tmp_path
        ),
    ):
        with pytest.raises(InputError, match="is not in seconds since 1970"):
            call()


def test_a_folder_that_holds_milliseconds_opens_and_can_be_mended(tmp_path):
    lenient = mock.patch("shadowprice.algos.model.edits.require_sound_times")
    with lenient, DurableAllocator(tmp_path, PLAIN) as one:
        one.set("x", start=NOON * 1000, end=NOON * 1001)
        one.adjust("x", 1)
        crash(one)
    with DurableAllocator(tmp_path) as one:
        assert one.decide(unit("before", time=NOON))["option"] is None
        one.set("x", start=NOON, end=NOON + DAY)
        assert one.decide(unit("after", time=NOON))["option"] == "a"


def test_so_does_a_topic_whose_job_has_them_in_its_own_dates():
    wrong = {"start": NOON * 1000, "end": NOON * 1001}
    with mock.patch("shadowprice.algos.model.problem.require_sound_times"):
        filed = problem({"a": {"budget": 5, **wrong}}, policy="adaptive", pacing="asap", **wrong)
        job = MemoryJob(filed)
    job = MemoryJob(filed, 1, job.log)
    assert job.serve(0, bids(3, a=1)) == 0
    right = {"start": NOON, "end": NOON + DAY}
    job.apply(edits=[right, {"resource": "a", **right}])
    job.rounds()
    assert job.serve(0, bids(3, "r", a=1), NOON) == 3
    assert job.coordinator.job.problem.start == NOON


def test_in_a_replay_a_settlement_dated_before_its_request_waits_for_it(tmp_path):
    log = [request(f"q{at}", (1, {"a": 2}), time=NOON + 10 * at) for at in range(100)]
    events = [{"settle": x["id"], "use": {"a": 1}, "time": x["time"] - 25} for x in log]
    events.insert(0, {"settle": "stranger", "use": {"a": 7}, "time": NOON - 25})
    (path := tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    filed = Problem({"a": {"budget": 101, "hold_seconds": 60}}, pacing="asap")
    summary = replay(log, filed, events=path)
    assert (summary["spend"], summary["unbilled"]) == ({"a": 100}, {"a": 7})


def test_wrong_times_in_a_history_are_left_out_and_said(caplog):
    def prices(strays):
        log = [request(at, (1 + at % 7, {"x": 1}), time=NOON + 60 * at) for at in range(1400)]
        log[:0] = [request(f"stray{at}", time=time) for at, time in enumerate(strays)]
        one = Allocator(Problem({"x": 900}, start=NOON, end=NOON + 3 * DAY, history=log))
        for at in range(50):
            one.decide(request(at, (1 + at % 7, {"x": 1}), time=NOON + 60 * at))
        return one.prices["x"]

    assert prices([NOON - 9000 * DAY, NOON + 900 * DAY]) == pytest.approx(prices([]), rel=0.01)
    assert "over 40 days from all the rest" in caplog.text
