"""Every resource's figures as arrays, from which a status, the metrics and the pages all draw."""

import math
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from shadowprice.algos.base.arrays import Flags, Floats, Ints
from shadowprice.algos.runtime.view import View
from shadowprice.algos.status.limits import limits_in
from shadowprice.algos.status.projection import projection_in

Words = NDArray[np.str_]

FULL = 0.99  # a limit counts as used up from this share on: whole requests seldom fill one exactly
NEARLY_FULL = 0.8
_BEHIND = 0.9  # of its budget, as projected
_FLOOR_NOISE = 0.98  # a floor that is paced to be just met is projected a little to either side
TOO_EARLY = 0.05  # of its flight, before which a projection says little
_EARLY_END = 0.9  # of its flight, before which a paced budget should not run out
# What may need attention, the most urgent first.
CONCERNS = ("over_limit", "floor", "unbilled", "behind", "spent_early", "capped", "near_cap")


class Figures:
    """Arrays are by resource, and NaN is no value."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.problem = view.problem
        self.now = view.standing.now
        self.spend = view.standing.spend
        self.limits = limits_in(view)
        self.budget = self.limits[0]
        self.caps = self.limits[1:]
        self.floor = self.problem.column("floor")
        self.live: Ints = np.flatnonzero(self.problem.column("removed") == 0)
        self.projection = projection_in(view, self.limits)

    @cached_property
    def unbilled(self) -> Floats:
        """What settlements gave and could not be billed."""
        amounts = np.zeros(len(self.spend))
        for name, amount in self.view.unbilled.items():
            if name in self.problem.index:
                amounts[self.problem.index[name]] = amount
        return amounts

    @cached_property
    def binding(self) -> Ints:
        """The position in `limits` of the one with the least left. A longer one wins a tie."""
        return np.asarray(np.argmin([limit.left for limit in self.limits], axis=0))

    @cached_property
    def fullest(self) -> Ints:
        """The position in `limits` of the one of which the greatest share is used."""
        shares = np.nan_to_num([limit.used for limit in self.limits], nan=-math.inf)
        return np.asarray(np.argmax(shares, axis=0))

    def of_fullest(self, field: str) -> Floats:
        """One field of each resource's fullest limit."""
        table = np.array([getattr(limit, field) for limit in self.limits])
        return np.take_along_axis(table, self.fullest[None], axis=0).ravel()

    @cached_property
    def cap_used(self) -> Floats:
        """The greatest share that is used of any of its caps, or 0."""
        return reduce(np.fmax, (cap.used for cap in self.caps), np.zeros(len(self.spend)))

    @cached_property
    def state(self) -> Words:
        """Whether it can spend now, and if not why not."""
        problem = self.problem
        states = {
            "paused": problem.column("paused") > 0,
            "ended": self.now >= problem.column("end"),
            "waiting": self.now < problem.column("start"),
            "spent": self.budget.left == 0,
            "capped": np.min([limit.left for limit in self.limits], axis=0) == 0,
        }
        return np.select(list(states.values()), list(states), "active")

    @cached_property
    def elapsed(self) -> Floats:
        """The share of its flight that is over, or else of the job's span. 0 if it has no end."""
        return self.elapsed_at(self.now, self.view.standing.requests, slice(None))

    def elapsed_at(self, time: Floats | float, requests: Floats | int, at: int | slice) -> Floats:
        """`elapsed` at other moments, for one resource or for all."""
        problem = self.problem
        start = np.maximum(problem.column("start")[at], problem.start)
        start = np.where(start > -math.inf, start, self.view.prospects.began)
        end = np.minimum(problem.column("end")[at], problem.end)
        with np.errstate(invalid="ignore", divide="ignore"):
            by_time = np.where(time >= end, 1.0, np.nan_to_num((time - start) / (end - start)))
        by_count = np.divide(requests, max(problem.horizon, 1))
        return np.where(end < math.inf, by_time, by_count).clip(0, 1)

    @cached_property
    def plan(self) -> Floats:
        """What an even spend of the budget would have come to."""
        planned = (self.elapsed > 0) & (self.budget.most < math.inf)
        return self.elapsed * np.where(planned, self.budget.most, math.nan)

    @cached_property
    def pace(self) -> Floats:
        """Spend over the plan."""
        return self.spend / np.where(self.plan > 0, self.plan, math.nan)

    @cached_property
    def floor_share(self) -> Floats:
        """The projected spend as a share of the floor, once that projection means something."""
        known = (self.floor > 0) & (self.elapsed >= TOO_EARLY)
        return self.projection.expected / np.where(known, self.floor, math.nan)

    @cached_property
    def concern(self) -> Words:
        """The most urgent of its CONCERNS, or nothing."""
        in_flight = np.isin(self.state, ("active", "capped"))
        paced = (self.plan > 0) & (self.problem.column("asap") == 0)
        under_way = (self.elapsed >= TOO_EARLY) & (self.elapsed < 1)
        has_time = (self.elapsed < _EARLY_END) & (self.state != "paused")
        short = self.projection.expected < _BEHIND * self.budget.most
        concerns: dict[str, Flags] = {
            "over_limit": np.any([x.spend > x.most for x in self.limits], axis=0),
            "floor": self.floor_share < np.where(self.elapsed < 1, _FLOOR_NOISE, 1.0),
            "unbilled": self.unbilled > 0,
            "capped": in_flight & (self.cap_used >= FULL),
            "spent_early": (self.budget.used >= FULL) & (self.budget.most > 0) & has_time,
            "behind": paced & under_way & short,
            "near_cap": in_flight & (self.cap_used >= NEARLY_FULL),
        }
        return np.select([concerns[name] for name in CONCERNS], CONCERNS, "")

    @cached_property
    def cause(self) -> Words:
        """Why it is projected to fall short of its floor or its budget, if it is."""
        goal = np.where(self.concern == "floor", self.floor, _BEHIND * self.budget.most)
        projection = self.projection
        causes = {
            "": ~np.isin(self.concern, ("floor", "behind")),
            "paused": self.state == "paused",
            "ended": self.elapsed >= 1,
            "capped": projection.allowed < goal,
            "few_offers": projection.if_all_won < goal,
            "unknown": np.isnan(projection.if_all_won),
            "outbid_or_user_cap": self.problem.column("user_cap") < math.inf,
        }
        return np.select(list(causes.values()), list(causes), "outbid")
