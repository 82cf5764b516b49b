"""The clock behind `time_limit=`. Without a limit nothing here reads it, so results repeat.

Loops that hold a best answer so far ask `is_up`, and stop. Work that has no such answer runs inside
`optional`, where `check` abandons it. Each thread has its own limit.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

from numpy.linalg import LinAlgError

NO_LIMIT = float("inf")
# Some clocks show no time for a short call.
_TICK = 1e-6


@dataclass
class _Clock:
    """One call's limit in seconds, and whether that has cut any of its work short."""

    limit: float = NO_LIMIT
    has_run_out: bool = False


class _Span(NamedTuple):
    clock: _Clock
    end: float
    is_optional: bool = False


class _Abandoned(Exception):
    pass


_SPAN: ContextVar[_Span | None] = ContextVar("span", default=None)


@contextmanager
def _within(span: _Span | None) -> Iterator[None]:
    token = _SPAN.set(span)
    try:
        yield
    finally:
        _SPAN.reset(token)


@contextmanager
def limited(seconds: float | None) -> Iterator[None]:
    """The whole of a call. A refusal says if the time ran out first."""
    clock = _Clock(NO_LIMIT if seconds is None else seconds)
    try:
        with _within(None if seconds is None else _Span(clock, monotonic() + seconds)):
            yield
    except LinAlgError as error:
        if clock.has_run_out and not hasattr(error, "worst_case"):  # An unstable plant is final.
            error.args = (f"{error}. The time ran out, so a longer time_limit may do better",)
        raise


def limit() -> float:
    return NO_LIMIT if (span := _SPAN.get()) is None else span.clock.limit


def seconds_left() -> float:
    return NO_LIMIT if (span := _SPAN.get()) is None else max(span.end - monotonic(), 0.0)


def note_shortage() -> None:
    """Record that something was left undone for lack of time."""
    if (span := _SPAN.get()) is not None:
        span.clock.has_run_out = True


def has_run_out() -> bool:
    return (span := _SPAN.get()) is not None and span.clock.has_run_out


def is_up(needed: float = 0.0) -> bool:
    """Whether to stop, rather than begin something that takes this many seconds."""
    if (span := _SPAN.get()) is None or monotonic() + needed < span.end:
        return False
    note_shortage()
    return True


@contextmanager
def part(fraction: float) -> Iterator[None]:
    """A stage that may take this fraction of the time that is left."""
    span = _SPAN.get()
    with _within(span and span._replace(end=monotonic() + fraction * seconds_left())):
        yield


@contextmanager
def optional(fraction: float = 1.0) -> Iterator[None]:
    """Such a stage, which is abandoned when its time is up. The code after it then runs."""
    try:
        with part(fraction), _within((span := _SPAN.get()) and span._replace(is_optional=True)):
            yield
    except _Abandoned:
        pass


def check() -> None:
    """In a loop of a long solver: leave the `optional` stage around it, if its time is up."""
    if (span := _SPAN.get()) is not None and span.is_optional and is_up():
        raise _Abandoned


def affordable(count: int, one: Callable[[], object], rounds: int) -> int:
    """How many of some items fit in the time for that many rounds, judged by doing one.

    A batch takes less for each item, and most items need only the first rounds.
    """
    if _SPAN.get() is None or count <= 1:
        return count
    if is_up():
        return 1
    began = monotonic()
    one()
    fits = int(seconds_left() / (monotonic() - began + _TICK) / rounds**0.5)
    if fits < count:
        note_shortage()
    return min(max(fits, 1), count)
