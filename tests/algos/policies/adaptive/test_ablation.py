"""Every rule can be turned off by name, is described, and earns something where it is meant to."""

import re
from pathlib import Path

import pytest

from benchmarks import ablation
from shadowprice import Allocator, InputError, Problem
from shadowprice.algos.policies.adaptive.rules import NAMES

# Their problems take many seconds each.
LONG = {"crowding", "evidence", "short_windows", "opening_price", "lag_damping"}


def test_the_ablation_and_the_docs_cover_every_rule():
    docs = Path(__file__).parents[4] / "docs"
    assert set(ablation.SHOWN_BY) == set(NAMES)
    for page in ("policy.md", "results.md"):
        assert set(NAMES) <= set(re.findall(r"`(\w+)`", (docs / page).read_text()))


def test_a_misspelt_rule_is_refused():
    with pytest.raises(InputError, match="'gian'"):
        Allocator(Problem({"a": 1}), "adaptive:without=gian")


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule", [pytest.param(x, marks=[pytest.mark.on_demand] * (x in LONG)) for x in NAMES]
)
def test_the_policy_does_worse_without_it(rule):
    whole, lacking = ablation.with_and_without(rule, seeds=1)
    assert whole > lacking
