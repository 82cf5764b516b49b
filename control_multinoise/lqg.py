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
    r"""mlqe(sys, QN, RN) or mlqe(A, G, C, QN, RN, noise=...)

    Design the best linear state estimator for a system with multiplicative noise.

    The plant has process noise w, sensor noise v, and multiplicative noise on A, G and C. The gain
    L minimizes the steady-state covariance of the error :math:`x - \hat x`:

    .. math::

        \begin{aligned}
        x_{t+1}      &= A x_t + G w_t, \qquad y_t = C x_t + v_t \\
        \hat x_{t+1} &= A \hat x_t + L (y_t - C \hat x_t)
        \end{aligned}

    In continuous time, derivatives take the place of the values at t + 1. As in `control.lqe`,
    known inputs are taken to be zero, so D plays no part.

    Parameters
    ----------
    sys : control.StateSpace
        The plant, whose B is taken as G. Give either this, or A, G and C.
    A, G, C : array_like
        The dynamics, process-noise and output matrices, in place of `sys`. They are
        **discrete-time** unless ``dt=0`` is given.
    QN, RN : array_like
        The covariances of w and v (in continuous time, their intensities). A scalar stands for that
        multiple of the identity.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
        The matrix B of a `NoiseTerm` acts on G.
    dt : float or bool, optional
        The time base of matrices that are given without a system: 0 for continuous time, and True
        (the default) or the sampling period for discrete time.
    measured : bool, optional
        Whether the estimator sees the multiplicative noise as it happens, as with lost packets, and
        so uses the true A and C of each step. That problem is the dual of `mlqr`. If False (the
        default), the states that the noise multiplies must be mean-square stable.

        The sensor noise v is added after a lossy link from `packet_loss`. If it is lost together
        with its packet, which has the probability p, pass ``(1 - p) * RN``.

    Returns
    -------
    L : ndarray
        The estimator gain.
    P : ndarray
        The covariance of the error ``x - xhat``.
    E : ndarray
        The estimator's poles without the noise: the eigenvalues of ``A - L C``.

    Raises
    ------
    UnstabilizableError
        If no gain keeps the error bounded. Its `limit` is the fraction of the noise variances that
        can be tolerated.
    ValueError
        If the system is continuous-time and has multiplicative noise on G.

    See Also
    --------
    control.lqe, control.dlqe : The Kalman filter, without multiplicative noise.
    mlqg, mlqr, packet_loss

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
    r"""An estimator and a regulator that were designed together: the result of `mlqg`.

    .. math::

        \begin{aligned}
        u_t          &= -K \hat x_t \\
        \hat x_{t+1} &= A \hat x_t + B u_t
                        + L (y_t - C \hat x_t - D u_t)
        \end{aligned}

    In continuous time, the derivative of the estimate takes the place of its value at t + 1.

    Attributes
    ----------
    K : ndarray
        The regulator gain.
    L : ndarray
        The estimator gain.
    cost : float
        The average of ``x' Q x + u' R u``, for each step or for each unit of time.
    controller : control.StateSpace
        The controller as a system from y to ``-u``. The loop is ``ct.feedback(sys, controller)``.
    plant : MultNoiseStateSpace
        The nominal plant, whose matrices the estimator uses.

    See Also
    --------
    mlqg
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
    r"""Design the LQG controller for a system with multiplicative noise.

    This is the best linear output-feedback controller of the plant's own order, in discrete or
    continuous time. It makes the loop mean-square stable, and minimizes the average cost

    .. math:: J = \lim_{t \to \infty} E[x^T Q x + u^T R u].

    The multiplicative noise may act on A, B, C and D, and the controller does not measure it. The
    separation principle then fails: the two gains depend on each other, and are not those of `mlqr`
    and `mlqe`. In discrete time u[t] uses y up to t - 1, as with `control.dlqe`.

    The gains solve the four coupled equations that hold at an optimum. The cost and the loop's
    stability are checked; that no other solution costs less is not proved.

    Parameters
    ----------
    sys : control.StateSpace
        The plant, usually a `MultNoiseStateSpace`. Its outputs are the measurements.
    Q, R : array_like
        The state and input weights of the cost, both positive semidefinite. A scalar stands for
        that multiple of the identity.
    W, V : array_like
        The covariances of additive white noise on the state and on the output (in continuous time,
        their intensities). A scalar stands for that multiple of the identity.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.

    Returns
    -------
    Compensator
        The gains `K` and `L`, the `cost`, and the `controller` as a system.

    Raises
    ------
    UnstabilizableError
        If no controller stabilizes the system in mean square. Its `limit` is the fraction of the
        noise variances that can be tolerated.
    ValueError
        If a weight or a covariance is not positive semidefinite.

    See Also
    --------
    robust_lqg : The same for constant errors, in place of noise.
    control.lqr, control.lqe : The two gains without multiplicative noise.
    mlqg_finite, mlqr, mlqe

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
    r"""An estimator and a regulator with gains for each step: the result of `mlqg_finite`.

    .. math::

        \begin{aligned}
        u_t          &= -K_t \hat x_t \\
        \hat x_{t+1} &= A \hat x_t + B u_t
                        + L_t (y_t - C \hat x_t - D u_t)
        \end{aligned}

    The estimate starts at `initial_state`. To simulate the loop, pass this whole object as ``K=``
    to `moment_response` or `monte_carlo_response`.

    Attributes
    ----------
    K : ndarray
        The regulator gains, of shape (time, input, state).
    L : ndarray
        The estimator gains, of shape (time, state, output).
    cost : float
        The expected total cost.
    plant : MultNoiseStateSpace
        The nominal plant, whose matrices the estimator uses.
    W, V : ndarray
        The covariances of the additive state and output noise that it was designed for.
    initial_state, initial_covariance : ndarray
        The mean and the covariance of x[0] that it was designed for.

    See Also
    --------
    mlqg_finite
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
    r"""Design the finite-horizon LQG controller under multiplicative noise, in discrete time.

    The gains of a regulator and an estimator minimize the expected cost over H = `horizon` steps:

    .. math::

        J = E \Big[ \sum_{t=0}^{H-1} (x^T Q x + u^T R u)
                    + x_H^T Q_f x_H \Big]

    The multiplicative noise may act on A, B, C and D. u[t] uses y up to t - 1, as with
    `control.dlqe`. The two gains depend on each other, and the optimum is only **local**: the cost
    is exact for them, but it is not proved that no others cost less. Without multiplicative noise,
    they are the gains of `mlqr_finite` and of the Kalman filter.

    Parameters
    ----------
    sys : control.StateSpace
        The discrete-time plant, usually a `MultNoiseStateSpace`. Its outputs are the measurements.
    Q, R : array_like
        The positive semidefinite state and input weights: one matrix, or one for each step with
        time as the first axis. Every input must cost something at every step, through R or through
        the states that it moves.
    W, V : array_like
        The covariances of additive white noise on the state and on the output, at every step.
    horizon : int
        The number of steps.
    Qf : array_like, optional
        The weight on the final state, by default zero.
    initial_state, initial_covariance : array_like, optional
        The mean and the covariance of x[0], by default zero. The controller knows both.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.

    Returns
    -------
    FiniteCompensator
        The gains `K` and `L` of each step, and the expected `cost`.

    Raises
    ------
    ValueError
        If the system is continuous-time, or a weight or a covariance is not positive semidefinite.

    See Also
    --------
    mlqg : The same over an infinite horizon.
    mlqr_finite : The same when the whole state is measured.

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
