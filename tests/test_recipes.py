"""The recipes in `examples/`, each against a result that is worked out in another way."""

import math
import runpy
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import coo_array

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def best(rewards, rows, limits):
    """The most that shares from 0 to 1 can earn within linear limits."""
    solved = linprog(-np.array(rewards), rows, limits, bounds=(0, 1), method="highs-ipm")
    assert solved.success
    return -solved.fun


def test_slots():
    """The program here places single ads in slots, and knows nothing of combinations."""
    done = run("slots")
    rewards, rows, cells = [], {}, []
    for page, values in enumerate(done.pages):
        for ad, value in values.items():
            for slot, attention in enumerate(done.ATTENTION):
                for limit in (ad, (page, slot), (page, done.SECTOR[ad])):
                    cells.append((rows.setdefault(limit, len(rows)), len(rewards)))
                rewards.append(attention * value)
    matrix = coo_array((np.ones(len(cells)), np.transpose(cells)))
    optimum = best(rewards, matrix, [done.BUDGETS.get(limit, 1) for limit in rows])

    earned, shown = 0, Counter()
    for values, layout in zip(done.pages, done.chosen, strict=True):
        placed = zip((layout or "-,-").split(","), done.ATTENTION, strict=True)
        ads = {ad: attention for ad, attention in placed if ad != "-"}
        assert len({done.SECTOR[ad] for ad in ads}) == len(ads)
        earned += sum(values[ad] * attention for ad, attention in ads.items())
        shown.update(list(ads))
    assert shown <= Counter(done.BUDGETS)
    assert 0.97 < earned / optimum <= 1


def test_bidding():
    """The optimum knows every price beforehand."""
    done = run("bidding")
    values, prices = zip(*done.auctions, strict=True)
    assert sum(price for _, price in done.won) <= done.BUDGET
    assert 0.95 < done.worth / best(values, [prices], [done.BUDGET]) <= 1


def test_return_on_spend():
    done = run("return_on_spend")
    costs, revenues = np.transpose(done.offers)
    optimum = best(revenues, [costs, done.TARGET * costs - revenues], [6000, 0])
    assert best(revenues, [costs], [6000]) / 6000 < 0.9 * done.TARGET, "the target must bind"
    assert done.total["revenue"] / done.total["spend"] > 0.98 * done.TARGET
    assert done.total["revenue"] > 0.95 * optimum


def test_nested_budgets():
    done = run("nested_budgets")
    cents = {name: 100 * budget for name, budget in done.BUDGETS.items()}
    allowed = []
    for number, (key, cost) in enumerate(done.calls):
        levels = key, done.TEAM_OF[key], "org"
        if all(cents[level] >= round(100 * cost) for level in levels):
            allowed.append(number)
            cents |= {level: cents[level] - round(100 * cost) for level in levels}
    assert done.allowed == allowed
    assert {"key:chat", "team:product", "org"} <= done.refused_by.keys()


def test_calls_in_flight():
    """Erlang's loss formula gives the share of calls that find every slot taken."""
    done = run("in_flight")
    load = done.CALLS_A_SECOND * done.MEAN_SECONDS
    weights = [load**busy / math.factorial(busy) for busy in range(done.SLOTS + 1)]
    assert done.most == done.SLOTS
    assert done.refused / done.CALLS == pytest.approx(weights[-1] / sum(weights), abs=0.015)
