"""An affine parameter-dependent Lyapunov matrix, ``P(d) = P_0 + sum d_k P_k``, on a whole box.

In lightly damped mechanics such a matrix exists, the energy, while Taylor polynomials reach only a
short way. The decay of x'P(d)x is a polynomial in d, and is definite on the box if its Bernstein
coefficients are. That is one matrix inequality.
"""

from __future__ import annotations

from itertools import product
from math import comb

import numpy as np

from ..._expressions.monomials import exponents
from ..._family.family import Family, decay_degree
from ..._linalg import lmi_barrier
from ..._linalg.delta_operator import midpoint, step_of
from ..._linalg.dense import Array, choleskys, identity, inverse, norms, rounding
from ..._meansquare.lyapunov import packing
from ..branch_and_bound.budget import CALL, MOST_NUMBERS
from ..branch_and_bound.certificate import STUCK, Cells, Verdicts

# Light damping leaves a thin set of solutions, which takes up to this many steps to enter.
_MOST_STEPS, _USUAL_STEPS = 70, 10
# Rounding is judged only afterwards, so the solution should be nearly as deep as any.
_DEPTH_FRACTION = 0.3


class AffineLyapunov:
    """The certificate, for any family. Splitting a cell that it fails on has not helped."""

    name = "branch-and-bound"
    batch = 1
    sharpness = 1.0

    def __init__(self, family: Family) -> None:
        self.family = family
        self._degree = 1 + decay_degree(family)
        n = family.states
        packed = family.states * (family.states + 1) // 2
        unknowns, blocks = (family.terms + 1) * packed, (self._degree + 1) ** family.terms
        self._step = np.inf
        if blocks * max(unknowns * n**2, blocks) <= 2 * MOST_NUMBERS:
            self._step = blocks * unknowns * (unknowns * packed + 4 * n**3 + 300 * n**2)
            self._step += 100 * CALL

    def cost(self, cells: Cells) -> float:
        return cells.size * _USUAL_STEPS * self._step

    def test(self, cells: Cells) -> Verdicts:
        boxes = zip(*cells.centres_and_radii(), strict=True)
        proved, steps = zip(*(self._proves(*box) for box in boxes), strict=True)
        failed = np.flatnonzero(np.logical_not(proved))
        return Verdicts.of(cells, failed, STUCK, sum(steps) * self._step)

    def _decay(self, parts: list[Array]) -> tuple[Array, float]:
        """The decay's Bernstein coefficients for each unknown, and how they amplify rounding."""
        n, terms, degree = self.family.states, self.family.terms, self._degree
        nodes = np.linspace(0, 1, degree + 1)[:, None]
        powers = np.arange(degree + 1)
        basis = [comb(degree, k) for k in powers] * nodes**powers * (1 - nodes) ** powers[::-1]
        from_values: np.ndarray = np.ones((1, 1))
        for _ in range(terms):
            from_values = np.kron(from_values, inverse(basis))
        grid = 2 * np.array(list(product(nodes.ravel(), repeat=terms))) - 1
        A_delta = np.zeros((len(grid), 1, n, n))
        for k, part in enumerate(parts):
            A_delta += np.tensordot((grid[:, None] ** exponents(terms, k)).prod(2), part, 1)
        upper, unpack, _ = packing(n)
        units = unpack == np.arange(len(upper))[:, None, None]
        half = A_delta.swapaxes(2, 3) @ units @ midpoint(A_delta, self.family.discrete)
        factors = np.hstack((np.ones((len(grid), 1)), grid))
        values = -factors[:, :, None, None, None] * (half + half.swapaxes(2, 3))[:, None]
        coefficients = from_values @ values.reshape(len(grid), -1)
        return coefficients.reshape(len(grid), -1, n, n), float(np.abs(from_values).sum(1).max())

    def _proves(self, centre: Array, radius: Array) -> tuple[bool, int]:
        n = self.family.states
        model = self.family.taylor(centre[None], radius[None])
        if model.remainder[0] == np.inf:
            return False, 1
        decay, amplification = self._decay(model.parts)
        constraint = lmi_barrier.Table(decay)
        upper, unpack, _ = packing(n)
        start = np.zeros((1, decay.shape[1]))
        start[0, : len(upper)] = identity(n).take(upper)
        # The trace of P(0) is held, as the energy's decay is tiny beside that of other matrices.
        outcome = lmi_barrier.solve([constraint], start, _MOST_STEPS, _DEPTH_FRACTION, fixed=start)
        size = sum(norms(part).sum() for part in model.parts)
        error = model.remainder[0] + amplification * rounding(n) * size
        sensitivity = 2 * error * (1 + (size + error) * step_of(self.family.discrete))
        size_of_P = norms(outcome.x.reshape(-1, len(upper)).take(unpack, 1)).sum()
        slack = constraint.value(outcome.x) - 2 * sensitivity * size_of_P * identity(n)
        return bool(np.isfinite(choleskys(slack)).all()), outcome.steps
