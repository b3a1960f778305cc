"""`shadowprice serve`."""

import argparse
import contextlib
from pathlib import Path

from shadowprice.algos.base import validation
from shadowprice.durable.store import RETRY_SECONDS, Store
from shadowprice.file_options import from_arguments
from shadowprice.problem import load_problem, warn_if_unpaced
from shadowprice.server.access import require_token
from shadowprice.server.listen import listen, resolve
from shadowprice.server.routes import application
from shadowprice.server.tokens import read_tokens
from shadowprice.server.warmup import warm


def main(options: argparse.Namespace) -> None:
    tokens = read_tokens(options.token_file)
    port = options.port
    family, address = resolve(options.host, validation.whole("serve", "--port", port, 0, 65_535))
    require_token(options.host, address[0], tokens)
    seconds = RETRY_SECONDS if options.retry_seconds is None else options.retry_seconds
    validation.number("serve", "--retry-seconds", seconds, 0)
    problem = load_problem(Path(options.problem), from_arguments(options))
    if options.policy:
        problem = problem.changed(problem.place, {"policy": options.policy})
    warn_if_unpaced(problem)
    with contextlib.closing(Store(Path(options.state), problem, seconds)) as store:
        warm(problem.policy)
        listen(application(store, tokens), family, address)
