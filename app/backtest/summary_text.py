"""A replay's summary for a terminal. It lists only the largest of each thing."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from shadowprice.backtest.served import gain_rows, limit_words
from shadowprice.backtest.summary import Reported, at_cap, missing, reported_rows
from shadowprice.backtest.what_if import shifts, targets
from shadowprice.formatting import counts_text, evenly, limited_table, share, signed, table

Summary = Mapping[str, Any]
_SHOWN = 12


def as_text(summary: Summary) -> str:
    """What `shadowprice replay` prints."""
    parts = []
    if served := summary.get("served"):
        parts += [_gain(summary), _gains_by_resource(served)]
        if served["passed"]:
            parts.append(_passed(served["passed"]))
    parts += [table(_headline(summary), "<<"), _resources(summary)]
    if reported := reported_rows(summary):
        parts.append(_reported(reported))
    if caps := summary.get("caps"):
        parts.append(_caps(caps))
    if missed := summary["shortfalls"]:
        parts.append(_missed(missed))
    if "comparison" in summary:
        parts.append(_comparison(summary))
    if skipped := summary.get("skipped"):
        parts.append(table([[f"skipped {name}: {why}"] for name, why in skipped.items()], "<"))
    if "what_if" in summary:
        parts += _what_if(summary)
    return "\n\n".join(parts)


def _what_if(summary: Summary) -> Iterator[str]:
    other = summary["what_if"]
    shown = evenly([summary["objective"], other["objective"]])
    part = "" if other["gain_share"] is None else f" ({other['gain_share']:+z.2%})"
    totals = f"from {shown(summary['objective'])} to {shown(other['objective'])}"
    gain = f"{signed(shown, other['gain'])}{part}"
    yield table([[f"What if {other['problem']}: {gain}, {totals}."]], "<")
    if changed := shifts(summary):
        shown = evenly(figure for x in changed[:_SHOWN] for figure in (x.reward, x.other_reward))
        spent = evenly(figure for x in changed[:_SHOWN] for figure in (x.spend, x.other_spend))
        rows = [
            [
                x.resource,
                *map(spent, (x.spend, x.other_spend)),
                *map(shown, (x.reward, x.other_reward)),
                signed(shown, x.gain),
            ]
            for x in changed
        ]
        header = ["who gains and loses", "spend", "what if", "reward", "what if", "gain"]
        yield limited_table(header, rows, "<>>>>>", _SHOWN)
    if missed := targets(summary):
        shown = evenly(by for x in missed[:_SHOWN] for by in (x.by, x.other_by))
        rows = [[x.name, shown(abs(x.by)), shown(abs(x.other_by)), x.verdict] for x in missed]
        yield limited_table(["target", "missed by", "what if", ""], rows, "<>><", _SHOWN)


def _gain(summary: Summary) -> str:
    served = summary["served"]
    shown = evenly([summary["objective"], served["objective"]])
    part = "" if served["gain_share"] is None else f" ({served['gain_share']:+z.2%})"
    return (
        f"Gain over what was served: {signed(shown, served['gain'])}{part}, "
        f"from {shown(served['objective'])} to {shown(summary['objective'])}.\n"
        f"{served['assumption']}"
    )


def _gains_by_resource(served: Summary) -> str:
    gains = gain_rows(served)
    shown = evenly(reward for x in gains[:_SHOWN] for reward in (x.served, x.replayed))
    rows = [
        [x.resource or "(no resource)", shown(x.served), shown(x.replayed), signed(shown, x.gain)]
        for x in gains
    ]
    header = ["reward by resource", "as served", "replayed", "gain"]
    return limited_table(header, rows, "<>>>", _SHOWN)


def _passed(passed: Sequence[Summary]) -> str:
    shown = evenly(x["by"] for x in passed[:_SHOWN])
    rows = [[x["resource"], limit_words(x), shown(x["by"])] for x in passed]
    return limited_table(["the real run passed", "limit", "by"], rows, "<<>", _SHOWN)


def _reported(reported: Sequence[Reported]) -> str:
    shown = evenly(x.amount for x in reported[:_SHOWN])
    rows = [[x.resource, x.kind, shown(x.amount)] for x in reported]
    return limited_table(["reported for", "", "amount"], rows, "<<>", _SHOWN)


def _caps(caps: Sequence[Summary]) -> str:
    shown = evenly(x[key] for x in caps[:_SHOWN] for key in ("cap", "most"))
    rows = [
        [x["resource"], f"{shown(x['cap'])} per {x['period']}", shown(x["most"]), at_cap(x)]
        for x in caps
    ]
    header = ["capped", "cap", "most spent", "at the cap"]
    if "worth" in caps[0]:
        header.append("one more unit earns")
        worth = evenly((x["worth"] for x in caps[:_SHOWN]), 3)
        rows = [[*row, worth(x["worth"])] for row, x in zip(rows, caps, strict=True)]
    return limited_table(header, rows, "<".ljust(len(header), ">"), _SHOWN)


def _missed(missed: Sequence[Summary]) -> str:
    shown = evenly(x["by"] for x in missed[:_SHOWN])
    rows = [[x["name"], "short" if x["by"] < 0 else "over", shown(abs(x["by"]))] for x in missed]
    return limited_table(["missed", "", "by"], rows, "<<>", _SHOWN)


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
        notes = [f"within {max(summary['optimum_gap'], 1e-6):.4%}"]
        if not summary["optimum_feasible"]:
            notes.append("even hindsight cannot meet the constraints")
        if "optimum_leaves_out" in summary:
            notes.append("it leaves out caps on users")
        yield ["best in hindsight", f"{shown(summary['optimum'])} ({'; '.join(notes)})"]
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
