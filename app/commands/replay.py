"""`shadowprice replay`."""

import argparse
import contextlib
import dataclasses
import re

from shadowprice.backtest.inputs import problem_for
from shadowprice.backtest.replay import ReplayOptions, run_replay
from shadowprice.backtest.summary_text import as_text
from shadowprice.commands import show
from shadowprice.file_options import from_arguments

# A comma starts another policy, unless what follows it is an option of the last one.
_BETWEEN_POLICIES = re.compile(r",(?![^,:]*=)")


def main(options: argparse.Namespace) -> None:
    dialect = from_arguments(options)
    cure = "; --problem and --what-if compare two problems"
    dialect.warnings.add(*(note + cure for note in options.overridden))
    problem = problem_for(options.log, options.problem, dialect)
    asked = ReplayOptions(
        [name for listed in options.policy or () for name in _BETWEEN_POLICIES.split(listed)],
        options.shards,
        options.shuffle,
        options.shuffles,
        options.events,
        options.decisions,
        options.report,
        not options.no_optimum,
        progress=True,
        what_if=problem_for(options.log, options.what_if, dialect) if options.what_if else None,
    )
    with contextlib.ExitStack() as stack:
        if options.ray is not None:
            from shadowprice.cluster.ray.session import ray_session

            stack.enter_context(ray_session(options.ray or None))
            if options.ray:
                from shadowprice.cluster.ray.nodes import require_fit_nodes

                require_fit_nodes(None)
            from shadowprice.cluster.ray.lockstep import RayLockstep

            asked = dataclasses.replace(asked, lockstep=RayLockstep)
        summary = run_replay(options.log, problem, dialect, asked)
    show(options, summary, as_text)
