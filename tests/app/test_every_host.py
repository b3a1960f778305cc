"""A message means the same in every host, but for the differences that docs/library.md lists."""

import json
import math
import re
from random import Random

import pytest

from shadowprice import InputError
from tests.app.every_host import in_kafka, in_library, in_replay, in_server, kind
from tests.requests import request
from tests.servers import Server

START = 1_772_405_000  # an hour and a quarter before a midnight
SETTINGS = {"policy": "greedy", "horizon": 1000}
RESOURCES = {
    "held": {"budget": 60, "hold_seconds": 90, "daily_cap": 25},
    "billed": {"budget": 40, "hold_seconds": 300, "overrun": "bill"},
    "capped": {"budget": 30, "user_cap": 3, "user_cap_seconds": 2000, "hourly_cap": 14},
    "refunded": {"budget": 5},
}
MISTAKES = [
    {"resource": "nobody", "budget": 1},
    {"resource": "held", "budgte": 1},
    {"resource": "held", "budget": -1},
    {"resource": "held", "hold_seconds": 5},
    {"edits": [{"resource": "held", "budget": 999}, {"resource": "nobody", "paused": True}]},
    {"id": "bad", "options": [{"id": "a", "reward": 1, "uses": {"held": 1}}]},
    {"settle": "q1", "use": {"held": -1}},
]
WARNINGS = re.compile(
    r"'\w+' has been refunded .* has spent|the new \w+ of .* so far|a settlement.*? not billed"
    r"|end \S+ leaves that day out|'\w+' has a user_cap"
)


def drawn(seed):
    """A script, and the positions of its mistakes. Each message has a second of its own."""
    random, time, script, mistakes = Random(seed), START, [], []
    names = ["held", "billed", "capped"]

    def amount():
        return random.randint(1, 8) / 4

    def edit(number):
        name = random.choice(names)
        return random.choice(
            [
                {"resource": name, "budget": random.choice((math.inf, 20 + number / 4))},
                {"resource": name, "paused": random.random() < 0.3},
                {"resource": name, "minute_cap": 6},
                {"resource": "refunded", "end": "2026-04-01"},
                {"edits": [{"resource": x, "weekly_cap": 30 + number} for x in names]},
                {"resource": f"new{number}", "add": True, "budget": 2, "last_day": "2026-04-01"},
                {"resource": name, "adjust": amount() - 1},
                {"resource": "refunded", "adjust": -amount()},
            ]
        ) | {"id": number - 1}

    for number in range(1, 260):
        time += random.randint(2, 70)
        earlier = f"q{number - random.randint(1, 9)}"
        edits = [x for at, x in enumerate(script) if kind(x) == "edit" and at not in mistakes]
        draw = random.random()
        if draw < 0.55 or number < 5:
            options = [(reward, {random.choice(names): amount()}) for reward in (1, 2)]
            user = {"user": random.choice("abc")} if number > 1 else {}
            # A Kafka job lets a hold expire only once a second request has reached its end.
            script += [
                request(f"tick{number}", time=time),
                request(f"q{number}", *options, time=time, **user),
            ]
        elif draw < 0.7:
            use = random.choice([{}, {"use": {random.choice(names): amount()}}])
            script.append({"settle": earlier, "time": time} | use)
        elif draw < 0.76:
            script.append({"void": earlier, "time": time})
        elif draw < 0.88 or not edits:
            script.append(edit(number) | {"time": time})
        elif draw < 0.95:
            repeat = random.choice(edits)
            script.append(repeat if "adjust" in repeat else repeat | {"time": time})
        else:
            mistakes.append(len(script))
            script.append(random.choice(MISTAKES) | {"time": time})
    return script, mistakes


def as_replay_reads(script):
    """It takes no amount from a settlement of a request that it gave no hold."""
    requests = [each for each in script if kind(each) == "options"]
    choices = in_library(RESOURCES, SETTINGS, script).choices
    unheld = {
        each["id"]
        for each, choice in zip(requests, choices, strict=True)
        if choice is None or "capped" in each["options"]["ab".index(choice)]["use"]
    }
    return [each | {"use": None} if each.get("settle") in unheld else each for each in script]


def alike(books):
    """A host puts its own place in front of a warning, and may say it in several places."""
    said = {found for text in books.warnings for found in WARNINGS.findall(text)}
    return books._replace(warnings=sorted(said), refused=None)._asdict()


@pytest.mark.parametrize("seed", range(6))
def test_the_library_replay_and_a_kafka_job_leave_the_same_books_and_warnings(seed, tmp_path):
    script, mistakes = drawn(seed)
    library = in_library(RESOURCES, SETTINGS, script)
    kafka = in_kafka(RESOURCES, SETTINGS, script, sent=lambda at: START + 90 * 86_400)
    assert library.refused == kafka.refused == mistakes
    sound = [message for at, message in enumerate(script) if at not in mistakes]
    assert alike(kafka) == alike(library)
    replayed = in_replay(RESOURCES, SETTINGS, sound, tmp_path)
    assert alike(replayed) == alike(in_library(RESOURCES, SETTINGS, as_replay_reads(sound)))
    assert len(alike(library)["warnings"]) >= 3
    assert {"chosen", "no_budget", "holds_settled", "holds_expired"} <= library.counts.keys()


def test_so_does_the_server(tmp_path):
    script, mistakes = drawn(0)
    lines = [f"{key} = {json.dumps(value)}" for key, value in SETTINGS.items()]
    for name, keys in RESOURCES.items():
        lines += [f"[resources.{name}]", *(f"{k} = {json.dumps(x)}" for k, x in keys.items())]
    (tmp_path / "problem.toml").write_text("\n".join(lines))
    with Server(tmp_path, tmp_path / "problem.toml") as server:
        served = in_server(server, script)
    assert served.refused == mistakes
    assert alike(served) == alike(in_library(RESOURCES, SETTINGS, script))


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_replay_with_a_mistake_is_refused_whole(mistake, tmp_path):
    script = [request("q1", time=START), mistake | {"time": START + 1}]
    with pytest.raises(InputError):
        in_replay(RESOURCES, SETTINGS, script, tmp_path)
    assert not (tmp_path / "decisions.parquet").exists()


def test_another_edit_under_a_used_id_changes_nothing_and_is_said(tmp_path):
    edits = [{"id": 0, "resource": "refunded", "adjust": x, "time": START + x} for x in (1, 2)]
    script = [request("q", time=START), *edits]
    library = in_library(RESOURCES, SETTINGS, script)
    kafka = in_kafka(RESOURCES, SETTINGS, script)
    replayed = in_replay(RESOURCES, SETTINGS, script, tmp_path)
    assert [books.spend["refunded"] for books in (library, kafka, replayed)] == [1, 1, 1]
    assert library.refused == [2]
    assert "has been applied before" in kafka.warnings[-1]
    assert any("was that of a different edit" in each for each in replayed.warnings)
