"""How a job stands, from its state topic alone, so that it need not be running."""

from collections.abc import Mapping
from typing import Any

from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.formatting import counts_text, figure, limited_table, share, table
from shadowprice.job.stored import StoredJob
from shadowprice.monitoring.status import status_in

_SHOWN = 50


def status_of(store: KafkaStore) -> dict[str, Any]:
    """Spend is as committed. Prices and the job's clock are as last saved."""
    stored = StoredJob(store.read(), store.topics)
    return stored.own_status(store.request_bounds()) | status_in(stored.view())


def as_text(status: Mapping[str, Any]) -> str:
    """The status for people."""
    running = "running" if status["running"] else "not running"
    counts = status["counts"]
    head = [
        ["job", f"{status['job']}: {running}, {status['policy']} on {status['shards']} shards"],
        ["requests", f"{status['requests']:,}" + (f" ({counts_text(counts)})" if counts else "")],
        ["reward", figure(status["reward"])],
        *(["unbilled", f"{figure(x)} of {name}"] for name, x in status["unbilled"].items()),
        *([["clock", f"{status['clock']} ({status['clock_source']})"]] if status["clock"] else []),
    ]
    keys = ["spend", "budget", "held", "user_cap", "pace", "price", "projected"]
    resources = status["resources"]
    keys = [key for key in keys if key == "spend" or any(x[key] for x in resources.values())]
    rows = [
        [name, each["state"], *((share if key == "pace" else figure)(each[key]) for key in keys)]
        for name, each in resources.items()
    ]
    header = ["resource", "state", *(key.replace("_", " ") for key in keys)]
    lags = [[partition, f"{lag:,}"] for partition, lag in status["lag"].items()]
    caps = [
        [name, period, cap["window"] or "", figure(cap["spend"]), figure(cap["cap"])]
        for name, each in resources.items()
        for period, cap in each["caps"].items()
    ]
    cap_header = ["resource", "period", "window", "spend", "cap"]
    return "\n\n".join(
        [
            table(head, "<<"),
            limited_table(header, rows, "<<" + ">" * len(keys), _SHOWN),
            *([limited_table(cap_header, caps, "<<<>>", _SHOWN)] if caps else []),
            limited_table(["partition", "lag"], lags, ">>", _SHOWN),
        ]
    )
