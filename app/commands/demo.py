"""`shadowprice demo`."""

import argparse
import contextlib
import sys
import tempfile
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC
from typing import TYPE_CHECKING

import numpy as np

from shadowprice.algos.base.errors import Failure
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest import synthetic
from shadowprice.backtest.report import BASELINES, write_report
from shadowprice.backtest.runner import Run, Runner, TracePoint
from shadowprice.backtest.summary import Results
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.formatting import figure, share, table
from shadowprice.hindsight import hindsight_optimum
from shadowprice.job.audit import audit_of
from shadowprice.job.feed import Feeder
from shadowprice.job.serve import Service, serve
from shadowprice.stream.base.atomic import atomic_path
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.files.events import Events
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.local_broker import BrokerError, LocalBroker
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.topics import DEFAULT_PARTITIONS, Topics

if TYPE_CHECKING:
    from shadowprice.cluster.ray.driver import Snapshot

REQUESTS = 50_000
CAMPAIGNS = 24
SHARDS = 2


def main(options: argparse.Namespace) -> None:
    day = synthetic.generate(REQUESTS, CAMPAIGNS)
    names = synthetic.campaigns(CAMPAIGNS)
    budgets = zip(names, synthetic.budgets_for(day.batch, CAMPAIGNS), strict=True)
    problem = ProblemSpec("the demo", {"horizon": REQUESTS}, [("the demo", *x) for x in budgets])
    with contextlib.ExitStack() as stack:
        page = stack.enter_context(atomic_path(options.report))
        # The baselines are worked out while the broker starts.
        background = stack.enter_context(ThreadPoolExecutor(1))
        baselines = {name: background.submit(_baseline, problem, name, day) for name in BASELINES}
        hindsight = background.submit(hindsight_optimum, problem, lambda: [day.batch])
        connection = Connection(options.bootstrap or _start_broker(stack))
        store = KafkaStore(connection, Topics(f"demo-{uuid.uuid4().hex[:8]}"))
        runs = {"adaptive": [_stream(store, problem, day)]}
        runs |= {name: [run.result()] for name, run in baselines.items()}
        best = hindsight.result()
        write_report(page, "a generated day of ad traffic", Results(runs, best))
    earned = {
        "shadowprice (Kafka and Ray)": runs["adaptive"][0].reward,
        **{name: runs[name][0].reward for name in BASELINES},
        "hindsight optimum": best.value,
    }
    rows = ([name, figure(value), share(value / best.value)] for name, value in earned.items())
    print(table([["", "earned", "of optimum"], *rows], "<>>"))
    print(
        f"\nThe audit is clean: one decision for each of {REQUESTS:,} requests, no budget exceeded."
    )
    print(f"The report is in {options.report}.")
    if options.bootstrap:
        print(f"The topics {store.topics.job}.* are still on your broker.")


def _say(step: str) -> None:
    print(step, file=sys.stderr, flush=True)


def _start_broker(stack: contextlib.ExitStack) -> str:
    _say("Starting a broker on loopback")
    data = stack.enter_context(tempfile.TemporaryDirectory(prefix="shadowprice-demo-"))
    try:
        broker = LocalBroker(data)
        stack.callback(broker.kill)
        broker.start()
    except BrokerError as error:
        raise Failure(str(error)) from None
    return broker.bootstrap


def _baseline(problem: ProblemSpec, policy: str, day: NamedBatch) -> Run:
    decider = LocalAllocator(problem.changed(problem.place, {"policy": policy}))
    return Runner(decider, Events(None, UTC, None)).run([day], lambda *_: None)


def _stream(store: KafkaStore, problem: ProblemSpec, day: NamedBatch) -> Run:
    _say(f"Sending {REQUESTS:,} requests for {CAMPAIGNS} campaigns to Kafka")
    create_topics(store.connection, store.topics, DEFAULT_PARTITIONS)
    Feeder(store, problem.names).feed([day], Events(None, UTC, None))
    _say(f"Deciding them on {SHARDS} Ray shards")
    nothing = np.zeros(CAMPAIGNS)
    trace = {0: TracePoint(0, day.batch.time[0], 0.0, nothing, nothing + np.nan)}
    snapshots: list[Snapshot] = []

    def watch(snapshot: "Snapshot") -> None:
        snapshots[:] = [snapshot]
        if snapshot.figures and (count := (standing := snapshot.figures.standing).requests):
            time = day.batch.time[min(count, REQUESTS) - 1]
            trace[count] = TracePoint(count, time, snapshot.reward, standing.spend, standing.prices)

    if serve(store, problem, Service(SHARDS, until_drained=True, save_s=0.1), watch):
        raise KeyboardInterrupt
    audit = audit_of(store)
    last = snapshots[0]
    if not audit["clean"] or audit["decisions"] != REQUESTS or last.figures is None:
        raise Failure(f"the audit of {audit['decisions']:,} decisions found: {audit['findings']}")
    standing = last.figures.standing
    return Run(problem, standing, REQUESTS, audit["reward"], trace=list(trace.values()))
