"""The file of a saved allocator: a line that names the format, and then compressed plain data."""

import os
import re
import zlib
from collections.abc import Iterator
from concurrent.futures import Future
from itertools import islice
from pathlib import Path
from typing import Any

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.core.holds import Holds
from shadowprice.algos.model.history import History, one_run
from shadowprice.algos.model.periods import stored_memory
from shadowprice.algos.model.problem import restore_problem
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.stream.base.atomic import atomic_path
from shadowprice.stream.base.serialization import pack, require_version, unpack

VERSION = 2
_TITLE = re.compile(rb"shadowprice allocator (\d+)\n")
_MAP, _PIECE = b"\xdf", 500  # MessagePack's mark for a map, and the entries packed at once

# Plain data, or for a part that is slow to make, a function that gives it.
Checkpoint = dict[str, Any]


def capture(local: LocalAllocator, holds: Holds) -> Checkpoint:
    """The problem, the ledger, the holds and all that has been learned.

    Callers wait for this, so it only copies. Nothing in it may change with later decisions.
    """
    engine = local.engine
    history = local.problem.history
    solved = local.solved
    solved_at = local.solved_at
    return {
        "problem": local.shared_problem().stored,
        "history": history and [history.batch._asdict(), history.weight, history.elapsed],
        "books": engine.ledger.counts(),
        "memory": engine.ledger.memory,
        "tallied": engine.ledger.tallied,
        "users": engine.users.stored(),
        "reward": engine.loop["reward"],
        "learned": engine.learned(),
        "sample": local.sampler.sample()._asdict(),
        "answer": lambda: solved and [solved_at, solved.result()],
        "holds": holds.stored(),
    }


def save_allocator(path: str | os.PathLike[str], checkpoint: Checkpoint) -> None:
    """Write what was captured, in pieces so that other threads get their turns."""
    data = {key: value() if callable(value) else value for key, value in checkpoint.items()}
    with atomic_path(path) as draft, draft.open("wb") as file:
        compressor = zlib.compressobj(1)
        file.write(b"shadowprice allocator %d\n" % VERSION)
        file.writelines(map(compressor.compress, _pieces(data)))
        file.write(compressor.flush())
        file.flush()
        os.fsync(file.fileno())


def _pieces(value: object) -> Iterator[bytes]:
    """What `pack` would give, with each large dict a few entries at a time."""
    if not isinstance(value, dict):
        yield pack(value)
        return
    yield _MAP + len(value).to_bytes(4)
    entries = iter(value.items())
    while len(part := dict(islice(entries, _PIECE))) == _PIECE:
        yield pack(part)[3:]  # without the header of a map of this size
    for key, item in part.items():
        yield pack(key)
        yield from _pieces(item)


def load_allocator(path: str | os.PathLike[str]) -> tuple[LocalAllocator, Holds]:
    """What `save_allocator` was given."""
    version, data = _read(str(path))
    problem = restore_problem(str(path), data["problem"], data["learned"]["clock.now"].item())
    if data["history"]:
        batch, *rest = data["history"]
        problem.history = (History if version > 1 else one_run)(Batch(**batch), *rest)
    local = LocalAllocator(problem)
    holds = Holds()
    engine = local.engine
    engine.ledger.load(data["books"], stored_memory(data))
    engine.ledger.tally_in(tuple(data.get("tallied", ())))
    engine.users.load(data.get("users", {}))
    engine.loop["reward"] = data["reward"]
    engine.restore(data["learned"])
    local.sampler.add(Batch(**data["sample"]))
    # The default policy plans afresh, since version 1's programs were of another kind.
    if data["answer"] and (version > 1 or problem.policy != "adaptive"):
        local.solved_at = data["answer"][0]
        local.solved = Future()
        local.solved.set_result(data["answer"][1])
    local.set_stops()
    holds.load(data["holds"])
    return local, holds


def _read(place: str) -> tuple[int, Any]:
    try:
        content = Path(place).read_bytes()
    except OSError as error:
        raise InputError(f"{place}: cannot be read: {error.strerror}") from None
    title = _TITLE.match(content)
    if not title:
        raise InputError(f"{place}: not a saved allocator")
    require_version(place, int(title[1]), VERSION)
    try:
        return int(title[1]), unpack(place, zlib.decompress(content[title.end() :]))
    except zlib.error as error:
        raise InputError(f"{place} is damaged: {error}") from None
