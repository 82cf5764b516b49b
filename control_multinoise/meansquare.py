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
    """Whether ``E[x x']`` decays to zero with the inputs held at zero.

    A system within rounding of the boundary counts as not stable.

    Parameters
    ----------
    sys : StateSpace or array_like
        A system, or its matrix A. For a loop, pass ``sys.closed_loop(K)``.
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Replaces the system's own noise.
    dt : float or True, optional
        The time base of a bare matrix, which is discrete unless ``dt=0``.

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
    """The spectral radius of ``X -> A X A' + sum var_k A_k X A_k'``, for discrete time.

    It is the factor by which ``E[x x']`` grows in a step: below 1 is mean-square stable. Without
    noise it is the square of A's spectral radius. Arguments as for `is_mean_square_stable`.

    Examples
    --------
    >>> round(mn.mean_square_radius(0.9, noise=mn.NoiseTerm(1, variance=0.25)), 6)
    1.06
    """
    return _rate(True, sys, noise, dt)


def mean_square_abscissa(sys: Any, *, noise: Any = None, dt: float | None = None) -> float:
    """The spectral abscissa of ``X -> A X + X A' + sum var_k A_k X A_k'``, for continuous time.

    It is the exponential growth rate of ``E[x x']``: below 0 is mean-square stable. Arguments as
    for `is_mean_square_stable`, except that a bare matrix is taken as continuous-time.

    Examples
    --------
    >>> mn.mean_square_abscissa(-1, noise=mn.NoiseTerm(1, variance=0.5))
    -1.5
    """
    return _rate(False, sys, noise, dt)


def stability_limit(sys: Any, *, noise: Any = None, dt: float | None = None) -> float:
    """The factor on all variances at which mean-square stability is lost; it may be ``inf``.

    Arguments as for `is_mean_square_stable`.

    Raises
    ------
    UnstableError
        If the system is not stable even without noise.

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

    The factor on all variances beyond which no gain stabilizes the system in mean square; it
    may be ``inf``. `mlqr` has an answer when it is above 1. Bare matrices are discrete-time
    unless ``dt=0`` is given.

    Raises
    ------
    UnstabilizableError
        If (A, B) is not stabilizable even without noise.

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
    """The H2 norm with the noise: the root of the output's power under unit white input.

    Without noise it is `control.system_norm`. As there, a feedthrough D makes it infinite in
    continuous time. Terms on B, C or D have no meaning for it there, and are refused.

    Parameters
    ----------
    sys : StateSpace
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Replaces the system's own noise.

    Raises
    ------
    UnstableError
        If the system is not mean-square stable.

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
