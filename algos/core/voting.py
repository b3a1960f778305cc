"""The one rule for which time to believe, compiled. `timekeeper.py` is the way to it.

Each request has its own `time`, and an `arrival` by the host's clock if the host has one.

1. A job is *live* once its requests have proved to keep step with their arrivals. Its clock then
   reads the arrivals, and a time that is ahead of its arrival is clamped.
2. Otherwise the clock reads the requests' times, or their arrivals while the two keep step.
3. A reading near the clock *agrees*, and moves it on. Any other is a *dissent*. As in Boyer and
   Moore's majority vote, each agreement cancels a dissent. Once there are as many dissents as
   agreements since the last jump, from 2 to QUORUM, the clock jumps to their median.
4. A clock that reads this machine's own time takes more: a dissent for each arrival that it has
   read, up to _MOST_SUPPORT. So a whole list from one wrong client cannot move it.
5. The clock jumps past the arrivals only after QUORUM times in a row have been ahead of theirs, or
   all of them so far. Only a simulation runs in the future, and a wrong jump there would end holds.

It takes the requests one at a time and never looks ahead, so batching changes nothing.
"""

import math

import numpy as np

from shadowprice.algos.base.arrays import Floats, Record, Records
from shadowprice.algos.base.jit import either, inline, kernel
from shadowprice.algos.model.periods import DAY_S

# A time this far from the clock may be a wrong clock, or a wrong time zone.
FAR_S = 3500.0
# If one time in ten is wrong, this many more wrong than right come once in 10^11 requests.
QUORUM = 12
# A time is in step if it is no more than so much after its arrival, or before it.
LEAD_S = 5.0
LAG_S = 60.0
_PROOF_S = 600.0  # in step for so long, a job is not a simulation that began at the present
_MOST_SUPPORT = 1000
_YOUNG = 7  # a clock with fewer agreements may rest on wrong times alone
_REVOCABLE = 256  # agreements, for which a jump can at least be taken back
# A stream has wrong clocks among its clients once so many times are outvoted, if those are few.
_MANY_OUTVOTED = 20
_FEW = 1 / 3  # of the agreements
# It then clamps times so far ahead, lest they open windows without end. Like a live one, it also
# clamps those that are older than any window that it remembers.
_WILD_AHEAD_S = 7 * DAY_S
_WILD_BEHIND_S = 40 * DAY_S

AUTO, LIVE, REQUESTS = range(3)  # the job's `clock`

VOTE = np.dtype(
    [
        ("now", "f8"),  # the clock, which two readings have reached
        ("latest", "f8"),  # reading that agreed
        ("floor", "f8"),  # the clock cannot be set back beyond this
        ("next_floor", "f8"),
        ("agreements", "i8"),  # ever
        ("trust", "i8"),  # agreements since the last jump, up to QUORUM
        ("dissents", "i8"),
        ("support", "i8"),  # arrivals that the machine's clock confirmed, less the dissents since
        ("in_step", "?"),  # it reads the arrivals
        ("in_step_since", "f8"),
        ("untimed", "i8"),  # requests in step that had no time of their own
        ("live", "?"),  # and it will go on doing so
        ("review", "i8"),  # if it has been set back: the agreements after which holds follow it
        ("grounded", "i8"),  # times that must yet be ahead of their arrivals, to lift the ceiling
        ("ceiling", "f8"),  # on a jump
        ("outvoted", "i8"),  # times, ever
        ("last_outvoted", "f8"),
    ],
    align=True,
)
# What holds need to know of each request.
MARK = np.dtype(
    [
        ("due", "f8"),  # the holds that end by this time expire before it
        ("since", "f8"),  # its own hold runs from here
        ("agreements", "i8"),
        ("review", "i8"),  # if it dissents: the agreements after which its hold is dated again
        ("set_back", "?"),  # all holds that end far beyond the clock are dated again
        ("credible", "f8"),  # an event that follows it is believed to be as late as this, at most
    ],
    align=True,
)
ON_TIME, AHEAD, CLAMPED = range(3)


@either
def is_set_back(before: float, now: float) -> bool:
    """Whether one who had the clock at `before` is to take `now`. Less of a step is disorder."""
    return -math.inf < now < before - FAR_S


@kernel
def read(
    votes: Records,
    dissents: Floats,
    setting: int,
    eager: bool,
    times: Floats,
    stamps: Floats,
    wall: float,
    clock: Floats,
    verdicts: Records,
    marks: Records,
) -> int:
    """Clamp `times`, and fill `clock`, `verdicts` and any `marks`. Count the times not ON_TIME.

    A request arrived at its record's stamp, if there are `stamps`, and by `wall` at the latest.
    Where holds are `eager`, one reading that agrees can end them. Otherwise it takes two.
    """
    vote = votes[0]
    wrong = 0
    for at in range(len(times)):
        time = times[at]
        stamp = stamps[at] if len(stamps) else wall
        arrival = wall if wall < stamp else stamp
        before = vote.now
        agreed = True
        if not math.isnan(time):
            agreed = _take(vote, dissents, setting, time, arrival, in_step(stamp, wall))
        clock[at] = vote.now
        if arrival < vote.now - _WILD_BEHIND_S:
            arrival = vote.now  # its producer stamped the record by the same wrong clock
        verdicts[at] = _verdict(vote, time, arrival)
        if verdicts[at] == CLAMPED:
            times[at] = arrival if vote.live else vote.now
        if verdicts[at] != ON_TIME:
            wrong += 1
        if vote.now < before:
            vote.review = vote.agreements + QUORUM
        if len(marks):
            _mark(marks[at], vote, dissents, eager, agreed)
    return wrong


@either
def in_step(time: float, arrival: float) -> bool:
    """Whether a time is what a right clock would have said, shortly before an arrival."""
    return -LAG_S <= time - arrival <= LEAD_S


@inline
def _take(
    vote: Record, dissents: Floats, setting: int, time: float, arrival: float, fresh: bool
) -> bool:
    """Count one request's vote. Say whether it agrees with the clock, as that then stands.

    An arrival is `fresh` if this machine's own clock confirms it, so it needs no other witness.
    """
    if setting == REQUESTS or math.isnan(arrival):
        vote.live = vote.in_step = False
        vote.support = 0
        vote.ceiling = math.inf
        return _vote(vote, dissents, time, _is_near(vote, time), False)
    _set_ceiling(vote, time, arrival)
    if setting == LIVE:
        vote.live = True
    merely_late = vote.in_step and arrival - FAR_S <= time <= arrival
    if vote.live or merely_late or in_step(time, arrival):
        return _take_arrival(vote, dissents, time, arrival, fresh)
    if abs(arrival - vote.now) <= FAR_S < abs(time - arrival):
        vote.trust = QUORUM  # few simulations leave the present in one leap
    return _vote(vote, dissents, time, not vote.in_step and _is_near(vote, time), False)


@inline
def _set_ceiling(vote: Record, time: float, arrival: float) -> None:
    present = arrival + FAR_S
    vote.grounded = QUORUM if time <= present else max(vote.grounded - 1, 0)
    vote.ceiling = present if vote.grounded else math.inf


@inline
def _take_arrival(vote: Record, dissents: Floats, time: float, arrival: float, fresh: bool) -> bool:
    """Count a request's arrival in place of its time."""
    undisputed = vote.live or vote.in_step or vote.trust <= 2
    if fresh and undisputed and not _is_near(vote, arrival):
        _leap(vote, dissents, arrival)
    elif arrival > vote.now + FAR_S:
        vote.support = 0  # an idle gap in a backlog
    if not _vote(vote, dissents, arrival, _is_near(vote, arrival), fresh):
        return False
    if fresh:
        vote.now = max(vote.now, arrival)
        vote.support = min(vote.support + 1, _MOST_SUPPORT)
    if fresh and time == arrival:
        vote.trust = QUORUM
    _keep_step(vote, in_step(time, arrival), time == arrival, arrival)
    return True


@inline
def _keep_step(vote: Record, on_time: bool, untimed: bool, arrival: float) -> None:
    """Read the arrivals from here on, and weigh the evidence that the job is live."""
    if not vote.in_step:
        vote.in_step = True
        vote.in_step_since = arrival
        vote.untimed = 0
    if untimed:
        vote.untimed += 1
    if vote.untimed >= QUORUM or (on_time and arrival >= vote.in_step_since + _PROOF_S):
        vote.live = True


@inline
def _is_near(vote: Record, reading: float) -> bool:
    return bool(vote.now - FAR_S <= reading <= max(vote.now, vote.latest) + FAR_S)


@inline
def _vote(vote: Record, dissents: Floats, reading: float, agrees: bool, fresh: bool) -> bool:
    """Count a reading. Say whether it agrees with the clock, as that then stands."""
    if agrees:
        _agree(vote, reading)
        if vote.dissents:
            _outvote(vote, dissents[0])
            _drop_oldest(vote, dissents)
        return True
    if vote.dissents == QUORUM:
        _drop_oldest(vote, dissents)
    dissents[vote.dissents] = reading
    vote.dissents += 1
    vote.support = max(vote.support - 1, 0)
    if vote.support or vote.dissents < _quorum(vote, dissents):
        return False
    target = _median_toward(dissents, vote.dissents, vote.now)
    undecided = _is_near(vote, target) and not vote.in_step
    if undecided or target > vote.ceiling or (target < vote.floor - FAR_S and not fresh):
        return False
    _jump(vote, dissents, target)
    return _is_near(vote, reading)


@inline
def _agree(vote: Record, reading: float) -> None:
    vote.now = max(vote.now, min(reading, vote.latest))
    vote.latest = reading
    vote.trust = min(vote.trust + 1, QUORUM)
    vote.agreements += 1
    if vote.agreements % _REVOCABLE == 0:
        vote.floor = min(vote.next_floor, vote.now)
        vote.next_floor = vote.now


@inline
def _quorum(vote: Record, dissents: Floats) -> int:
    """The dissents that make the clock jump. Of two first times that differ, a third decides."""
    if vote.now == -math.inf and vote.dissents == 2 and abs(dissents[1] - dissents[0]) > FAR_S:
        return 3
    return int(max(vote.trust, 2))


@kernel
def _jump(vote: Record, dissents: Floats, target: float) -> None:
    """Move the clock. The dissents near it now agree, and those ahead of it still stand."""
    vote.now = target if is_set_back(vote.now, target) else max(vote.now, target)
    vote.latest = vote.now
    vote.floor = min(vote.floor, vote.now)
    vote.next_floor = min(vote.next_floor, vote.now)
    vote.trust = vote.support = 0
    vote.in_step = False
    standing = 0
    for at in range(vote.dissents):
        if _is_near(vote, dissents[at]):
            _agree(vote, dissents[at])
        elif dissents[at] > vote.now:
            dissents[standing] = dissents[at]
            standing += 1
    vote.dissents = standing


@inline
def _leap(vote: Record, dissents: Floats, arrival: float) -> None:
    """Jump to an arrival that needs no vote. If it only ends an idle gap, nothing else changes."""
    if vote.in_step and arrival > vote.now:
        vote.latest = arrival
    else:
        _jump(vote, dissents, arrival)


@kernel
def _median_toward(values: Floats, count: int, toward: float) -> float:
    """The median of the first values. Of an even count, whatever between the two is nearest."""
    lower = _ranked(values, count, (count - 1) // 2)
    upper = _ranked(values, count, count // 2)
    return min(max(toward, lower), upper)


@kernel
def _ranked(values: Floats, count: int, rank: int) -> float:
    """The value that has `rank` others before it in order. They are too few to be worth a sort."""
    found = math.inf
    for candidate in values[:count]:
        up_to = 0
        for other in values[:count]:
            up_to += other <= candidate
        if up_to > rank:
            found = min(found, candidate)
    return found


@inline
def _outvote(vote: Record, reading: float) -> None:
    vote.outvoted += 1
    vote.last_outvoted = reading


@kernel
def _drop_oldest(vote: Record, dissents: Floats) -> None:
    vote.dissents -= 1
    for at in range(vote.dissents):
        dissents[at] = dissents[at + 1]


@inline
def _verdict(vote: Record, time: float, arrival: float) -> int:
    if vote.live:
        return CLAMPED if _is_wild(time, arrival, LAG_S) else ON_TIME
    has_wrong_clocks = _MANY_OUTVOTED <= vote.outvoted <= _FEW * vote.agreements
    if has_wrong_clocks and _is_wild(time, max(vote.now, vote.latest), _WILD_AHEAD_S):
        return CLAMPED
    return AHEAD if vote.in_step and time > arrival + LAG_S else ON_TIME


@inline
def _is_wild(time: float, now: float, ahead_s: float) -> bool:
    return time > now + ahead_s or time < now - _WILD_BEHIND_S


@inline
def _mark(mark: Record, vote: Record, dissents: Floats, eager: bool, agreed: bool) -> None:
    """A dissent may yet prove right, so for the time being its hold runs from the latest one.

    It is not dated earlier by a young clock, since that may itself be behind.
    """
    reached = max(vote.now, vote.latest)
    mark.due = reached if eager and agreed else vote.now
    mark.since = reached
    mark.agreements = vote.agreements
    mark.review = 0
    mark.set_back = 0 < vote.review <= vote.agreements
    if mark.set_back:
        vote.review = 0
    mark.credible = credible(vote)
    if not agreed:
        mark.review = max(vote.agreements + max(vote.trust, 2) + vote.dissents - 1, _YOUNG)
        for at in range(vote.dissents):
            mark.since = max(mark.since, dissents[at])


@kernel
def credible(vote: Record) -> float:
    """The latest time of an event's own that is believed. Where arrivals are read, none is."""
    if vote.live or vote.in_step:
        return -math.inf
    return float(max(vote.now, vote.latest) + FAR_S) if vote.trust == QUORUM else math.inf
