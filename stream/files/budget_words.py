"""What ad platforms and people write in a budget table in place of a number or a key."""

import enum
import re

# These patterns are matched by Arrow, against whole cells.
NO_VALUE = r"(?i)^(-{1,3}|\x{2013}|\x{2014})$"
NO_LIMIT = r"(?i)^(unlimited|uncapped|no (limit|cap|budget)|infinite|∞)$"
NO_DATE = r"(?i)^(unlimited|ongoing|never|none|not set|immediately|no (start|end)( date)?)$"

_TOTAL = r"((grand|sub)[ _-]?)?(totals?|sum|gesamt|summe|totale|totaal)"
# A resource may well be called `Total Wine` or `total:tokens`, or just `total`.
SURELY_TOTAL = rf"(?i)^{_TOTAL}([ \x{{a0}}]?:( .*)?| of \d+ \w+)$"
PERHAPS_TOTAL = rf"(?i)^({_TOTAL}( [-(].*)?|all (campaigns|ad sets|line items))$"

# In a header, these say that its numbers are not to be taken as they stand.
SCALES = frozenset({"cents", "k", "000", "000s", "thousands", "millions"})
# Under such a header, true means that the resource is to spend.
SWITCHES = frozenset({"active", "enabled", "running", "serving", "live"})

_PERIODS = {
    "minute_cap": "minute",
    "hourly_cap": "hourly hour",
    "daily_cap": "daily day",
    "weekly_cap": "weekly week",
    "monthly_cap": "monthly month",
    "budget": "lifetime total flight overall unlimited infinite",
}


class Status(enum.Enum):
    """Whether a resource is to spend."""

    STOPPED = enum.auto()
    WAITING = enum.auto()  # for its start
    RUNNING = enum.auto()


# The first that a cell mentions counts, so `Active (paused by budget)` is stopped.
_STATUSES = {
    Status.STOPPED: "paused pause inactive disabled disable off removed deleted archived ended "
    "completed complete finished expired stopped suspended canceled cancelled draft rejected "
    "disapproved ineligible hold closed",
    Status.WAITING: "pending scheduled upcoming ready",
    Status.RUNNING: "enabled enable active on eligible running live delivering serving learning "
    "limited approved started",
}


def words_of(text: str) -> list[str]:
    """The words of `Daily budget`, `DAILY_BUDGET` or `dailyBudget`, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:200])
    return re.findall(r"[^\W_]+", spaced.casefold())


def limit_of(budget_type: str) -> str | None:
    """The key that a budget of this type stands for, or None if the type does not tell."""
    words = set(words_of(budget_type))
    keys = [key for key, own in _PERIODS.items() if words.intersection(own.split())]
    # `7 day` is no day.
    return keys[0] if len(keys) == 1 and not any(map(str.isdigit, words)) else None


def status_of(cell: str) -> Status | None:
    """What a status says, or None for words that are not known."""
    words = words_of(cell)
    if words == ["not", "started"]:
        return Status.WAITING
    for status, own in _STATUSES.items():
        if set(words).intersection(own.split()):
            if "not" not in words:
                return status
            return Status.STOPPED if status is not Status.STOPPED else None
    return None
