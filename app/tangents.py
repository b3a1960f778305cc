"""Bring an objective or a set of your own, as tangent planes at points that you choose.

The results are plain tables, so a problem that holds them can be stored and sent to shards. They
are exact at the points, and generous between them: more points make them closer.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.errors import InputError

Function = Callable[[Floats], float]
Gradient = Callable[[Floats], ArrayLike]

_STEP = 1e-6
_TOLERANCE = 1e-5


def tangent_objective(
    resources: Sequence[str],
    function: Function,
    points: ArrayLike,
    gradient: Gradient | None = None,
) -> dict[str, Any]:
    """An objective that is the least of a concave function's tangent planes.

    Args:
        resources: The names of those whose total spends the function takes.
        function: From an array of those spends to its value.
        points: The spends at which to take tangents.
        gradient: Without it, slopes come from finite differences, so keep the points off any kinks.

    Returns:
        A table for a problem's `objectives`.

    Raises:
        InputError: The points or the values are malformed, or the function is not concave.

    >>> tangent_objective(["a"], lambda x: -x[0] ** 2, [[1.0]], lambda x: -2 * x)
    {'kind': 'planes', 'planes': [{'coefficients': {'a': -2.0}, 'constant': 1.0}]}
    """
    planes = _tangents("tangent_objective", resources, function, points, gradient, concave=True)
    return {
        "kind": "planes",
        "planes": [{"coefficients": slope, "constant": constant} for slope, constant in planes],
    }


def tangent_constraints(
    resources: Sequence[str],
    function: Function,
    points: ArrayLike,
    gradient: Gradient | None = None,
) -> list[dict[str, Any]]:
    """Linear constraints that enclose the set function(spend) <= 0, for a convex function.

    Args:
        resources: The names of those whose total spends the function takes.
        function: From an array of those spends to its value.
        points: The spends at which to take tangents. Those on the boundary give the tightest.
        gradient: Without it, slopes come from finite differences.

    Returns:
        Tables for a problem's `constraints`.

    Raises:
        InputError: The points or the values are malformed, or the function is not convex.

    >>> tangent_constraints(["a"], lambda x: x[0] ** 2 - 4, [[2.0]], lambda x: 2 * x)
    [{'kind': 'linear', 'coefficients': {'a': 4.0}, 'max': 8.0}]
    """
    planes = _tangents("tangent_constraints", resources, function, points, gradient, concave=False)
    return [
        {"kind": "linear", "coefficients": slope, "max": -constant} for slope, constant in planes
    ]


def _tangents(
    place: str,
    resources: Sequence[str],
    function: Function,
    points: ArrayLike,
    gradient: Gradient | None,
    concave: bool,
) -> list[tuple[dict[str, float], float]]:
    spends = _spends(place, resources, points)
    values = np.array([_evaluate(place, "function", function, spend, ()) for spend in spends])
    if gradient is None:
        largest = spends.max(axis=0)
        sizes = np.where(largest > 0, largest, 1.0)
        slopes = np.array([_differences(place, function, spend, sizes) for spend in spends])
    else:
        slopes = np.array([_evaluate(place, "gradient", gradient, x, x.shape) for x in spends])
    for spend, value, slope in zip(spends, values, slopes, strict=True):
        above = value + (spends - spend) @ slope - values
        noise = _TOLERANCE * (np.abs(spends - spend) @ np.abs(slope) + np.ptp(values))
        wrong = (-above if concave else above) > noise + 1e-9 * np.abs(values).max()
        if wrong.any():
            raise InputError(
                f"{place}: the function is not {'concave' if concave else 'convex'}, or its "
                f"gradient is wrong: the tangent at {spend.tolist()} passes "
                f"{'below' if concave else 'above'} it at {spends[wrong][0].tolist()}"
            )
    return [
        (dict(zip(resources, slope.tolist(), strict=True)), float(value - slope @ spend))
        for spend, value, slope in zip(spends, values, slopes, strict=True)
    ]


def _spends(place: str, resources: Sequence[str], points: ArrayLike) -> Floats:
    if isinstance(resources, str) or not 0 < len(resources) == len(set(resources)):
        raise InputError(f"{place}: resources must be a list of names, with none twice")
    shape = f"{place}: points must be a list of points, each with {len(resources)} numbers"
    try:
        spends = np.array(points, np.float64)
    except (TypeError, ValueError):
        raise InputError(shape) from None
    if spends.ndim != 2 or spends.shape[1] != len(resources) or not len(spends):
        raise InputError(shape)
    if not (np.isfinite(spends) & (spends >= 0)).all():
        raise InputError(f"{place}: points are spends, and must be finite and 0 or more")
    return spends


def _evaluate(
    place: str, what: str, function: Function | Gradient, spend: Floats, shape: tuple[int, ...]
) -> Floats:
    result = np.array(function(spend.copy()), np.float64)
    if result.shape != shape or not np.isfinite(result).all():
        wanted = f"{shape[0]} finite numbers" if shape else "one finite number"
        raise InputError(
            f"{place}: the {what} must give {wanted} at {spend.tolist()}, got {result.tolist()}"
        )
    return result


def _differences(place: str, function: Function, spend: Floats, sizes: Floats) -> Floats:
    """Central differences, but one-sided at zero: the function need not take a negative spend."""
    slope = np.empty(len(spend))
    for j, step in enumerate(_STEP * np.where(spend > 0, spend, sizes)):
        before = spend.copy()
        after = spend.copy()
        before[j] = max(spend[j] - step, 0.0)
        after[j] = spend[j] + step
        low, high = (_evaluate(place, "function", function, x, ()) for x in (before, after))
        slope[j] = (high - low) / (after[j] - before[j])
    return slope
