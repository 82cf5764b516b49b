"""Margins of plants with physical parameters, against the sampling that would prove nothing."""

import control as ct
import numpy as np
import plants
import reference as ref
from timing import ms, row, table, timed

import control_multinoise as mn

SAMPLES = 20_000


def sampling(sys):
    rng = np.random.default_rng(0)
    for _ in range(SAMPLES):
        sys.at(**{name: rng.uniform(*p.range) for name, p in sys.parameters.items()}).poles()


def sampled_entries(n, terms):
    plant, rng = plants.entries(0, n, terms), np.random.default_rng(0)
    noise = [mn.NoiseTerm(term.A) for term in plant.noise]
    sys = ct.c2d(mn.mnss(plant.A, rng.standard_normal((n, 2)), dt=0, noise=noise), 0.1)
    return sys.closed_loop(ct.dlqr(sys.nominal, np.eye(n), np.eye(2))[0])


def parameters():
    table("Physical parameters", "Loop", "True", "Proved", "Unstable at", "Time", "Of the sampling")
    for name, (make, true) in plants.PHYSICAL.items():
        sys = make()
        margin, ours = timed(lambda sys=sys: mn.robust_margin(sys))
        ratio = ours / timed(lambda sys=sys: sampling(sys))[1]
        row(
            name,
            *(f"{x:.5g}" for x in (true, margin.scale, margin.upper_scale)),
            ms(ours),
            f"{ratio:.3f}",
        )

    table("Many terms that are hard", "Loop", "Proved / true", "Time")
    loops = {f"10 masses and 10 springs, seed {k}": plants.physical_chain(10, k) for k in range(3)}
    for n, terms in ((8, 8), (10, 12), (30, 20), (60, 30)):
        loops[f"Sampled entries, {n} states, {terms} terms"] = sampled_entries(n, terms)
    loops["Eight springs at a damping of 1e-4"] = ref.spring_chain(8, 1e-4, 8)
    for name, sys in loops.items():
        margin, ours = timed(lambda sys=sys: mn.robust_margin(sys))
        row(name, f"{margin.scale / margin.upper_scale:.3f}", ms(ours))
