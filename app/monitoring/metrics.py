"""The Prometheus metrics of anything that decides, and the answer to a health check."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product, zip_longest

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from shadowprice.algos.base import reasons
from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.core import settlement
from shadowprice.algos.runtime.view import View
from shadowprice.algos.status.figures import CONCERNS, TOO_EARLY, Figures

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


def resource_metrics(view: View) -> Iterator[Metric]:
    """Only the resources that matter most have series of their own, so that labels are bounded."""
    gauge = GaugeMetricFamily
    figures = Figures(view)
    names = view.problem.names
    shown = most_watched(figures)

    def series(values: Floats, positions: Iterable[int] = shown) -> list[tuple[str, float]]:
        return [(names[at], values[at]) for at in positions if math.isfinite(values[at])]

    yield gauge("shadowprice_resources", "Resources in the problem", len(figures.live))
    concerns = figures.concern[figures.live]
    counts = ((name, int((concerns == name).sum())) for name in CONCERNS)
    yield labelled(gauge, "attention", "Resources that need attention", "concern", counts)
    projected = np.where(figures.elapsed >= TOO_EARLY, figures.projection.expected, math.nan)
    for name, about, values in (
        ("budget", "Lifetime budget", figures.budget.most),
        ("spend", "Spent or held", figures.spend),
        ("held", "Held until settled", view.standing.held),
        ("price", "Reward that one unit must earn", view.standing.prices),
        ("floor", "The least to spend", np.where(figures.floor > 0, figures.floor, math.nan)),
        ("projected", "Spend expected at the end", projected),
    ):
        yield labelled(gauge, name, about, "resource", series(values))
    unbilled = np.where(figures.unbilled > 0, figures.unbilled, math.nan)
    lost = series(unbilled, np.argsort(-unbilled)[:MOST_RESOURCES].tolist())
    yield labelled(CounterMetricFamily, "unbilled", "Settled but not billed", "resource", lost)
    total = float(figures.unbilled.sum())
    yield CounterMetricFamily("shadowprice_all_unbilled", "The same, of all resources", total)
    yield from _cap_metrics(figures, shown)


def most_watched(figures: Figures) -> list[int]:
    """In turn, the fullest cap, the floor furthest behind and the fullest budget. Then any."""
    live = figures.live
    going = figures.state[live] != "ended"
    rankings = []
    for urgency in (figures.cap_used, 1 / figures.floor_share.clip(1e-9), figures.budget.used):
        known = live[going & (urgency[live] > 0)]
        rankings.append(known[np.argsort(-urgency[known], kind="stable")][:MOST_RESOURCES].tolist())
    in_turn = (at for turn in zip_longest(*rankings) for at in turn if at is not None)
    return sorted(
        islice(dict.fromkeys([*in_turn, *live[:MOST_RESOURCES].tolist()]), MOST_RESOURCES)
    )


def _cap_metrics(figures: Figures, shown: list[int]) -> Iterator[Metric]:
    gauge = GaugeMetricFamily
    labels = ["resource", "period"]
    caps = gauge("shadowprice_cap", "The most to spend in one period", labels=labels)
    spend = gauge("shadowprice_cap_spend", "Spent or held in the open period", labels=labels)
    for cap, at in product(reversed(figures.caps), shown):
        if cap.most[at] < math.inf:
            caps.add_metric([figures.problem.names[at], cap.name], cap.most[at])
            spend.add_metric([figures.problem.names[at], cap.name], cap.spend[at])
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
