"""What the speed benchmarks share: their traffic, their timing, and a line of results."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from shadowprice.backtest import synthetic
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.tables.convert import requests_table

ROOT = Path(__file__).parents[1]
OPTIONS, RESOURCES = 8, 1000
_PIECE = 250_000
_WATCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.check_call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print([time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024])
"""


class Line(NamedTuple):
    """A row of the table."""

    path: str
    ours: str
    baseline: str = ""
    ratio: str = ""
    target: str = ""


class Process(NamedTuple):
    """A finished command."""

    seconds: float
    cpu_seconds: float
    peak_mb: float
    output: str


def sparse(requests: int, resources: int = RESOURCES, seed: int = 0) -> NamedBatch:
    """Requests of 8 options that each use one resource, without times."""
    made = synthetic.generate(requests, resources, OPTIONS, seed=seed)
    made.batch.time[:] = np.nan
    return made


def batches(requests: int, resources: int) -> Iterator[NamedBatch]:
    """A long stream, a piece at a time."""
    for number, begin in enumerate(range(0, requests, _PIECE)):
        named = sparse(min(_PIECE, requests - begin), resources, number)
        yield named._replace(ids=pc.binary_join_element_wise(f"p{number}", named.ids, ""))


def write_problem(folder: Path, requests: int, resources: int) -> Path:
    """The problem file for `batches`."""
    sample = sparse(min(requests, 1_000_000), resources).batch
    budgets = synthetic.budgets_for(sample, resources, 0.4 * requests / sample.size)
    rows = zip(synthetic.campaigns(resources), budgets, strict=True)
    (folder / "budgets.csv").write_text(
        "resource,budget\n" + "".join(f"{a},{b}\n" for a, b in rows)
    )
    (folder / "problem.toml").write_text(f'horizon = {requests}\nresources = "budgets.csv"\n')
    return folder / "problem.toml"


def write_log(folder: Path, requests: int, resources: int) -> Path:
    """`batches` as Parquet, with plain text columns as other tools write them."""
    text, number, names = pa.string(), pa.float64(), pa.array(synthetic.campaigns(resources))
    columns = {"request": text, "option": text, "reward": number, "resource": text}
    schema = pa.schema(columns | {"amount": number})
    with pq.ParquetWriter(folder / "log.parquet", schema) as writer:
        for named in batches(requests, resources):
            writer.write_table(requests_table(named, names).cast(schema))
    return folder / "log.parquet"


def changed_copy(folder: Path, modules: Iterable[str], changes: Mapping[str, str]) -> None:
    """Lay the package out in a folder, with these texts replaced in these modules of `algos`."""
    package = shutil.copytree(ROOT / "app", folder / "shadowprice")
    for name in ("algos", "stream", "cluster"):
        shutil.copytree(ROOT / name, package / name)
    paths = [package / "algos" / f"{name}.py" for name in modules]
    for old, new in changes.items():
        if not any(old in path.read_text() for path in paths):
            raise RuntimeError(f"the source no longer contains {old}")
        for path in paths:
            path.write_text(path.read_text().replace(old, new))


def in_turn(runs: Sequence[Callable[[], float]], rounds: int = 5) -> list[float]:
    """The median of what each gives. They take turns, so that drift in the machine hits all."""
    results = [[run() for run in runs] for _ in range(rounds)]
    return [median(column) for column in zip(*results, strict=True)]


def seconds_of(work: Callable[[], object]) -> float:
    """How long a call takes."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def run_process(*command: object) -> Process:
    """Run a command to its end, under a small parent: a child inherits its parent's peak memory."""
    watched = [sys.executable, "-S", "-c", _WATCHER, *map(str, command)]
    output, _, figures = subprocess.check_output(watched, text=True).rstrip().rpartition("\n")
    return Process(*json.loads(figures), output)


def rate(count: float, seconds: float) -> str:
    """So many a second, to three digits."""
    return f"{float(f'{count / seconds:.3g}'):,.0f}/s"
