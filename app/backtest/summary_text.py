"""A replay's summary for a terminal. It lists only the largest of each thing."""

from collections.abc import Iterator, Mapping
from typing import Any

from shadowprice.backtest.served import gain_rows, limit_words
from shadowprice.backtest.summary import at_cap, missing, reported_rows
from shadowprice.formatting import counts_text, evenly, limited_table, share, signed, table

Summary = Mapping[str, Any]
_SHOWN = 12


def as_text(summary: Summary) -> str:
    """What `shadowprice replay` prints."""
    parts = [*_served(summary), table(_headline(summary), "<<"), _resources(summary)]
    if reported := reported_rows(summary):
        shown = evenly(amount for _, _, amount in reported[:_SHOWN])
        rows = [[name, kind, shown(amount)] for name, kind, amount in reported]
        parts.append(limited_table(["reported for", "", "amount"], rows, "<<>", _SHOWN))
    if caps := summary.get("caps"):
        shown = evenly(x[key] for x in caps[:_SHOWN] for key in ("cap", "most"))
        rows = [
            [x["resource"], f"{shown(x['cap'])} per {x['period']}", shown(x["most"]), at_cap(x)]
            for x in caps
        ]
        parts.append(
            limited_table(["capped", "cap", "most spent", "at the cap"], rows, "<>>>", _SHOWN)
        )
    if missed := summary["shortfalls"]:
        shown = evenly(x["by"] for x in missed[:_SHOWN])
        rows = [
            [x["name"], "short" if x["by"] < 0 else "over", shown(abs(x["by"]))] for x in missed
        ]
        parts.append(limited_table(["missed", "", "by"], rows, "<<>", _SHOWN))
    if "comparison" in summary:
        parts.append(_comparison(summary))
    if skipped := summary.get("skipped"):
        parts.append(table([[f"skipped {name}: {why}"] for name, why in skipped.items()], "<"))
    return "\n\n".join(parts)


def _served(summary: Summary) -> Iterator[str]:
    if not (served := summary.get("served")):
        return
    shown = evenly([summary["objective"], served["objective"]])
    part = "" if served["gain_share"] is None else f" ({served['gain_share']:+z.2%})"
    yield (
        f"Gain over what was served: {signed(shown, served['gain'])}{part}, "
        f"from {shown(served['objective'])} to {shown(summary['objective'])}.\n"
        + served["assumption"]
    )
    gains = gain_rows(served)
    shown = evenly(x for _, was, gain in gains[:_SHOWN] for x in (was, was + gain))
    rows = [
        [name or "(no resource)", shown(was), shown(was + gain), signed(shown, gain)]
        for name, was, gain in gains
    ]
    yield limited_table(
        ["reward by resource", "as served", "replayed", "gain"], rows, "<>>>", _SHOWN
    )
    shown = evenly(x["by"] for x in served["passed"][:_SHOWN])
    rows = [[x["resource"], limit_words(x), shown(x["by"])] for x in served["passed"]]
    if rows:
        yield limited_table(["the real run passed", "limit", "by"], rows, "<<>", _SHOWN)


def _headline(summary: Summary) -> Iterator[list[str]]:
    shards = summary["shards"]
    counts = counts_text(summary["counts"])
    shown = evenly(summary.get(key) for key in ("reward", "objective", "optimum"))
    yield ["policy", summary["policy"] + (f" on {shards} shards" if shards > 1 else "")]
    yield ["requests", f"{summary['requests']:,}" + (f" ({counts})" if counts else "")]
    yield ["reward", shown(summary["reward"])]
    if summary["objective"] != summary["reward"]:
        yield ["with penalties and objectives", shown(summary["objective"])]
    if "optimum" in summary:
        met = "" if summary["optimum_feasible"] else "; even hindsight cannot meet the constraints"
        met += "; it leaves out caps on users" * ("optimum_leaves_out" in summary)
        gap = f"within {max(summary['optimum_gap'], 1e-6):.4%}"
        yield ["best in hindsight", f"{shown(summary['optimum'])} ({gap}{met})"]
        earned = "" if summary["ratio"] is None else f" ({share(summary['ratio'])} earned)"
        yield ["behind the best by", shown(summary["regret"]) + earned]
        if "above_optimum" in summary:
            yield ["above the best", summary["above_optimum"]]
    if distance := summary["distance"]:
        yield ["constraints missed by", evenly([distance])(distance)]


def _resources(summary: Summary) -> str:
    spend = summary["spend"]
    budget = summary["budget"]
    prices = summary["prices"]
    used = {name: spend[name] / budget[name] if budget[name] else None for name in spend}
    names = sorted(prices, key=lambda name: -(used[name] or 0))
    shown = evenly(x[name] for name in names[:_SHOWN] for x in (spend, budget))
    price = evenly([max(abs(prices[name] or 0) for name in names[:_SHOWN])], 4)
    left = {x: None if budget[x] is None else max(budget[x] - spend[x], 0) for x in names}
    rows = [
        [x, shown(spend[x]), shown(budget[x]), share(used[x]), shown(left[x]), price(prices[x])]
        for x in names
    ]
    header = ["resource", "spend", "budget", "used", "unspent", "last price"]
    return limited_table(header, rows, "<>>>>>", _SHOWN)


def _comparison(summary: Summary) -> str:
    compared = summary["comparison"]
    shown = evenly(x["objective"] for x in compared)
    rows = [["policy", "runs", "earned", "deviation", "of the best", ""]]
    for x in compared:
        figures = shown(x["objective"]), shown(x["deviation"]), share(x["ratio"])
        rows.append([x["policy"], str(x["runs"]), *figures, missing(x["missed"])])
    return table(rows, "<>>>><")
