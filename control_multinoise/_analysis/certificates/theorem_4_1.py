"""The paper's Theorem 4.1: mean-square stability of an auxiliary system implies robust stability.

For any multipliers a_k > 0, the box of scale y around the loop F, with the directions H_k, is
stable if some P > 0 has ``(1 + y sum a_k) (F'PF + sum (y / a_k) H_k'PH_k) < P``. In continuous time
that is ``F'P + PF + y sum(a_k) P + sum (y / a_k) H_k'PH_k < 0``. The paper takes the box's weights
as the multipliers. Choosing them freely proves more, whatever the directions' units.
"""

from collections.abc import Sequence

import numpy as np

from ... import _deadline as deadline
from ..._family.loop import Loop, Proof
from ..._linalg.delta_operator import growth
from ..._linalg.dense import Array, eigenvalues, quiet
from ..._meansquare.continuation import Path, auxiliary_path, follow
from ..._meansquare.dynamics import Dynamics
from ..._meansquare.lyapunov import Effort, Solver, certificate
from ..._meansquare.stability import start_at
from ..._meansquare.units import units

# The multipliers and the critical direction depend on each other, and settle in this many rounds. A
# one-sided box takes two more, as its centre moves too.
_ROUNDS = 3
# A path's end cannot be proved, so the box is made smaller by the first of these fractions that
# can.
_SLACKS = (1e-7, 1e-5, 1e-4, 1e-3, 0.03, 0.5)
# This near its limit, an operator's Lyapunov matrices show only its critical direction.
_BARELY = 0.999
# The multipliers are a heuristic, so their Lyapunov matrices need only this accuracy.
_ROUGH = 1e-3
# A term that misses the critical direction gets this fraction, or its variance would be unbounded.
_LEAST_MULTIPLIER = 1e-3


def _path(loop: Loop, multipliers: Array, centre: float, scale: Array) -> Path:
    noise = loop.noisy(loop.weights**2 / np.where(multipliers > 0, multipliers, 1)).noise
    F = loop.F + centre * loop.H.sum(0) if centre else loop.F
    return auxiliary_path(Dynamics(F, noise, loop.discrete).scaled(scale), float(multipliers.sum()))


def _proved(path: Path, scale: Array, method: str, slacks: Sequence[float]) -> Proof:
    """The end of the path, less the first of the `slacks` that leaves room for a proof."""
    journey = follow(path, start_at(0.0, path.dynamics.n))
    if journey.gain is not None:
        end = journey.limit if journey.limit < np.inf else journey.reached
        for fraction in slacks:
            verdict = certificate(path.at(end * (1 - fraction)), None, Effort.PATIENT)
            if verdict is not None and verdict[0]:
                return Proof(end * (1 - fraction), method, verdict[1] * np.outer(scale, scale))
    return Proof(0.0, method)


@quiet
def theorem(loop: Loop, to_beat: float = 0.0) -> Proof:
    """Theorem 4.1 as printed, which is two-sided by nature; 0 if it cannot be above `to_beat`."""
    scale = units(loop.noisy(loop.weights**2))
    path = _path(loop, loop.weights, 0.0, scale)
    if to_beat and growth(eigenvalues(path.at(to_beat).G), loop.discrete).max() >= 0:
        return Proof(0.0, "auxiliary")
    return _proved(path, scale, "auxiliary", _SLACKS)


def best_multipliers(operator: Dynamics, H: Array) -> Array | None:
    """The multipliers that are best for the critical direction of a barely stable operator."""
    ones = np.ones(operator.n)
    X, Y = (
        Solver(side, ones, None).solve(np.diag(ones), _ROUGH)
        for side in (operator, operator.transposed())
    )
    if X is None or Y is None:
        return None
    F = operator.G if operator.discrete else np.diag(ones)
    multipliers = np.sqrt(
        np.abs(((X @ H) * (H @ Y)).sum((1, 2)) / ((X @ F * (F @ Y)).sum() or 1.0))
    )
    size = np.sqrt((H**2).sum((1, 2)))
    return multipliers + _LEAST_MULTIPLIER * size * multipliers.sum() / size.sum()


@quiet
def weighted(loop: Loop) -> Proof:
    """Theorem 4.1 with free multipliers; for a one-sided box, about the box's own centre."""
    scale = units(loop.noisy(loop.weights**2))
    H = loop.H * (scale[:, None] / scale)
    best = Proof(0.0, "auxiliary-weighted")
    operator = loop.nominal.scaled(scale)
    centre = 0.0
    with deadline.optional():
        for _ in range(_ROUNDS + 2 if loop.one_sided else _ROUNDS):
            multipliers = best_multipliers(operator, H)
            if multipliers is None or not np.isfinite(multipliers).all() or not multipliers.any():
                break
            path = _path(loop, multipliers, centre, scale)
            proof = _proved(path, scale, best.method, _SLACKS[2:])
            if proof.scale <= centre:
                break
            best = max(
                best, proof._replace(scale=centre + proof.scale), key=lambda found: found.scale
            )
            operator = path.at(proof.scale * _BARELY)
            centre = best.scale / 2 if loop.one_sided else 0.0
    return best
