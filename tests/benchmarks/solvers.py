"""The equation solvers and the paper's algorithms, against their peers."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import control as ct
import numpy as np
import reference as ref
from threadpoolctl import threadpool_limits
from timing import ms, row, side_by_side, table

import control_multinoise as mn

SEEDS = range(3)


def plant(seed, n, share=None):
    """Dense, radius 1.05, n/4 inputs, 3 state and 2 input terms, at a share of the noise limit."""
    sys = ref.random_system(seed, n, max(n // 4, 1), on_A=3, on_B=2, radius=1.05)
    return sys if share is None else ref.times(sys, share * mn.stabilizability_limit(sys))


def weights(sys):
    return np.eye(sys.nstates), np.eye(sys.ninputs)


def regulator(sys):
    return partial(mn.mlqr, sys, *weights(sys))


def residual(sys, X):
    return ref.riccati_residual(sys, X, *weights(sys))[0]


def compare(label, pairs, *extra):
    """A row for (our time, the peer's time) on each seed: the medians, and the ratios' range."""
    ours, peer = np.transpose(pairs)
    ratios = ours / peer if np.median(ours / peer) > 0.3 else peer / ours
    word = "as long" if np.median(ours / peer) > 0.3 else "faster"
    low, middle, high = (f"{float(f'{ratio:.3g}'):g}" for ratio in np.quantile(ratios, [0, 0.5, 1]))
    row(
        label,
        ms(np.median(ours)),
        ms(np.median(peer)),
        f"{middle}x {word} ({low} to {high})",
        *extra,
    )


def value_iteration(sys, factor=1.0, share=1.0, steps=10**6, rtol=1e-12):
    """The solution, or None if `steps` do not reach it. Each step is four large products."""
    n = sys.nstates
    states = np.array([factor * sys.A, *(np.sqrt(share * t.variance) * t.A for t in sys.noise[:3])])
    inputs = np.array([factor * sys.B, *(np.sqrt(share * t.variance) * t.B for t in sys.noise[3:])])
    left_A, left_B = states.reshape(-1, n).T, inputs.reshape(-1, sys.ninputs).T
    X, (Q, R) = np.eye(n), weights(sys)
    for _ in range(steps):
        XA = X @ states
        cross = inputs[0].T @ XA[0]
        gain = np.linalg.solve(R + left_B @ (X @ inputs).reshape(-1, sys.ninputs), cross)
        X, previous = Q + left_A @ XA.reshape(-1, n) - cross.T @ gain, X
        X = (X + X.T) / 2
        size = np.linalg.norm(X)
        if np.linalg.norm(X - previous) <= rtol * size:
            return X
        if size > 1e30:
            break
    return None


def bisection(sys, method):
    """The paper's z* or y*: bisect to 1e-3 over value iteration capped at 1,000 steps."""

    def solvable(t):
        speedup = 1 + 5 * t if method == "auxiliary" else 1
        return value_iteration(sys, speedup**0.5, t * speedup, steps=1000, rtol=1e-6) is not None

    low, high = 0, 1
    while solvable(high):
        low, high = high, 2 * high
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if solvable(middle) else (low, middle)
    return low


def against_dlqr():
    table(
        "mlqr at half the noise limit, against ct.dlqr without noise",
        "n, threads",
        "mlqr",
        "Faster back end",
        "Ratio",
        "Residual",
    )
    for n in (2, 4, 10, 50, 200):
        systems = [plant(seed, n, 0.5) for seed in SEEDS]
        worst = max(residual(sys, regulator(sys)()[1]) for sys in systems)
        for threads in (1, None) if n >= 50 else (1,):
            pairs = []
            for sys in systems:
                peers = [
                    partial(ct.dlqr, sys.A, sys.B, *weights(sys), method=m)
                    for m in ("slycot", "scipy")
                ]
                with threadpool_limits(threads):
                    ours, *theirs = side_by_side(regulator(sys), *peers)
                pairs.append((ours, min(theirs)))
            compare(f"{n}, {threads or 'all'}", pairs, f"{worst:.0e}")


def near_the_limit():
    table(
        "mlqr at 99% of the noise limit",
        "Peer",
        "mlqr",
        "Peer's time",
        "Ratio",
        "Residuals: ours, peer's",
    )
    for label, n, peer, least in (
        ("Value iteration, n = 50", 50, value_iteration, 3),
        ("cvxpy with Clarabel, n = 30", 30, lambda sys: ref.riccati_by_sdp(sys, *weights(sys)), 1),
    ):
        systems = [plant(seed, n, 0.99) for seed in SEEDS]
        pairs = [side_by_side(regulator(sys), partial(peer, sys), least=least) for sys in systems]
        ours, theirs = (
            residual(systems[0], X) for X in (regulator(systems[0])()[1], peer(systems[0]))
        )
        compare(label, pairs, f"{ours:.0e}, {theirs:.0e}")


def algorithms():
    table(
        "The paper's algorithms, against bisection over capped value iteration",
        "Algorithm, n",
        "robust_design",
        "Bisection",
        "Ratio",
    )
    for number, method in ((1, "shared"), (2, "auxiliary")):
        for n in (2, 10, 30):
            pairs = []
            for sys in (plant(seed, n) for seed in SEEDS):
                ours = partial(mn.robust_design, sys, *weights(sys), method=method)
                pairs.append(side_by_side(ours, partial(bisection, sys, method)))
            compare(f"{number}, n = {n}", pairs)


def _solve_alone(sys):
    with threadpool_limits(1):
        (seconds,) = side_by_side(regulator(sys), least=2)
    status = Path("/proc/self/status")  # Linux only. Unlike ru_maxrss, it leaves out the parent.
    if not status.exists():
        return seconds, np.nan
    return seconds, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024


def growth():
    table(
        "Growth with size, at half the noise limit",
        "n",
        "mlqr",
        "Time / n^3",
        "Peak memory of the process",
    )
    for n in (50, 200, 500):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak = pool.submit(_solve_alone, plant(0, n, 0.5)).result()
        row(n, ms(seconds), f"{1e9 * seconds / n**3:.0f} ns", f"{peak:.0f} MB")


def sparse_terms():
    table(
        "Every entry of A noisy, against 5 dense terms",
        "n",
        "2,500 terms",
        "5 dense terms",
        "Ratio",
    )
    pairs = []
    for seed in SEEDS:
        dense = plant(seed, 50, 0.5)
        sys = mn.mnss(dense, noise=mn.entrywise_noise(np.ones((50, 50))))
        sys = ref.times(sys, mn.stabilizability_limit(sys) / 2)
        pairs.append(side_by_side(regulator(sys), regulator(dense)))
    compare(50, pairs)
