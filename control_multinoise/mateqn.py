"""Lyapunov and Riccati equations with multiplicative noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arguments.costs import cost_of
from ._arguments.parsing import back_end, in_timebase, parse
from ._linalg.dense import Array, ComplexArray
from ._meansquare.mass_matrix import Mass
from ._meansquare.stability import solve_lyapunov
from ._support import checks
from .parameters import nominal_of

__all__ = ["mcare", "mclyap", "mdare", "mdlyap"]


def _mass(E: Any, n: int) -> Mass | None:
    """The checked argument E, or None for the identity."""
    if E is None or np.array_equal(E := checks.matrix(E, "E", n, n), np.eye(n)):
        return None
    return Mass.of(E)


def _lyapunov(
    A: Any, Q: Any, C: Any, E: Any, *, discrete: bool, noise: Any, trans: Any, method: Any
) -> Array:
    name, twin = ("mdlyap", "mclyap") if discrete else ("mclyap", "mdlyap")
    if C is not None:
        raise checks.BadValue(
            "with C, this is a Sylvester equation, which is about two systems and has no meaning "
            "under multiplicative noise. For one without noise, use "
            f"ct.{'dlyap' if discrete else 'lyap'}"
        )
    parsed, _ = parse(name, (A,), noise, None, inputs=False, has_timebase=True)
    operator = in_timebase(parsed, discrete, name, twin).dynamics()
    mass = _mass(E, len(parsed.A))
    Q = checks.symmetric(Q, "Q", operator.n)
    is_cost = checks.flag(trans, "trans")
    if not is_cost:
        operator = operator.transposed()
        mass = mass and mass.transposed()
    if mass is None:
        return solve_lyapunov(operator, Q, back_end(method))
    return mass.solution(solve_lyapunov(mass.dynamics(operator), mass.weight(Q), back_end(method)))


def mdlyap(
    A: Any,
    Q: ArrayLike,
    C: None = None,
    E: ArrayLike | None = None,
    method: str | None = None,
    *,
    noise: Any = None,
    trans: bool = False,
) -> Array:
    r"""Solve the discrete-time Lyapunov equation with multiplicative noise.

    .. math:: A X A^T - X + \sum_k v_k A_k X A_k^T + Q = 0

    Here :math:`A_k` and :math:`v_k` are the matrix A and the variance of the k-th `NoiseTerm`. X is
    the steady-state covariance of the state under additive noise of covariance Q. The system must
    be mean-square stable, and its inputs are held at zero.

    Parameters
    ----------
    A : control.StateSpace or array_like
        A discrete-time system, or its matrix A. For a loop, pass ``sys.closed_loop(K)``.
    Q : array_like
        A symmetric matrix. A scalar stands for that multiple of the identity.
    C : None
        Not supported: python-control's Sylvester equation has no meaning under this noise.
    E : array_like, optional
        An invertible mass matrix, for ``E x[t+1] = A x + ...``. Then ``E X E'`` takes the place of
        the lone X, or ``E' X E`` with `trans`.
    method : {'slycot', 'scipy'}, optional
        The library for the noise-free equations that are solved along the way. It does not change
        the answer. By default Slycot, if it can be imported.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    trans : bool, optional
        If True, solve the transposed equation, whose X is the matrix of a quadratic cost. The
        default is False.

        .. math:: A^T X A - X + \sum_k v_k A_k^T X A_k + Q = 0

    Returns
    -------
    X : ndarray
        The symmetric solution.

    Raises
    ------
    UnstableError
        If the system is not mean-square stable.
    ValueError
        If C is given, or the system has the other time base.

    See Also
    --------
    mclyap : The same in continuous time.
    control.dlyap : The same without multiplicative noise.
    mdare, is_mean_square_stable

    Examples
    --------
    >>> A, A1 = np.array([[0.5, 0.2], [0, 0.3]]), np.array([[0, 0], [1, 0]])
    >>> X = mn.mdlyap(A, np.eye(2), noise=mn.NoiseTerm(A1, variance=0.5))
    >>> np.allclose(A @ X @ A.T - X + 0.5 * A1 @ X @ A1.T + np.eye(2), 0)
    True
    """
    return _lyapunov(A, Q, C, E, discrete=True, noise=noise, trans=trans, method=method)


def mclyap(
    A: Any,
    Q: ArrayLike,
    C: None = None,
    E: ArrayLike | None = None,
    method: str | None = None,
    *,
    noise: Any = None,
    trans: bool = False,
) -> Array:
    r"""Solve the continuous-time Lyapunov equation with multiplicative noise.

    .. math:: A X + X A^T + \sum_k v_k A_k X A_k^T + Q = 0

    Here :math:`A_k` and :math:`v_k` are the matrix A and the variance of the k-th `NoiseTerm`, and
    the noise is read in Ito's sense. X is the steady-state covariance of the state under additive
    noise of intensity Q. The system must be mean-square stable, and its inputs are held at zero.

    Parameters
    ----------
    A : control.StateSpace or array_like
        A continuous-time system, or its matrix A. For a loop, pass ``sys.closed_loop(K)``.
    Q : array_like
        A symmetric matrix. A scalar stands for that multiple of the identity.
    C : None
        Not supported: python-control's Sylvester equation has no meaning under this noise.
    E : array_like, optional
        An invertible mass matrix, for ``E dx/dt = A x + ...``. The equation then begins with
        ``A X E' + E X A'``, or ``A' X E + E' X A`` with `trans`.
    method : {'slycot', 'scipy'}, optional
        The library for the noise-free equations that are solved along the way. It does not change
        the answer. By default Slycot, if it can be imported.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    trans : bool, optional
        If True, solve the transposed equation, whose X is the matrix of a quadratic cost. The
        default is False.

        .. math:: A^T X + X A + \sum_k v_k A_k^T X A_k + Q = 0

    Returns
    -------
    X : ndarray
        The symmetric solution.

    Raises
    ------
    UnstableError
        If the system is not mean-square stable.
    ValueError
        If C is given, or the system has the other time base.

    See Also
    --------
    mdlyap : The same in discrete time.
    control.lyap : The same without multiplicative noise.
    mcare, is_mean_square_stable

    Examples
    --------
    >>> X = mn.mclyap(-1, 3, noise=mn.NoiseTerm(1, variance=0.5))
    >>> X, np.allclose(-2 * X + 0.5 * X + 3, 0)
    (array([[2.]]), True)
    """
    return _lyapunov(A, Q, C, E, discrete=False, noise=noise, trans=trans, method=method)


def _riccati(
    A: Any,
    B: Any,
    weights: tuple[Any, Any, Any],
    E: Any,
    *,
    discrete: bool,
    stabilizing: Any,
    noise: Any,
    method: Any,
) -> tuple[Array, ComplexArray, Array]:
    name, twin = ("mdare", "mcare") if discrete else ("mcare", "mdare")
    if not checks.flag(stabilizing, "stabilizing"):
        raise checks.BadValue(
            "stabilizing=False asks for the anti-stabilizing solution, which has no meaning under "
            f"multiplicative noise. For an equation without noise, use ct.{name[1:]}"
        )
    checks.square(nominal_of(A), "A")  # As in python-control, these two take no system.
    parsed, _ = parse(name, (A, B), noise, None, inputs=True, has_timebase=True)
    dynamics = in_timebase(parsed, discrete, name, twin).dynamics()
    mass = _mass(E, len(parsed.A))
    Q, R, S = weights
    cost = cost_of(Q, 1 if R is None else R, S, dynamics.n, dynamics.m, cross="S")
    if mass is not None:
        dynamics = mass.dynamics(dynamics)
        cost = cost._replace(weight=mass.weight(cost.weight))
    with parsed.explaining_noise():
        X, G = cost.minimized(dynamics, back_end(method))
    if mass is None:
        return X, dynamics.poles(G), G
    return mass.solution(X), dynamics.poles(G), mass.gain(G)


def mdare(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike | None = None,
    S: ArrayLike | None = None,
    E: ArrayLike | None = None,
    stabilizing: bool = True,
    method: str | None = None,
    *,
    noise: Any = None,
) -> tuple[Array, ComplexArray, Array]:
    r"""Solve the discrete-time Riccati equation with multiplicative noise.

    .. math::

        \begin{aligned}
        X      &= H_{xx} - H_{ux}^T H_{uu}^{-1} H_{ux} \\
        H_{xx} &= Q   + A^T X A + \sum_k v_k A_k^T X A_k \\
        H_{ux} &= S^T + B^T X A + \sum_k v_k B_k^T X A_k \\
        H_{uu} &= R   + B^T X B + \sum_k v_k B_k^T X B_k
        \end{aligned}

    Here :math:`A_k`, :math:`B_k` and :math:`v_k` are the matrices and the variance of the k-th
    `NoiseTerm`.

    For a positive semidefinite cost, there is a mean-square stabilizing solution if some gain
    stabilizes the system in mean square, :math:`H_{uu}` is invertible, and every mode on the
    stability boundary shows in the cost. An indefinite cost is solved wherever that solution exists
    with :math:`H_{uu}` positive definite.

    Parameters
    ----------
    A, B : array_like
        The dynamics and input matrices.
    Q : array_like
        The state weight. A scalar stands for that multiple of the identity.
    R : array_like, optional
        The input weight, by default the identity. A scalar stands for that multiple of it.
    S : array_like, optional
        The cross weight between state and input, by default zero.
    E : array_like, optional
        An invertible mass matrix, for ``E x[t+1] = A x + B u + ...``. The left side of the first
        equation is then ``E' X E``.
    stabilizing : bool, optional
        It must be True, the default: under noise, an anti-stabilizing solution has no meaning.
    method : {'slycot', 'scipy'}, optional
        The library for the noise-free equations that are solved along the way. It does not change
        the answer. By default Slycot, if it can be imported.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise on A and B. By default only that of any Parameters in them.

    Returns
    -------
    X : ndarray
        The solution whose gain makes the loop mean-square stable.
    L : ndarray
        The closed-loop poles: the eigenvalues of ``A - B G``, or of ``inv(E) (A - B G)``.
    G : ndarray
        The gain :math:`H_{uu}^{-1} H_{ux}`, for ``u = -G x``.

    Raises
    ------
    UnstabilizableError
        If no gain stabilizes the system in mean square.
    numpy.linalg.LinAlgError
        If there is no stabilizing solution for another reason, or it cannot be computed accurately.
    ValueError
        If `stabilizing` is False.

    See Also
    --------
    mcare : The same in continuous time.
    mlqr : The regulator that this equation gives.
    control.dare : The same without multiplicative noise.

    Examples
    --------
    >>> X, L, G = mn.mdare(2, 1, 1, 1, noise=mn.NoiseTerm(B=1, variance=0.1))
    >>> np.allclose(X, 1 + 4 * X - (2 * X) ** 2 / (1 + X + 0.1 * X))
    True
    """
    return _riccati(
        A, B, (Q, R, S), E, discrete=True, stabilizing=stabilizing, noise=noise, method=method
    )


def mcare(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike | None = None,
    S: ArrayLike | None = None,
    E: ArrayLike | None = None,
    stabilizing: bool = True,
    method: str | None = None,
    *,
    noise: Any = None,
) -> tuple[Array, ComplexArray, Array]:
    r"""Solve the continuous-time Riccati equation with multiplicative noise.

    .. math::

        \begin{aligned}
        0      &= H_{xx} - H_{ux}^T H_{uu}^{-1} H_{ux} \\
        H_{xx} &= Q + A^T X + X A + \sum_k v_k A_k^T X A_k \\
        H_{ux} &= S^T + B^T X + \sum_k v_k B_k^T X A_k \\
        H_{uu} &= R + \sum_k v_k B_k^T X B_k
        \end{aligned}

    Here :math:`A_k`, :math:`B_k` and :math:`v_k` are the matrices and the variance of the k-th
    `NoiseTerm`, and the noise is read in Ito's sense. A solution exists under the conditions that
    `mdare` states.

    Parameters
    ----------
    A, B : array_like
        The dynamics and input matrices.
    Q : array_like
        The state weight. A scalar stands for that multiple of the identity.
    R : array_like, optional
        The input weight, by default the identity. A scalar stands for that multiple of it.
    S : array_like, optional
        The cross weight between state and input, by default zero.
    E : array_like, optional
        An invertible mass matrix, for ``E dx/dt = A x + B u + ...``. Then ``A' X E + E' X A`` takes
        the place of ``A' X + X A``, and ``B' X E`` that of ``B' X``.
    stabilizing : bool, optional
        It must be True, the default: under noise, an anti-stabilizing solution has no meaning.
    method : {'slycot', 'scipy'}, optional
        The library for the noise-free equations that are solved along the way. It does not change
        the answer. By default Slycot, if it can be imported.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise on A and B. By default only that of any Parameters in them.

    Returns
    -------
    X : ndarray
        The solution whose gain makes the loop mean-square stable.
    L : ndarray
        The closed-loop poles: the eigenvalues of ``A - B G``, or of ``inv(E) (A - B G)``.
    G : ndarray
        The gain :math:`H_{uu}^{-1} H_{ux}`, for ``u = -G x``.

    Raises
    ------
    UnstabilizableError
        If no gain stabilizes the system in mean square.
    numpy.linalg.LinAlgError
        If there is no stabilizing solution for another reason, or it cannot be computed accurately.
    ValueError
        If `stabilizing` is False.

    See Also
    --------
    mdare : The same in discrete time.
    mlqr : The regulator that this equation gives.
    control.care : The same without multiplicative noise.

    Examples
    --------
    >>> X, L, G = mn.mcare(1, 1, 1, 1, noise=mn.NoiseTerm(A=1, variance=0.5))
    >>> np.allclose(1 + 2 * X + 0.5 * X - X**2, 0)
    True
    """
    return _riccati(
        A, B, (Q, R, S), E, discrete=False, stabilizing=stabilizing, noise=noise, method=method
    )
