"""One log under two problems: who gains, who loses, and which floors are then missed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from shadowprice.algos.base.arrays import Floats
from shadowprice.backtest.runner import Run
from shadowprice.backtest.tally import Tally


class Side(NamedTuple):
    """A run under one of the two problems."""

    run: Run
    tally: Tally
    summary: Mapping[str, Any]

    def named(self, values: Floats) -> dict[str, float]:
        """An array of this run, by the names of its resources."""
        return dict(zip(self.run.problem.names, values.tolist(), strict=False))


class Shift(NamedTuple):
    """One resource under the problem as it is, and under the other."""

    resource: str
    spend: float
    other_spend: float
    reward: float
    other_reward: float

    @property
    def gain(self) -> float:
        """How much more its options earn under the other problem."""
        return self.other_reward - self.reward


class Target(NamedTuple):
    """How far a floor or a constraint is missed under each problem: 0 if it is met."""

    name: str
    by: float
    other_by: float

    @property
    def verdict(self) -> str:
        """What the other problem does to it."""
        if not self.by:
            return "newly missed"
        return "missed in both" if self.other_by else "no longer missed"


def side_by_side(base: Side, other: Side) -> dict[str, Any]:
    """The summary's entry: the other problem's own summary, and how that differs."""
    gain = other.run.objective - base.run.objective
    before = [each["name"] for each in base.summary["shortfalls"]]
    after = [each["name"] for each in other.summary["shortfalls"]]
    missed = set(before)
    return {
        **other.summary,
        "problem": other.run.problem.place,
        "gain": gain,
        "gain_share": gain / abs(base.run.objective) if base.run.objective else None,
        "resources": _by_resource(base, other),
        "newly_missed": [name for name in after if name not in missed],
    }


def _by_resource(base: Side, other: Side) -> dict[str, dict[str, float]]:
    """A resource that one of the problems lacks earns and spends nothing there."""
    spent = base.named(base.run.standing.spend)
    earned = base.named(base.tally.earned)
    spend = other.named(other.run.standing.spend)
    reward = other.named(other.tally.earned)
    return {
        name: {
            "reward": reward.get(name, 0.0),
            "gain": reward.get(name, 0.0) - earned.get(name, 0.0),
            "spend": spend.get(name, 0.0),
            "spend_change": spend.get(name, 0.0) - spent.get(name, 0.0),
        }
        for name in spent | spend
    }


def shifts(summary: Mapping[str, Any]) -> list[Shift]:
    """The resources that fare differently, with the largest change in reward first."""
    rows = [
        Shift(
            resource=name,
            spend=summary["spend"].get(name, 0.0),
            other_spend=entry["spend"],
            reward=entry["reward"] - entry["gain"],
            other_reward=entry["reward"],
        )
        for name, entry in summary["what_if"]["resources"].items()
        if entry["gain"] or entry["spend_change"]
    ]
    return sorted(rows, key=lambda row: -abs(row.gain))


def targets(summary: Mapping[str, Any]) -> list[Target]:
    """What either problem misses, beginning with what only the other one does."""
    before = {each["name"]: each["by"] for each in summary["shortfalls"]}
    after = {each["name"]: each["by"] for each in summary["what_if"]["shortfalls"]}
    rows = [Target(name, before.get(name, 0.0), after.get(name, 0.0)) for name in after | before]
    return sorted(rows, key=lambda row: bool(row.by))
