"""The paper's theorems as a certificate: each proves one box around zero, whatever the cells."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from ... import _deadline as deadline
from ..._family.family import Family
from ..._family.loop import NOTHING, Loop, Proof, best_of
from ..._linalg.dense import Array
from ..branch_and_bound.budget import CALL
from ..branch_and_bound.certificate import STUCK, Cells, Certificate, Verdicts
from . import theorem_3_2, theorem_4_1
from .theorem_4_1_on_taylor_models import FirstOrderTheorem

# Theorem 4.1 with free multipliers applies the noisy operator about this often, in this many calls.
_APPLICATIONS, _CALLS = 3000, 15000


class PaperTheorems:
    """The certificate, for a whole affine loop. It is the one that scales to many dense terms."""

    name = "auxiliary-weighted"
    batch = 1
    sharpness = 1.0

    def __init__(self, loop: Loop) -> None:
        self.loop = loop

    @cached_property
    def proof(self) -> Proof:
        """The box of Theorem 4.1 with free multipliers, which is only about affine plants."""
        return theorem_4_1.weighted(self.loop) if self.loop.plant.is_affine else NOTHING

    def for_block(self, family: Family) -> Certificate:
        """The theorem as it applies to one block of the loop."""
        return self if self.loop.plant.is_affine else FirstOrderTheorem(family)

    def cost(self, cells: Cells) -> float:
        n = self.loop.n
        terms = len(self.loop.weights)
        if "proof" in vars(self):
            return CALL
        dense = len(self.loop.plant.directions.dense)
        return _APPLICATIONS * ((dense + 10) * n**3 + terms * n**2) + _CALLS * CALL

    def test(self, cells: Cells) -> Verdicts:
        work = self.cost(cells)
        failed = np.flatnonzero(np.maximum(-cells.low, cells.high).max(1) > self.proof.scale)
        return Verdicts.of(cells, failed, STUCK, work)._replace(proof=self.proof)


def as_printed(loop: Loop, Q: Array, best: Proof) -> Proof:
    """The largest box among a proof, Theorems 4.1 and 3.2, and the corollary for one term."""
    if not loop.plant.is_affine:
        return best
    deadline.check()
    best = best_of(best, theorem_4_1.theorem(loop, best.scale))
    if theorem_3_2.is_affordable(loop.plant):
        with suppress(LinAlgError):  # The loop need not be stable at the terms' own variances.
            best = best_of(best, theorem_3_2.theorem(loop, Q, best.scale))
            if len(loop.weights) == 1 and loop.discrete:
                best = best_of(best, theorem_3_2.corollary(loop, Q, "shared-zeta"))
    return best
