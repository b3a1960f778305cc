"""A problem as a TOML file."""

import json
import re
from collections.abc import Iterable, Mapping
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

from shadowprice.algos.base.validation import EARLIEST, LATEST
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.model.resource import Resource

_USUAL_DECIMALS = Resource("", 0.0).decimals


def write_problem(path: Path, problem: ProblemSpec, decided: int, strangers: Iterable[str]) -> None:
    """The horizon is less the requests `decided` before. `strangers` are listed as paused."""
    settings = problem.stored_settings()
    if "horizon" in settings:
        settings["horizon"] = max(settings["horizon"] - decided, 0)
    lines = [f"{key} = {_value(x)}" for key, x in _with_dates(settings, problem.zone).items()]
    lines += ["", "[resources]"]
    for resource in problem.resources:
        keys = _with_dates(resource.settings(), problem.zone)
        if keys["decimals"] == _USUAL_DECIMALS:
            del keys["decimals"]
        lines.append(f"{_key(resource.name)} = {_value(keys)}")
    if unknown := [f"{_key(name)} = {{ budget = 0, paused = true }}" for name in strangers]:
        lines += ["# Requests offered these, and the job had no such resources.", *unknown]
    path.write_text("\n".join(lines).lstrip() + "\n", encoding="utf-8")


def _with_dates(keys: Mapping[str, Any], zone: tzinfo) -> dict[str, Any]:
    """Where an offset has seconds, as some had long ago, TOML could not write it."""
    dated = dict(keys)
    for key in dated.keys() & {"start", "end"}:
        if EARLIEST <= dated[key] <= LATEST:
            moment = datetime.fromtimestamp(dated[key], zone)
            dated[key] = moment if len(f"{moment:%z}") == len("+0000") else dated[key]
    return dated


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_key(key)} = {_value(x)}" for key, x in value.items() if x is not None)
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)
