"""Margins of published loops and of those with many terms, against the classical real-mu bound."""

import time
from functools import partial

import numpy as np
import plants
import reference as ref
import slycot
from timing import ms, row, spread, table, timed

import control_multinoise as mn

SWEEP_POINTS = 120
# On some chains a sweep takes many minutes. Cutting it short flatters both its time and its margin.
SWEEP_SECONDS = 60
SIZES = {
    plants.entries: [(10, 16), (30, 20), (100, 10), (100, 20)],
    plants.chain: [(16, 8), (40, 12), (40, 20)],
}


def share(margin):
    """Of the true margin, at least: the unstable point is a ceiling for it."""
    return margin.scale / margin.upper_scale


def sweep(sys, margin):
    """The margin by Slycot's ab13md on a grid that holds the worst frequency. It is no proof."""
    factors = [np.linalg.svd(term.A) for term in sys.noise]
    U = np.array([left[:, 0] * values[0] ** 0.5 for left, values, _ in factors]).T
    V = np.array([right[0] * values[0] ** 0.5 for _, values, right in factors])
    poles, sizes = sys.perturbed(margin.worst_case).poles(), np.abs(sys.poles())
    grid = np.geomspace(sizes.min() / 10, sizes.max() * 10, SWEEP_POINTS - 1)
    ones, I = np.ones(len(V), int), np.eye(sys.nstates)
    start, bounds = time.perf_counter(), []
    for frequency in (abs(poles[poles.real.argmax()].imag), *grid):
        M = V @ np.linalg.solve(1j * frequency * I - sys.A, U)
        bounds.append(slycot.ab13md(M, ones, ones)[0])
        if time.perf_counter() - start > SWEEP_SECONDS:
            break
    return 1 / max(bounds)


def published():
    table("Published loops", "Loop", "States, terms", "Proved", "Unstable at", "Time")
    for name, sys in {
        "Four integrators, controller 1,000 times as fast": plants.four_integrators(),
        "The same, 10,000 times as fast": plants.four_integrators(1e-4),
        "Two carts": plants.two_carts(),
        "Two carts, observer 10,000 times as fast": plants.observed_carts(1e4),
        "De Gaston and Safonov": plants.de_gaston(),
        "Aircraft": plants.aircraft(),
    }.items():
        margin, seconds = timed(partial(mn.robust_margin, sys))
        ends = (f"{scale:.5g}" for scale in (margin.scale, margin.upper_scale))
        row(name, f"{sys.nstates}, {len(sys.noise)}", *ends, ms(seconds))


def against_ab13md():
    table(
        "Terms of rank one. The sweep is run on the first of five seeds",
        "Loop",
        "Proved / true: median (range)",
        "First seed: proved / true",
        "Sweep / true",
        "Our time",
        "The sweep's",
    )
    groups = {"Aircraft": [plants.aircraft()]}
    for family, sizes in SIZES.items():
        for n, terms in sizes:
            label = f"{family.__name__.capitalize()}, {n} states, {terms} terms"
            groups[label] = [family(seed, n, terms) for seed in range(5)]
    shares, times = [], np.zeros(2)
    for label, systems in groups.items():
        found, seconds = zip(
            *(timed(partial(mn.robust_margin, sys)) for sys in systems), strict=True
        )
        bound, peer = timed(partial(sweep, systems[0], found[0]))
        shares += map(share, found)
        times += seconds[0], peer
        first = (f"{scale / found[0].upper_scale:.5f}" for scale in (found[0].scale, bound))
        row(
            label,
            spread(shares[-len(found) :]),
            *first,
            ms(seconds[0]),
            ms(peer) + " (cut)" * (peer > SWEEP_SECONDS),
        )
    row("All", spread(shares), "", "", f"{ms(times[0])} ({times[0] / times[1]:.3f}x)", ms(times[1]))


def large():
    table("Large loops", "Loop", "Seeds", "Proved / true: median (range)", "Median time")

    def dense(seed, n, terms):
        return ref.random_system(seed, n, on_A=terms, dt=seed % 2 == 0)

    for family, n, terms, seeds in (
        (plants.chain, 100, 20, 3),  # Here ab13md takes minutes at one frequency.
        (plants.entries, 30, 50, 3),
        (plants.entries, 100, 50, 3),
        (plants.entries, 200, 20, 3),
        (plants.entries, 200, 50, 3),
        (dense, 30, 3, 4),
        (dense, 10, 8, 8),
        (dense, 10, 13, 2),
        (dense, 10, 50, 2),
        (dense, 100, 4, 2),
        (dense, 100, 50, 2),
    ):
        calls = (partial(mn.robust_margin, family(seed, n, terms)) for seed in range(seeds))
        found, seconds = zip(*map(timed, calls), strict=True)
        label = f"{family.__name__.capitalize()}, {n} states, {terms} terms"
        row(label, seeds, spread(list(map(share, found))), ms(np.median(seconds)))
