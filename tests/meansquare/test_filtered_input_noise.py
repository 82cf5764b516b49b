"""The limit of stabilizability with one noisy input behind a lead, against its closed form."""

import control as ct
import numpy as np
import pytest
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
