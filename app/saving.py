"""The file of a saved allocator: a line that names the format, and then compressed plain data."""

import os
import re
import zlib
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from shadowprice.algos.batch import Batch
from shadowprice.algos.errors import InputError
from shadowprice.algos.history import History
from shadowprice.algos.holds import Holds
from shadowprice.algos.ledger import CAP, columns
from shadowprice.algos.problem import restore_problem
from shadowprice.cluster.solo import Solo
from shadowprice.cluster.state import Lane
from shadowprice.stream.decision_files import atomic_path
from shadowprice.stream.stored import pack, require_version, unpack

VERSION = 1
_TITLE = re.compile(rb"shadowprice allocator (\d+)\n")


def save_allocator(path: str | os.PathLike[str], solo: Solo, holds: Holds) -> None:
    """Write the problem, the ledger, the holds and all that has been learned."""
    engine, history = solo.engine, solo.problem.history
    data = {
        "problem": solo.problem.stored(),
        "history": history and [history.batch._asdict(), history.weight],
        "books": {key: columns(book)[:, :CAP] for key, book in engine.ledger.books.items()},
        "first_day": engine.ledger.first_day,
        "reward": engine.head["reward"],
        "learned": engine.learned(),
        "sample": solo.sampler.sample()._asdict(),
        "answer": solo.answer and [solo.answer_at, solo.answer.result()],
        "holds": Lane(holds=holds).entry(whole=True),
    }
    with atomic_path(path) as draft, draft.open("wb") as file:
        file.write(b"shadowprice allocator %d\n" % VERSION + zlib.compress(pack(data), 1))
        file.flush()
        os.fsync(file.fileno())


def load_allocator(path: str | os.PathLike[str]) -> tuple[Solo, Holds]:
    """What `save_allocator` was given."""
    data = _read(str(path))
    problem = restore_problem(str(path), data["problem"])
    if data["history"]:
        problem.history = History(Batch(**data["history"][0]), data["history"][1])
    solo, lane = Solo(problem), Lane(holds=Holds())
    engine = solo.engine
    engine.ledger.forget(data["first_day"])
    for key, counts in data["books"].items():
        columns(engine.ledger.book(key))[:, :CAP] = counts
    engine.head["reward"] = data["reward"]
    engine.restore(data["learned"])
    solo.sampler.add(Batch(**data["sample"]))
    if data["answer"]:
        solo.answer_at, solo.answer = data["answer"][0], Future()
        solo.answer.set_result(data["answer"][1])
    solo.set_stops()
    lane.take_up(data["holds"])
    return solo, lane.holds


def _read(place: str) -> Any:
    try:
        content = Path(place).read_bytes()
    except OSError as error:
        raise InputError(f"{place}: cannot be read: {error.strerror}") from None
    title = _TITLE.match(content)
    if not title:
        raise InputError(f"{place}: not a saved allocator")
    require_version(place, int(title[1]), VERSION)
    try:
        return unpack(place, zlib.decompress(content[title.end() :]))
    except zlib.error as error:
        raise InputError(f"{place} is damaged: {error}") from None
