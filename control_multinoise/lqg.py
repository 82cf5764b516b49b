"""The estimator and the compensator under multiplicative noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from control import ControlArgument, ControlDimension, InputOutputSystem, StateSpace
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ._arguments.costs import cost_of, costs_by_step
from ._arguments.parsing import ParsedSystem, parse
from ._linalg.dense import Array, ComplexArray, eigenvalues
from ._meansquare.compensator import LQGProblem, solve_compensator
from ._meansquare.estimator import solve_estimator
from ._meansquare.finite_compensator import FiniteLQG
from ._model.plain_systems import state_space
from ._model.printout import setting
from ._model.results import Result
from ._support import checks
from .statesp import MultNoiseStateSpace, mnss

__all__ = ["Compensator", "FiniteCompensator", "mlqe", "mlqg", "mlqg_finite"]


def _plant(parsed: ParsedSystem) -> LQGProblem:
    S, directions = parsed.whole()
    n = len(parsed.A)
    if len(S) == n:
        raise ControlDimension("the system has no outputs, so nothing is measured")
    return LQGProblem(
        parsed.dynamics().G, S[n:, :n], directions.noise(parsed.variances), parsed.discrete
    )


def mlqe(
    *args: Any,
    QN: ArrayLike | None = None,
    RN: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    measured: bool = False,
) -> tuple[Array, Array, ComplexArray]:
    """mlqe(sys, QN, RN) or mlqe(A, G, C, QN, RN, noise=...)

    The gain of the best linear estimator ``xhat[t+1] = A xhat + L (y - C xhat)``, or of its
    continuous twin, for ``x[t+1] = A x + G w``, ``y = C x + v`` with terms on A, G and C. As in
    `control.dlqe` and `control.lqe`, a system's B is G, and known inputs are taken to be zero, so D
    plays no part. Bare matrices are **discrete-time** unless ``dt=0`` is given.

    Parameters
    ----------
    QN, RN : array_like
        The covariances of w and v; in continuous time, their intensities. A scalar stands for that
        multiple of the identity.
    noise, dt
        As for `mlqr`. A term's direction B is on G.
    measured : bool
        Whether the estimator sees each term's value as it happens, as with lost packets, and uses
        the true A and C of that step. This is the dual of `mlqr`. If not, the states that the
        noise multiplies must be mean-square stable. The noise v is added after any link. Where it
        is lost with its packet, at the rate p of `packet_loss`, pass ``(1 - p) * RN``.

    Returns
    -------
    L : ndarray
    P : ndarray
        The covariance of the error ``x - xhat``.
    E : ndarray
        The eigenvalues of ``A - L C``.

    Raises
    ------
    UnstabilizableError
        If no gain keeps the error bounded. Its `limit` is the fraction of the variances that can be
        tolerated.

    Examples
    --------
    Half the measurements are lost, each with its noise of variance 1:

    >>> lossy = mn.packet_loss(mn.mnss(-1.25, 1), outputs=0.5)
    >>> mn.mlqe(lossy, 1, 0.5 * 1, measured=True)[0].round(3)
    array([[-1.107]])
    """
    head = 1 if args and isinstance(args[0], InputOutputSystem) else 3
    given = len(args) - head + (QN is not None) + (RN is not None)
    if len(args) < head or given != 2:
        raise ControlArgument("call mlqe(sys, QN, RN) or mlqe(A, G, C, QN, RN), each argument once")
    if head == 3:
        args = (mnss(*args[:3], 0, noise=noise, **({} if dt is None else {"dt": dt})), *args[3:])
        noise = None
    required = {"QN": QN, "RN": RN}
    parsed, (QN, RN) = parse(
        "mlqe", args, noise, dt, inputs=True, required=required, reading="noise and outputs"
    )
    if not parsed.discrete and any(term.variance and term.B.any() for term in parsed.terms):
        raise checks.BadValue(
            "a term acts on G, the system's B, and in continuous time white noise times white "
            "noise has no meaning. Sample the system first; or if B is for a control input, give "
            "the process noise a matrix of its own, with mlqe(A, G, C, QN, RN)"
        )
    plant = _plant(parsed)
    QN = checks.covariance(QN, "QN", parsed.B.shape[1])
    RN = checks.covariance(RN, "RN", len(plant.C))
    with parsed.explaining_noise():
        P, gain = solve_estimator(plant, QN, RN, checks.flag(measured, "measured"))
    return np.ascontiguousarray(gain.T), P, eigenvalues(parsed.A - gain.T @ plant.C)


@dataclass(frozen=True, eq=False, repr=False)
class Compensator(Result):
    """The result of `mlqg`.

    It stands for ``u = -K xhat``, with ``xhat[t+1] = A xhat + B u + L (y - C xhat - D u)``.

    Attributes
    ----------
    K, L : ndarray
    cost : float
        The average of ``x' Q x + u' R u``, for each step or for each unit of time.
    controller : StateSpace
        From y to ``-u``. The loop is ``ct.feedback(sys, controller)``.
    plant : MultNoiseStateSpace
        The nominal plant, which the estimator copies.
    """

    K: Array
    L: Array
    cost: float
    plant: MultNoiseStateSpace

    @property
    def controller(self) -> StateSpace:
        plant, K, L = self.plant, self.K, self.L
        A = plant.A - plant.B @ K - L @ (plant.C - plant.D @ K)
        return mnss(A, L, K, 0, plant.dt).nominal

    def __repr__(self) -> str:
        K, L = (np.array2string(M, precision=6, prefix="K = ") for M in (self.K, self.L))
        return f"K = {K}\nL = {L}\nAverage cost: {self.cost:.6g}\n{setting(self.plant.dt)}"


def mlqg(
    sys: Any, Q: ArrayLike, R: ArrayLike, W: ArrayLike, V: ArrayLike, *, noise: Any = None
) -> Compensator:
    """The best linear compensator of the plant's own order, in either time base.

    It minimizes the average of ``x' Q x + u' R u`` and makes the loop mean-square stable, with
    terms on A, B, C and D that it cannot see. The two gains depend on each other, so they are not
    those of `mlqr` and `mlqe`. In discrete time u[t] uses y up to t - 1, as with `control.dlqe`.

    The gains solve the four coupled equations that hold at an optimum. The cost and the loop's
    stability are checked; that no other solution costs less is not proved.

    Parameters
    ----------
    sys : StateSpace
    Q, R : array_like
        Positive semidefinite weights. A scalar stands for that multiple of the identity.
    W, V : array_like
        The covariances of additive white noise on the state and on the output; in continuous time,
        their intensities.
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Replaces the system's own noise.

    Raises
    ------
    UnstabilizableError
        If no compensator stabilizes the system in mean square. Its `limit` is the fraction of the
        variances that can be tolerated.

    Examples
    --------
    >>> torque = mn.NoiseTerm(B=[0, 1])
    >>> sys = mn.mnss([[1, 0.1], [-1, 0.88]], [0, 0.1], [1, 0], 0, noise=torque)
    >>> design = mn.mlqg(sys, 1, 1, np.diag([0, 0.01]), 0.001)
    >>> round(design.cost, 6), mn.is_mean_square_stable(ct.feedback(sys, design.controller))
    (0.236545, True)
    """
    parsed, _ = parse(
        "mlqg", (state_space(sys),), noise, None, inputs=True, reading="noise and outputs"
    )
    plant = _plant(parsed)
    n, m = parsed.B.shape
    covariance = block_diag(checks.covariance(W, "W", n), checks.covariance(V, "V", len(plant.C)))
    with parsed.explaining_noise():
        K, L, cost = solve_compensator(plant, cost_of(Q, R, None, n, m).semidefinite(), covariance)
    return Compensator(K, L, cost, mnss(sys.A, sys.B, sys.C, sys.D, parsed.dt))


@dataclass(frozen=True, eq=False, repr=False)
class FiniteCompensator(Result):
    """The result of `mlqg_finite`. `moment_response` and `monte_carlo_response` take it as ``K=``.

    It stands for ``u[t] = -K[t] xhat``, with ``xhat[t+1] = A xhat + B u + L[t] (y - C xhat - D u)``
    and ``xhat[0] = initial_state``.

    Attributes
    ----------
    K, L : ndarray
        Arrays (time, input, state) and (time, state, output).
    cost : float
        The expected total.
    plant : MultNoiseStateSpace
        The nominal plant, which the estimator copies.
    W, V, initial_state, initial_covariance : ndarray
        What it was designed for.
    """

    K: Array
    L: Array
    cost: float
    plant: MultNoiseStateSpace
    W: Array
    V: Array
    initial_state: Array
    initial_covariance: Array

    def __repr__(self) -> str:
        head = f"Gains K[t] and L[t] for {len(self.K)} steps, at a local optimum"
        return f"{head}\nExpected cost: {self.cost:.6g}\n{setting(self.plant.dt)}"


def mlqg_finite(
    sys: Any,
    Q: ArrayLike,
    R: ArrayLike,
    W: ArrayLike,
    V: ArrayLike,
    *,
    horizon: int,
    Qf: ArrayLike | None = None,
    initial_state: ArrayLike = 0,
    initial_covariance: ArrayLike = 0,
    noise: Any = None,
) -> FiniteCompensator:
    """The gains of a regulator and an estimator over a finite horizon, in discrete time.

    They minimize the expected sum of ``x' Q x + u' R u`` over `horizon` steps, plus ``x' Qf x`` at
    the end, under multiplicative noise on A, B, C and D. u[t] uses y up to t - 1, as with
    `control.dlqe`. The two gains depend on each other, and the optimum is only **local**: the cost
    is exact for them, but it is not proved that no others cost less. Without multiplicative noise,
    they are the gains of `mlqr_finite` and of the Kalman filter.

    Parameters
    ----------
    sys : StateSpace
    Q, R : array_like
        Positive semidefinite weights; or one for each step, with time first. Every input must cost
        something at every step, through R or through the states that it moves.
    W, V : array_like
        The covariances of additive white noise on the state and on the output, at every step.
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Replaces the system's own noise.
    horizon : int
        The number of steps.
    Qf : array_like, optional
        The weight on the last state; by default none.
    initial_state, initial_covariance : array_like
        The mean and the covariance of x[0]. The controller knows both.

    Returns
    -------
    FiniteCompensator

    See Also
    --------
    mlqg, mlqr_finite

    Examples
    --------
    To move in one step, with a command whose error is as large as itself, aim half as far:

    >>> sys = mn.mnss(1, 1, noise=mn.NoiseTerm(B=1))
    >>> design = mn.mlqg_finite(sys, 0, 0, 0, 1, horizon=1, Qf=1, initial_state=2)
    >>> design.K.ravel(), design.cost
    (array([0.5]), 2.0)
    """
    parsed, _ = parse(
        "mlqg_finite", (state_space(sys),), noise, None, inputs=True, reading="noise and outputs"
    )
    weights, last = costs_by_step("mlqg_finite", parsed, (Q, R, None, Qf), horizon)
    plant, n = _plant(parsed), len(parsed.A)
    for weight in {id(each): each for each in weights}.values():
        checks.covariance(weight[:n, :n], "Q", n)
        checks.covariance(weight[n:, n:], "R", len(weight) - n)
    W, V = checks.covariance(W, "W", n), checks.covariance(V, "V", len(plant.C))
    mean = checks.state(initial_state, "initial_state", n)
    spread = checks.covariance(initial_covariance, "initial_covariance", n)
    last = checks.covariance(last, "Qf", n)
    K, L, cost = FiniteLQG(plant, weights, last, block_diag(W, V), mean, spread).solved()
    nominal = mnss(sys.A, sys.B, sys.C, sys.D, parsed.dt)
    return FiniteCompensator(K, L, cost, nominal, W, V, mean, spread)
