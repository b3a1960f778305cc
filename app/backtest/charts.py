"""The report's charts, as SVG.

No name of the user's is drawn. The page lists them beside `COLOURS`, where they are escaped, wrap,
and have the browser's fonts.
"""

import base64
import io
from collections.abc import Callable, Sequence
from datetime import date, tzinfo
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shadowprice.algos.base.arrays import Floats
from shadowprice.backtest.caps import WindowSpend
from shadowprice.backtest.page import COLOURS, OTHERS
from shadowprice.backtest.time_series import TimeSeries
from shadowprice.formatting import figure

_INK = "#172033"
_MUTED = "#5b6577"
_BAND = "#dfe5ee"
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "shadowprice",  # so that the same run gives the same page
    "font.sans-serif": ["Helvetica Neue", "Arial", "DejaVu Sans"],
    "font.size": 9.5,
    "axes.edgecolor": "#c5ccd8",
    "axes.labelcolor": _MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": "#edf0f5",
    "xtick.color": _MUTED,
    "ytick.color": _MUTED,
    "ytick.left": False,
    "lines.linewidth": 1.5,
}
_LAST_DATE = 1e11  # seconds, safely before the last year that has a date
_WIDE_RANGE = 50
_MOST_BARS = 100
_DATES: Any = dates  # it has no annotations


def drawn(draw: Callable[..., None], *arguments: Any) -> str:
    """One of the charts below as a data URL, whatever matplotlib settings the caller has."""
    with matplotlib.style.context(["default", _STYLE]):
        chart = Figure((5.4, 2.8), layout="constrained")
        image = io.BytesIO()
        draw(chart.add_subplot(), *arguments)
        chart.savefig(image, format="svg", metadata=dict.fromkeys(("Creator", "Date")))
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def spend(axes: Axes, series: TimeSeries, shown: Sequence[int], zone: tzinfo) -> None:
    """The shown resources' spend and even pace, over a band of all that have a budget."""
    x = _along(axes, series, zone)
    _band(axes, x, series.used[:, np.isfinite(series.used[-1])])
    even_paces = series.even_pace[:, shown].T
    planned = even_paces[np.isfinite(even_paces[:, -1])]
    shared = len(np.unique(planned, axis=0)) == 1
    for at, even_pace, colour in zip(shown, even_paces, COLOURS, strict=False):
        axes.plot(x, series.used[:, at], color=colour)
        axes.plot(
            x, even_pace, color=_INK if shared else colour, dashes=(4, 3), linewidth=1, zorder=3
        )
    axes.set_ylim(0, 1.03)
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))


def prices(
    axes: Axes, series: TimeSeries, shown: Sequence[int], zone: tzinfo, best: Floats | None
) -> None:
    """The shown resources' prices and their `best` ones, over a band of all that had a price."""
    x = _along(axes, series, zone)
    lines = series.prices[:, shown]
    _band(axes, x, series.prices[:, (np.abs(series.prices) > 0).any(axis=0)])
    for at, colour in zip(shown, COLOURS, strict=False):
        axes.plot(x, series.prices[:, at], color=colour, marker="." if len(x) < 10 else "")
        if best is not None:
            axes.plot(x[-1:], [best[at]], "D", color=colour, mec="white", clip_on=False, zorder=4)
    sizes = [np.median(line[line > 0]) for line in np.abs(lines.T) if (line > 0).any()]
    if sizes and max(sizes) > _WIDE_RANGE * min(sizes):
        # Resources in different units would otherwise lie flat on the axis.
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(sizes))))
    if not (series.prices < 0).any():
        axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(_number)


def by_day(axes: Axes, own: WindowSpend, shown: Sequence[int], all_of: list[WindowSpend]) -> None:
    """Stacked spend, on a scale that suits all of several such charts."""
    days = own.keys
    rest = np.delete(own.spend, shown, axis=1).sum(axis=1)
    layers = [*own.spend[:, shown].T, rest]
    below = np.zeros(len(days))
    span = _along_days(axes, all_of)
    for layer, colour in zip(layers, [*COLOURS[: len(shown)], OTHERS], strict=True):
        if span < _MOST_BARS:
            axes.bar(days, layer, bottom=below, color=colour)
        else:
            axes.vlines(days, below, below + layer, colour)
        below = below + layer
    tallest = max(each.spend.sum(axis=1).max(initial=0) for each in all_of)
    axes.set_ylim(0, 1.04 * tallest or 1)
    axes.yaxis.set_major_formatter(_number)


def shares_by_day(
    axes: Axes, own: WindowSpend, shown: Sequence[int], all_of: list[WindowSpend]
) -> None:
    """As `by_day`, with a line for each shown resource's share of its own total."""

    def shares(spend: Floats) -> Floats:
        totals = spend[:, shown].sum(axis=0)
        return spend[:, shown] / np.where(totals > 0, totals, 1)

    _along_days(axes, all_of)
    for line, colour in zip(shares(own.spend).T, COLOURS, strict=False):
        axes.plot(own.keys, line, color=colour, marker=".")
    axes.set_ylim(0, 1.04 * max(shares(each.spend).max(initial=0) for each in all_of))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))


def _along_days(axes: Axes, all_of: list[WindowSpend]) -> int:
    """Set the horizontal axis to days, and give their span."""
    days = np.concatenate([each.keys for each in all_of])
    span = int(np.ptp(days))
    layout = "%b %Y" if span > 300 else "%b"

    def label(ordinal: float, _position: float) -> str:
        day = date.fromordinal(max(round(ordinal), 1))
        return f"{day.day} {day:{layout}}"

    axes.set_xlim(days.min() - 0.6, days.max() + 0.6)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(label)
    return span


def fullness(axes: Axes, used: Floats) -> None:
    """How many budgets ended how full."""
    axes.hist(np.clip(used, 0, 1), 20, range=(0, 1), color=COLOURS[0], rwidth=0.88)
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    _count_budgets(axes, "share of the budget spent")


def worth(axes: Axes, positive: Floats) -> None:
    """How many budgets have what price."""
    low = 0.95 * positive.min()
    high = 1.05 * positive.max()
    wide = high > _WIDE_RANGE * low
    edges = np.geomspace(low, high, 21) if wide else np.linspace(low, high, 21)
    axes.hist(positive, edges.tolist(), color=COLOURS[0], rwidth=0.88)
    if wide:
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.xaxis.set_major_formatter(_number)
    _count_budgets(axes, "reward for one more unit")


def _count_budgets(axes: Axes, label: str) -> None:
    axes.set(xlabel=label, ylabel="budgets")
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(_number)


def _along(axes: Axes, series: TimeSeries, zone: tzinfo) -> Floats:
    """Set the horizontal axis to time if that runs forward, and else to requests."""
    time = series.time
    if 0 <= time[0] < time[-1] - 1 < _LAST_DATE and (np.diff(time) >= 0).all():
        locator = _DATES.AutoDateLocator(zone, minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(_DATES.ConciseDateFormatter(locator, zone))
        axes.set_xlabel(f"time ({zone})")
        x = time / 86_400 + float(_DATES.date2num(np.datetime64("1970-01-01")))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        axes.xaxis.set_major_formatter(_number)
        axes.set_xlabel("requests")
        x = series.requests
    axes.set_xlim(x[0], x[-1])
    return x


def _band(axes: Axes, x: Floats, values: Floats) -> None:
    known = np.isfinite(values).any(axis=1)
    if values.shape[1] > len(COLOURS):
        low, high = np.nanpercentile(values[known], (10, 90), axis=1)
        axes.fill_between(x[known], low, high, color=_BAND, linewidth=0)


def _number(value: float, _position: float) -> str:
    return figure(value)
