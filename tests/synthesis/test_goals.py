"""Goals: their proofs, and tuning for them."""

import itertools
import pickle

import control as ct
import numpy as np
import pytest
import specified
from hypothesis import given, settings
from hypothesis import strategies as st

import control_multinoise as mn
from control_multinoise import goals

P, s, z = mn.Parameter, mn.tf("s"), mn.tf("z", 0.1)
K, C = P("k", 1, percent=20), P("c", 1, percent=20)
RESONANCE = 1 / (s**2 + C * s + 1)
SAMPLED = ct.c2d(mn.ss(1 / (s**2 + C * s + K)), 0.5)
INTEGRATOR = K / s
# Each goal as a function of its limit, with the limit at which it is just met.
EDGES = {
    "gain": (lambda x: goals.Gain(RESONANCE, x), 1 / 0.8 / 0.84**0.5),
    "H2": (lambda x: goals.H2Norm(RESONANCE, x), 1.6**-0.5),
    "decay": (lambda x: goals.Poles(RESONANCE, decay=1 / x), 1 / 0.4),
    "damping": (lambda x: goals.Poles(RESONANCE, damping=1 / x), 1 / 0.4),
    "frequency": (lambda x: goals.Poles(1 / (s**2 + s + K), frequency=x), 1.2**0.5),
    "sampled decay": (lambda x: goals.Poles(SAMPLED, decay=1 / x), 1 / 0.4),
    "sampled damping": (lambda x: goals.Poles(SAMPLED, damping=1 / x), 1.2**0.5 / 0.4),
    "sampled frequency": (lambda x: goals.Poles(SAMPLED, frequency=x), 1.2**0.5),
    "overshoot": (
        lambda x: goals.Step(RESONANCE, overshoot=x),
        100 / np.exp(np.pi * 0.4 / 0.84**0.5),
    ),
    "settling": (lambda x: goals.Step(1 / (s + K), settling_time=x), np.log(50) / 0.8),
    "phase": (
        lambda x: goals.DiskMargins(2 / (s - K), phase_deg=100 / x),
        100 / (2 * np.degrees(np.arctan(0.25))),
    ),
    "gain margin": (
        lambda x: goals.DiskMargins(2 / (s - K), gain_db=1 / x),
        1 / (20 * np.log10(2 / 1.2)),
    ),
    "a zero at 0": (lambda x: goals.Gain(1 / (1 + INTEGRATOR), x * s), 1 / 0.8),
    "a roll-off": (lambda x: goals.Gain(INTEGRATOR / (1 + INTEGRATOR), x / s), 1.2),
    "two zeros at 0": (
        lambda x: goals.Gain(1 / (1 + K * (2 * s + 0.4) / s**2), x * s**2),
        1 / 0.32,
    ),
    "a zero at z = 1": (lambda x: goals.Gain(1 / (1 + 0.5 * K / (z - 1)), x * (z - 1)), 2.5),
    "an unstable limit": (lambda x: goals.Gain(K / (s + 1), x * (s - 2) / (s - 1) / (s + 2)), 1.2),
    "two channels": (
        lambda x: goals.Gain(mn.feedback(np.eye(2), np.diag([1, 2]) * INTEGRATOR), x * s),
        1 / 0.8,
    ),
    "a delay": (lambda x: goals.Gain(1 / (1 + 0.1 * INTEGRATOR * mn.delay(1)), x * s), 12.5),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_goal_is_met_just_inside_its_edge_and_refuted_just_outside(name):
    make, edge = EDGES[name]
    met, missed = make(1.005 * edge).check(), make(0.998 * edge).check()
    assert met.met is True and met and missed.met is False and not missed
    assert met.lower == pytest.approx(1 / 1.005, rel=1e-3) and missed.upper < 1.02
    assert "not met" in str(missed) and "not met" not in str(met)


def test_a_limit_with_zeros_on_the_axis():
    S = 1 / (1 + 3 * K * s / (s**2 + 1))
    check = goals.Gain(S, (s**2 + 1) / (s + 1) ** 2).check()
    # The ratio is (s + 1)^2 / (s^2 + 3 k s + 1), which is 1 at both ends and less between.
    assert check.lower == pytest.approx(1) and check.upper < 1.01
    assert goals.Gain(S, (s**2 + 1) / (s**2 + 6 * s + 1)).check().lower == pytest.approx(2.5)


@pytest.mark.parametrize("plant", [K / s / (s + 1), mn.ss([[0, 1], [0, -1]], [0, K], [1, 0], 0)])
@pytest.mark.parametrize("limit", [s / (s + 0.5), ct.tf([1, 0], [1, 0.5]), ct.ss(-0.5, 1, -0.5, 1)])
def test_an_integrator_in_the_plant_in_any_spelling(plant, limit):
    lead, w = (2 * s + 1) / (0.1 * s + 1), 1j * np.geomspace(1e-4, 1e3, 20001)
    true = max(np.abs((w + 0.5) / (w + k * lead(w) / (w + 1))).max() for k in K.range)
    check = goals.Gain(mn.feedback(1, lead * plant), limit).check()
    assert check.lower == pytest.approx(true, rel=1e-5) and check.upper < 1.01 * true


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.2]))
def test_no_pole_of_a_grid_beats_the_proved_region(seed, dt):
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.5, 2, 3)
    sys = mn.ss(mn.feedback(0.2 * K * c / (s + a) / (s**2 + C * b * s + 1), 1))
    sys = ct.c2d(sys, dt) if dt else sys
    check = goals.Poles(sys, decay=0.1, damping=0.3, frequency=2).check()
    grid = itertools.product(np.linspace(0.8, 1.2, 7), repeat=2)
    poles = np.concatenate([sys.at(k=k, c=c).poles() for k, c in grid])
    poles = np.log(poles) / dt if dt else poles
    true = np.max([-0.1 / poles.real, -0.3 * np.abs(poles) / poles.real, np.abs(poles) / 2])
    assert true <= check.upper < 1.011 * check.lower and check.lower == pytest.approx(
        true, rel=0.01
    )


def test_an_unstable_plant_meets_no_goal():
    check = goals.Gain(1 / (s + P("a", 1, percent=150)), 100).check()
    assert check.met is False and check.worst_parameters["a"] <= 0 and "unstable" in str(check)


def test_goals_and_checks_pickle():
    for goal in (make(edge) for make, edge in (EDGES["a zero at 0"], EDGES["damping"])):
        stored = pickle.dumps((goal, check := goal.check()), protocol=0)
        assert list(map(str, pickle.loads(stored))) == [str(goal), str(check)]
        assert b"multinoise._" not in stored


@pytest.mark.parametrize("name", specified.TUNINGS)
def test_tunings_end_near_the_best_known_value(name):
    make, best = specified.TUNINGS[name]
    soft, tunable, hard = make()
    tuned = mn.robust_tune(soft, tunable, require=hard)
    assert 0.999 * best < tuned.attained <= tuned.objective < 1.03 * best
    assert tuned.checks[-1].met and len(tuned.checks) == len(soft) + 1
    assert "(hard)" in str(tuned) and str(pickle.loads(pickle.dumps(tuned))) == str(tuned)
    if "PID" not in name:
        w, (kp, ki) = 1j * np.geomspace(0.01, 10, 2000), tuned.values.values()
        assert (
            np.abs(1 / (1 + (1.2 if "20" in name else 1) * (kp + ki / w) / (w + 1) ** 3)).max()
            <= 1.4
        )


G = P("g", 1, range=(0.1, 30))


def test_loops_in_two_time_bases_share_a_tunable_parameter():
    """The pole 1 - 0.1 g k must be within exp(-1) of zero, so g is at most 11.399."""
    analog, digital = mn.feedback(1 / s, G * K), mn.feedback(0.1 * G * K / (z - 1), 1)
    tuned = mn.robust_tune(goals.Gain(analog, 1), G, require=goals.Poles(digital, decay=10))
    assert 0.99 * 11.399 < tuned.values["g"] < 11.399
    assert "continuous time" in str(tuned) and "dt = 0.1" in str(tuned)


@pytest.mark.parametrize(
    ("objective", "value"), [("hinf", 1 / 4), ("h2", 8**-0.5), ("decay", 4), ("margin", 21)]
)
def test_require_beside_a_named_objective(objective, value):
    """The pole is -(g + e), with |e| <= 0.2. Its size is at most 4.4, so g is 4.2."""
    loop = mn.ss(-G - P("e", 0, plusminus=0.2), 1, 1, 0)
    tuned = mn.robust_tune(loop, G, objective=objective, require=[goals.Poles(loop, frequency=4.4)])
    assert tuned.objective == pytest.approx(value, rel=0.015) and tuned.checks[0].met


def test_a_hard_limit_on_the_overshoot_holds():
    """With g / s / (s + c), a damping ratio of 0.591 at c = 0.8 gives 10%."""
    T = mn.feedback(G / s / (s + C), 1)
    tuned = mn.robust_tune(goals.Gain(1 - T, 10 * s), G, require=goals.Step(T, overshoot=10))
    assert 0.99 < tuned.values["g"] / (0.4 / 0.59116) ** 2 <= 1


def test_an_impossible_goal_says_which_by_how_much_and_where():
    T = mn.feedback(G / s / (s + C), 1)  # No gain takes a pair of poles past -c / 2.
    with pytest.raises(
        mn.UnstabilizableError,
        match=r"goal 2 asks for decay rate >= 0.5, but one plant has 0.4, which is 20.0% off",
    ) as caught:
        mn.robust_tune([goals.Gain(T, 2)], G, require=[goals.Poles(T, decay=0.5)])
    error = pickle.loads(pickle.dumps(caught.value))
    assert f"g = {error.values['g']:.6g}" in str(error) and error.checks[1].met is False


def test_goals_with_a_delay_and_neglected_dynamics():
    plant = mn.delay(1) / (s + 1) * (1 + 0.2 * mn.UncertainDynamics("d"))
    S = 1 / (1 + P("ki", 0.1, range=(0, 1)) / s * plant)
    tuned = mn.robust_tune([goals.Gain(S, 10 * s)], "ki", require=[goals.Gain(S, 1.6)])
    w = 1j * np.geomspace(0.01, 10, 4000)
    L = tuned.values["ki"] / w * np.exp(-w) / (w + 1)
    assert 1.59 < (1 / (np.abs(1 + L) - 0.2 * np.abs(L))).max() <= 1.6


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: goals.Poles(RESONANCE), "at least one of"),
        (lambda: goals.Poles(RESONANCE, damping=1), "between 0 and 1"),
        (lambda: goals.Gain(RESONANCE, -1), "positive"),
        (lambda: goals.Gain(RESONANCE, K / s), "known transfer function"),
        (lambda: goals.Gain(SAMPLED, 1 / s), "timebases"),
        (lambda: goals.Step(s * RESONANCE, overshoot=5).check(), "final value"),
        (lambda: goals.H2Norm(1 - RESONANCE, 1).check(), "feedthrough"),
        (lambda: goals.Poles(RESONANCE * mn.UncertainDynamics("d"), decay=1), "uncertain dynamics"),
        (lambda: mn.robust_tune([RESONANCE], "c"), "must hold goals"),
        (
            lambda: mn.robust_tune([goals.Gain(RESONANCE, 1)], "c", objective="h2"),
            "leave out objective",
        ),
    ],
)
def test_slips(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_limit_that_no_plant_can_meet_and_the_advice_for_it():
    with pytest.raises(ValueError, match=r"zero at s = 0.*s \+ 0.001"):
        goals.Gain(RESONANCE, s)
    assert goals.Gain(RESONANCE, s + 0.001).check().lower == pytest.approx(1000)
    with pytest.raises(ValueError, match=r"falls faster.*\(s / w \+ 1\)\*\*2"):
        goals.Gain(K / (s + 1), 10 / s**2)
    check = goals.Gain(K / (s + 1), 10 / s**2 * (s / 1e4 + 1) ** 2).check()
    assert check.lower == pytest.approx(0.12 * 1e4 / 2, rel=1e-3)


@pytest.mark.parametrize(
    "loop",
    [
        K / (s + 1e-4) / (s / 1e6 + 1),
        K / (s + 0.01) / (s / 1e8 + 1),
        K / (s + 1e-9),
        K / (s + P("leak", 0, range=(0, 1e-4))) / (s / 1e6 + 1),
        K * 1e5 / (s + 1e-4),
    ],
)
def test_a_leaky_integrator_gives_no_zero(loop):
    with pytest.raises(ValueError, match="zero at s = 0"):
        goals.Gain(1 / (1 + loop), 2 * s)
    with pytest.raises(ValueError, match="zero at s = 0"):
        goals.Gain(1 / (1 + loop) / (1 + 1 / s), 2 * s**2)


@pytest.mark.parametrize("power", [1, 2, 4])
def test_a_repeated_zero_of_a_limit(power):
    S = 1 / (1 + 0.1 * K / (z - 1))
    check = goals.Gain(S**power, (15 * (z - 1)) ** power).check(time_limit=2)
    assert check.lower == pytest.approx(1.2**-power, rel=1e-4)


def test_an_integrator_that_a_realization_has_rounded():
    control = ct.ss(ct.tf([3, 2, 1], [0.01, 1, 0]))
    check = goals.Gain(mn.feedback(mn.ss(K * RESONANCE), control), 2 * s).check()
    assert check.lower == pytest.approx(0.5)  # At s = 0 it is s over the integral gain.


def test_a_limit_that_levels_off_near_one_is_taken_as_typed():
    check = goals.Gain(0.5 * K / (z - 0.5), 1 / (z - 0.999999) * (z - 0.999998)).check()
    assert check.lower == pytest.approx(1.2, rel=1e-3)
    assert goals.Gain(K / z, z - 0.999999).check().lower == pytest.approx(1.2e6)


def test_a_weight_with_an_integrator_is_named():
    assert "A pole at s = 0 cancels" in str(goals.Gain(1 / (1 + INTEGRATOR) / s, 2).check())


def test_hard_goals_alone():
    """No gain takes a pair of poles past -c / 2."""
    tuned = mn.robust_tune([], G, require=goals.Poles(mn.feedback(G / s / (s + C), 1), decay=0.3))
    assert tuned.checks[0].met and tuned.objective == pytest.approx(0.75, rel=0.011)


def test_the_advice_for_no_overshoot():
    lag = P("gain", 2, range=(1, 3)) / (C * s + 1)
    with pytest.raises(ValueError, match=r"overshoot=0\.5"):
        goals.Step(lag, overshoot=0)
    assert goals.Step(lag, overshoot=0.5, settling_time=1.02 * 1.2 * np.log(50)).check().met


def test_a_check_says_if_stability_itself_is_undecided():
    """The range ends exactly on the stability boundary."""
    loop = mn.feedback(mn.Parameter("k", 2, percent=50) * mn.Parameter("kp", 1, range=(0, 4)) / s)
    check = mn.goals.Gain(loop, 2).check()
    assert check.met is None and "whether every plant is stable" in str(check)
