"""Opening a folder: one that a release left, and one that is damaged."""

import shutil
import sqlite3
from pathlib import Path

import pytest

from shadowprice import DurableAllocator, Failure, InputError
from tests.app.durable.folders import NOON, PLAIN, crash, unit
from tests.requests import request

SAMPLES = Path(__file__).parents[2] / "samples"


def test_a_folder_of_format_one_opens_whole(tmp_path):
    """It was left by a crash, with some of each kind of charge in its snapshot and some after."""
    with DurableAllocator(shutil.copytree(SAMPLES / "durable-1", tmp_path / "copy")) as one:
        one.adjust("x", -1, NOON, id="refund")
        one.adjust("new", 2, NOON, id="opening")
        retries = [request("saved", (1, {"x": 2})), request("y2", (1, {"y": 1.5}))]
        assert [answer["option"] for answer in one.decide_many(retries)] == ["a", "a"]
        assert (one.spend, one.reward) == ({"x": 8, "y": 2.5, "z": 2, "new": 2}, 7)
        outcomes = [one.void(name) for name in ("saved", "open", "billed")]
        assert (outcomes, one.spend["x"]) == (["voided", "voided", "repeated"], 3)
        for user in ("ann", "bob"):
            asked = request(user, (9, {"y": 1}), (9, {"z": 1}), time=NOON, user=user)
            assert [each["verdict"] for each in one.explain(asked)] == ["daily_cap", "user_cap"]


def sql(statement):
    def spoil(folder):
        journal = sqlite3.connect(folder / "journal.sqlite", isolation_level=None)
        journal.execute(statement)
        journal.close()

    return spoil


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (sql("DELETE FROM journal WHERE number = 3"), "commit 3 is missing"),
        (sql("UPDATE journal SET facts = x'5b5d' WHERE number = 4"), "commit 4 is missing or has"),
        (sql("PRAGMA user_version = 99"), "upgrade"),
        (lambda folder: (folder / "journal.sqlite").unlink(), "journal.sqlite is missing"),
        (lambda folder: (folder / "journal.sqlite").write_text("text" * 999), "not a database"),
        (lambda folder: (folder / "snapshot-1.bin").unlink(), "snapshot-1.bin: cannot be read"),
    ],
)
def test_a_folder_that_may_lack_a_charge_is_refused_and_not_begun_again(spoil, cause, tmp_path):
    one = DurableAllocator(tmp_path, PLAIN)
    for number in range(3):
        one.decide(unit(number))
    crash(one)
    spoil(tmp_path)
    for _ in range(2):
        with pytest.raises((InputError, Failure), match=cause):
            DurableAllocator(tmp_path, PLAIN)
