"""Textbook loops, against the poles of 2,000 samples, which prove nothing."""

from functools import partial

import control as ct
import numpy as np
import textbook
from timing import ms, row, spread, table, timed

import control_multinoise as mn

SAMPLES, TARGET = 2000, 3


def sampling(sys):
    """The time for the system in state space, which is the quicker of its two forms."""
    return timed(lambda: [each.poles() for each in mn.ss(sys).samples(SAMPLES, rng=0)])[1]


def textbook_loops():
    rows, misses = {}, []
    for name in textbook.LOOPS:
        peer = sampling(textbook.sensitivity(name, "state space"))
        for form in textbook.FORMS:
            sys = textbook.sensitivity(name, form)
            for call in (mn.robust_margin, mn.worst_case_gain):
                found, seconds = timed(partial(call, sys))
                rows.setdefault((call.__name__, form), []).append((found.gap, seconds / peer))
                if found.gap > 0.01 or seconds > TARGET * peer:
                    misses.append((name, form, call.__name__, found.gap, seconds / peer))
    title = f"{len(textbook.LOOPS)} textbook loops"
    table(title, "Call", "Written as", "Widest gap", "Time / sampling: median (range)")
    for (call, form), found in rows.items():
        gaps, ratios = np.transpose(found)
        row(call, form, f"{gaps.max():.2%}", spread(ratios))
    table("Those that miss", "Loop", "Written as", "Call", "Gap", "Time / sampling")
    for *names, gap, ratio in misses:
        row(*names, f"{gap:.2%}", f"{ratio:.1f}")

    table("Others", "Problem", "Result", "Time", "Time / sampling of the motor")
    factors, _, _ = textbook.motor()
    peer, s = sampling(textbook.sensitivity("motor", "state space")), mn.tf("s")
    gains = [mn.Parameter(*pair) for pair in zip(("kp", "ki", "kd"), (20, 40, 1), strict=True)]
    pid = gains[0] + gains[1] / s + gains[2] * s / (0.05 * s + 1)
    loop = mn.feedback(1, mn.mntf(*factors[0], 0) * pid) * ((s / 1.25 + 2) / (s + 0.01))
    found, seconds = timed(partial(mn.robust_tune, loop, gains))
    row("Tuning the motor's PID", f"{found.objective:.4g}", ms(seconds), f"{seconds / peer:.1f}")
    for name, sys in textbook.certain_loops().items():
        found, seconds = timed(partial(mn.worst_case_gain, mn.ss(ct.ss(sys))))
        row(name, f"gap {found.gap:.2%}", ms(seconds), f"{seconds / peer:.2f}")
