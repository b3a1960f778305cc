"""A follower that is sent editions has the same problem as one that works everything out anew."""

import pickle
from random import Random

import pytest

from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.edit import Edit
from shadowprice.algos.model.edits import Change, Moment
from shadowprice.algos.model.problem import restore_problem
from shadowprice.algos.model.revisions import Revisions
from tests.cluster.recovery.memory_job import problem

KEYS = {
    "budget": [20, 30],
    "daily_cap": [5, float("inf")],
    "user_cap": [2, float("inf")],
    "floor": [0, 1],
    "paused": [True, False],
    "adjust": [1, -1],
    "remove": [True],
}


def random_edit(dice, names):
    if dice.random() < 0.05:
        return {"horizon": dice.randrange(1000, 2000)}
    if dice.random() < 0.15:
        return {"resource": f"new{len(names)}", "add": True, "budget": 9}
    key = dice.choice(list(KEYS))
    return {"resource": dice.choice(names), key: dice.choice(KEYS[key])}


def facts(spec):
    limits = [spec.limits(key).tolist() for key in ("budget", "daily_cap", "user_cap")]
    return spec.stored(), spec.index, spec.periods, spec.has_user_caps, spec.labels, limits


@pytest.mark.parametrize("seed", range(5))
def test_followers_at_any_pace_reach_the_same_problem(seed):
    dice = Random(seed)
    filed = problem({f"r{at}": 10 for at in range(12)})
    leader, relay, follower = (Revisions(filed, 0) for _ in range(3))
    wholes = []
    for revision in range(1, 150):
        try:
            edit = Edit.parse("edit", random_edit(dice, leader.problem.names))
            change = Change(leader.problem, edit, Moment())
            leader.advance(change.applied(leader.problem), revision, change.resources)
        except InputError:
            continue
        for source, target in ((leader, relay), (relay, follower)):
            if dice.random() < 0.6 and (edition := source.since(target.revision)):
                target.follow(pickle.loads(pickle.dumps(edition)))
                wholes.append(edition.whole is not None)
                assert facts(target.problem) == facts(restore_problem("", source.problem.stored()))
    assert 0 < sum(wholes) < len(wholes) / 2


def test_an_adjustment_travels_alone():
    revisions = Revisions(problem({f"r{at}": {"budget": 9, "floor": 1} for at in range(500)}), 0)
    change = Change(revisions.problem, Edit.parse("", {"resource": "r7", "adjust": 1}), Moment())
    revisions.advance(change.applied(revisions.problem), 1, change.resources)
    edition = revisions.since(0)
    assert (edition.whole, [each.name for each in edition.resources]) == (None, ["r7"])
