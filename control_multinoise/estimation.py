"""A model and its uncertainty from data."""

import math
from typing import Any

import numpy as np
from control import OperatingPoint

from ._linalg.dense import Array
from ._support import checks
from ._support.warning import caution
from ._sysid import confidence as reach
from ._sysid import regression, residual_tests
from ._sysid.regression import Fit
from ._sysid.transitions import Transitions, transitions
from .builders import terms_from_factor
from .ellipsoid import Ellipsoid
from .noise import NoiseTerm, outer_terms
from .statesp import MultNoiseStateSpace, mnss

__all__ = ["estimate_model"]

# A million bootstrap samples take minutes. Together they may hold this many numbers (4 GB).
_MOST_SAMPLES, _ROOM = 10**6, 2**29
# A covariance needs about this many samples for each of its rows.
_SAMPLES_A_TERM = 5


def _require_steps(data: Transitions, steps: int, least: int) -> None:
    if steps < least:
        n = len(data.after)
        m = len(data.before) - len(data.after)
        raise checks.BadValue(
            f"too little data: a model of {n} states and {m} inputs, and its error, need at least "
            f"{least} steps, but there are {steps}"
        )


def _fit(
    data: Transitions, method: str, offset: bool, spare: int
) -> tuple[Fit, Transitions, str | None]:
    """The fit, the steps that it rests on, and what is visibly wrong with it."""
    before, after, follows, _, labels = data
    n, width = len(after), len(before)
    names = labels.get("states", [f"x[{i}]" for i in range(n)])
    names = names + labels.get("inputs", [f"u[{j}]" for j in range(width - n)])
    if method != "instrumental":
        _require_steps(data, len(follows), width + offset + spare)
        fit = regression.fitted(before, after, names, offset)
        return (
            fit,
            data,
            residual_tests.residual_warning(fit, before, follows, offset, method == "analytic"),
        )
    _require_steps(data, int(follows.sum()), (regression.LAGS + 1) * width + offset + spare)
    instruments = regression.instruments_of(before, n, follows, offset)
    before, after, follows = before[:, follows], after[:, follows], np.roll(follows, 1)[follows]
    fit = regression.fitted(before, after, names, offset, instruments)
    residual_warning = residual_tests.instrumental_warning(
        fit, before, instruments, follows, offset
    )
    return (
        regression.widened_for_neighbours(fit, follows),
        Transitions(before, after, follows, *data[3:]),
        residual_warning,
    )


def _box(fit: Fit, confidence: float, resampling: Any) -> tuple[list[NoiseTerm], Array]:
    """`resampling` is the bootstrap's count and seed, or None."""
    terms = fit.estimate.size
    factor: Any = np.kron(fit.left.T, fit.right)
    sigmas = reach.box_reach(fit, confidence)
    if resampling is not None:
        samples, rng = resampling
        fewest = max(_SAMPLES_A_TERM * terms, round(1 / (1 - confidence)))
        samples = checks.count(samples, "samples", fewest, min(_MOST_SAMPLES, _ROOM // terms))
        spread, sigmas = reach.resampled_box(fit, confidence, samples, np.random.default_rng(rng))
        factor = spread @ factor
    noise = terms_from_factor(factor, len(fit.left))
    return noise, sigmas * np.sqrt([term.variance for term in noise])


def _ellipsoid(
    fit: Fit, confidence: float, resampling: Any, bias: float
) -> tuple[list[NoiseTerm], Ellipsoid]:
    radius = reach.radius(fit, confidence)
    if resampling is not None:
        samples, rng = resampling
        samples = checks.count(samples, "samples", round(1 / (1 - confidence)), _MOST_SAMPLES)
        radius = reach.resampled_radius(fit, confidence, samples, np.random.default_rng(rng))
    left, right = np.linalg.norm(fit.left, axis=0), np.linalg.norm(fit.right, axis=1)
    noise = outer_terms(fit.left / left, fit.right / right[:, None], np.outer(left, right) ** 2)
    return noise, Ellipsoid(
        fit.estimate, fit.left, fit.right, math.hypot(radius, bias), fit.basis.shape[1]
    )


def estimate_model(
    states: Any,
    inputs: Any = None,
    *,
    confidence: float = 0.95,
    dt: float = True,
    method: str = "analytic",
    samples: int = 1000,
    rng: Any = None,
    offset: bool = False,
    region: str = "box",
) -> tuple[MultNoiseStateSpace, Any]:
    """Fit ``x[t+1] = A x + B u`` to a log, with a region that holds the true plant.

    The plant must be linear and time-invariant, with every state measured, and white process noise
    that the present and past inputs do not depend on. Inputs must be held between samples, which
    python-control's continuous-time responses do not do. The confidence is statistical, not proved:
    it is approached as the data grow. Where the residuals show that an assumption is broken, a
    `ModelWarning` names the likely cause.

    Parameters
    ----------
    states, inputs : DataFrame, Series or array_like
        One run: pandas tables with time in rows, or arrays (signal, time). There may be an input
        at the last state, or no inputs at all. Several runs are lists of those, or arrays (signal,
        trace, time). Or `states` alone is a `control.TimeResponseData`, or a list of them. Column
        names become signal names. A missing value splits its run.
    confidence : float
        The probability that the region holds the true (A, B).
    dt : float or True
        The sampling period. A time index or a `TimeResponseData` brings its own.
    method : {"analytic", "bootstrap", "instrumental"}
        "analytic" takes the states to be measured exactly, and the process noise to have a constant
        covariance. "bootstrap" resamples the steps, which also suits noise that grows with the
        state, but needs more data. "instrumental" allows for white sensor noise on the states. It
        needs the last two steps to predict every state in part, and inputs that are logged exactly,
        with any feedback linear in the logged signals.
    samples : int
        The number of bootstrap samples.
    rng : numpy.random.Generator or int, optional
        The source of the bootstrap's randomness, or a seed.
    offset : bool
        Whether to fit a constant too, as data around an operating point need.
    region : {"box", "ellipsoid"}
        An ellipsoid needs far less data for a proof, and far less time and memory.

    Returns
    -------
    sys : MultNoiseStateSpace
        The estimate, with the states as outputs. Its terms are the uncorrelated parts of the
        estimation error, one for each entry of ``[A B]``. With `offset`, it is about deviations
        from ``sys.operating_point``: the equilibrium nearest the middle of the data, as a
        `control.OperatingPoint`. The constant in ``x[t+1] = A x + B u + c`` is ``sys.offset``.
    bounds : ndarray or Ellipsoid
        The region, ready for ``robust_design(sys, Q, R, bounds=bounds)``.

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
    confidence = checks.fraction(confidence, "confidence")
    offset = checks.flag(offset, "offset")
    method = checks.choice(method, "method", ("analytic", "bootstrap", "instrumental"))
    is_box = checks.choice(region, "region", ("box", "ellipsoid")) == "box"
    if not checks.is_discrete(dt := checks.timebase(dt)):
        raise checks.BadValue("samples give a discrete-time model: dt must be True or the period")
    data = transitions(states, inputs, dt)
    n, width = len(data.after), len(data.before)
    checks.refuse_oversize((n, width - n), "the model")
    if not n:
        raise checks.BadValue("states holds no signals")
    if is_box and (n * width) ** 2 > checks.MAX_ENTRIES:
        raise checks.BadValue(
            f"a box for {n} states is too large: its {n * width} dense terms pass the size limit. "
            'Pass region="ellipsoid"'
        )
    # The residuals must span all the states, and for a norm of their matrix one more.
    fit, data, residual_warning = _fit(data, method, offset, n if is_box else n + 1)
    resampling = (samples, rng) if method == "bootstrap" else None
    bounds: Any
    if is_box:
        noise, bounds = _box(fit, confidence, resampling)
    else:
        bias = 0.0 if method == "instrumental" else reach.bias(fit, data.before, data.after, offset)
        noise, bounds = _ellipsoid(fit, confidence, resampling, bias)
    system = mnss(fit.estimate[:, :n], fit.estimate[:, n:], dt=data.dt, noise=noise, **data.labels)
    if offset:
        system.offset, point = regression.operating_point(fit, data.before, data.after)
        if point is None:
            point = data.before.mean(1)
            caution(
                "the model has no equilibrium near the data: some state keeps drifting, as a clock "
                "does. operating_point is only the middle of the data"
            )
        system.operating_point = OperatingPoint(point[:n], point[n:], point[:n])
    if residual_warning:
        caution(residual_warning)
    return system, bounds
