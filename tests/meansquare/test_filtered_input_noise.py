"""One noisy input behind leads: the limit of stabilizability, the regulator, the algorithms."""

import control as ct
import exact
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st

import control_multinoise as mn

s = ct.tf("s")


def limit(plant, lead, dt):
    plant, lead = ct.ss(plant), ct.ss(lead)
    if dt:
        plant, lead = ct.c2d(plant, dt), ct.c2d(lead, dt, "tustin")
    return mn.stabilizability_limit(mn.mnss(plant, noise=mn.NoiseTerm(B=plant.B)) * lead)


@settings(max_examples=25)
@given(
    st.sampled_from([1 / (s + 2), 1 / s, 1 / s**2, 1 / (s**2 + 4)]),
    st.lists(st.sampled_from([0.3, 0.5, 2.0]), max_size=2, unique=True),
    st.sampled_from([0.1, 0.01, 0.001]),
    st.sampled_from([0, 0.05]),
)
def test_only_the_unstable_poles_count(rest, poles, fast, dt):
    """Elia (2005): 1 / (2 * their sum), or in discrete time 1 / (their squared product - 1)."""
    rate = 2 * sum(poles)
    true = 1 / (np.expm1(rate * dt) if dt else rate) if poles else np.inf
    found = limit(rest * ct.tf(1, np.poly(poles)), 10 * (s + 1) / (fast * s + 1), dt)
    assert found == pytest.approx(true, rel=1e-5)


def test_a_pole_just_past_the_boundary_and_noise_inside_the_filter_give_finite_limits():
    assert limit(1 / s / (s - 1e-3), 10 * (s + 1) / (0.1 * s + 1), 0) == pytest.approx(500, 1e-4)
    noisy_filter = mn.mnss(0.5, 0, 1, 1, noise=mn.NoiseTerm(A=1))
    assert mn.stabilizability_limit(mn.mnss(1, 1) * noisy_filter) == pytest.approx(0.75)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("poles", [[0, 1, -1], [0, 0, 1]])
def test_an_unstable_pole_beside_an_integrator_in_any_coordinates(poles, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
    plant = ct.similarity_transform(ct.ss(ct.tf(1, np.poly(poles))), turn)
    sys = mn.mnss(plant, noise=mn.NoiseTerm(B=plant.B))
    assert mn.stabilizability_limit(sys) == pytest.approx(0.5, rel=1e-6)


def behind_leads(poles, count, fast, dt, variance=1.0, *, in_stages=False):
    """A plant with noise on its input, behind `count` leads."""
    plant, stage = ct.ss(ct.tf(1, np.poly(poles).real)), (s + 1) / (fast * s + 1)
    lead = 10 * ct.series(*[ct.ss(stage)] * count) if in_stages else ct.ss(10 * stage**count)
    if dt:
        plant, lead = ct.c2d(plant, dt), ct.c2d(lead, dt, "tustin")
    return mn.mnss(plant, noise=mn.NoiseTerm(B=plant.B, variance=variance)) * lead


@settings(max_examples=25)
@given(
    st.sampled_from([[0, 0, 0, 0], [0, 1], [1, -1], [1j, -1j, 1j, -1j], [0, 0, 0, 1]]),
    st.sampled_from([2, 3]),
    st.sampled_from([0.01, 0.001]),
    st.sampled_from([0, 0.001]),
    st.booleans(),
)
def test_the_limit_behind_several_fast_leads(poles, count, fast, dt, in_stages):
    true = 1 / (np.expm1(2 * dt) if dt else 2) if 1 in poles else np.inf
    found = mn.stabilizability_limit(behind_leads(poles, count, fast, dt, in_stages=in_stages))
    assert found == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_barely_unstable_pole_beside_a_repeated_undamped_mode(dt):
    found = mn.stabilizability_limit(behind_leads([1j, -1j, 1j, -1j, 1e-3], 1, 0.01, dt))
    assert found == pytest.approx(1 / (np.expm1(2e-3 * dt) if dt else 2e-3), rel=1e-6)


@pytest.mark.parametrize(
    ("poles", "dt", "in_stages", "variance", "R"),
    [
        ([0, 0, 0, 0], 0, False, 0.1, 1),
        ([0, 1], 0.001, True, 100, 1e-4),
        ([1, -1], 0, True, 1e-10, 1e8),
    ],
)
def test_the_regulator_behind_three_fast_leads(poles, dt, in_stages, variance, R):
    sys = behind_leads(poles, 3, 0.001, dt, variance, in_stages=in_stages)
    K, S, _ = mn.mlqr(sys, 1, R)
    true_S, true_K = ref.riccati_in_many_digits(sys, K, np.eye(sys.nstates), R, steps=3)
    unit = np.sqrt(true_S.diagonal())
    assert np.abs((S - true_S) / np.outer(unit, unit)).max() < 1e-5
    assert np.abs((K - true_K) / unit).max() < 1e-5 * np.abs(true_K / unit).max()


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("method", ["shared", "auxiliary"])
def test_the_papers_algorithms_behind_fast_leads(method, dt):
    sys = behind_leads([0, 1], 2, 0.001, dt, in_stages=True)
    K, _, _, margin = mn.robust_design(sys, 1, 1, method=method)
    assert margin.bounds[0] > 0
    assert exact.is_stable_on_grid(sys, -margin.bounds, margin.bounds, 5, K)


def test_algorithm_2_reaches_its_closed_form():
    """The auxiliary system moves both integrators to y / 2, so y * 2 * (y / 2 + y / 2) = 1."""
    plant = ct.ss(1 / s**2)
    sys = mn.mnss(plant, noise=mn.NoiseTerm(B=plant.B)) * ct.ss(10 * (s + 1) / (1e-3 * s + 1))
    found = mn.robust_design(sys, 1, 1, method="auxiliary").margin.bounds
    assert found == pytest.approx([0.99 * 0.5**0.5], rel=1e-5)


def test_the_algorithms_take_a_box_where_the_noise_free_problem_is_too_delicate():
    sys = behind_leads([0, 0], 3, 0.001, 0, in_stages=True)
    K = mn.robust_design(sys, 1, 1, method="auxiliary", bounds=0.05).K
    assert exact.is_stable_on_grid(sys, [-0.05], [0.05], 5, K)
    sampled = behind_leads([0, 0, 0, 0], 2, 0.1, 0.001, in_stages=True)
    with pytest.raises(mn.UnstabilizableError, match="Algorithm 2 reaches only"):
        mn.robust_design(sampled, 1, 1, method="auxiliary", bounds=0.05)


@pytest.mark.parametrize(
    ("sys", "advice", "option"),
    [
        (behind_leads([0, 0, 1], 3, 0.1, 0, in_stages=True), "say to 0.2", {"backoff": 0.2}),
        (behind_leads([1, -1], 3, 0.001, 0), 'use method="auto"', {"method": "auto"}),
    ],
)
def test_the_advice_of_algorithm_1_leads_to_a_true_proof(sys, advice, option):
    with pytest.raises(np.linalg.LinAlgError, match=advice):
        mn.robust_design(sys, 1, 1, method="shared")
    K, _, _, margin = mn.robust_design(sys, 1, 1, **{"method": "shared", **option})
    assert margin.bounds[0] > 0
    assert exact.is_stable_on_grid(sys, -margin.bounds, margin.bounds, 5, K)


@pytest.mark.parametrize(
    ("pole", "lead", "variance", "true"),
    [
        (1, (s + 2) / (s / 20 + 1), 0.2, np.inf),
        (1, (s + 1) / (s / 1000 + 1), 0.2, np.inf),
        (1, (10 - s) / (s / 1e4 + 1), 0.05, 9**2 / 20 / 0.05),
        (-1, (1 - s) / (s / 10 + 1), 0.2, 2**2 / 2 / 0.2),
    ],
)
def test_one_term_on_both_the_pole_and_the_input(pole, lead, variance, true):
    """The input -x removes the noise. A zero z > 0 forbids that: (z - pole)**2 / (2 z) is left."""
    plant = mn.ss(pole, 1, 1, 0, noise=mn.NoiseTerm(A=1, B=1, variance=variance))
    sys = plant * ct.ss(lead)
    assert mn.stabilizability_limit(sys) == pytest.approx(true, rel=1e-6)
    K, S, _ = mn.mlqr(sys, 1, 1)
    assert pytest.approx(ref.riccati_in_many_digits(sys, K, np.eye(2), 1, 3)[0], rel=1e-6) == S


def test_a_limit_that_needs_both_vanishing_and_infinite_gains():
    lead_and_lag = (s + 2) / (s / 1000 + 1) / (s / 30 + 1)
    assert limit(1 / s**2 / (s - 2), lead_and_lag, 0) == pytest.approx(1 / 4, rel=1e-6)


@pytest.mark.parametrize("Q", [1e2, 1e9, 1e10])
def test_cheap_inputs_that_duplicate_one_another_share_the_gain_rightly_or_not_at_all(Q):
    B = [[1, 0.3]]
    try:
        K = mn.mlqr(mn.mnss(1.2, B, noise=mn.NoiseTerm(B=B, variance=0.1)), Q, 1e-6)[0]
    except np.linalg.LinAlgError as error:
        assert Q > 1e2 and "accurately" in str(error)
    else:
        assert K[1, 0] == pytest.approx(0.3 * K[0, 0], rel=1e-4)
