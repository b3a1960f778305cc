"""The public problem: built in code, or read from a TOML file or a table of budgets."""

import dataclasses
import logging
import os
import tomllib
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any, Self, Unpack, cast

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.base.validation import EARLIEST, LATEST
from shadowprice.algos.model.problem import SETTINGS, Entry, ProblemSpec
from shadowprice.algos.model.span import bare_end_warnings
from shadowprice.formatting import counted
from shadowprice.past_runs import read_history
from shadowprice.stream.base.serialization import require_version
from shadowprice.stream.base.text import read_text
from shadowprice.stream.files.budgets import read_budgets
from shadowprice.stream.messages.types import Clock, Pacing, Reading, ResourceKeys
from shadowprice.stream.tables.dialect import Dialect

_log = logging.getLogger(__name__)

FILE_VERSION = 1
_NAMES_SHOWN = 3
_FILE_KEYS = (*SETTINGS, "resources", "history", "history_shift_days", "version")


class Problem:
    """Resources with budgets, and the span that they must last. Each key can be read back.

    Args:
        resources: Each one's name, and its budget or its keys.
        horizon: The number of requests expected.
        start: When the budgets' span begins. The default is the first request's time.
        end: The first instant after that span, in place of a `horizon`.
        last_day: In place of `end`, a date that is included whole.
        timezone: Of caps, and of times without an offset. The default is UTC.
        must_choose: Take an option whenever one fits, even at a loss.
        policy: "adaptive", which is the default, "greedy", or another policy's name.
        pacing: The default for the resources. "asap" makes them plain limits.
        clock: "live" to go by the machine's, or "requests" by their times. By default it tells.
        objectives: Concave terms to add to the reward, each a table with a `kind`.
        constraints: Limits on the total spends, each a table with a `kind`.
        history: A log of a comparable period, as a path or a table, or a list of such logs.
        history_shift_days: The days to add to its times, or to each one's.

    Raises:
        InputError: A key is unknown or wrong, or the history cannot be read.

    >>> problem = Problem({"acme": 100, "zeta": {"budget": 50, "floor": 10}}, horizon=1000)
    >>> problem
    <Problem: 2 resources (acme, zeta), horizon=1000>
    >>> problem.resources["zeta"], problem.horizon, problem.end
    ({'budget': 50.0, 'floor': 10.0}, 1000, None)
    """

    def __init__(
        self,
        resources: Mapping[str, float | ResourceKeys],
        *,
        horizon: int | None = None,
        start: date | str | float | None = None,
        end: date | str | float | None = None,
        last_day: date | str | None = None,
        timezone: str | None = None,
        must_choose: bool | None = None,
        policy: str | None = None,
        pacing: Pacing | None = None,
        clock: Clock | None = None,
        objectives: Sequence[Mapping[str, Any]] | None = None,
        constraints: Sequence[Mapping[str, Any]] | None = None,
        history: Any = None,
        history_shift_days: float | Sequence[float] = 0,
    ) -> None:
        given = locals()
        place = "the problem"
        settings = {key: given[key] for key in SETTINGS}
        dialect = Dialect()
        self._spec = _spec(place, settings, _entries(place, resources), dialect)
        self._spec.history = read_history(self._spec, history, history_shift_days, dialect)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **reading: Unpack[Reading]) -> Self:
        """Read a problem file, or a table of budgets.

        Args:
            path: A TOML file, or a table in any format that a log may have, or a workbook.
            **reading: How to read tables, as for `replay`.

        Returns:
            The problem.

        Raises:
            InputError: The file cannot be read, or a key is unknown or wrong.

        >>> Problem.load("examples/problem.toml").resources["acme"]["budget"] > 0
        True
        """
        problem = cls.__new__(cls)
        problem._spec = load_problem(Path(path), dialect_of(reading))
        return problem

    @property
    def resources(self) -> dict[str, ResourceKeys]:
        """A copy of the keys that each resource was given. A `last_day` has become its `end`."""
        return {each.name: self._keys_of(each.named_settings()) for each in self._spec.resources}

    @property
    def horizon(self) -> int | None:
        """The number of requests expected, if that was given."""
        return self._spec.settings.get("horizon")

    @property
    def start(self) -> datetime | None:
        """When the budgets' span begins, if that was given."""
        return self._datetime(self._spec.start)

    @property
    def end(self) -> datetime | None:
        """The first instant after the budgets' span, if that or a `last_day` was given."""
        return self._datetime(self._spec.end)

    @property
    def timezone(self) -> str:
        """The name of its time zone."""
        return str(self._spec.zone)

    @property
    def must_choose(self) -> bool:
        """Whether an option is taken whenever one fits."""
        return self._spec.must_choose

    @property
    def policy(self) -> str:
        """The policy's name, with its options."""
        return self._spec.policy

    @property
    def pacing(self) -> Pacing:
        """The default for its resources."""
        return cast(Pacing, self._spec.pacing)

    @property
    def clock(self) -> Clock:
        """What its time goes by."""
        return cast(Clock, self._spec.clock)

    @property
    def objectives(self) -> list[dict[str, Any]]:
        """A copy of its objectives."""
        return list(self._spec.stored_settings().get("objectives", []))

    @property
    def constraints(self) -> list[dict[str, Any]]:
        """A copy of its constraints."""
        return list(self._spec.stored_settings().get("constraints", []))

    def _datetime(self, seconds: float) -> datetime | None:
        known = EARLIEST <= seconds <= LATEST
        return datetime.fromtimestamp(seconds, self._spec.zone) if known else None

    def _keys_of(self, settings: dict[str, Any]) -> ResourceKeys:
        for key in settings.keys() & {"start", "end"}:
            settings[key] = self._datetime(settings[key]) or settings[key]
        return cast(ResourceKeys, settings)

    def __repr__(self) -> str:
        spec = self._spec
        names = spec.names[:_NAMES_SHOWN]
        if len(spec.names) > _NAMES_SHOWN:
            names.append("...")
        parts = [f"{counted(len(spec.names), 'resource')} ({', '.join(names)})"]
        for key in SETTINGS:
            if key in ("objectives", "constraints") and key in spec.settings:
                parts.append(counted(len(spec.settings[key]), key.removesuffix("s")))
            elif key in spec.settings:
                parts.append(f"{key}={getattr(self, key)}")
        return f"<Problem: {', '.join(parts)}>"


def unwrap(problem: Problem | str | os.PathLike[str], dialect: Dialect) -> ProblemSpec:
    """The inner form of a problem, or of the file at a path."""
    if isinstance(problem, Problem):
        return problem._spec
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"expected a Problem or the path of one, got {type(problem).__name__}")
    return load_problem(Path(problem), dialect)


def warn_if_unpaced(problem: ProblemSpec) -> None:
    """A job may have no end, but a forgotten horizon would cost money in silence."""
    if names := problem.unpaced():
        _log.warning(
            "%s: with no horizon, end or daily cap, %r%s will be spent as fast as requests come; "
            'if that is what you want, say pacing = "asap"',
            problem.place,
            names[0],
            f" and {len(names) - 1:,} more" if len(names) > 1 else "",
        )


def dialect_of(reading: Mapping[str, Any]) -> Dialect:
    """How to read files, from the keyword arguments of a library call."""
    place = "the reading options"
    zone = validation.parse_zone(place, reading.get("timezone"))
    return Dialect(**validation.table(place, reading, Reading.__annotations__), zone=zone)


def load_problem(path: Path, dialect: Dialect) -> ProblemSpec:
    """The problem in a file. Paths in it are relative to it."""
    place = str(path)
    if path.suffix.lower() != ".toml":
        return _spec(place, {"timezone": dialect.timezone}, read_budgets(path, dialect), dialect)
    try:
        keys = tomllib.loads(read_text(path, dialect.encoding))
    except tomllib.TOMLDecodeError as error:
        cure = (
            "; write paths with / or in 'single quotes'"
            if "scape" in str(error) or "hex" in str(error)
            else ""
        )
        raise InputError(f"{place}: {error}{cure}") from None
    version = validation.whole(place, "version", keys.pop("version", FILE_VERSION), 1)
    require_version(place, version, FILE_VERSION)
    validation.table(place, keys, _FILE_KEYS, required=["resources"])
    resources = keys.pop("resources")
    history = keys.pop("history", None)
    shift_days = keys.pop("history_shift_days", 0)
    zone = validation.parse_zone(place, keys.setdefault("timezone", dialect.timezone))
    dialect = dataclasses.replace(dialect, zone=zone)
    if isinstance(resources, str):
        entries: Sequence[Entry] = read_budgets(_beside(path, "resources", resources), dialect)
    else:
        entries = _entries(place, resources)
    problem = _spec(place, keys, entries, dialect)
    if isinstance(history, list):
        history = [_beside(path, "history", name) for name in history]
    elif history is not None:
        history = _beside(path, "history", history)
    problem.history = read_history(problem, history, shift_days, dialect)
    return problem


def _spec(
    place: str, settings: Mapping[str, Any], entries: Sequence[Entry], dialect: Dialect
) -> ProblemSpec:
    problem = ProblemSpec(place, settings, entries)
    given = [(place, settings), *((where, keys) for where, _, keys in entries)]
    dialect.warnings.add(*bare_end_warnings(given))
    return problem


def _beside(path: Path, key: str, name: object) -> Path:
    if not isinstance(name, str):
        raise InputError(f"{path}: {key} must be the path of a file, got {name!r}")
    return path.parent / name.replace("\\", "/")


def _entries(place: str, resources: object) -> list[Entry]:
    if not isinstance(resources, Mapping):
        raise InputError(f"{place}: resources must map each name to its budget or its keys")
    return [(f"{place}, resource {name!r}", name, keys) for name, keys in resources.items()]
