"""Replay a log: one policy or several, in its own order or shuffled, beside the optimum."""

import contextlib
import dataclasses
import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Unpack

import numpy as np
from tqdm import tqdm

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Ints
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.edits import apply_edit
from shadowprice.algos.model.periods import DAY
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.registry import make_policy, policy_class
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest.doubts import beaten_by_greedy, never_offered
from shadowprice.backtest.inputs import problem_for
from shadowprice.backtest.runner import TRACE_POINTS, Run, Runner
from shadowprice.backtest.served import served_tally
from shadowprice.backtest.summary import Results, summarise
from shadowprice.backtest.tally import Tally
from shadowprice.cluster.sharding.lockstep import MOST_SHARDS, Lockstep
from shadowprice.hindsight import Hindsight, hindsight
from shadowprice.problem import Problem, dialect_of
from shadowprice.stream.base.atomic import atomic_path
from shadowprice.stream.base.named_batch import NamedBatch, decisions_table, join
from shadowprice.stream.files.decisions import DecisionFile
from shadowprice.stream.files.events import Events
from shadowprice.stream.files.log import Log, open_log, timed_batches
from shadowprice.stream.messages.types import Reading
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.resource_index import Unknown

Path = str | os.PathLike[str]
_SHUFFLED_BATCH = 50_000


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
    what_if: Problem | Path | None = None,
    **reading: Unpack[Reading],
) -> dict[str, Any]:
    """Decide a log's requests, and give the summary that `shadowprice replay --json` prints.

    Args:
        log: A path, a pandas, Polars or Arrow table, or a list or a generator of requests.
        problem: A `Problem`, or the path of one. Its `horizon` defaults to the log's count.
        policy: In place of the problem's, or several to compare.
        shards: How many shards to decide on, in lockstep.
        shuffle: The seed of a random order, in place of the log's own.
        shuffles: How many random orders to try.
        events: A file of timed settlements, edits and adjustments.
        decisions: A CSV or Parquet file to write the first run's decisions to.
        report: An HTML file to write the report to.
        optimum: Whether to work out the hindsight optimum too.
        what_if: Another problem to replay under. The summary's `what_if` compares the two.
        **reading: How to read the files, such as `columns={"reward": "revenue"}` or `decimal=","`.

    Returns:
        The summary, with `reward`, `spend`, `optimum`, `ratio` and `warnings` among its keys.

    Raises:
        InputError: The log, the problem, an event or an option is wrong. No file is then written.

    >>> log = [{"id": n, "options": [{"id": "a", "reward": n, "use": {"x": 1}}]} for n in (1, 3)]
    >>> summary = replay(log, Problem({"x": 1}), policy="greedy")
    >>> summary["reward"], round(summary["optimum"], 6)
    (1.0, 3.0)
    """
    dialect = dialect_of(reading)
    policies = [policy] if isinstance(policy, str) else list(policy or ())
    options = ReplayOptions(policies, shards, shuffle, shuffles, events, decisions, report, optimum)
    if what_if is not None:
        options = dataclasses.replace(options, what_if=problem_for(log, what_if, dialect))
    return run_replay(log, problem_for(log, problem, dialect), dialect, options)


@dataclasses.dataclass(frozen=True)
class ReplayOptions:
    """What to replay. The files are of the first policy, in the first order."""

    policies: Sequence[str] = ()
    shards: int = 1
    shuffle: int | None = None
    shuffles: int = 1
    events: Path | None = None
    decisions: Path | None = None
    report: Path | None = None
    optimum: bool = True
    lockstep: type[Lockstep] | None = None  # to run even one shard in a lockstep of this kind
    progress: bool = False
    what_if: ProblemSpec | None = None

    def seeds(self) -> list[int | None]:
        """The seed of each order, None being the log's own."""
        validation.whole("replay", "shards", self.shards, 1, MOST_SHARDS)
        validation.whole("replay", "shuffles", self.shuffles, 1)
        if self.shuffle is None and self.shuffles == 1:
            return [None]
        if self.events:
            raise InputError("replay: events follow the log's own order, so it cannot be shuffled")
        first = validation.whole("replay", "shuffle", self.shuffle or 0, 0)
        return list(range(first, first + self.shuffles))


def run_replay(
    source: Any, problem: ProblemSpec, dialect: Dialect, options: ReplayOptions
) -> dict[str, Any]:
    """Replay as the options say. The files appear only if all of it succeeds."""
    seeds = options.seeds()
    for output in filter(None, (options.decisions, options.report)):
        if _is_same_file(source, output):
            raise InputError(f"{output}: is the log itself; name another file to write")
    with contextlib.ExitStack() as stack:
        opened = stack.enter_context(open_log(source, dialect, problem.zone, problem.index))
        file = options.decisions and stack.enter_context(DecisionFile(options.decisions))
        page = stack.enter_context(atomic_path(options.report)) if options.report else None
        replayer = _Replayer(opened, problem, dialect, options)
        other = options.what_if and replayer.under(options.what_if)
        results = replayer.results(seeds, file or None)
        if other:
            results.what_if = other.results(seeds, None)
        summary = summarise(results)
        if page:
            from shadowprice.backtest.report import BASELINES, write_report

            baselines = [name for name in BASELINES if name not in results.runs]
            for name, each in replayer.able(baselines, results.skipped).items():
                results.runs[name] = [replayer.run(each, seed) for seed in seeds]
            dialect.warnings.add(*beaten_by_greedy(results.runs))
            write_report(page, os.path.basename(opened.name.rstrip("/")), results)
    return summary | {"warnings": list(dialect.warnings)}


def _is_same_file(source: object, output: Path) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    return bool(os.path.realpath(output) == os.path.realpath(source))


class _Replayer:
    def __init__(
        self, log: Log, problem: ProblemSpec, dialect: Dialect, options: ReplayOptions
    ) -> None:
        self._log = log
        self._problem = problem
        self._dialect = dialect
        self._options = options
        self._unknown: Unknown = "error"
        self._is_what_if = False
        self._events = Events(options.events, problem.zone, dialect.encoding)
        self._has_events = len(self._events.file.due) > 0
        # The log may name resources that an edit adds later. They take the next positions.
        self._final = problem
        self._periods = set(problem.periods)
        for edit in self._edits():
            self._final = apply_edit(edit.place, self._final, edit.keys)
            self._periods.update(self._final.periods)
        if problem.has_holds and not options.events:
            dialect.warnings.add("with no file of events, every hold expires")

    def under(self, problem: ProblemSpec) -> "_Replayer":
        """The same replay under another problem. Each skips the resources of only the other."""
        options = dataclasses.replace(self._options, report=None)
        other = _Replayer(self._log, problem, self._dialect, options)
        other._is_what_if = True
        other._unknown = "skip"
        names = self._final.index | other._final.index
        if len(names) > len(self._final.index):
            self._unknown = "skip"
            for _ in self._log.read({name: at for at, name in enumerate(names)}):
                pass  # which refuses a resource that neither has
        return other

    def _edits(self) -> Iterator[Edit]:
        """Those that will be applied: of several with one id, the first."""
        seen = set()
        for event in self._events.file.edits.values():
            if event.edit.id not in seen:
                yield event.edit
                if event.edit.id is not None:
                    seen.add(event.edit.id)

    def results(self, seeds: Sequence[int | None], file: DecisionFile | None) -> Results:
        """Run each policy in each order. The first run is the one that is written and tallied."""
        options = self._options
        skipped = dict[str, str]()
        problems = self.able(options.policies or [self._problem.policy], skipped)
        if not problems:
            raise InputError(". ".join(skipped.values()))
        has_served = self._log.source.marks_served() and not self._is_what_if
        tallied = has_served or options.report or options.what_if
        tally = Tally(self._final, [DAY]) if tallied else None
        offered = np.zeros(len(self._final.names) + 1, bool)  # and last, any that is unknown

        def keep(part: NamedBatch, choice: Ints) -> None:
            if not offered[:-1].all():
                offered[part.batch.compact().resource] = True
            if file:
                file.write(decisions_table(part, choice))
            if tally:
                tally.add(part.batch, choice)

        runs: dict[str, list[Run]] = {name: [] for name in problems}
        for (name, problem), seed in itertools.product(problems.items(), seeds):
            runs[name].append(self.run(problem, seed, None if any(runs.values()) else keep))
        warnings = self._dialect.warnings
        warnings.add(*next(iter(runs.values()))[0].warnings)
        warnings.add(*never_offered(self._final, offered[:-1], self._log.name))
        if not self._is_what_if:
            warnings.add(*beaten_by_greedy(runs))
        served = served_tally(self._log, self._final, warnings) if has_served else None
        results = Results(runs, None, options.shards, tally, served, skipped, warnings)
        if options.optimum and (found := self.best(seeds[0])):
            results.best = found.best
            results.cap_prices = found.cap_prices
        return results

    def able(self, policies: Sequence[str], skipped: dict[str, str]) -> dict[str, ProblemSpec]:
        """The problem under each policy that can take it. The others' reasons go to `skipped`."""
        problems = {}
        for policy in policies:
            problem = self._under(policy)
            name = policy.partition(":")[0]
            try:
                make_policy(problem)
                problems[policy] = problem
            except InputError as error:
                # A policy that would do without its options has a bad one, which is a mistake.
                if name != policy and self.able([name], {}):
                    raise
                skipped[policy] = str(error)
        return problems

    def _under(self, policy: str) -> ProblemSpec:
        """The problem under a policy, with the log's count for a horizon that it lacks."""
        problem = self._problem
        settings = dict[str, object](policy=policy)
        needed = policy_class(policy).NEEDS_HORIZON or not problem.bounded
        if needed and math.isinf(problem.horizon):
            settings["horizon"] = self._log.count()
        same = settings == {"policy": problem.policy}
        return problem if same else problem.changed(problem.place, settings)

    @functools.cached_property
    def _whole(self) -> NamedBatch:
        return join(list(self._batches(None, "reading")))

    def _batches(self, seed: int | None, title: str) -> Iterator[NamedBatch]:
        shown = self._options.progress and sys.stderr.isatty()
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(desc=title, total=1.0, bar_format=layout, leave=False, disable=not shown) as bar:
            for named, done in self._in_order() if seed is None else self._shuffled(seed):
                yield named
                bar.update(min(done, 1.0) - bar.n)

    def _in_order(self) -> Iterable[tuple[NamedBatch, float]]:
        timed = self._final.timed or self._has_events
        batches = timed_batches(self._log, self._final.index, timed, self._unknown)
        return ((named, self._log.progress()) for named in batches)

    def _shuffled(self, seed: int) -> Iterator[tuple[NamedBatch, float]]:
        """The requests change places, and the times stay where they are."""
        whole = self._whole
        order = np.random.default_rng(seed).permutation(whole.batch.size)
        for begin in range(0, len(order), _SHUFFLED_BATCH):
            end = begin + _SHUFFLED_BATCH
            named = whole.take(order[begin:end])
            named.batch.time[:] = whole.batch.time[begin:end]
            yield named, end / len(order)

    def run(
        self,
        problem: ProblemSpec,
        seed: int | None,
        keep: Callable[[NamedBatch, Ints], None] | None = None,
    ) -> Run:
        """One pass. One whose choices are kept is also traced, if there is to be a report."""
        options = self._options
        lockstep = options.lockstep or (Lockstep if options.shards > 1 else None)
        decider = lockstep(problem, options.shards) if lockstep else LocalAllocator(problem)
        every = max(self._log.count() // TRACE_POINTS, 1) if keep and options.report else None
        batches = self._batches(seed, problem.policy)
        return Runner(decider, self._events.rewind(), every, self._periods).run(
            batches, keep or (lambda *_: None)
        )

    def best(self, seed: int | None) -> Hindsight | None:
        """The optimum, where that has a meaning."""
        problem = self._problem
        timely = problem.has_caps or problem.flighted
        if self._has_events or problem.has_holds or (timely and self._options.shuffles > 1):
            self._dialect.warnings.add(
                "no optimum is given with events, holds, or flights and caps under --shuffles"
            )
            return None
        order = seed if timely else None
        return hindsight(
            problem, lambda: (named.batch for named in self._batches(order, "optimum"))
        )
