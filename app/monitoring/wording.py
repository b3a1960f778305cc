"""What needs attention, and why, in an operator's words."""

import math
from datetime import datetime, tzinfo

from shadowprice.algos.base.validation import EARLIEST, LATEST
from shadowprice.algos.status.figures import Figures
from shadowprice.algos.status.limits import Limit
from shadowprice.formatting import rough

HEADINGS = {
    "over_limit": "Over a limit",
    "floor": "Short of its floor",
    "unbilled": "Unbilled spend",
    "capped": "At a cap",
    "spent_early": "Out of budget",
    "behind": "Behind",
    "near_cap": "Near a cap",
}
CAUSES = {
    "paused": "paused",
    "ended": "its time is over",
    "capped": "its caps allow no more",
    "few_offers": "too few offers",
    "outbid": "outbid",
    "outbid_or_user_cap": "outbid, or held back by its cap per user",
    "unknown": "too few offers, or outbid",
}


def why(figures: Figures, at: int) -> str:
    """A sentence on one resource's concern."""
    concern = figures.concern[at]
    if concern == "unbilled":
        return f"Settlements gave {rough(figures.unbilled[at])} that could not be billed."
    if concern in ("floor", "behind"):
        return _shortfall(figures, at)
    if concern == "spent_early":
        budget = rough(figures.budget.most[at])
        return f"Its budget of {budget} is used up{_time_left(figures, at)}."
    limits = figures.limits if concern == "over_limit" else figures.caps
    limit = max((x for x in limits if x.most[at] < math.inf), key=lambda x: x.used[at])
    resets = moment(limit.resets_at[at], figures.problem.zone)
    until = f", which resets on {resets}" if resets else ""
    spent = f"{rough(limit.spend[at])} of its {limit_words(limit)} of {rough(limit.most[at])}"
    return f"It has spent {spent}{until}."


def _shortfall(figures: Figures, at: int) -> str:
    is_floor = figures.concern[at] == "floor"
    goal = rough(figures.floor[at] if is_floor else figures.budget.most[at])
    cause = figures.cause[at]
    verb = "It reached" if cause == "ended" else "It is heading for"
    expected = rough(figures.projection.expected[at])
    text = f"{CAUSES[cause].capitalize()}. {verb} {expected} of {goal}"
    if cause == "few_offers":
        return f"{text}, or {rough(figures.projection.if_all_won[at])} if it won them all."
    return f"{text}."


def _time_left(figures: Figures, at: int) -> str:
    elapsed = figures.elapsed[at]
    return f", with {1 - elapsed:.0%} of its time to go" if elapsed else ""


def limit_words(limit: Limit) -> str:
    """As in "daily cap"."""
    return limit.key.replace("_", " ")


def moment(seconds: float, zone: tzinfo) -> str:
    """A time to the minute, or nothing for one that never comes."""
    if not EARLIEST <= seconds <= LATEST:
        return ""
    at = datetime.fromtimestamp(seconds, zone)
    return f"{at.day} {at:%b %H:%M}"
