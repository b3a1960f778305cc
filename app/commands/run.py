"""`shadowprice run`."""

import argparse
import contextlib
import logging
import math
import time
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.commands import show, store_of
from shadowprice.file_options import from_arguments
from shadowprice.formatting import counts_text, figure
from shadowprice.job.metrics import Monitor, exposed
from shadowprice.job.serve import Service, serve
from shadowprice.job.status import status_of
from shadowprice.monitoring.status_text import as_text
from shadowprice.problem import load_problem, warn_if_unpaced

if TYPE_CHECKING:
    from shadowprice.cluster.ray.driver import Snapshot

log = logging.getLogger(__name__)

_LOG_EVERY_S = 30.0


def main(options: argparse.Namespace) -> None:
    store = store_of(options)
    problem = load_problem(Path(options.problem), from_arguments(options))
    if options.policy:
        problem = problem.changed(problem.place, {"policy": options.policy})
    warn_if_unpaced(problem)
    max_age = math.inf if options.max_age is None else options.max_age
    service = Service(
        shards=options.shards,
        partitions=options.partitions,
        ray_address=options.ray,
        until_drained=options.until_drained,
        skip_lost=options.skip_lost,
        replicas=options.replication_factor,
        since=None if options.since is None else _since(options.since, problem.zone),
        max_age_s=validation.number("run", "--max-age", max_age, 0.001, infinite=True),
        group=options.group,
    )
    monitor = Monitor(store.topics.job)
    progress_log = _ProgressLog()

    def watch(snapshot: "Snapshot") -> None:
        monitor.watch(snapshot)
        progress_log.watch(snapshot)

    with exposed(monitor, options.metrics) if options.metrics else contextlib.nullcontext():
        signalled = serve(store, problem, service, watch)
    if signalled and options.until_drained:
        raise KeyboardInterrupt  # since exit code 0 would say that it is drained
    if not signalled:
        show(options, status_of(store), as_text)


class _ProgressLog:
    """Logs the counts, the reward and the lag now and then, if they have changed."""

    def __init__(self) -> None:
        self._looked_at = time.monotonic()
        self._last_line = ""

    def watch(self, snapshot: "Snapshot") -> None:
        if not snapshot.lag or time.monotonic() <= self._looked_at + _LOG_EVERY_S:
            return
        counts = counts_text(snapshot.counters) or "no requests"
        lag = sum(snapshot.lag.values())
        line = f"{counts}; reward {figure(snapshot.reward)}; lag {lag:,}"
        if line != self._last_line:
            log.info("%s", line)
        self._looked_at = time.monotonic()
        self._last_line = line


def _since(text: str, zone: tzinfo) -> float:
    if text in ("earliest", "latest"):
        return math.inf if text == "latest" else -math.inf
    try:
        return validation.instant("run", "--from", text, zone)
    except InputError as error:
        raise InputError(f"{error}; it may also be earliest or latest") from None
