"""The first-order solver's prices give a dual bound near the optimum that scipy finds."""

import numpy as np
import pytest
from scipy.optimize import linprog

from shadowprice.algos.base.batch import Batch
from shadowprice.algos.offline.first_order import first_order_prices
from shadowprice.algos.offline.program import Limits, Program
from shadowprice.algos.offline.response import use_at

REQUESTS, OPTIONS, RESOURCES = 600, 3, 12


def drawn(seed, uses, must_choose):
    """A program, its uses as a matrix, and a floor with a penalty on the first resource."""
    random = np.random.default_rng(seed)
    count = REQUESTS * OPTIONS
    resource = (random.integers(0, RESOURCES, (count, 1)) + np.arange(uses)) % RESOURCES
    amount = random.uniform(0.5, 2, resource.shape) * 10.0 ** (resource % 3)
    matrix = np.zeros((RESOURCES, count))
    matrix[resource, np.arange(count)[:, None]] = amount
    starts = np.arange(REQUESTS + 1) * OPTIONS, np.arange(count + 1) * uses
    reward = random.lognormal(0, 0.7, count)
    flat = resource.ravel().astype(np.int32), amount.ravel()
    batch = Batch(starts[0], reward, starts[1], *flat, np.zeros(REQUESTS))
    shares = (
        random.uniform(1.05, 1.6, RESOURCES) if must_choose else random.uniform(0.1, 1, RESOURCES)
    )
    most = matrix.sum(axis=1) / OPTIONS * shares
    first = np.arange(RESOURCES) == 0
    limits = Limits(most * (1 + first), most * first, 0.5 * first, 0.0 * first, most + np.inf)
    return Program(batch, np.ones(REQUESTS), limits, must_choose), matrix


def optimum(program, matrix):
    limits = program.limits
    one_each = np.kron(np.eye(REQUESTS), np.ones(OPTIONS))
    rows = [matrix, -matrix[:1], one_each, *[-one_each] * program.must_choose]
    bounds = [
        limits.most,
        -limits.least[:1],
        np.ones(REQUESTS),
        *[-np.ones(REQUESTS)] * program.must_choose,
    ]
    stacked = np.vstack(rows)
    shortfall = -1.0 * (np.arange(len(stacked)) == RESOURCES)
    costs = np.append(-program.batch.reward, limits.penalty[0])
    return -linprog(costs, np.column_stack([stacked, shortfall]), np.concatenate(bounds)).fun


def dual_bound(program, matrix, prices):
    surplus = (program.batch.reward - prices @ matrix).reshape(REQUESTS, OPTIONS).max(axis=1)
    asked = np.where(prices > 0, program.limits.most, program.limits.least)
    return (surplus if program.must_choose else surplus.clip(0)).sum() + prices @ asked


@pytest.mark.parametrize("must_choose", [False, True])
@pytest.mark.parametrize("uses", [1, 3])
@pytest.mark.parametrize("seed", range(2))
def test_from_no_prices_it_comes_within_a_thousandth(seed, uses, must_choose):
    program, matrix = drawn(seed, uses, must_choose)
    prices = first_order_prices(program, np.zeros(RESOURCES), 300).prices
    assert prices.min() >= -0.5
    assert 1 - 1e-9 < dual_bound(program, matrix, prices) / optimum(program, matrix) < 1.001


def test_from_prices_that_are_a_fifth_off_a_few_passes_do():
    program, matrix = drawn(5, 1, must_choose=False)
    solved = first_order_prices(program, np.zeros(RESOURCES), 300).prices
    start = solved * np.where(np.arange(RESOURCES) % 2, 1.2, 0.8)
    prices = first_order_prices(program, start, 4).prices
    best = optimum(program, matrix)
    assert (
        dual_bound(program, matrix, prices) - best < (dual_bound(program, matrix, start) - best) / 4
    )


@pytest.mark.parametrize("passes", [1, 3, 300])
def test_the_use_that_it_gives_is_that_of_the_prices_last_tried(passes):
    program, _ = drawn(3, 3, must_choose=False)
    descent = first_order_prices(program, np.full(RESOURCES, 0.2), passes)
    assert descent.use == pytest.approx(use_at(program, descent.tried))
