"""`shadowprice serve`."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.periods import DAY_S
from shadowprice.commands import store_of
from shadowprice.durable.recording import Retention
from shadowprice.durable.store import RETRY_SECONDS, Store
from shadowprice.file_options import from_arguments
from shadowprice.problem import load_problem, warn_if_unpaced
from shadowprice.server.access import require_token
from shadowprice.server.backend import Backend
from shadowprice.server.folder_backend import FolderBackend
from shadowprice.server.listen import listen, resolve
from shadowprice.server.routes import application
from shadowprice.server.tokens import read_tokens
from shadowprice.server.warmup import warm

_FOLDER_OPTIONS = ("problem", "state", "policy")
_JOB_OPTIONS = ("bootstrap", "client_properties", "client", "topic")
_RECORD_DAYS = 62.0
_RECORD_MB = 10_000.0


def main(options: argparse.Namespace) -> None:
    _require_one_kind(options)
    tokens = read_tokens(options.token_file)
    port = validation.whole("serve", "--port", options.port, 0, 65_535)
    family, address = resolve(options.host, port)
    require_token(options.host, address[0], tokens)
    seconds = RETRY_SECONDS if options.retry_seconds is None else options.retry_seconds
    validation.number("serve", "--retry-seconds", seconds, 0)
    opened = _folder if options.job is None else _job
    with opened(options, seconds) as backend:
        listen(application(backend, tokens), family, address)


def _require_one_kind(options: argparse.Namespace) -> None:
    if options.job is None and (options.problem is None or options.state is None):
        raise InputError("serve: give --problem and --state, or else --job for a Kafka job's front")
    unwanted = _JOB_OPTIONS if options.job is None else _FOLDER_OPTIONS
    cause = "needs --job" if options.job is None else "is not for --job, whose run has the problem"
    if options.job is not None and options.record:
        raise InputError(
            "serve: --record is not for --job, whose topics `export` reads as they are"
        )
    if not options.record and (options.record_days, options.record_mb) != (None, None):
        raise InputError("serve: --record-days and --record-mb need --record")
    for name in unwanted:
        if getattr(options, name):
            raise InputError(f"serve: --{name.replace('_', '-')} {cause}")


def _retention(options: argparse.Namespace) -> Retention | None:
    if not options.record:
        return None
    days = _RECORD_DAYS if options.record_days is None else options.record_days
    size_mb = _RECORD_MB if options.record_mb is None else options.record_mb
    return Retention(
        seconds=DAY_S * validation.number("serve", "--record-days", days, 1e-5, infinite=True),
        size=1e6 * validation.number("serve", "--record-mb", size_mb, 0.01, infinite=True),
    )


@contextlib.contextmanager
def _folder(options: argparse.Namespace, retry_seconds: float) -> Iterator[Backend]:
    problem = load_problem(Path(options.problem), from_arguments(options))
    if options.policy:
        problem = problem.changed(problem.place, {"policy": options.policy})
    warn_if_unpaced(problem)
    store = Store(Path(options.state), problem, retry_seconds, _retention(options))
    with contextlib.closing(store):
        warm(problem.policy)
        yield FolderBackend(store)


@contextlib.contextmanager
def _job(options: argparse.Namespace, retry_seconds: float) -> Iterator[Backend]:
    from shadowprice.front.backend import JobBackend  # which loads a Kafka client

    with contextlib.closing(JobBackend(store_of(options), retry_seconds)) as backend:
        warm(backend.policy)
        yield backend
