"""Compensators to start a tuning from: the best ones for the terms read as noise."""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import block_diag

from ... import _deadline as deadline
from ..._analysis.stability_margin import searched
from ..._expressions.taylor_enclosure import jacobians
from ..._family.system import SystemOnBox
from ..._linalg.delta_operator import delta_form
from ..._linalg.dense import Array, gram_root, norm, quiet, split
from ..._lti import system_norms
from ..._meansquare.compensator import LQGProblem, solve_compensator
from ..._meansquare.directions import Noise
from ..._meansquare.riccati import padded
from ..._meansquare.stability import is_stable
from ...errors import UnstabilizableError
from .structures import CompensatorStructure

# The variances to design for, as multiples of those of a uniform draw from the box.
_NOISE_LEVELS = (1.0, 0.1)
# Where that is too much noise, this fraction of its limit is taken.
_SHORT_OF_LIMIT = 0.7
# The factors on R and V that make a start more cautious, until it stabilizes this multiple of the
# box.
_CAUTIONS, _CLEAR = 10.0 ** np.arange(13), 1.05
# Singular weights are made definite by this fraction, so that plain LQG exists.
_PADDING = 1e-8
# A state that is added to a compensator is tied to the others by this fraction of their gains.
_WEAK = 1e-3
# A state that matters less than this fraction of the most important one is scaled as if it did.
_LEAST_WEIGHT = 1e-12
# An added state's rate is between this fraction of the others' and all of it, so that no two added
# states are alike.
_SLOWEST = 0.3
# The variance of a uniform draw, for each squared width of its range.
_UNIFORM = 1 / 12
# Under a time limit, each further start may take this fraction of what is left.
_START_TIME = 0.1


def _balanced(system: SystemOnBox, K: Array, L: Array, cost: Array, covariance: Array) -> Array:
    """[F L; K 0] in states that are as excited in the loop as they are costly, strongest first."""
    n, discrete = system.n, system.discrete
    A, B, C, _ = split(system.S.nominal, n)
    F = delta_form(A - B @ K - L @ C, discrete)
    A_delta = np.block([[delta_form(A, discrete), -B @ K], [L @ C, F]])
    enters, costs = block_diag(np.eye(n), L), block_diag(np.eye(n), -K)
    Y, P = (
        system_norms.gramians(np.hstack((M, side @ gram_root(X)))[None], 2 * n, discrete)[0, n:, n:]
        for M, side, X in ((A_delta, enters, covariance), (A_delta.T, costs.T, cost))
    )
    left, right = (gram_root(padded(X, _LEAST_WEIGHT)) for X in (P, Y))
    vectors, values, _ = np.linalg.svd(left.T @ right)
    rows = (left @ vectors / np.sqrt(np.maximum(values, _LEAST_WEIGHT * values[0]))).T
    columns = np.linalg.pinv(rows, rcond=0)
    return np.block([[rows @ F @ columns, rows @ L], [K @ columns, np.zeros((len(K), len(C)))]])


def _of_order(x: Array, n: int, order: int, discrete: bool) -> Array:
    """Without its weakest states, or with more that hardly matter."""
    if order <= n:
        return np.delete(np.delete(x, np.s_[order:n], 0), np.s_[order:n], 1)
    more = np.s_[n:order]
    rng = np.random.default_rng(0)
    places = np.full(order - n, n)
    found = np.insert(np.insert(x, places, 0, 0), places, 0, 1)
    speed = 1.0 if discrete else norm(x[:n, :n]) / n**0.5
    found[more, more] = -np.diag(speed * rng.uniform(_SLOWEST, 1, order - n))
    for part, size in (
        (np.s_[more, order:], norm(x[:n, n:])),
        (np.s_[order:, more], norm(x[n:, :n])),
    ):
        found[part] = _WEAK**0.5 * size * rng.standard_normal(found[part].shape)
    return found


@quiet
def starts(structure: CompensatorStructure, cost: Array, covariance: Array) -> list[Array]:
    """Unknowns of the structure. It raises if the nominal plant has no compensator."""
    system, order = structure.plant, structure.order
    S, n, found = system.S, system.n, list[Array]()
    cost, covariance = padded(cost, _PADDING), padded(covariance, _PADDING)
    directions = np.zeros((0, *S.shape))
    if S.roots and system.sides.any():
        spreads = system.sides.sum(0) * _UNIFORM**0.5
        directions = jacobians([S.node], system.labels)[0] * spreads[:, None, None]

    def design(level: float, caution: float = 1.0) -> Array:
        noise = Noise(directions * level**0.5)
        weights = [cost.copy(), covariance.copy()]
        for weight in weights:
            weight[n:, n:] *= caution
        plant = LQGProblem(S.nominal[:n], S.nominal[n:, :n], noise, system.discrete)
        K, L, _ = solve_compensator(plant, *weights)
        return _of_order(_balanced(system, K, L, *weights), n, order, system.discrete)

    plain = design(0.0)
    most = 1.0
    for level in _NOISE_LEVELS if len(directions) else ():
        with suppress(LinAlgError), deadline.optional(_START_TIME):
            try:
                found.append(design(level * most))
            except UnstabilizableError as error:
                most *= _SHORT_OF_LIMIT * error.limit
                found.append(design(level * most))
    found.append(plain)
    if len(directions) and _stabilizes_box(system):
        # The plant needs no control, so a cautious enough start stabilizes the box from the outset.
        for caution in _CAUTIONS:
            with suppress(LinAlgError), deadline.optional(_START_TIME):
                if _stabilizes_box(
                    structure.fixed(x := found[0] if caution == 1 else design(0.0, caution))
                ):
                    return [x, *(other for other in found if other is not x)]
    return found


def _stabilizes_box(system: SystemOnBox) -> bool:
    """Whether a search finds no unstable plant in the box."""
    loop = system.loop()
    return is_stable(loop.nominal) and searched(loop, known=_CLEAR).worst is None
