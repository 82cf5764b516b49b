"""The compensator, against the plain iteration of its four coupled equations."""

import tracemalloc
from functools import partial

import numpy as np
import reference as ref
from solvers import SEEDS, compare
from timing import ms, row, side_by_side, table, timed

import control_multinoise as mn


def problem(seed, n, share):
    """A dense plant with five terms and unit weights, at a share of its noise limit."""
    sys, I, J = ref.output_system(seed, n, n // 4, n // 4, terms=5), np.eye(n), np.eye(n // 4)
    try:
        mn.mlqg(ref.times(sys, 100), I, J, I, J)
    except mn.UnstabilizableError as error:
        return ref.times(sys, 100 * share * error.limit), I, J, I, J
    raise AssertionError("the plant tolerates too much noise")


def mlqg():
    columns = "n", "mlqg", "Plain iteration", "Ratio", "Errors of K: ours, peer's"
    table("mlqg at 95% of the noise limit", *columns)
    pairs, errors = [], []
    for seed in SEEDS:
        given = problem(seed, 30, 0.95)
        calls = partial(mn.mlqg, *given), partial(ref.plain_lqg_iteration, *given)
        pairs.append(side_by_side(*calls))
        true = ref.plain_lqg_iteration(*given, rtol=0, steps=20_000)[0]
        errors.append([np.abs(K - true).max() for K in (calls[0]().K, calls[1]()[0])])
        errors[-1] /= np.abs(true).max()
    compare(30, pairs, "{:.0e}, {:.0e}".format(*np.max(errors, 0)))

    table("Growth of mlqg, at half the limit", "n", "Time", "Peak of its arrays", "Bytes / n^2")
    for n in (50, 100, 200):
        solve = partial(mn.mlqg, *problem(0, n, 0.5))
        seconds = timed(solve)[1]
        tracemalloc.start()
        solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(n, ms(seconds), f"{peak / 1e6:.1f} MB", f"{peak / n**2:.0f}")
