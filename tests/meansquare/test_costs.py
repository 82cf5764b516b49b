"""Indefinite and rounded costs, mass matrices, and errors that must name the true cause."""

import control as ct
import numpy as np
import plants
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import control_multinoise as mn

SEEDS, TIMEBASES = st.integers(0, 10**6), st.sampled_from([True, 0])


def test_a_scalar_reward(method):
    X = mn.mdare(0.5, 1, -0.1, 1, method=method)[0]
    assert X[0, 0] == pytest.approx(np.roots([1, 0.85, 0.1]).max(), rel=1e-12)


def test_the_last_reward_with_a_solution():
    """X^2 + (0.75 - q) X - q = 0 has a double root at q = -0.25, and 1 + 2 X - X^2 - q at -1."""
    for solve, edge in (
        (lambda q: mn.mdare(0.5, 1, q, 1), -0.25),
        (lambda q: mn.mcare(1, 1, q), -1),
    ):
        poles = solve(edge * (1 - 1e-8))[1]
        assert min(abs(poles[0]), abs(1 - poles[0])) == pytest.approx(1e-4, rel=0.3)
        for past in (1, 1 + 1e-8, 1.01, 3):
            with pytest.raises(LinAlgError, match=r"no stabilizing solution.*Q must be positive"):
                solve(edge * past)


def test_published_indefinite_problems(method):
    A, B = np.eye(3, k=1) / 10, [[1, 0], [0, 0], [0, 1]]  # DAREX 1.4
    X = mn.mdare(A, B, np.diag([1e5, 1e3, -10]), np.diag([0, 1]), method=method)[0]
    assert_allclose(X, np.diag([1e5, 1e3, 0]), atol=1e-8)
    for e in (1, 1e-3):  # CAREX 2.5
        Q = [[4 * e - 11, 2 * e - 5], [2 * e - 5, 2 * e - 2]]
        X = mn.mcare([[3 - e, 1], [4, 2 - e]], [1, 1], Q, method=method)[0]
        assert_allclose(X, [[2, 1], [1, 1]], rtol=1e-8)


@given(SEEDS, TIMEBASES, st.sampled_from([2, 4, 16]), st.sampled_from([0, 0.5]))
def test_a_cost_that_is_shifted_by_a_storage_function(seed, dt, n, share):
    """Adding the expected change of x'Px to any cost lowers X by P, and leaves the gain."""
    sys = ref.random_system(seed, n, 2, 1, 1, 1, radius=1.1, dt=dt)
    sys = ref.times(sys, share * min(mn.stabilizability_limit(sys), 1))
    K, X, _ = mn.mlqr(sys, 1, 1)
    P = np.random.default_rng(seed).standard_normal((n, n))
    P = (P + P.T) * np.abs(X).max()
    Q, N, R = ref.riccati_blocks(sys, P, np.eye(n), np.eye(2))
    found = mn.mlqr(sys, (Q + Q.T) / 2, (R + R.T) / 2, N.T)
    assert_allclose(found[0], K, atol=1e-6 * np.abs(K).max())
    assert_allclose(found[1], X - P, atol=1e-7 * np.abs(P).max())


def test_noise_can_make_a_negative_R_cost():
    """0 = 1 - 2 X - X^2 / (r + 4 X) for the term below."""
    X = mn.mcare(-1, 1, 1, -0.1, noise=mn.NoiseTerm(B=2))[0]
    assert X[0, 0] == pytest.approx(np.roots([-9, 4.2, -0.1]).max())
    with pytest.raises(LinAlgError, match=r"input block.*R must be positive"):
        mn.mcare(-1, 1, 1, -0.1)


def test_a_reward_does_not_hide_an_unstabilizable_system():
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.mdare(2, 1, -1, 1, noise=mn.NoiseTerm(1, variance=2))
    assert caught.value.limit == pytest.approx(0.5)


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_semidefinite_in_a_short_type(kind):
    A, B, tolerance = [[1, 0.1], [0, 1]], [0, 0.1], 10 * float(np.finfo(kind).eps)
    for gain in (0.3, 0.7, 1.1):
        C = np.array([[1, gain]])
        Q, expected = kind(C).T @ kind(C), ct.dlqr(A, np.c_[B], C.T @ C, 1)[0]
        assert_allclose(mn.mlqr(A, B, Q, 1)[0], expected, rtol=tolerance)
        assert mn.covariance_noise(Q, 1, 1)[0].variance == pytest.approx(1 + gain**2, tolerance)
        assert mn.robust_design(ref.pendulum(), list(Q), 1, bounds=1).margin.met


@pytest.mark.parametrize("dt", [True, 0])
@pytest.mark.parametrize("variance", [0, 1e-6, 1e-2])
@pytest.mark.parametrize("gap", 10.0 ** -np.arange(3, 11))
def test_modes_that_nearly_cancel_are_solved_or_refused_for_accuracy(gap, variance, dt):
    """With Q = BB' and no noise, X is the identity to within the gap; noise adds its variance."""
    pair = scipy.linalg.block_diag([[-gap, 2], [-2, -gap]], [[gap, 2], [-2, gap]])
    for A, B in ((np.diag([-gap, gap]), np.ones((2, 1))), (pair, np.c_[[0, 1, 0, 1]])):
        sys = mn.mnss(
            scipy.linalg.expm(A) if dt else A, B, dt=dt, noise=mn.NoiseTerm(0 * A, B, variance)
        )
        try:
            X = mn.mlqr(sys, B @ B.T, 1)[1]
        except LinAlgError as error:
            assert gap < 1e-4 and "accurately" in str(error)
        else:
            assert np.abs(X).max() < 10
            if not dt and len(A) == 2:
                assert_allclose(X, np.eye(2) * (1 + variance), atol=3 * gap + variance**2 + 1e-5)


def test_a_fast_controller_does_not_make_a_mode_immovable():
    """State feedback can undo a lead whose zeros are stable, so the limit is that of the plant."""
    found = mn.stabilizability_limit(plants.carts() * plants.lead(10, 1e-3))
    assert found == pytest.approx(mn.stabilizability_limit(plants.carts()), rel=1e-6)
    assert ref.stabilizability_slack(ref.times(plants.carts(), 0.8 * found)) > 1e-6
    assert ref.stabilizability_slack(ref.times(plants.carts(), 1.02 * found)) < 1e-6


@given(SEEDS, TIMEBASES)
def test_a_mass_matrix_without_noise_is_python_controls(seed, dt):
    rng = np.random.default_rng(seed)
    E, sys = 2 * np.eye(3) + 0.5 * rng.standard_normal((3, 3)), ref.random_system(seed, 3, 2, dt=dt)
    A, B, Q, R, S = E @ sys.A, E @ sys.B, np.diag([1.0, 2, 3]), np.eye(2), 0.1 * np.eye(3, 2)
    ours, theirs = (mn.mdare, ct.dare) if dt else (mn.mcare, ct.care)
    found, expected = ours(A, B, Q, R, S, E, True, "scipy"), theirs(A, B, Q, R, S, E)
    for k, key in enumerate((np.array, np.poly, np.array)):
        assert_allclose(key(found[k]), key(expected[k]), rtol=1e-5, atol=1e-6)
    X = (mn.mdlyap if dt else mn.mclyap)(A, Q, None, E)
    assert_allclose(A @ X @ A.T - E @ X @ E.T if dt else A @ X @ E.T + E @ X @ A.T, -Q, atol=1e-9)


def test_a_mass_matrix_with_noise():
    E, A, A1 = np.array([[[2, 1], [0, 3]], [[1, 0.5], [-1, 0.2]], [[0, 0.3], [0.6, 0]]])
    B, B1, I = np.c_[[1, 2]], np.c_[[0.2, 0]], np.eye(2)
    X = mn.mdlyap(A, I, E=E, noise=mn.NoiseTerm(A1))
    assert_allclose(A @ X @ A.T - E @ X @ E.T + A1 @ X @ A1.T, -I, atol=1e-12)
    X = mn.mclyap(-A, I, E=E, noise=mn.NoiseTerm(A1), trans=True)
    assert_allclose(-A.T @ X @ E - E.T @ X @ A + A1.T @ X @ A1, -I, atol=1e-12)
    X, _, G = mn.mcare(A, B, I, E=E, noise=mn.NoiseTerm(A1, B1))
    assert_allclose((1 + B1.T @ X @ B1) @ G, B.T @ X @ E + B1.T @ X @ A1)
    change = A.T @ X @ E + E.T @ X @ A + A1.T @ X @ A1
    assert_allclose(change + I, G.T @ (1 + B1.T @ X @ B1) @ G)


def test_defaults_of_care_and_dare():
    for ours, theirs in ((mn.mcare, ct.care), (mn.mdare, ct.dare)):
        expected = theirs(2, 1, 3, 1)[0]
        for options in ({}, {"R": None, "E": None}, {"E": np.eye(1), "stabilizing": True}):
            assert_allclose(ours(2, 1, 3, **options)[0], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mn.mdlyap(0.5, 0.2, 1), "Sylvester.*no meaning"),
        (lambda: mn.mclyap(-1, 1, C=1), "Sylvester.*no meaning"),
        (lambda: mn.mdare(2, 1, 1, 1, stabilizing=False), "anti-stabilizing.*no meaning"),
        (lambda: mn.mcare(np.eye(2), np.eye(2), 1, E=np.ones((2, 2))), "E is singular"),
        (lambda: mn.mclyap(-np.eye(2), 1, E=[[1, 1], [1, 1 + 1e-12]]), "E is too close"),
    ],
)
def test_forms_without_a_meaning(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("bits", [10, 21, 30])
def test_an_ill_conditioned_mass_matrix(bits):
    """These entries are exact, and E X E' less A X A' is E (X - F X F') E'."""
    E, F = np.array([[1, 1], [1, 1 + 2.0**-bits]]), np.array([[0.25, 0.75], [-0.75, 0.5]])
    B, back = np.c_[[1, 2]], 2.0**bits * np.array([[1 + 2.0**-bits, -1], [-1, 1]])
    X, _, G = mn.mdare(E @ F, E @ B, 1, 1, E=E)
    Y, _, K = ct.dare(F, B, np.eye(2), 1)
    assert_allclose(X, back @ Y @ back, rtol=1e-6)
    assert_allclose(G, K, rtol=1e-6)
    if bits < 26:
        assert_allclose(mn.mdlyap(E @ F, E @ E.T, E=E), ct.dlyap(F, np.eye(2)), rtol=1e-5)


def test_a_cheap_input_does_not_magnify_the_error_of_X(method):
    """The expected entry is from policy iteration in 60 digits."""
    A = np.eye(2) + 1e-6 * np.array([[-1, -1], [1, 0]])
    K = mn.mlqr(A, [[-2, 1], [0, -2]], [[9, 3], [3, 1]], 1e-8, method=method)[0]
    assert K[1, 1] == pytest.approx(0.027027, abs=5e-6)
