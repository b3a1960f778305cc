"""Terms from the problem's floors and its `objectives` and `constraints` tables."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import InputError
from shadowprice.algos.model.resource import Resource
from shadowprice.algos.objectives.infeasibility import contradiction
from shadowprice.algos.objectives.terms import (
    BALL,
    LOG,
    MINIMUM,
    PENALTY,
    POWER,
    RANGE,
    Terms,
    TermsBuilder,
)

# Every row of a mix holds every resource of the mix.
LARGEST_MIX = 1000
_NAMED_IN_ERROR = 8


def parse_terms(
    place: str,
    resources: Sequence[Resource],
    objectives: Sequence[Mapping[str, Any]],
    constraints: Sequence[Mapping[str, Any]],
) -> tuple[Terms, list[str]]:
    """The terms and a label for each row: floors first, then the tables in their order."""
    rows = _Rows(resources)
    _add_floors(rows)
    for what, tables, kinds in (
        ("objective", objectives, _OBJECTIVES),
        ("constraint", constraints, _CONSTRAINTS),
    ):
        for count, given in enumerate(_listed(place, f"{what}s", tables), 1):
            table = _Table(place, f"{what} {count}", given, kinds, rows)
            kinds[table.kind][0](table)
    terms = rows.builder.build()
    involved = contradiction(terms, np.array([resource.budget for resource in resources], float))
    if len(involved):
        names = list(dict.fromkeys(rows.labels[row] for row in involved))
        more = len(names) - _NAMED_IN_ERROR
        raise InputError(
            f"{place}: no spend between zero and the budgets meets "
            f"{' and '.join(names[:_NAMED_IN_ERROR])}{f' and {more} more' if more > 0 else ''}; "
            "loosen a constraint or raise a budget"
        )
    return terms, rows.labels


class _Rows:
    """The rows read so far."""

    def __init__(self, resources: Sequence[Resource]) -> None:
        self.resources = resources
        self.position = {resource.name: j for j, resource in enumerate(resources)}
        self.builder = TermsBuilder()
        self.labels: list[str] = []

    def name_each(self, title: str, chosen: Sequence[int]) -> None:
        self.labels.extend(f"{title} of {self.resources[j].name}" for j in chosen)


_Kinds = Mapping[str, tuple[Callable[["_Table"], None], tuple[str, ...], tuple[str, ...]]]


class _Table:
    """One objective or constraint, with readers for the sorts of value that it may hold."""

    def __init__(self, place: str, title: str, given: object, kinds: _Kinds, rows: _Rows) -> None:
        self.place = f"{place}: {title}"
        self.rows = rows
        if not isinstance(given, Mapping) or given.get("kind") is None:
            raise InputError(f"{self.place}: expected a table with a kind: {', '.join(kinds)}")
        self.kind = given["kind"]
        if not isinstance(self.kind, str) or self.kind not in kinds:
            raise validation.unknown(self.place, "kind", self.kind, kinds)
        _, required, optional = kinds[self.kind]
        validation.table(self.place, given, ("kind", "name", *required, *optional), required)
        self.keys = {key: value for key, value in given.items() if value is not None}
        self.title = self.keys.get("name", f"{self.kind} {title}")
        if not isinstance(self.title, str) or not self.title:
            raise self.error(f"name must be text and not empty, got {self.title!r}")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def positive(self, key: str, value: object) -> float:
        result = validation.number(self.place, key, value)
        if result <= 0:
            raise self.error(f"{key} must be more than 0, got {value}")
        return result

    def resource(self, name: object) -> int:
        if not isinstance(name, str) or name not in self.rows.position:
            raise validation.unknown(self.place, "resource", name, self.rows.position)
        return self.rows.position[name]

    def names(self, key: str) -> list[int]:
        """A list of resources, or all of them if the key is absent."""
        names = _listed(self.place, key, self.keys.get(key, list(self.rows.position)))
        chosen = [self.resource(name) for name in names]
        if not chosen or len(set(chosen)) < len(chosen):
            raise self.error(f"{key} must name at least one resource, and none twice")
        return chosen

    def numbers(self, key: str, value: object, least: float = -math.inf) -> dict[int, float]:
        """A table of numbers by resource."""
        if not isinstance(value, Mapping) or not value:
            raise self.error(f"{key} must be a table of resources and numbers, got {value!r}")
        return {
            self.resource(name): validation.number(self.place, f"{key} of {name}", number, least)
            for name, number in value.items()
        }

    def each(self, *keys: str) -> tuple[list[int], list[list[float]]]:
        """The resources, and for each key a positive number for each of them, by default 1.

        A key holds one number or a table by resource. Without `resources`, a table names them.
        """
        values = {key: self.keys.get(key, 1) for key in keys}
        tables = {k: self.numbers(k, v) for k, v in values.items() if isinstance(v, Mapping)}
        implied = tables and "resources" not in self.keys
        chosen = list(next(iter(tables.values()))) if implied else self.names("resources")
        columns = []
        for key, value in values.items():
            if key not in tables:
                columns.append([self.positive(key, value)] * len(chosen))
                continue
            if odd := set(chosen) ^ set(tables[key]):
                name = self.rows.resources[min(odd)].name
                raise self.error(f"{key} must cover just the term's resources; check {name!r}")
            names = (f"{key} of {self.rows.resources[j].name}" for j in chosen)
            columns.append(list(map(self.positive, names, (tables[key][j] for j in chosen))))
        return chosen, columns

    def bounds(self, least: float = -math.inf) -> tuple[float, float]:
        """`min` and `max`, of which one may be absent."""
        low, high = (
            validation.number(self.place, key, self.keys[key], least)
            if key in self.keys
            else absent
            for key, absent in (("min", -math.inf), ("max", math.inf))
        )
        if math.isinf(low) and math.isinf(high):
            raise self.error("give min, max or both")
        if low > high:
            raise self.error(f"min {low:g} is above max {high:g}")
        return low, high

    def add_each(self, kind: int, chosen: list[int], **settings: float | list[float]) -> None:
        """Add a row for the spend of each of these resources."""
        self.rows.builder.add(kind, [{j: 1.0} for j in chosen], **settings)
        self.rows.name_each(self.title, chosen)


def _listed(place: str, key: str, value: object) -> Sequence[Any]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise InputError(f"{place}: {key} must be a list, got {value!r}")
    return value


def _add_floors(rows: _Rows) -> None:
    floors = [(j, resource) for j, resource in enumerate(rows.resources) if resource.floor > 0]
    hard = {j: r for j, r in floors if r.penalty is None and r.quadratic_penalty is None}
    soft = {j: r for j, r in floors if j not in hard}
    for kind, chosen in ((RANGE, hard), (PENALTY, soft)):
        rows.builder.add(
            kind,
            [{j: 1.0} for j in chosen],
            low=[resource.floor for resource in chosen.values()],
            weight=[resource.penalty or 0.0 for resource in chosen.values()],
            quadratic=[resource.quadratic_penalty or 0.0 for resource in chosen.values()],
        )
        rows.name_each("floor", list(chosen))


def _add_log(table: _Table) -> None:
    chosen, (weight, scale) = table.each("weight", "scale")
    table.add_each(LOG, chosen, weight=weight, scale=scale)


def _add_power(table: _Table) -> None:
    chosen, (weight,) = table.each("weight")
    exponent = table.positive("exponent", table.keys["exponent"])
    if exponent >= 1:
        raise table.error(f"exponent must be less than 1, got {exponent:g}")
    # The slope at zero is infinite, so learners get the slope at a very small spend.
    small = [
        resource.budget * 1e-6 if 0 < resource.budget < math.inf else 10.0**-resource.decimals
        for resource in (table.rows.resources[j] for j in chosen)
    ]
    table.add_each(POWER, chosen, weight=weight, exponent=exponent, scale=small)


def _add_max_min(table: _Table) -> None:
    chosen, (targets,) = table.each("targets")
    weight = table.positive("weight", table.keys.get("weight", 1))
    rows = [{j: 1 / target} for j, target in zip(chosen, targets, strict=True)]
    table.rows.builder.add(MINIMUM, rows, weight=weight)
    table.rows.name_each(table.title, chosen)


def _add_mix(table: _Table) -> None:
    shares = table.numbers("shares", table.keys["shares"], 0)
    total = sum(shares.values())
    if not 2 <= len(shares) <= LARGEST_MIX:
        raise table.error(f"shares must name from 2 to {LARGEST_MIX} resources, got {len(shares)}")
    if abs(total - 1) > 1e-3 + 1e-12:
        raise table.error(f"shares must add up to 1, got {total:g}")
    linear, quadratic = (
        validation.number(table.place, key, table.keys.get(key, 0), 0)
        for key in ("penalty", "quadratic_penalty")
    )
    if not linear and not quadratic:
        raise table.error("give a penalty or a quadratic_penalty of more than 0")
    rows = [{k: (k == j) - share / total for k in shares} for j, share in shares.items()]
    table.rows.builder.add(PENALTY, rows, low=0, high=0, weight=linear, quadratic=quadratic)
    table.rows.name_each(table.title, list(shares))


def _add_planes(table: _Table) -> None:
    rows = []
    constants = []
    for count, plane in enumerate(_listed(table.place, "planes", table.keys["planes"]), 1):
        place = f"{table.place}: plane {count}"
        validation.table(place, plane, ("coefficients", "constant"))
        given = plane.get("coefficients")
        flat = given is None or given == {}
        rows.append({} if flat else table.numbers(f"plane {count}: coefficients", given))
        constants.append(validation.number(place, "constant", plane.get("constant", 0)))
        table.rows.labels.append(f"plane {count} of {table.title}")
    if not rows:
        raise table.error("planes must hold at least one plane")
    weight = table.positive("weight", table.keys.get("weight", 1))
    table.rows.builder.add(MINIMUM, rows, weight=weight, offset=constants)


def _add_range(table: _Table) -> None:
    low, high = table.bounds()
    table.add_each(RANGE, table.names("resources"), low=low, high=high)


def _add_linear(table: _Table) -> None:
    low, high = table.bounds()
    row = table.numbers("coefficients", table.keys["coefficients"])
    table.rows.builder.add(RANGE, [row], low=low, high=high)
    table.rows.labels.append(table.title)


def _add_share(table: _Table) -> None:
    part = set(table.names("resources"))
    whole = table.names("of")
    if outside := part - set(whole):
        raise table.error(f"of must include {table.rows.resources[min(outside)].name!r}")
    for key, share, side in zip(("min", "max"), table.bounds(0), ("low", "high"), strict=True):
        if math.isinf(share):
            continue
        if share > 1:
            raise table.error(f"{key} is a share and must be 1 or less, got {share:g}")
        table.rows.builder.add(RANGE, [{j: (j in part) - share for j in whole}], **{side: 0.0})
        table.rows.labels.append(f"{key} of {table.title}")


def _add_ball(table: _Table) -> None:
    center = table.numbers("center", table.keys["center"])
    radius = table.positive("radius", table.keys["radius"])
    table.add_each(BALL, list(center), offset=[-x for x in center.values()], radius=radius)


# For each kind: what adds its rows, the keys it requires, and the keys it allows.
_OBJECTIVES: _Kinds = {
    "log": (_add_log, (), ("resources", "weight", "scale")),
    "power": (_add_power, ("exponent",), ("resources", "weight")),
    "max-min": (_add_max_min, (), ("resources", "weight", "targets")),
    "mix": (_add_mix, ("shares",), ("penalty", "quadratic_penalty")),
    "planes": (_add_planes, ("planes",), ("weight",)),
}
_CONSTRAINTS: _Kinds = {
    "range": (_add_range, (), ("resources", "min", "max")),
    "linear": (_add_linear, ("coefficients",), ("min", "max")),
    "share": (_add_share, ("resources",), ("of", "min", "max")),
    "ball": (_add_ball, ("center", "radius"), ()),
}
