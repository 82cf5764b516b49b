"""Mean-square stability, and how much noise it survives."""

from typing import Any

from ._arguments.parsing import in_timebase, parse, with_any_states
from ._meansquare import stability
from ._meansquare.continuation import noise_path
from ._meansquare.h2_norm import squared_h2_norm
from ._meansquare.stabilizability import path_limit
from ._model.plain_systems import state_space
from ._support import checks
from ._support.time_base import hinting_timebase
from .noise import has_output

__all__ = [
    "is_mean_square_stable",
    "mean_square_abscissa",
    "mean_square_norm",
    "mean_square_radius",
    "stability_limit",
    "stabilizability_limit",
]


def is_mean_square_stable(sys: Any, *, noise: Any = None, dt: float | None = None) -> bool:
    r"""Test whether a system with multiplicative noise is mean-square stable.

    That means that, from every initial state and with the inputs held at zero,

    .. math:: \lim_{t \to \infty} E[x(t) x(t)^T] = 0.

    A system within rounding error of the stability boundary counts as not stable.

    Parameters
    ----------
    sys : control.StateSpace, MultNoiseTransferFunction or array_like
        The system, or its matrix A. For a loop under state feedback, pass ``sys.closed_loop(K)``.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    dt : float or bool, optional
        The time base of matrices that are given without a system: 0 for continuous time, and True
        (the default) or the sampling period for discrete time.

    Returns
    -------
    bool
        True if the system is mean-square stable.

    See Also
    --------
    mean_square_radius, mean_square_abscissa : How fast the second moment grows or decays.
    stability_limit : How much more noise the system tolerates.
    robust_margin : Stability under constant errors, in place of noise.

    Examples
    --------
    A stable mean is not a stable system:

    >>> mn.is_mean_square_stable(0.9, noise=mn.NoiseTerm(1, variance=0.25))
    False
    """
    parsed, _ = parse(
        "is_mean_square_stable", (with_any_states(sys, noise),), noise, dt, inputs=False
    )
    return stability.is_stable(parsed.dynamics())


def _rate(discrete: bool, sys: Any, noise: Any, dt: Any) -> float:
    name, twin = ("mean_square_radius", "mean_square_abscissa")[:: 1 if discrete else -1]
    sys = with_any_states(sys, noise)
    parsed, _ = parse(name, (sys,), noise, dt, inputs=False, has_timebase=True)
    return stability.moment_rate(in_timebase(parsed, discrete, name, twin).dynamics())


def mean_square_radius(sys: Any, *, noise: Any = None, dt: float | None = None) -> float:
    r"""The factor by which the state's second moment grows in each step of discrete time.

    It is the spectral radius (the largest magnitude of an eigenvalue) of the linear map that takes
    ``E[x x']`` from one step to the next:

    .. math:: X \mapsto A X A^T + \sum_k v_k A_k X A_k^T

    Here :math:`A_k` and :math:`v_k` are the matrix A and the variance of the k-th `NoiseTerm`.
    Without noise, the result is the square of A's spectral radius.

    Parameters
    ----------
    sys : control.StateSpace, MultNoiseTransferFunction or array_like
        The system, or its matrix A. For a loop under state feedback, pass ``sys.closed_loop(K)``.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    dt : float or bool, optional
        The time base of a matrix A: True (the default) or the sampling period.

    Returns
    -------
    float
        The spectral radius. The system is mean-square stable if it is below 1.

    Raises
    ------
    ValueError
        If the system is continuous-time.

    See Also
    --------
    mean_square_abscissa : The counterpart in continuous time.
    is_mean_square_stable, stability_limit

    Examples
    --------
    >>> round(mn.mean_square_radius(0.9, noise=mn.NoiseTerm(1, variance=0.25)), 6)
    1.06
    """
    return _rate(True, sys, noise, dt)


def mean_square_abscissa(sys: Any, *, noise: Any = None, dt: float | None = None) -> float:
    r"""The exponential growth rate of the state's second moment in continuous time.

    It is the spectral abscissa (the largest real part of an eigenvalue) of the linear map that
    takes ``E[x x']`` to its derivative:

    .. math:: X \mapsto A X + X A^T + \sum_k v_k A_k X A_k^T

    Here :math:`A_k` and :math:`v_k` are the matrix A and the variance of the k-th `NoiseTerm`.

    Parameters
    ----------
    sys : control.StateSpace, MultNoiseTransferFunction or array_like
        The system, or its matrix A. For a loop under state feedback, pass ``sys.closed_loop(K)``.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    dt : float, optional
        It can only be 0. Here a matrix A is taken as continuous-time by default.

    Returns
    -------
    float
        The spectral abscissa. The system is mean-square stable if it is below 0.

    Raises
    ------
    ValueError
        If the system is discrete-time.

    See Also
    --------
    mean_square_radius : The counterpart in discrete time.
    is_mean_square_stable, stability_limit

    Examples
    --------
    >>> mn.mean_square_abscissa(-1, noise=mn.NoiseTerm(1, variance=0.5))
    -1.5
    """
    return _rate(False, sys, noise, dt)


def stability_limit(sys: Any, *, noise: Any = None, dt: float | None = None) -> float:
    """The factor on all noise variances at which mean-square stability is lost.

    Parameters
    ----------
    sys : control.StateSpace, MultNoiseTransferFunction or array_like
        The system, or its matrix A. For a loop under state feedback, pass ``sys.closed_loop(K)``.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    dt : float or bool, optional
        The time base of matrices that are given without a system: 0 for continuous time, and True
        (the default) or the sampling period for discrete time.

    Returns
    -------
    float
        The factor, which may be ``inf``. The system is mean-square stable if it is above 1.

    Raises
    ------
    UnstableError
        If the system is not stable even without noise.

    See Also
    --------
    stabilizability_limit : The same under the best state feedback.
    robust_margin : The margin for constant errors, in place of noise.
    is_mean_square_stable

    Examples
    --------
    >>> mn.stability_limit(0.5, noise=mn.NoiseTerm(1, variance=0.25))
    3.0
    """
    parsed, _ = parse("stability_limit", (with_any_states(sys, noise),), noise, dt, inputs=False)
    with hinting_timebase(parsed.A, parsed.dt):
        return stability.noise_limit(parsed.dynamics())


def stabilizability_limit(*args: Any, noise: Any = None, dt: float | None = None) -> float:
    """stabilizability_limit(sys) or stabilizability_limit(A, B, noise=...)

    The factor on all noise variances beyond which no state feedback stabilizes the system in mean
    square.

    Parameters
    ----------
    sys : control.StateSpace or MultNoiseTransferFunction
        The plant. Give either this, or A and B.
    A, B : array_like
        The dynamics and input matrices, in place of `sys`.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    dt : float or bool, optional
        The time base of matrices that are given without a system: 0 for continuous time, and True
        (the default) or the sampling period for discrete time.

    Returns
    -------
    float
        The factor, which may be ``inf``. `mlqr` has an answer when it is above 1.

    Raises
    ------
    UnstabilizableError
        If (A, B) is not stabilizable even without noise.

    See Also
    --------
    stability_limit : The same without feedback, or for a given loop.
    mlqr

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]])
    >>> round(mn.stabilizability_limit([[1, 0.1], [0.5, 1]], [0, 0.1], noise=mass), 4)
    100.0
    """
    args = tuple(with_any_states(each, noise) for each in args)
    parsed, _ = parse("stabilizability_limit", args, noise, dt, inputs=True)
    return path_limit(noise_path(parsed.dynamics()))


def mean_square_norm(sys: Any, *, noise: Any = None) -> float:
    r"""The H2 norm of a system with multiplicative noise.

    It is the steady-state root mean square of the output y, when the input is white noise with unit
    covariance:

    .. math:: \|G\|_2 = \lim_{t \to \infty} \sqrt{E[y(t)^T y(t)]}

    As in `control.system_norm`, a feedthrough D makes it infinite in continuous time.

    Parameters
    ----------
    sys : control.StateSpace or MultNoiseTransferFunction
        The system, usually a closed loop.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.

    Returns
    -------
    float
        The norm.

    Raises
    ------
    UnstableError
        If the system is not mean-square stable.
    ValueError
        If the system is continuous-time and has noise on B, C or D, for which the norm has no
        meaning.

    See Also
    --------
    control.system_norm : The same without multiplicative noise.
    worst_case_gain : The largest norm under constant errors, in place of noise.
    mdlyap, mclyap

    Examples
    --------
    >>> sys = mn.mnss(0.5, 1, 1, 0, noise=mn.NoiseTerm(1, variance=0.5))
    >>> round(mn.mean_square_norm(sys), 9)
    2.0
    """
    arguments = (state_space(with_any_states(sys, noise)),), noise, None
    parsed, _ = parse("mean_square_norm", *arguments, inputs=True, reading="noise and outputs")
    if not parsed.discrete and any(
        t.variance and (has_output(t) or t.B.any()) for t in parsed.terms
    ):
        raise checks.BadValue(
            "in continuous time, white noise on B times a white input, or white noise on C or D, "
            "has infinite power. Sample the system first, or put a filter there"
        )
    with parsed.explaining_noise(), hinting_timebase(parsed.A, parsed.dt):
        return (
            squared_h2_norm(*parsed.whole(), parsed.variances, len(parsed.A), parsed.discrete)
            ** 0.5
        )
