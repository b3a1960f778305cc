"""Online learners. Each moves a point θ of a unit ball up the gradients z of concave functions.

    weights    w ← w·(1 + ε)^(±z_j)      θ = the mean of the corners 0 and ±e_j, weighted by w
    entropic   w = exp(±η·Σ z_j)         the same mean,  η = √(log corners / Σ ‖z‖∞²)
    gradient   θ ← Π(θ + η·z)            η = D / √(Σ ‖z‖₂²)
    strong     θ ← Π(θ + β·z / t)        for functions that are 1/β-strongly concave

The first two keep ‖θ‖₁ ≤ 1, which measures distance in the max norm. The others keep ‖θ‖₂ ≤ 1.
"""

import math

from shadowprice.algos.base.arrays import Ints, Record, Records
from shadowprice.algos.base.jit import inline, kernel

NAMES = ("weights", "entropic", "gradient", "strong")
WEIGHTS, ENTROPIC, GRADIENT, STRONG = range(len(NAMES))

REACH = 0.7  # D: about how far from zero the best point is expected to lie

FIELDS = ("rounds", "squares")
AXIS_FIELDS = (
    "point",  # θ_j
    "gradient",  # z_j, summed over the rounds of a step
    "score",  # Σ z_j
    "recent",  # Σ z_j over the rounds that were played before θ could answer
    "squares",  # this axis's part of Σ ‖z‖²
    "least",  # bounds on θ_j, which rule out a sign if they are 0
    "most",
    "smoothness",  # β
)


@inline
def grown_norm(kind: int, norm: float, value: float) -> float:
    """The norm of this learner's ball, for a vector with one more entry."""
    return norm + abs(value) if kind <= ENTROPIC else math.hypot(norm, value)


@kernel
def ascend(
    kind: int,
    learner: Record,
    axes: Records,
    members: Ints,
    epsilon: float,
    reach: float,
    rounds: float,
    lag: float,
) -> None:
    """Step the point on the axes `members` after some rounds, played `lag` rounds behind it.

    With a lag, no step is longer than those that adapt to the gradients, or the point would swing.
    """
    learner.rounds += rounds
    learner.squares += _squared_size(kind, axes, members, max(1 - rounds / lag, 0.0) if lag else 0)
    if learner.squares == 0:
        return
    if kind <= ENTROPIC:
        rate = math.sqrt(math.log(_corners(axes, members)) / learner.squares)
        if kind == WEIGHTS:
            rate = min(math.log1p(epsilon), rate if lag else math.inf)
        _weigh_corners(axes, members, rate)
    else:
        _step_along_gradient(kind, learner, axes, members, reach, lag)
        _project_onto_ball(axes, members)


@inline
def _corners(axes: Records, members: Ints) -> int:
    """Those of the polytope that the point lies in: the origin, and each end of an axis."""
    corners = 1
    for j in members:
        corners += int(axes[j].least < 0) + int(axes[j].most > 0)
    return corners


@inline
def _step_along_gradient(
    kind: int, learner: Record, axes: Records, members: Ints, reach: float, lag: float
) -> None:
    rate = reach / math.sqrt(learner.squares)
    for j in members:
        axis = axes[j]
        step = rate
        if lag and axis.squares > 0:
            # One axis that swings must not slow the others.
            step = reach / math.sqrt(len(members) * axis.squares)
        if kind == STRONG:
            step = min(axis.smoothness / learner.rounds, step if lag else math.inf)
        axis.point = min(max(axis.point + step * axis.gradient, axis.least), axis.most)


@inline
def _project_onto_ball(axes: Records, members: Ints) -> None:
    squares = 0.0
    for j in members:
        squares += axes[j].point * axes[j].point
    if squares > 1:
        for j in members:
            axes[j].point /= math.sqrt(squares)


@inline
def _squared_size(kind: int, axes: Records, members: Ints, kept: float) -> float:
    """‖z‖², and under a lag its overlap with the gradients that the point has yet to answer."""
    size = 0.0
    for j in members:
        axis = axes[j]
        z = axis.gradient
        # A push against a sign that is ruled out moves nothing, so it need not shorten the step.
        if kind > ENTROPIC and axis.point == 0 and (axis.most if z > 0 else axis.least) == 0:
            z = 0.0
        before = kept * axis.recent
        axis.recent = before + z
        square = z * (z + 2 * before)
        axis.squares += max(square, 0.0)
        size = max(size, square) if kind <= ENTROPIC else size + square
    return max(size, 0.0)


@inline
def _weigh_corners(axes: Records, members: Ints, rate: float) -> None:
    top = 0.0
    for j in members:
        axis = axes[j]
        axis.score += axis.gradient
        if (axis.most if axis.score > 0 else axis.least) != 0:
            top = max(top, abs(axis.score))
    total = math.exp(-rate * top)
    for j in members:
        axis = axes[j]
        up = math.exp(rate * (axis.score - top)) if axis.most > 0 else 0.0
        down = math.exp(rate * (-axis.score - top)) if axis.least < 0 else 0.0
        axis.point = up - down
        total += up + down
    for j in members:
        axes[j].point /= total
