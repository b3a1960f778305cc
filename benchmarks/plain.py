"""What flights, caps, user caps and holds cost a job that has none of them.

The baseline is a copy of the package in which their settings are constants, so that the compiler
drops every test of them.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import (
    RESOURCES,
    ROOT,
    Line,
    changed_copy,
    rate,
    seconds_of,
    sparse,
)
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest import synthetic
from tests.problems import problem_of

REQUESTS, PROCESSES, ROUNDS = 2_000_000, 4, 15
KERNELS = ("core/loop", "policies/adaptive/limits", "policies/adaptive/tracking")
CONSTANTS = {
    "loop.window_end < math.inf": "False",
    "len(frame.windows)": "0",
    "enumerate(frame.windows)": "enumerate(frame.windows[:0])",
    "len(frame.users.limits)": "False",
    "rule.per_user": "False",
    "rule.flighted": "False",
    "rule.start": "-math.inf",
    "rule.end": "math.inf",
    "rule.hold_seconds": "0.0",
    "rule.asap": "False",
}


def _worker(package: str) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-m", __spec__.name],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": package},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(worker: "subprocess.Popen[str]") -> list[float]:
    print(file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


def overhead() -> Iterator[Line]:
    """The two take turns, in several pairs of processes, since one may be lucky in its memory."""
    results = []
    with tempfile.TemporaryDirectory() as folder:
        changed_copy(Path(folder), KERNELS, CONSTANTS)
        for _ in range(PROCESSES):
            with _worker("") as ours, _worker(folder) as theirs:
                results += [(_ask(ours), _ask(theirs)) for _ in range(1 + ROUNDS)][1:]
    seconds, rewards = np.array(results).transpose(2, 1, 0)
    if np.ptp(rewards):
        raise RuntimeError("the copy decides differently")
    yield Line(
        "Batch decisions, with no flight, cap or hold",
        rate(REQUESTS, np.median(seconds[0])),
        f"the same with those compiled out, {rate(REQUESTS, np.median(seconds[1]))}",
        f"{np.median(seconds[1] / seconds[0]):.2f} of its rate",
        "at least 0.95",
    )


def _serve() -> None:
    """Answer each line of input with the seconds and the reward of a run."""
    batch, choice = sparse(REQUESTS).batch, np.empty(REQUESTS, np.int64)
    problem = problem_of(synthetic.budgets_for(batch, RESOURCES), REQUESTS)
    for _ in sys.stdin:
        local = LocalAllocator(problem)
        seconds = seconds_of(lambda local=local: local.decide(batch, choice))
        print(seconds, local.engine.loop["reward"], flush=True)


if __name__ == "__main__":
    _serve()
