"""One certificate's branch and bound over one box."""

import numpy as np

from ..._family.diagonal_blocks import DiagonalBlock
from ..._family.loop import Proof
from ..._linalg.dense import Array, Index
from . import destabilizing_search
from .certificate import STUCK, Cells, Certificate, Counterexamples, Verdicts

# On a line each further digit costs only a few cells, so every certificate aims at the six that are
# printed; or at three, beyond this many states.
_LINE_GAP, _LINE_GAP_IF_LARGE, _SMALL_STATES = 1e-6, 1e-3, 10
# A cover aims at its certificate's own sharpness until it has split this many cells on the box's
# surface; a line needs about 40 for six digits. Then its gap doubles with every few more.
_SHARP_SPLITS, _SPLITS_A_DOUBLING = 48, 8
# A cell this small, relative to the box, that still fails has a pole on the boundary to rounding.
_SMALLEST = 1e-9
# Suspects are examined for at most this fraction of the work, though always at least one.
_SUSPECT_FRACTION = 0.25
# About how many points a local search from an unstable suspect looks at.
_DESCENT_POINTS = 50


def _halved(cells: Cells, axis: Index, middles: Array | None) -> Cells:
    """The cells, each in two halves if its `axis` is a term."""
    rows = np.flatnonzero(axis >= 0)
    lower = cells._replace(high=cells.high.copy())
    upper = cells.take(rows)
    middles = ((cells.low + cells.high) / 2 if middles is None else middles)[rows, axis[rows]]
    lower.high[rows, axis[rows]] = upper.low[np.arange(len(rows)), axis[rows]] = middles
    return lower.concatenated(upper)


class Cover:
    """The cells of a box that are still open. When there are none, `scale` is proved.

    The box shrinks to stay `gap` inside the incumbent, and what is proved stays proved.
    """

    def __init__(
        self,
        block: DiagonalBlock,
        certificate: Certificate,
        incumbent: Counterexamples,
        scale: float,
        gap: float,
    ) -> None:
        self.block, self.certificate, self.incumbent = block, certificate, incumbent
        self.scale = scale
        self.open = Cells.of(*block.box(scale))
        self.spent, self.is_stuck, self._has_proved = 0.0, False, False
        self._widest_gap, self._sharpest_gap, self._splits = gap, certificate.sharpness, 0
        if len(block.terms) == 1 and not block.has_complex_blocks:
            on_a_line = _LINE_GAP if block.family.states <= _SMALL_STATES else _LINE_GAP_IF_LARGE
            self._sharpest_gap = min(self._sharpest_gap, on_a_line)
        self.clip()

    @property
    def outlook(self) -> float:
        """The work that it is expected to take yet."""
        return np.inf if self.is_stuck else self.certificate.cost(self.open)

    @property
    def is_idle(self) -> bool:
        """Whether it has only split the box so far."""
        return self._splits > 0 and not self._has_proved

    def clip(self) -> None:
        """Shrink the box, if the incumbent or the gap calls for that."""
        doublings = max(self._splits - _SHARP_SPLITS, 0) / _SPLITS_A_DOUBLING
        gap = min(self._sharpest_gap * np.exp2(doublings), self._widest_gap)
        if (scale := self.incumbent.size / (1 + gap)) < self.scale:
            low = np.maximum(self.open.low, -scale)
            high = np.minimum(self.open.high, scale)
            self.open = Cells(low, high, self.open.notes).take(np.flatnonzero((low < high).all(1)))
            # In a smaller box, a cell that was stuck may be gone or easier.
            self.scale = float(scale)
            self.is_stuck = False

    def _examine(self, verdicts: Verdicts) -> float:
        """Offer the suspects to the incumbent, and return the work that this took."""
        each = destabilizing_search.cost(self.block.family.states)
        suspects = verdicts.suspects[: 1 + int(_SUSPECT_FRACTION * verdicts.work / each)]
        if not len(suspects):
            return 0.0
        return each * (
            len(suspects) + _DESCENT_POINTS * self.incumbent.examine(self.block, suspects)
        )

    def advance(self) -> tuple[float, Proof | None]:
        """Test a batch of cells. Return the work, and any smaller box proved on the way."""
        rows = np.arange(self.open.size)
        scale = self.scale
        batch = self.certificate.batch
        verdicts = self.certificate.test(self.open.take(rows[:batch]))
        waiting = rows[batch:]
        work = verdicts.work + self._examine(verdicts)
        failed, axis = verdicts.open, verdicts.axis
        stuck = (axis == STUCK) | ((failed.high - failed.low).max(1) < _SMALLEST * scale)
        if stuck.any():
            self.incumbent.examine_touch(self.block, (failed.low + failed.high)[stuck] / 2)
            # A certificate that has come this far may be stuck only at the sharp gap.
            if self._has_proved:
                self._splits += 2 * _SHARP_SPLITS
        self._splits += int((np.maximum(-failed.low, failed.high).max(1) == scale)[axis >= 0].sum())
        self.open = self.open.take(waiting).concatenated(_halved(failed, axis, verdicts.middles))
        self.spent += work
        self._has_proved |= verdicts.proved > 0
        self.is_stuck = bool(stuck.any())
        self.clip()
        return work, verdicts.proof
