"""Progress lines for work that takes more than a few seconds."""

import sys
import time
from collections.abc import Callable

Report = Callable[[str], None]


def silent(message: str) -> None:
    """The report that says nothing."""


def reporter(name: str, enabled: bool) -> Report:
    """A function that writes to standard error, at once and then at most twice a second."""
    if not enabled:
        return silent
    last = -float("inf")

    def report(message: str) -> None:
        nonlocal last
        if time.monotonic() - last > 0.5:
            last = time.monotonic()
            print(f"{name}: {message}", file=sys.stderr, flush=True)

    return report
