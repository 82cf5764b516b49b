"""Least squares and instrumental variables: the estimate of [A B], and the factors of its error."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._linalg.dense import Array, gram_root
from ..errors import BadValue

# Signals that are dependent to within this fraction of their size move together.
_DEPENDENT = 1e-10
# A signal takes part in such a dependence if its weight there is above this.
_INVOLVED = 1e-3
# A signal adds a direction to others if this fraction of it is new.
_NEW = 1e-8
# The rounding in a step, relative to its signals. It gives a state without noise a tiny error.
_ROUNDING = 1e-14
# Two stages may lose this many times what one recomputation of the residuals shows.
_STAGES = 100.0
# The instruments reach back this many steps. One may not show every state, and more add bias.
LAGS = 2
# An equilibrium this many of the data's deviations away from them is none to work at.
_FAR = 100.0


class Fit(NamedTuple):
    """The error of `estimate` is about ``left @ Z @ right``, for independent standard entries of Z.

    `basis` has orthonormal rows, which span the regressors or what the instruments explain of them.
    `spare` counts the residuals' degrees of freedom, and `floor` is the rounding in each state's.
    """

    estimate: Array
    left: Array
    right: Array
    residuals: Array
    basis: Array
    spare: int
    floor: Array

    def standard(self) -> Array:
        """The residuals with unit covariance."""
        return solve_triangular(self.left, self.residuals, lower=True)


def directions(remains: Array) -> Array:
    """Orthonormal rows for what a projection has left of rows of length 1, if not only rounding."""
    _, values, V = np.linalg.svd(remains, full_matrices=False)
    return V[: np.count_nonzero(values > _NEW)]


def span(rows: Array, known: Array | None = None) -> Array:
    """Orthonormal rows for what these add to the `known` orthonormal ones, if not only rounding."""
    sizes = np.linalg.norm(rows, axis=1)
    rows = rows[sizes > 0] / sizes[sizes > 0, None]
    if known is not None:
        for _ in range(2):  # The second pass removes the first one's rounding.
            rows -= rows @ known.T @ known
    return directions(rows)


def lagged(rows: Array, follows: np.ndarray) -> Array:
    """The values one step earlier, and zero where that step is not known."""
    return np.roll(rows, 1, axis=1) * follows


def history(rows: Array, follows: np.ndarray, depth: int) -> Array:
    """Those from 0 to `depth` steps earlier, as an array (age, row, step)."""
    found = [rows]
    for _ in range(depth):
        found.append(lagged(found[-1], follows))
    return np.array(found)


def _whitened(before: Array, names: list[str], is_centred: bool) -> tuple[Array, Array]:
    """Orthonormal rows V that span the data, and W with V = W @ before."""
    sizes = np.linalg.norm(before, axis=1)
    advice = "Add an input that varies independently of the states, such as random noise"
    if not sizes.all():
        silent = ", ".join(name for name, size in zip(names, sizes, strict=True) if not size)
        state = "constant" if is_centred else "zero"
        raise BadValue(f"no excitation: {silent} is {state} throughout the data. {advice}")
    left, values, V = np.linalg.svd(before / sizes[:, None], full_matrices=False)
    if values[-1] < _DEPENDENT * values[0]:
        tied = ", ".join(x for x, w in zip(names, left[:, -1], strict=True) if abs(w) > _INVOLVED)
        if "(t-" in tied:
            advice += ". If the log has no noise, the order may be too high"
        raise BadValue(
            f"not enough excitation: {tied} move together in the data, so their effects cannot be "
            f"told apart, as under pure feedback or in a run that blows up. {advice}"
        )
    return V, (left / values).T / sizes


def centred(rows: Array) -> Array:
    """Less their means. A constant row is exactly zero."""
    rows = rows - rows[:, :1]
    return rows - rows.mean(1, keepdims=True)


def fitted(
    before: Array,
    after: Array,
    names: list[str],
    is_centred: bool,
    instruments: Array | None = None,
) -> Fit:
    """Least squares, with a constant if it `is_centred`; in two stages with `instruments`."""
    n = len(after)
    width, steps = before.shape
    floor = _ROUNDING * (np.linalg.norm(before[:n], axis=1) + np.linalg.norm(after, axis=1))
    if is_centred:
        before, after = centred(before), centred(after)
    V, W = _whitened(before, names, is_centred)
    basis = V
    if instruments is not None:
        turn, values, rows = np.linalg.svd(V @ instruments.T, full_matrices=False)
        if len(values) < width or values[-1] < _DEPENDENT:
            raise BadValue(
                "not enough excitation for instruments: the past steps say nothing about some "
                "state. Add an input that varies independently of the states, such as random noise"
            )
        basis, V, W = rows @ instruments, (turn / values).T @ V, (turn / values).T @ W
    weights, spare = after @ basis.T, steps - width - (1 if is_centred else 0)
    residuals = after - weights @ V
    if instruments is not None:  # The second stage rounds more, on a run that blows up.
        floor = floor + _STAGES * np.linalg.norm(after - weights @ W @ before - residuals, axis=1)
    left = np.array(np.linalg.qr(np.hstack((residuals / spare**0.5, np.diag(floor))).T, mode="r")).T
    return Fit(weights @ W, left * np.sign(left.diagonal()), W, residuals, basis, spare, floor)


def instruments_of(before: Array, n: int, follows: np.ndarray, is_centred: bool) -> Array:
    """For the steps that follow another: orthonormal rows free of their sensor noise.

    They are the past, and what is new in the input. Under feedback, the rest of the input holds
    that noise. A second lag is zero where the run is too young for it.
    """
    before = centred(before) if is_centred else before
    known = np.vstack(list(history(before, follows, LAGS)[1:]))[:, follows]
    before = before[:, follows]
    if is_centred:
        known, before = centred(known), centred(before)
    known = span(known)
    fresh = span(before[n:], np.vstack((known, span(before[:n], known))))
    return np.vstack((known, fresh))


def neighbouring(fit: Fit, follows: np.ndarray) -> Array:
    """The covariance of each standard residual with the one before."""
    e = fit.standard()
    return e @ lagged(e, follows).T / max(int(follows.sum()), 1)


def correlation_error(steps: int) -> float:
    """Two standard errors of a correlation that is estimated from so many steps."""
    return 2 / steps**0.5


def widened_for_neighbours(fit: Fit, follows: np.ndarray) -> Fit:
    """The fit with an error that allows for residuals whose neighbours are correlated.

    Sensor noise enters two steps. The exact covariance is then no Kronecker product, so the part of
    the correlation that is not the same for all states is bounded by its norm.
    """
    both = neighbouring(fit, follows)
    n = len(fit.left)
    overlap, common = fit.basis @ lagged(fit.basis, follows).T, both.trace() / n
    rest = 2 * np.linalg.norm(both - common * np.eye(n), 2) * np.linalg.norm(overlap, 2)
    doubt = correlation_error(follows.size)
    spread = (1 + rest + doubt) * np.eye(len(overlap)) + max(common, -0.5) * (overlap + overlap.T)
    return fit._replace(right=gram_root(spread).T @ fit.right)


def operating_point(
    fit: Fit, before: Array, after: Array, at_rest: Array
) -> tuple[Array, Array, bool]:
    """The model's constant, its equilibrium (y, u) nearest the data, and whether one is near.

    If none is, the point is the middle of the data. `at_rest` takes (y, u) to the regressors.
    """
    n = len(after)
    constant = after.mean(1) - fit.estimate @ before.mean(1)
    middle = at_rest.T @ before.mean(1) / at_rest.sum(0)
    spread = np.linalg.inv(np.linalg.qr(fit.right @ at_rest, mode="r"))
    units = centred(before[:n]).std(1)[:, None]
    drift = (fit.estimate @ at_rest - np.eye(n, len(middle))) @ spread / units
    change = after.mean(1) - middle[:n] + fit.estimate @ (at_rest @ middle - before.mean(1))
    wanted = -change / units[:, 0]
    step = np.linalg.lstsq(drift, wanted)[0]
    is_near = np.linalg.norm(step) * len(before.T) ** 0.5 < _FAR
    is_found = bool(is_near and np.linalg.norm(drift @ step - wanted) < _NEW)
    return constant, middle + spread @ step if is_found else middle, is_found
