"""`shadowprice move`."""

import argparse
import contextlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from shadowprice.algos.base.errors import InputError
from shadowprice.cluster.recovery import backlog
from shadowprice.commands import show, store_of
from shadowprice.durable.folder import Folder
from shadowprice.durable.moved import require_unmoved
from shadowprice.formatting import figure
from shadowprice.job.move import move
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.topics import DEFAULT_PARTITIONS


def main(options: argparse.Namespace) -> None:
    store = store_of(options)
    path = Path(options.state)
    if not (path / "journal.sqlite").is_file():
        raise InputError(f"--state: {path} is not a server's folder: it has no journal.sqlite")
    partitions = DEFAULT_PARTITIONS if options.partitions is None else options.partitions
    with contextlib.closing(Folder(path)) as folder:
        require_unmoved(path, unless_to=store.topics.job)
        create_topics(store.connection, store.topics, partitions, options.replication_factor)
        moved = move(folder, store, backlog.starts(store, -math.inf))
    show(options, {"job": store.topics.job, **moved._asdict()}, _as_text)


def _as_text(moved: Mapping[str, Any]) -> str:
    spend = figure(sum(moved["spend"].values()))
    held = figure(sum(moved["held"].values()))
    return "\n".join(
        [
            f"moved to job {moved['job']}: {moved['requests']:,} requests, "
            f"which have spent {spend} in all, with {held} of that still held",
            *(f"not carried: {note}" for note in moved["not_carried"]),
        ]
    )
