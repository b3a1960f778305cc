"""What many resources teach together: a price for one that has had too few uses to learn its own.

Suppose that the reward offered for each unit has an exponential tail. The price that takes a share
`aim` of the offers is then

    guess = worth · ((1 − s)·min(x, 1) + s·x),    x = max(0, lift − log aim)

`s` is the relative deviation of offers, over all resources. `lift` makes up for what the model
leaves out, such as rival options: it descends on the errors of all young resources at once.
"""

import math

from shadowprice.algos.arrays import Record
from shadowprice.algos.jit import inline

HEAD_FIELDS = ("lift", "scatter", "scatters")
# Fewer resources are too few to pool, and a sample program can price each of them.
CROWD = 200

_YOUNG_USES = 6.0
_FIRST_SCATTER = 0.25
_MEMORY = 1000.0
_FURTHEST = 8.0


@inline
def youth(pace: Record, spent: float) -> float:
    """1 for a resource's first few uses, and then falling toward 0."""
    return float(min(_YOUNG_USES * pace.size / min(spent, pace.total), 1.0))


@inline
def observe(head: Record, cell: Record, pace: Record, excess: float, resources: int) -> None:
    """Learn from a resource that has used `excess` typical amounts more than it aimed to."""
    # One with no price cannot use more by a lower one.
    if cell.guess > 0 or excess > 0:
        head.lift = min(max(head.lift + excess / resources, -_FURTHEST), _FURTHEST)
    if pace.rewarded > 2:
        head.scatters = min(head.scatters + 1, _MEMORY)
        head.scatter += (pace.scatter - head.scatter) / head.scatters


@inline
def revise(head: Record, cell: Record, pace: Record) -> float:
    """Guess the price again, and say by how much the guess has changed."""
    before, cell.guess = cell.guess, 0.0
    if pace.aim < 1:
        x = min(max(head.lift - math.log(pace.aim), 0.0), _FURTHEST)
        s = math.sqrt((head.scatter * head.scatters + _FIRST_SCATTER) / (head.scatters + 1))
        cell.guess = pace.worth * ((1 - s) * min(x, 1.0) + s * x)
    return float(cell.guess - before)
