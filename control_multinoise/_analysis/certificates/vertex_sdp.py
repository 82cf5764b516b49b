"""The paper's vertex program: the best Lyapunov matrix common to the noise and to the box."""

import threading
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ... import _deadline as deadline
from ..._family.corners import vertices
from ..._family.loop import Loop, Proof
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import Array, inverse, norm, quiet, sym, whitener
from ..._meansquare.stability import solve_lyapunov
from ..._meansquare.units import units
from ..._support.progress import Report
from ...errors import BadValue
from .theorem_3_2 import vertex_scale

_MAX_TERMS = 10
_MAX_ENTRIES = 1e7  # In the solver's linear system: a dense block for each vertex.
# About what one solve takes, as measured. It cannot be cut short.
_SECONDS_AN_ENTRY = 5e-6
# Until the program fails, the box grows by this factor, up to this multiple of the first one.
_GROWTH, _FARTHEST = 4.0, 1e6
# It is compared with published figures, so it bisects to this fraction of `rtol`.
_RTOL_FRACTION = 0.01
# cvxpy numbers its variables and constraints from one counter for the whole process.
_CVXPY = threading.Lock()


def _cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError:
        raise ImportError(
            'method="sdp" needs cvxpy, which comes with the extra control-multinoise[sdp]: run '
            'pip install ".[sdp]" in the source folder, or pip install cvxpy. '
            "Every other method works without it"
        ) from None
    return cvxpy


def _program(cp: Any, loop: Loop, basis: Array, corners: Array) -> tuple[Any, Any, Any]:
    """The problem, its variable P and its parameter (y, y**2), in the states x = basis @ z."""
    n = loop.n
    back = inverse(basis)
    A_delta, H = back @ loop.nominal.A_delta @ basis, back @ loop.H @ basis
    P = cp.Variable((n, n), symmetric=True)
    slack = cp.Variable()
    y = cp.Parameter(2)
    drift = A_delta.T @ P + P @ A_delta + (A_delta.T @ P @ A_delta if loop.discrete else 0)
    noise = back @ loop.directions @ basis * np.sqrt(loop.plant.variances)[:, None, None]
    changes = [drift + sum(G.T @ P @ G for G in noise)]
    for V in np.tensordot(corners, H, 1):
        cross = V.T @ P @ (np.eye(n) + A_delta * step_of(loop.discrete))
        changes.append(
            drift + y[0] * (cross + cross.T) + y[1] * (V.T @ P @ V * step_of(loop.discrete))
        )
    rate = 2 * norm(A_delta) / n**0.5
    constraints = [(change + change.T) / rate + slack * np.eye(n) << 0 for change in changes]
    return cp.Problem(cp.Maximize(slack), [*constraints, cp.trace(P) == n]), P, y


def _solution(cp: Any, problem: Any, variable: Any) -> Array | None:
    """The variable's value. `problem.solve` would warn of inaccuracy, which we check ourselves."""
    with _CVXPY:
        data, chain, inverse_data = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        try:
            solution = chain.invert(chain.solve_via_data(problem, data, True), inverse_data)
        except cp.SolverError:
            return None
    return solution.primal_vars.get(variable.id)


@quiet
def vertex_program(loop: Loop, rtol: float, report: Report) -> Proof:
    """Bisect on the box, to a hundredth of `rtol`. Only what each P really proves is kept."""
    active = loop.weights > 0
    n = loop.n
    terms = int(active.sum())
    entries = 2.0 ** min(terms, 1 + _MAX_TERMS) * (n * (n + 1) / 2) ** 2
    if terms > _MAX_TERMS or entries > _MAX_ENTRIES:
        raise BadValue(
            f'method="sdp" needs a matrix inequality at each of 2**{terms} vertices, which is too '
            f'many for {n} states; use method="auto"'
        )
    cp = _cvxpy()
    corners = np.zeros((2**terms, len(active)))
    corners[:, active] = vertices(terms, loop.one_sided)
    noisy = loop.noisy(loop.plant.variances)
    start = solve_lyapunov(noisy, np.diag(units(loop.noisy(loop.weights**2)) ** 2))
    best = Proof(vertex_scale(loop, start, corners), "sdp", start)
    white = whitener(start)
    if white is None or not best.scale:
        raise LinAlgError("the loop is too ill-conditioned for the semidefinite program")
    with _CVXPY:
        problem, variable, y = _program(cp, loop, white.T, corners)
    back = inverse(white)
    upper = np.inf
    ceiling = _FARTHEST * best.scale
    while best.scale < ceiling and upper > best.scale * (1 + rtol * _RTOL_FRACTION):
        if deadline.is_up(_SECONDS_AN_ENTRY * entries):
            break
        trial = (best.scale * upper) ** 0.5 if upper < np.inf else _GROWTH * best.scale
        y.value = np.array([trial, trial**2])
        found = _solution(cp, problem, variable)
        if found is not None and noisy.is_proved_stable_by(P := sym(back @ found @ back.T)):
            scale = vertex_scale(loop, P, corners)
            best = Proof(scale, "sdp", P) if scale > best.scale else best
        upper = upper if best.scale >= trial else trial
        report(f"proved scale {best.scale:.6g}, program fails at {upper:.6g}", best.scale / upper)
    return best
