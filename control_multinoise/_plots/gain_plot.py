"""What the picture of a worst-case gain shows: which plants, over which frequencies."""

from typing import Any

import numpy as np
from control import ControlPlot

from .._arguments.parsing import parse_own
from .._family.block_system import BlockSystem
from .._family.input_output import balanced_system
from .._linalg.delta_operator import step_of
from .._linalg.dense import Array, quiet, solve_each
from .._lti import system_norms
from .._lti.block_structure import channels, places, random_system
from .._uncertainty.box import uncertain_system
from . import drawing

_SAMPLES, _FREQUENCIES = 20, 400
# The view reaches this many times past the slowest and the fastest pole.
_BEYOND = 10.0


def _with_blocks(system: BlockSystem, result: Any, points: Array, frequencies: Array) -> Array:
    """The gains with true delays: with the blocks at zero, at their worst, and drawn at random."""
    rng, discrete = np.random.default_rng(0), system.system.discrete
    poles = system.poles(points[0]) + step_of(discrete)
    curves = []
    for k, M in enumerate(system.responses(points, frequencies)):
        values = [(S, n) for _, S, n in result.worst_dynamics]
        if k != 1:
            gains = (block.bound if k else 0.0 for block in system.blocks)
            pairs = zip(result.system._model.dynamic_blocks, gains, strict=True)
            values = [random_system(x.shape, gain, poles, discrete, rng) for x, gain in pairs]
        count = channels(system.blocks)
        delta = np.zeros((len(M), count, count), complex)
        for (block, own), (S, n) in zip(places(system.blocks), values, strict=True):
            S = S - step_of(discrete) * np.eye(*S.shape) * (np.arange(S.shape[1]) < n)
            value = np.kron(
                system_norms.responses(S[None], n, discrete, frequencies)[1][0],
                np.eye(block.copies),
            )
            delta[:, own, own][:, : value.shape[1], : value.shape[2]] = value
        fed = solve_each(np.eye(count) - M[:, :count, :count] @ delta, M[:, :count, count:])
        curves.append(
            system_norms.largest(M[:, count:, count:] + M[:, count:, :count] @ delta @ fed)
        )
    return np.array(curves)


@quiet
def drawn(result: Any, ax: Any, title: str | None) -> ControlPlot:
    """The plot of a WorstCaseGain. A stiff loop's own coordinates would show only rounding."""
    parsed = parse_own(result.system)
    system = uncertain_system(parsed, result.sides)
    whole = BlockSystem(system) if system.has_blocks else None
    transfer = balanced_system(system) if whole is None else whole.approximate
    mu = result.worst_case
    below, above = result.sides
    worst = np.nan_to_num(mu / np.where(mu > 0, above, below))
    sampled = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, len(mu)))
    points = np.vstack((0 * worst, worst, sampled))
    S = transfer.block.family.at(transfer.own(points))
    n, discrete = transfer.n, parsed.discrete
    marks = system_norms.grid(S[:2], n, discrete)[:, 1:-1].ravel()
    if discrete:
        marks = 2 * np.arctan(marks / 2)
    last = np.pi if discrete else _BEYOND * marks.max()
    shown = np.append(np.geomspace(marks.min() / _BEYOND, last, _FREQUENCIES), marks)
    period = parsed.period
    if result.frequency is not None and shown.min() < result.frequency * period < last:
        shown = np.append(shown, result.frequency * period)
    shown.sort()
    frequencies = (2 * np.tan(shown / 2) if discrete else shown)[None]
    if whole is None:
        gains = [system_norms.magnitudes(x[None], n, discrete, frequencies)[0] for x in S]
        curves = transfer.unit * np.array(gains)
    else:
        curves = _with_blocks(whole, result, points, frequencies)
    bound = result.upper if result.p == "inf" else np.inf
    return drawing.gains(ax, title, shown / period, curves, bound)
