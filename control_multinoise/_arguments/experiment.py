"""The arguments of a time response, checked."""

from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension
from scipy.linalg import block_diag

from .._linalg.dense import Array
from .._meansquare.dynamics import Dynamics
from .._meansquare.moments import Correction, Drive
from .._model.interconnection.wiring import signals
from .._model.plain_systems import state_space
from .._support import checks
from .._support.time_base import agreed_timebase
from .._support.warning import caution
from ..noise import has_output, whole_direction
from ..statesp import mnss
from .parsing import ParsedSystem, parse

_MAX_STEPS = 10**6


class Experiment(NamedTuple):
    """In discrete time, `stride` steps lie between two time points."""

    parsed: ParsedSystem
    times: Array
    inputs: Array  # (time, input)
    start: Array
    stride: int
    gains: Array | None  # (step, input, state), or one for all steps.
    W: Array | None
    V: Array | None
    correction: Correction | None = None

    @property
    def steps(self) -> int:
        return (len(self.times) - 1) * self.stride

    def output_noise(self) -> Array | None:
        """Each term's [C_k D_k] times its standard deviation; None if all are zero."""
        terms, n = self.parsed.terms, len(self.start)
        if not (self.correction or (self.parsed.discrete and any(map(has_output, terms)))):
            return None
        rows = [whole_direction(term)[n:] * term.variance**0.5 for term in terms]
        return np.reshape(rows, (len(terms), *self.parsed.model.nominal[n:].shape))

    def every_gain(self) -> Array | None:
        """The gain at every step. After the last of a finite horizon there is none."""
        if self.gains is None or self.gains.ndim == 2:
            return (
                None
                if self.gains is None
                else np.broadcast_to(self.gains, (self.steps + 1, *self.gains.shape))
            )
        return np.concatenate((self.gains, 0 * self.gains[:1]))[: self.steps + 1]

    def drive(self) -> Drive:
        """At every step. As in `control.forced_response`, straight lines join the inputs."""
        inputs = self.inputs
        if self.stride > 1:
            known = np.arange(len(self.times)) * self.stride
            steps = np.arange(self.steps + 1)
            inputs = np.array([np.interp(steps, known, u) for u in inputs.T])
            inputs = inputs.reshape(-1, len(steps)).T
        gains = self.every_gain() if self.parsed.discrete else None
        return Drive(inputs, gains, self.W, self.correction)

    def closing(self) -> Array:
        """The map from (x, v) to (x, u) that continuous time builds into its dynamics."""
        n, m = self.parsed.B.shape
        K = self.gains
        closing = np.eye(n + m)
        if K is not None and not self.parsed.discrete:
            closing[n:, :n] = -K
        return closing

    def dynamics(self) -> Dynamics:
        dynamics = self.parsed.dynamics()
        if self.gains is None or self.parsed.discrete:
            return dynamics
        return dynamics.between(np.eye(dynamics.n), self.closing())


def _time_points(timepts: Any, dt: Any) -> tuple[Array, int]:
    times = checks.real_array(timepts, "timepts")
    period = None if dt is None or dt is True else dt
    if times.ndim == 0 and times > 0:
        last = float(times)
        step = last / 100 if dt == 0 else period or 1
        refuse_steps(last / step)
        times = step * np.arange(int(last / step + 1e-9) + 1.0)
    steps = np.diff(times.ravel())
    if times.squeeze().ndim > 1 or not steps.size or steps.min() <= 0:
        raise checks.BadValue("timepts must be a final time, or two or more increasing times")
    if dt == 0:
        return times.ravel(), 1
    stride = round(steps[0] / period) if period else 1
    if not np.allclose(steps, stride * period if period else steps[0], rtol=1e-6, atol=0):
        spacing = f", by a multiple of dt={dt}" if period else ""
        raise checks.BadValue(f"timepts must be equally spaced in discrete time{spacing}")
    if stride > 1:
        refuse_steps(stride * len(steps))
    return times.ravel(), stride


def refuse_steps(steps: float) -> None:
    if steps > _MAX_STEPS:
        raise checks.BadValue(
            f"the simulation would take {steps:.3g} steps, past the limit of {_MAX_STEPS}: the "
            "dynamics are very fast for this span of timepts"
        )


def _gains(K: Any, parsed: ParsedSystem, steps: int) -> Array:
    checks.refuse_whole_design(K)
    n, m = parsed.B.shape
    gains = checks.real_array(K, "K")
    if gains.ndim < 3:
        return checks.gain(gains, m, n)
    if not parsed.discrete:
        raise checks.BadValue("a gain for each step needs discrete time; sample the system")
    if gains.shape[1:] != (m, n) or len(gains) < steps:
        raise ControlDimension(
            f"K must have a gain for each of the {steps} steps, shape ({steps}, {m}, {n}), but has "
            f"shape {gains.shape}"
        )
    return gains


def experiment(
    function: str,
    sys: Any,
    timepts: Any,
    inputs: Any,
    start: Any,
    *,
    noise: Any,
    K: Any,
    W: Any,
    V: Any,
) -> Experiment:
    arguments = (state_space(sys),), noise, None
    parsed, _ = parse(function, *arguments, inputs=True, reading="noise and outputs")
    if parsed.tolerances:
        caution(
            f"{parsed.noise_remark()}. For constants, simulate sys.samples(count) with "
            "python-control. If white noise is meant, give each Parameter its variance="
        )
    n, m = parsed.B.shape
    times, stride = _time_points(timepts, parsed.dt)
    W = None if W is None else checks.covariance(W, "W", n)
    V = None if V is None else checks.covariance(V, "V", sys.noutputs)
    is_output_noisy = (V is not None and V.any()) or any(
        term.variance for term in parsed.terms if has_output(term)
    )
    if is_output_noisy and not parsed.discrete:
        raise checks.BadValue(
            "V, or a term on C or D, puts white noise on the output, which has infinite variance "
            "in continuous time. Sample the system first; or for constant errors, simulate "
            "sys.samples(count)"
        )
    u = checks.real_array(0 if inputs is None else inputs, "inputs")
    if u.shape not in ((), (m,), (m, 1), (m, len(times)), (len(times),) * (m == 1)):
        raise ControlDimension(
            f"inputs must have shape ({m}, {len(times)}), but has shape {u.shape}"
        )
    u = np.broadcast_to(u.reshape(m, -1) if u.ndim else u, (m, len(times)))
    x = checks.state(start, "initial_state", n)
    gains = None if K is None else _gains(K, parsed, (len(times) - 1) * stride)
    return Experiment(
        parsed=parsed, times=times, inputs=u.T, start=x, stride=stride, gains=gains, W=W, V=V
    )


def with_estimator(
    function: str, sys: Any, timepts: Any, inputs: Any, start: Any, design: Any, **given: Any
) -> tuple[Any, Experiment]:
    """The system with the estimates of a FiniteCompensator as further states, and its run."""
    own = design.plant
    sys = mnss(state_space(sys), noise=given["noise"])
    if (sizes := (sys.nstates, *sys.shape)) != (own.nstates, *own.shape):
        raise ControlDimension(
            f"the design is for {(own.nstates, *own.shape)} states, outputs and inputs, but the "
            f"system has {sizes}"
        )
    times, stride = _time_points(timepts, agreed_timebase(sys.dt, own.dt))
    if (steps := (len(times) - 1) * stride) > len(design.K):
        raise ControlDimension(f"the design covers {len(design.K)} steps, but timepts has {steps}")
    n, names = sys.nstates, signals(sys)
    names["states"] += [f"estimate of {name}" for name in names["states"]]
    whole = mnss(sys + mnss(own.A, own.B, 0 * own.C, 0 * own.D, own.dt), **names)
    W = design.W if given["W"] is None else checks.covariance(given["W"], "W", n)
    first = design.initial_state if start is None else checks.state(start, "initial_state", n)
    none = np.zeros((n, n))
    run = experiment(
        function,
        whole,
        timepts,
        inputs,
        np.append(first, design.initial_state),
        noise=None,
        K=np.pad(design.K, ((0, 0), (0, 0), (n, 0))),
        W=block_diag(W, none),
        V=(design.V if given["V"] is None else given["V"]),
    )
    correction = Correction(
        L=np.pad(design.L, ((0, 0), (n, 0), (0, 0))),
        innovation=np.hstack((sys.C, -own.C, sys.D - own.D)),
        noise=run.parsed.whole()[1].noise(run.parsed.variances),
        V=np.asarray(run.V),
        spread=block_diag(design.initial_covariance if start is None else none, none),
    )
    return whole, run._replace(correction=correction)
