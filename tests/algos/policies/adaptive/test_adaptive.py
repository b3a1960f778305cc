"""What the default policy earns, against the optimum and greedy, and how it paces."""

import json
import math

import numpy as np
import pytest

import shadowprice
from benchmarks import scenarios
from shadowprice import Allocator, Problem
from shadowprice.algos.objectives.highs import SolverError
from shadowprice.algos.policies.adaptive import planning
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.backtest import synthetic
from shadowprice.cluster.sharding.lockstep import Lockstep
from shadowprice.hindsight import hindsight_optimum
from shadowprice.stream.tables.convert import requests_table

NAMES = synthetic.campaigns(6)
DAY, MIDNIGHT = synthetic.DAY, synthetic.MIDNIGHT
ALWAYS_SHARDED = ("adx-pub3", "adwords")
SHARDED = ("adx-pub1", "adx-pub3-floors", "ipinyou-2997")
ALONE = ("hotel-cold", "hotel-history", "knapsack-10x500", "knapsack-30x500")
ALONE += ("routing-loose", "routing-tight", "calls-in-bursts")
WEEKS = ("weeks-caps", "weeks-caps-evenings", "weeks-flight-evenings")


def log(requests=12_000, spread=0.6, days=1, seed=0):
    made = synthetic.generate(requests, 6, 3, spread, np.ones_like, seed)
    made.batch.time[:] = MIDNIGHT + (made.batch.time - MIDNIGHT) * days
    return requests_table(made, NAMES)


def spend_along(problem, table, parts, between=lambda allocator, part: None):
    """What the first resource spends in each of some equal parts of a log's whole days."""
    times = table["time"].to_numpy().astype("datetime64[ms]").astype(float) / 1000 - MIDNIGHT
    cuts = np.searchsorted(times, np.linspace(0, np.ceil(times[-1] / DAY) * DAY, parts + 1))
    allocator, totals = Allocator(problem), [0.0]
    for part in range(parts):
        between(allocator, part)
        allocator.decide_batch(table[cuts[part] : cuts[part + 1]])
        totals.append(allocator.spend[NAMES[0]])
    return np.diff(totals)


def first_is(**keys):
    return {name: keys if name == NAMES[0] else 0 for name in NAMES}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "shards"),
    [
        *((x, 1) for x in (*ALWAYS_SHARDED, *SHARDED, *ALONE, *WEEKS)),
        *((x, 16) for x in ALWAYS_SHARDED),
        *(pytest.param(x, 16, marks=pytest.mark.on_demand) for x in (*SHARDED, *WEEKS)),
    ],
)
def test_each_case_reaches_its_target(cases, case, shards):
    folder, options = cases / case, {"shards": shards, "optimum": False}
    reference = json.loads((folder / "reference.json").read_text())
    options["shuffles"] = reference.get("orders", 1)
    summary = shadowprice.replay(folder / "log.parquet", folder / "problem.toml", **options)
    objective = summary.get("comparison", [summary])[0]["objective"]
    assert objective / reference["optimum"] >= reference["target"] - 0.005 * (shards > 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_no_scenario_is_below_greedy_even_where_rewards_are_flat(name):
    scenario = scenarios.SCENARIOS[name]
    problem, batch = scenarios.instance(scenario, 0.0, seed=11)
    ours, greedy = (
        scenarios.earned(problem, batch, x, 1, scenario.outlier) for x in ("adaptive", "greedy")
    )
    assert ours >= 0.995 * greedy


@pytest.mark.parametrize("seed", range(3))
def test_flat_rewards_are_all_earned_though_the_stream_stops_30_percent_short(seed):
    scenario = scenarios.Scenario(settings={"horizon": round(scenarios.REQUESTS / 0.7)})
    problem, batch = scenarios.instance(scenario, 0.0, seed)
    ours, greedy = (scenarios.earned(problem, batch, x, 1, False) for x in ("adaptive", "greedy"))
    assert ours >= 0.995 * greedy


@pytest.mark.slow
def test_a_right_history_helps_and_a_wrong_one_does_little_harm():
    def earned(history):
        scenario = scenarios.Scenario(synthetic.day_and_night, history=history)
        return scenarios.earned(*scenarios.instance(scenario, 0.6, 12), "adaptive", 1, False)

    without = earned("")
    assert earned("right") > 1.003 * without
    assert earned("wrong") > 0.97 * without


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["even", "one has 80%, one is idle", "by resource"])
def test_uneven_shards_earn_nearly_what_one_does(kind):
    problem, batch = scenarios.instance(scenarios.Scenario(settings={"horizon": 30_000}), 0.6, 13)
    random = np.random.default_rng(0)
    route = {
        "even": None,
        "one has 80%, one is idle": lambda x: random.choice(4, x.size, p=[0.8, 0.1, 0.1, 0]),
        "by resource": lambda x: x.resource[x.use_start[x.option_start[:-1]]] % 4,
    }[kind]
    choice = np.empty(batch.size, np.int64)
    Lockstep(problem, 4, route).decide(batch, choice)
    alone = scenarios.earned(problem, batch, "adaptive", 1, False)
    assert batch.reward[choice[choice >= 0]].sum() > 0.995 * alone
    assert alone > 0.98 * hindsight_optimum(problem, lambda: [batch]).value


@pytest.mark.slow
def test_times_a_little_out_of_order_and_one_far_ahead_change_little():
    problem, batch = scenarios.instance(scenarios.Scenario(), 0.6, 14)
    before = scenarios.earned(problem, batch, "adaptive", 1, False)
    batch.time[:] += np.random.default_rng(0).normal(0, 30, batch.size)
    batch.time[500] += 10 * DAY
    # Which times to believe is the processor's to say, as in every host.
    processor = LocalProcessor.begin(problem)
    names = [f"q{at}" for at in range(batch.size)].copy
    choice, _ = processor.play(processor.read_times(batch, names), names)
    assert batch.reward[choice[choice >= 0]].sum() > 0.997 * before


@pytest.mark.parametrize("spread", [0.6, 0.0])
def test_a_daily_cap_is_spent_evenly_with_no_rush_after_midnight(spread):
    problem = Problem(first_is(budget=math.inf, daily_cap=600))
    days = spend_along(problem, log(36_000, spread, days=3), 36).reshape(3, 12)
    assert days.sum(axis=1) == pytest.approx(600, rel=0.02)
    assert days[1:, 0].max() < 1.5 * 50
    assert days[:, :6].sum(axis=1) == pytest.approx(300, rel=0.15)


def test_asap_spends_at_once():
    spend = spend_along(Problem(first_is(budget=300, pacing="asap"), horizon=12_000), log(), 4)
    assert spend[0] > 299


def test_a_resumed_resource_paces_what_it_has_left():
    def switch(allocator, part):
        if part in (2, 4):
            allocator.set(NAMES[0], paused=part == 2)

    problem = Problem(first_is(budget=800), start=MIDNIGHT, end=MIDNIGHT + DAY)
    spend = spend_along(problem, log(), 8, switch)
    assert spend == pytest.approx([100, 100, 0, 0, 150, 150, 150, 150], abs=35)
    assert spend.sum() > 795


def test_a_flight_is_spent_within_it_and_leaves_the_others_alone():
    flight = {"budget": 200, "start": MIDNIGHT + DAY / 4, "end": MIDNIGHT + DAY / 2}
    resources = dict.fromkeys(NAMES, 500) | {NAMES[0]: flight}
    problem = Problem(resources, start=MIDNIGHT, end=MIDNIGHT + DAY)
    summary = shadowprice.replay(log(), problem)
    assert summary["ratio"] > 0.97
    assert summary["spend"][NAMES[0]] > 196


def test_a_failed_program_is_reported_and_the_run_goes_on(monkeypatch, caplog):
    def fail(*arguments, **options):
        raise SolverError("out of memory")

    monkeypatch.setattr(planning, "price_rows", fail)
    assert shadowprice.replay(log(), Problem(dict.fromkeys(NAMES, 500)))["ratio"] > 0.97
    assert "out of memory" in caplog.text


TWO, THREE = NAMES[:2], NAMES[:3]
CONVEX = {
    "linear penalty": {"floor": {"floor": 3000, "penalty": 2}},
    "quadratic penalty": {"floor": {"floor": 3000, "quadratic_penalty": 0.002}},
    "hard floor": {"floor": {"floor": 3000}},
    "log": {"objectives": [{"kind": "log", "resources": THREE, "weight": 4000, "scale": 100}]},
    "power": {"objectives": [{"kind": "power", "resources": THREE, "weight": 90, "exponent": 0.5}]},
    "max-min": {"objectives": [{"kind": "max-min", "resources": NAMES, "weight": 5}]},
    "mix": {
        "objectives": [{"kind": "mix", "shares": {NAMES[0]: 0.8, NAMES[1]: 0.2}, "penalty": 1}]
    },
    "range": {"constraints": [{"kind": "range", "resources": TWO, "min": 500, "max": 600}]},
    "linear": {
        "constraints": [{"kind": "linear", "coefficients": {NAMES[0]: 1, NAMES[1]: -3}, "min": 0}]
    },
    "ball": {"constraints": [{"kind": "ball", "center": dict.fromkeys(THREE, 700), "radius": 200}]},
}


@pytest.mark.parametrize("shards", [1, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", CONVEX)
def test_it_handles_each_objective_and_set_untuned(kind, shards):
    settings = dict(CONVEX[kind])
    resources = dict.fromkeys(NAMES, 1500) | {
        NAMES[0]: {"budget": 4000, **settings.pop("floor", {})}
    }
    summary = shadowprice.replay(log(), Problem(resources, **settings), shards=shards)
    assert summary["ratio"] > 0.98
    assert summary["distance"] < 0.015 * 1500


def test_floors_are_met_with_no_reward_at_all():
    table = log()
    table = table.set_column(2, "reward", [np.zeros(len(table))])
    floors = {name: {"budget": math.inf, "floor": 1000} for name in NAMES}
    assert shadowprice.replay(table, Problem(floors), optimum=False)["distance"] < 10


def test_floors_at_three_times_the_supply_leave_prices_bounded_and_are_reported():
    table = log()
    supply = sum(table["amount"].to_pylist()) / 3
    floors = {name: {"budget": math.inf, "floor": 3 * supply / 6} for name in NAMES}
    summary = shadowprice.replay(table, Problem(floors))
    assert summary["counts"] == {"chosen": 12_000}
    most = 100 * max(table["reward"].to_pylist())
    assert all(-most < price < 0 for price in summary["prices"].values())
    assert not summary["optimum_feasible"]
    short = {each["name"]: each["by"] for each in summary["shortfalls"]}
    assert short == pytest.approx(
        {f"floor of {x}": y - supply / 2 for x, y in summary["spend"].items()}
    )
