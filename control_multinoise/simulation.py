"""Time responses of noisy systems: exact moments, and random paths."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from control import ControlArgument, ControlDimension, ControlPlot, TimeResponseData
from numpy.typing import ArrayLike

from ._arguments.experiment import Experiment, experiment, refuse_steps, with_estimator
from ._arguments.parsing import with_any_states
from ._linalg.dense import Array, gram_root, is_finite, quiet
from ._meansquare import moments, sample_paths
from ._model.interconnection.wiring import signals
from ._model.printout import setting
from ._model.results import Result
from ._plots import drawing
from ._support import checks
from .lqg import FiniteCompensator

__all__ = ["MomentResponse", "MonteCarloResponse", "moment_response", "monte_carlo_response"]

_MAX_NUMBERS = 2**28
# Each trial also has a label, which takes as much memory as ten numbers.
_MAX_TRIALS = 10**7

_RESPONSE_OPTIONS = (
    *("issiso", "output_labels", "state_labels", "input_labels", "trace_labels", "trace_types"),
    *("sysname", "title", "transpose", "return_x", "squeeze"),
)

_TRACE_PLOT_OPTIONS = {
    *("plot_inputs", "plot_outputs", "overlay_traces", "overlay_signals", "transpose"),
    *("legend_loc", "legend_map", "show_legend", "time_label", "trace_labels"),
}

_DISTRIBUTIONS = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.uniform(-(3**0.5), 3**0.5, size),
    "rademacher": lambda rng, size: 2.0 * rng.integers(2, size=size) - 1,
}


@dataclass(frozen=True, eq=False, repr=False)
class MomentResponse(Result):
    """The exact mean and covariance over time: the result of `moment_response`.

    It unpacks as ``time, mean, covariance``.

    Attributes
    ----------
    time : ndarray
        The time points.
    mean, covariance : ndarray
        The state's mean and covariance, of shapes (state, time) and (state, state, time).
    output_mean, output_covariance : ndarray
        The output's mean and covariance, of shapes (output, time) and (output, output, time).
    output_labels : list of str
        The names of the outputs.
    dt : float, bool or None
        The system's time base. It is None in a result that was stored without it.

    See Also
    --------
    moment_response
    """

    time: Array
    mean: Array
    covariance: Array
    output_mean: Array
    output_covariance: Array
    output_labels: list[str]
    dt: Any = None

    def __repr__(self) -> str:
        head = (
            f"Mean and covariance of {len(self.mean)} states and {len(self.output_mean)} outputs, "
            f"at {len(self.time)} times from {self.time[0]:g} to {self.time[-1]:g}"
        )
        return head if self.dt is None else f"{head}\n{setting(self.dt)}"

    def __iter__(self) -> Iterator[Array]:
        return iter((self.time, self.mean, self.covariance))

    def plot(
        self, *fmt: str, ax: Any = None, sigmas: float = 2, title: str | None = None, **line: Any
    ) -> ControlPlot:
        """Plot each output's mean, in a band of some standard deviations.

        Parameters
        ----------
        *fmt : str, optional
            A Matplotlib format string for the mean, such as ``"r--"``.
        ax : matplotlib.axes.Axes or list of matplotlib.axes.Axes, optional
            One for each output. By default, responses with the same outputs share the current
            figure.
        sigmas : float, optional
            How many standard deviations the band reaches to each side. The default is 2.
        title : str, optional
            The title of the plot.
        **line : dict, optional
            Matplotlib's line properties for the mean, such as `color` and `label`.

        Returns
        -------
        control.ControlPlot
            The lines, the axes and the figure.
        """
        sigmas = checks.number(sigmas, "sigmas")
        spread = sigmas * np.sqrt(np.maximum(self.output_covariance.diagonal().T, 0))
        mean = self.output_mean
        band = drawing.Shading(mean - spread, mean + spread, f"±{sigmas:g} std. dev.")
        style = drawing.Style(fmt, {"label": "Exact mean", **line})
        return drawing.response(
            ax,
            title,
            time=self.time,
            labels=self.output_labels,
            mean=mean,
            band=band,
            paths=None,
            style=style,
        )


class MonteCarloResponse(TimeResponseData):
    """Many random paths of a system: the result of `monte_carlo_response`.

    It is a `control.TimeResponseData` with one trace for each trial.

    Attributes
    ----------
    time : ndarray
        The time points.
    outputs, states, inputs : ndarray
        The signals of all trials, each of shape (signal, trial, time).

    See Also
    --------
    monte_carlo_response, control.TimeResponseData
    """

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        options = {name: getattr(self, name) for name in _RESPONSE_OPTIONS}
        return partial(type(self), **options), (self.t, self.y, self.x, self.u)

    def plot(
        self,
        *fmt: str,
        ax: Any = None,
        paths: int = 20,
        coverage: float = 0.95,
        title: str | None = None,
        **line: Any,
    ) -> ControlPlot:
        """Plot some trials of each output, the mean of all, and a band that holds most of them.

        Parameters
        ----------
        *fmt : str, optional
            A Matplotlib format string for the mean, such as ``"r--"``.
        ax : matplotlib.axes.Axes or list of matplotlib.axes.Axes, optional
            One for each output. By default, responses with the same outputs share the current
            figure.
        paths : int, optional
            How many of the first trials to draw. The default is 20.
        coverage : float, optional
            The fraction of the trials that the band holds at each time. The default is 0.95.
        title : str, optional
            The title of the plot.
        **line : dict, optional
            Matplotlib's line properties for the mean, such as `color` and `label`.

        Returns
        -------
        control.ControlPlot
            The lines, the axes and the figure.
        """
        if foreign := sorted(set(line) & _TRACE_PLOT_OPTIONS):
            raise ControlArgument(
                f"{foreign[0]} belongs to ct.time_response_plot(response), which draws each trial "
                "apart; use that for a few trials"
            )
        fraction = checks.fraction(coverage, "coverage")
        shown = checks.count(paths, "paths", 0, np.inf)  # No more are drawn than there are.
        low, high = np.quantile(self.y, [(1 - fraction) / 2, (1 + fraction) / 2], axis=1)
        band = drawing.Shading(low, high, f"{100 * fraction:g}% of {self.ntraces} trials")
        style = drawing.Style(fmt, {"label": "Mean of the trials", **line})
        return drawing.response(
            ax,
            title,
            time=self.t,
            labels=self.output_labels,
            mean=self.y.mean(1),
            band=band,
            paths=self.y[:, :shown],
            style=style,
        )


def _unless_zero(state: Any) -> Any:
    """None for the one initial state that means the same in all coordinates."""
    return None if np.isscalar(state) and state == 0 else state


def _experiment(
    function: str, sys: Any, timepts: Any, inputs: Any, start: Any, *, K: Any, **given: Any
) -> tuple[Any, Experiment]:
    if isinstance(K, FiniteCompensator):
        return with_estimator(function, sys, timepts, inputs, start, K, **given)
    sys = with_any_states(sys, given["noise"], K, given["W"], _unless_zero(start))
    return sys, experiment(function, sys, timepts, inputs, start, K=K, **given)


def _refuse_size(numbers: int, advice: str) -> None:
    if numbers > _MAX_NUMBERS:
        raise checks.BadValue(
            f"the response would hold {numbers} numbers, past the size limit of {_MAX_NUMBERS}; "
            f"use fewer {advice}"
        )


def _refuse_overflow(*arrays: Array) -> None:
    if not all(map(is_finite, arrays)):
        raise OverflowError("the response grows past the range of floating point; shorten timepts")


@quiet
def moment_response(
    sys: Any,
    timepts: ArrayLike,
    inputs: ArrayLike = 0,
    initial_state: ArrayLike | None = None,
    *,
    noise: Any = None,
    K: Any = None,
    W: ArrayLike | None = None,
    V: ArrayLike | None = None,
) -> MomentResponse:
    r"""Compute the exact mean and covariance of the state and the output over time.

    No random numbers are drawn. In discrete time and with no input, the mean m and the second
    moment :math:`X = E[x x^T]` of the state follow

    .. math::

        \begin{aligned}
        m_{t+1} &= A m_t \\
        X_{t+1} &= A X_t A^T + \sum_k v_k A_k X_t A_k^T + W
        \end{aligned}

    and the covariance is :math:`X - m m^T`. Here :math:`A_k` and :math:`v_k` are the matrix A and
    the variance of the k-th `NoiseTerm`. The system may also be continuous-time.

    Parameters
    ----------
    sys : control.StateSpace or MultNoiseTransferFunction
        The system. For a loop under state feedback, pass `K` too, or ``sys.closed_loop(K)`` here.
    timepts : array_like or float
        The times, or the final one. In discrete time they must be equally spaced.
    inputs : array_like, optional
        An array of shape (input, time), or a constant; by default zero. As in
        `control.forced_response`, its values are joined by straight lines.
    initial_state : array_like, optional
        The initial state, known exactly; by default zero. A scalar sets every state to that value.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    K : array_like or FiniteCompensator, optional
        A state-feedback gain, so that ``u = -K x + inputs``; by default none. In discrete time
        there may be one for each step, with time as the first axis, as from `mlqr_finite`.

        It may also be the whole result of `mlqg_finite`. The estimates are then appended to the
        states. They start at the design's `initial_state`, and take `inputs` into account. W and V
        are by default the design's. Unless you give an exact `initial_state` here, x[0] is random,
        with the design's mean and covariance.
    W, V : array_like, optional
        The covariances of additive white noise on the state and on the output; by default none. In
        continuous time W is an intensity, and V cannot be given.

    Returns
    -------
    MomentResponse
        The moments, with a `plot` method. It unpacks as ``time, mean, covariance``.

    Raises
    ------
    OverflowError
        If the response grows past the range of floating point.

    See Also
    --------
    monte_carlo_response : Random paths of the same system.
    control.forced_response : The response without noise.

    Examples
    --------
    The mean decays, but the variance grows:

    >>> sys = mn.mnss(0.9, 1, noise=mn.NoiseTerm(1, variance=0.25))
    >>> response = mn.moment_response(sys, 50, initial_state=1)
    >>> response.mean[0, ::25].round(2), response.covariance[0, 0, ::25].round(2)
    (array([1.  , 0.07, 0.01]), array([ 0.  ,  4.29, 18.42]))
    """
    sys, run = _experiment(
        "moment_response", sys, timepts, inputs, initial_state, noise=noise, K=K, W=W, V=V
    )
    n, m = run.parsed.B.shape
    dynamics = run.dynamics()
    _refuse_size(len(run.times) * (run.stride * n**2 + sys.noutputs**2), "time points")
    if dynamics.discrete:
        found = moments.discrete_moments(dynamics, run.drive(), run.start)
    else:
        found = moments.continuous_moments(dynamics, run.times, run.drive(), run.start)
    means, covariances = (array[:: run.stride] for array in found)
    _refuse_overflow(means, covariances)
    gains = run.every_gain()
    gains = np.zeros((1, m, n)) if gains is None else gains[:: run.stride]

    def seen(rows: Array) -> tuple[Array, Array]:
        """The mean and the covariance of rows @ (x, u)."""
        C = rows[:, :n] - rows[:, n:] @ gains
        mean = (C @ means[:, :, None])[:, :, 0] + run.inputs @ rows[:, n:].T
        return mean, C @ covariances @ C.swapaxes(1, 2)

    mean, spread = seen(np.hstack((sys.C, sys.D)))
    for rows in () if (directions := run.output_noise()) is None else directions:
        part, its_spread = seen(rows)
        spread += its_spread + part[:, :, None] * part[:, None]
    spread += 0 if run.V is None else run.V
    return MomentResponse(
        run.times,
        means.T,
        np.moveaxis(covariances, 0, 2),
        mean.T,
        np.moveaxis(spread, 0, 2),
        signals(sys)["outputs"],
        True if run.parsed.dt is None else run.parsed.dt,
    )


def _standardized(draw: sample_paths.Draw, mean: Any, deviation: Any) -> sample_paths.Draw:
    if np.size(deviation) != 1 or not 0 < deviation < np.inf:
        raise checks.BadValue("distribution must be scalar, with a finite, non-zero variance")
    return lambda size: (draw(size).reshape(size) - mean) / deviation


def _drawer(distribution: Any, rng: np.random.Generator) -> sample_paths.Draw:
    if hasattr(distribution, "rvs"):
        sample = partial(distribution.rvs, random_state=rng)
        return _standardized(
            lambda size: sample(size=size), distribution.mean(), distribution.std()
        )
    if hasattr(distribution, "standard_deviation") and not isinstance(distribution, type):
        sample = partial(distribution.sample, rng=rng)  # SciPy's newer classes, such as Uniform.
        return _standardized(sample, distribution.mean(), distribution.standard_deviation())
    if callable(distribution):
        return lambda size: _drawn(distribution, rng, size)
    draw = _DISTRIBUTIONS[checks.choice(distribution, "distribution", _DISTRIBUTIONS)]
    return lambda size: draw(rng, size)


def _drawn(function: Any, rng: np.random.Generator, size: tuple[int, int]) -> Array:
    try:
        values = function(rng, size)
    except TypeError as error:
        raise ControlArgument(
            f"distribution is called as f(rng, size), which failed: {error}"
        ) from error
    array = checks.real_array(values, "what distribution returns")
    if array.shape != size:
        raise ControlDimension(f"distribution must return shape {size}, but returned {array.shape}")
    return array


@quiet
def monte_carlo_response(
    sys: Any,
    timepts: ArrayLike,
    inputs: ArrayLike = 0,
    initial_state: ArrayLike | None = None,
    *,
    noise: Any = None,
    K: Any = None,
    W: ArrayLike | None = None,
    V: ArrayLike | None = None,
    trials: int = 1000,
    rng: Any = None,
    distribution: Any = "normal",
) -> MonteCarloResponse:
    """Simulate many random paths of a system with multiplicative noise.

    In continuous time, the intervals are cut into steps so short that the second moments are right
    to about a part in a thousand for each time constant of the noise.

    Parameters
    ----------
    sys : control.StateSpace or MultNoiseTransferFunction
        The system. For a loop under state feedback, pass `K` too, or ``sys.closed_loop(K)`` here.
    timepts : array_like or float
        The times, or the final one. In discrete time they must be equally spaced.
    inputs : array_like, optional
        An array of shape (input, time), or a constant; by default zero. As in
        `control.forced_response`, its values are joined by straight lines.
    initial_state : array_like, optional
        The initial state, known exactly; by default zero. A scalar sets every state to that value.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. If given, it replaces the system's own NoiseTerms and Parameters.
    K : array_like or FiniteCompensator, optional
        A state-feedback gain, so that ``u = -K x + inputs``; by default none. It may also be the
        gains of `mlqr_finite` or the result of `mlqg_finite`: see `moment_response`.
    W, V : array_like, optional
        The covariances of additive white noise on the state and on the output; by default none. In
        continuous time W is an intensity, and V cannot be given.
    trials : int, optional
        The number of paths. The default is 1000.
    rng : numpy.random.Generator or int, optional
        The source of randomness, or a seed. By default each call draws different paths.
    distribution : str, callable or object, optional
        The distribution of the multiplicative noise:

        * "normal" (the default), "uniform", or "rademacher" (two equally likely values);
        * a SciPy distribution such as ``scipy.stats.bernoulli(0.8)``, which is shifted and scaled
          to have zero mean and the noise's variance;
        * a function ``f(rng, size)`` that draws with zero mean and unit variance.

        The losses of `packet_loss` are always drawn as losses, and additive noise is always normal.

    Returns
    -------
    MonteCarloResponse
        A `control.TimeResponseData` whose arrays have the shape (signal, trial, time).

    Raises
    ------
    OverflowError
        If the response grows past the range of floating point.

    See Also
    --------
    moment_response : The exact mean and covariance of these paths.
    control.forced_response : The response without noise.

    Examples
    --------
    >>> sys = mn.mnss(0.9, 1, noise=mn.NoiseTerm(1, variance=0.25))
    >>> mn.monte_carlo_response(sys, 50, initial_state=1, trials=200, rng=0).outputs.shape
    (1, 200, 51)
    """
    trials = checks.count(trials, "trials", 1, _MAX_TRIALS)
    sys, run = _experiment(
        "monte_carlo_response", sys, timepts, inputs, initial_state, noise=noise, K=K, W=W, V=V
    )
    parsed, times = run.parsed, run.times
    n, m = parsed.B.shape
    _refuse_size(len(times) * trials * (n + m + sys.noutputs), "trials or time points")
    checks.refuse_oversize_stack(len(parsed.terms), n * (n + m))
    directions = parsed.directions().toarray() * np.sqrt(parsed.variances)[:, None, None]
    if (on_outputs := run.output_noise()) is not None:
        directions = np.concatenate((directions, on_outputs), axis=1)
    rng = np.random.default_rng(rng)
    dynamics = run.dynamics()
    draw = sample_paths.with_laws(_drawer(distribution, rng), parsed.laws, rng)
    kick = sample_paths.kicker(
        directions if run.gains is None else directions @ run.closing(), draw
    )
    rows = np.empty((len(times), directions.shape[1], trials))
    states = rows[:, :n]
    states[0] = run.start[:, None]
    if parsed.discrete:
        sample_paths.discrete_paths(dynamics.G, kick, run.drive(), run.stride, rows, rng)
    else:
        refuse_steps(sample_paths.substeps(dynamics, times).sum())
        sample_paths.continuous_paths(dynamics, kick, times, run.drive(), states, rng)
    _refuse_overflow(states[-1])
    applied = run.inputs[:, :, None]
    gains = run.every_gain()
    applied = applied if gains is None else applied - gains[:: run.stride] @ states
    outputs = sys.C @ states
    if on_outputs is not None:
        outputs += rows[:, n:]
    if sys.D.any():
        outputs += sys.D @ applied
    if run.V is not None and not run.correction:  # An estimator has drawn that noise already.
        outputs += (root := gram_root(run.V)) @ rng.standard_normal(
            (len(times), root.shape[1], trials)
        )
    every_input = np.broadcast_to(np.moveaxis(applied, 0, 2), (m, trials, len(times)))
    arrays = times, np.moveaxis(outputs, 0, 2), np.moveaxis(states, 0, 2), every_input
    # The constructor copies its arrays, which takes as long as simulating; it gets only the start.
    response = MonteCarloResponse(
        *(array[..., :1] for array in arrays),
        issiso=False,
        output_labels=signals(sys)["outputs"],
        state_labels=signals(sys)["states"],
        input_labels=signals(sys)["inputs"],
        trace_labels=[f"trial {k}" for k in range(trials)],
        trace_types=["forced"] * trials,
        sysname=sys.name,
        title=f"Monte Carlo response of {sys.name}",
    )
    response.t, response.y, response.x, response.u = arrays
    return response
