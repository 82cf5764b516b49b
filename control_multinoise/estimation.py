"""A model and its uncertainty from data."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri, stdtrit

from . import _checks
from ._kernels.dense import Array
from ._records import transitions
from ._systems import agreed_timebase
from .builders import terms_from_factor
from .statesp import MultNoiseStateSpace, mnss

__all__ = ["estimate_model"]

# A million bootstrap samples take minutes. Together they may hold this many numbers (4 GB).
_MOST_SAMPLES, _ROOM = 10**6, 2**29


def _whitened_regressors(before: Array, n: int) -> tuple[Array, Array]:
    """Orthonormal rows V that span the data, and W with V = W @ before."""
    sizes = np.linalg.norm(before, axis=1)
    names = [f"x[{i}]" for i in range(n)] + [f"u[{j}]" for j in range(len(before) - n)]
    advice = "Add an input that varies independently of the states, such as random noise"
    if not sizes.all():
        silent = ", ".join(name for name, size in zip(names, sizes, strict=True) if not size)
        raise _checks.BadValue(f"no excitation: {silent} is zero throughout the data. {advice}")
    left, values, V = np.linalg.svd(before / sizes[:, None], full_matrices=False)
    if values[-1] < 1e-10 * values[0]:
        tied = ", ".join(name for name, w in zip(names, left[:, -1], strict=True) if abs(w) > 1e-3)
        raise _checks.BadValue(
            f"not enough excitation: {tied} move together in the data, so their effects cannot be "
            f"told apart, as under pure feedback or in a run that blows up. {advice}"
        )
    return V, (left / values).T / sizes


def _bootstrap_errors(residuals: Array, V: Array, samples: int, rng: np.random.Generator) -> Array:
    """How the estimate moves when the steps are drawn again with replacement; one row a sample."""
    steps, errors = V.shape[1], []
    for _ in range(samples):
        drawn = V * np.bincount(rng.integers(steps, size=steps), minlength=steps)
        gram = drawn @ V.T
        if np.linalg.eigvalsh(gram)[0] > 1e-8:
            errors.append(np.linalg.solve(gram, drawn @ residuals.T).T.ravel())
    if len(errors) < 0.99 * samples:
        raise _checks.BadValue(
            "too little data for the bootstrap: the estimate rests on a few steps, which many "
            'resamples miss. Record more, or use method="analytic"'
        )
    return np.array(errors)


def estimate_model(
    states: Any,
    inputs: Any = None,
    *,
    confidence: float = 0.95,
    dt: float = True,
    method: str = "analytic",
    samples: int = 1000,
    rng: Any = None,
) -> tuple[MultNoiseStateSpace, Array]:
    """Fit ``x[t+1] = A x + B u`` by least squares, with a box that holds the true plant.

    The plant must be linear and time-invariant, with every state measured exactly, no offset,
    and white process noise that the present and past inputs do not depend on. Inputs must be held
    between samples, which python-control's continuous-time responses do not do. The confidence is
    statistical, not proved: it is approached as the data grow.

    Parameters
    ----------
    states, inputs : array_like
        One run as arrays (signal, time), with or without an input at the last state. Several
        runs as lists of those, or as arrays (signal, trace, time). Or `states` alone as a
        `control.TimeResponseData`, or a list of them.
    confidence : float
        The probability that the box holds the true (A, B).
    dt : float or True
        The sampling period. A `TimeResponseData` brings its own.
    method : {"analytic", "bootstrap"}
        "analytic" takes the process noise to have a constant covariance. "bootstrap" resamples
        the steps, which also suits noise that grows with the state, but needs more data.
    samples : int
        The number of bootstrap samples.
    rng : numpy.random.Generator or int, optional
        The source of the bootstrap's randomness, or a seed.

    Returns
    -------
    sys : MultNoiseStateSpace
        The estimate, with the states as outputs. Its terms are the uncorrelated parts of the
        estimation error, one for each entry of ``[A B]``.
    bounds : ndarray
        The box, ready for ``robust_design(sys, Q, R, bounds=bounds)``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u, x = rng.standard_normal(500), np.zeros(501)
    >>> for t in range(500):
    ...     x[t + 1] = 0.9 * x[t] + 0.5 * u[t] + 0.1 * rng.standard_normal()
    >>> sys, bounds = mn.estimate_model(x, u)
    >>> sys.A.round(1), sys.B.round(1), bounds.round(2)
    (array([[0.9]]), array([[0.5]]), array([0.01, 0.01]))
    """
    before, after, period, labels = transitions(states, inputs)
    confidence = _checks.fraction(confidence, "confidence")
    method = _checks.choice(method, "method", ("analytic", "bootstrap"))
    if not _checks.is_discrete(_checks.timebase(dt)):
        raise _checks.BadValue("samples give a discrete-time model: dt must be True or the period")
    n, (width, steps) = len(after), before.shape
    terms = n * width
    _checks.refuse_oversize_stack(terms, terms)
    V, W = _whitened_regressors(before, n)
    estimate, residuals = after @ V.T @ W, after - after @ V.T @ V

    # The error of the estimate is root @ Z @ W, with independent standard entries in Z. The floor
    # covers rounding, so that a state without process noise has an honest, tiny error.
    floor = np.diag(
        1e-14 * np.linalg.norm(before[:n], axis=1) + 1e-14 * np.linalg.norm(after, axis=1)
    )
    spare = steps - width
    root = np.array(np.linalg.qr(np.hstack((residuals / spare**0.5, floor)).T, mode="r")).T
    root *= np.sign(root.diagonal())
    factor = np.kron(root.T, W)
    level = (1 + confidence ** (1 / terms)) / 2
    sigmas = stdtrit(spare - n + 1, level)
    if method == "bootstrap":
        fewest = max(5 * terms, round(1 / (1 - confidence)))
        samples = _checks.count(samples, "samples", fewest, min(_MOST_SAMPLES, _ROOM // terms))
        errors = _bootstrap_errors(
            solve_triangular(root, residuals, lower=True), V, samples, np.random.default_rng(rng)
        )
        rounding = solve_triangular(root, floor, lower=True)
        spread = errors.T @ errors / len(errors) * steps / spare
        spread = np.linalg.cholesky(spread + np.kron(rounding @ rounding.T, np.eye(width)))
        factor = spread.T @ factor
        largest = np.abs(solve_triangular(spread, errors.T, lower=True)).max(0)
        # Resampling does not see that the spread is itself estimated, so Student's factor is added.
        # The spread rests on fourth moments, which leaves about a third of the degrees of freedom.
        student = stdtrit(max((spare - n + 1) / 3, 1), level)
        sigmas = student * max(np.quantile(largest, confidence) / ndtri(level), 1.0)

    noise = terms_from_factor(factor, n)
    dt = agreed_timebase(period, dt)
    system = mnss(estimate[:, :n], estimate[:, n:], dt=dt, noise=noise, **labels)
    return system, sigmas * np.sqrt([term.variance for term in noise])
