"""Worst gains, tuning, and errors that vary in time."""

import itertools
from contextlib import suppress
from functools import partial

import control as ct
import numpy as np
import plants
import reference as ref
from timing import ms, row, spread, table, timed

import control_multinoise as mn


def regulated(sys):
    design = ct.dlqr if sys.dt else ct.lqr
    return sys.closed_loop(design(sys.nominal, np.eye(sys.nstates), np.eye(sys.ninputs))[0])


def with_ports(loop, seed):
    """With two random inputs and outputs, and a box of 70% of the margin."""
    rng, n, size = np.random.default_rng(seed), loop.nstates, 0.7 * mn.robust_margin(loop).scale
    noise = [mn.NoiseTerm(term.A, variance=term.variance * size**2) for term in loop.noise]
    B, C = rng.standard_normal((2, n, 2))
    return mn.mnss(loop.A, B, C.T, 0, loop.dt, noise=noise)


def gains():
    lead = ct.c2d(ct.ss(plants.lead(100, 1e-3)), 1e-3, "tustin")
    loops = {
        "Two carts": plants.PHYSICAL["Two carts"][0](),
        "Two carts, held at 1 ms": ct.feedback(ct.c2d(plants.physical_carts(), 1e-3) * lead, 1),
        "Motor under a PI controller": plants.PHYSICAL["Motor under a PI controller"][0](),
        "PID, filter 100,000 times as fast": plants.filtered_pid(1e-5),
        "Lightly damped chain": plants.uniform_chain(),
        "The chain, held at 0.2 s and regulated": regulated(ct.c2d(plants.uniform_chain(), 0.2)),
        "Dense, continuous": with_ports(ref.random_system(0, 10, on_A=4, dt=0), 0),
        "Dense, discrete": with_ports(ref.random_system(1, 10, on_A=4), 1),
        "Entries": with_ports(plants.entries(0, 10, 12), 0),
        "Entries, another seed": with_ports(plants.entries(1, 10, 12), 1),
        "Entries, more states": with_ports(plants.entries(0, 30, 12), 0),
    }
    table("Worst gains", "Loop", "States, terms", "H-infinity: gap", "Time", "H2: gap", "Time")
    for name, sys in loops.items():
        cells = []
        for p in ("inf", 2)[: 1 + (sys.nstates <= 10)]:
            found, seconds = timed(partial(mn.worst_case_gain, sys, p))
            cells += [f"{found.gap:.2%}" if found.gap < np.inf else "open", ms(seconds)]
        row(name, f"{sys.nstates}, {len(sys.noise)}", *[*cells, "", ""][:4])


def _worst_cost(samples, F, L, K, weights):
    return max(ref.compensated_cost(mn.mnss(x), F, L, K, *weights) for x in samples)


def _plain_designs(sys, Q, R, W, V):
    """Plain LQG for other plants, other weights, and with added noise on the input."""
    models = [sys.at(k=k) for k in np.linspace(*sys.parameters["k"].range, 5)]
    factors = 10.0 ** np.arange(-4, 5, 2)
    for x, r, v, q in itertools.product(models, factors, factors, (0, 1, 1e2, 1e4)):
        with suppress(np.linalg.LinAlgError):
            K = ct.lqr(x.A, x.B, Q, r * R)[0]
            L = ct.lqe(x.A, np.eye(4), x.C, W + q * x.B @ x.B.T, v * V)[0]
            yield x.A - x.B @ K - L @ x.C, L, K


def tuning():
    columns = (
        "Plant",
        "Proved worst cost",
        "Time",
        "Best of 500 plain designs",
        "Their time",
    )
    table("robust_lqg on the two-mass benchmark", *columns)
    benchmark, *weights = plants.two_masses()
    for name, sys in (
        ("k from 0.5 to 2", benchmark),
        ("m1, m2, k within 30%", plants.physical_carts(30)),
    ):
        design, ours = timed(partial(mn.robust_lqg, sys, *weights))
        axes = [
            np.linspace(*x.range, 16 if len(sys.noise) == 1 else 3) for x in sys.parameters.values()
        ]
        samples = [
            sys.at(**dict(zip(sys.parameters, x, strict=True))) for x in itertools.product(*axes)
        ]
        designs = _plain_designs(sys, *weights)
        best, theirs = timed(partial(min, (_worst_cost(samples, *x, weights) for x in designs)))
        row(name, f"{design.cost:.4g}", ms(ours), f"{best:.4g}", ms(theirs))

    table(
        "Static gains from zero", "States, inputs, outputs", "H2 norm / best known", "Median time"
    )
    for shape in ((5, 2, 3), (10, 4, 6), (20, 4, 8), (40, 3, 4)):
        ratios, times = [], []
        for seed, dt in itertools.product(range(3), (0, True)):
            A, B, C, K = ref.static_problem(seed, *shape, dt)
            loop = plants.static_loop(A, B, C, dt)
            tuned, seconds = timed(partial(mn.robust_tune, *loop, objective="h2"))
            ratios.append(tuned.objective / ref.best_static_norm(A, B, C, K, dt))
            times.append(seconds)
        row(", ".join(map(str, shape)), spread(ratios), ms(np.median(times)))


def varying():
    table("Errors that vary in time", "Problem", "Box / the peer's", "Time / the peer's")
    for n, terms in ((4, 3), (10, 4), (6, 8)):
        pairs = []
        for seed, dt in itertools.product(range(2), (0, True)):
            sys = ref.times(ref.random_system(seed, n, on_A=terms, dt=dt), 0)
            margin = partial(mn.robust_margin, sys, weights=1)
            (ours, fast), (theirs, slow) = (
                timed(partial(margin, time_varying=True)),
                timed(partial(margin, method="sdp")),
            )
            pairs.append((ours.scale / theirs.scale, fast / slow))
        row(f"Margins, {n} states, {terms} terms", *map(spread, np.transpose(pairs)))
    pairs = []
    for sys in map(ref.design_plant, range(12)):
        design = partial(mn.robust_design, sys, 1, 1, weights=1, time_varying=True)
        (ours, fast), (theirs, slow) = (
            timed(design),
            timed(partial(ref.quadratic_stabilization, sys, 1e-3)),
        )
        pairs.append((ours.margin.scale / theirs[0], fast / slow))
    row("Designs", *map(spread, np.transpose(pairs)))
