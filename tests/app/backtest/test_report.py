"""The report, as a browser shows it."""

import base64
import json
import re
from datetime import UTC
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pyarrow as pa
import pytest

import shadowprice
from shadowprice import Problem
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest import synthetic
from shadowprice.backtest.runner import Runner
from shadowprice.backtest.time_series import TimeSeries, time_series_of
from shadowprice.formatting import share
from shadowprice.stream.files.events import Events
from tests.app.backtest.test_served import SERVED_PROBLEM, served_log
from tests.browser import inspected

pytestmark = pytest.mark.filterwarnings("error")

LOOK = """return {
  text: text(page.body), cards: all(".cards dd").map(text), legend: all("#legend bdi").map(text),
  earned: rows("earned"), budgets: rows("budgets"), shortfalls: rows("shortfalls"),
  gains: rows("gains"), passed: rows("passed"), undelivered: rows("undelivered"),
  caps: rows("caps"), reported: rows("reported"),
  bars: all("#earned i").map(bar => [bar.style.marginLeft, bar.style.width]),
  charts: all("img").filter(image => image.naturalWidth).map(image => image.parentNode.id),
  scripts: all("script:not(.rows)").length,
  active: all("link, iframe, object, a, [onerror], [src]:not([src^='data:'])").length,
  overflow: page.documentElement.scrollWidth > page.documentElement.clientWidth,
  height: page.documentElement.scrollHeight,
}"""


@pytest.fixture
def page(tmp_path: Path) -> Path:
    return tmp_path / "report.html"


def opened(page: Path) -> dict[str, Any]:
    seen = inspected(page, LOOK)
    assert (seen["scripts"], seen["active"], seen["overflow"]) == (1, 0, False)
    assert not re.search(r"\b(nan|inf|None)\b", seen["text"])
    return seen


def labels(page: Path) -> list[list[str]]:
    """The text in each chart."""
    images = re.findall(r'base64,([^"]+)', page.read_text())
    trees = (ElementTree.fromstring(base64.b64decode(image)) for image in images)
    return [[each.text for each in tree.findall(".//{*}text")] for tree in trees]


def offers(*rows: tuple[str, float]) -> list[dict[str, Any]]:
    """A request for each resource and reward, with one option that uses one unit."""
    return [
        {"id": f"q{at}", "options": [{"id": "take", "reward": reward, "use": {name: 1}}]}
        for at, (name, reward) in enumerate(rows)
    ]


def generated(requests: int, resources: int) -> tuple[pa.Table, dict[str, float]]:
    batch, names = synthetic.generate(requests, resources).batch, synthetic.campaigns(resources)
    request, name = np.repeat(np.arange(requests), 3), np.array(names)[batch.resource]
    columns = {"request": request, "option": name, "reward": batch.reward, "resource": name}
    log = pa.table(columns | {"amount": batch.amount, "time": batch.time[request]})
    return log, dict(zip(names, synthetic.budgets_for(batch, resources).tolist(), strict=True))


def test_it_shows_earnings_binding_budgets_and_shortfalls(page: Path) -> None:
    log = offers(*[("tight", 1), ("tight", 3), ("loose", 2), ("free", 1), ("shut", 5)] * 20)
    loose = {"budget": 100, "floor": 30, "penalty": 0.5}
    problem = Problem({"loose": loose, "free": float("inf"), "shut": 0, "tight": 10})
    summary = shadowprice.replay(log, problem, report=page)
    seen = opened(page)
    # The optimum is 10 * 3 + 20 * 2 + 20 * 1, less 10 * 0.5. Greedy takes five 1s for five 3s.
    assert seen["earned"][:3] == [
        ["best in hindsight", "85", "100.00%"],
        ["adaptive", f"{summary['objective']:.0f}", share(summary["ratio"])],
        ["greedy", "75", "88.24%"],
    ]
    assert seen["earned"][3][0] == "mirror-descent"
    tight, shut, loose, free = seen["budgets"]
    assert tight == ["tight", "10", "10", "100.00%", "3"]
    assert shut == ["shut", "0", "0", "-", "5"]
    assert loose == ["loose", "20", "100", "20.00%", "0"]
    assert free == ["free", "20", "no limit", "-", "0"]
    assert [row[1:] for row in seen["shortfalls"]] == [["target with a penalty", "10 short"]]
    assert seen["cards"][2:] == ["1 of 2", "1"]
    assert seen["undelivered"][0][:4] == ["loose", "100", "80", "20.00%"]
    assert "even in hindsight" in seen["undelivered"][0][4]
    assert (seen["charts"], seen["caps"], seen["gains"]) == (["spend", "prices"], [], [])
    assert all("requests" in chart for chart in labels(page))


def test_names_stay_text(page: Path) -> None:
    names = ["<script>alert(1)</script>", "=1+1", "$\\frac$ {{ 7 }}", "_予算🎯", "x" * 500]
    names.append('"><img src=x onerror=alert(1)>')
    log = page.with_name("<b>&amp;.jsonl")
    log.write_text("\n".join(map(json.dumps, offers(*[(name, 1) for name in names] * 4))))
    problem = Problem({name: {"budget": 9, "floor": 8, "penalty": 1} for name in names})
    shadowprice.replay(log, problem, report=page)
    seen = opened(page)
    assert [row[0] for row in seen["budgets"]] == names
    assert seen["legend"] == names[:5]
    assert all(any(name in row[0] for row in seen["shortfalls"]) for name in names)
    assert "<b>&amp;.jsonl" in seen["text"]


def test_ten_thousand_resources_fit_on_a_short_page(page: Path) -> None:
    log, budgets = generated(30_000, 10_000)
    summary = shadowprice.replay(log, Problem(budgets), report=page, optimum=False)
    seen = opened(page)
    short = sum(summary["spend"][name] < 0.95 * x for name, x in budgets.items())
    assert seen["cards"][1] == f"{short:,} of {sum(x > 0 for x in budgets.values()):,}"
    assert seen["charts"] == ["spend", "prices", "fullness", "worth"]
    assert len(seen["budgets"]) == 15
    for name, *_, price in seen["budgets"]:
        assert float(price) == pytest.approx(summary["prices"][name], abs=0.005)
    assert len({len(row[-1].partition(".")[2]) for row in seen["budgets"]}) == 1
    assert "The run's last prices" in seen["text"]
    assert "1 to 15 of 10,000" in seen["text"]
    assert seen["height"] < 2_600
    assert page.stat().st_size < 200_000 + 200 * len(budgets)
    assert "time (UTC)" in labels(page)[0]


def test_losses_run_left_from_zero_and_have_no_share(page: Path) -> None:
    problem = Problem({"a": {"budget": 100, "floor": 50, "penalty": 1}})
    shadowprice.replay(offers(*[("a", -0.5)] * 20), problem, report=page, shuffles=2)
    seen = opened(page)
    assert seen["earned"][0] == ["best in hindsight", "-40"]
    assert seen["earned"][2] == ["greedy mean of 2 runs", "-50"]
    assert [seen["bars"][0], seen["bars"][2]] == [["20%", "80%"], ["0%", "100%"]]


def test_an_empty_log_has_no_charts(page: Path) -> None:
    shadowprice.replay([], Problem({"a": 5}), report=page)
    seen = opened(page)
    assert seen["charts"] == []
    assert "There were no requests" in seen["text"]
    assert seen["budgets"] == [["a", "0", "5", "0.00%", "0"]]


@pytest.mark.parametrize(("budget", "charts"), [(5, 2), (0, 1), (float("inf"), 1)])
def test_one_request_is_enough(page: Path, budget: float, charts: int) -> None:
    shadowprice.replay(offers(("a", 1)), Problem({"a": budget}), report=page)
    assert len(labels(page)) == charts


def test_daily_caps_and_a_resource_added_midway(page: Path) -> None:
    log = offers(*[("a", 1)] * 30, *[("b", 1)] * 10)
    log = [each | {"time": synthetic.MIDNIGHT + at * 7200} for at, each in enumerate(log)]
    edit = {"time": "2026-03-04T00:00:00Z", "resource": "b", "add": True, "budget": 4}
    (events := page.with_name("events.jsonl")).write_text(json.dumps(edit))
    problem = Problem({"a": {"budget": float("inf"), "daily_cap": 8}}, policy="greedy")
    shadowprice.replay(log, problem, events=events, report=page)
    seen = opened(page)
    assert seen["budgets"] == [["b", "4", "4", "100.00%", "0"], ["a", "22", "no limit", "-", "0"]]
    assert seen["caps"] == [["a", "8 per day", "8", "2 of 3 days"]]


def test_every_one_of_two_thousand_campaigns_can_be_found_by_search_or_by_sorting(page):
    log, budgets = generated(20_000, 2_000)
    spend = shadowprice.replay(log, Problem(budgets), report=page, optimum=False)["spend"]
    steps = """
      const names = () => rows("budgets").map(row => row[0]);
      const spends = () => rows("budgets").map(row => +row[1].replace(",", ""));
      press("budgets", "Spend");
      const most = spends();
      press("budgets", "Next");
      most.push(...spends());
      press("budgets", "Spend");
      const least = spends();
      press("budgets", "Resource");
      const search = page.querySelector("#budgets input");
      search.value = "N-199";
      search.dispatchEvent(new Event("input"));
      return [most, least, names()];
    """
    most, least, found = inspected(page, steps)
    ordered = sorted(spend.values())
    assert most == pytest.approx(ordered[::-1][:30], abs=0.006)
    assert least == pytest.approx(ordered[:15], abs=0.006)
    assert found == [name for name in budgets if "n-199" in name]
    assert found


def test_it_leads_with_the_gain_over_what_was_served(page: Path) -> None:
    shadowprice.replay(served_log(), SERVED_PROBLEM, report=page, policy="greedy")
    seen = opened(page)
    assert seen["cards"][0] == "+4.50 +42.86% on 10.50"
    assert "would have earned their logged rewards" in seen["text"]
    assert seen["gains"] == [
        ["b", "1", "2", "1.00", "9.00", "+8.00"],
        ["a", "3", "1", "9.00", "4.00", "-5.00"],
        ["(no resource)", "-", "-", "0.50", "2.00", "+1.50"],
    ]
    assert [row[1:] for row in seen["passed"]] == [
        ["budget", "1"],
        ["daily cap (1 day, worst 2026-03-01)", "1"],
        ["flight (spend outside its dates)", "1"],
    ]
    assert ["as served passed limits", "10.50", "70.00%"] in seen["earned"]
    flights = {row[0]: row[1] for row in seen["budgets"]}
    assert flights == {"a": "1 Mar 2026 to 1 Mar 2026", "b": "to 2 Mar 2026 18:00"}
    assert seen["undelivered"][0] == [
        "b",
        "5",
        "3",
        "40.00%",
        "too few requests are worth giving to it, even in hindsight",
    ]
    assert seen["undelivered"][1][4] == "the log covers only part of its dates"
    assert seen["charts"] == ["days", "served-days", "spend", "prices"]


def test_resources_in_unlike_units_are_drawn_as_shares(page: Path) -> None:
    option = {"id": "x", "reward": 1, "use": {"dollars": 0.01, "tokens": 900}}
    log = [{"id": at, "time": at * 40_000, "options": [option]} for at in range(9)]
    shadowprice.replay(log, Problem({"dollars": 1, "tokens": 1e6}), report=page, optimum=False)
    assert any(label.endswith("%") for label in labels(page)[0])
    assert "As a share of each resource" in page.read_text()


def test_the_page_repeats_whatever_the_callers_matplotlib_settings(page: Path) -> None:
    log, budgets = generated(300, 8)
    shadowprice.replay(log, Problem(budgets), report=page, optimum=False)
    first = page.read_bytes()
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        shadowprice.replay(log, Problem(budgets), report=page, optimum=False)
        assert matplotlib.rcParams["font.size"] == 30
    assert page.read_bytes() == first


def series(settings: dict[str, Any], **resources: Any) -> TimeSeries:
    """Of 400 requests over a day, with a moment after each hundred."""
    entries = [("test", name, keys) for name, keys in resources.items()]
    problem = ProblemSpec("test", settings | {"policy": "greedy"}, entries)
    day = synthetic.generate(400, 3)
    return time_series_of(
        Runner(LocalAllocator(problem), Events(None, UTC, None), 100).run([day], lambda *_: None)
    )


def test_the_plan_is_even_over_the_horizon() -> None:
    found = series({"horizon": 800}, a=9, b={"budget": 9, "pacing": "asap"}, c=float("inf"))
    assert found.even_pace[:, 0].tolist() == [0, 0.125, 0.25, 0.375, 0.5]
    assert np.isnan(found.even_pace[:, 1:]).all()
    assert np.isnan(found.time).all(), "the first moment is too late to tell when the run began"


def test_the_plan_is_even_over_the_span_or_the_flight() -> None:
    start, hour = synthetic.MIDNIGHT, 3600
    flight = {"budget": 9, "start": start + 12 * hour, "end": start + 18 * hour}
    found = series({"start": start, "end": start + 24 * hour}, a=9, b=flight, c=9)
    hours = (found.time - start) / hour
    assert found.even_pace[:, 0] == pytest.approx(hours / 24)
    assert found.even_pace[:, 1] == pytest.approx(np.clip((hours - 12) / 6, 0, 1))
    assert 0 < found.even_pace[2, 1] < 1
