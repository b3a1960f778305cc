"""How a resource's offers change as others come and go.

A caller that passes only its best few candidates has so many places in each request. The more
resources are in flight, the fewer offers each one gets:

    offers for each request ∝ (resources in flight) ^ −elasticity

The elasticity is the share of options that come in full requests. The flights are known in advance.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Floats
from shadowprice.algos.base.batch import UNKNOWN, offsets
from shadowprice.algos.core.sample import Sample
from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.policies.adaptive.outlook import Outlook, Timeline

_LEAST_CANDIDATES = 2.0  # resources in flight for each place, before places count as scarce


class Crowding(NamedTuple):
    """A resource's offers for each request, up to a factor of its own."""

    opens: Floats  # of all flights, sorted
    closes: Floats
    elasticity: float
    places: int

    def in_flight(self, times: Floats) -> Floats:
        """How many resources are in flight at these times."""
        opened = np.searchsorted(self.opens, times, side="right")
        return 1.0 * (opened - np.searchsorted(self.closes, times, side="right"))

    def share_at(self, in_flight: Floats) -> Floats:
        """The factor on offers, with so many in flight."""
        shares: Floats = in_flight.clip(max(self.places, 1)) ** -self.elasticity
        return shares


def crowding_of(problem: ProblemSpec, outlook: Outlook, sample: Sample) -> Crowding:
    """The crowding that the sample's latest requests show."""
    opens = problem.openings()
    closes = problem.column("end").clip(opens)
    crowding = Crowding(np.sort(opens), np.sort(closes), 0.0, 0)
    if not (problem.flighted and outlook.rules.crowding):
        return crowding
    latest = max(sample.blocks.values(), key=lambda block: block.time[-1]).unpacked()
    flying = problem.in_flight(latest.renumbered(np.arange(len(opens), dtype=np.int32)))
    shut = offsets(flying.resource == UNKNOWN)[latest.use_start[latest.option_start]]
    options = np.diff(latest.option_start)
    places = int(options.max())
    if not places or crowding.in_flight(latest.time[-1:]) < _LEAST_CANDIDATES * places:
        return crowding
    # A caller that offers what is out of flight does not pass its places on to the others.
    full = (options == places) & (np.diff(shut) == 0)
    return crowding._replace(elasticity=options[full].sum() / options.sum(), places=places)


def exposure(problem: ProblemSpec, outlook: Outlook, crowding: Crowding) -> Timeline:
    """The timeline with each request counted at its factor on offers.

    A job that never ends, or gets resources as it goes, will fill the places of those that end.
    """
    timeline = outlook.timeline
    in_flight = crowding.in_flight((timeline.times[:-1] + timeline.times[1:]) / 2)
    if math.isinf(problem.end) or (outlook.tracks["added_at"] > outlook.first).any():
        in_flight = np.maximum.accumulate(in_flight)
    counts = np.diff(timeline.counts) * crowding.share_at(in_flight)
    return timeline._replace(counts=np.append(0, np.cumsum(counts)))
