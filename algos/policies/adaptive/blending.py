"""Taking up a plan: each price moves toward the plan's by the evidence on both sides."""

import numpy as np

from shadowprice.algos.base.arrays import Floats, Records, quotient
from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.policies.adaptive import constraint_prices
from shadowprice.algos.policies.adaptive.descent import surprise
from shadowprice.algos.policies.adaptive.state import State

_MODEL_USES = 1.5  # that the model of rewards is as good as
_DESCENT_MEMORY = 0.5  # times √span: the uses that a tracked price is as good as
_ROW_OFFERS = 20.0  # that a row's first price is as good as
_RESTART_FORGOTTEN = (
    0.2  # a row goes without plans while its restart lies past this share of the job
)


def take_up(state: State, solved: Arrays) -> None:
    """Move the prices toward a plan's, and go by its rates."""
    cells = state.cells
    tracks = state.tracks
    for table, fields in ((state.rates, solved["rates"]), (state.job, solved["job"])):
        for key, value in fields.items():
            table[key] = value
    weight = 1.0 * (solved["uses"] > 0)
    if state.rules[0]["evidence"]:
        weight = plan_weight(solved["uses"], cells["total"] > 0, tracks)
        weight /= doubt(solved["price"] - cells["price"], tracks)
    weight = np.where(solved["uses"] > 0, weight, lapsed_weight(solved["job"]["trust"], tracks))
    cells["price"] += weight * (solved["price"] - cells["price"])
    cells["lowest"] = np.minimum(cells["lowest"], cells["price"])
    cells["due"] = 0
    tracks["scarcity"] = 0
    tracks["plan_weight"] = np.maximum(tracks["plan_weight"], weight)
    if len(state.rows):
        _take_up_rows(state, solved)


def plan_weight(uses: Floats, offered: Floats, tracks: Records) -> Floats:
    """uses / (uses + 1.5 + √span / 2), for a plan's price that rests on so many uses.

    A resource that was never offered has no evidence of its own.
    """
    own = (_MODEL_USES + _DESCENT_MEMORY * np.sqrt(tracks["span"])) * offered
    return quotient(uses, uses + own)


def doubt(move: Floats, tracks: Records) -> Floats:
    """The descent's surprise less 1: after a shift in traffic, the sample is of other requests.

    But a price that overspends may only have begun too low. If a plan would raise it, the surprise
    counts as far as the price has come from earlier plans.
    """
    too_low = (move > 0) & (tracks["error"] > 0)
    excess = np.maximum(surprise(tracks) - 2, 0)
    divisor: Floats = 1 + excess * np.where(too_low, tracks["plan_weight"], 1.0)
    return divisor


def lapsed_weight(trust: float, tracks: Records) -> Floats:
    """Where a history foresees no more uses, what earlier plans put into a price is taken out."""
    weight: Floats = trust * tracks["plan_weight"]
    return weight


def _take_up_rows(state: State, solved: Arrays) -> None:
    """The same for the rows of objectives and constraints. Those of one block move together."""
    rows = state.rows
    terms = state.terms
    offers = np.bincount(terms.entry_row, solved["offers"][terms.row_resource], terms.size)
    weight = terms.block_max(offers / (offers + _ROW_OFFERS + np.sqrt(rows["span"])))
    weight[rows["restarted_at"] > _RESTART_FORGOTTEN * solved["job"]["planned_at"]] = 0
    rows["price"] += weight * (solved["row_price"] - rows["price"])
    constraint_prices.spread(state.cells, rows, terms)
