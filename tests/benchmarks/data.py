"""Designs from logs: their time, and how often the regions and the warnings are right."""

import time
import tracemalloc
from contextlib import suppress
from functools import partial

import control as ct
import logs
import numpy as np
from timing import ms, row, side_by_side, table

import control_multinoise as mn

METHODS = "analytic", "bootstrap", "instrumental"


def _refused(design):
    with suppress(mn.UnstabilizableError):
        design()
        raise AssertionError("the region was served")


def ellipsoids():
    columns = (
        "States",
        "ct.dlqr",
        "A design, in such calls",
        "A refusal",
        "The estimate's peak memory",
    )
    table("Designs for an ellipsoid", *columns)
    for n in (4, 8, 20, 50):
        ratios, times = [], []
        for seed in range(3):
            data = logs.run(logs.random(n, seed), 20 * n, seed)
            tracemalloc.start()
            sys, region = mn.estimate_model(*data, region="ellipsoid")
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            weights = np.eye(n), np.eye(n // 2)
            limit = mn.robust_design(sys, *weights, weights=region).margin.scale
            served, refused = (
                partial(mn.robust_design, sys, *weights, bounds=x * limit * region)
                for x in (0.7, 2)
            )
            peer, *ours = side_by_side(
                partial(ct.dlqr, sys.A, sys.B, *weights), served, partial(_refused, refused)
            )
            ratios.append(np.divide(ours, peer))
            times.append(peer)
        cells = (
            f"{np.median(x):.0f} ({x.min():.0f} to {x.max():.0f})" for x in np.transpose(ratios)
        )
        row(n, ms(np.median(times)), *cells, f"{peak / 1e6:.2g} MB")


def coverage():
    table("Coverage at 95%", "Log", "Steps", "Box", "Ellipsoid", "Warned")
    reactor, slow, sensors = logs.reactor(), logs.slow(), {"sensor": 0.02}
    cases = [("Reactor", reactor, steps, None, {}) for steps in (15, 50, 400)]
    cases += [("Slow", slow, steps, None, {}) for steps in (15, 50, 400)]
    cases += [("Slow, `offset=True`", slow, steps, None, {"offset": True}) for steps in (50, 400)]
    cases += [("Double integrator", logs.integrator(), 100, None, {})]
    cases += [("Reactor, heavy tails", reactor, 100, {"draw": "heavy"}, {})]
    cases += [("Slow, sensor noise", slow, steps, sensors, {}) for steps in (400, 16000)]
    for name, plant, steps in (
        ("The same", slow, 400),
        ("The same", slow, 16000),
        ("Reactor", reactor, 400),
    ):
        cases.append(
            (f'{name}, `"instrumental"`', plant, steps, sensors, {"method": "instrumental"})
        )
    for name, plant, steps, log, options in cases:
        repeats = 1000 if steps < 1000 else 100
        found = [
            logs.repeated(plant, steps, repeats, log, region=x, **options)
            for x in ("box", "ellipsoid")
        ]
        shares = [*(hits for hits, _ in found), len(found[1][1])]
        row(name, f"{steps:,}", *(f"{count / repeats:.1%}" for count in shares))


def _proofs(plant, steps, repeats, region):
    """How many experiments give a gain that is proved, and the median time of a design."""
    count, times = 0, []
    for seed in range(repeats):
        sys, bounds = mn.estimate_model(*logs.run(plant, steps, seed), region=region)
        start = time.perf_counter()
        with suppress(mn.UnstabilizableError):
            count += mn.robust_design(sys, 1, 1, bounds=bounds).margin.met
        times.append(time.perf_counter() - start)
    return f"{count} of {repeats}", ms(np.median(times))


def lengths():
    columns = (
        "Steps",
        "Certainty equivalence fails",
        "Ellipsoid: proofs",
        "Time",
        "Box: proofs",
        "Time",
    )
    table("The reactor, against the length of its log", *columns)
    A, B, _ = plant = logs.reactor()
    for steps in (12, 25, 50, 100, 400):
        fits = (mn.estimate_model(*logs.run(plant, steps, seed))[0] for seed in range(100))
        gains = (ct.dlqr(sys.A, sys.B, np.eye(4), np.eye(2))[0] for sys in fits)
        failures = sum(np.abs(np.linalg.eigvals(A - B @ K)).max() >= 1 for K in gains)
        box = _proofs(plant, steps, 3, "box") if steps >= 50 else ("", "")
        row(steps, f"{failures} of 100", *_proofs(plant, steps, 100, "ellipsoid"), *box)


def outputs():
    table("Wrong models that are warned of", "Log", *map('"{}"'.format, METHODS))
    for name, log in (("Lagging sensor", logs.heated), ("Dead time", logs.dead_time)):
        fit = partial(logs.warned, mn.estimate_model, offset=True, region="ellipsoid", samples=20)
        counts = (
            sum(bool(fit(*log(seed)[:2], method=method, rng=0)[1]) for seed in range(100))
            for method in METHODS
        )
        row(name, *(f"{count} of 100" for count in counts))

    columns = "Median order", "Warned", "Proved controllers", "Of those, stable on the true plant"
    table("The lagging sensor", "Steps", *columns)
    for steps, count in ((200, 300), (2000, 30)):
        runs = [logs.warned(logs.integral_control, *logs.heated(k, steps)) for k in range(count)]
        proved = [control for (_, control), _ in runs if control is not None]
        row(
            f"{steps:,}",
            f"{np.median([sys.order[0] for (sys, _), _ in runs]):g}",
            sum(bool(texts) for _, texts in runs),
            f"{len(proved)} of {count}",
            sum(logs.stabilizes(logs.lagging_sensor(), control) for control in proved),
        )
