"""How long a call may take, and what it shows meanwhile: `time_limit` and `progress`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .. import _deadline as deadline
from .._analysis.branch_and_bound.budget import SECOND
from .._analysis.branch_and_bound.destabilizing_search import cost
from .._support import checks
from .._support.progress import Report, reporting
from .._support.warning import caution

# About how often a proof and a design find all the poles of the loop, or do as much.
PROOF, DESIGN = 30, 300
# That often is needed before there is any answer, which a time limit cannot shorten.
_AT_LEAST = 4
# Work of this many seconds is announced. So is a limit that would be missed by the second number.
_LONG, _LATE = 120.0, 2.0
_YEAR = 365 * 24 * 3600.0


def _announce(function: str, states: int, effort: int, limit: float | None) -> None:
    seconds = cost(states) / SECOND
    if limit is None and effort * seconds > _LONG:
        caution(
            f"with {states} states, {function} may take {effort * seconds / 60:.0f} minutes or "
            "more. Pass time_limit= to shorten that, or first reduce the parts of the model that "
            "are certain, as with ct.balanced_reduction"
        )
    if limit is not None and _AT_LEAST * seconds > limit + _LATE:
        caution(
            f"with {states} states, {function} needs about {_AT_LEAST * seconds:.0f} seconds "
            f"before it has any answer, so it cannot keep to time_limit={limit:g}"
        )


@contextmanager
def working(
    function: str, states: int, effort: int, *, progress: Any, time_limit: Any
) -> Iterator[Report]:
    """The work of one call, on a loop with that many states."""
    progress = checks.optional_flag(progress, "progress")
    if time_limit is not None:
        is_unfit = isinstance(time_limit, bool) or time_limit == deadline.NO_LIMIT
        if is_unfit or not 0 < (time_limit := checks.number(time_limit, "time_limit")) <= _YEAR:
            raise checks.BadValue(
                f"time_limit must be a positive number of seconds, not {time_limit}. It is at most "
                "a year, since some gaps never close"
            )
    _announce(function, states, effort, time_limit)
    with deadline.limited(time_limit), reporting(function, progress) as report:
        yield report
