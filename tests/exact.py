"""References in exact rational arithmetic, about the very floats that a system stores."""

import itertools
import math
from fractions import Fraction

import numpy as np


def rational(M):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(M, float))


def matrix_at(sys, mu, K=None):
    """A - B K + sum mu_k (A_k - B_k K)."""
    A, B = rational(sys.A), rational(sys.B)
    for value, term in zip(rational(np.ravel(mu)), sys.noise, strict=True):
        A, B = A + value * rational(term.A), B + value * rational(term.B)
    return A if K is None else A - B @ rational(np.atleast_2d(K))


def characteristic(A):
    """The coefficients of det(s I - A), highest first, by Faddeev and LeVerrier."""
    I = rational(np.eye(len(A)))
    coefficients, M = [Fraction(1)], I
    for k in range(1, len(A) + 1):
        M = A @ M
        coefficients.append(-M.trace() / k)
        M = M + coefficients[-1] * I
    return coefficients


def is_stable(A, dt):
    """Routh's test in continuous time, and Schur and Cohn's in discrete time."""
    p = characteristic(A)
    while len(p) > 1:
        if dt != 0:
            if abs(p[-1]) >= abs(p[0]):
                return False
            p = [a - p[-1] / p[0] * b for a, b in zip(p[:-1], p[:0:-1], strict=True)]
        else:
            if p[1] <= 0:
                return False
            ratio, rest = p[0] / p[1], [*p[1:], 0]
            p = [a - (k % 2) * ratio * b for k, (a, b) in enumerate(itertools.pairwise(rest))]
    return True


def is_stable_at(sys, mu, K=None):
    return is_stable(matrix_at(sys, mu, K), sys.dt)


def is_stable_on_grid(sys, low, high, steps=3, K=None):
    """Whether the corners of a box are stable, and the points of a grid between them."""
    axes = np.linspace(low, high, steps).T
    return all(is_stable_at(sys, mu, K) for mu in itertools.product(*axes))


def crossing(is_good, high, steps=24):
    """By bisection between 0, which is good, and `high`: the last good and the first bad value."""
    low = 0.0
    assert is_good(low) and not is_good(high)
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if is_good(middle) else (low, middle)
    return low, high


def solve(A, b):
    """Bareiss's elimination. It stays in whole numbers, and so spares a gcd at every step."""
    rows, n, last = np.column_stack((A, b)), len(A), 1
    for row in rows:
        common = math.lcm(*(x.denominator for x in row))
        row[:] = [int(x * common) for x in row]
    for k in range(n):
        pivot = k + np.flatnonzero(rows[k:, k] != 0)[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        below = rows[k + 1 :, k:]
        below[:] = (rows[k, k] * below - np.outer(below[:, 0], rows[k, k:])) // last
        last = rows[k, k]
    x = np.zeros(n, object)  # The solution times the determinant.
    for k in reversed(range(n)):
        x[k] = (last * rows[k, -1] - rows[k, :-1] @ x) // rows[k, k]
    return x * Fraction(1, last)


def covariance(sys, factor=1, rate=0):
    """X with A X + X A' - rate X + noise + I = 0, or A X A' - (1 + rate) X + noise + I = 0."""
    n, A = sys.nstates, rational(sys.A)
    terms = [(Fraction(factor) * Fraction(term.variance), rational(term.A)) for term in sys.noise]
    upper, columns = np.triu_indices(n), []
    for i, j in zip(*upper, strict=True):
        unit = rational(np.zeros((n, n)))
        unit[i, j] = unit[j, i] = Fraction(1)

        def both_sides(G, i=i, j=j):
            product = np.outer(G[:, i], G[:, j])
            return product if i == j else product + product.T

        image = A @ unit + unit @ A.T if sys.dt == 0 else both_sides(A) - unit
        image = image - Fraction(rate) * unit + sum(v * both_sides(G) for v, G in terms)
        columns.append(image[upper])
    X = rational(np.zeros((n, n)))
    X[upper] = X.T[upper] = solve(np.array(columns).T, -rational(np.eye(n))[upper])
    return X


def is_mean_square_stable(sys, factor=1, rate=0):
    """Whether the second moments, at `factor` times the variances, grow slower than `rate`."""
    X = covariance(sys, factor, rate)
    for k in range(len(X)):
        if X[k, k] <= 0:
            return False
        X = X - np.outer(X[:, k], X[k]) / X[k, k]
    return True
