"""The columns of a problem and of its copies follow their own resources through any edits."""

import dataclasses
import random

import pytest

from shadowprice.algos.model.problem import ProblemSpec


@pytest.mark.parametrize("read_share", [0.0005, 0.3])
def test_they_equal_columns_that_are_made_afresh(read_share):
    draw = random.Random(0)
    problems = [ProblemSpec("test", {}, [("test", f"r{at}", at + 1) for at in range(20)])]
    for number in range(2500):
        problem = problems[-1]
        if draw.random() < read_share or not number:
            problem.column("budget")[:] = -1
            problem.limits("budget")[:] = -1
        changed = dataclasses.replace(draw.choice(problem.resources), budget=float(number))
        if draw.random() < 0.02:
            changed = dataclasses.replace(changed, name=f"new{number}")
        problems.append(problem.with_put([changed]))
    for problem in problems[::50]:
        budgets = [each.budget for each in problem.resources]
        assert problem.column("budget").tolist() == budgets
        assert problem.limits("budget").tolist() == [round(1e6 * each) for each in budgets]
