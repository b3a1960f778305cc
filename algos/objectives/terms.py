"""Concave objectives and convex sets of the total spend, as flat arrays.

Each term lives on rows z = A·spend of its own, and rows are grouped in blocks. The objective is a
sum over blocks and the set a product over blocks, so every oracle works on one block at a time.
Only a ball and a minimum have more than one row.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, Indices, Ints, Records, sums
from shadowprice.algos.base.batch import offsets
from shadowprice.algos.base.jit import kernel

RANGE = 0  # low <= z <= high
BALL = 1  # |z + offset| <= radius
PENALTY = 2  # -weight·d - quadratic·d², where d is the distance from z to [low, high]
LOG = 3  # weight·log(1 + z / scale)
POWER = 4  # weight·z^exponent; below z = scale, `slopes` rises no further
MINIMUM = 5  # weight·min(z + offset)

_DEFAULTS = {
    "low": -math.inf,
    "high": math.inf,
    "weight": 0.0,
    "quadratic": 0.0,
    "scale": 1.0,
    "exponent": 1.0,
    "offset": 0.0,
    "radius": 0.0,
}
ROW = np.dtype(
    [*((name, "f8") for name in _DEFAULTS), ("block", "i8"), ("hard", "?"), ("joint", "?")],
    align=True,
)


class Terms(NamedTuple):
    """The matrix A in compressed sparse row form, its blocks, and each row's parameters."""

    row_start: Ints
    row_resource: Indices
    row_weight: Floats
    block_start: Ints
    block_kind: Ints
    row: Records

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.row)

    @property
    def row_kind(self) -> Ints:
        """The kind of each row's block."""
        return np.repeat(self.block_kind, np.diff(self.block_start))

    @property
    def entry_row(self) -> Ints:
        """The row of each entry of A."""
        return np.repeat(np.arange(self.size), np.diff(self.row_start))

    def lift(self, spend: Floats) -> Floats:
        """z = A·spend."""
        z = np.zeros(self.size)
        _lift(self, np.asarray(spend, np.float64), z)
        return z

    def costs(self, row_prices: Floats, resources: int) -> Floats:
        """Aᵀ·row_prices: what the rows' prices add to the price of each resource."""
        result = np.zeros(resources)
        _add_costs(self, np.asarray(row_prices, np.float64), result)
        return result

    def box(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest z of each row when least <= spend <= most."""
        if not self.size:
            return np.zeros(0), np.zeros(0)
        ends = self.row_weight * np.stack([least[self.row_resource], most[self.row_resource]])
        rows = self.entry_row
        return sums(rows, ends.min(axis=0), self.size), sums(rows, ends.max(axis=0), self.size)

    def value(self, spend: Floats) -> float:
        """The sum of the soft terms."""
        return self.lifted_value(self.lift(spend))

    def lifted_value(self, z: Floats) -> float:
        """The sum of the soft terms, given the rows."""
        if not self.size:
            return 0.0
        firsts = self.block_start[:-1]
        least = np.minimum.reduceat(self.row["weight"] * (z + self.row["offset"]), firsts)
        separate = row_values(self.row_kind, self.row, z)
        return float(separate.sum() + least[self.block_kind == MINIMUM].sum())

    def violation(self, spend: Floats) -> Floats:
        """Each row's z less its projection on the set: negative if short, and 0 for soft rows."""
        if not self.size:
            return np.zeros(0)
        z = self.lift(spend)
        row = self.row
        kind = self.row_kind
        result = np.where(kind == RANGE, z - np.clip(z, row["low"], row["high"]), 0.0)
        away = z + row["offset"]
        length = self.block_length(away)
        outside = (kind == BALL) & (length > row["radius"])
        result[outside] = away[outside] * (1 - row["radius"][outside] / length[outside])
        return result

    def widened(self, slack: Floats) -> "Terms":
        """The same terms with a set that lets each hard row stray by its slack."""
        row = self.row.copy()
        kind = self.row_kind
        row["low"] -= np.where(kind == RANGE, slack, 0.0)
        row["high"] += np.where(kind == RANGE, slack, 0.0)
        row["radius"] += np.where(kind == BALL, self.block_length(slack), 0.0)
        return self._replace(row=row)

    def select(self, rows: Flags) -> "Terms":
        """The terms on these rows, which make up whole blocks."""
        entries = rows[self.entry_row]
        blocks = rows[self.block_start[:-1]]
        row = self.row[rows]
        sizes = np.diff(self.block_start)[blocks]
        row["block"] = np.repeat(np.arange(len(sizes)), sizes)
        return Terms(
            offsets(np.diff(self.row_start)[rows]),
            self.row_resource[entries],
            self.row_weight[entries],
            offsets(sizes),
            self.block_kind[blocks],
            row,
        )

    def unsigned(self) -> "Terms":
        """The same terms with |A| for A, which turns sizes of spend into sizes of z and back."""
        return self._replace(row_weight=np.abs(self.row_weight))

    def block_length(self, values: Floats) -> Floats:
        """For each row, the Euclidean length of the values in its block."""
        return np.repeat(
            np.sqrt(np.add.reduceat(values**2, self.block_start[:-1])), np.diff(self.block_start)
        )

    def block_max(self, values: Floats) -> Floats:
        """For each row, the largest of the values in its block."""
        if len(self.block_kind) == self.size:
            return values
        largest = np.maximum.reduceat(values, self.block_start[:-1])
        return np.repeat(largest, np.diff(self.block_start))


@kernel
def _lift(terms: Terms, spend: Floats, out: Floats) -> None:
    for r in range(len(out)):
        for e in range(terms.row_start[r], terms.row_start[r + 1]):
            out[r] += terms.row_weight[e] * spend[terms.row_resource[e]]


@kernel
def _add_costs(terms: Terms, row_prices: Floats, out: Floats) -> None:
    for r in range(len(terms.row)):
        for e in range(terms.row_start[r], terms.row_start[r + 1]):
            out[terms.row_resource[e]] += terms.row_weight[e] * row_prices[r]


def row_values(kind: Ints, row: Records, z: Floats) -> Floats:
    """The terms that stand on one row, and 0 for other rows. The last axis of z runs over rows."""
    result = np.zeros(z.shape)
    at = kind == PENALTY
    distance = np.abs(z[..., at] - np.clip(z[..., at], row["low"][at], row["high"][at]))
    result[..., at] = -(row["weight"][at] + row["quadratic"][at] * distance) * distance
    at = kind == LOG
    result[..., at] = row["weight"][at] * np.log1p(z[..., at] / row["scale"][at])
    at = kind == POWER
    result[..., at] = row["weight"][at] * np.maximum(z[..., at], 0.0) ** row["exponent"][at]
    return result


class TermsBuilder:
    """Collects rows. With none added it builds the terms of a plain packing problem."""

    def __init__(self) -> None:
        self._counts: list[int] = []
        self._resources: list[int] = []
        self._weights: list[float] = []
        self._block_sizes: list[int] = []
        self._block_kinds: list[int] = []
        self._rows = [np.zeros(0, ROW)]

    def add(self, kind: int, rows: list[dict[int, float]], **settings: float | list[float]) -> None:
        """Add rows of A, as weights by resource. A setting is one number, or one for each row."""
        for weights in rows:
            entries = {resource: weight for resource, weight in weights.items() if weight}
            self._counts.append(len(entries))
            self._resources.extend(entries)
            self._weights.extend(entries.values())
        records = np.zeros(len(rows), ROW)
        for name, value in (_DEFAULTS | settings).items():
            records[name] = value
        records["hard"] = kind in (RANGE, BALL)
        records["joint"] = joint = kind in (BALL, MINIMUM)
        sizes = [len(rows)] if joint else [1] * len(rows)
        self._block_sizes.extend(sizes)
        self._block_kinds.extend([kind] * len(sizes))
        self._rows.append(records)

    def build(self) -> Terms:
        """The rows added so far."""
        sizes = np.array(self._block_sizes, np.int64)
        row = np.concatenate(self._rows, dtype=ROW)
        row["block"] = np.repeat(np.arange(len(sizes)), sizes)
        return Terms(
            offsets(np.array(self._counts, np.int64)),
            np.array(self._resources, np.int32),
            np.array(self._weights, np.float64),
            offsets(sizes),
            np.array(self._block_kinds, np.int64),
            row,
        )
