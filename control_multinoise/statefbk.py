"""The linear-quadratic regulator under multiplicative noise."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ._arguments.costs import cost_of, costs_by_step
from ._arguments.parsing import back_end, parse
from ._linalg.dense import Array, ComplexArray
from ._meansquare.dynamics import Dynamics
from ._meansquare.finite_horizon import backward_sweep

__all__ = ["mlqr", "mlqr_finite"]


def mlqr(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
    integral_action: ArrayLike | None = None,
    method: str | None = None,
) -> tuple[Array, Array, ComplexArray]:
    r"""mlqr(sys, Q, R[, N]) or mlqr(A, B, Q, R[, N], noise=...)

    Design the linear-quadratic regulator for a system with multiplicative noise.

    The feedback ``u = -K x`` makes the loop mean-square stable, and minimizes the expected cost

    .. math:: J = E \sum_{t=0}^\infty (x^T Q x + u^T R u + 2 x^T N u).

    In continuous time the sum is an integral. The weights may be indefinite, as long as the cost
    has a minimum. Unlike `control.lqr`, this function takes matrices A and B as discrete-time by
    default.

    Parameters
    ----------
    sys : control.StateSpace
        The plant, usually a `MultNoiseStateSpace`. Give either this, or A and B.
    A, B : array_like
        The dynamics and input matrices, in place of `sys`. They are **discrete-time** unless
        ``dt=0`` is given.
    Q, R : array_like
        The state and input weights of the cost. A scalar stands for that multiple of the identity.
    N : array_like, optional
        The cross weight between state and input, by default zero.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    dt : float or bool, optional
        The time base of matrices that are given without a system: 0 for continuous time, and True
        (the default) or the sampling period for discrete time.
    integral_action : array_like, optional
        A matrix C. As in `control.lqr`, integrators of ``C x`` are appended to the state, and Q, N
        and K cover them too. They carry no noise. To form the loop, pass the same C to
        `MultNoiseStateSpace.closed_loop`.
    method : {'slycot', 'scipy'}, optional
        The library for the noise-free equations that are solved along the way. It does not change
        the answer. By default Slycot, if it can be imported.

    Returns
    -------
    K : ndarray
        The state-feedback gain.
    S : ndarray
        The solution of the Riccati equation of `mdare` or `mcare`. The expected cost from the state
        x0 is ``x0' S x0``.
    E : ndarray
        The closed-loop poles without the noise: the eigenvalues of ``A - B K``.

    Raises
    ------
    UnstabilizableError
        If no gain stabilizes the system in mean square. Its `limit` is the fraction of the noise
        variances that can be tolerated.
    numpy.linalg.LinAlgError
        If the cost admits no stabilizing solution, or that cannot be computed accurately.

    See Also
    --------
    control.lqr, control.dlqr : The same without multiplicative noise.
    robust_design : A gain for constant errors, in place of noise.
    mlqr_finite, mlqg, mdare, mcare

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]], variance=25)
    >>> K, S, E = mn.mlqr([[1, 0.1], [0.5, 1]], [0, 0.1], np.eye(2), 1, noise=mass)
    >>> K.round(3)
    array([[48.071, 11.831]])
    """
    parsed, (Q, R, N) = parse(
        "mlqr", args, noise, dt, inputs=True, required={"Q": Q, "R": R}, optional={"N": N}
    )
    dynamics = parsed.dynamics()
    if integral_action is not None:
        integrators = parsed.integrators(integral_action)
        left, right = map(integrators.embedding, dynamics.G.shape)
        noisy = dynamics.noise.between(left, right.T)
        dynamics = Dynamics(integrators.appended(dynamics.G), noisy, dynamics.discrete)
    with parsed.explaining_noise():
        S, K = cost_of(Q, R, N, dynamics.n, dynamics.m).minimized(dynamics, back_end(method))
    return K, S, dynamics.poles(K)


def mlqr_finite(
    *args: Any,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    horizon: int,
    Qf: ArrayLike | None = None,
    noise: Any = None,
    dt: float | None = None,
) -> tuple[Array, Array]:
    r"""mlqr_finite(sys, Q, R[, N], horizon=...) or mlqr_finite(A, B, Q, R[, N], horizon=...)

    Design the finite-horizon linear-quadratic regulator under multiplicative noise.

    The feedback ``u[t] = -K[t] x[t]`` minimizes the expected cost over H = `horizon` steps:

    .. math::

        \begin{aligned}
        J = E \Big[ &\sum_{t=0}^{H-1} (x^T Q x + u^T R u + 2 x^T N u) \\
                    &+ x_H^T Q_f x_H \Big]
        \end{aligned}

    The system must be discrete-time, but need not be stabilizable. The weights may be singular or
    indefinite, as long as every input costs something at every step.

    Parameters
    ----------
    sys : control.StateSpace
        The plant, usually a `MultNoiseStateSpace`. Give either this, or A and B.
    A, B : array_like
        The dynamics and input matrices, in place of `sys`.
    Q, R : array_like
        The state and input weights: one matrix, or one for each step with time as the first axis. A
        scalar stands for that multiple of the identity.
    N : array_like, optional
        The cross weight between state and input, or one for each step; by default zero.
    horizon : int
        The number of steps.
    Qf : array_like, optional
        The weight on the final state, by default zero.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    dt : float or bool, optional
        The time base of A and B: True (the default) or the sampling period.

    Returns
    -------
    K : ndarray
        The gains, of shape (time, input, state). `moment_response` and `monte_carlo_response` take
        them as ``K=``.
    S : ndarray
        The cost matrices, of shape (time, state, state). The expected cost from the state x at time
        t is ``x' S[t] x``, and ``S[horizon]`` is `Qf`.

    Raises
    ------
    ValueError
        If the system is continuous-time.

    See Also
    --------
    mlqr : The same over an infinite horizon.
    mlqg_finite : The same when only the outputs are measured.

    Examples
    --------
    >>> K, S = mn.mlqr_finite(2, 1, 1, 1, horizon=2, Qf=1, noise=mn.NoiseTerm(B=1, variance=2))
    >>> K.ravel().round(3), S.ravel().round(3)
    (array([0.615, 0.5  ]), array([12.077,  4.   ,  1.   ]))
    """
    parsed, (Q, R, N) = parse(
        "mlqr_finite", args, noise, dt, inputs=True, required={"Q": Q, "R": R}, optional={"N": N}
    )
    weights, last = costs_by_step("mlqr_finite", parsed, (Q, R, N, Qf), horizon)
    return backward_sweep(parsed.dynamics(), weights, last)
