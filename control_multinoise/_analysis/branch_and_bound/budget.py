"""Work is counted in floating-point operations, not in seconds, so that results repeat.

The coefficients in the engines' formulas for work were fitted to timings, and are good to a factor
of about two. They decide what is tried first and when to stop, never whether a proof holds.
"""

from contextlib import AbstractContextManager
from time import monotonic

from ... import _deadline as deadline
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


# A time limit above this many seconds raises the budgets in proportion, but not those of probes.
_USUAL_SECONDS = 15.0


class Budget:
    """The work that one question may take. It reports its use.

    Under a time limit it has at most this fraction of the time that is left, and time counts as
    work.
    """

    def __init__(self, total: float, report: Report = silent, fraction: float = 1.0) -> None:
        self._work, self._report = 0.0, report
        self._began, self._is_timed = monotonic(), False
        if (limit := deadline.limit()) < deadline.NO_LIMIT and total:
            total *= max(limit / _USUAL_SECONDS, 1) if total > SECOND else 1
            time = fraction * deadline.seconds_left() * SECOND
            total, self._is_timed = min(total, time), time < total
        self.total = total

    @property
    def spent(self) -> float:
        return (monotonic() - self._began) * SECOND if self._is_timed else self._work

    @property
    def left(self) -> float:
        return min(self.total - self.spent, deadline.seconds_left() * SECOND)

    @property
    def is_spent(self) -> bool:
        if is_spent := self.total < self.spent:
            self.note_shortage()
        return is_spent or deadline.is_up()

    @property
    def is_out_of_time(self) -> bool:
        return self._is_timed and self.is_spent

    def note_shortage(self) -> None:
        """Record that it did not suffice for something."""
        if self._is_timed or self.left < self.total - self.spent:
            deadline.note_shortage()

    def time(self) -> AbstractContextManager[None]:
        """A stage that ends with it, under a time limit."""
        left = deadline.seconds_left() * SECOND
        return deadline.part(max(self.left, 0) / left if self._is_timed and left else 1.0)

    def spend(self, work: float) -> None:
        self._work += work

    def renew(self) -> None:
        """Give back the work that has been spent. Time does not come back."""
        self.total += 0.0 if self._is_timed else self._work

    def announce(self, doing: str) -> None:
        self._report(doing, self.spent / self.total if self.total else 1.0)
