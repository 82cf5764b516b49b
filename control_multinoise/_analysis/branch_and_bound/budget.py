"""Work is counted in floating-point operations, not in seconds, so that results repeat.

The coefficients in the engines' formulas for work were fitted to timings, and are good to a factor
of about two. They decide what is tried first and when to stop, never whether a proof holds.
"""

from ..._support.progress import Report, silent

# About what one core does in a second, on matrices of the sizes that proofs use.
SECOND = 1.4e10
# What one call into NumPy costs beside its arithmetic.
CALL = 1e5
# A batch of this many numbers outweighs its calls and still fits a processor's cache.
BATCH_NUMBERS = 300_000
# The most numbers that the test of one cell may hold in one array: 40 MB.
MOST_NUMBERS = 5_000_000

# For a margin. It is enough for 8 dense terms on 10 states, and nearly all loops need far less.
FULL = 30 * SECOND
# For each of the many gains that a design compares.
BRIEF = 6 * SECOND
# For a cover that is only meant to find what the search has missed.
PROBE = 0.1 * SECOND


class Budget:
    """The work that one question may take. It reports its use."""

    def __init__(self, total: float, report: Report = silent) -> None:
        self.total, self.spent, self._report = total, 0.0, report

    @property
    def left(self) -> float:
        return self.total - self.spent

    def spend(self, work: float) -> None:
        self.spent += work

    def announce(self, doing: str) -> None:
        self._report(doing, self.spent / self.total)
