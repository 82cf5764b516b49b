"""The paper's Theorem 3.2 and its corollaries: a noisy loop's Lyapunov matrix proves a box stable.

Solve ``P = p Q + F'PF + sum v_k F_k'PF_k`` for the loop F and its p directions F_k. The loop is
stable for all ``0 <= mu_k < eta_k`` if ``P - F'PF`` is at least
``sum eta_k (F_k'PF + F'PF_k)+ + sum sum eta_j eta_k (F_j'PF_k + F_k'PF_j)+``, where + takes the
positive part. Continuous time has no double sum.
"""

import numpy as np

from ..._family.corners import lower_end
from ..._family.loop import Loop, Proof, UncertainPlant
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import Array, identity, largest_eigenvalue, norm, rounding, sym, whitener
from ..._meansquare.stability import solve_lyapunov
from ...errors import BadValue

COROLLARIES = ("shared-zeta", "shared-linear", "shared-eig")

# The theorem takes an eigendecomposition for each pair of terms. This is some ten seconds of them.
_MAX_WORK = 1e10


def is_affordable(plant: UncertainPlant) -> bool:
    """Whether Theorem 3.2 is within its size limit."""
    terms, n = len(plant.weights), len(plant.G)
    return terms <= 2 or (terms**2 / 2 if plant.discrete else terms) * (n + 10) ** 3 <= _MAX_WORK


def require_affordable(plant: UncertainPlant) -> None:
    """Refuse a problem past the size limit of Theorem 3.2."""
    if not is_affordable(plant):
        raise BadValue(
            f"Theorem 3.2 is too costly for {len(plant.weights)} terms and {len(plant.G)} states, "
            'as it factors a matrix for each pair of terms; use method="auto" or "auxiliary"'
        )


def _envelope(S: Array, one_sided: bool) -> Array:
    """The positive part of each S, or for a two-sided bound its absolute value."""
    values, vectors = np.linalg.eigh(S)
    values = np.maximum(values, 0) if one_sided else np.abs(values)
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)


def _room(loop: Loop, left: Array, P: Array, right: Array) -> Array:
    """More than the rounding in 2 left' P right and in its eigendecomposition."""
    size = norm(np.abs(left).T @ np.abs(P) @ np.abs(right))
    return 4 * rounding(loop.n) * size * identity(loop.n)


def _partner(loop: Loop) -> Array:
    """The matrix C for which a direction H changes x'Px, to first order, by 2 x'H'PCx."""
    return loop.F if loop.discrete else identity(loop.n)


def largest_scale(decay: Array, linear: Array, quadratic: Array) -> float:
    """The largest y with decay - y linear - y**2 quadratic definite, for quadratic >= 0."""
    white = whitener(decay)
    if white is None:
        return 0.0
    linear, quadratic = white @ linear @ white.T, white @ quadratic @ white.T
    if not (np.isfinite(linear).all() and np.isfinite(quadratic).all()):
        return 0.0
    values, vectors = np.linalg.eigh(quadratic)
    root = vectors * np.sqrt(np.maximum(values, 0))
    pencil = np.block([[linear, root], [root.T, np.zeros_like(root)]])
    inverse = largest_eigenvalue(pencil) + rounding(len(pencil)) * norm(pencil)
    return 1 / inverse if inverse > 0 else np.inf


def vertex_scale(loop: Loop, P: Array, corners: Array) -> float:
    """The largest box on which P is a Lyapunov matrix. By convexity, the corners decide."""
    decay = loop.nominal.safe_decay(P)
    partner = _partner(loop)
    total = np.abs(loop.H).sum(0)
    units = np.sqrt(np.abs(P.diagonal()))

    def room(right: Array) -> Array:
        bound = total.T @ np.abs(P) @ np.abs(right)
        return np.diag(rounding(loop.n) * ((bound + bound.T) @ (1 / units)) * units)

    first, second = room(partner), room(total)
    return min(
        largest_scale(
            decay,
            2 * sym(V.T @ P @ partner) + first,
            (V.T @ P @ V + second) * step_of(loop.discrete),
        )
        for V in np.tensordot(corners, loop.H, 1)
    )


def theorem_scale(loop: Loop, P: Array, H: Array, to_beat: float = 0.0) -> float:
    """The largest multiple of the directions H for which P satisfies Theorem 3.2.

    The costly cross terms are left out, and 0 is returned, if it cannot be above `to_beat`.
    """
    one_sided = loop.one_sided
    total = np.abs(H).sum(0)
    decay = loop.nominal.safe_decay(P)
    HP = H.swapaxes(1, 2) @ P
    linear = _envelope(2 * sym(HP @ _partner(loop)), one_sided).sum(0)
    linear += _room(loop, total, P, _partner(loop))
    quadratic = np.zeros_like(P)
    if loop.discrete:
        quadratic = 2 * sym((HP @ H).sum(0)) + _room(loop, total, P, total)
        if to_beat and largest_scale(decay, linear, quadratic) <= to_beat:
            return 0.0
        for k in range(1, len(H)):
            quadratic += 2 * _envelope(2 * sym(HP[k] @ H[:k]), one_sided).sum(0)
    return largest_scale(decay, linear, quadratic)


def _lyapunov_matrix(loop: Loop, Q: Array) -> Array:
    return solve_lyapunov(loop.noisy(loop.plant.variances), len(loop.weights) * Q)


def theorem(loop: Loop, Q: Array, to_beat: float = 0.0) -> Proof:
    """Theorem 3.2 as printed. The loop must be mean-square stable at the terms' variances."""
    P = _lyapunov_matrix(loop, Q)
    return Proof(theorem_scale(loop, P, loop.H, to_beat), "shared", P)


def _ratio(top: Array, bottom: Array) -> float:
    white = whitener(bottom)
    return np.inf if white is None else largest_eigenvalue(white @ top @ white.T)


def _single_bound(method: str, Q: Array, linear: Array, quadratic: Array, variance: float) -> float:
    """One term's eta = sqrt(zeta**2 + variance) - zeta, with zeta >= 0 from the given method."""
    if not variance:
        return 0.0
    deviation = variance**0.5
    if method == "shared-zeta":
        # The corollary's inequality times eta, with 2 eta zeta = variance - eta**2.
        return min(largest_scale(Q + variance * quadratic, linear, quadratic), deviation)
    if method == "shared-eig":
        # The lemma's zeta gives eta = 1 / eigenvalue, which needs no division where that is zero.
        return 1 / max(_ratio(linear, Q), 1 / deviation)
    zeta = max(_ratio(linear - Q / deviation, Q / variance + 2 * quadratic), 0.0)
    return variance / (float(np.hypot(zeta, deviation)) + zeta)


def corollary(loop: Loop, Q: Array, method: str) -> Proof:
    """The largest box of the loop's shape inside the one that a corollary or a lemma gives."""
    P = _lyapunov_matrix(loop, Q)
    G = loop.directions
    GP = G.swapaxes(1, 2) @ P
    linear = _envelope(2 * sym(GP @ loop.F), loop.one_sided)
    quadratic = sym(GP @ G)
    parts = zip(linear, quadratic, loop.plant.variances, strict=True)
    eta = np.array([_single_bound(method, Q, *part) for part in parts])
    active = loop.weights > 0
    scale = float((eta[active] / loop.weights[active]).min())
    if len(eta) > 1:
        scale *= min(theorem_scale(loop, P, G * eta[:, None, None]), 1.0)
    else:
        # The formulas trust that P solves its equation exactly; this check does not.
        scale = min(scale, vertex_scale(loop, P, np.array([[1.0], [lower_end(loop.one_sided)]])))
    return Proof(scale, method, P)
