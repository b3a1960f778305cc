"""Which column of a budget table holds what. One that seems to set a limit is used or refused."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import pyarrow as pa

from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.resource import KEYS
from shadowprice.stream.files.budget_cells import could_hold, key_in_cells, read_statuses
from shadowprice.stream.files.budget_words import SCALES, SWITCHES, limit_of, words_of
from shadowprice.stream.tables import headers, values
from shadowprice.stream.tables.chunks import ChunkedTable
from shadowprice.stream.tables.dialect import Dialect
from shadowprice.stream.tables.schema import MICROS

WANTED = ("resource", *KEYS, *MICROS, "budget_type")
PERIOD_CAPS = tuple(period.key for period in PERIODS)

# A header means the same without these: `Ad set budget` is `budget`.
_FILLERS = "campaign line item ad set group adset order resource is in micros"
_LIMIT_WORDS = "budget cap capped limit quota ceiling allowance floor guarantee"
_BOUND_WORDS = "max maximum min minimum"
_SPEND_WORDS = "spend spending cost amount daily weekly monthly hourly day week month hour"
# With one of these, a header reports on a limit or is about a bid, and sets no limit.
_REMARK_WORDS = (
    "name id owner note notes comment reason reasons currency code used spent remaining left lost "
    "utilization utilisation recommended suggested status bid cpc cpm cpa cpv"
)
# With a period, these make a header that period's cap.
_CAP_WORDS = "budget cap limit quota max maximum"
_CAP_FILLERS = "per spend spending amount average avg"
_FLIGHT = re.compile(
    r"(flight )?(start|begin|end|stop|expire|expiry|expiration|deadline)s?( (date|time|day|at|on))?"
    r"|(valid|runs?|active) (from|to|through|until)|until"
)
_END_OR_LAST_DAY = ". last_day includes that day, and end leaves it out"

Sample = Callable[[int], pa.Array]  # the first cells of the column at a position


class Columns(NamedTuple):
    """Positions in a table's header."""

    keys: dict[str, int]
    statuses: list[int]
    budget_name: int | None  # where campaigns that share one budget have the same name


def find_columns(table: ChunkedTable, dialect: Dialect, edits: bool, sample: Sample) -> Columns:
    """The columns to read. The others are named in a warning, unless the user has named them."""
    ignored = {headers.normalised(name) for name in dialect.columns.get("ignore", ())}
    chosen = {headers.normalised(x) for key in WANTED for x in dialect.columns.get(key, ())}
    header = ["" if headers.normalised(x) in ignored - chosen else x for x in table.header]
    keys = headers.locate(table.name, header, WANTED, dialect.columns)
    if not keys.keys() & {"budget", "budget_micros"}:
        keys.pop("budget_type", None)
    free = headers.unused(header, keys.values())
    others = {at: name for at, name in enumerate(header) if name in free}
    statuses = [at for at, name in others.items() if _is_status(name, at, dialect, sample)]
    budget_name = next((at for at, x in others.items() if _bare(x) == "budget name"), None)
    others = {at: name for at, name in others.items() if at not in statuses}

    meanings = _meanings(others, _absent(keys), sample)
    if "budget" not in _plain([*keys, *meanings.values()]):
        meanings = {at: key for at, key in meanings.items() if key != "budget_type"}
    counts = Counter(meanings.values())
    matches = {key: others[at] for at, key in meanings.items() if counts[key] == 1}
    if "resource" not in keys:
        matches = headers.likely(list(others.values()), ["resource"]) | matches
    if lacking := _lacking(keys, matches, statuses, dialect, edits):
        raise headers.missing(table.name, table.header, lacking, matches, dialect.columns)
    unsettled = _unsettled(keys, meanings, statuses)
    doubts = _doubts(table.name, others, meanings, unsettled, sample)
    if doubts:
        raise headers.MissingColumns(doubts, headers.flags(matches))
    dialect.warnings.add(*headers.ignored(table.name, list(others.values()), ()))
    return Columns(keys, statuses, budget_name)


def _unsettled(
    keys: Mapping[str, int], meanings: Mapping[int, str], statuses: list[int]
) -> set[str]:
    """What no header has told, and the cells of some other column therefore might."""
    unsettled = set()
    if not statuses and "paused" not in keys:
        unsettled.add("status")
    if "budget" in _plain(keys) and "budget_type" not in (*keys, *meanings.values()):
        unsettled.add("budget_type")
    return unsettled


def _doubts(
    place: str,
    others: Mapping[int, str],
    meanings: Mapping[int, str],
    unsettled: set[str],
    sample: Sample,
) -> list[str]:
    """Why each of the columns that would not be read may matter."""
    doubts = []
    for at, name in others.items():
        if at in meanings:
            doubts.append(_misnamed(place, name, meanings[at]))
        elif unsettled and not _is_remark(name) and (key := key_in_cells(sample(at))) in unsettled:
            doubts.append(_unexplained(place, name, key))
        elif _seems_a_limit(name):
            doubts.append(_unexplained(place, name, "KEY"))
    return doubts


def _plain(keys: Collection[str]) -> set[str]:
    return {MICROS.get(key, key) for key in keys}


def _absent(keys: Collection[str]) -> list[str]:
    given = _plain(keys)
    if given & {"end", "last_day"}:
        given |= {"end", "last_day"}
    return [key for key in (*KEYS, "budget_type") if key not in given]


def _lacking(
    keys: Collection[str],
    matches: Collection[str],
    statuses: list[int],
    dialect: Dialect,
    edits: bool,
) -> list[str]:
    """What must be there and is not. Caps may stand in for a budget."""
    needed = {"resource", *dialect.columns}
    if not edits and not _plain([*keys, *matches]) & set(PERIOD_CAPS):
        needed.add("budget_micros" if "budget_micros" in (*keys, *matches) else "budget")
    lacking = [key for key in WANTED if key in needed and key not in keys]
    if "status" in needed and not statuses:
        lacking.append("status")
    return lacking


def _bare(header: str) -> str:
    """A header's words, less remarks in brackets and what only says whose column it is."""
    words = words_of(re.sub(r"\(.*?\)|\[.*?\]", _unless_a_remark, header[:200]))
    return " ".join(word for word in words if word not in _FILLERS.split())


def _unless_a_remark(brackets: re.Match[str]) -> str:
    """`(USD)` changes nothing, but `(daily)` and `(thousands)` do."""
    text = brackets[0]
    matters = limit_of(text) in PERIOD_CAPS or SCALES.intersection(words_of(text))
    return text if matters else ""


def _cap_named(bare: str) -> str | None:
    """The cap that a header such as `Budget (daily)`, `Max spend per day` or `Per day` means."""
    words = bare.split()
    period = [word for word in words if word not in f"{_CAP_WORDS} {_CAP_FILLERS}".split()]
    is_limit = words == ["per", *period] or set(words).intersection(_CAP_WORDS.split())
    key = limit_of(period[0]) if len(period) == 1 and is_limit else None
    return key if key in PERIOD_CAPS else None


def _is_status(header: str, position: int, dialect: Dialect, sample: Sample) -> bool:
    named = map(headers.normalised, dialect.columns.get("status", ()))
    bare = _bare(header)
    if bare == "status" or headers.normalised(header) in named:
        return True
    if bare not in ("state", "delivery", *SWITCHES) and not bare.endswith(" status"):
        return False
    # A state may as well be Texas, so the cells must tell.
    try:
        return any(read_statuses(header, sample(position), lambda *_: None))
    except values.ColumnError:
        return False


def _meanings(others: Mapping[int, str], absent: list[str], sample: Sample) -> dict[int, str]:
    """The key that each column seems to be, by its header and by the kind of its cells."""
    meanings = {}
    for at, name in others.items():
        bare = _bare(name)
        if set(bare.split()) & {"name", "id"}:
            continue
        usual = [key for key in absent if headers.is_usual(bare, key) or key == _cap_named(bare)]
        fitting = usual or [key for key in absent if headers.misspelt(bare, key)]
        if fitting and could_hold(fitting[0], sample(at)):
            in_micros = f"{fitting[0]}_micros"
            is_micros = "micros" in words_of(name) and in_micros in MICROS
            meanings[at] = in_micros if is_micros else fitting[0]
    return meanings


def _is_remark(header: str) -> bool:
    return "%" in header or not set(_bare(header).split()).isdisjoint(_REMARK_WORDS.split())


def _seems_a_limit(header: str) -> bool:
    bare = _bare(header)
    words = set(bare.split())
    if _is_remark(header):
        return False
    if words.intersection(_LIMIT_WORDS.split()) or _FLIGHT.fullmatch(bare):
        return True
    return bool(words.intersection(_BOUND_WORDS.split()) and words & set(_SPEND_WORDS.split()))


def _unexplained(place: str, header: str, key: str) -> str:
    """To pass over such a column would lift a limit that the user plainly meant."""
    use = " ".join(headers.flags({key: header}))
    otherwise = headers.how_to_ignore(header)
    return f"{place}: column {header!r} seems to set a limit; say {use}, or {otherwise}"


def _misnamed(place: str, header: str, meant: str) -> str:
    otherwise = headers.how_to_ignore(header)
    text = f"{place}: column {header!r} would be ignored; did you mean {meant!r}? If not, "
    return text + otherwise + (_END_OR_LAST_DAY if meant == "last_day" else "")
