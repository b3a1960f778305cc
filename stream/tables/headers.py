"""Find our columns under the headers that a table has, and suggest those that it seems to mean."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.tables.dialect import Dialect

Renamed = Mapping[str, Sequence[str]]

# Headers that can mean nothing else, and so need no option.
_SPELLINGS = {
    "request": ("request_id",),
    "option": ("option_id", "option_name"),
    "resource": ("resource_id", "resource_name"),
    "start": ("start_date", "start_time", "start_at"),
    "hourly_cap": ("hourly_budget", "hourly_limit"),
    "daily_cap": ("daily_budget", "daily_limit"),
    "weekly_cap": ("weekly_budget", "weekly_limit"),
    "monthly_cap": ("monthly_budget", "monthly_limit"),
    "budget_type": ("budget_period", "campaign_budget_type", "ad_set_budget_type"),
}
# Headers that often mean one of ours. They are only ever suggested.
_USUAL = {
    "request": "req auction impression bidrequest query booking enquiry call opportunity",
    "option": "ad creative candidate offer choice action model product item",
    "reward": "revenue value profit gain payout utility score margin quality fare",
    "resource": "campaign lineitem adset contract",
    "amount": "cost spend charge quantity qty units usage tokens",
    "time": "timestamp ts datetime date eventtime requesttime createdat hour when",
    "user": "uid customer visitor viewer",
    "served": "chosen selected won winner shown picked taken isserved wasserved",
    "budget": "totalbudget lifetimebudget budgetamount amount capacity limit",
    "budget_type": "budgetperiod budgetmode period",
    "floor": "minimum min minspend minimumspend guarantee guaranteed",
    "start": "from begin begins starts flightstart firstday startdate starttime",
    "end": "endtime endat endsat stoptime",
    "last_day": "enddate flightend flightenddate lastdate ends",
    "hourly_cap": "hourlybudget hourlylimit",
    "daily_cap": "dailybudget dailylimit daycap budgetperday dailymax dailyspendcap",
    "weekly_cap": "weeklybudget weeklylimit",
    "monthly_cap": "monthlybudget monthlylimit",
    "user_cap": "frequencycap freqcap",
}
# These are suggested only where none of the above is.
_LESS_USUAL = {"resource": "advertiser account"}
_ROW_LABELS = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # how pandas saves its index
_LISTED = 12


class MissingColumns(InputError):
    """What some tables lack, and the options that would probably mend it."""

    def __init__(self, faults: Sequence[str], flags: Sequence[str] = ()) -> None:
        super().__init__(faults, flags)
        self.faults = faults
        self.flags = flags

    def __str__(self) -> str:
        sentences = list(self.faults)
        if self.flags:
            sentences.append(f"If these are right, add: {' '.join(dict.fromkeys(self.flags))}")
        # One table's error stays on one line, like any other.
        separator = ".\n" if len(self.faults) > 1 else ". "
        return separator.join(sentences)


def normalised(header: str) -> str:
    """A header without what people vary: letter case, spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", header).strip().casefold())


def locate(
    place: str, header: Sequence[str], wanted: Collection[str], renamed: Renamed
) -> dict[str, int]:
    """The position of each wanted column that is there.

    One mapping covers several files, so the first of its headers that a table has is taken, and
    our own name where it has none of them.
    """
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        positions.setdefault(normalised(name), []).append(position)
    taken = {normalised(theirs) for ours in wanted for theirs in renamed.get(ours, ())}
    found = {}
    for ours in wanted:
        own = (name for name in (ours, *_SPELLINGS.get(ours, ())) if name not in taken)
        names = (*map(normalised, renamed.get(ours, ())), *own)
        matches = next((positions[name] for name in names if name in positions), [])
        if len(matches) > 1:
            raise InputError(
                f"{place}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
                f"{header[matches[0]]!r}; remove or rename one"
            )
        if matches:
            found[ours] = matches[0]
    return found


def scorer(wanted: Collection[str], dialect: Dialect) -> Callable[[Sequence[str]], tuple[int, int]]:
    """How much a row looks like the header: its cells that are wanted, and that may be."""
    others = (x for ours in wanted for x in _SPELLINGS.get(ours, ()))
    theirs = (x for names in dialect.columns.values() for x in names)
    known = set(map(normalised, (*wanted, *others, *theirs)))
    lists = (words.get(ours, "") for ours in wanted for words in (_USUAL, _LESS_USUAL))
    usual = set(" ".join(lists).split())

    def score(row: Sequence[str]) -> tuple[int, int]:
        cells = set(row)
        return len(known & {*map(normalised, cells)}), len(usual & {*map(_stem, cells)})

    return score


def unused(header: Sequence[str], used: Collection[int]) -> list[str]:
    """The other headers, less those of row labels."""
    return [x for at, x in enumerate(header) if at not in used and not _ROW_LABELS.fullmatch(x)]


def likely(others: Sequence[str], absent: Collection[str]) -> dict[str, str]:
    """For each absent column, the one header that seems to be it. Two such headers give none."""
    found = {}
    for ours in absent:
        fitting = {other for other in others if is_usual(other, ours) or misspelt(other, ours)}
        fitting = fitting or {x for x in others if _stem(x) in _LESS_USUAL.get(ours, "").split()}
        if len(fitting) == 1:
            found[ours] = fitting.pop()
    taken = list(found.values())
    return {ours: theirs for ours, theirs in found.items() if taken.count(theirs) == 1}


def is_usual(header: str, ours: str) -> bool:
    """Whether a header is one that often means our column."""
    return _stem(header) in _USUAL.get(ours, "").split()


def misspelt(header: str, ours: str) -> bool:
    """Whether a header is our name but for a slip, a unit in brackets or a last word like `id`.

    Two slips would make `state` a `start`, and `source` a `resource`.
    """
    typed = _stem(header)
    meant = _stem(ours)
    while typed and typed[0] == meant[:1]:
        typed = typed[1:]
        meant = meant[1:]
    changed = typed[1:] == meant[1:]
    added = typed[1:] == meant
    dropped = typed == meant[1:]
    swapped = typed[:2] == meant[1::-1] and typed[2:] == meant[2:]
    return changed or added or dropped or swapped


def _stem(header: str) -> str:
    words = re.sub(r"\(.*?\)|\[.*?\]", "", normalised(header[:100]))
    words = re.sub(r"(?<=..)[_.](id|name|usd|eur|gbp|utc)_?$|(?<=\w{4}[^pb])id$", "", words)
    return re.sub(r"[\W_]", "", words)


def flags(matches: Mapping[str, str]) -> list[str]:
    """Options to paste into a shell."""
    usable = (f"{ours}={theirs}" for ours, theirs in matches.items() if theirs.isprintable())
    return [f"--column {shlex.quote(pair)}" for pair in usable]


def how_to_ignore(header: str) -> str:
    """The cure for a budget table's column that is not what it seems."""
    flag = flags({"ignore": header})
    return f"pass the column over with {flag[0]}" if flag else "remove the column"


def missing(
    place: str,
    header: Sequence[str],
    absent: Sequence[str],
    matches: Mapping[str, str],
    renamed: Renamed,
    otherwise: str = "",
) -> MissingColumns:
    """The error for all the columns that have to be there."""
    names = (" or ".join(map(repr, renamed.get(ours, [ours]))) for ours in absent)
    if len(header) == 1:
        there = f"the only column is {listed(header)} (--delimiter names another separator)"
    else:
        there = f"the columns are {listed(header) or 'none'}"
    fault = f"{place}: no column {', '.join(names)}; {there}"
    if unmatched := {ours: "HEADER" for ours in absent if ours not in matches}:
        fault += f". Add what is missing, or name yours: {' '.join(flags(unmatched))}{otherwise}"
    return MissingColumns([fault], flags(matches))


def ignored(place: str, others: Sequence[str], absent: Collection[str]) -> list[str]:
    """The warning that these headers are not used, if there are any."""
    if not others:
        return []
    noun = "column" if len(others) == 1 else "columns"
    text = f"{place}: ignored {noun}: {listed(others, 50)}"
    if suggested := flags(likely(others, absent)):
        text += f"; perhaps you want {' '.join(suggested)}"
    return [text]


def listed(names: Iterable[str], most: int = _LISTED) -> str:
    """Some names in quotes, and a count of the rest."""
    quoted = [repr(name[:60]) for name in names]
    text = ", ".join(quoted[:most])
    return f"{text} and {len(quoted) - most:,} more" if len(quoted) > most else text
