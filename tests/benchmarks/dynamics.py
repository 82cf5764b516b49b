"""Dynamic uncertainty on the distillation column, against dkpy and ab13md, which prove nothing."""

import warnings
from functools import partial

import control as ct
import numpy as np
import structured
from slycot import ab13md
from timing import ms, row, table, timed

import control_multinoise as mn

# The frequencies and the settings of dkpy's own first example.
FREQUENCIES = np.logspace(-3, 3, 61)


def generalized_plant():
    """From (w, d, u) to (z, e, measurement), where w and z belong to the two inputs' errors."""
    plant, input_weight, weight = (ct.ss(each.nominal) for each in structured.column_parts())
    I, O = np.eye(2), np.zeros((2, 2))
    input_weight, weight = ct.append(input_weight, input_weight), ct.append(weight, weight)
    disturbance = ct.ss([], [], [], np.block([[O, O, I], [O, I, O], [O, -I, O]]))
    inner = np.vstack((O, I, -I)) * plant * np.hstack((I, O, I)) + disturbance
    return ct.append(input_weight, weight, ct.ss([], [], [], I)) * inner


def _dkpy():
    """Its analysis and its D-K iteration, or None if it is not installed."""
    try:
        import dkpy
    except ImportError:
        return None
    blocks = [dkpy.ComplexFullBlock(1, 1), dkpy.ComplexFullBlock(1, 1), dkpy.ComplexFullBlock(2, 2)]
    analysis = partial(dkpy.SsvLmiBisection, n_jobs=None)
    iteration = dkpy.DkIterFixedOrder(
        controller_synthesis=dkpy.HinfSynSlicot(),
        structured_singular_value=analysis(),
        d_scale_fit=dkpy.DScaleFitSlicot(),
        n_iterations=3,
        fit_order=4,
    )
    synthesis = partial(iteration.synthesize, generalized_plant(), 2, 2, FREQUENCIES, blocks)
    return partial(analysis().compute_ssv, block_structure=blocks), synthesis


def column():
    controller = structured.inverse_controller()
    loop = structured.column(controller)
    closed = generalized_plant().lft(ct.ss(controller.nominal))
    table("The distillation column", "Task", "Result", "Time", "Time / ours")
    (margin, gain), ours = timed(lambda: (mn.robust_margin(loop), mn.worst_case_gain(loop)))
    found = f"margin {margin.scale:.4g}, gain {gain.upper:.4g}"
    row("robust_margin and worst_case_gain", found, ms(ours), "1")
    responses = closed(1j * np.logspace(-3, 3, 600)).transpose(2, 0, 1)
    blocks = np.array([1, 1, 2]), np.array([2, 2, 2])
    mu, seconds = timed(lambda: max(ab13md(M, *blocks)[0] for M in responses))
    row("ab13md on 600 frequencies", f"mu {mu:.4g}", ms(seconds), f"{seconds / ours:.2f}")
    if peer := _dkpy():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (mu, *_), seconds = timed(partial(peer[0], closed(1j * FREQUENCIES)))
        row("dkpy on 61 frequencies", f"mu {mu.max():.4g}", ms(seconds), f"{seconds / ours:.2f}")
    controller, tunable = structured.tunable_controller()
    tuned, ours = timed(partial(mn.robust_tune, structured.column(controller), tunable))
    row("robust_tune, 4 states", f"gain {tuned.objective:.4g}", ms(ours), "1")
    if peer:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (K, _, mu, *_), seconds = timed(peer[1])
        name = f"dkpy's D-K iteration, {K.nstates} states"
        row(name, f"mu {mu:.4g}", ms(seconds), f"{seconds / ours:.2f}")
