"""From a few starting gains to ever more robust ones, in an order that no request changes."""

from collections.abc import Callable, Iterator, Sequence

from ... import _deadline as deadline
from ..._analysis.branch_and_bound.budget import SECOND
from ..._linalg.dense import Array
from .active_scenarios import Candidate, Optimizer, Round, margin_of

# The work of a whole ascent, and the fraction of it for the first rough climb.
WORK, _FIRST_FRACTION = 20 * SECOND, 0.2
# Under a time limit, an optimizer takes this fraction of what is left. The rest is for the proof.
OPTIMIZER_TIME = 0.5
# A rough climb ends when a round gains less than this fraction, and its box has less room than
# this. The rounds after that add a few percent in all.
_ROUGH_GAIN, _ROUGH_ROOM = 0.03, 0.1
# A fine climb ends when this many rounds gain less than this fraction with little room, or when
# there is next to no room at all.
_FINE_ROUNDS, _FINE_GAIN, _FINE_ROOM, _NO_ROOM = 3, 0.003, 0.03, 3e-4
# Climbs from different starts mostly meet. One is dropped once its gain is within this fraction of
# a gain that a better climb has passed.
_MET = 0.03
# So is one that would not catch up in this many spans of so many rounds, at the pace of the last.
_PACES, _PACE_ROUNDS = 5, 3


class _Climb:
    """The growth from one start, which can be paused."""

    def __init__(self, optimizer: Optimizer, start: Candidate) -> None:
        self._growth = optimizer.growth(start)
        self.rounds = [Round(start, 1.0)]

    @property
    def margin(self) -> float:
        return max(each.candidate.margin for each in self.rounds)

    def _has_slowed(self, rounds: int, gain: float, room: float) -> bool:
        # The start is no yardstick: the first round, on a smaller box, often falls below it.
        if len(self.rounds) <= rounds + 1:
            return False
        last, earlier = self.rounds[-1], self.rounds[-1 - rounds]
        return last.room < room and last.candidate.margin < (1 + gain) * earlier.candidate.margin

    def is_roughly_done(self) -> bool:
        return self._has_slowed(1, _ROUGH_GAIN, _ROUGH_ROOM)

    def is_left_behind(self, margin: float) -> bool:
        """Whether it would not soon reach that margin at its recent pace."""
        if len(self.rounds) <= _PACE_ROUNDS:
            return False
        pace = max(self.margin / self.rounds[-1 - _PACE_ROUNDS].candidate.margin, 1.0)
        return self.margin * pace**_PACES < margin

    def is_done(self) -> bool:
        has_no_room = self.rounds[-1].room < _NO_ROOM
        return has_no_room or self._has_slowed(_FINE_ROUNDS, _FINE_GAIN, _FINE_ROOM)

    def until(self, is_over: Callable[[], bool]) -> Iterator[Candidate]:
        while not is_over() and (found := next(self._growth, None)) is not None:
            self.rounds.append(found)
            yield found.candidate


class Ascent:
    """Climbs from each of some gains. `starts` are those, in order, with their margins."""

    def __init__(self, optimizer: Optimizer, gains: Sequence[Array]) -> None:
        self._optimizer = optimizer
        self.starts = []
        for k, K in enumerate(gains):
            with deadline.part(OPTIMIZER_TIME / (len(gains) - k)):
                self.starts.append(optimizer.confirmed(optimizer.search(K)))
        ranked = sorted(self.starts, key=margin_of, reverse=True)
        self._climbs = [_Climb(optimizer, start) for start in ranked]

    def _is_outdone(self, climb: _Climb) -> bool:
        K = climb.rounds[-1].candidate.K
        return climb.is_left_behind(max(other.margin for other in self._climbs)) or any(
            self._optimizer.objective.is_near(K, each.candidate.K, _MET)
            for other in self._climbs
            if other.margin > climb.margin
            for each in other.rounds
        )

    def _rough(self, climb: _Climb, fraction: float) -> Iterator[Candidate]:
        budget = self._optimizer.budget
        end = budget.spent + fraction * budget.total
        yield from climb.until(
            lambda: budget.spent > end or climb.is_roughly_done() or self._is_outdone(climb)
        )

    def _fine(self, climb: _Climb) -> Iterator[Candidate]:
        return climb.until(lambda: climb.is_done() or self._is_outdone(climb))

    def first(self) -> Iterator[Candidate]:
        """The gains of a rough climb from the best start."""
        return self._rough(self._climbs[0], _FIRST_FRACTION)

    def rest(self) -> Iterator[Candidate]:
        """The gains of rough climbs from the other starts, and then of fine ones."""
        for climb in self._climbs[1:]:
            yield from self._rough(climb, _FIRST_FRACTION / 2)
        for climb in sorted(self._climbs, key=lambda climb: -climb.margin):
            yield from self._fine(climb)
