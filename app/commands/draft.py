"""`shadowprice draft`."""

import argparse
import json
import math
import os
from datetime import datetime

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.backtest.log_stats import LogStats, log_stats
from shadowprice.file_options import from_arguments
from shadowprice.formatting import figure
from shadowprice.stream.base.atomic import atomic_path
from shadowprice.stream.files.log import Log
from shadowprice.stream.tables.dialect import Dialect


def main(options: argparse.Namespace) -> None:
    share = validation.number("draft", "--share", options.share, 0)
    if options.output and os.path.exists(options.output):
        raise InputError(f"{options.output}: exists already; name another file to write")
    index: dict[str, int] = {}
    dialect = from_arguments(options)
    with Log(options.log, dialect) as log:
        found = log_stats(log.read(index, "add"), index)
    if not index:
        raise InputError(f"{log.name}: no request uses a resource, so there is nothing to budget")
    text = _problem_file(found, list(index), share, dialect)
    if options.output:
        with atomic_path(options.output) as path:
            path.write_text(text, encoding="utf-8")
    else:
        print(text, end="")


def _problem_file(found: LogStats, names: list[str], share: float, dialect: Dialect) -> str:
    lines = [
        f"# A draft. Each budget is {share:g} of what random choices would use: put in yours.",
        f"horizon = {found.requests:_}",
    ]
    if dialect.timezone:
        lines.append(f"timezone = {json.dumps(dialect.timezone)}")
    if not found.timeless:
        start = datetime.fromtimestamp(math.floor(found.first), dialect.zone).isoformat()
        end = datetime.fromtimestamp(math.floor(found.last) + 1, dialect.zone).isoformat()
        lines += ["# To pace by time instead:", f"# start = {start}", f"# end = {end}"]
    for name, demand, offered in zip(names, found.demand, found.offered, strict=True):
        key = json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")
        budget = float(f"{share * demand:.3g}")
        lines += ["", f"[resources.{key}]", f"budget = {budget!r}  # offered: {figure(offered)}"]
    return "\n".join(lines) + "\n"
