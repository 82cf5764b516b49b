"""entrywise_noise, covariance_noise and packet_loss."""

import itertools

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn


def entry_covariance(sys):
    rows = [np.sqrt(term.variance) * np.hstack((term.A, term.B)).ravel() for term in sys.noise]
    return np.transpose(rows) @ rows


def test_entrywise():
    terms = mn.entrywise_noise([[1, 0], [2, 3]], [0, 4])
    assert [term.name for term in terms] == ["A[0,0]", "A[1,0]", "A[1,1]", "B[1,0]"]
    sys = mn.mnss(ref.pendulum(), noise=terms)
    assert_allclose(entry_covariance(sys), np.diag([1, 0, 0, 2, 3, 4]))
    assert mn.entrywise_noise(B_variance=[[0, 2]])[0] == mn.NoiseTerm(None, [[0, 1]], 2, "B[0,1]")


@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans())
def test_covariance_is_reproduced(seed, rank, graded):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-8, 8, 6) if graded else np.ones(6)
    factor = rng.standard_normal((6, rank))
    terms = mn.covariance_noise(factor @ factor.T * np.outer(units, units), 2, 1)
    assert len(terms) == rank
    found = entry_covariance(mn.mnss(ref.pendulum(), noise=terms))
    assert_allclose(found / np.outer(units, units), factor @ factor.T, atol=1e-10)


def test_covariance_edge_cases():
    assert mn.covariance_noise(np.zeros((2, 2)), 1, 1) == []
    assert mn.covariance_noise(4, 1, 0) == [mn.NoiseTerm(1, variance=4)]


@pytest.mark.parametrize(("loss", "independent"), [(0.3, True), ([0.1, 1], True), (0.3, False)])
def test_packet_loss_has_the_exact_moments(loss, independent):
    sys = ref.times(ref.random_system(0, 2, 2, 1, 1, 1), 0.5)
    lossy = mn.packet_loss(sys, loss, independent=independent)
    p = np.broadcast_to(loss, 2)
    mean, second = 0, 0
    for arrived in itertools.product((0, 1), repeat=2) if independent else [(0, 0), (1, 1)]:
        chances = np.where(arrived, 1 - p, p)
        chance = chances.prod() if independent else chances[0]
        for signs in itertools.product((-1, 1), repeat=3):
            plant = sys.perturbed(np.sqrt(0.5) * np.array(signs))
            entries = np.hstack((plant.A, plant.B * arrived)).ravel()
            mean, second = (
                mean + chance / 8 * entries,
                second + chance / 8 * np.outer(entries, entries),
            )
    assert_allclose(np.hstack((lossy.A, lossy.B)).ravel(), mean, atol=1e-14)
    assert_allclose(entry_covariance(lossy), second - np.outer(mean, mean), atol=1e-14)


def test_critical_loss_probability():
    sys = mn.mnss([[1.25, 0, 0], [1, 0.9, 0], [0, 7, 0.6]], [1, 0, 2], np.eye(3), 0, True)
    assert mn.stabilizability_limit(mn.packet_loss(sys, 1 / 1.25**2)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mn.entrywise_noise(), "at least one"),
        (lambda: mn.entrywise_noise(-1), "A_variance must not be negative"),
        (lambda: mn.entrywise_noise(np.eye(2), np.ones(3)), "B_variance must have shape"),
        (lambda: mn.covariance_noise(np.eye(3), 2, 1), r"cov must have shape \(6, 6\)"),
        (lambda: mn.covariance_noise([[1, 2], [2, 1]], 1, 1), "positive semidefinite"),
        (lambda: mn.covariance_noise(1, 1.5, 1), "nstates must be a whole number"),
        (lambda: mn.packet_loss(ref.pendulum(), 1.5), "between 0 and 1"),
        (lambda: mn.packet_loss(mn.mnss(1, 1, dt=0), 0.1), "discrete time"),
        (lambda: mn.packet_loss(mn.mnss(1, 1)), "give the probability"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
