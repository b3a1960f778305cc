"""Say what was assumed or left out in reading a budget table."""

import dataclasses
from collections.abc import Iterator

from shadowprice.stream.files.budget_columns import PERIOD_CAPS, Columns
from shadowprice.stream.files.budget_words import SCALES, words_of
from shadowprice.stream.tables import headers
from shadowprice.stream.tables.chunks import ChunkedTable
from shadowprice.stream.tables.schema import MICROS

_NAMED = 5


@dataclasses.dataclass
class Notes:
    """The names of the rows that were not taken at face value."""

    totals: list[str] = dataclasses.field(default_factory=list)
    paused: list[str] = dataclasses.field(default_factory=list)
    only_capped: list[str] = dataclasses.field(default_factory=list)
    unlimited: list[str] = dataclasses.field(default_factory=list)

    def warnings(self, table: ChunkedTable, columns: Columns) -> Iterator[str]:
        """One for each kind."""
        statuses = headers.listed(table.header[at] for at in columns.statuses)
        kinds = {
            "skipped as totals": self.totals,
            f"paused, going by {statuses}": self.paused,
            "limited by caps alone, with no lifetime budget": self.only_capped,
            "without any limit, for a dash in place of the budget": self.unlimited,
        }
        for text, names in kinds.items():
            if names:
                yield f"{table.name}: {text}: {headers.listed(names, _NAMED)}"


def unit_warnings(table: ChunkedTable, columns: Columns) -> Iterator[str]:
    """Where the amounts may be in another unit, or be for a day and not for all time."""
    for key, at in columns.keys.items():
        header = table.header[at]
        if key in MICROS:
            yield (
                f"{table.name}: {header!r} is divided by 1,000,000; if the requests' amounts are "
                f"in micros too, say {_flag(MICROS[key], header)} instead"
            )
        elif f"{key}_micros" in MICROS and "micros" in words_of(header):
            yield (
                f"{table.name}: {header!r} is read as it stands, so the requests' amounts must be "
                f"in micros too; to divide it by 1,000,000, say {_flag(f'{key}_micros', header)} "
                "instead"
            )
        elif SCALES.intersection(words_of(header)):
            yield f"{table.name}: {header!r} is read as it stands, so amounts must be in that unit"
    if _may_be_daily(table, columns):
        header = table.header[columns.keys["budget"]]
        yield (
            f"{table.name}: {header!r} is read as a lifetime budget; if it is for a day, "
            f"say {_flag('daily_cap', header)}"
        )


def _may_be_daily(table: ChunkedTable, columns: Columns) -> bool:
    """A campaign report calls daily budgets just `Budget`, and its column of types is optional."""
    if "budget" not in columns.keys or columns.keys.keys() & {"budget_type", *PERIOD_CAPS}:
        return False
    named = {headers.normalised(header) for header in table.header}
    return {"budget", "campaign_status"} <= named


def _flag(key: str, header: str) -> str:
    return " ".join(headers.flags({key: header}))
