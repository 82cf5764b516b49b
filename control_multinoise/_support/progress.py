"""Progress of long work: a bar where a person is watching, and lines in a log on request."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# It is told what is being done, and the fraction of the most that the work can take that is done.
Report = Callable[[str, float], None]

# Shorter work shows no bar unless one is asked for.
_PATIENCE = 2.0
# Seconds between two updates.
_INTERVAL = 0.5


def silent(doing: str, fraction: float) -> None:
    """The report that says nothing."""


def stage(report: Report, start: float, end: float) -> Report:
    """The report for a piece of the work that lies between two fractions of the whole.

    The fractions are rough guesses. They move only the bar.
    """
    return lambda doing, fraction: report(doing, start + (end - start) * min(fraction, 1.0))


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    stream = sys.stderr
    if type(stream).__module__.startswith("ipykernel"):
        return True
    try:
        return stream.isatty()
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return False


def _lines(name: str) -> Report:
    last = -float("inf")

    def report(doing: str, fraction: float) -> None:
        nonlocal last
        if time.monotonic() - last > _INTERVAL:
            last = time.monotonic()
            print(f"{name}: {doing}", file=sys.stderr, flush=True)

    return report


class _Bar(threading.Thread):
    """It draws from a thread of its own, so it shows even during one long factorization."""

    def __init__(self, name: str, delay: float) -> None:
        super().__init__(name=name, daemon=True)
        self._delay = delay
        self._began = time.monotonic()
        self._doing, self._fraction = "starting", 0.0
        self.finished = threading.Event()

    def report(self, doing: str, fraction: float) -> None:
        self._doing = doing
        self._fraction = min(max(fraction, self._fraction), 1.0)

    def _state(self) -> str:
        return f"{time.monotonic() - self._began:.0f} s, {self._doing}"

    def run(self) -> None:
        if self._delay and self.finished.wait(self._delay):
            return
        from tqdm import tqdm

        # The text bar, since the notebook's own needs ipywidgets and warns without it.
        layout = "{desc}: {percentage:3.0f}%|{bar:20}|{postfix}"
        # Some terminals report a size of zero, in which tqdm would draw nothing.
        columns, rows = shutil.get_terminal_size()
        size = {"ncols": (columns or 80) - 1, "nrows": rows or 24}
        with tqdm(desc=self.name, total=1.0, bar_format=layout, leave=False, **size) as bar:
            while True:
                bar.n = self._fraction
                bar.set_postfix_str(self._state())
                if self.finished.wait(_INTERVAL):
                    return


@contextmanager
def reporting(name: str, wanted: bool | None) -> Iterator[Report]:
    """The report for one call. With `wanted` None, only long work that is watched shows."""
    if wanted is False or not _is_watched():
        report = _lines(name) if wanted else silent
        report("starting", 0.0)
        yield report
        return
    bar = _Bar(name, 0.0 if wanted else _PATIENCE)
    bar.start()
    try:
        yield bar.report
    finally:
        bar.finished.set()
        bar.join()
