"""Small matrices in exact rational arithmetic: transfer functions, inverses and stability."""

from collections.abc import Iterator
from fractions import Fraction
from math import lcm

import numpy as np

# The work grows as the fifth power of the number of states. This many take about a second.
MOST_STATES = 40

rational = np.vectorize(Fraction, otypes=[object])
_whole = np.vectorize(int, otypes=[object])


def _faddeev(A: np.ndarray) -> Iterator[tuple[Fraction, np.ndarray, int]]:
    """The recurrence of Faddeev and LeVerrier, in whole numbers.

    For k from 1 to n, it gives the coefficient of ``s**(n - k)`` in ``det(s I - A)``, and that in
    the adjugate as a whole matrix and its divisor.
    """
    unit = lcm(*(Fraction(x).denominator for x in A.flat))
    whole = _whole(A * unit)
    I = np.eye(len(A), dtype=object)
    adjugate = I
    for k in range(1, len(A) + 1):
        product = whole @ adjugate
        coefficient = -(product.trace() // k)
        yield Fraction(coefficient, unit**k), adjugate, unit ** (k - 1)
        adjugate = product + coefficient * I


def transfer_function(
    A: np.ndarray, B: np.ndarray, C: np.ndarray
) -> tuple[list[np.ndarray], list[Fraction]]:
    """The numerators and the denominator of ``C inv(s I - A) B``, highest power first."""
    numerators, denominator = [C @ B * 0], [Fraction(1)]
    for coefficient, adjugate, divisor in _faddeev(A):
        numerators.append(C @ adjugate @ B * Fraction(1, divisor))
        denominator.append(coefficient)
    return numerators, denominator


def inverse(A: np.ndarray) -> np.ndarray:
    """The inverse, or a ZeroDivisionError."""
    *_, (coefficient, adjugate, divisor) = _faddeev(A)
    return adjugate * (-1 / (coefficient * divisor))


def is_stable(A: np.ndarray, discrete: bool) -> bool:
    """Routh's test in continuous time, and that of Schur and Cohn in discrete time."""
    p = [Fraction(1), *(coefficient for coefficient, _, _ in _faddeev(A))]
    while len(p) > 1:
        if discrete:
            if abs(p[-1]) >= abs(p[0]):
                return False
            p = [a - p[-1] / p[0] * b for a, b in zip(p[:-1], p[:0:-1], strict=True)]
        else:
            if p[1] <= 0:
                return False
            ratio = p[0] / p[1]
            p = p[1:]
            for k in range(1, len(p) - 1, 2):
                p[k] -= ratio * p[k + 1]
    return True
