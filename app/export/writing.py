"""An export from start to finish. Its folder appears whole or not at all."""

import contextlib
import math
import os
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from shadowprice.algos.base.errors import Failure, InputError
from shadowprice.algos.model.periods import DAY_S, bounds
from shadowprice.export.bookkeeping import Bookkeeper
from shadowprice.export.events_file import EventsFile
from shadowprice.export.log_files import LogWriter
from shadowprice.export.problem_file import write_problem
from shadowprice.export.sources import Source
from shadowprice.export.stage import Span, Stage, Story
from shadowprice.export.statement import UNRECORDED, Statement
from shadowprice.export.timeline import Timeline
from shadowprice.formatting import counted
from shadowprice.stream.tables.dialect import Warnings

N = TypeVar("N", int, float)

_LONG_AGO_S = 40 * DAY_S  # before every open window
_REPORT_EVERY = 10_000  # requests


def export(source: Source, span: Span, output: Path) -> dict[str, Any]:
    """Write the log, the events, the problem and the statement, and say what they hold."""
    with _draft_of(output) as draft:
        scratch = draft / "stage.sqlite"
        try:
            stage = Stage(scratch, span)
            with contextlib.closing(stage.db):
                _run("reading", source.stage(stage), 1.0)
                result = _write(source, stage, draft)
        except sqlite3.OperationalError as error:
            raise Failure(f"{output} cannot be written: {error}") from None
        scratch.unlink()
    return {"output": str(output), **result}


def _write(source: Source, stage: Stage, folder: Path) -> dict[str, Any]:
    warnings = Warnings()
    counts = stage.counts()
    first = max(stage.span.start, 0.0) if counts.first is None else counts.first
    zone = source.books.problem.zone
    resources = {each.name: each for each in source.books.problem.resources}
    statement = Statement(stage, zone, resources)
    events = EventsFile(stage, first)
    # 1. The problem and its edits, which also tell what each resource is counted in.
    timeline = Timeline(statement, events, resources, warnings)
    problem, known = timeline.follow(stage)
    # 2. The statement, and the settlements.
    _run("booking", _book(stage, statement, events), counts.staged)
    unrecorded = statement.reconcile(source.books, timeline.removed)
    warnings.add(*_doubts(source, unrecorded))
    _open_with_earlier_spend(statement, events, set(problem.names), first, zone)
    # 3. The files.
    log = LogWriter()
    _run("writing", log.write(folder / "log", stage.log()), counts.within)
    write_problem(folder / "problem.toml", problem, counts.before, sorted(log.resources - known))
    events.write(folder / "events.jsonl")
    statement.write(folder / "statement.csv")
    if log.nameless:
        warnings.add(f"left out {counted(log.nameless, 'option')} whose resource has no name")
    if not log.requests:
        warnings.add("there is no request to export")
    return {
        "requests": log.requests,
        "served": log.served,
        "reward": log.reward,
        "events": events.count,
        "whole": source.is_whole,
        "unrecorded": unrecorded,
        "warnings": list(warnings),
    }


def _book(stage: Stage, statement: Statement, events: EventsFile) -> Iterator[int]:
    done = 0
    for _, stories in groupby(stage.stories(), lambda story: story.request):
        names: dict[int, str] = {}  # of the requests in the span, by their rows
        for story in stories:
            _name(stage, story, names)
            _book_story(story, Bookkeeper(statement, story), names, stage.span, events)
            done += len(story.decisions)
            if not done % _REPORT_EVERY:
                yield done


def _name(stage: Stage, story: Story, names: dict[int, str]) -> None:
    """An id may come again in a job but not in a log, so each later use gets a number."""
    for decision in story.decisions:
        if decision.time not in stage.span:
            continue
        if names:
            names[decision.row] = f"{story.request}#{decision.row}"
            stage.rename(decision.row, names[decision.row])
        else:
            names[decision.row] = story.request


def _book_story(
    story: Story, bookkeeper: Bookkeeper, names: dict[int, str], span: Span, events: EventsFile
) -> None:
    """An event is exported with its request, and never before it. A stray goes by its time."""
    time = -math.inf
    for outcome, asked in bookkeeper.book():
        time = max(time, outcome.time)
        if asked:
            time = max(time, asked.time)
            name = names.get(asked.row)
        else:
            name = story.request if time in span else None
        if name is not None and outcome.ended.event:
            events.add_settlement(time, name, outcome.ended.event)


def _doubts(source: Source, unrecorded: list[str]) -> Iterator[str]:
    if not source.is_whole:
        yield "some of the job's traffic was never kept, or has been dropped"
    if unrecorded:
        whose = f"{counted(len(unrecorded), 'resource')}, such as {unrecorded[0]!r}"
        yield f"the books differ from the traffic for {whose}; that spend counts as `unrecorded`"


def _open_with_earlier_spend(
    statement: Statement, events: EventsFile, known: set[str], first: float, zone: tzinfo
) -> None:
    """So the replay has only what was left of each budget, and of each cap by the day or longer."""
    for day, rows in groupby(statement.opening(), lambda row: row[0]):
        dated = first - _LONG_AGO_S if day == UNRECORDED else bounds(day, zone)[0]
        parts = [
            {"resource": name, "adjust": x, "time": dated} for _, name, x in rows if name in known
        ]
        events.add_adjustments(-math.inf, parts)


def _run(title: str, steps: Iterable[N], total: N) -> None:
    """Take some steps, each of which says how much is done, and show that on a terminal."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    hidden = not sys.stderr.isatty()
    with tqdm(desc=title, total=total, bar_format=layout, leave=False, disable=hidden) as bar:
        for done in steps:
            bar.update(min(done, total) - bar.n)


@contextlib.contextmanager
def _draft_of(output: Path) -> Iterator[Path]:
    """A folder beside the output, which takes its place on success and is removed on failure."""
    target = Path(os.path.realpath(output))
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{output}: exists already; name a new or an empty folder")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        parent = Path(tempfile.mkdtemp(prefix=f".{target.name[:40]}-", dir=target.parent))
    except OSError as error:
        raise InputError(f"{output}: cannot be written: {error.strerror}") from None
    try:
        (draft := parent / "export").mkdir()
        yield draft
        draft.replace(target)
    finally:
        shutil.rmtree(parent, ignore_errors=True)
