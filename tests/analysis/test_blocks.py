"""Margins and gains with dynamic blocks and true delays."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import structured
from hypothesis import given, settings
from hypothesis import strategies as st
from slycot import ab13md
from structured import DELTA, I

import control_multinoise as mn
from control_multinoise._analysis.branch_and_bound.cover import Cover
from control_multinoise._analysis.certificates import mu_with_blocks
from control_multinoise._arguments.parsing import parse_own
from control_multinoise._family.block_system import BlockSystem
from control_multinoise._linalg.dense import quiet
from control_multinoise._lti import pade
from control_multinoise._lti.block_structure import ComplexBlock, all_pass
from control_multinoise._uncertainty.box import uncertain_system

P, D, s, SEEDS = mn.Parameter, mn.UncertainDynamics, mn.tf("s"), st.integers(0, 10**6)


def integrator(theta):
    return mn.feedback(0.7 * mn.delay(theta) / s, 1)


# The delay that turns 0.1 + 0.7 / s to -1 where its gain is 1.
IDEAL = np.arccos(-0.1) * 0.99**0.5 / 0.7
MARGINS = {
    "inverse response": (lambda: structured.inverse_response(1.13), 0.127934),
    "detuned": (lambda: structured.inverse_response(0.31), 1.000471),
    "slow lag": (lambda: structured.lag(3), 4.01323),
    "fast lag": (lambda: structured.lag(7.5), 1.25269),
    "full block": (lambda: structured.satellite(D("full", (2, 2))), 0.0995037),
    "two scalars": (lambda: structured.satellite(mn.append(DELTA, D("other"))), 0.0995037),
    "one used twice": (lambda: structured.satellite(DELTA * I), 0.0995037),
    "column": (lambda: structured.column(structured.inverse_controller()), 1.90058),
    "dead time": (structured.dead_time, 3.38835),
    "from zero": (lambda: integrator(P("theta", 0.5, range=(0, 1))), 3.48799),
    "nominally none": (lambda: integrator(P("theta", 0, range=(0, 1))), np.pi / 1.4),
    "neutral": (
        lambda: mn.feedback(P("k", 0.5, percent=20) * (1 - s) / (1 + s) * mn.delay(1), 1),
        5,
    ),
    "ideal PD": (
        lambda: mn.feedback((0.7 + 0.1 * s) / s * mn.delay(P("t", 1, percent=50)), 1),
        2 * (IDEAL - 1),
    ),
    "digital": (lambda: mn.feedback(0.5 * (1 + 0.4 * DELTA) / (mn.tf("z", 0.1) - 1), 1), 2.5),
}
GAINS = {
    "slow lag": (lambda: structured.lag(3), 1.88352),
    "fast lag": (lambda: structured.lag(7.5), 4.62896),
    "column": (lambda: structured.column(structured.inverse_controller()), 45.074),
    "dead time": (structured.dead_time, 2.1160),
}


def is_unstable(plant):
    poles = ct.ss(plant).poles()
    return (np.abs(poles) - 1 if plant.dt else poles.real).max() > 0


@pytest.mark.parametrize("case", MARGINS)
def test_known_margins_and_the_plants_that_end_them(case):
    make, true = MARGINS[case]
    margin = mn.robust_margin(sys := make())
    assert margin.scale <= true * (1 + 1e-5) and margin.gap < 0.01
    assert margin.upper_scale == pytest.approx(true, rel=1e-4) and margin.met == (true > 1)
    if not margin.loop._model.dynamic_blocks:
        return
    assert is_unstable(mn.ss(sys).at(**margin.worst_parameters))
    for value in (x for x in margin.worst_parameters.values() if isinstance(x, ct.StateSpace)):
        assert not (value.nstates and is_unstable(value))
        gains = np.linalg.norm(
            np.atleast_3d(value(np.exp([1j, 2j]) if sys.dt else [0, 1j], False)), 2, (0, 1)
        )
        assert 0.999 * margin.upper_scale < gains.min() <= gains.max() < margin.upper_scale + 1e-12


@pytest.mark.parametrize("case", GAINS)
def test_known_gains_are_attained(case):
    make, true = GAINS[case]
    found = mn.worst_case_gain(sys := make())
    assert found.lower == pytest.approx(true, rel=1e-4) and found.gap < 0.01
    response = sys.at(**found.worst_parameters)(1j * found.frequency, False)
    assert np.linalg.norm(response, 2) == pytest.approx(found.lower, rel=1e-4)


class Deaf:
    size = np.inf

    def examine(self, block, suspects):
        return False

    def examine_touch(self, block, points):
        pass


@quiet
def is_proved(sys, scale, level=None):
    """By the certificate alone."""
    parsed = parse_own(mn.ss(sys))
    system = uncertain_system(parsed, parsed.model.sides())
    whole = BlockSystem(system if level else system.without_own_signals())
    performance = ([ComplexBlock(sys.ninputs)], lambda: level) if level else ()
    for block, (certificate,) in mu_with_blocks.parts(whole, *performance):
        cover = Cover(block, certificate, Deaf(), float(scale), 0.0)
        for _ in range(60):
            if 0 < cover.open.size < 150 and not cover.is_stuck:
                cover.advance()
        if cover.open.size:
            return False
    return True


@pytest.mark.parametrize("case", MARGINS)
def test_the_certificate_fails_just_past_each_margin(case):
    make, true = MARGINS[case]
    assert is_proved(make(), 0.99 * true) and not is_proved(make(), 1.001 * true)


@pytest.mark.parametrize("case", GAINS)
def test_the_certificate_fails_just_below_each_gain(case):
    make, true = GAINS[case]
    assert is_proved(make(), 1, 1.01 * true) and not is_proved(make(), 1, 0.999 * true)


def test_the_certificate_does_not_take_the_pade_model_for_the_nominal_loop(monkeypatch):
    """At a delay of 2.3 the true loop is unstable, and its first-order model is stable."""
    monkeypatch.setattr("control_multinoise._family.delays.Delayed.order", lambda self: 1)
    assert not is_proved(integrator(P("theta", 2.3, plusminus=0.01)), 1)
    assert is_proved(integrator(P("theta", 2.0, plusminus=0.01)), 1)


def test_mu_for_the_columns_performance():
    loop = mn.feedback(structured.column(structured.inverse_controller()), D("p", (2, 2)))
    margin = mn.robust_margin(loop)
    assert 1 / margin.upper_scale <= 5.7818 <= 1 / margin.scale and margin.gap < 0.01


def test_the_motor_with_a_flexible_inertia():
    found = mn.worst_disk_margins(L := structured.motor())
    assert found[1:] == pytest.approx((1.18, 7.79), rel=0.01)
    gain = mn.worst_case_gain(1 / (1 + L))
    assert gain.lower == pytest.approx(7.52, rel=1e-3) and gain.gap < 0.01


@pytest.mark.parametrize("skew", [0, 1, -0.5])
@pytest.mark.parametrize("size", [1, 2])
def test_disk_margins_without_uncertainty_are_python_controls(size, skew):
    L = mn.ss(np.array([[2, 1], [-0.5, 1]])[:size, :size] / s / (s + 1) / (0.1 * s + 1))
    true = ct.disk_margins(L.nominal, np.geomspace(0.1, 10, 600), skew)
    found = mn.worst_disk_margins(L, skew)
    assert found.attained == pytest.approx(true, rel=1e-3)
    assert all(0.99 * y <= x <= y for x, y in zip(found, true, strict=True))
    assert "phase margin" in str(found) and "continuous time" in str(found)


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([0, 0.1]), st.sampled_from([(1,), (3,), (1, 2), (1, 1, 2)]))
def test_up_to_three_blocks_against_ab13md(seed, dt, sizes):
    rng, k = np.random.default_rng(seed), sum(sizes)
    A = rng.standard_normal((4, 4))
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(4)
    M = ct.ss(A, rng.standard_normal((4, k)), rng.standard_normal((k, 4)), 0)
    M = ct.c2d(M, dt) if dt else M
    blocks = mn.append(*(D(f"d{i}", (size, size)) for i, size in enumerate(sizes)))
    margin = mn.robust_margin(mn.feedback(M, blocks))
    frequencies = np.append(np.geomspace(0.01, 30, 40), margin.frequency)
    responses = M(np.exp(1j * dt * frequencies) if dt else 1j * frequencies, False)
    structure = np.array(sizes), np.full(len(sizes), 2)
    peak = max(ab13md(each, *structure)[0] for each in responses.transpose(2, 0, 1))
    assert margin.scale * peak <= 1 + 1e-6 and margin.gap < 0.01
    assert margin.upper_scale * peak == pytest.approx(1, rel=0.01)


def test_a_block_that_is_not_square_and_one_that_is_repeated():
    row, column = np.array([[1.0, 2, 2]]), np.array([[3.0], [4]])
    wide = mn.feedback(row * D("tall", (3, 2), bound=0.01) * column / (s + 1), 1)
    assert mn.robust_margin(wide).upper_scale == pytest.approx(100 / 15, rel=1e-5)
    # The trace of a full 2-by-2 block reaches 2, and takes a Delta of full rank.
    full, (first, second) = D("full", (2, 2)), np.eye(2)[:, None]
    trace = first * full * first.T + second * full * second.T
    margin = mn.robust_margin(loop := mn.feedback(trace / (s**2 + s + 1), 1))
    assert margin.upper_scale == pytest.approx(0.75**0.5 / 2, rel=1e-4) and margin.scale > 0.4
    assert is_unstable(loop.at(**margin.worst_parameters))


def test_where_mu_is_not_exact_both_ends_hold():
    """Doyle's example for four scalar blocks: mu is 0.87326, and its upper bound 1."""
    g, b = 3 + 3**0.5, 3**0.5 - 1
    a, b, c, d, f = (2 / g) ** 0.5, g**-0.5, g**-0.5, -((b / g) ** 0.5), (1 + 1j) * (g * b) ** -0.5
    U = np.array([[a, 0], [b, b], [c, 1j * c], [d, f]])
    V = np.array([[0, a], [b, -b], [c, -1j * c], [-1j * f, -d]])
    M = U @ V.conj().T
    # A band-pass filter of gain 1 at 1 rad/s, where 1 / s is -j.
    sys = mn.ss(0.01 * s / (s**2 + 0.01 * s + 1) * (M.real - M.imag / (s + 1e-3)))
    margin = mn.robust_margin(mn.feedback(sys, mn.append(*(D(f"d{i}") for i in range(4)))))
    assert 0.9 < margin.scale <= 1.001 and margin.gap > 0.05
    assert 1 / margin.upper_scale == pytest.approx(0.87326, rel=0.02)


def unstable_poles(denominator, *delayed):
    """The winding of ``denominator(s) + sum numerator(s) exp(-theta s)`` around the right half."""
    z = 1j * np.append(0, np.geomspace(1e-3, 1e3, 60000))
    f = np.polyval(denominator, z) + sum(np.polyval(n, z) * np.exp(-t * z) for n, t in delayed)
    phase = np.unwrap(np.angle(f / (z + 1) ** (len(denominator) - 1)))
    return round((phase[0] - phase[-1]) / np.pi)


@settings(max_examples=12)
@given(SEEDS)
def test_both_ends_are_about_the_true_delay(seed):
    rng = np.random.default_rng(seed)
    denominator = np.polymul([1, rng.uniform(0.02, 1), rng.uniform(0.5, 9)], [1, rng.uniform(0, 2)])
    numerator, theta = rng.uniform(-1, 1, 2), rng.uniform(0.1, 5)
    loop = mn.feedback(mn.tf(numerator, denominator) * mn.delay(P("t", theta, percent=20)), 1)
    if unstable_poles(denominator, (numerator, theta)):
        with pytest.raises(mn.UnstableError, match="true delay"):
            mn.robust_margin(loop)
        return
    margin = mn.robust_margin(loop)
    for each in np.linspace(*np.minimum(margin.ranges["t"], 30), 5):
        assert not unstable_poles(denominator, (numerator, each))
    if margin.worst_case is not None:
        beyond = theta + 1.002 * margin.worst_case[0]
        assert margin.gap < 0.01 and unstable_poles(denominator, (numerator, beyond))


def test_a_loop_that_only_a_delay_makes_stable():
    """The example of Abdallah and others (1993), which is stable for delays from 0.1002 on."""
    plant = 1 / (s**2 - 0.1 * s + 2)
    margin = mn.robust_margin(mn.feedback(plant * mn.delay(P("t", 0.5, plusminus=0.1)), 1, 1))
    shortest = margin.worst_parameters["t"]
    assert shortest == pytest.approx(0.10017, rel=1e-3) and margin.gap < 0.01
    counts = [unstable_poles([1, -0.1, 2], ([-1], x * shortest)) for x in (0.99, 1.01)]
    assert counts == [2, 0]


def test_two_delays_and_a_smith_predictor():
    model, controller = 1 / (s + 1), 2 + 2 / s
    predictor = mn.feedback(controller, model * (1 - mn.delay(3)))
    margin = mn.robust_margin(mn.feedback(predictor * model * mn.delay(P("t", 3, percent=10)), 1))

    def count(theta):
        return unstable_poles([1, 2], ([-2], 3), ([2], theta))

    assert margin.gap < 0.01 and not any(map(count, np.linspace(*margin.ranges["t"], 7)))
    assert count(3 + 1.002 * margin.worst_case[0])


def test_a_loop_gain_that_does_not_roll_off():
    k, theta = P("k", 0.5, percent=40), P("theta", 1, percent=50)
    S = 1 / (1 + k * (s + 0.5) / (s + 1) * mn.delay(theta))
    margin = mn.robust_margin(S)  # It is stable while k < 1, whatever the delay.
    assert 2.47 < margin.scale <= 2.5 <= margin.upper_scale < 2.6
    gain = mn.worst_case_gain(S)
    assert gain.lower == pytest.approx(1 / 0.3, rel=1e-3) and gain.gap < 0.01
    for factor in (1, 1.2):
        with pytest.raises(mn.UnstableError, match="does not fall below 1"):
            mn.robust_margin(mn.feedback(factor * (s + 0.5) / (s + 1) * mn.delay(theta), 1))


def test_a_sampled_plant_with_parameters_and_a_block():
    a = P("a", 1, percent=30)
    plant = ct.c2d(mn.ss(-a, a, 1, 0), 0.2)
    margin = mn.robust_margin(mn.feedback(4 * plant * (1 + 0.3 * DELTA), 1))
    z, size = np.exp(1j * np.linspace(0, np.pi, 2001)), margin.upper_scale

    def peak(value):
        L = 4 * (1 - np.exp(-0.2 * value)) / (z - np.exp(-0.2 * value))
        return 0.3 * size * np.abs(L / (1 + L)).max()

    assert max(map(peak, 1 + 0.3 * size * np.linspace(-1, 1, 41))) == pytest.approx(1, rel=1e-4)
    assert margin.gap < 0.01


def test_noise_terms_bounds_by_name_and_an_unstable_box():
    plant = mn.ss(-2, 1, 1, 0, noise=mn.NoiseTerm(A=1, variance=0.25, name="pole"))
    loop = mn.feedback(plant, DELTA)  # Stable while |pole| + |delta| < 2.
    assert mn.robust_margin(loop).upper_scale == pytest.approx(4 / 3, rel=1e-4)
    assert mn.robust_margin(loop, weights={"delta": 4}).upper_scale == pytest.approx(0.5, rel=1e-4)
    assert mn.worst_case_gain(loop, bounds={"pole": 1, "delta": 0.5}).lower == pytest.approx(2)
    with pytest.raises(mn.UnstableError, match="delta = a system") as caught:
        mn.worst_case_gain(loop, bounds=1.5)
    assert is_unstable(loop.at(**caught.value.worst_parameters))


def test_tuning_for_the_margin():
    """For g / (s - 1), T peaks at zero frequency, where the weight is 0.5."""
    g = P("g", 2, range=(1.5, 5))
    tuned = mn.robust_tune(mn.feedback(g * (1 + 0.5 * DELTA) / (s - 1), 1), g, objective="margin")
    assert tuned.values["g"] == pytest.approx(5) and tuned.objective == pytest.approx(1.6, rel=0.01)


def test_a_tuning_from_a_start_that_is_not_robustly_stable():
    g = P("g", 1.2, range=(1.1, 5))
    tuned = mn.robust_tune(mn.feedback(1 / (s - 1) * (1 + 0.5 * DELTA), g), g)
    plants = (1 + 0.5 * np.exp(1j * np.linspace(-1, 1, 201) * np.pi)) / (np.linspace([0], 9j) - 1)
    assert tuned.values["g"] == pytest.approx(5)
    assert tuned.objective == pytest.approx(np.abs(plants / (1 + 5 * plants)).max(), rel=0.003)


@given(SEEDS, st.booleans(), st.integers(1, 4))
def test_an_all_pass_system_takes_any_unitary_value(seed, discrete, size):
    rng = np.random.default_rng(seed)
    value = np.linalg.qr(rng.standard_normal((size, size, 2)) @ [1, 1j])[0]
    S, n = all_pass(value, 0.7, discrete)
    sys = ct.ss(S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:], discrete)
    points = np.exp(2j * np.arctan([0.35, 3])) if discrete else [0.7j, 3j]
    here, elsewhere = sys(points, False).transpose(2, 0, 1)
    assert np.abs(here - value).max() < 1e-3 and not is_unstable(sys)
    assert np.linalg.svd(elsewhere)[1] == pytest.approx(1)


@pytest.mark.parametrize("order", [1, 2, 5, 12])
def test_the_pade_model_and_its_missing_lag(order):
    x, model = np.linspace(0, 40, 4001), ct.tf(*ct.pade(1, order))
    S = pade.matrix(order)
    ours = ct.ss(S[:-1, :-1], S[:-1, -1:], S[-1:, :-1], S[-1:, -1:])
    assert np.abs(ours(1j * x) - model(1j * x)).max() < 1e-9
    missing = pade.missing_lag(order, x)
    assert missing == pytest.approx(x + np.unwrap(np.angle(model(1j * x))), abs=1e-9)
    assert np.diff(missing).min() > -1e-13


def test_the_plots():
    plt.close("all")
    sys = structured.inverse_response(0.31)
    upper, lower, _ = mn.robust_margin(sys).plot().lines[0, 0]
    z = 1j * upper.get_xdata()
    mu = np.abs(sys.nominal(z) * (10 * z + 0.33) / (10 * z / 5.25 + 1))
    assert lower.get_ydata() == pytest.approx(mu, rel=1e-6)
    assert upper.get_ydata() == pytest.approx(np.maximum(mu, 1e-3), rel=0.01)
    gain = mn.worst_case_gain(structured.lag(3))
    nominal, worst, *samples = (line.get_ydata().max() for line in gain.plot().lines[0, 0])
    assert (nominal, worst) == pytest.approx((gain.nominal, gain.lower), rel=1e-3)
    assert max(samples) < worst
    plt.close("all")


@pytest.mark.parametrize("theta", [14, 23.5, 26.7, 30])
def test_an_undamped_mode_behind_a_long_delay(theta):
    """The pole near j moves by -0.01 j exp(-j theta), so it is stable where sin(theta) > 0."""
    loop = mn.feedback(-0.02 / (s**2 + 1) * mn.delay(theta) * (1 + 0.1 * DELTA))
    if np.sin(theta) < 0:
        with pytest.raises(mn.UnstableError, match="true delay"):
            mn.robust_margin(loop)
        return
    z = 1j * np.linspace(0.9, 1.1, 20001)
    peak = np.abs(0.002 / (z**2 + 1 - 0.02 * np.exp(-theta * z))).max()
    margin = mn.robust_margin(loop)
    assert margin.upper_scale == pytest.approx(1 / peak, rel=1e-3) and margin.gap < 0.01


def test_an_ideal_pid_on_a_process_with_dead_time():
    k, theta = P("k", 1, percent=20), P("theta", 1, percent=20)
    margin = mn.robust_margin(
        mn.feedback(1.2 * (1 + 0.4 / s + 0.4 * s) * k / (2 * s + 1) * mn.delay(theta))
    )
    size = 1 + 0.2 * margin.upper_scale
    assert margin.gap < 0.01 and list(margin.worst_parameters.values()) == pytest.approx([size] * 2)
    numerator = np.array([0.48, 1.2, 0.48])
    counts = [unstable_poles([2, 1, 0], (x * numerator, x)) for x in (0.99 * size, 1.01 * size)]
    assert counts == [0, 2]
