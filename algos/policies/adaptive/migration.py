"""What the default policy saved in format versions 1 and 2, under today's names."""

import numpy as np

from shadowprice.algos.core.policy import Arrays
from shadowprice.algos.model.problem import ProblemSpec

_KEPT_OF_1 = {
    **{f"cells.{key}": f"cells.{key}" for key in ("price", "offered", "squares", "earned", "used")},
    **{f"paces.{key}": f"cells.{key}" for key in ("total", "size", "worth")},
    **{f"paces.{key}": f"tracks.{key}" for key in ("age", "last", "span")},
    "paces.scatter": "cells.squared_cv",
    "paces.aim": "cells.target",
    "paces.rewarded": "tracks.updates",
    "head.stepped": "job.stepped_at",
    "head.value": "job.stake_mean",
    "head.valued": "job.stake_count",
    "head.overlooked": "job.overlooked",
}
_RENAMED_OF_2 = {
    "cells.scatter": "cells.squared_cv",
    "cells.previous": "tracks.previous_worth",
    "tracks.guess": "tracks.model_price",
    "tracks.aided": "tracks.plan_weight",
    "job.value": "job.stake_mean",
    "job.previous_value": "job.previous_stake",
    "job.values": "job.stake_count",
    "job.reward": "job.reward_mean",
    "job.rewards": "job.reward_count",
    "job.scatter": "job.squared_cv",
    "job.scatters": "job.squared_cv_count",
    "job.lift": "job.correction",
}


def migrated(saved: Arrays, problem: ProblemSpec) -> Arrays:
    """Prices and what was learned of offers carry over. Steps and schedules are worked out anew."""
    if "paces.total" in saved:
        return _from_1(saved, problem)
    if "cells.scatter" in saved:
        return _from_2(saved)
    return saved


def _from_1(saved: Arrays, problem: ProblemSpec) -> Arrays:
    new = {name: saved[old].copy() for old, name in _KEPT_OF_1.items()}
    new["job.staked_at"] = saved["paces.last"].max(keepdims=True)
    for key in ("closed", "released"):
        new[f"tracks.{key}"] = saved[f"paces.{key}"] - saved[f"paces.{key}_lately"]
    new["tracks.refund"] = saved["paces.released_lately"] / (saved["paces.closed_lately"] + 1)
    # Floors were the first rows, and are now a part of their resources' prices.
    new |= {key: x[problem.floors :] for key, x in saved.items() if key.startswith("rows.")}
    subsidies = saved.get("rows.price", np.zeros(0))[: problem.floors]
    new["cells.price"][problem.terms.row_resource[: len(subsidies)]] += subsidies
    new["cells.lowest"] = np.minimum(new["cells.price"], 0)
    return new | _past_warm_up(new)


def _from_2(saved: Arrays) -> Arrays:
    new = {_RENAMED_OF_2.get(key, key): column for key, column in saved.items()}
    new["job.unseen"] = saved["job.blind"]
    new["job.renewed_at"] = saved["job.counted_at"]
    # The last plan's rates were by the job's requests, and are now by those in flight.
    new["job.gap"] = np.zeros(1)
    new["job.due_requests"] = np.zeros(1)
    return new | _past_warm_up(new)


def _past_warm_up(saved: Arrays) -> Arrays:
    """The model of rewards has changed, and must not move a price that has been learned.

    The counts of uses were not kept, so the resources' own offers stand in for them.
    """
    total = saved["cells.total"]
    offers = (total[total > 0] / saved["cells.size"][total > 0]).sum(keepdims=True)
    return {"tracks.plan_weight": 1.0 * (total > 0), "job.uses": offers, "job.options": offers}
