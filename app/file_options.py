"""The options that every command which reads logs or budget tables has."""

import argparse

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.stream.tables.dialect import DATE_ORDERS, DECIMALS, EPOCHS, FORMATS, Dialect


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give a command the options that `from_arguments` reads."""
    add = parser.add_argument_group("reading files").add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="OURS=THEIRS",
        help="take a column from another header, such as reward=revenue; repeat it for other "
        "columns, or for another file's header",
    )
    add("--encoding", metavar="NAME", help="code page of text that is not UTF-8, such as cp1252")
    add("--delimiter", metavar="CHAR", help="field separator, if not comma, semicolon, tab or |")
    add("--decimal", choices=DECIMALS, metavar="MARK", help="decimal mark: . or ,")
    about = "whether 03/04/2026 has the day or the month first; ymd reads digits like 2026030110"
    add("--dates", choices=DATE_ORDERS, help=about)
    about = "unit of times given as numbers since 1970, or excel for a spreadsheet's serial dates"
    add("--epoch", choices=EPOCHS, help=about)
    about = "of days, and of times without an offset, if the problem names none (default: UTC)"
    add("--timezone", metavar="NAME", help=about)
    add("--wide", action="store_true", help="the log has a column for each resource")
    add("--log-format", choices=FORMATS, help="format of the log, if it is not recognised")
    add(
        "--regroup",
        action="store_true",
        help="gather each request's rows from anywhere in the log; loads it into memory",
    )
    add("--sort", action="store_true", help="put the log in order of time; loads it into memory")


def from_arguments(arguments: argparse.Namespace) -> Dialect:
    """The dialect that a command line asks for."""
    columns: dict[str, list[str]] = {}
    for pair in arguments.column:
        ours, _, theirs = (part.strip() for part in pair.partition("="))
        if not ours or not theirs:
            raise InputError(f"--column: expected OURS=THEIRS, like reward=revenue, got {pair!r}")
        columns.setdefault(ours, []).append(theirs)
    return Dialect(
        columns=columns,
        encoding=arguments.encoding,
        delimiter="\t" if arguments.delimiter in ("tab", r"\t") else arguments.delimiter,
        decimal=arguments.decimal,
        dates=arguments.dates,
        epoch=arguments.epoch,
        wide=arguments.wide,
        format=arguments.log_format,
        regroup=arguments.regroup,
        sort=arguments.sort,
        timezone=arguments.timezone,
        zone=validation.parse_zone("--timezone", arguments.timezone),
    )
