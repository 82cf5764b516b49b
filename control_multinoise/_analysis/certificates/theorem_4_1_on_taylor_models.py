"""Theorem 4.1 with free multipliers, on a Taylor model's first order, with room for the rest.

This certificate scales to many terms on a plant that is not affine, such as a sampled one.
"""

import numpy as np

from ..._family.family import Family
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import Array, identity, is_definite, largest_eigenvalue, norms, rounding
from ..._meansquare.directions import Noise
from ..._meansquare.dynamics import Dynamics
from ..._meansquare.lyapunov import Effort, Solver
from ..branch_and_bound.budget import CALL, FULL
from ..branch_and_bound.certificate import STUCK, Cells, Verdicts
from .theorem_4_1 import best_multipliers

# A test applies the noisy operator about this often, in this many calls.
_APPLICATIONS, _CALLS = 100, 1000
# On the largest loops nothing else applies, so a test counts as at most this much work.
_MOST_WORK = FULL / 60
# The accuracy of the Lyapunov matrix, whose decay is checked afterwards.
_ROUGH = 1e-2


class FirstOrderTheorem:
    """The certificate, for any family. It tries a whole box, or nothing."""

    name = "auxiliary-weighted"
    batch = 1
    sharpness = 1.0

    def __init__(self, family: Family) -> None:
        self.family = family
        work = _APPLICATIONS * (family.terms + 10) * family.states**3 + _CALLS * CALL
        self._work = min(work + sum(family.work), _MOST_WORK)

    def cost(self, cells: Cells) -> float:
        return cells.size * self._work

    def test(self, cells: Cells) -> Verdicts:
        proved = [self._proves(*box) for box in zip(*cells.centres_and_radii(), strict=True)]
        return Verdicts.of(cells, np.flatnonzero(np.logical_not(proved)), STUCK, self.cost(cells))

    def _proves(self, centre: Array, radius: Array) -> bool:
        n, discrete = self.family.states, self.family.discrete
        parts, remainder, *_ = self.family.taylor(centre[None], radius[None])
        A_delta, H = parts[0][0, 0], parts[1][:, 0]
        rest = remainder[0] + sum(norms(part).sum() for part in parts[2:])
        rest += rounding(n) * (norms(A_delta) + norms(H).sum())
        operator = Dynamics(A_delta + step_of(discrete) * identity(n), None, discrete)
        H = H[H.any((1, 2))]
        if not rest < np.inf:
            return False
        if len(H):
            multipliers = best_multipliers(operator, H)
            if multipliers is None or not (np.isfinite(multipliers) & (multipliers > 0)).all():
                return False
            noisy = Dynamics(operator.G, Noise(H / np.sqrt(multipliers)[:, None, None]), discrete)
            operator = noisy.grown(step_of(discrete) + float(multipliers.sum()), 1.0)
        P = Solver(operator, np.ones(n), None, effort=Effort.BRIEF).solve(
            np.eye(n), _ROUGH / n**0.5
        )
        if P is None or not is_definite(P, rounding(n)):
            return False
        room = rest * (2 + rest * step_of(discrete)) * largest_eigenvalue(P) * (1 + rounding(n))
        return is_definite(operator.safe_decay(P) - room * identity(n))
