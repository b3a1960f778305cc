"""Two problems side by side, the worth of a cap, and what a replay warns of."""

import json

import pytest

from shadowprice import InputError, Problem, optimum, replay
from shadowprice.backtest.summary_text import as_text
from shadowprice.cli import main
from tests.browser import inspected
from tests.requests import request

DAY = 86_400
MONDAY = 1_772_409_600
# Each of ten requests earns 3 from `a`, or else 1 from `b`.
LOG = [request(at, (3, {"a": 1}), (1, {"b": 1})) for at in range(10)]
FLOORED = {"budget": 10, "floor": 5, "penalty": 0.5}


def greedily(log, resources, other, **more):
    return replay(log, Problem(resources), what_if=Problem(other), policy="greedy", **more)


def test_it_says_who_gains_who_loses_and_which_floor_is_then_missed(tmp_path):
    page = tmp_path / "report.html"
    summary = greedily(LOG, {"a": 4, "b": FLOORED}, {"b": FLOORED, "a": 8}, report=page)
    other = summary["what_if"]
    # From 4 * 3 + 6 to 8 * 3 + 2, less 3 * 0.5.
    assert (summary["objective"], other["objective"], other["gain"]) == (18, 24.5, 6.5)
    assert other["resources"] == {
        "a": {"reward": 24, "gain": 12, "spend": 8, "spend_change": 4},
        "b": {"reward": 2, "gain": -4, "spend": 2, "spend_change": -4},
    }
    (floor,) = other["newly_missed"]
    assert "+6.50 (+36.11%), from 18.00 to 24.50" in as_text(summary)
    seen = inspected(page, 'return [rows("shifts"), rows("targets")]')
    assert seen[0] == [["a", "4", "8", "12", "24", "+12"], ["b", "6", "2", "6", "2", "-4"]]
    assert seen[1] == [[floor, "newly missed", "0", "3"]]


def test_a_resource_may_be_in_only_one_of_the_problems_but_not_in_neither():
    dropped = greedily(LOG, {"a": 4, "b": 10}, {"b": 10})["what_if"]
    assert (dropped["gain"], dropped["resources"]["a"]["gain"]) == (-8, -12)
    assert greedily(LOG, {"b": 10}, {"a": 4, "b": 10})["what_if"]["gain"] == 8
    with pytest.raises(InputError, match="unknown resource 'a'"):
        greedily(LOG, {"b": 10}, {"b": 10, "c": 1})


def test_the_worth_of_a_cap_is_what_raising_it_earns(tmp_path):
    log = [
        request(f"{day}-{at}", (day + at, {"a": 1}), time=MONDAY + day * DAY + at)
        for day in range(3)
        for at in range(1, 7)
    ]

    def capped(cap):
        return Problem({"a": {"budget": 1000, "daily_cap": cap}})

    page = tmp_path / "report.html"
    (cap,) = replay(log, capped(2.25), policy="greedy", report=page)["caps"]
    more = optimum(log, capped(2.75))["value"] - optimum(log, capped(2.25))["value"]
    assert cap["worth"] == pytest.approx(2 * more) == pytest.approx(4 + 5 + 6)
    budgets, caps = inspected(page, 'return [rows("budgets"), rows("caps")]')
    assert (budgets[0][-2:], float(caps[0][-1])) == (["0", f"{caps[0][-1]} (day)"], 15)


def test_it_warns_of_a_resource_never_offered_and_of_a_repeated_problem(tmp_path, capsys):
    (log := tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, LOG)))
    (first := tmp_path / "first.toml").write_text("[resources]\na = 1\nb = 1")
    (last := tmp_path / "last.toml").write_text("[resources]\na = 4\nb = 10\nbb = 3")
    words = ["replay", log, "--problem", first, "--problem", last, "--what-if", first, "--json"]
    assert main([*map(str, words), "--policy", "greedy"]) == 0
    summary = json.loads(capsys.readouterr().out)
    repeated, unoffered = summary["warnings"]
    assert f"so {first} is ignored; --problem and --what-if compare" in repeated
    assert unoffered.endswith("never offers 'bb'")
    assert summary["what_if"]["gain"] == 4 - 18


@pytest.mark.parametrize(("first_reward", "warned"), [(9, True), (0.1, False)])
def test_it_warns_when_greedy_did_better(first_reward, warned):
    rewards = [first_reward] * 100 + [1] * 900
    log = [request(at, (reward, {"a": 1})) for at, reward in enumerate(rewards)]
    summary = replay(log, Problem({"a": 100}), policy=["mirror-descent", "greedy"], optimum=False)
    said = "greedy did better than mirror-descent on this log: 900 for"
    assert [each.startswith(said) for each in summary["warnings"]] == [True] * warned
