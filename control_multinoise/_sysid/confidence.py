"""How far the standard entries of Z reach, at a given confidence: one by one, or as a matrix."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtri, gammaincinv, ndtri, stdtrit

from .._linalg.dense import TINY, Array
from ..errors import BadValue
from .regression import Fit, centred

# The law of Tracy and Widom is nearly a shifted gamma law, with this shape, scale and shift
# (Chiani, 2014). Its far tail is the heavier of the two.
_SHAPE, _SCALE, _SHIFT = 46.446, 0.186054, 9.84801
# A resample whose regressors have lost a direction to this degree is dropped. At most this fraction
# is.
_SINGULAR, _DROPPED = 1e-8, 0.01
# A resampled spread rests on fourth moments, which leaves about this fraction of the degrees of
# freedom.
_FOURTH_MOMENTS = 1 / 3


def _level(confidence: float, count: int) -> float:
    """Šidák's quantile for each of so many two-sided intervals."""
    return (1 + confidence ** (1 / count)) / 2


def box_reach(fit: Fit, confidence: float) -> float:
    """A Student interval for each entry."""
    return float(stdtrit(fit.spare - len(fit.left) + 1, _level(confidence, fit.estimate.size)))


def radius(fit: Fit, confidence: float) -> float:
    """The quantile of the largest singular value.

    Its square is a multiple of Roy's largest root, which is Fisher's F for one state. For more, its
    logarithm nearly has the law of Tracy and Widom (Johnstone, 2008).
    """
    n, width = fit.estimate.shape
    spare = fit.spare
    if n == 1:
        return float(width * fdtri(width, spare, confidence)) ** 0.5
    total = spare + width - 1
    small, large = (2 * np.arcsin(((k - 0.5) / total) ** 0.5) for k in (n, width))
    centre = 2 * np.log(np.tan((small + large) / 2))
    spread = (16 / total**2 / (np.sin(small + large) ** 2 * np.sin(small) * np.sin(large))) ** (
        1 / 3
    )
    quantile = _SCALE * gammaincinv(_SHAPE, confidence) - _SHIFT
    return float(spare * np.exp(centre + spread * quantile)) ** 0.5


def bias(fit: Fit, before: Array, after: Array, is_centred: bool, order: int) -> float:
    """About the norm of the mean of Z, by the formula of Pope (1990).

    The states hold the earlier noise, so a log that is short beside the plant's time constants
    makes it seem faster than it is.
    """
    n, steps = order * len(after), after.shape[1]
    left = np.eye(n, len(after)) @ fit.left
    after = np.vstack((after, before))[:n]
    x, after = (centred(rows) if is_centred else rows for rows in (before[:n], after))
    units = np.linalg.norm(x, axis=1)[:, None]
    inverse = np.linalg.pinv(x / units)
    F = (after / units @ inverse).T
    I = np.eye(n)
    # Within one log, no mode can be told to last longer than that.
    poles = np.linalg.eigvals(F)
    shrink = min((1 - 1 / steps) / (np.abs(poles).max() + TINY), 1)
    F, poles = F * shrink, poles[:, None, None] * shrink
    total = is_centred * np.linalg.inv(I - F) + F @ np.linalg.inv(I - F @ F)
    total = total + (poles * np.linalg.inv(I - poles * F)).sum(0).real
    return float(
        np.linalg.norm((left / units).T @ total @ np.array(np.linalg.qr(inverse, mode="r")).T, 2)
    )


def resampled(fit: Fit, samples: int, rng: np.random.Generator, is_flat: bool = True) -> Array:
    """Z when the steps are drawn again with replacement: flat, or only its norm."""
    V = fit.basis
    residuals = fit.standard()
    found = []
    steps = V.shape[1]
    for _ in range(samples):
        drawn = V * np.bincount(rng.integers(steps, size=steps), minlength=steps)
        gram = drawn @ V.T
        if np.linalg.eigvalsh(gram)[0] > _SINGULAR:
            Z = np.linalg.solve(gram, drawn @ residuals.T).T
            found.append(Z.ravel() if is_flat else np.linalg.norm(Z, 2))
    if len(found) < (1 - _DROPPED) * samples:
        raise BadValue(
            "too little data for the bootstrap: the estimate rests on a few steps, which many "
            'resamples miss. Record more, or use method="analytic"'
        )
    return np.array(found)


def _student(fit: Fit, level: float) -> float:
    """Resampling does not see that the spread is itself estimated, so this quantile is used."""
    return float(stdtrit(max((fit.spare - len(fit.left) + 1) * _FOURTH_MOMENTS, 1), level))


def resampled_box(
    fit: Fit, confidence: float, samples: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """A factor of the covariance of Z, row by row; and how far its uncorrelated parts reach."""
    errors = resampled(fit, samples, rng)
    level = _level(confidence, fit.estimate.size)
    rounding = solve_triangular(fit.left, np.diag(fit.floor), lower=True)
    spread = errors.T @ errors / len(errors) * fit.basis.shape[1] / fit.spare
    spread = np.linalg.cholesky(spread + np.kron(rounding @ rounding.T, np.eye(len(fit.basis))))
    largest = np.abs(solve_triangular(spread, errors.T, lower=True)).max(0)
    return spread.T, _student(fit, level) * max(
        np.quantile(largest, confidence) / ndtri(level), 1.0
    )


def resampled_radius(fit: Fit, confidence: float, samples: int, rng: np.random.Generator) -> float:
    """The resampled quantile, but never less than `radius`."""
    found = np.quantile(resampled(fit, samples, rng, False), confidence, method="higher")
    level = _level(confidence, len(fit.basis))
    inflation = fit.basis.shape[1] / fit.spare
    found *= inflation**0.5 * _student(fit, level) / ndtri(level)
    return max(float(found), radius(fit, confidence))
