"""The default policy's rules, each of which can be turned off to measure what it earns.

The policy `adaptive:without=gain+front_loading` lacks those two. `benchmarks.ablation` tries each.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import cast

import numpy as np

from shadowprice.algos.base import validation
from shadowprice.algos.base.arrays import Records


class Rules:
    """Whether each is on. docs/policy.md says what they do."""

    # Forecast
    first_day: bool
    recent_volume: bool
    lasting_growth: bool
    idle_gaps: bool
    sample_by_hour: bool
    history_weight: bool
    history_bursts: bool
    outliers: bool
    # Plan
    plans: bool
    bid_prices: bool
    crowding: bool
    later_windows_by_hour: bool
    spend_profile: bool
    pooled_history: bool
    evidence: bool
    design_effect: bool
    # Targets
    pooled_rate: bool
    late_partners: bool
    bursts: bool
    slack_caps: bool
    short_windows: bool
    front_loading: bool
    unseen_hours: bool
    early_finish: bool
    expiring_first: bool
    user_caps: bool
    refunds: bool
    # Descent
    model_price: bool
    first_request: bool
    rivalry: bool
    pooled_correction: bool
    pooled_worth: bool
    gain: bool
    opening_price: bool
    lag_damping: bool
    late_joiners: bool


NAMES = tuple(Rules.__annotations__)


def parse_rules(options: Mapping[str, str]) -> Records:
    """One record of flags: all on, but for those that the option `without` names."""
    rules = np.ones(1, np.dtype([(name, "?") for name in NAMES], align=True))
    for name in filter(None, options.get("without", "").split("+")):
        if name not in NAMES:
            raise validation.unknown("policy adaptive", "rule", name, NAMES)
        rules[name] = False
    return rules


def rules_of(flags: Records) -> Rules:
    """What `parse_rules` gave, for Python code to read."""
    return cast(Rules, SimpleNamespace(**dict(zip(NAMES, flags.item(), strict=True))))
