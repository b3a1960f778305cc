"""Rules on their own, against simulations and plain arithmetic."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from shadowprice.algos.core.policy import records
from shadowprice.algos.model.history import thin
from shadowprice.algos.policies.adaptive import (
    audience,
    blending,
    cycle,
    descent,
    floors,
    hedges,
    history_fit,
    market,
    model_price,
    moments,
    schedule,
    supply,
    traffic,
    window_demand,
)
from shadowprice.algos.policies.adaptive.rules import parse_rules
from shadowprice.algos.policies.adaptive.state import Cell, Demand, Floor, Job, Track
from shadowprice.algos.policies.adaptive.supply import gamma_poisson
from shadowprice.algos.runtime.local import LocalAllocator
from shadowprice.backtest import synthetic
from tests.problems import problem_of

RULES = parse_rules({})[0]


def table(kind, **fields):
    made = records(1, *kind.__annotations__)
    for name, value in fields.items():
        made[name] = value
    return made


def record(kind, **fields):
    return table(kind, **fields)[0]


@pytest.mark.parametrize("target", [0.02, 0.2, 0.6])
def test_the_models_price_lets_its_target_of_exponential_rewards_pass(target):
    price = model_price.model_price(record(Cell, squared_cv=1), record(Job), 3.0, -math.log(target))
    rewards = np.random.default_rng(0).exponential(3.0, 200_000)
    assert (rewards > price).mean() == pytest.approx(target, rel=0.05)


@pytest.mark.parametrize(("target", "options"), [(0.02, 8), (0.1, 4), (0.2, 3)])
def test_offers_that_pass_at_target_over_the_chance_of_winning_are_used_at_target(target, options):
    chance = market.chance_of_winning(np.array([target]), np.ones(1), options)
    passes = np.random.default_rng(0).random((200_000, options)) < target / chance
    assert passes.any(axis=1).mean() / options == pytest.approx(target, rel=0.03)


def test_limits_that_could_take_every_request_leave_only_the_chance_of_a_draw():
    assert market.chance_of_winning(np.array([0.5]), np.ones(1), 5) == pytest.approx(1 / 5)


@pytest.mark.parametrize(
    ("uses", "priced", "free", "effect"),
    [(1, 50, 0, 1), (30, 30, 0, 30), (3, 401, 0, 1.01), (30, 4, 26, 4), (30, 0, 30, 1)],
)
def test_prices_share_their_evidence_as_far_as_they_are_used_together(uses, priced, free, effect):
    job = SimpleNamespace(uses=100 * uses, options=100)
    values = np.repeat([7.0, 0.0], [priced, free])
    assert market.design_effect(job, values) == pytest.approx(effect)


def test_a_plan_weighs_more_with_more_uses():
    calm = table(Track, span=100)
    weights = [blending.plan_weight(np.array([x]), 1, calm)[0] for x in (0.0, 6.5, 6500.0)]
    assert weights == pytest.approx([0, 0.5, 1], abs=0.001)
    assert blending.plan_weight(np.array([0.1]), 0, calm) == 1


@pytest.mark.parametrize(("move", "planned", "doubt"), [(-1, 0, 4), (1, 1, 4), (1, 0, 1)])
def test_after_a_surprise_a_plan_is_doubted_unless_the_price_began_too_low(move, planned, doubt):
    overspending = table(Track, error=5, variance=4, plan_weight=planned)
    assert blending.doubt(np.array([move]), overspending) == doubt


def test_shrinking_halves_the_error_of_ratios_that_are_mere_noise_and_keeps_a_true_one():
    counts = np.random.default_rng(0).poisson([[10], [100]], (2, 10_000))
    ratios = counts / 10
    shrunk = supply.shrunk_ratio(ratios, ratios.clip(1) / 10)
    assert np.mean((shrunk[0] - 1) ** 2) < np.mean((ratios[0] - 1) ** 2) / 2
    assert shrunk[1].mean() == pytest.approx(10, rel=0.02)


def test_the_rate_falls_with_the_root_of_the_span_and_faster_with_a_history():
    def rate(span, trust):
        return descent.learning_rate(record(Track, span=span, plan_weight=1), 1.0, 0.0, trust)

    assert rate(100, 0.0) == pytest.approx(10 * rate(10_000, 0.0))
    assert rate(10_000, 1.0) == pytest.approx(rate(10_000, 0.0) / 11)


def test_the_gain_ignores_chance_and_is_bounded():
    gains = [descent.gain_of(record(Track, span=500, variance=99, error=x)) for x in (10, 20, 900)]
    assert gains == pytest.approx([1, 3, 7])


@pytest.mark.parametrize("lag", [1.0, 1e3, 1e9])
def test_a_damped_step_never_overshoots_within_its_lag(lag):
    elasticity = 1 + 1 / 0.5
    assert descent.damped(0.1, lag, 0.25) * lag * elasticity < 1


def test_a_flight_that_began_since_the_last_renewal_counts_only_its_own_requests():
    clock = np.array([(1000.0, 4000.0)], [("requests", "f8"), ("now", "f8")])[0]
    track = record(Track, last=400)
    assert descent.requests_in_flight(track, record(Job, renewed_at=1000), clock, 3500.0) == 100
    assert descent.requests_in_flight(track, record(Job, renewed_at=1000), clock, 500.0) == 600


def test_a_huge_value_moves_a_mean_only_if_it_comes_twice():
    assert moments.winsorised_mean(1.0, 1.0, 1e6, 10.0, 0.1, RULES) == pytest.approx(1.9)
    assert moments.winsorised_mean(1.9, 1e6, 1e6, 11.0, 0.1, RULES) > 1e5


def test_wear_is_the_mean_of_the_odds_to_come_over_those_now():
    odds = 0.25 * np.linspace(100, 400, 1001) / 100
    assert audience.wear(0.2, 100, 300) == pytest.approx((1 + odds).mean() / 1.25)


def test_a_quadratic_floor_is_delivered_until_its_marginal_penalty_is_the_price():
    floor = record(Floor, amount=100, penalty=1, quadratic=0.05)
    delivered = np.linspace(0, 100, 10_001)
    costs = 4 * delivered + (100 - delivered) + 0.05 * (100 - delivered) ** 2
    assert floors.goal_at(floor, -4.0, 1.0, 1.0) == pytest.approx(delivered[costs.argmin()])


def test_only_offers_that_are_alike_and_sold_out_are_flat():
    cells = [{"price": 2}, {"price": 1}, {"price": 2, "squared_cv": 0.3}]
    flat = [hedges.flatness(record(Cell, worth=2, **each)) for each in cells]
    assert flat == pytest.approx([1, 0, 0], abs=0.002)


def test_a_cap_is_slack_after_a_whole_window_under_it_until_this_one_passes_the_midpoint():
    demand = record(Demand)
    for end, total in ((1.0, 0.0), (2.0, 3.0)):
        window_demand.observe_window(demand, end, total)
        assert window_demand.offers_left_at_most(demand, 10.0, total) == math.inf
    window_demand.observe_window(demand, 3.0, 9.0)
    assert window_demand.offers_left_at_most(demand, 10.0, 9.0 + 5) == 3
    assert window_demand.offers_left_at_most(demand, 10.0, 9.0 + 8.5) == math.inf


def days_of(daily):
    """Days of even traffic, from a Monday on, as far as the forecast remembers."""
    hour = np.arange(-24 * 28, 0).reshape(28, 24) + 24 * (4 + 7 * 3000 + len(daily))
    requests = np.zeros((28, 24))
    requests[-len(daily) :] = np.array(daily)[:, None] / 24
    return cycle.Days(hour, requests, 1.0 * (requests > 0))


def test_growth_that_has_lasted_a_day_is_expected_to_go_on_and_a_past_burst_is_not():
    grown = cycle.week_from(cycle.since_growth(days_of([240, 240, 240, 2400])))
    burst = cycle.week_from(cycle.since_growth(days_of([240, 2400, 240, 240])))
    assert grown.mean() == pytest.approx(100, rel=0.05)
    assert burst.mean() < 25


def test_a_first_mornings_rise_is_expected_to_go_on():
    days = days_of([1])
    days.requests[-1] = np.where(
        np.arange(24) < 9, 100 * (1.1 - np.cos((np.arange(24) - 2) / 4)), 0
    )
    week = cycle.week_from_first_day(days._replace(seen=1.0 * (days.requests > 0)), shaped=True)
    assert week[12:17].mean() > 2 * days.requests[-1, :9].mean()


def test_the_latest_hours_say_how_today_is_going():
    usual = np.full(24, 1000.0)
    assert traffic.recent_ratio(np.repeat([1000, 1500], 12), usual) == pytest.approx(1.5, abs=0.02)
    assert traffic.recent_ratio(np.repeat([1500, 1000], 12), usual) == pytest.approx(1, abs=0.02)


def test_sparse_traffic_is_not_taken_for_an_idle_job():
    assert traffic.was_idle(silence_s=86_400, after=5, since_s=60)
    assert not traffic.was_idle(silence_s=86_400, after=5, since_s=3 * 86_400)


def test_trust_in_a_history_falls_between_factors_of_1_4_and_2():
    trust = [history_fit.trust_at(math.log(factor)) for factor in (1, 1.4, 1.7, 2.02)]
    assert trust == pytest.approx([1, 1, 0.5, 0], abs=0.02)


def test_plans_read_a_bounded_multiple_of_what_is_decided():
    for entries in (1e5, 1e6, 1e8):
        decided = 9 * schedule.least_plan_gap(entries, 9, math.inf)
        assert entries <= 100_000 + 3.001 * decided


def test_the_plans_of_a_small_job_may_read_as_much_in_all_as_those_of_a_large_one():
    plans = 50_000 / schedule.least_plan_gap(500_000, 9, requests=50_000)
    assert plans * 400_000 == pytest.approx(8_000_000)


@pytest.mark.parametrize("shape", [0.5, 3, 50])
def test_pooled_counts_err_as_little_as_the_posterior_mean_of_the_true_prior(shape):
    random = np.random.default_rng(0)
    means = random.uniform(0.2, 2, 50_000)
    rates = means * random.gamma(shape, 1 / shape, len(means))
    counts = random.poisson(rates).astype(float)
    posterior = (shape + counts) / (shape / means + 1)
    pooled, best, raw = (
        np.mean((each - rates) ** 2) for each in (gamma_poisson(counts, means), posterior, counts)
    )
    assert pooled < 1.02 * best < raw


def test_a_price_that_came_from_a_history_lapses_once_that_foresees_no_more_uses():
    batch = synthetic.generate(2000, 2, 1, seed=1).batch
    batch.time[:] = math.nan
    batch.resource[:] = 0
    past = batch._replace(resource=(np.arange(2000) < 500).astype(np.int32))
    problem = problem_of(np.array([5000.0, 10.0]), 2000).changed(
        "test", {"policy": "adaptive:without=history_weight"}
    )
    problem.history = thin([past])
    local, choice = LocalAllocator(problem), np.empty(2000, np.int64)
    local.decide(batch.slice(0, 10), choice)
    assert local.standing().prices[1] > 0
    local.decide(batch.slice(10, 1000), choice)
    assert local.standing().prices[1] == 0


def history_at(rates):
    """Of a day with these rates in its quarter hours."""
    random = np.random.default_rng(0)
    quarters = np.repeat(np.arange(96), random.poisson(rates))
    batch = synthetic.generate(len(quarters), 1, 1).batch
    batch.time[:] = np.sort(900 * (quarters + random.random(len(quarters))))
    return thin([batch])


def test_a_historys_cycle_and_its_lone_spike_are_kept_and_its_endless_bursts_are_smoothed():
    quarters = 900.0 * np.arange(96)
    spiked = history_at(300 * (1.1 + np.cos(np.arange(96) / 15)) + 9000 * (np.arange(96) == 40))
    assert spiked.dispersion < 2
    assert np.diff(spiked.requests_before(quarters, smoothed=True))[40] > 8000
    bursty = history_at(np.random.default_rng(1).lognormal(5, 1, 96))
    raw, smoothed = (np.diff(bursty.requests_before(quarters, x)) for x in (False, True))
    assert smoothed.sum() == pytest.approx(raw.sum(), rel=0.02)
    assert smoothed.std() < raw.std() / 4


@pytest.mark.parametrize(
    ("trust", "gap", "foretold"),
    [(1, 9000, 3000), (1, 1500, 1000), (0.5, 9000, 1500), (0, 9000, 0)],
)
def test_a_trusted_history_spares_renewals_until_the_next_plan_or_for_three_hours(
    trust, gap, foretold
):
    job = SimpleNamespace(trust=trust, planned_at=0, gap=gap)
    times, counts = np.array([0, 36_000]), np.array([0, 10_000])
    assert schedule.foretold_requests(job, 500, times, counts) == foretold
