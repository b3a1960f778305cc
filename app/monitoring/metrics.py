"""The Prometheus metrics of anything that decides, and the answer to a health check."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from shadowprice.algos.base import reasons
from shadowprice.algos.core import settlement
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.engine import Standing
from shadowprice.monitoring.status import open_windows

MOST_RESOURCES = 200
_RESULTS = ("chosen", *reasons.NAMES.values())
_OUTCOMES = (
    settlement.SETTLED,
    settlement.VOIDED,
    settlement.EXPIRED,
    settlement.REPEATED,
    settlement.LATE,
    settlement.NO_SUCH_HOLD,
)


def health_answer(well: bool) -> tuple[int, bytes]:
    """The status and the body for `/health` or `/live`."""
    return (200, b"ok\n") if well else (503, b"not ok\n")


def health_metric(healthy: bool) -> Metric:
    """What `/health` says."""
    return GaugeMetricFamily("shadowprice_healthy", "1 if all of the job serves", healthy)


def decision_metrics(
    counters: Counter[str], reward: float, programs: Mapping[str, int]
) -> Iterator[Metric]:
    """What became of the messages."""
    counter = CounterMetricFamily
    results = ((result, counters[result]) for result in _RESULTS)
    yield labelled(counter, "decisions", "Committed decisions", "result", results)
    outcomes = ((outcome, counters[f"holds_{outcome}"]) for outcome in _OUTCOMES)
    yield labelled(counter, "settlements", "Ended holds and idle events", "outcome", outcomes)
    extras = ((kind, counters[f"settlements_{kind}"]) for kind in settlement.EXTRAS)
    yield labelled(counter, "settlement_excesses", "Settlements above their holds", "kind", extras)
    wrong = ((kind, counters[f"times_{kind}"]) for kind in ("astray", "outvoted"))
    yield labelled(counter, "wrong_times", "Times that the clock did not follow", "kind", wrong)
    yield labelled(counter, "programs", "Sample programs", "result", programs.items())
    yield counter("shadowprice_rejected", "Malformed requests", counters["rejected"])
    skipped = counters["skipped_options"]
    yield counter("shadowprice_skipped_options", "Options with an unknown resource", skipped)
    yield GaugeMetricFamily("shadowprice_reward", "Reward of the committed decisions", reward)


def resource_metrics(
    problem: ProblemSpec, standing: Standing | None, unbilled: Mapping[str, float], now: float
) -> Iterator[Metric]:
    """Only the first resources have series of their own, so that the labels are bounded."""
    gauge = GaugeMetricFamily
    live = [(at, each) for at, each in enumerate(problem.resources) if not each.removed]
    yield gauge("shadowprice_resources", "Resources in the problem", len(live))
    shown = live[:MOST_RESOURCES]
    budgets = ((each.name, each.budget) for _, each in shown if math.isfinite(each.budget))
    yield labelled(gauge, "budget", "Lifetime budget", "resource", budgets)
    lost = islice(unbilled.items(), MOST_RESOURCES)
    yield labelled(CounterMetricFamily, "unbilled", "Settled but not billed", "resource", lost)
    if not standing:
        return
    # The standing may be from before a resource was added.
    shown = [(at, each) for at, each in shown if at < len(standing.spend)]
    for name, about, values in (
        ("spend", "Spent or held", standing.spend),
        ("held", "Held until settled", standing.held),
        ("price", "Reward that one unit must earn", standing.prices),
    ):
        yield labelled(gauge, name, about, "resource", ((x.name, values[at]) for at, x in shown))
    labels = ["resource", "period"]
    windows = open_windows(problem, standing, now)
    caps = gauge("shadowprice_cap", "The most to spend in one period", labels=labels)
    spend = gauge("shadowprice_cap_spend", "Spent or held in the open period", labels=labels)
    for period in problem.periods:
        spent = standing.windows.get(windows.get(period, -1))
        for at, each in shown:
            if (cap := getattr(each, period.key)) < math.inf:
                caps.add_metric([each.name, period.name], cap)
                spend.add_metric([each.name, period.name], 0 if spent is None else spent[at])
    yield from (caps, spend)


def labelled(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    about: str,
    label: str,
    values: Iterable[tuple[str, float]],
) -> Metric:
    """A metric with a series for each value of one label."""
    family = kind(f"shadowprice_{name}", about, labels=[label])
    for key, value in values:
        family.add_metric([key], value)
    return family
