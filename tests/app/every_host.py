"""One script of messages through each host, with what they leave put into one form."""

import json
import logging
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq

from shadowprice import Allocator, InputError, Problem, replay
from shadowprice.stream.messages.calls import without_infinities
from tests.cluster.recovery.memory_job import MemoryJob, problem
from tests.cluster.recovery.memory_log import TOPICS
from tests.cluster.recovery.simulator import audit


class Books(NamedTuple):
    """What a host made of a script. `refused` has the positions of the messages that it refused."""

    choices: list
    spend: dict
    unbilled: dict
    counts: dict
    warnings: list
    refused: list


class Said(logging.Handler):
    """The warnings that are logged while it is entered."""

    def __enter__(self):
        self.texts = []
        logging.getLogger("shadowprice").addHandler(self)
        return self.texts

    def __exit__(self, *_):
        logging.getLogger("shadowprice").removeHandler(self)

    def emit(self, record):
        if record.levelno >= logging.WARNING:
            self.texts.append(record.getMessage())


def kind(message):
    return next((key for key in ("options", "settle", "void") if key in message), "edit")


def keys_of(edit):
    """A file's edits have times, but only an adjustment's is a part of it."""
    return {key: x for key, x in edit.items() if key != "time" or "adjust" in edit}


def call(allocator, message):
    """Make the library's call that a message stands for. Give a request's option."""
    time = message.get("time")
    match kind(message):
        case "options":
            return allocator.decide(message)["option"]
        case "settle":
            allocator.settle(message["settle"], message.get("use"), time=time)
        case "void":
            allocator.void(message["void"], time=time)
        case "edit":
            keys = keys_of(message)
            allocator.set(keys.pop("resource", None), **keys)
    return None


def in_library(resources, settings, script):
    allocator = Allocator(Problem(resources, **settings))
    choices, refused = [], []
    with Said() as warnings:
        for at, message in enumerate(script):
            try:
                choices += [call(allocator, message)][: kind(message) == "options"]
            except InputError:
                refused.append(at)
    counts = allocator._processor.counters
    return Books(choices, allocator.spend, allocator.unbilled, _kept(counts), warnings, refused)


def in_server(server, script):
    routes = {"options": "/decide", "settle": "/settle", "void": "/void", "edit": "/edit"}
    choices, refused = [], []
    for at, message in enumerate(script):
        body = without_infinities(keys_of(message)) if kind(message) == "edit" else message
        status, answer = server.call(routes[kind(message)], body)
        if status != 200:
            assert status == 400, answer
            refused.append(at)
        elif kind(message) == "options":
            choices.append(answer["option"])
    status = server.call("/status")[1]
    warnings = Path(server.log).read_text().splitlines()
    counts = _kept(status["counts"])
    return Books(choices, status["spend"], status["unbilled"], counts, warnings, refused)


def in_replay(resources, settings, script, folder, shards=1):
    requests = [each for each in script if kind(each) == "options"]
    events = [without_infinities(each) for each in script if kind(each) != "options"]
    files = {"events": folder / "events.jsonl", "decisions": folder / "decisions.parquet"}
    files["events"].write_text("\n".join(map(json.dumps, events)))
    filed = Problem(resources, **settings)
    with Said() as warnings:
        summary = replay(requests, filed, shards=shards, optimum=False, **files)
    choices = pq.read_table(files["decisions"])["option"].to_pylist()
    unbilled = summary.get("unbilled", {})
    return Books(choices, summary["spend"], unbilled, _kept(summary["counts"]), warnings, [])


def in_kafka(resources, settings, script, sent=lambda at: 0.0):
    """`sent` gives the timestamp of the record at a position."""
    job = MemoryJob(problem(resources, **settings))
    refused = []
    with Said() as warnings:
        for at, message in enumerate(script):
            before = len(job.log.topic(TOPICS.rejected))
            if kind(message) == "edit":
                keys = keys_of(message)
                job.coordinator.save(0.0, job.dual.learned())
                job.edit(keys.pop("id", None), **keys)
            else:
                job.serve(0, [message], sent(at))
                job.rounds()
            if len(job.log.topic(TOPICS.rejected)) > before:
                refused.append(at)
    warnings += [x["warning"] for x in job.answers(TOPICS.control) if "warning" in x]
    result, state = audit(job.log), job.state()
    assert result["findings"] == []
    choices = [answer["option"] for answer in job.answers()]
    counts = _kept(state.counters)
    return Books(choices, result["spend"], dict(state.unbilled), counts, warnings, refused)


def _kept(counts):
    """The counts that every host has."""
    own = ("requests", "rejected", "skipped_options", "edits", "edits_repeated")
    return {key: count for key, count in (+Counter(counts)).items() if key not in own}
