"""worst_case_step: the band holds responses that are computed in 40 digits."""

import itertools
import pickle

import control as ct
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pytest
import specified
from hypothesis import given, settings
from hypothesis import strategies as st
from specified import mass_and_spring, pid

import control_multinoise as mn
from control_multinoise._analysis import worst_case_step
from control_multinoise._analysis.branch_and_bound.budget import FULL, Budget
from control_multinoise._analysis.branch_and_bound.cover import Cover
from control_multinoise._analysis.certificates.step_enclosure import StepEnclosure
from control_multinoise._arguments.parsing import parse_own
from control_multinoise._family.input_output import balanced_system
from control_multinoise._linalg.dense import quiet
from control_multinoise._lti.step_response import Modal
from control_multinoise._uncertainty.box import uncertain_system

P, s = mn.Parameter, mn.tf("s")
LOOPS = {
    "PID": lambda: mn.feedback(mass_and_spring() * pid(), 1),
    "fast filter": lambda: mn.feedback(mass_and_spring() * pid(2000), 1),
    "ten states": specified.ten_states,
    "sampled": lambda: mn.feedback(ct.c2d(mass_and_spring(), 0.05) * ct.c2d(pid(), 0.05, "tustin")),
    "repeated poles": lambda: P("g", 1, percent=15) * (1 - s) / (s + 1) ** 4,
    "feedthrough": lambda: (s + P("z", 2, percent=30)) / (s + P("p", 1, percent=30)),
}


@mpmath.workdps(40)
def precise(plant, times):
    """From the residues of the plant's modes. A tiny change parts repeated ones."""
    n = plant.nstates
    A = mpmath.matrix(plant.A) + mpmath.matrix(np.cos(np.arange(n * n) ** 2).reshape(n, n)) * 1e-25
    poles, right = mpmath.eig(A)
    b, c = mpmath.lu_solve(right, mpmath.matrix(plant.B)), mpmath.matrix(plant.C) * right
    if plant.dt:
        modes = [[(p ** round(t / plant.dt) - 1) / (p - 1) for p in poles] for t in times]
    else:
        modes = [[mpmath.expm1(p * t) / p for p in poles] for t in times]
    sums = (sum(c[k] * b[k] * row[k] for k in range(n)) for row in modes)
    return np.array([float(mpmath.re(x)) for x in sums]) + plant.D.item()


def corners(sys, points=2):
    """With more points, a grid."""
    names = list(sys.parameters)
    ends = itertools.product(
        *(np.linspace(*each.range, points) for each in sys.parameters.values())
    )
    return [sys.at(dict(zip(names, each, strict=True))) for each in ends]


@pytest.mark.parametrize("name", LOOPS)
def test_the_band_holds_between_its_times_and_after_the_last(name):
    step = mn.worst_case_step(sys := mn.ss(LOOPS[name]()))
    rng, end = np.random.default_rng(0), step.time[-1]
    times = np.concatenate((end * rng.random(25) ** 3, [0, 1.1 * end, 3 * end]))
    times = np.round(times / sys.dt) * sys.dt if sys.dt else times
    lower, upper = (np.interp(times, step.time, each) for each in (step.lower, step.upper))
    for plant in [sys.at(step.worst_parameters), *corners(sys)[::5], *sys.samples(1, rng)]:
        response = precise(plant, times)
        assert (lower <= response).all() and (response <= upper).all()

    times = step.time if sys.dt else np.linspace(0, end, 200)
    responses = [ct.step_response(x, times).outputs for x in corners(sys, 4)]
    lower, upper = (np.interp(times, step.time, each) for each in (step.lower, step.upper))
    gaps = [upper - np.max(responses, 0), np.min(responses, 0) - lower]
    assert step.gap < 0.01 * sys.dcgain() and np.max(gaps) < 0.02 * sys.dcgain()


def test_the_overshoot_that_samples_miss():
    step = mn.worst_case_step(LOOPS["PID"]())
    assert step.overshoot[0] == pytest.approx(15.53, abs=0.005) and step.overshoot[1] < 15.7
    assert step.worst_parameters == {"c": 0.8, "k": 1.4, "m": 4.2}
    assert step.settling_time == pytest.approx((6.35, 6.35), rel=0.015)
    assert str(pickle.loads(pickle.dumps(step))) == str(step) and "continuous time" in str(step)


@settings(max_examples=8)
@given(st.floats(0.15, 0.8), st.sampled_from([-3, 0.01, 200]))
def test_a_second_order_system_against_its_closed_form(damping, gain):
    zeta, w = P("zeta", damping, percent=10), P("w", 50, percent=10)
    step = mn.worst_case_step(gain * w**2 / (s**2 + 2 * zeta * w * s + w**2))
    true = 100 * np.exp(-np.pi * zeta.range[0] / (1 - zeta.range[0] ** 2) ** 0.5)
    assert true - 0.01 < step.overshoot[0] <= true <= step.overshoot[1] < 1.006 * true + 0.11


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_settling_time_of_a_lag(dt):
    lag = mn.ss(1 / (P("tau", 1, percent=50) * s + 1))
    step = mn.worst_case_step(ct.c2d(lag, dt) if dt else lag)
    true = 5.9 if dt else 1.5 * np.log(50)
    assert true - 0.01 < step.settling_time[0] < true + 1e-9 < step.settling_time[1] + 2e-9 < 6.01
    assert step.overshoot[0] == 0


@quiet
def test_the_certificate_alone_fails_just_below_the_overshoot():
    parsed = parse_own(mn.ss(mn.tf(1, [1, P("c", 1, percent=20), 1])))
    balanced = balanced_system(uncertain_system(parsed, parsed.model.sides()))
    true = np.exp(-np.pi * 0.4 / 0.84**0.5)
    for factor in (1.005, 0.9999):
        envelope = worst_case_step._Envelope(balanced, 0.01, Budget(FULL), needs_band=False)
        allowed = np.full(envelope.attained.shape, np.inf)
        allowed[1, 0] = factor * true
        envelope.allowed = allowed.copy
        cover = Cover(balanced.block, StepEnclosure(balanced, envelope), envelope, 1.0, 0.0)
        for _ in range(12):
            if cover.open.size:
                cover.advance()
        assert bool(cover.open.size) == (factor < 1)


def test_a_final_value_of_zero_has_a_band_and_no_overshoot():
    sys = mn.ss(mn.feedback(mass_and_spring(), pid()))
    step = mn.worst_case_step(sys, times := np.linspace(0, 10, 41))
    assert step.overshoot is None and step.settling_time is None and "no overshoot" in str(step)
    assert step.time == pytest.approx(times) and step.gap < 0.01 * step.upper.max()
    for plant in corners(sys):
        response = ct.step_response(plant, times).outputs
        assert (step.lower <= response).all() and (response <= step.upper).all()


def test_the_plot():
    plt.close("all")
    step = mn.worst_case_step(sys := LOOPS["PID"](), 8)
    plot = step.plot()
    nominal, worst = plot.lines[0, 0]
    assert nominal.get_ydata()[-1] == pytest.approx(
        ct.step_response(sys.nominal, 8).outputs[-1], 1e-4
    )
    assert worst.get_ydata().max() == pytest.approx(1.1553, abs=1e-4)
    assert len(plot.axes[0, 0].collections) == 1
    plt.close("all")


@pytest.mark.parametrize("discrete", [False, True])
def test_the_gradient_that_the_optimizer_gets(discrete):
    S = np.random.default_rng(0).standard_normal((1, 4, 4)) / 5 - np.diag([0.5, 0.5, 0.5, 0])
    times, change = np.array([[0.5, 3.0, 7.0]]), np.random.default_rng(1).standard_normal((4, 4))
    high, low = (Modal(S + x * change, 3, discrete).errors(times) for x in (1e-6, -1e-6))
    slopes = (Modal(S, 3, discrete).measured(times).gradients * change).sum((2, 3))
    assert slopes == pytest.approx((high - low) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mn.worst_case_step(1 / (s + P("a", 1, percent=150))), "unstable plant"),
        (lambda: mn.worst_case_step(np.eye(2) / (s + 1)), r"sys\[0, 0\]"),
        (lambda: mn.worst_case_step(mn.UncertainDynamics("d") / (s + 1)), "uncertain dynamics"),
        (lambda: mn.worst_case_step(mn.tf(1, [1, 0], 0.1), [0, 0.25]), "multiples"),
        (lambda: mn.worst_case_step(1 / (s + 1), [1, 0]), "must rise"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
