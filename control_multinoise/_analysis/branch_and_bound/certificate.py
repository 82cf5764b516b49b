"""What the driver and a certificate say to each other.

A certificate proves that no loop in a cell has a pole on the stability boundary. Cells that cover
a box around a stable loop therefore prove the box stable, as poles move continuously. A
certificate of a gain proves that gain's bound on each cell instead.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._family.diagonal_blocks import DiagonalBlock
from ..._family.loop import Proof
from ..._linalg.dense import Array, Index

# In `Verdicts.axis`: leave the cell as it is, since the certificate has changed its note.
WHOLE = -1
# In `Verdicts.axis`: no splitting would let this certificate prove the cell.
STUCK = -2
# In a cover that is going to end, an open cell leads to about this many more tests.
_OFFSPRING = 3


class Cells(NamedTuple):
    """Boxes of the terms, one in each row.

    A note is the certificate's own, such as a warm start or the frequencies that are still to be
    covered. It is None at first, and the halves of a cell inherit it.
    """

    low: Array
    high: Array
    notes: list[Any]

    @staticmethod
    def of(low: Array, high: Array) -> Cells:
        """One cell."""
        return Cells(low[None], high[None], [None])

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def expected_tests(self) -> int:
        """About how many tests these cells and their halves take. One alone may well pass."""
        return 1 + _OFFSPRING * (self.size - 1)

    def take(self, rows: Index) -> Cells:
        return Cells(self.low[rows], self.high[rows], [self.notes[row] for row in rows])

    def concatenated(self, other: Cells) -> Cells:
        low, high = np.vstack((self.low, other.low)), np.vstack((self.high, other.high))
        return Cells(low, high, self.notes + other.notes)

    def centres_and_radii(self) -> tuple[Array, Array]:
        """They span a little more than the cells, so that rounding leaves no crack between two."""
        centres, radii = (self.high + self.low) / 2, (self.high - self.low) / 2
        return centres, radii + 4 * np.spacing(np.abs(centres) + 2 * radii)


class Verdicts(NamedTuple):
    """The outcome of a test. What is not among the `open` cells is proved."""

    proved: int  # How many of the cells.
    open: Cells
    axis: Index  # For each open cell: the term to split, WHOLE or STUCK.
    suspects: Array  # Points that may be counterexamples.
    work: float
    proof: Proof | None = None  # A box around zero that was proved on the way.
    middles: Array | None = None  # Where to split each term of each open cell, if not half-way.

    @staticmethod
    def of(
        cells: Cells, failed: Index, axis: Index | int, work: float, suspects: Array | None = None
    ) -> Verdicts:
        """The outcome when the rows `failed` stay open with the notes that they have."""
        suspects = cells.low[:0] if suspects is None else suspects
        axes = np.broadcast_to(axis, failed.shape)
        return Verdicts(cells.size - len(failed), cells.take(failed), axes, suspects, work)


class Counterexamples(Protocol):
    """The best evidence so far against what is being proved. Certificates send it suspects."""

    @property
    def size(self) -> float:
        """The scale of the smallest box that it rules out."""

    def examine(self, block: DiagonalBlock, suspects: Array) -> bool:
        """Look at some points, and say whether that led to a search."""

    def examine_touch(self, block: DiagonalBlock, points: Array) -> None:
        """Look at the centres of cells that no splitting will prove."""


class Certificate(Protocol):
    """One way to prove cells of one block."""

    @property
    def name(self) -> str:
        """What a result gives as its `method`."""

    @property
    def batch(self) -> int:
        """How many cells to test at once."""

    @property
    def sharpness(self) -> float:
        """A gap to the true margin that it often reaches at little extra cost."""

    def cost(self, cells: Cells) -> float:
        """The work that settling these cells is expected to take; inf if it cannot."""

    def test(self, cells: Cells) -> Verdicts:
        """Try to prove each cell."""
