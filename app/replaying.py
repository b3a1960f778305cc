"""Replay a log: one policy or several, in its own order or shuffled, beside the optimum."""

import contextlib
import dataclasses
import functools
import logging
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from shadowprice.algos import fields
from shadowprice.algos import problem as checked
from shadowprice.algos.arrays import Ints
from shadowprice.algos.edits import apply_edit
from shadowprice.algos.errors import InputError
from shadowprice.algos.optimum import Optimum
from shadowprice.algos.policies import make_policy, policy_class
from shadowprice.cluster.solo import Solo
from shadowprice.cluster.team import MOST_SHARDS, Team
from shadowprice.hindsight import best_of
from shadowprice.problem import Problem, dialect_of, open_log, unwrap
from shadowprice.runs import MOMENTS, Run, Runner
from shadowprice.stream.decision_files import DecisionFile, atomic_path, decisions_table
from shadowprice.stream.dialect import Dialect
from shadowprice.stream.events import Edit, Events
from shadowprice.stream.logs import Log, timed_pieces
from shadowprice.stream.requests import Requests, join
from shadowprice.summary import summarise

log = logging.getLogger(__name__)

Path = str | os.PathLike[str]
_SHUFFLED_PIECE = 50_000


def replay(
    log: Any,
    problem: Problem | Path,
    *,
    policy: str | Sequence[str] | None = None,
    shards: int = 1,
    shuffle: int | None = None,
    shuffles: int = 1,
    events: Path | None = None,
    decisions: Path | None = None,
    report: Path | None = None,
    optimum: bool = True,
    **reading: Any,
) -> dict[str, Any]:
    """Decide a log's requests, and give the summary that `shadowprice replay --json` prints.

    `log` is a path, a pandas, Polars or Arrow table, or a list of requests. `reading` takes the
    command's options for files, such as `columns={"reward": "revenue"}` or `decimal=","`.
    """
    dialect = dialect_of(reading)
    policies = [policy] if isinstance(policy, str) else list(policy or ())
    plan = Plan(policies, shards, shuffle, shuffles, events, decisions, report, optimum)
    return run_plan(log, unwrap(problem, dialect), dialect, plan)


@dataclasses.dataclass(frozen=True)
class Plan:
    """What to replay. The files are of the first policy, in the first order."""

    policies: Sequence[str] = ()
    shards: int = 1
    shuffle: int | None = None
    shuffles: int = 1
    events: Path | None = None
    decisions: Path | None = None
    report: Path | None = None
    optimum: bool = True
    team: type[Team] | None = None  # to run even one shard as a team of this kind
    progress: bool = False

    def seeds(self) -> list[int | None]:
        """The seed of each order, None being the log's own."""
        fields.whole("replay", "shards", self.shards, 1, MOST_SHARDS)
        fields.whole("replay", "shuffles", self.shuffles, 1)
        if self.shuffle is None and self.shuffles == 1:
            return [None]
        if self.events:
            raise InputError("replay: events follow the log's own order, so it cannot be shuffled")
        first = fields.whole("replay", "shuffle", self.shuffle or 0, 0)
        return list(range(first, first + self.shuffles))


def run_plan(source: Any, problem: checked.Problem, dialect: Dialect, plan: Plan) -> dict[str, Any]:
    """Carry a plan out. Its files appear only if all of it succeeds."""
    seeds = plan.seeds()
    for output in filter(None, (plan.decisions, plan.report)):
        if isinstance(source, str | os.PathLike) and os.path.realpath(output) == os.path.realpath(
            source
        ):
            raise InputError(f"{output}: is the log itself; name another file to write")
    with contextlib.ExitStack() as stack:
        opened = stack.enter_context(open_log(source, dialect, problem.zone))
        file = plan.decisions and stack.enter_context(DecisionFile(plan.decisions))
        page = stack.enter_context(atomic_path(plan.report)) if plan.report else None
        replayer = _Replayer(opened, problem, dialect, plan)
        problems = [replayer.prepared(policy) for policy in plan.policies or [problem.policy]]
        runs: dict[str, list[Run]] = {each.policy: [] for each in problems}
        for each in {each.policy: each for each in problems}.values():
            for seed in seeds:
                first = not any(runs.values())
                runs[each.policy].append(replayer.run(each, seed, (first and file) or None, first))
        best = replayer.best(seeds[0]) if plan.optimum else None
        summary = summarise(runs, best, plan.shards)
        if page:
            from shadowprice.report import BASELINES, write_report

            for name in BASELINES:
                if name not in runs and (name == "greedy" or problems[0].bounded):
                    runs[name] = [replayer.run(replayer.prepared(name), seed) for seed in seeds]
            write_report(page, os.path.basename(opened.name.rstrip("/")), runs, best)
    return summary


class _Replayer:
    def __init__(self, log: Log, problem: checked.Problem, dialect: Dialect, plan: Plan) -> None:
        self._log, self._problem, self._dialect, self._plan = log, problem, dialect, plan
        # The log may name resources that an edit adds later. They take the next positions.
        self._final = problem
        for _, event in self._events().rest():
            if isinstance(event, Edit):
                self._final = apply_edit(event.place, self._final, event.keys)
        if problem.settled and not plan.events:
            logging.getLogger(__name__).warning("with no file of events, every hold expires")

    def _events(self) -> Events:
        return Events(self._plan.events, self._problem.zone, self._dialect.encoding)

    def prepared(self, policy: str) -> checked.Problem:
        """The problem under a policy, with the log's count for a horizon that it lacks."""
        problem, settings = self._problem, dict[str, object](policy=policy)
        needed = policy_class(policy).NEEDS_HORIZON or not problem.bounded
        if needed and math.isinf(problem.horizon):
            settings["horizon"] = self._log.count()
        if settings != {"policy": problem.policy}:
            problem = problem.changed(problem.place, settings)
        make_policy(problem)
        return problem

    @functools.cached_property
    def _whole(self) -> Requests:
        return join(list(self._pieces(None, "reading")))

    def _pieces(self, seed: int | None, title: str) -> Iterator[Requests]:
        shown = self._plan.progress and sys.stderr.isatty()
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(desc=title, total=1.0, bar_format=layout, leave=False, disable=not shown) as bar:
            for piece, done in self._in_order() if seed is None else self._shuffled(seed):
                yield piece
                bar.update(min(done, 1.0) - bar.n)

    def _in_order(self) -> Iterable[tuple[Requests, float]]:
        pieces = timed_pieces(
            self._log, self._final.index, self._final.timed or bool(self._plan.events)
        )
        return ((piece, self._log.progress()) for piece in pieces)

    def _shuffled(self, seed: int) -> Iterator[tuple[Requests, float]]:
        """The requests change places, and the times stay where they are."""
        whole = self._whole
        order = np.random.default_rng(seed).permutation(whole.batch.size)
        for begin in range(0, len(order), _SHUFFLED_PIECE):
            end = begin + _SHUFFLED_PIECE
            piece = whole.take(order[begin:end])
            piece.batch.time[:] = whole.batch.time[begin:end]
            yield piece, end / len(order)

    def run(
        self,
        problem: checked.Problem,
        seed: int | None,
        file: DecisionFile | None = None,
        traced: bool = False,
    ) -> Run:
        """One pass."""
        plan = self._plan
        team = plan.team or (Team if plan.shards > 1 else None)
        decider = team(problem, plan.shards) if team else Solo(problem)
        every = max(self._log.count() // MOMENTS, 1) if traced and plan.report else None

        def write(part: Requests, choice: Ints) -> None:
            if file:
                file.write(decisions_table(part, choice))

        pieces = self._pieces(seed, problem.policy)
        return Runner(decider, self._events(), every).run(pieces, write)

    def best(self, seed: int | None) -> Optimum | None:
        """The optimum, where that has a meaning."""
        problem = self._problem
        timely = problem.capped or problem.flighted
        if self._plan.events or problem.settled or (timely and self._plan.shuffles > 1):
            log.warning(
                "no optimum is given with events, holds, or flights and caps under --shuffles"
            )
            return None
        order = seed if timely else None
        return best_of(problem, lambda: (piece.batch for piece in self._pieces(order, "optimum")))
