"""Drive a job through the command line as an operator would, and get at its processes."""

import contextlib
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self, TypeVar

import psutil

from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.errors import KafkaFailure
from shadowprice.stream.kafka.producer import Sender
from shadowprice.stream.kafka.topics import Topics
from tests.real_traffic import RealTraffic

T = TypeVar("T")

COMMAND = (sys.executable, "-m", "shadowprice")
# A first run has to compile.
PATIENCE_S = 300.0
_USERS = 20_000


def wait_for(condition: Callable[[], T], what: str, every_s: float = 0.05) -> T:
    """The first true result of a condition."""
    end = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        if time.monotonic() > end:
            raise TimeoutError(f"waited {PATIENCE_S:g} s for {what}")
        time.sleep(every_s)
    return result


class Command:
    """A command in the background. Its output is kept in two files."""

    def __init__(self, words: list[str], stem: Path, environment: dict[str, str]) -> None:
        self._out, self._log = stem.with_suffix(".out"), stem.with_suffix(".log")
        self._marker = str(stem)
        with self._out.open("wb") as out, self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*COMMAND, *words],
                env={**os.environ, **environment, "STARTED_FOR": self._marker},
                stdout=out,
                stderr=log,
                start_new_session=True,
            )

    @property
    def log(self) -> str:
        """Standard error so far."""
        return self._log.read_text()

    def finish(self, code: int = 0) -> str:
        """Wait for this exit code, and give standard output."""
        if (got := self.process.wait(PATIENCE_S)) != code:
            raise RuntimeError(f"exit code {got}, not {code}:\n{self._out.read_text()}{self.log}")
        return self._out.read_text()

    def logged(self, pattern: str, times: int = 1) -> list[str]:
        """Wait until the log has matched so many times, and give the matches."""

        def enough() -> list[str]:
            ended, found = self.process.poll() is not None, re.findall(pattern, self.log)
            if ended and len(found) < times:
                raise RuntimeError(f"it ended without logging {pattern!r}:\n{self.log}")
            return found if len(found) >= times else []

        return wait_for(enough, f"{pattern!r} in {self._log}")

    def family(self) -> list[psutil.Process]:
        """The command and every live process that stems from it, orphans too."""
        everyone = psutil.process_iter(["environ"])
        ours = (x for x in everyone if (x.info["environ"] or {}).get("STARTED_FOR") == self._marker)
        found = set(ours)
        # Ray's workers write their titles over their environment.
        for process in list(found):
            with contextlib.suppress(psutil.NoSuchProcess):
                found.update(process.children(recursive=True))
        return list(found)

    def end(self) -> None:
        """Kill it, if it still runs. Its Ray then ends by itself."""
        self.process.kill()
        self.process.wait()


class Run(Command):
    """`shadowprice run`. A role is `dual`, `sampler`, or `shard 0` and so on."""

    shards = 1

    @property
    def roles(self) -> list[str]:
        return ["dual", "sampler", *(f"shard {index}" for index in range(self.shards))]

    def pid(self, role: str) -> int:
        """The process that last took up a role."""
        return int(self.logged(rf"{role} has started as process (\d+)")[-1])

    def ready(self) -> Self:
        """Wait until every role is filled."""
        for role in self.roles:
            self.logged(_ready_line(role))
        return self

    @contextlib.contextmanager
    def replacing(self, role: str) -> Iterator[int]:
        """Give a role's process, and at the end wait until a successor has taken its place."""
        before = len(self.logged(_ready_line(role)))
        yield self.pid(role)
        self.logged(_ready_line(role), before + 1)

    def kill(self, role: str) -> None:
        """SIGKILL an actor, and wait for its successor."""
        with self.replacing(role) as pid:
            os.kill(pid, signal.SIGKILL)

    def stop(self) -> None:
        """SIGTERM the driver, and wait for an orderly end."""
        self.process.terminate()
        self.finish()


def _ready_line(role: str) -> str:
    return f"{role} is serving" if role.startswith("shard") else f"{role} has started"


class Job:
    """A new job on a broker. Leaving the block kills whatever commands are still running."""

    def __init__(self, bootstrap: str, folder: Path, properties: Path | None = None) -> None:
        self.name, self.folder = f"job-{uuid.uuid4().hex[:8]}", folder
        self.store = KafkaStore(Connection(bootstrap, properties), Topics(self.name))
        self.environment: dict[str, str] = {}
        self._where = ["--bootstrap", bootstrap, "--job", self.name]
        self._where += ["--client-properties", str(properties)] if properties else []
        self._commands: list[Command] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for command in self._commands:
            command.end()

    def _arguments(self, words: tuple[object, ...]) -> tuple[list[str], Path, dict[str, str]]:
        stem = self.folder / f"{self.name}-{len(self._commands)}-{words[0]}"
        return [*map(str, words), *self._where], stem, self.environment

    def start(self, *words: object) -> Command:
        """Start any command that takes `--bootstrap` and `--job`."""
        self._commands.append(command := Command(*self._arguments(words)))
        return command

    def run(self, problem: Path, *more: object, shards: int = 2) -> Run:
        """Start a run."""
        run = Run(*self._arguments(("run", "--problem", problem, "--shards", shards, *more)))
        run.shards = shards
        self._commands.append(run)
        return run

    def ask(self, *words: object, code: int = 0) -> Any:
        """What a command prints with `--json`."""
        return json.loads(self.start(*words, "--json").finish(code))


class Traffic:
    """The real job's messages at a steady rate, which go on after an outage of the broker."""

    def __init__(self, rate: int, campaigns: int = 50, options: int = 3) -> None:
        self._traffic = RealTraffic(rate, campaigns, options, _USERS)

    def problem(self, folder: Path, seconds: float) -> Path:
        """Write a problem whose budgets are meant to last so long, from now."""
        return self._traffic.problem(folder, time.time(), seconds)

    @contextlib.contextmanager
    def flowing(self, job: Job) -> Iterator[None]:
        """Feed a job for the length of the block."""
        stop = threading.Event()
        thread = threading.Thread(target=self._feed, args=[job, stop], daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _feed(self, job: Job, stop: threading.Event) -> None:
        numbers = itertools.count()
        while not stop.is_set():
            going = itertools.takewhile(lambda _: not stop.is_set(), numbers)
            with contextlib.suppress(KafkaFailure), Sender(job.store.connection) as sender:
                for record in self._traffic.records(job.store.topics.requests, going, None):
                    sender.send(record)
