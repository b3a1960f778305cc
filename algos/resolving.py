"""When the adaptive policy asks the sampler for prices, what is solved, and how far it counts.

Without a history, the program finds the prices that would have met today's aims on the latest
requests. It is solved on the first prefix, and again whenever the ratio of the past to the future
has grown by a fifth. With a history it is solved on the part of the history that is still to come.
"""

import math

import numpy as np

from shadowprice.algos.arrays import Floats, Record, Records
from shadowprice.algos.batch import UNKNOWN, Batch
from shadowprice.algos.clock import beginning, progress, requests_left
from shadowprice.algos.forecast import forecast
from shadowprice.algos.loop import Frame
from shadowprice.algos.pacing import MOST_AIM, billed_share
from shadowprice.algos.policy import Arrays, Due
from shadowprice.algos.pooling import CROWD
from shadowprice.algos.problem import Problem
from shadowprice.algos.program import solve as solve_program
from shadowprice.algos.resource import UNLIMITED
from shadowprice.algos.row_prices import PRICE_CAP, spread
from shadowprice.algos.terms import Terms, sums

HEAD_FIELDS = (
    "orders",
    "ordered_at",  # the job's requests and its progress at the latest order
    "ordered_progress",
    "next_progress",  # with a history, when to solve again
    "solved",
    "overlooked",  # requests whose evidence was lost
    "trust",  # in the history
)

_FIRST_SHARE = 0.002
_LAST_SHARE = 0.98
_GROWTH = 1.2
_LEAST_REQUESTS = 10
_FIRST_REQUESTS = 100  # where there is no span to take a share of
SAMPLE_USES = 30_000
# A price counts for half with this many uses of the resource in its sample, plus √span.
_EVIDENCE = 30.0
_MEMORY = 8.0  # the descent remembers about this many times √span uses
_WORTH_ONCE, _WORTH_AGAIN = 0.1, 0.25
_SURVEYED = 1000


def due(head: Record, clock: Record, has_history: bool) -> Due:
    """The next time to solve. A policy that began in mid-stream has its own start to get over."""
    usual, seen = _scheduled(head, clock, has_history), head["ordered_at"] - head["overlooked"]
    if seen >= head["overlooked"]:
        return usual
    soon = max(head["ordered_at"], head["overlooked"]) + max(seen, _FIRST_REQUESTS)
    return usual._replace(requests=min(usual.requests, soon))


def _scheduled(head: Record, clock: Record, has_history: bool) -> Due:
    last = head["ordered_progress"]
    if has_history and not head["orders"]:
        return Due(requests=0)
    soonest = head["ordered_at"] + _LEAST_REQUESTS
    if math.isinf(clock["end"]) and math.isinf(clock["horizon"]):
        return Due(requests=max(soonest, head["ordered_at"] * _GROWTH, _FIRST_REQUESTS))
    if last >= _LAST_SHARE and not (has_history and last < head["next_progress"] < 1):
        return Due()
    share = max(last * _GROWTH / (1 + last * (_GROWTH - 1)), _FIRST_SHARE)
    if has_history and head["next_progress"] > last:
        share = head["next_progress"] if head["trust"] > 0.5 else min(share, head["next_progress"])
    if math.isinf(clock["end"]):
        return Due(requests=max(soonest, math.ceil(share * clock["horizon"])))
    if math.isinf(beginning(clock)):
        return Due(requests=soonest)
    time = beginning(clock) + share * (clock["end"] - beginning(clock))
    return Due(time=time) if time > clock["now"] else Due(requests=soonest)


def worth_sampling(head: Record, paces: Records, rows: int) -> bool:
    """Whether a full sample would say much that the descent does not already know."""
    every, pooled = -(-len(paces) // _SURVEYED), len(paces) >= CROWD
    paces = paces[::every]
    offers = np.divide(
        paces["total"], paces["size"], out=np.zeros(len(paces)), where=paces["size"] > 0
    )
    if not offers.any() or 0 < rows < SAMPLE_USES / (10 * _EVIDENCE):
        return True
    uses = np.minimum(paces["aim"], 1) * offers
    sampled = uses * SAMPLE_USES / (every * offers.sum() + paces["age"].max())
    # The first program has only to be of some use, or to beat the pool's guess. A later one has to
    # beat the descent's memory.
    span = _MEMORY**2 * paces["span"] if head["solved"] else 0
    least = _WORTH_AGAIN if head["solved"] or pooled else _WORTH_ONCE
    return bool(_weights(sampled, span) @ uses >= least * uses.sum())


def order(
    head: Record, cells: Records, paces: Records, rows: Records, frame: Frame, has_history: bool
) -> Arrays | None:
    """Everything that the sampler needs to know of the policy and the ledger."""
    clock, life, unit = frame.clock[0], frame.life, frame.rules["unit"]
    head["orders"] += 1
    head["ordered_at"], head["ordered_progress"] = clock["requests"], progress(clock)
    sampled = worth_sampling(head, paces, len(rows)) and clock["requests"] > 0
    if not (sampled or has_history):
        return None
    spent = (life["charged"] - life["released"]) / unit
    left = np.where(life["cap"] < UNLIMITED, np.maximum(life["cap"] / unit - spent, 0), np.inf)
    seen = paces["total"] + cells["offered"]
    return {
        "sampled": sampled,
        "requests": clock["requests"],
        "ahead": requests_left(clock),
        "now": clock["now"],
        "start": beginning(clock),
        "progress": progress(clock),
        "spent": spent,
        "left": left / billed_share(paces, unit),
        "spent_out": left <= 0.1 * paces["size"],
        "offered": seen,
        "aim": np.where(paces["total"] > 0, paces["aim"], MOST_AIM),
        "price": cells["price"].copy(),
        "row_price": rows["price"].copy(),
        "row_cap": np.where(rows["cap"] > 0, rows["cap"], np.inf),
        "worth": np.where(paces["rewarded"] > 1, paces["worth"], 0),
    }


def solve(problem: Problem, order: Arrays, sample: Batch) -> Arrays:
    """The history's prices as far as it can be trusted, and else the sample's."""
    answer = {} if problem.history is None else forecast(problem, problem.history, order)
    if order["sampled"] and sample.size and answer.get("trust", 0) < 0.9:
        answer |= _solve_sample(problem, order, sample)
    return answer


def _solve_sample(problem: Problem, order: Arrays, sample: Batch) -> Arrays:
    size = len(order["aim"])
    # The options of a resource that is spent, paused or out of flight are of no use from now on.
    closed = (order["now"] < problem.openings()) | (order["now"] >= problem.column("end"))
    closed |= order["spent_out"]
    known = (sample.resource != UNKNOWN) & ~closed[sample.resource]
    sample = sample._replace(resource=np.where(known, sample.resource, np.int32(UNKNOWN)))
    offered = sums(sample.resource[known], sample.amount[known], size)
    ahead = order["ahead"] if 0 < order["ahead"] < math.inf else sample.size
    weight = ahead / sample.size
    paced = np.array([resource.pacing == "even" for resource in problem.resources])
    solution = solve_program(
        sample,
        np.full(sample.size, weight),
        np.where(paced, order["aim"], MOST_AIM) * offered * weight,
        problem.terms,
        order["spent"],
        problem.must_choose,
        price_cap=order["row_cap"],
        start_prices=order["price"],
        start_row_prices=order["row_price"],
        gap=1e-3,
    )
    # A program that cannot serve every request prices its limits out of all proportion.
    most = np.where(order["worth"] > 0, PRICE_CAP * order["worth"], np.inf)
    return {
        "price": np.where(order["left"] > 0, np.minimum(solution.prices, most), order["price"]),
        "row_price": solution.row_prices,
        "sampled_from": order["requests"] - sample.size,
        "sampled_use": np.minimum(order["aim"], 1) * offered,
        "row_use": problem.terms.unsigned().lift(solution.use / weight),
    }


def apply(
    head: Record, cells: Records, paces: Records, rows: Records, terms: Terms, answer: Arrays
) -> None:
    """Move each price toward the program's, by the weight of the evidence behind it."""
    if "price" in answer:
        head["solved"] += 1
        weight = _weights(answer["sampled_use"] / np.maximum(paces["size"], 1e-300), paces["span"])
        weight[paces["size"] == 0] = 0
        # A sample that began before a shift is of other traffic.
        weight[cells["shifted_at"] > answer["sampled_from"]] = 0
        cells["price"] += weight * (answer["price"] - cells["price"])
        cells["aided"] = np.maximum(cells["aided"], weight)
        uses = np.where(rows["size"] > 0, answer["row_use"] / np.maximum(rows["size"], 1e-300), 0)
        if len(rows):
            weight = terms.block_max(_weights(uses, rows["span"]))
            rows["price"] += weight * (answer["row_price"] - rows["price"])
    if "trust" in answer:
        head["trust"] = trust = answer["trust"]
        head["next_progress"] = answer["next_progress"]
        if trust:
            cells["price"] += trust * (answer["planned_price"] - cells["price"])
            rows["price"] += trust * (answer["planned_row_price"] - rows["price"])
            paces["plan"], paces["planned_offers"] = answer["plan"], answer["planned_offers"]
            cells["aided"] = np.maximum(cells["aided"], trust)
    cells["due"] = 0
    spread(cells, rows, terms)


def _weights(uses: Floats, span: Floats | float) -> Floats:
    weights: Floats = uses / (uses + _EVIDENCE + np.sqrt(span))
    return weights
