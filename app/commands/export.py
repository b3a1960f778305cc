"""`shadowprice export`."""

import argparse
import math
from collections.abc import Mapping
from datetime import tzinfo
from pathlib import Path
from typing import Any

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.commands import one_source, show, store_of
from shadowprice.durable.reading import reading
from shadowprice.export.sources import FolderSource, Source
from shadowprice.export.stage import Span
from shadowprice.export.writing import export
from shadowprice.formatting import counted, figure, table


def main(options: argparse.Namespace) -> None:
    if one_source(options, ("job", "state")) == "job":
        from shadowprice.export.topics import KafkaSource  # which loads a Kafka client

        _export(KafkaSource(store_of(options)), options)
    else:
        with reading(Path(options.state)) as folder:
            _export(FolderSource(folder), options)


def _export(source: Source, options: argparse.Namespace) -> None:
    zone = source.books.problem.zone
    span = Span(
        _time("--from", options.since, zone, -math.inf), _time("--to", options.to, zone, math.inf)
    )
    if span.start >= span.end:
        raise InputError("export: --to must come after --from; it is the first time left out")
    show(options, export(source, span, Path(options.output)), _as_text)


def _time(flag: str, text: str | None, zone: tzinfo, otherwise: float) -> float:
    return otherwise if text is None else validation.moment("export", flag, text, zone)


def _as_text(result: Mapping[str, Any]) -> str:
    requests = f"{counted(result['requests'], 'request')} ({result['served']:,} served)"
    events = counted(result["events"], "event")
    line = f"{result['output']}: {requests}, reward {figure(result['reward'])}, {events}"
    return table([[line]], "<")
