"""A model and its uncertainty from data."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from control import OperatingPoint

from ._linalg.dense import Array
from ._support import checks
from ._support.warning import caution
from ._sysid import confidence as reach
from ._sysid import regression
from ._sysid.arx import Lags
from ._sysid.causality import causality
from ._sysid.model_choice import diagnosed, least_order
from ._sysid.regression import Fit
from ._sysid.residual_tests import Fault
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

_WRONG = "so the region may well miss the true plant"
_NOT_WHITE = f"the residuals are not white, or depend on earlier inputs, {_WRONG}"
_WARNINGS = {
    Fault.OFFSET: (
        f"the data have an offset, as around an operating point, {_WRONG}. Pass offset=True to fit "
        "the constant"
    ),
    Fault.SENSOR_NOISE: (
        f"{_NOT_WHITE}. The likely cause is sensor noise, which biases the estimate however long "
        'the log: use method="instrumental". If these signals are not all of the states, pass '
        'order="auto" instead'
    ),
    Fault.DYNAMICS: (
        f"{_NOT_WHITE}. The likely cause is a missing state, such as a lag of the sensor or a dead "
        'time: pass order="auto", with the default method, to take the signals for outputs'
    ),
    Fault.UNEVEN_NOISE: (
        f'the noise grows with the states or inputs, {_WRONG}. Use method="bootstrap"'
    ),
    Fault.FEEDTHROUGH: (
        "an output moves with the input of the same row, which this model cannot describe, "
        f"{_WRONG}. If the outputs were read after the inputs had acted, or the plant has a "
        "feedthrough, pass y[:-1] and u[1:] (with pandas, y.shift()): the controller then uses the "
        "last row's reading. If the input is feedback, add a larger random signal to it"
    ),
    Fault.WEAK_INSTRUMENTS: (
        "the past steps say little about some state, so the instruments are weak and the region "
        "may miss the true plant. Record more, or excite the plant more strongly"
    ),
}


def _warning(fault: Fault, data: Transitions, lags: Lags, order: Any, offset: bool) -> str:
    """With a remedy that suits the call. Instruments are named only if they pass their tests."""
    if order is not None and fault in (Fault.SENSOR_NOISE, Fault.DYNAMICS):
        if not isinstance(order, str):
            return f'{_NOT_WHITE}. The order may be too low, or the delay wrong: pass order="auto"'
        return (
            f"no order up to {lags.order} explains this log: {_NOT_WHITE}. The input may change "
            "too seldom, a given delay may be too long, sensor noise may need a higher order, or "
            "the plant may be nonlinear or drift. Log it near one operating point, with an input "
            "that changes often"
        )
    if fault is Fault.SENSOR_NOISE:
        with suppress(checks.BadValue):
            if diagnosed(data, lags, "instrumental", offset, lags.outputs).fault is None:
                return _WARNINGS[fault]
        fault = Fault.DYNAMICS
    return _WARNINGS[fault]


def _lags(data: Transitions, order: Any, delay: Any, method: str, offset: bool) -> Lags:
    n, width = len(data.after), len(data.before)
    checks.refuse_oversize((n, width - n), "the model")
    if not n:
        raise checks.BadValue(f"{'states' if order is None else 'outputs'} holds no signals")
    most = checks.MAX_DIMENSION
    lags = Lags(n, width - n, delay=checks.count(delay, "delay (in samples)", 0, most))
    if isinstance(order, str):
        checks.choice(order, "order", ("auto",))
    elif order is not None:
        pair = order if isinstance(order, (tuple, list)) and len(order) == 2 else (order, order)
        outputs, inputs = (checks.count(each, "order", 1, most) for each in pair)
        lags = lags._replace(order=outputs, input_order=inputs)
    if method == "instrumental" and (order is not None or lags.delay):
        raise checks.BadValue(
            'method="instrumental" is for logs of all the states, with no order or delay. Leave '
            'it out, and pass order="auto": a higher order allows for sensor noise'
        )
    checks.refuse_oversize((lags.nstates, lags.inputs), "the model")
    return least_order(data, lags, offset) if isinstance(order, str) else lags


def _labels(data: Transitions, lags: Lags, has_outputs: bool) -> dict[str, list[str]]:
    if not (has_outputs or lags.depth):
        return data.labels
    names, p = data.names, lags.outputs
    return {"states": lags.names(names)[: lags.nstates], "outputs": names[:p], "inputs": names[p:]}


def _box(fit: Fit, lags: Lags, confidence: float, resampling: Any) -> tuple[list[NoiseTerm], Array]:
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
    rows = factor.reshape(terms, *fit.estimate.shape) @ lags.selection()
    rows = np.pad(rows, ((0, 0), (0, lags.nstates - lags.outputs), (0, 0)))
    noise = terms_from_factor(rows.reshape(terms, -1), lags.nstates)
    return noise, sigmas * np.sqrt([term.variance for term in noise])


def _ellipsoid(
    fit: Fit, lags: Lags, confidence: float, resampling: Any, bias: float
) -> tuple[list[NoiseTerm], Ellipsoid]:
    radius = reach.radius(fit, confidence)
    if resampling is not None:
        samples, rng = resampling
        samples = checks.count(samples, "samples", round(1 / (1 - confidence)), _MOST_SAMPLES)
        radius = reach.resampled_radius(fit, confidence, samples, np.random.default_rng(rng))
    left = np.pad(fit.left, ((0, lags.nstates - lags.outputs), (0, 0)))
    right = fit.right @ lags.selection()
    columns, rows = np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=1)
    noise = outer_terms(left / columns, right / rows[:, None], np.outer(columns, rows) ** 2)
    centre, steps = lags.matrix(fit.estimate), fit.basis.shape[1]
    return noise, Ellipsoid(centre, left, right, math.hypot(radius, bias), steps)


def _set_operating_point(system: Any, fit: Fit, data: Transitions, lags: Lags) -> None:
    at_rest, n, p = lags.at_rest(), lags.nstates, lags.outputs
    constant, point, is_found = regression.operating_point(
        fit, data.before, data.after, lags.selection() @ at_rest
    )
    if not is_found:
        caution(
            "the model has no equilibrium near the data: some state keeps drifting, as a clock "
            "does. operating_point is only the middle of the data"
        )
    system.offset = np.pad(constant, (0, n - p))
    system.operating_point = OperatingPoint(at_rest[:n] @ point, point[p:], point[:p])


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
    order: int | tuple[int, int] | str | None = None,
    delay: int = 0,
) -> tuple[MultNoiseStateSpace, Any]:
    r"""Fit a discrete-time model to logged data, with a confidence region for its errors.

    If the log holds every state, the model is

    .. math:: x_{t+1} = A x_t + B u_t + \text{noise}.

    With `order`, the log holds only some outputs y, and the model is the ARX model with d =
    `delay`:

    .. math::

        \begin{aligned}
        y_{t+1} = {} &A_0 y_t + A_1 y_{t-1} + \dots \\
                + {} &B_0 u_{t-d} + B_1 u_{t-d-1} + \dots + \text{noise}
        \end{aligned}

    Its states are those past outputs and inputs. ``sys.controller(K)`` turns a gain on them into a
    controller that reads only y.

    The plant must be linear and time-invariant, with no feedthrough, and with white process noise
    that the present and past inputs do not depend on. Inputs must be held between samples, which
    python-control's continuous-time responses do not do. The confidence is statistical, not proved:
    it is approached as the data grow. Where the residuals show that an assumption is broken, a
    `ModelWarning` names the likely cause.

    Parameters
    ----------
    states : array_like, pandas.DataFrame, control.TimeResponseData or list
        The logged states, or with `order` the outputs. One run is a pandas table or Series with
        time in rows, or an array of shape (signal, time). Several runs are a list of those, or an
        array of shape (signal, trace, time). A `control.TimeResponseData`, or a list of them,
        brings its own inputs. Column names become signal names. A missing value splits its run.
    inputs : array_like, pandas.DataFrame or list, optional
        The logged inputs, in the same form; by default none. There may be one at the last state.
    confidence : float, optional
        The probability that the region holds the true (A, B). The default is 0.95.
    dt : float or bool, optional
        The sampling period, or True (the default) to leave it unspecified. A time index or a
        `control.TimeResponseData` brings its own.
    method : {'analytic', 'bootstrap', 'instrumental'}, optional
        How to estimate the model and its errors.

        * "analytic" (the default) takes the states to be measured exactly, and the process noise to
          have a constant covariance.
        * "bootstrap" resamples the steps. It also suits noise that grows with the state, but needs
          more data.
        * "instrumental" allows for white sensor noise on the states. It needs the last two steps to
          predict every state in part, and inputs that are logged exactly, with any feedback linear
          in the logged signals. It takes no `order` or `delay`.
    samples : int, optional
        The number of bootstrap samples. The default is 1000.
    rng : numpy.random.Generator or int, optional
        The source of the bootstrap's randomness, or a seed. By default each call draws anew.
    offset : bool, optional
        Whether to fit a constant too, as data around an operating point need. The default is False.
    region : {'box', 'ellipsoid'}, optional
        The shape of the confidence region. A "box" (the default) is a separate bound on each
        uncorrelated part of the error. With an "ellipsoid", proving a design needs far less data,
        time and memory.
    order : int, tuple of int or 'auto', optional
        How many values of each output and of each input the model reads; a pair gives the two
        separately. "auto" takes the least order whose residuals pass the tests, and looks for a
        dead time too. ``sys.order`` and ``sys.delay`` say what it took, and so does ``print(sys)``.
        By default the signals are taken to be all the states.
    delay : int, optional
        The dead time, in samples, beyond the one sample that every sampled plant takes to respond.
        With ``order="auto"``, it is the least that is tried. The default is 0.

    Returns
    -------
    sys : MultNoiseStateSpace
        The estimate, whose outputs are the logged signals. Its NoiseTerms are the uncorrelated
        parts of the estimation error, one for each coefficient. With `offset`, it is about
        deviations from ``sys.operating_point``: the equilibrium nearest the middle of the data, as
        a `control.OperatingPoint`. The constant in ``x[t+1] = A x + B u + c`` is ``sys.offset``.
    bounds : ndarray or Ellipsoid
        The confidence region, ready for ``robust_design(sys, Q, R, bounds=bounds)``. For a box, it
        is the largest deviation of each NoiseTerm.

    Raises
    ------
    ValueError
        If the data are too few or vary too little to determine the model, or an option makes no
        sense.

    See Also
    --------
    robust_design : Design a gain for every plant in the region.
    Ellipsoid, MultNoiseStateSpace.controller
    control.markov, control.eigensys_realization : Models from data, without a confidence region.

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
    log = transitions(states, inputs, dt, "states" if order is None else "outputs")
    lags = _lags(log, order, delay, method, offset)
    n, p = lags.nstates, lags.outputs
    if is_box and p * lags.width * n * (n + lags.inputs) > checks.MAX_ENTRIES:
        raise checks.BadValue(
            f'with {n} states, region="box" is too large: it needs more memory than the size '
            'limit allows. Pass region="ellipsoid"'
        )
    # The residuals must span all the outputs, and for a norm of their matrix one more.
    fit, data, fault = diagnosed(log, lags, method, offset, p if is_box else p + 1)
    resampling = (samples, rng) if method == "bootstrap" else None
    bounds: Any
    if is_box:
        noise, bounds = _box(fit, lags, confidence, resampling)
    else:
        bias = 0.0
        if method != "instrumental":
            bias = reach.bias(fit, data.before, data.after, offset, lags.order)
        noise, bounds = _ellipsoid(fit, lags, confidence, resampling, bias)
    G, labels = lags.matrix(fit.estimate), _labels(log, lags, order is not None)
    outputs = (np.eye(p, n), np.zeros((p, lags.inputs))) if "outputs" in labels else ()
    system = mnss(G[:, :n], G[:, n:], *outputs, dt=data.dt, noise=noise, **labels)
    if outputs:
        system.order, system.delay = (lags.order, lags.input_order), lags.delay
    if offset:
        _set_operating_point(system, fit, data, lags)
    if still := [x for x, row in zip(log.names, log.after, strict=False) if not np.ptp(row)]:
        caution(
            f"{', '.join(still)} is constant throughout the data, as a dead sensor would be, and "
            "the model takes it for a pole at 1. Leave it out, and pass offset=True"
        )
    if order is not None and causality(log).has_feedthrough:
        fault = Fault.FEEDTHROUGH
    if fault:
        caution(_warning(fault, log, lags, order, offset))
    return system, bounds
