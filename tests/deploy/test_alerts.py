"""The alert rules: what they read exists, and each fires on its own trouble and no other."""

import re
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Engine
from shadowprice.algos.runtime.prospects import Prospects
from shadowprice.algos.runtime.trace import Trace
from shadowprice.job.metrics import Monitor
from tests.deploy.manifests import DEPLOY, load, run_tool

RULES = load("alerts.yaml")["groups"][0]["rules"]
DECIDED, LAG = 'shadowprice_decisions_total{result="chosen"}', 'shadowprice_lag{partition="0"}'
CAP = 'shadowprice_cap{resource="a",period="day"}'
CAP_SPEND = 'shadowprice_cap_spend{resource="a",period="day"}'
# A value a minute, in promtool's notation: start+step, or one that stays.
WELL = {
    'up{job="shadowprice"}': "1",
    "shadowprice_healthy": "1",
    DECIDED: "0+6000",
    LAG: "50",
    'shadowprice_restarts_total{role="shard"}': "5",
    "shadowprice_lost_total": "7",
    "shadowprice_retries_forgotten_total": "4",
    "shadowprice_throttled_seconds_total": "0+1",
    "shadowprice_rejected_total": "0+1",
    "shadowprice_skipped_options_total": "3",
    'shadowprice_programs_total{result="solved"}': "0+1",
    'shadowprice_programs_total{result="failed"}': "0",
    'shadowprice_budget{resource="a"}': "100",
    'shadowprice_spend{resource="a"}': "0+1",
    CAP: "10",
    CAP_SPEND: "7",
    'shadowprice_floor{resource="a"}': "50",
    'shadowprice_projected{resource="a"}': "49.5",
    "shadowprice_all_unbilled_total": "4",
}
CASES = [
    (None, {}),
    (None, {DECIDED: "9", LAG: "0", "shadowprice_rejected_total": "0"}),
    (None, {LAG: "900000-1000"}),
    ("Down", {'up{job="shadowprice"}': "0"}),
    ("Down", {'up{job="shadowprice"}': None}),
    ("Unhealthy", {"shadowprice_healthy": "0"}),
    ("Stalled", {DECIDED: "9", "shadowprice_rejected_total": "0"}),
    ("FallingBehind", {LAG: "0+5000"}),
    ("Throttled", {"shadowprice_throttled_seconds_total": "0+30"}),
    ("Restarting", {'shadowprice_restarts_total{role="shard"}': "0+1"}),
    ("ForgettingRetries", {"shadowprice_retries_forgotten_total": "0+1"}),
    ("RequestsLost", {"shadowprice_lost_total": "0+1"}),
    ("Rejecting", {"shadowprice_rejected_total": "0+100"}),
    ("UnknownResources", {"shadowprice_skipped_options_total": "0+1"}),
    ("ProgramsFailing", {'shadowprice_programs_total{result="failed"}': "0+1"}),
    ("BudgetNearlySpent", {'shadowprice_spend{resource="a"}': "96"}),
    ("CapNearlyReached", {CAP_SPEND: "8"}),
    ("FloorWillBeMissed", {'shadowprice_projected{resource="a"}': "45"}),
    ("UnbilledSpend", {"shadowprice_all_unbilled_total": "4+0.1"}),
]


@pytest.fixture
def served() -> set[str]:
    """The series of a job with one resource and one partition."""
    keys = {"budget": 100, "floor": 50, "daily_cap": 10}
    problem = ProblemSpec("test", {"horizon": 1, "policy": "adaptive"}, [("test", "a", keys)])
    engine = Engine(problem)
    engine.clock["requests"] = 1
    monitor = Monitor()
    snapshot = SimpleNamespace(
        figures=(problem, engine.standing(), Prospects.of(engine)),
        trace=Trace(),
        revision=0,
        live=False,
        counters=Counter(),
        unbilled=Counter(),
        restarts=Counter(),
        programs={"solved": 0, "failed": 0},
        reward=0.0,
        lag={0: 0},
        healthy=True,
        lagging=0,
        throttled_s=0.0,
    )
    monitor.watch(snapshot)
    return {
        sample.name + (f"{{{labels}}}" if labels else "")
        for family in monitor.collect()
        for sample in family.samples
        for labels in [",".join(f'{key}="{value}"' for key, value in sample.labels.items())]
    }


def test_every_metric_is_served(served: set[str]) -> None:
    read = {name for rule in RULES for name in re.findall(r"shadowprice_\w+", rule["expr"])}
    assert read == {series.partition("{")[0] for series in WELL} - {"up"}
    assert WELL.keys() - served == {'up{job="shadowprice"}'}


def test_promtool_accepts_the_rules() -> None:
    done = run_tool("promtool", "check", "rules", DEPLOY / "alerts.yaml")
    assert f"SUCCESS: {len(RULES)} rules found" in done.stdout, done.stderr


def test_each_alert_fires_alone(tmp_path: Path) -> None:
    assert {f"Shadowprice{name}" for name, _ in CASES if name} == {x["alert"] for x in RULES}
    firing = {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "20m"}
    tests = []
    for name, changes in CASES:
        series = [{"series": k, "values": f"{v}x20"} for k, v in (WELL | changes).items() if v]
        samples = [{"labels": f'{{alertname="Shadowprice{name}"}}', "value": 1}] if name else []
        expected = [firing | {"exp_samples": samples}]
        tests.append({"interval": "1m", "input_series": series, "promql_expr_test": expected})
    file = tmp_path / "tests.yaml"
    file.write_text(yaml.safe_dump({"rule_files": [str(DEPLOY / "alerts.yaml")], "tests": tests}))
    done = run_tool("promtool", "test", "rules", file)
    assert done.returncode == 0, done.stdout + done.stderr
