"""A quiet partition's table of user caps follows the edits that it has missed."""

import math
import random

import numpy as np
import pytest

from shadowprice.algos.core.users import Users
from shadowprice.algos.model.edits import apply_edit
from shadowprice.algos.model.problem import ProblemSpec

SIZE = 700


def drawn_edit(draw, number):
    name = f"r{draw.randrange(SIZE)}"
    return draw.choice(
        [
            {"resource": name, "user_cap": draw.randint(1, 9)},
            {"resource": name, "user_cap": math.inf},
            {"resource": name, "budget": number},
            {"resource": f"new{number}", "add": True, "budget": 5, "user_cap": 2},
            {"horizon": 1000 + number},
        ]
    )


@pytest.mark.parametrize("seed", range(3))
def test_it_equals_a_table_that_is_made_afresh(seed):
    draw = random.Random(seed)
    entries = [("test", f"r{at}", {"budget": 9, "user_cap": 3}) for at in range(SIZE)]
    problem = ProblemSpec("test", {"horizon": 1000}, entries)
    kept = Users()
    for number in range(40):
        problem = apply_edit("test", problem, drawn_edit(draw, number))
        if draw.random() < 0.6:
            kept.keep_up(problem)
            fresh = Users()
            fresh.follow(problem)
            assert np.array_equal(kept.table.limits, fresh.table.limits)
