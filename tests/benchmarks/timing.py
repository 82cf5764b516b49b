"""Side-by-side timing, and tables."""

import time

import numpy as np


def side_by_side(*calls, seconds=0.6, least=3):
    """The best time of each call. They take turns, so that a busy moment hits them alike."""
    best, start, rounds = [float("inf")] * len(calls), time.perf_counter(), 0
    while rounds < least or time.perf_counter() - start < seconds:
        rounds += 1
        for k, call in enumerate(calls):
            turn = time.perf_counter()
            while (before := time.perf_counter()) - turn < 0.02:
                call()
                best[k] = min(best[k], time.perf_counter() - before)
    return best


def timed(call):
    """A call's result and its time."""
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def ms(seconds):
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def spread(values):
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return f"{middle:.3f} ({low:.3f} to {high:.3f})"


def table(title, *columns):
    """Print the head of a Markdown table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
