"""The decision loop and the library call, beside a bare loop and `fast-online-packing`."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np

import shadowprice
from benchmarks.measuring import OPTIONS, Line, in_turn, rate, seconds_of, sparse
from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.batch import Batch
from shadowprice.algos.runtime.engine import Engine
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest import synthetic
from shadowprice.job.feed import json_messages
from shadowprice.stream.tables.convert import requests_table
from tests.problems import problem_of

REQUESTS = 2_000_000
DENSE_RESOURCES = 10
SINGLE_REQUESTS = 30_000  # the first of a stream of the usual length


@numba.njit
def bare_loop(batch: Batch, left: Floats, choice: Ints) -> None:
    """Take the best option that is affordable, and learn nothing."""
    for request in range(len(choice)):
        best, most = -1, 0.0
        for option in range(batch.option_start[request], batch.option_start[request + 1]):
            affordable = True
            for use in range(batch.use_start[option], batch.use_start[option + 1]):
                affordable &= batch.amount[use] <= left[batch.resource[use]]
            if affordable and batch.reward[option] > most:
                best, most = option, batch.reward[option]
        choice[request] = best
        if best >= 0:
            for use in range(batch.use_start[best], batch.use_start[best + 1]):
                left[batch.resource[use]] -= batch.amount[use]


def default_policy(batch: Batch, budgets: Floats) -> Callable[[], float]:
    """Times a whole run, with the waits for its sample programs."""
    problem, choice = problem_of(budgets, batch.size), np.empty(batch.size, np.int64)

    def run() -> float:
        local = LocalAllocator(problem)
        return seconds_of(lambda: local.decide(batch, choice))

    run()
    return run


def batches() -> Iterator[Line]:
    for resources in (1000, 100_000):
        batch = sparse(REQUESTS, resources).batch
        budgets, choice = synthetic.budgets_for(batch, resources), np.empty(REQUESTS, np.int64)

        def bare(batch: Batch = batch, budgets: Floats = budgets, choice: Ints = choice) -> float:
            return seconds_of(lambda: bare_loop(batch, budgets.copy(), choice))

        ours, theirs = in_turn([default_policy(batch, budgets), bare], 15)
        yield Line(
            f"Batch decisions, {resources:,} resources",
            rate(REQUESTS, ours),
            f"bare numba loop, {rate(REQUESTS, theirs)}",
            f"{theirs / ours:.2f} of its rate",
            "at least 0.45" if resources == 1000 else "at least 0.4",
        )
    yield _learning_alone(resources, theirs)


def _learning_alone(resources: int, bare_seconds: float) -> Line:
    """A stream with as few offers of each resource, and so few resources that none is far away."""
    batch = sparse(REQUESTS * 1000 // resources).batch
    problem = problem_of(synthetic.budgets_for(batch, 1000), batch.size)
    choice, engines = np.empty(batch.size, np.int64), [Engine(problem) for _ in range(100)]
    each = np.median([seconds_of(lambda x=x: x.step(batch, choice)) for x in engines])
    return Line(
        "Its bound: the loop alone, on as many offers a resource, all in the cache",
        rate(batch.size, each),
        "the line above's",
        f"{bare_seconds / REQUESTS * batch.size / each:.2f} of its rate",
    )


def naming_limits() -> Iterator[Line]:
    """The loop alone, with and without noting what is in the way of each `no_budget`."""
    batch = sparse(REQUESTS).batch
    choice = np.empty(REQUESTS, np.int64)

    def seconds(budgets: Floats, noted: int) -> float:
        engine = Engine(problem_of(budgets, REQUESTS))
        engine.want_refusals(noted)
        return seconds_of(lambda: engine.step(batch, choice))

    usual = synthetic.budgets_for(batch, 1000)
    for case, budgets in (("usual budgets", usual), ("every request refused", 0 * usual)):
        ours, theirs = in_turn([partial(seconds, budgets, x) for x in (REQUESTS, 0)], 9)
        yield Line(
            f"The loop, naming the limit of each `no_budget`: {case}",
            rate(REQUESTS, ours),
            f"without, {rate(REQUESTS, theirs)}",
            f"{theirs / ours:.2f} of its rate",
        )


def dense(requests: int) -> tuple[Batch, Floats]:
    """Every option uses every resource. Values lie in [0, 1], as the baseline demands."""
    random, options = np.random.default_rng(0), requests * OPTIONS
    batch = Batch(
        np.arange(requests + 1) * OPTIONS,
        random.random(options).round(4),
        np.arange(options + 1) * DENSE_RESOURCES,
        np.tile(np.arange(DENSE_RESOURCES, dtype=np.int32), options),
        random.random(options * DENSE_RESOURCES).round(4),
        np.full(requests, np.nan),
    )
    return batch, np.full(DENSE_RESOURCES, REQUESTS / 5)


def their_latencies(batch: Batch, budgets: Floats) -> Floats:
    """Of `fast-online-packing` past its sampling phase, with its Z given."""
    from fast_online_packing.online_solver import OnlineSolver

    solver = OnlineSolver(DENSE_RESOURCES, REQUESTS, budgets[0])
    solver.z, solver._initial_phase_size = 2.0, 0
    values = batch.reward.reshape(-1, OPTIONS).tolist()
    costs = batch.amount.reshape(-1, OPTIONS, DENSE_RESOURCES).tolist()
    return latencies(lambda pair: solver.pack_one(*pair), list(zip(values, costs, strict=True)))


def our_latencies(batch: Batch, budgets: Floats) -> Floats:
    """Of `Allocator.decide`."""
    names = synthetic.campaigns(len(budgets))
    named = sparse(batch.size)._replace(batch=batch)
    requests = [
        {
            "id": each.id,
            "options": [{"id": x.id, "reward": x.reward, "use": x.use} for x in each.options],
        }
        for each in json_messages(named, names)
    ]
    problem = shadowprice.Problem(dict(zip(names, budgets, strict=True)), horizon=REQUESTS)
    return latencies(shadowprice.Allocator(problem).decide, requests)


def latencies(call: Callable[[Any], object], inputs: list[Any]) -> Floats:
    """The seconds that each call takes."""
    marks, clock = [time.perf_counter()], time.perf_counter
    for each in inputs:
        call(each)
        marks.append(clock())
    return np.diff(marks)


def dense_batches() -> Iterator[Line]:
    small = dense(SINGLE_REQUESTS)
    runs = [default_policy(*dense(REQUESTS)), lambda: their_latencies(*small).mean()]
    ours, theirs = in_turn(runs, 3)
    yield Line(
        "Batch decisions, 10 dense resources",
        rate(REQUESTS, ours),
        f"`fast-online-packing`, {rate(1, theirs)}",
        f"{theirs * REQUESTS / ours:.0f} times its rate",
        "at least 50",
    )


def singles() -> Iterator[Line]:
    def described(rounds: list[Floats]) -> str:
        p50, p99 = np.median([np.percentile(each, [50, 99]) for each in rounds], axis=0) * 1e6
        mean = np.median([each.mean() for each in rounds]) * 1e6
        return f"p50 {p50:.1f} µs, p99 {p99:.1f} µs, mean {mean:.1f} µs"

    small = dense(SINGLE_REQUESTS)
    rounds = [(our_latencies(*small), their_latencies(*small)) for _ in range(3)]
    ours, theirs = map(list, zip(*rounds, strict=True))
    yield Line(
        "`Allocator.decide`, 10 dense resources",
        described(ours),
        f"`fast-online-packing`, {described(theirs)}",
        f"{np.median(theirs) / np.median(ours):.2f} times its rate at p50",
        "faster",
    )
    batch = sparse(SINGLE_REQUESTS).batch
    budgets = synthetic.budgets_for(batch, 1000, 0.4 * REQUESTS / batch.size)
    rounds = [our_latencies(batch, budgets) for _ in range(3)]
    yield Line("`Allocator.decide`, sparse requests", described(rounds))


def short_run() -> Iterator[Line]:
    batch = synthetic.generate(200, 8).batch
    budgets = dict(zip(synthetic.campaigns(8), synthetic.budgets_for(batch, 8), strict=True))
    table = requests_table(synthetic.generate(200, 8), synthetic.campaigns(8)).drop_columns("time")

    def run(policy: str) -> float:
        problem = shadowprice.Problem(budgets, horizon=200)
        return seconds_of(lambda: shadowprice.Allocator(problem, policy).decide_batch(table))

    ours, greedy = in_turn([lambda: run("adaptive"), lambda: run("greedy")], 21)
    yield Line(
        "A whole run of 200 requests",
        f"{ours * 1e3:.0f} ms",
        f"greedy, {greedy * 1e3:.1f} ms",
        f"{ours / greedy:.0f} times its time",
        "at most 20",
    )
