"""Drive the production coordinator, shards and dual through seeded faults, in one process.

    python -m tests.cluster.recovery.simulator --seeds 10000
    python -m tests.cluster.recovery.simulator --first 1234 --seeds 1 --trace

A process that stalls lets the others run inside its own call, so no thread is needed and a seed
always takes the same course.
"""

import argparse
import contextlib
import logging
import math
import sys
import traceback
from collections import Counter
from random import Random

from shadowprice.algos.model.periods import PERIODS, remembered
from shadowprice.cluster.recovery.job_state import JobState
from shadowprice.cluster.recovery.shard_state import PartitionState, ShardState
from shadowprice.cluster.recovery.store import ANSWER_ROLES
from shadowprice.cluster.recovery.user_refunds import user_refunds
from shadowprice.job.audit import Audit
from shadowprice.job.opening import Opening
from tests.cluster.recovery.bookkeeper import LIFE, Bookkeeper, books_at, require
from tests.cluster.recovery.memory_log import TOPICS, Log, Writer
from tests.cluster.recovery.simulated_processes import RunProcess
from tests.cluster.recovery.simulated_users import Users

_STEPS = 130
_MOST_STALLED = 3
_ROUNDS_TO_RECOVER = 20
# The chance of each kind of fault at each opportunity. A seed scales each, or turns it off.
_CHANCES = {
    "crash": 0.004,
    "stall": 0.008,
    "doubt": 0.03,
    "network": 0.04,
    "zombie": 0.03,
    "dual": 0.01,
    "restart": 0.006,
    "edit": 0.05,
}


def audit(log: Log) -> dict:
    """What `shadowprice audit` would say."""
    changelogs = log.changelogs()
    job = JobState.require(changelogs, TOPICS)
    state = ShardState.total(changelogs, job.shards)
    auditor = Audit(job, state, Opening.read(changelogs), user_refunds(changelogs))
    for role in ANSWER_ROLES:
        for record in log.topic(getattr(TOPICS, role)):
            auditor.answer(role, record, TOPICS.requests)
    for record in log.topic(TOPICS.requests):
        if record.offset < state.partition_states.get(record.partition, PartitionState()).offset:
            auditor.request(record)
    return auditor.result(whole=True)


class Simulation:
    """`play` raises if the job breaks a promise. `trace` lists the faults so far."""

    def __init__(self, seed: int, fencing: bool = True) -> None:
        self.random = random = Random(seed)
        self.log, self.books = Log(fencing), Bookkeeper()
        self.log.watch = self._watch
        self.users = Users(random, self.log, self.books)
        self._chances = {key: x * random.choice((0, 1, 1, 3)) for key, x in _CHANCES.items()}
        self.processes: list = [RunProcess(self, random.randint(1, 3))]
        self.late: list = []
        self.trace: list[str] = []
        self.calm, self._steps = False, 0

    def happens(self, kind: str, what: str) -> bool:
        if self.calm or self.random.random() >= self._chances[kind]:
            return False
        self.trace.append(what)
        return True

    def _watch(self, writer: Writer, records: list) -> None:
        self.books.committed(records)
        # A run takes over in two commits, and the second brings its file into force.
        run = writer.store
        if isinstance(run, RunProcess) and run.coordinator is None and writer.landed == 2:
            self.books.took_over(run.file)

    def meanwhile(self) -> None:
        """Let the others go on for a while."""
        if sum(process.busy for process in self.processes) <= _MOST_STALLED:
            for _ in range(self.random.choice((2, 6, 20))):
                self._step()

    def _runs(self) -> list[RunProcess]:
        self.processes = [process for process in self.processes if process.alive]
        return [process for process in self.processes if isinstance(process, RunProcess)]

    def _start_run(self) -> None:
        if self.random.random() < 0.5:
            self.users.change_file()
        self.processes.append(RunProcess(self, self.random.randint(1, 4)))

    def _step(self) -> None:
        random, log, runs = self.random, self.log, self._runs()
        self._steps += 1
        # A run with an older file that has yet to take over would be refused.
        starting = any(run.coordinator is None for run in runs)
        if not runs or (not starting and self.happens("restart", "another run starts")):
            self._start_run()
        if runs and runs[-1].dual and self.happens("dual", "the dual dies"):
            runs[-1].dual.alive = False
        if self.happens("edit", "an edit is sent"):
            self.users.edit()
        if self.late and random.random() < 0.3:
            dual, report = self.late.pop(random.randrange(len(self.late)))
            dual.exchange(report)
        if log.in_doubt and random.random() < 0.15:
            self.trace.append("a commit lands late")
            log.resolve(random.choice(list(log.in_doubt)), lands=True)
        draw = random.random()
        if draw < 0.25:
            self.users.traffic()
        elif draw < 0.27:
            log.compact()
        elif draw < 0.28:
            self.users.partitions += 1
        elif draw < 0.29:
            self._compare()
        elif idle := [process for process in self.processes if not process.busy]:
            random.choice(idle).step()

    def _compare(self) -> None:
        changelogs = self.log.changelogs()
        if job := JobState.read(changelogs):
            self.books.compare(ShardState.total(changelogs, job.shards), job.problem.names)

    def _round(self) -> None:
        if not self._runs():
            self._start_run()
        for process in list(self.processes):
            process.step()

    def _drain(self) -> None:
        for _ in range(_ROUNDS_TO_RECOVER):
            self._round()
            if self.books.answered:
                return
        require(False, f"stuck: {+self.books.owed} and {+self.books.edits_owed} have no answer")

    def _rest(self, name: str) -> float:
        """What a resource can still spend now."""
        books, now = self.books, self.users.now
        value = {key: books.values(name, key)[0] for key in ("budget", "start", "end")}
        if books.values(name, "paused")[0] or not value["start"] <= now < value["end"]:
            return 0.0
        # A window counts what it spent before it had a cap, which only the state knows.
        changelogs = self.log.changelogs()
        job = JobState.require(changelogs, TOPICS)
        state, rests = (
            ShardState.total(changelogs, job.shards),
            [value["budget"] - self._spend(name)],
        )
        for period, book in zip(PERIODS, books_at(now)[1:], strict=True):
            if (cap := books.values(name, period.key)[0]) < math.inf:
                key = period.window(now, job.problem.zone)
                rests += [0.0] * (not remembered(key, state.memory))
                page = state.page(key, len(job.problem.names))
                charged, released, _ = page[job.problem.index[name]].tolist()
                rests.append(cap - (charged - released) / 1e6 - books.adjusted[book, name])
        return min(rests)

    def _spend(self, name: str) -> float:
        books = self.books
        return sum(each[LIFE, name] for each in (books.spend, books.overrun, books.adjusted))

    def _spend_the_rest(self) -> None:
        """One bid for all that is left can be won only if every lease has come back."""
        names = self.users.names
        for _ in range(5):
            rests = {name: rest for name in names if 0 < (rest := self._rest(name)) < math.inf}
            bids = {
                name: self.users.request(0, [{"id": "all", "reward": 1e6, "use": {name: rest}}])
                for name, rest in rests.items()
            }
            self._drain()
            reasons = {name: self.books.reasons.get(bid) for name, bid in bids.items()}
            names = [name for name, reason in reasons.items() if reason not in (None, "priced_out")]
            if not names:
                return
            self._round()
        require(False, f"stuck: {names} cannot spend what is left of {rests}: {reasons}")

    def play(self) -> None:
        while self._steps < _STEPS:
            self._step()
        self.calm = True
        self._drain()
        self._spend_the_rest()
        self._compare()
        result = audit(self.log)
        require(result["clean"], f"the audit finds {result['findings']}")
        spend = {name: self._spend(name) for name in result["spend"]}
        require(result["spend"] == spend, f"the audit counts {result['spend']}, not {spend}")
        require(result["reward"] == self.books.reward, f"the audit's reward is {result['reward']}")


def main() -> int:
    parser = argparse.ArgumentParser(description="Run a job through seeded faults.")
    parser.add_argument("--seeds", type=int, default=10_000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--trace", action="store_true", help="list the faults before a failure")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    seen, failed, ran = Counter(), [], 0
    with contextlib.suppress(KeyboardInterrupt):
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            simulation = Simulation(seed)
            try:
                simulation.play()
            except Exception as error:
                failed.append(seed)
                print(f"seed {seed}: {error!r}", flush=True)
                if arguments.trace:
                    print(*simulation.trace, traceback.format_exc(), sep="\n")
            seen += simulation.books.seen + Counter(simulation.trace)
            if (ran := ran + 1) % 500 == 0:
                print(f"{ran:,} seeds so far, {len(failed)} failed", file=sys.stderr)
    for what, count in sorted(seen.items()):
        print(f"{count:>10,}  {what}", file=sys.stderr)
    print(f"{ran:,} seeds, {len(failed)} failed")
    return bool(failed) or ran < arguments.seeds


if __name__ == "__main__":
    sys.exit(main())
