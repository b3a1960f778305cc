"""What a plan expects each resource to be offered, and how much of the forecast speaks for that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shadowprice.algos.base.arrays import Flags, Floats, quotient
from shadowprice.algos.policies.adaptive.forecast import Stretch, Usual
from shadowprice.algos.policies.adaptive.layout import Laid


class Supply(NamedTuple):
    """By stretch and resource, or summed over stretches."""

    offers: Floats  # in the program: Σ weight · amount
    squares: Floats  # Σ (weight · amount)²
    expected: Floats  # what will really be offered

    def within(self, stretches: Flags) -> "Supply":
        """The sums over some stretches, or for each row of a matrix of such flags."""
        return Supply(*(stretches @ column for column in self))

    @property
    def sampled(self) -> Floats:
        """The offers in the program, as Kish's effective sample size."""
        return quotient(self.offers**2, self.squares)

    @property
    def coverage(self) -> Floats:
        """The program's offers over the real ones. A limit is scaled by as much."""
        known = (self.offers > 0) & (self.expected > 0)
        return np.where(known, quotient(self.offers, self.expected), 1.0)


def supply_of(stretches: Sequence[Stretch], laid: Laid, size: Floats) -> Supply:
    """The supply in each stretch, for resources whose typical offer has this size."""
    expected = [
        expected_offers(offers, stretch.usual, size) if stretch.usual else offers
        for stretch, offers in zip(stretches, laid.offers, strict=True)
    ]
    return Supply(laid.offers, laid.squares, np.array(expected))


def expected_offers(offers: Floats, usual: Usual, size: Floats) -> Floats:
    """The usual amount, corrected by the ratio that the sample's like hours have to the usual.

    The rate so far is known better than that ratio, so the ratio is shrunk.
    """
    ratio = quotient(offers, usual.sampled)
    variance = quotient(ratio.clip(1) * size * usual.weight, usual.sampled)
    shrunk = np.where(usual.sampled > 0, shrunk_ratio(ratio, variance), 1.0)
    return np.where(usual.real > 0, usual.real * shrunk, offers)


def pooled(by_stretch: Supply, requests: Floats, trust: float) -> Supply:
    """The supply, with each resource's count of offers drawn toward the mean resource's.

    A history that shows two offers where the mean is one does not foretell two.
    """
    counts = by_stretch.within(np.ones(len(by_stretch.offers), bool)).sampled
    means = requests * counts.sum() / (requests.sum() or 1.0)
    factor = quotient(gamma_poisson(counts, means), counts)
    factor = np.where(counts * means > 0, 1 + trust * (factor - 1), 1.0)
    return by_stretch._replace(expected=by_stretch.expected * factor)


def gamma_poisson(counts: Floats, means: Floats) -> Floats:
    """Empirical Bayes: mean · (1 + v · count) / (1 + v · mean).

    Here v is the squared coefficient of variation of the true rates, by the method of moments.
    """
    beyond_chance = ((counts - means) ** 2 - counts).sum()
    variation = max(beyond_chance, 0.0) / (means @ means or 1.0)
    estimate: Floats = means * (1 + variation * counts) / (1 + variation * means)
    return estimate


def shrunk_ratio(ratio: Floats, variance: Floats) -> Floats:
    """James and Stein's estimate: 1 + (ratio − 1) · max(1 − variance / (ratio − 1)², 0)."""
    signal = (ratio - 1) ** 2
    return 1 + (ratio - 1) * quotient((signal - variance).clip(0), signal)
