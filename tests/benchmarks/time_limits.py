"""How well `time_limit` is kept, by calls that would take longer."""

from functools import partial

import numpy as np
import plants
import reference as ref
from timing import row, table, timed

import control_multinoise as mn

LIMITS = 1, 4


def _with_io(loop):
    rng, n = np.random.default_rng(0), loop.nstates
    noise = [mn.NoiseTerm(term.A, variance=1e-3 * term.variance) for term in loop.noise]
    return mn.mnss(loop.A, rng.standard_normal(n), rng.standard_normal(n), 0, loop.dt, noise=noise)


def calls(n):
    entries, dense = plants.entries(0, n, 50), ref.random_system(0, n, on_A=8)
    plant = ref.random_system(0, n, 3, on_A=4, radius=1.02)
    gains = mn.Parameter("kp", 0), mn.Parameter("kd", 0)
    tuned = mn.feedback(_with_io(plants.entries(0, n - 1, 12)), mn.tf(list(gains), [1, 1]))
    half = _with_io(plants.entries(0, n // 2, 8))
    return {
        "robust_margin, 50 entries": partial(mn.robust_margin, entries),
        "robust_margin, 8 dense terms": partial(mn.robust_margin, dense),
        "worst_case_gain": partial(mn.worst_case_gain, _with_io(entries), rtol=1e-4),
        "worst_case_gain, H2": partial(mn.worst_case_gain, _with_io(entries), 2),
        "robust_design": partial(mn.robust_design, plant, 1, 1, method="direct"),
        "robust_design, with bounds": partial(mn.robust_design, plant, 1, 1, bounds=0.02),
        "robust_tradeoff": partial(mn.robust_tradeoff, plant, 1, 1),
        "robust_tune": partial(mn.robust_tune, tuned, gains),
        "robust_lqg": partial(mn.robust_lqg, half, 1, 1, 1, 1, order=min(n // 2, 10)),
    }


def _outcome(call, limit):
    try:
        return call(time_limit=limit)
    except np.linalg.LinAlgError:
        return None


def limits():
    sizes = [(n, limit) for n in (20, 200) for limit in LIMITS]
    table("Seconds taken", "Call", *(f"{n} states, limit {limit} s" for n, limit in sizes))
    problems = {n: calls(n) for n in (20, 200)}
    for name in problems[20]:
        times = (timed(partial(_outcome, problems[n][name], limit))[1] for n, limit in sizes)
        row(name, *(f"{seconds:.2f}" for seconds in times))
