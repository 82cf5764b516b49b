"""Margins, designs and simulation, against their peers."""

from functools import partial

import control as ct
import numpy as np
import reference as ref
from timing import ms, row, side_by_side, spread, table, timed

import control_multinoise as mn

METHODS = ["auto", "sdp", "auxiliary", "shared", "shared-zeta", "shared-linear", "shared-eig"]


def margins():
    """The true margin is taken as the unstable point of "auto", at most 1% above it."""
    families = {
        "random loops, 10 states, 4 terms": [ref.random_system(s, 10, on_A=4) for s in range(7)],
        "lightly damped chains, 10 states, 4 terms": [
            ref.spring_chain(5, damping, 4, dt)
            for damping, dt in ((0.05, 0.3), (0.005, 0.1), (0.005, 0.01))
        ],
    }
    for title, systems in families.items():
        table(f"Margins of {title}", "Method", "Proved / true: median (range)", "Median time")
        # Little noise leaves the vertex program all its freedom; the theorems want much of it.
        limits = [mn.stability_limit(sys) for sys in systems]
        true = np.array([mn.robust_margin(sys).upper_scale for sys in systems])
        runs = [(f'"{method}"', dict(method=method)) for method in METHODS]
        runs.insert(2, ('"sdp", bisected only to 1%', dict(method="sdp", rtol=0.99)))
        for label, options in runs:
            share = 0 if options["method"] == "sdp" else 0.5
            calls = [
                partial(mn.robust_margin, ref.times(sys, share * limit), weights=1, **options)
                for sys, limit in zip(systems, limits, strict=True)
            ]
            found, seconds = zip(*map(timed, calls), strict=True)
            row(label, spread([margin.scale for margin in found] / true), ms(np.median(seconds)))


def designs():
    table(
        "Designs on 30 random plants",
        "Method",
        "Box / LMI's box: median (range)",
        "Proved / true for its gain",
        "Median time",
    )
    systems = [ref.design_plant(seed) for seed in range(30)]
    peers, seconds = zip(
        *(timed(partial(ref.quadratic_stabilization, sys)) for sys in systems), strict=True
    )
    boxes = np.array([box for box, _ in peers])

    def report(label, proved, gains, seconds):
        true = [mn.robust_margin(*pair).upper_scale for pair in zip(systems, gains, strict=True)]
        row(
            label, spread(proved / boxes), f"{np.median(proved / true):.2f}", ms(np.median(seconds))
        )

    report("LMI quadratic stabilization", boxes, [gain for _, gain in peers], seconds)
    runs = {}
    for method in ("shared", "auxiliary", "auto", "direct"):
        calls = (partial(mn.robust_design, sys, 1, 1, method=method) for sys in systems)
        found, seconds = zip(*map(timed, calls), strict=True)
        runs[method] = np.array([[d.margin.scale for d in found], seconds])
        report(f'"{method}"', runs[method][0], [d.K for d in found], seconds)

    def plain(sys):
        K = ct.dlqr(sys.A, sys.B, np.eye(sys.nstates), np.eye(sys.ninputs))[0]
        return mn.robust_margin(sys, K).scale

    def refusal(sys, box):
        try:
            mn.robust_design(sys, 1, 1, bounds=box)
        except mn.UnstabilizableError as error:
            return error.limit * box

    table("The default design, and refusals, on the same plants", "Ratio", "Median (range)")
    box, time = runs["auto"] / runs["direct"]
    row('Default box / that of "direct"', spread(box))
    row('Default time / that of "direct"', spread(time))
    row(
        "Default box / that of the plain regulator",
        spread(runs["auto"][0] / list(map(plain, systems))),
    )
    calls = (partial(refusal, *pair) for pair in zip(systems, 3 * runs["direct"][0], strict=True))
    limits, refusing = np.array(list(map(timed, calls))).T
    row('Limit of a refusal / box of "direct"', spread(limits / runs["direct"][0]))
    for share in (0.99, 0.9):
        pairs = zip(systems, share * limits, strict=True)
        serving = [timed(partial(mn.robust_design, sys, 1, 1, bounds=box))[1] for sys, box in pairs]
        row(
            f"Time of a refusal / that of a success at {share:.0%} of its limit",
            spread(refusing / serving),
        )


def simulation():
    table(
        "10,000 trials of 100 steps",
        "System",
        "monte_carlo_response",
        "One ct.forced_response",
        "Calls it equals",
    )
    times = np.arange(101)
    for label, sys in (
        ("2 states, 1 term", ref.random_system(0, 2)),
        ("4 states, 2 terms", ref.random_system(0, 4, on_B=1)),
        ("10 states, 5 terms", ref.random_system(0, 10, 2, on_A=3, on_B=2)),
    ):
        sys, inputs = ref.times(sys, 0.01), np.ones((sys.ninputs, 101))
        ours, peer = side_by_side(
            partial(mn.monte_carlo_response, sys, times, inputs, 1, trials=10_000, rng=0),
            partial(ct.forced_response, sys.nominal, times, inputs, 1),
        )
        row(label, ms(ours), ms(peer), f"{ours / peer:.0f}")
