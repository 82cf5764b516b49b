"""The realization of a transfer function that has only numbers, checked against its polynomials.

Slycot's is minimal, and it is the one that python-control gives. But it removes what looks
unobservable, and it can be far off where poles are much faster than zeros.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from control import ControlMIMONotImplemented, TransferFunction, ss

from ..._linalg.delta_operator import growth, step_of
from ..._linalg.dense import EPS, TINY, Array, quiet
from ..._support.warning import caution

# A realization whose response is this near the true one is accurate. Another one takes its place
# only if that is this many times nearer.
ACCURATE, _BETTER = 1e-7, 10.0
# An error of this size would show in a margin that is bracketed to 1%.
_HARMFUL = 1e-3
# Responses are compared on this ray, to the right of the axis, where designs put no pole or zero.
_RAY = np.exp(1.3j)
# A root this much slower than the fastest is zero to rounding.
_AT_ORIGIN = 1e-12
# A pole that is this near the boundary, beside the fastest one, is on it.
_ON_THE_BOUNDARY = 1e-7
# A discrete-time pole this near 1 is an integrator's: rounding moves a double one about as far.
_AT_ONE = 1e-7
# Coefficients whose rounding can change the response by this fraction do not hold the system.
_TOO_COARSE = 1e-4


def probes(roots: np.ndarray, discrete: bool) -> np.ndarray:
    """Values of s or z that span all the frequencies at which something happens."""
    sizes = np.abs(roots - step_of(discrete))
    sizes = sizes[sizes > _AT_ORIGIN * sizes.max(initial=0)]
    sizes = sizes if sizes.size else np.ones(1)
    return step_of(discrete) + _RAY * np.geomspace(sizes.min() / 3, sizes.max() * 3, 9)


@quiet
def response_error(
    matrices: Sequence[Array], points: np.ndarray, true: np.ndarray, floor: Any = 0.0
) -> float:
    """The largest error of a realization, relative to the response or to a `floor` under it.

    `true` is an array (point, output, input).
    """
    A, B, C, D = matrices
    found = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B + 0j) + D
    errors = np.abs(found - true).max((1, 2)) / (np.abs(true).max((1, 2)) + floor + TINY)
    return float(np.nan_to_num(errors, nan=np.inf).max())


@quiet
def coefficients_hold(denominators: Sequence[Array], poles: np.ndarray) -> bool:
    """Whether polynomials in z can hold these poles, which a short sampling period crowds at 1."""
    points = probes(poles[np.abs(poles - 1) > _AT_ONE], True)
    for each in denominators:
        rounding = EPS * np.polyval(np.abs(each), np.abs(points))
        if np.any(rounding > _TOO_COARSE * np.abs(np.polyval(each, points))):
            return False
    return True


def warn_of_inaccuracy(error: float) -> None:
    """Warn of a realization whose response is off by this much."""
    if error > _HARMFUL:
        caution(
            f"the state-space form of this transfer function is off by about {100 * error:.2g}% at "
            "some frequencies, since its coefficients cancel to more digits than floating point "
            "has. Multiply it by the plant while both are transfer functions, as in mn.tf(G) * C, "
            "and convert only the whole loop to state space"
        )


def error_of(H: TransferFunction) -> Callable[[Sequence[Array]], float]:
    """The function that gives the `response_error` of a realization of H."""
    polynomials = [*H.num_array.flat, *H.den_array.flat]
    points = probes(np.concatenate([np.roots(each) for each in polynomials]), H.isdtime(True))
    true = np.moveaxis(H.horner(points, warn_infinite=False), 2, 0)
    return lambda matrices: response_error(matrices, points, true)


def _warn_of_removed_poles(H: TransferFunction, A: Array) -> None:
    discrete = H.isdtime(True)
    typed = np.roots(H.den_array[0, 0])
    kept = np.linalg.eigvals(A)
    edge = -_ON_THE_BOUNDARY * np.abs(typed - step_of(discrete)).max()
    if np.sum(growth(typed, discrete) >= edge) > np.sum(growth(kept, discrete) >= edge):
        caution(
            "a zero of this python-control transfer function cancels a pole that is not stable, "
            "and its realization leaves that pole out. If the two belong to different blocks, the "
            "loop is not internally stable: to keep the pole, write mn.tf(H) in place of H"
        )


def accurate_matrices(
    H: TransferFunction, alternative: Callable[[], Sequence[Array]], **options: Any
) -> Sequence[Array]:
    """A, B, C and D: python-control's wherever they are accurate, else those of `alternative`."""
    try:
        system = ss(H, remove_useless_states=False, **options)
    except ControlMIMONotImplemented:  # Without Slycot.
        return alternative()
    matrices: Sequence[Array] = system.A, system.B, system.C, system.D
    measured = error_of(H)
    if (error := measured(matrices)) > ACCURATE:
        other = alternative()
        if _BETTER * measured(other) < error:
            matrices = other
            error = measured(other)
    warn_of_inaccuracy(error)
    if H.issiso() and len(matrices[0]) < len(H.den_array[0, 0]) - 1 and H.num_array[0, 0].any():
        _warn_of_removed_poles(H, matrices[0])
    return matrices
