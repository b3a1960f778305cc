"""The console's tables of resources: those that need attention, and a page of all."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self
from urllib.parse import urlencode

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Floats, Ints
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.status.figures import CONCERNS, NEARLY_FULL, Figures
from shadowprice.backtest.page import Bar, Cell, Table
from shadowprice.formatting import rough
from shadowprice.monitoring.wording import HEADINGS, limit_words, moment, why

PAGE = 25
_MOST_URGENT = 10
_SORTS = ("name", "state", "spend", "held", "budget", "pace", "projected", "used", "left", "price")
_BY_WORDS = ("name", "state")


class Query(NamedTuple):
    """Which resources to list. The names are those of the address."""

    search: str = ""
    only: str = ""  # a concern
    sort: str = "used"  # with a minus in front for the opposite of its usual order
    page: int = 1

    @classmethod
    def parse(cls, given: Mapping[str, str]) -> Self:
        """Raises InputError for what no link of the page could have asked."""
        only = given.get("only", "")
        sort = given.get("sort", cls().sort)
        page = given.get("page", "1")
        if only:
            validation.choice("the console", "only", only, CONCERNS)
        validation.choice("the console", "sort", sort.removeprefix("-"), _SORTS)
        if not (page.isdecimal() and len(page) < 10):
            raise InputError(f"the console: page must be a whole number, got {page!r:.50}")
        return cls(given.get("search", ""), only, sort, int(page))

    def link(self, **changes: str | int) -> str:
        """The relative address of a list that differs in these ways, from its first page."""
        keys = self._asdict() | {"page": 1} | changes
        return "?" + urlencode({k: x for k, x in keys.items() if x != self._field_defaults[k]})


class Heading(NamedTuple):
    """Of a column. `order` is set if the rows are sorted by it."""

    text: str
    link: str = ""
    order: str = ""


class Listing(NamedTuple):
    """One page of the resources that match."""

    table: Table
    headings: list[Heading]
    first: int
    found: int
    page: int

    @property
    def last(self) -> int:
        """The number of its last row."""
        return min(self.first + PAGE - 1, self.found)


class _Column(NamedTuple):
    heading: str
    sort: str
    cell: Callable[[int], str | Cell | Bar]


def concern_counts(figures: Figures) -> dict[str, int]:
    """How many resources have each concern, for those that any has."""
    concerns = figures.concern[figures.live]
    return {name: count for name in CONCERNS if (count := int((concerns == name).sum()))}


def most_urgent(figures: Figures) -> Table:
    """The worst of each concern, so that a common one does not crowd out the others."""
    live = figures.live
    worst_first = live[np.argsort(-_gravity(figures)[live], kind="stable")]
    groups = [worst_first[figures.concern[worst_first] == name][:_MOST_URGENT] for name in CONCERNS]
    turns = [(rank, kind) for kind, group in enumerate(groups) for rank in range(len(group))]
    taken = sorted(sorted(turns)[:_MOST_URGENT], key=lambda turn: turn[1])
    positions = [int(groups[kind][rank]) for rank, kind in taken]
    return Table(
        {
            "Resource": [_name(figures, at) for at in positions],
            "What": [Cell(HEADINGS[figures.concern[at]], "words what") for at in positions],
            "Why": [Cell(why(figures, at), "words") for at in positions],
        }
    )


def _gravity(figures: Figures) -> Floats:
    """The amount at stake in each resource's concern."""
    expected = figures.projection.expected
    amounts = {
        "floor": figures.floor - expected,
        "behind": figures.budget.most - expected,
        "unbilled": figures.unbilled,
        "near_cap": figures.cap_used,
    }
    return np.select(
        [figures.concern == name for name in amounts], [*amounts.values()], figures.spend
    )


def listing(figures: Figures, query: Query) -> Listing:
    """A page past the end is the last one."""
    found = _sorted(figures, _matching(figures, query), query.sort)
    page = min(max(query.page, 1), max(math.ceil(len(found) / PAGE), 1))
    shown = found[(page - 1) * PAGE : page * PAGE].tolist()
    columns = _columns(figures, explained=bool(query.only))
    return Listing(
        table=Table({each.heading: [each.cell(at) for at in shown] for each in columns}),
        headings=[_heading(each, query) for each in columns],
        first=(page - 1) * PAGE + 1,
        found=len(found),
        page=page,
    )


def _matching(figures: Figures, query: Query) -> Ints:
    found = figures.live
    if query.only:
        found = found[figures.concern[found] == query.only]
    if wanted := query.search.strip().casefold():
        names = figures.problem.names
        found = found[np.array([wanted in names[at].casefold() for at in found.tolist()], bool)]
    return found


def _sorted(figures: Figures, positions: Ints, sort: str) -> Ints:
    """Words go by the alphabet, and numbers from the largest. No value always comes last."""
    key = sort.removeprefix("-")
    opposite = key != sort
    if key in _BY_WORDS:
        words: Sequence[str] = figures.problem.names if key == "name" else figures.state.tolist()
        return np.array(sorted(positions.tolist(), key=words.__getitem__, reverse=opposite), int)
    values = _numbers(figures)[key][positions]
    return positions[np.argsort(values if opposite else -values, kind="stable")]


def _numbers(figures: Figures) -> dict[str, Floats]:
    return {
        "spend": figures.spend,
        "held": figures.view.standing.held,
        "budget": figures.budget.most,
        "pace": figures.pace,
        "projected": figures.projection.expected,
        "used": figures.of_fullest("used"),
        "left": figures.of_fullest("left"),
        "price": figures.view.standing.prices,
    }


def _heading(column: _Column, query: Query) -> Heading:
    if not column.sort:
        return Heading(column.heading)
    if query.sort.removeprefix("-") != column.sort:
        return Heading(column.heading, query.link(sort=column.sort))
    is_usual = query.sort == column.sort
    order = "ascending" if is_usual == (column.sort in _BY_WORDS) else "descending"
    link = query.link(sort=f"-{column.sort}" if is_usual else column.sort)
    return Heading(column.heading, link, order)


def _columns(figures: Figures, explained: bool) -> list[_Column]:
    """One in which no resource has a figure is left out."""
    numbers = _numbers(figures)

    def number(heading: str, key: str, text: Callable[[float], str] = rough) -> _Column:
        return _Column(heading, key, lambda at: text(numbers[key][at]))

    columns = [
        _Column("Resource", "name", lambda at: _name(figures, at)),
        _Column("State", "state", lambda at: _state(figures, at)),
        number("Spent", "spend"),
        number("Held", "held"),
        number("Budget", "budget", limit_text),
        number("Pace", "pace", percent),
        number("Projected", "projected"),
        _Column("Fullest limit", "", lambda at: _fullest(figures, at)),
        number("Used", "used", percent),
        _Column("", "", lambda at: used_bar(numbers["used"][at])),
        number("Left", "left", limit_text),
        number("Price", "price"),
    ]
    unused = {key for key, values in numbers.items() if not np.isfinite(values).any()}
    unused |= {key for key in ("held", "price") if not numbers[key].any()}
    columns = [each for each in columns if each.sort not in unused]
    if not figures.caps:
        columns = [each for each in columns if each.heading != "Fullest limit"]
    if explained:
        columns.append(_Column("Why", "", lambda at: Cell(why(figures, at), "words")))
    return columns


def _name(figures: Figures, at: int) -> Cell:
    name = figures.problem.names[at]
    return Cell(name, link="?" + urlencode({"resource": name}))


def _state(figures: Figures, at: int) -> Cell:
    concern = figures.concern[at]
    note = HEADINGS[concern].lower() if concern and concern != figures.state[at] else ""
    return Cell(str(figures.state[at]), "words short", note)


def _fullest(figures: Figures, at: int) -> Cell:
    limit = figures.limits[figures.fullest[at]]
    if limit.most[at] == math.inf:
        return Cell("none", "words short")
    resets = moment(limit.resets_at[at], figures.problem.zone)
    text = f"{rough(limit.most[at])} per {limit.name}" if limit.period else limit_words(limit)
    return Cell(text, "words short", resets and f"until {resets}")


def limit_text(amount: float) -> str:
    """A limit, or what is left of one."""
    return rough(amount) if amount < math.inf else "no limit"


def percent(share: float) -> str:
    """A share in whole percent, or a dash."""
    return f"{share:z.0%}" if math.isfinite(share) else "-"


def used_bar(share: float) -> Bar | str:
    """How much of a limit is used, if there is one."""
    if math.isnan(share):
        return ""
    return Bar(min(max(share, 0.0), 1.0), style="main" if share >= NEARLY_FULL else "")
