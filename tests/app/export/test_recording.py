"""A recording folder's export: it agrees with the books, and replays to the same decisions."""

import contextlib
import json
import shutil
import sqlite3
import threading
import time
from collections import Counter
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow.parquet as pq
import pytest

from shadowprice import Allocator, Client, DurableAllocator, Problem
from shadowprice.algos.model.edit import Edit
from shadowprice.cli import main
from shadowprice.durable import retries
from shadowprice.durable.recording import Retention
from shadowprice.durable.store import Store
from shadowprice.problem import unwrap
from shadowprice.stream.messages.json import convert
from shadowprice.stream.tables.dialect import Dialect
from tests.app.export import exports
from tests.app.export.exports import DAY, MONDAY, nonzero, replayed, served, statement, totals
from tests.requests import request
from tests.servers import Server

FOR_EVER = Retention(1e9, 1e12)


class Recorder:
    """A server's folder, without the server."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys, self._exports = folder, capsys, 0
        self.problem = folder / "problem.toml"
        self.problem.write_text(exports.PROBLEM)

    def open(self, retention=FOR_EVER):
        return contextlib.closing(
            Store(self.folder / "state", unwrap(self.problem, Dialect()), 0, retention)
        )

    def play(self, messages, retention=FOR_EVER):
        """The decisions."""
        with self.open(retention) as store:
            answers = [send(store, each) for each in messages]
        return [
            json.loads(each[0]) for each, x in zip(answers, messages, strict=True) if "options" in x
        ]

    def status(self):
        with DurableAllocator(self.folder / "state") as allocator:
            return allocator.status()

    def export(self, *flags):
        self._exports += 1
        output = self.folder / f"export-{self._exports}"
        words = ["export", "--state", self.folder / "state", "--output", output, "--json", *flags]
        self._capsys.readouterr()
        assert main(list(map(str, words))) == 0
        return output, json.loads(self._capsys.readouterr().out)


def send(store, message):
    def work(state, now):
        if "resource" in message:
            return state.edit(Edit.parse("test", message), now)
        call = state.decide if "options" in message else state.settle
        return call([convert("test", message, store.zone)], now)

    answer, commit = store.change(work)
    store.flush()
    commit.result()
    return answer


@pytest.fixture
def recorder(tmp_path, capsys):
    return Recorder(tmp_path, capsys)


def assert_agrees(output, status):
    assert totals(output, "billed", "held") == nonzero(status["spend"])
    assert totals(output, "held") == nonzero({k: x["held"] for k, x in status["resources"].items()})
    assert totals(output, "unbilled") == pytest.approx(nonzero(status["unbilled"]), abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_the_books_and_replays_to_the_same_decisions(seed, recorder):
    script = exports.script(seed)[:-25]
    decisions = recorder.play(script[:500]) + recorder.play(script[500:])
    status = recorder.status()
    output, result = recorder.export()
    assert (result["whole"], result["warnings"]) == (True, [])
    assert_agrees(output, status)
    assert all(totals(output, column) for column in ("adjustments", "overruns", "unbilled"))
    assert served(output) == {each["request"]: each["option"] for each in decisions}
    summary = replayed(output)
    assert summary["served"]["reward"] == pytest.approx(status["reward"])
    assert (summary["served"]["gain"], summary["served"]["passed"]) == (pytest.approx(0), [])
    assert summary["spend"] == status["spend"] | {"stranger": 0}
    by_day = {day: x["plain"] for day, x in summary["spend_by_day"].items() if x["plain"]}
    assert {day: float(x) for day, x in statement(output)["billed"]["plain"].items()} == by_day


def test_no_file_has_a_users_id_and_no_name_becomes_a_formula(recorder):
    recorder.play(exports.script(0))
    output, _ = recorder.export()
    users = set(pq.read_table(output / "log")["user"].to_pylist())
    (refund,) = [each["edits"][0] for each in exports.events(output) if "edits" in each]
    assert (len(users), refund["user"] in users) == (20, True)
    assert "person" not in "".join([*users, (output / "events.jsonl").read_text()])
    assert ",'=odd name," in (output / "statement.csv").read_text()
    assert sorted(each.name for each in output.iterdir()) == [
        "events.jsonl",
        "log",
        "problem.toml",
        "statement.csv",
    ]
    later = Problem(
        {"plain": 99},
        start="2026-03-09",
        end="2026-03-12",
        history=output / "log",
        history_shift_days=7,
    )
    assert Allocator(later).decide(request(1, time=MONDAY + 7 * DAY))["reason"] == "no_options"


def test_a_range_has_its_own_days_and_begins_with_what_was_left(recorder):
    script = exports.script(4)
    recorder.play(script)
    whole, _ = recorder.export()
    output, result = recorder.export("--from", "2026-03-03", "--to", "2026-03-04")
    zone = ZoneInfo("America/New_York")
    asked = [
        x for x in script if "options" in x and datetime.fromtimestamp(x["time"], zone).day == 3
    ]
    assert list(served(output)) == [each["id"] for each in asked]
    billed = statement(whole)["billed"]
    assert statement(output)["billed"] == {
        k: {"2026-03-03": x["2026-03-03"]} for k, x in billed.items() if "2026-03-03" in x
    }
    assert Problem.load(output / "problem.toml").resources["added"]["budget"] == 40
    summary = replayed(output)
    assert (summary["served"]["reward"], result["warnings"]) == (
        pytest.approx(result["reward"]),
        [],
    )
    for name in ("billed", "=odd name"):
        before = sum(x for day, x in billed[name].items() if day < "2026-03-03")
        assert summary["adjusted"][name] == float(before)


def test_an_id_used_again_keeps_its_own_settlement(recorder, monkeypatch):
    monkeypatch.setattr(retries, "LATEST_MESSAGES", 1)
    script = []
    for day in range(3):
        moment = MONDAY + day * DAY + 50_000
        script.append(request("same", (1, {"clipped": 5}), time=moment))
        script += [{"settle": "same", "use": {"clipped": 1 + day}}, {"void": "other"}]
    recorder.play(script)
    output, _ = recorder.export()
    assert list(statement(output)["billed"]["clipped"].values()) == [1, 2, 3]
    assert [x["settle"] for x in exports.events(output) if "settle" in x] == list(served(output))
    assert replayed(output)["spend"]["clipped"] == 6


def test_a_removed_resource_stays_on_the_statement_though_its_name_is_used_again(recorder):
    asks = [request(at, (1, {"plain": 3}), time=MONDAY + 50_000 + at * DAY) for at in range(2)]
    edits = [{"resource": "plain", "remove": True}, {"resource": "plain", "add": True, "budget": 9}]
    recorder.play([asks[0], *edits, asks[1]])
    output, result = recorder.export()
    assert statement(output)["billed"]["plain"] == {"2026-03-02": 3, "2026-03-03": 3}
    (warning,) = result["warnings"]
    assert warning.startswith("left out, since a replay would refuse it")
    assert replayed(output)["served"]["reward"] == 2


def test_a_changed_problem_file_becomes_an_edit(recorder):
    asks = [request(at, (1, {"plain": 10}), time=MONDAY + 50_000 + at) for at in range(10)]
    recorder.play(asks[:7])
    recorder.problem.write_text(exports.PROBLEM.replace("daily_cap = 50, ", ""))
    recorder.play(asks[7:])
    output, _ = recorder.export()
    assert [x["daily_cap"] for x in exports.events(output)] == ["inf"]
    assert replayed(output)["spend"]["plain"] == recorder.status()["spend"]["plain"] == 80


@pytest.mark.parametrize("unrecorded", range(3))
def test_spend_that_was_not_recorded_is_said_and_still_adds_up(unrecorded, recorder):
    script = exports.script(5, 300)
    for part in range(3):
        recorder.play(script[200 * part :][:200], None if part == unrecorded else FOR_EVER)
    output, result = recorder.export()
    assert not result["whole"]
    assert "billed" in result["unrecorded"]
    assert_agrees(output, recorder.status())
    assert replayed(output)["served"]["reward"] == pytest.approx(result["reward"])


def test_a_recording_keeps_within_its_size(recorder):
    decisions = recorder.play(exports.script(6, 1500), Retention(1e9, 100_000))
    with contextlib.closing(sqlite3.connect(recorder.folder / "state/journal.sqlite")) as db:
        (size,) = db.execute("SELECT sum(length(entries)) FROM recording").fetchone()
    assert 70_000 < size <= 100_000
    output, result = recorder.export()
    assert list(served(output)) == [each["request"] for each in decisions[-result["requests"] :]]
    assert_agrees(output, recorder.status())
    assert Problem.load(output / "problem.toml").resources["clipped"]["budget"] == 500


def test_old_traffic_is_dropped_though_no_more_comes(recorder, monkeypatch):
    recorder.play(exports.script(7, 50))
    real = time.time
    for days, kept in ((1, 50), (11, 0)):
        monkeypatch.setattr(time, "time", lambda days=days: real() + days * DAY + (days > 1))
        recorder.play([{"void": "nothing"}] * 3, Retention(10 * DAY, 1e12))
        assert recorder.export()[1]["requests"] == kept


def test_what_cannot_be_exported_is_refused_and_leaves_nothing(recorder, capsys):
    state, output = recorder.folder / "state", recorder.folder / "out"

    def refusal(*flags):
        assert main(["export", "--output", str(output), *map(str, flags)]) == 2
        return capsys.readouterr().err

    assert "exactly one of --job, --state" in refusal()
    assert "holds no allocator" in refusal("--state", state)
    recorder.play([request(1)], None)
    assert "has no recording" in refusal("--state", state)
    recorder.play([request(2)])
    assert "--to must come after" in refusal(
        "--state", state, "--from=2026-03-02", "--to=2026-03-02"
    )
    with contextlib.closing(sqlite3.connect(state / "journal.sqlite")) as db, db:
        db.execute("UPDATE recording SET entries = x'00' WHERE number = 2")
    assert "row 2 of its recording is damaged" in refusal("--state", state)
    assert sorted(each.name for each in recorder.folder.iterdir()) == ["problem.toml", "state"]
    output.mkdir()
    (output / "mine").touch()
    assert "exists already" in refusal("--state", state)


@pytest.mark.slow
def test_kills_lose_and_double_nothing_and_a_running_server_can_be_exported(recorder):
    recorder.problem.write_text(
        'pacing = "asap"\nresources.a = { budget = 1e6, hold_seconds = 600 }'
    )
    told, stop = {}, threading.Event()

    def call(client):
        while not stop.is_set():
            decision = client.decide({"options": [{"id": "x", "reward": 1, "use": {"a": 0.7}}]})
            client.settle(decision["request"], {"a": 0.3})
            told[decision["request"]] = "x"

    with Server(recorder.folder, recorder.problem, "--record") as server:
        client = Client(f"http://127.0.0.1:{server.port}", timeout=300)
        callers = [threading.Thread(target=call, args=[client]) for _ in range(4)]
        for caller in callers:
            caller.start()
        try:
            for kill in range(1, 4):
                while len(told) < 300 * kill and all(each.is_alive() for each in callers):
                    time.sleep(0.01)
                server.kill()
                server.start()
            assert recorder.export()[1]["warnings"] == []
        finally:
            stop.set()
            for caller in callers:
                caller.join()
        status = client.status()
        output, result = recorder.export()
    assert (served(output), result["warnings"]) == (told, [])
    assert Counter(statement(output)["billed"]["a"]).total() == Decimal("0.3") * len(told)
    assert_agrees(output, status)
    summary = replayed(output)
    assert (summary["served"]["reward"], summary["spend"]) == (status["reward"], status["spend"])


def test_the_stored_sample_of_a_recording_exports_whole(tmp_path, capsys):
    sample = Path(__file__).parents[2] / "samples" / "durable-2-recorded"
    shutil.copytree(sample, tmp_path / "state")
    output, result = Recorder(tmp_path, capsys).export()
    assert (result["whole"], result["reward"]) == (True, 5)
    assert served(output) == {"q1": "a", "q2": "a", "q3": None}
    assert pq.read_table(output / "log").num_rows == 4
    assert totals(output, "billed") == {"acme": 4, "bolt": 3}
    events = exports.events(output)
    assert {each.get("settle") or each["budget"] for each in events} == {"q2", 5}
