"""What a user can say about their files, where the files do not say it themselves."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from datetime import UTC, tzinfo

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError

DECIMALS = (".", ",")
DATE_ORDERS = ("dmy", "mdy", "ymd")
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
EPOCHS = (*PER_SECOND, "excel")
FORMATS = ("parquet", "csv", "tsv", "jsonl", "arrow")
MERGED = "#MERGED "
_DELIMITERS = tuple(chr(code) for code in range(1, 128) if code not in b'"\r\n')


class Warnings(list[str]):
    """What was ignored, assumed or doubted. Each is kept, and logged, once."""

    def __init__(self, logged: bool = True) -> None:
        self._logged = logged

    def add(self, *warnings: str) -> None:
        """A file is read several times, so a warning may come again."""
        for warning in warnings:
            if warning not in self:
                self.append(warning)
                if self._logged:
                    logging.getLogger(__name__).warning("%s", warning)


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How to read logs and budget tables. None means: go by the file, and ask if it is unclear."""

    # Our name of a column, and its header or, where files differ, its headers.
    columns: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    encoding: str | None = None  # of text that has no byte-order mark and is not UTF-8
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    epoch: str | None = None
    zone: tzinfo = UTC  # of times without an offset
    wide: bool = False
    format: str | None = None  # of logs only
    regroup: bool = False
    sort: bool = False
    timezone: str | None = None  # the name of `zone`, if the user gave one with the files
    # A cell under a merged one repeats its value, or else holds MERGED and the range.
    mark_merged: bool = False
    warnings: Warnings = dataclasses.field(default_factory=Warnings, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", _as_tuples(self.columns))
        for flag, value, known in (
            ("--decimal", self.decimal, DECIMALS),
            ("--dates", self.dates, DATE_ORDERS),
            ("--epoch", self.epoch, EPOCHS),
            ("--log-format", self.format, FORMATS),
        ):
            if value is not None and value not in tuple(known):
                raise validation.unknown(flag, "value", value, known)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"--encoding: unknown encoding {self.encoding!r}; use a name such as cp1252"
                ) from None
        if self.timezone not in (None, str(self.zone)):
            raise InputError(
                f"--timezone: {self.timezone} is not the problem's timezone, {self.zone}; "
                "leave the option out, or change the problem"
            )
        if self.delimiter is not None and self.delimiter not in _DELIMITERS:
            raise InputError(
                f"--delimiter: expected one ASCII character or 'tab', got {self.delimiter!r}"
            )


def _as_tuples(columns: object) -> dict[str, tuple[str, ...]]:
    if isinstance(columns, Mapping):
        found = {k: tuple(x) if isinstance(x, list | tuple) else (x,) for k, x in columns.items()}
        if all(isinstance(name, str) for ours in found for name in (ours, *found[ours])):
            return found
    raise InputError(f"columns: expected headers like {{'reward': 'revenue'}}, got {columns!r}")
