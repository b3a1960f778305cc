"""Gather rows into options and requests, and find those that contradict each other."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from shadowprice.algos.base.arrays import Flags, Floats, Indices, Ints
from shadowprice.algos.base.batch import MAX_OPTIONS, Batch
from shadowprice.algos.base.jit import jit
from shadowprice.stream.base.named_batch import NamedBatch
from shadowprice.stream.tables.resource_index import ResourceIndex
from shadowprice.stream.tables.rows import NO_RESOURCE, Rows, codes_of, run_starts
from shadowprice.stream.tables.values import Fail, flags

(
    _NO_REQUEST,
    _NO_OPTION,
    _NO_REWARD,
    _NO_RESOURCE,
    _NO_AMOUNT,
    _TWO_REWARDS,
    _OPTION_TWICE,
    _RESOURCE_TWICE,
    _TOO_MANY,
) = range(1, 10)
_CAUSES = {
    _NO_REQUEST: "request is empty; every row needs its request's id",
    _NO_OPTION: "request {request!r} has a reward, resource or amount but no option; name the "
    "option, or delete the row if it is not part of the log",
    _NO_REWARD: "{option} has no reward; give it on each of the option's rows",
    _NO_RESOURCE: "{option} has amount {amount} but no resource; name the resource, or leave "
    "both empty",
    _NO_AMOUNT: "{option} has a resource but no amount; give the amount, or leave both empty",
    _TWO_REWARDS: "{option} has reward {reward} here and {earlier} above; repeat the option's "
    "whole reward on each of its rows, or give two options two names",
    _OPTION_TWICE: "{option} is listed twice; delete one row, or give two options two names",
    _RESOURCE_TWICE: "{option} uses resource {resource!r} twice; add the amounts up in one row, "
    "or give two options two names",
    _TOO_MANY: "request {request!r} has more than {limit:,} options; split it, or check that "
    "the request column tells requests apart",
}


def group(rows: Rows, lookup: ResourceIndex, fail: Fail) -> tuple[NamedBatch, Ints]:
    """A request for each run of equal ids, with the rows where the runs begin and the last ends.

    Where the rows tell what was served, a request keeps only that option.
    """
    starts = run_starts(rows.request)
    codes = _frozen(codes_of(rows.option))
    resource = _frozen(rows.resource)
    reward, amount, time = map(_frozen, (rows.reward, rows.amount, rows.time))
    faults = np.zeros(rows.size, np.int8)
    option_of, option_start, first_row, use_start = _find_options(
        starts, codes, len(rows.option.dictionary), reward, resource, amount, MAX_OPTIONS, faults
    )
    uses = _order_uses(option_of, use_start, resource, int(resource.max(initial=0)) + 1, faults)
    if rows.request.null_count:
        faults[flags(rows.request.is_null())] = _NO_REQUEST
    for row in np.flatnonzero(faults).tolist():
        request = rows.request[row].as_py()
        cause = _CAUSES[faults[row]].format(
            request=request,
            option=f"option {rows.option[row].as_py()!r} of request {request!r}",
            reward=reward[row],
            earlier=reward[first_row[option_of[row]]] if option_of[row] >= 0 else None,
            resource=lookup.name(int(resource[row])) if resource[row] >= 0 else None,
            amount=amount[row],
            limit=MAX_OPTIONS,
        )
        fail(row, cause)
    times = _first_times(starts, time)
    batch = Batch(option_start, reward[first_row], use_start, resource[uses], amount[uses], times)
    options = rows.option if len(first_row) == rows.size else rows.option.take(first_row)
    requests = NamedBatch(batch, rows.request.take(starts[:-1]), options)
    if rows.user is not None:
        requests = requests.with_users(_first_users(starts, rows.user))
    if rows.served is not None:
        requests = _only_served(requests, option_of[rows.served], first_row, fail)
    return requests, starts


def _first_users(starts: Ints, users: pa.Array) -> pa.Array:
    """As with times, the first that a request's rows give."""
    rows = np.where(flags(users.is_valid()), np.arange(len(users)), np.nan)
    first = _first_times(starts, _frozen(rows))
    return users.take(pa.array(np.nan_to_num(first).astype(np.int64), mask=np.isnan(first)))


def _only_served(requests: NamedBatch, marked: Ints, first_row: Ints, fail: Fail) -> NamedBatch:
    options = np.unique(marked[marked >= 0])
    request = np.searchsorted(requests.batch.option_start, options, "right") - 1
    for at in np.flatnonzero(np.diff(request) == 0).tolist():
        name = requests.ids[request[at]].as_py()
        fail(int(first_row[options[at + 1]]), f"request {name!r} has two options marked as served")
    return with_options(requests, np.isin(np.arange(len(first_row)), options))


def with_options(requests: NamedBatch, wanted: Flags) -> NamedBatch:
    """A copy of compact requests, with only these of their options."""
    options = requests.options.filter(wanted)
    return requests._replace(batch=requests.batch.select(wanted), options=options)


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Some of Arrow's arrays are read-only. If all are, numba compiles one version."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@jit
def _find_options(
    starts: Ints,
    codes: Indices,
    names: int,
    reward: Floats,
    resource: Indices,
    amount: Floats,
    most: int,
    faults: NDArray[np.int8],
) -> tuple[Ints, Ints, Ints, Ints]:
    """Each row's option (or -1), each request's first option, each option's first row and use.

    It numbers the options and checks the rows in one pass, since every row of a log comes by here.
    """
    option_of = np.empty(len(codes), np.int64)
    option_start = np.zeros(len(starts), np.int64)
    first_row = np.empty(len(codes), np.int64)
    use_start = np.zeros(len(codes) + 1, np.int64)
    has_bare_row = np.zeros(len(codes), np.bool_)
    latest = np.full(names, -1, np.int64)  # the last option to have had each name
    options = 0
    for request in range(len(starts) - 1):
        first = options
        for row in range(starts[request], starts[request + 1]):
            bare = resource[row] == NO_RESOURCE
            if codes[row] < 0:
                option_of[row] = -1
                if not (bare and math.isnan(reward[row]) and math.isnan(amount[row])):
                    faults[row] = _NO_OPTION
                continue
            option = latest[codes[row]]
            if option < first:
                option = options
                options += 1
                latest[codes[row]] = option
                first_row[option] = row
                if options - first == most + 1:
                    faults[row] = _TOO_MANY
            elif reward[row] != reward[first_row[option]]:
                faults[row] = _TWO_REWARDS
            option_of[row] = option
            if not bare:
                use_start[option + 1] += 1
            elif has_bare_row[option]:
                faults[row] = _OPTION_TWICE
            else:
                has_bare_row[option] = True
            if bare != math.isnan(amount[row]):
                faults[row] = _NO_RESOURCE if bare else _NO_AMOUNT
            if math.isnan(reward[row]):
                faults[row] = _NO_REWARD
        option_start[request + 1] = options
    for option in range(options):
        use_start[option + 1] += use_start[option]
    return option_of, option_start, first_row[:options], use_start[: options + 1]


@jit
def _order_uses(
    option_of: Ints, use_start: Ints, resource: Indices, resources: int, faults: NDArray[np.int8]
) -> Ints:
    """The rows that have a resource, option by option."""
    uses = np.empty(use_start[-1], np.int64)
    filled = use_start.copy()
    for row in range(len(option_of)):
        option = option_of[row]
        if option >= 0 and resource[row] != NO_RESOURCE:
            uses[filled[option]] = row
            filled[option] += 1
    last_option = np.full(resources, -1, np.int64)  # to have used each resource
    for row in uses:
        if resource[row] >= 0:
            if last_option[resource[row]] == option_of[row] and not faults[row]:
                faults[row] = _RESOURCE_TWICE
            last_option[resource[row]] = option_of[row]
    return uses


@jit
def _first_times(starts: Ints, time: Floats) -> Floats:
    first = np.empty(len(starts) - 1, np.float64)
    for request in range(len(first)):
        row = starts[request]
        while row + 1 < starts[request + 1] and math.isnan(time[row]):
            row += 1
        first[request] = time[row]
    return first
