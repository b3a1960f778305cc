from datetime import UTC, date, datetime

import pandas as pd
import pytest

from shadowprice import Allocator, InputError, Problem
from shadowprice.algos.model.edits import apply_edit
from shadowprice.algos.model.problem import restore_problem
from shadowprice.algos.model.refiling import carry_over


def spec(keys=None, **settings):
    return Problem({"a": {"budget": 1, **(keys or {})}}, **settings)._spec


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("day", ["2026-03-08", date(2026, 3, 8), pd.Timestamp("2026-03-08")])
def test_a_last_day_ends_at_the_next_local_midnight_though_the_clocks_change(day, caplog):
    problem = spec({"start": day, "last_day": day}, last_day=day, timezone="America/New_York")
    for each in (problem, restore_problem("stored", problem.stored())):
        assert each.resources[0].start == utc(2026, 3, 8, 5)
        assert each.end == each.resources[0].end == utc(2026, 3, 9, 4)
    assert not caplog.messages


def test_an_edit_or_a_changed_file_replaces_the_end_with_a_last_day():
    filed = spec({"end": "2026-03-01T12:00"}, end="2026-03-02T12:00")
    live = apply_edit("edit", filed, {"resource": "a", "last_day": "2026-03-31"})
    live = apply_edit("edit", live, {"last_day": "2026-04-30"})
    refiled = carry_over(
        filed, filed, spec({"last_day": "2026-03-31"}, last_day="2026-04-30")
    ).problem
    for each in (live, refiled):
        assert (each.resources[0].end, each.end) == (utc(2026, 4, 1), utc(2026, 5, 1))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"start": "2026-03-31", "end": "2026-03-31"}, "after start; .* write last_day"),
        ({"start": "2026-03-31", "last_day": "2026-03-30"}, "must not come before start"),
        ({"end": "2026-04-01", "last_day": "2026-03-31"}, "not both"),
        ({"last_day": "2026-03-31T12:00"}, "must be a date"),
        ({"last_day": 46112}, "must be a date"),
    ],
)
def test_a_bad_span_is_refused_for_a_resource_and_for_the_job(keys, cause):
    with pytest.raises(InputError, match=cause):
        spec(keys)
    with pytest.raises(InputError, match=cause):
        spec(**keys)


def test_a_bare_end_keeps_its_meaning_and_is_warned_of(caplog):
    problem = spec({"end": date(2026, 3, 31)}, end="2026-03-31")
    assert problem.end == problem.resources[0].end == utc(2026, 3, 31)
    Allocator(Problem({"a": 1}, horizon=9)).set(end="2026-04-30")
    Allocator(Problem({"a": 1}, horizon=9)).set(end="2026-04-30T00:00:00")
    first, second = caplog.messages
    assert first.startswith("the problem (and 1 more): end 2026-03-31 leaves that day out")
    assert second.startswith("the edit: end 2026-04-30 leaves that day out")


@pytest.mark.parametrize(("cell", "warnings"), [("1774915200", 0), ("2026-03-31", 1)])
def test_in_a_table_a_unix_time_at_midnight_is_no_bare_end(tmp_path, caplog, cell, warnings):
    (tmp_path / "budgets.csv").write_text(f"resource,budget,end\na,1,{cell}\n")
    (tmp_path / "problem.toml").write_text('resources = "budgets.csv"\n')
    problem = Problem.load(tmp_path / "problem.toml")
    assert problem._spec.resources[0].end == utc(2026, 3, 31)
    assert sum("leaves that day out" in each for each in caplog.messages) == warnings
