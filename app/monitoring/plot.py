"""Line charts over time, laid out for inline SVG. A server should not wait for matplotlib."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.model.periods import DAY_S
from shadowprice.formatting import figure
from shadowprice.monitoring.wording import moment

# The drawing area, in a view box of 540 by 240.
_ACROSS = 62.0, 500.0
_UP = 215.0, 10.0
_TICKS = 4
_STEPS_S = [60.0 * minutes for minutes in (1, 2, 5, 15, 30, 60, 180, 360, 720)]


class Line(NamedTuple):
    """Values at times. NaN is no value."""

    label: str
    style: str  # main, plan, projected or floor
    times: Floats
    values: Floats


class Tick(NamedTuple):
    """A label, and its place along an axis."""

    at: float
    text: str


class Path(NamedTuple):
    """A line as it is drawn."""

    label: str
    style: str
    points: str


class Plot(NamedTuple):
    """In the coordinates of the view box."""

    paths: list[Path]
    across: list[Tick]
    up: list[Tick]
    left: float = _ACROSS[0]
    right: float = _ACROSS[1]


def plot(lines: Sequence[Line], zone: tzinfo) -> Plot | None:
    """None if the first line has under two points."""
    lines = [_known(line) for line in lines]
    if len(lines[0].times) < 2:
        return None
    lines = [line for line in lines if len(line.times) > 1]
    times = np.concatenate([line.times for line in lines])
    span = np.array([times.min(), times.max()])
    levels = _levels(np.concatenate([line.values for line in lines]))

    paths = []
    for line in lines:
        xs = _scaled(line.times, span, _ACROSS)
        ys = _scaled(line.values, levels, _UP)
        points = " ".join(f"{x},{y}" for x, y in zip(xs, ys, strict=True))
        paths.append(Path(line.label, line.style, points))
    marks = _round_times(span, zone)
    return Plot(
        paths,
        across=list(map(Tick, _scaled(marks, span, _ACROSS), (_label(x, zone) for x in marks))),
        up=list(map(Tick, _scaled(levels, levels, _UP), map(figure, levels.tolist()))),
    )


def _scaled(values: Floats, span: Floats, onto: tuple[float, float]) -> list[float]:
    return [round(float(each), 1) for each in np.interp(values, span[[0, -1]], onto)]


def _round_times(span: Floats, zone: tzinfo) -> Floats:
    """A few whole minutes, hours or days of a zone, within a span."""
    least = (span[1] - span[0]) / _TICKS
    step = next((each for each in _STEPS_S if each >= least), DAY_S * math.ceil(least / DAY_S))
    offset = datetime.fromtimestamp(span[0], zone).utcoffset() or timedelta()
    unit = min(step, DAY_S)
    first = math.ceil((span[0] + offset.total_seconds()) / unit) * unit - offset.total_seconds()
    return np.arange(first, span[1] + 1, step, dtype=np.float64)


def _label(time: float, zone: tzinfo) -> str:
    return moment(time, zone).removesuffix(" 00:00")


def _known(line: Line) -> Line:
    known = np.isfinite(line.values) & np.isfinite(line.times)
    return line._replace(times=line.times[known], values=line.values[known])


def _levels(values: Floats) -> Floats:
    """Round numbers that cover the values and zero."""
    low = min(values.min(), 0.0)
    high = max(values.max(), 0.0) if values.any() else 1.0
    least = (high - low) / (_TICKS + 1)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= least)
    return step * np.arange(math.floor(low / step), math.ceil(high / step) + 1, dtype=np.float64)
