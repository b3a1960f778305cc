import math

import pytest

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.edits import apply_edit
from shadowprice.algos.model.refiling import carry_over
from tests.cluster.recovery.memory_job import problem

FILED = problem({"a": {"budget": 10, "daily_cap": 2}, "b": 5})


def test_an_edit_changes_only_what_it_names_and_can_be_repeated():
    edit = {"resource": "a", "budget": 4}
    once = apply_edit("edit", FILED, edit)
    assert [(x.budget, x.daily_cap) for x in once.resources] == [(4, 2), (5, math.inf)]
    assert apply_edit("edit", once, edit).stored() == once.stored()
    assert FILED.resources[0].budget == 10


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"resource": "a"}, "changes nothing"),
        ({"resource": "a", "budget": None}, "budget needs a value"),
        ({"resource": "a", "budget": -1}, "budget"),
        ({"resource": "c", "budget": 1}, "a new resource needs `add`"),
        ({"resource": "a", "hold_seconds": 5}, "hold_seconds is 0 and cannot become 5"),
        ({"budget": 1}, "name a resource"),
    ],
)
def test_a_bad_edit_is_refused_with_its_cause(edit, cause):
    with pytest.raises(InputError, match=cause):
        apply_edit("edit", FILED, edit)


def test_a_file_overrides_a_live_edit_only_in_the_keys_that_it_changes():
    live = apply_edit("edit", FILED, {"resource": "a", "budget": 4, "daily_cap": 3})
    carried = carry_over(live, FILED, problem({"b": 6, "a": 10}, horizon=7)).problem
    assert [(x.budget, x.daily_cap) for x in carried.resources] == [(4, math.inf), (6, math.inf)]
    assert carried.horizon == 7
