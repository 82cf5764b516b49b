"""The driver of branch and bound: which box to try next, and with which certificate.

Its steps do not depend on how sharp an answer is wanted. That only says when to stop, so asking for
more never proves less.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._family.diagonal_blocks import DiagonalBlock
from ..._family.loop import NOTHING, Proof
from .budget import SECOND, Budget
from .certificate import Certificate, Counterexamples
from .cover import Cover
from .destabilizing_search import FARTHEST

# The first gap to aim for: 1%, less enough that it still is 1% when printed. Each later one is
# smaller by the ratio, down to where the incumbent's own accuracy ends.
_FIRST_GAP, _GAP_RATIO, _LAST_GAP = 0.0098, 10**0.5, 3e-8
# The fraction of what is left of the budget for a box next to the incumbent, which would end the
# work; and for a smaller box, of which several may be needed, and which gains little from more.
_CLOSING_FRACTION, _PARTIAL_FRACTION = 0.7, 0.25
# With no incumbent, or none that a proof gets near, boxes grow or shrink by this factor. A box is
# first halved this often, since most certificates reach a quarter of the margin.
_LEAP, _HALVINGS = 8.0, 2
# A box past the natural scale and this many times smaller than the incumbent is larger than anyone
# needs. It grows only to within a factor of two, and while a step takes less than this work, or
# this many times the work of the last box that was needed.
_FAR, _FAR_GAP, _FAR_WORK, _FAR_FACTOR = 100.0, 1.0, 0.3 * SECOND, 2.0
# A certificate that has only split cells so far is this much further from its end than it looks.
_IDLE = 4.0
# Where rounding blocks every box, failures cost little. This many span all of double precision.
_MOST_FAILURES = 20


class _Part:
    """A block, what is proved about it, and the work that each certificate has spent in vain."""

    def __init__(self, block: DiagonalBlock, certificates: Sequence[Certificate]) -> None:
        self.block, self.certificates, self.proof = block, certificates, NOTHING
        self.wasted = np.zeros(len(certificates))

    def keep(self, proof: Proof | None) -> None:
        if proof is not None and proof.scale > self.proof.scale:
            self.proof = proof


class Driver:
    """Raises the proved scale towards the incumbent, which its certificates may lower."""

    def __init__(
        self,
        blocks: Sequence[tuple[DiagonalBlock, Sequence[Certificate]]],
        incumbent: Counterexamples,
        budget: Budget,
    ) -> None:
        self._parts = [_Part(block, certificates) for block, certificates in blocks]
        self.incumbent, self._budget = incumbent, budget

    @property
    def proof(self) -> Proof:
        """What is proved of the whole loop."""
        return min((part.proof for part in self._parts), key=lambda proof: proof.scale)

    def _cover(self, part: _Part, scale: float, gap: float, end: float, floor: float) -> bool:
        """Let the certificates race for one block, until the budget's spending would pass `end`."""
        budget, incumbent = self._budget, self.incumbent
        covers = [Cover(part.block, each, incumbent, scale, gap) for each in part.certificates]
        while part.proof.scale < min(cover.scale for cover in covers):
            outlooks = np.array([cover.outlook for cover in covers])
            left = min(end - budget.spent, budget.left)
            if incumbent.size <= floor or not (outlooks <= left).any():
                is_proved = part.proof.scale >= min(scale, incumbent.size / (1 + gap))
                if not is_proved and incumbent.size > floor and outlooks.min() < np.inf:
                    budget.note_shortage()
                return is_proved
            outlooks[outlooks > left] = np.inf
            outlooks *= [_IDLE if cover.is_idle else 1 for cover in covers]
            # The least work in all, so that a slow certificate costs no more than the winner.
            best = int((part.wasted + outlooks).argmin())
            cover = covers[best]
            work, proof = cover.advance()
            budget.spend(work)
            budget.announce(f"proving scale {cover.scale:.6g}, {cover.open.size} cells open")
            part.wasted[best] += work
            part.keep(proof)
            for index, other in enumerate(covers):
                other.clip()
                if not other.open.size:
                    part.wasted[index] -= other.spent
                    part.keep(Proof(other.scale, other.certificate.name))
        return True

    def attempt(self, scale: float, gap: float, work: float, floor: float = 0.0) -> bool:
        """Try to prove this scale, or a box within `gap` of the incumbent if that is smaller.

        It ends at once if the incumbent falls to `floor`.
        """
        end = self._budget.spent + work
        return all(self._cover(part, scale, gap, end, floor) for part in self._parts)

    def steps(self, goal: float = np.inf) -> Iterator[None]:
        """Try box after box, and pause before each.

        With a `goal`, that box comes first, and the steps end once it is proved or ruled out.
        """
        naturals = [part.block.family.natural for part in self._parts]
        natural = min(naturals)
        has_goal = goal < np.inf
        ceiling, floor = (goal, goal) if has_goal else (FARTHEST * max(naturals), 0.0)
        gap, failed, failures, cheap = _FIRST_GAP, np.inf, 0, _FAR_WORK
        while failures < _MOST_FAILURES and (proved := self.proof.scale) < ceiling:
            upper = self.incumbent.size
            while proved >= upper / (1 + gap) and gap > _LAST_GAP:
                gap /= _GAP_RATIO
            is_far = natural <= proved < upper / _FAR and not has_goal
            is_settled = failed < proved * (1 + (_FAR_GAP if is_far else gap))
            if is_settled or gap <= _LAST_GAP or upper <= floor:
                return
            yield
            fraction = _CLOSING_FRACTION
            scale = min(upper, ceiling)
            if failed <= min(upper / (1 + gap), ceiling):
                fraction = _PARTIAL_FRACTION
                scale = _between(proved, failed, natural, failures)
            elif upper == np.inf and not has_goal:
                fraction = _PARTIAL_FRACTION
                scale = min(max(_LEAP * proved, natural), ceiling)
            left = self._budget.left
            if not self.attempt(scale, gap, min(fraction * left, cheap if is_far else left), floor):
                failed = min(scale, self.incumbent.size / (1 + gap))
                failures = failures + 1
            elif not is_far:
                cheap = max(_FAR_WORK, _FAR_FACTOR * (left - self._budget.left))


def _between(proved: float, failed: float, natural: float, failures: int) -> float:
    """The scale to try after a failure."""
    low = proved or (natural if failures == 1 else 0.0)
    if failed > _LEAP * low > 0:
        return (low * failed) ** 0.5
    return (proved + failed) / 2 if proved or failures <= _HALVINGS else failed / _LEAP
