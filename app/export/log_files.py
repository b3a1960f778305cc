"""The export's log: a folder of Parquet files, with a row for each use of each option."""

from collections.abc import Iterable, Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from shadowprice.export.stage import Logged
from shadowprice.stream.messages.json import Option

SCHEMA = pa.schema(
    {
        "request": pa.string(),
        "time": pa.timestamp("us", "UTC"),
        "user": pa.string(),
        "option": pa.string(),
        "reward": pa.float64(),
        "served": pa.bool_(),
        "resource": pa.string(),
        "amount": pa.float64(),
    }
)
_GROUP_ROWS = 100_000
_FILE_GROUPS = 100
_options = msgspec.json.Decoder(list[Option]).decode
_chosen = msgspec.json.Decoder(Option | None).decode


class LogWriter:
    """It notes what the log comes to."""

    def __init__(self) -> None:
        self.requests = 0
        self.served = 0
        self.reward = 0.0
        self.resources: set[str] = set()
        self.nameless = 0  # options that were left out, since a resource of theirs has no name

    def write(self, folder: Path, requests: Iterable[Logged]) -> Iterator[int]:
        """Write at least one file, and say now and then how many requests are done."""
        folder.mkdir()
        groups = self._groups(requests)
        first = next(groups, SCHEMA.empty_table())
        for number in count():
            with pq.ParquetWriter(folder / f"part-{number:05}.parquet", SCHEMA) as writer:
                writer.write_table(first)
                for group in islice(groups, _FILE_GROUPS - 1):
                    writer.write_table(group)
                    yield self.requests
            if (first := next(groups, None)) is None:
                return

    def _groups(self, requests: Iterable[Logged]) -> Iterator[pa.Table]:
        rows: list[tuple[Any, ...]] = []
        for request in requests:
            rows += self._rows(request)
            if len(rows) >= _GROUP_ROWS:
                yield _table(rows)
                rows = []
        if rows:
            yield _table(rows)

    def _rows(self, request: Logged) -> list[tuple[Any, ...]]:
        """A request with no options takes one row, and so does an option with no uses."""
        head = request.name, round(request.time * 1e6), request.user
        chosen = _chosen(request.chosen)
        self.requests += 1
        if chosen:
            self.served += 1
            self.reward += chosen.reward
        rows: list[tuple[Any, ...]] = []
        for option in _options(request.options):
            if "" in option.use:
                self.nameless += 1
                continue
            self.resources.update(option.use)
            served = chosen is not None and option.id == chosen.id
            for use in option.use.items() or [(None, None)]:
                rows.append((*head, f"{option.id}", option.reward, served, *use))
        return rows or [(*head, None, None, False, None, None)]


def _table(rows: list[tuple[Any, ...]]) -> pa.Table:
    return pa.table(list(zip(*rows, strict=True)), schema=SCHEMA)
