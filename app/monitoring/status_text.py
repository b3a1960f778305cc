"""A status for a terminal, from the same plain data whichever host it came from."""

from collections.abc import Iterator, Mapping
from typing import Any

from shadowprice.algos.status.figures import CONCERNS
from shadowprice.formatting import counts_text, figure, limited_table, share, table
from shadowprice.monitoring.wording import CAUSES, HEADINGS

Status = Mapping[str, Any]
_SHOWN = 50
_FIGURES = ("spend", "budget", "left", "held", "user_cap", "pace", "price", "projected")


def as_text(status: Status) -> str:
    """A whole job's."""
    parts = [table(_head(status), "<<"), resources_text(status["resources"])]
    if "lag" in status:
        lags = [[partition, f"{lag:,}"] for partition, lag in status["lag"].items()]
        parts.append(limited_table(["partition", "lag"], lags, ">>", _SHOWN))
    return "\n\n".join(parts)


def resources_text(resources: Status) -> str:
    """Those that need attention come first, and so do the fullest caps."""
    keys = [key for key in _FIGURES if key == "spend" or any(x[key] for x in resources.values())]
    rows = [
        [
            name,
            row["state"],
            *((share if key == "pace" else figure)(row[key]) for key in keys),
            _attention(row),
        ]
        for name, row in sorted(resources.items(), key=lambda pair: _urgency(pair[1]))
    ]
    header = ["resource", "state", *(key.replace("_", " ") for key in keys), ""]
    parts = [limited_table(header, rows, f"<<{'>' * len(keys)}<", _SHOWN)]
    if caps := _caps(resources):
        header = ["resource", "period", "spend", "cap", "left", "resets at"]
        parts.append(limited_table(header, caps, "<<>>><", _SHOWN))
    return "\n\n".join(parts)


def _head(status: Status) -> Iterator[list[str]]:
    running = "running" if status["running"] else "not running"
    shards = f" on {status['shards']} shards" if "shards" in status else ""
    counts = counts_text(status["counts"])
    yield ["job", f"{status['job']}: {running}, {status['policy']}{shards}"]
    yield ["requests", f"{status['requests']:,}" + (f" ({counts})" if counts else "")]
    yield ["reward", figure(status["reward"])]
    for name, amount in status["unbilled"].items():
        yield ["unbilled", f"{figure(amount)} of {name}"]
    if status["clock"]:
        yield ["clock", f"{status['clock']} ({status['clock_source']})"]


def _urgency(row: Status) -> int:
    return (*CONCERNS, None).index(row["attention"])


def _attention(row: Status) -> str:
    if row["attention"] is None:
        return ""
    heading = HEADINGS[row["attention"]].lower()
    return f"{heading}: {CAUSES[row['cause']]}" if row["cause"] else heading


def _caps(resources: Status) -> list[list[str]]:
    caps = [
        {"resource": name, "period": period, **cap}
        for name, row in resources.items()
        for period, cap in row["caps"].items()
    ]
    caps.sort(key=lambda cap: cap["left"] / (cap["cap"] or 1))
    return [
        [
            cap["resource"],
            cap["period"],
            *(figure(cap[key]) for key in ("spend", "cap", "left")),
            cap["resets_at"] or "",
        ]
        for cap in caps
    ]
