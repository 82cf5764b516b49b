"""mdlyap and mclyap, and the questions about mean-square stability."""

import functools

import control as ct
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn

BOTH = pytest.mark.parametrize("dt", [True, 0])
SEEDS = st.integers(0, 10**6)
# Both sides of the sizes where the Kronecker solve ends and sparse terms begin.
SIZES = [1, 2, 5, 13, 14, 15, 22]


def solver(dt):
    return mn.mdlyap if dt else mn.mclyap


def rate(sys):
    return (mn.mean_square_radius if sys.dt else mn.mean_square_abscissa)(sys)


def open_loop(A, *directions, dt=True):
    return mn.mnss(A, np.zeros((len(A), 1)), dt=dt, noise=[mn.NoiseTerm(G) for G in directions])


def rotation(n, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]


@functools.cache
def near_the_limit(n, dt):
    sys = ref.random_system(n, n, on_A=2, dt=dt)
    return ref.times(sys, 0.9 * ref.stability_limit(sys))


@BOTH
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("trans", [False, True])
def test_matches_kronecker(dt, n, trans, method):
    sys = near_the_limit(n, dt)
    Q = np.random.default_rng(0).standard_normal((n, n))
    Q += Q.T
    X, expected = solver(dt)(sys, Q, trans=trans, method=method), ref.lyapunov(sys, Q, trans=trans)
    assert_allclose(X, expected, atol=1e-12 * np.abs(expected).max())


@BOTH
def test_without_noise_is_python_controls(dt, method):
    A = ref.random_system(0, 20, dt=dt).A
    expected = (ct.dlyap if dt else ct.lyap)(A, np.eye(20))
    assert_allclose(solver(dt)(A, 1, method=method), expected, atol=1e-12)


@pytest.mark.parametrize("trans", [False, True])
def test_every_input_term_counts(trans):
    sys = ref.times(ref.random_system(1, 3, 2, on_A=0, on_B=3, radius=0.5), 0.2)
    K = np.array([[0.2, 0, 0.1], [0, -0.3, 0.2]])
    X = mn.mdlyap(sys.closed_loop(K), 1, trans=trans)
    assert_allclose(X, ref.lyapunov(sys, np.eye(3), K, trans), rtol=1e-11)


def test_scaling_that_defeats_dlyap(method):
    X = mn.mdlyap([[0.5, 4e5], [-3e-7, 0.8]], np.diag([1e12, 1]), method=method)
    assert X[1, 1] == pytest.approx(2.47421, abs=1e-5)


@given(SEEDS, st.sampled_from([2, 4, 16]), st.sampled_from([True, 0]), st.booleans())
def test_units_do_not_matter(seed, n, dt, triangular):
    sys = ref.random_system(seed, n, on_A=2, dt=dt)
    if triangular:
        A = np.triu(sys.A, 1) + np.diag(np.linspace(0.1, 0.7, n) - (not dt))
        sys = open_loop(A, *(np.triu(term.A) for term in sys.noise), dt=dt)
    limit = ref.stability_limit(sys)
    sys = ref.times(sys, limit / 2)
    units = 10 ** np.random.default_rng(seed).uniform(-8, 8, n)
    scaled = ref.transformed(sys, np.diag(units))
    expected = ref.lyapunov(sys, np.eye(n))
    X = solver(dt)(scaled, np.diag(units**2)) / np.outer(units, units)
    assert_allclose(X, expected, atol=1e-10 * expected.max())
    assert mn.stability_limit(scaled) == pytest.approx(2, rel=1e-8)
    assert rate(scaled) == pytest.approx(ref.moment_rate(sys), rel=1e-8)


def test_poles_near_minus_one(method):
    T = rotation(20)
    poles = -np.linspace(0.99, 0.999999, 20)
    X = mn.mdlyap(T @ np.diag(poles) @ T.T, 1, method=method)
    assert_allclose(T.T @ X @ T, np.diag(1 / (1 - poles**2)), atol=1e-3)  # Of entries up to 5e5.


@pytest.mark.parametrize("Q", [0, [[0, 1], [1, 0]], [[1, 0], [0, 0]], -1])
def test_singular_and_indefinite_right_sides(Q):
    sys = open_loop(np.diag([0.5, 0.2]), np.diag([0.3, 0.1]))
    full = Q * np.eye(2) if np.isscalar(Q) else Q
    assert_allclose(mn.mdlyap(sys, Q), ref.lyapunov(sys, full), atol=1e-14)


def test_unstable_is_an_error_with_the_radius():
    with pytest.raises(mn.UnstableError, match="radius is 2"):
        mn.mdlyap(2, 1)
    with pytest.raises(mn.UnstableError, match=r"mean-square radius is 1\.06"):
        mn.mdlyap(0.9, 1, noise=mn.NoiseTerm(1, variance=0.25))
    with pytest.raises(mn.UnstableError, match=r"mean-square abscissa is 1 "):
        mn.mclyap(-1, 1, noise=mn.NoiseTerm(1, variance=3))
    with pytest.raises(mn.UnstableError, match="even without noise"):
        mn.stability_limit(ref.pendulum())


@given(SEEDS, st.sampled_from(SIZES), st.sampled_from([True, 0]), st.floats(0.3, 1.3))
def test_rate_and_verdict_match_kronecker(seed, n, dt, radius):
    sys = ref.times(ref.random_system(seed, n, on_A=2, radius=radius, dt=dt), 0.1)
    expected = ref.moment_rate(sys)
    assert rate(sys) == pytest.approx(expected, rel=1e-9, abs=1e-11)
    assert mn.is_mean_square_stable(sys) is bool(expected < (1 if dt else 0))


def assert_limit(sys, limit, distance=1e-6):
    assert mn.stability_limit(sys) == pytest.approx(limit, rel=distance / 10)
    assert mn.is_mean_square_stable(ref.times(sys, limit * (1 - distance)))
    assert not mn.is_mean_square_stable(ref.times(sys, limit * (1 + distance)))


@BOTH
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("radius", [0.8, 1 - 1e-4])
def test_verdict_at_the_limit(dt, n, radius):
    sys = ref.random_system(n, n, on_A=2, radius=radius, dt=dt)
    assert_limit(sys, ref.stability_limit(sys))


@pytest.mark.parametrize("n", [40, 41, 70])
def test_verdict_at_the_limit_of_large_systems(n):
    # With orthogonal matrices the identity is the critical eigenvector.
    sys = ref.transformed(
        open_loop(0.6 * rotation(n, 1), rotation(n, 2), rotation(n, 3)),
        np.eye(n) + 0.3 * rotation(n, 4),
    )
    assert_limit(sys, 0.32)


@pytest.mark.parametrize("masses", [2, 8])
@pytest.mark.parametrize("dt", [0, 1e-3])
def test_lightly_damped_and_fast_sampled(masses, dt):
    sys = ref.spring_chain(masses, 0.01, 2, dt)
    assert_limit(sys, ref.stability_limit(sys))
    assert rate(sys) - bool(dt) == pytest.approx(ref.moment_rate(sys) - bool(dt), rel=1e-6)


@pytest.mark.parametrize("n", [2, 3, 6, 30])
@pytest.mark.parametrize("pole", [0, 0.5, 1 - 1e-4])
def test_jordan_block(n, pole):
    sys = open_loop(pole * np.eye(n) + np.eye(n, k=1), np.eye(n))
    assert_limit(sys, 1 - pole**2)
    assert mn.mean_square_radius(sys) == pytest.approx(pole**2 + 1)


def test_hidden_jordan_block():
    sys = open_loop(np.array([[1, -0.25], [1, 0]]), np.eye(2))  # A double pole at 0.5.
    assert_limit(sys, 0.75)
    assert mn.mean_square_radius(sys) == pytest.approx(1.25, rel=1e-7)


@pytest.mark.parametrize("n", [4, 18])
def test_hidden_reducible_operator(n):
    rng = np.random.default_rng(n)
    poles, gains = np.linspace(-0.8, 0.7, n), np.linspace(0.2, 1, n)
    A, G = (np.diag(d) + 0.1 * np.triu(rng.standard_normal((n, n)), 1) for d in (poles, gains))
    assert_limit(ref.transformed(open_loop(A, G), rotation(n)), ((1 - poles**2) / gains**2).min())


@pytest.mark.parametrize("n", [3, 20, 50])
def test_periodic_operator(n):
    gains = np.random.default_rng(0).uniform(0.5, 2, n)
    sys = open_loop(np.zeros((n, n)), np.roll(np.diag(gains), 1, axis=0))
    assert_limit(sys, np.prod(gains) ** (-2 / n))


@pytest.mark.parametrize(
    "direction",
    [[[0, 1], [0, 0]], [[1, 1], [-1, -1]], np.zeros((2, 2)), np.eye(30, k=1)]
    + [rotation(n) @ np.eye(n, k=1) @ rotation(n).T for n in (3, 5, 16)],
)
def test_nilpotent_noise_has_no_limit(direction):
    sys = open_loop(0.5 * np.eye(len(direction)), direction)
    assert mn.stability_limit(sys) == np.inf
    assert mn.is_mean_square_stable(sys)


def test_no_noise_has_no_limit():
    assert mn.stability_limit(0.5) == np.inf
    assert mn.stability_limit(0.5, noise=mn.NoiseTerm(1, variance=0)) == np.inf
    assert mn.mean_square_radius([[0, 0.5], [-0.5, 0]]) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("A", "dt"),
    [(1, True), (rotation(4), True), (rotation(20), True), (0, 0), ([[0, 1], [-1, 0]], 0)],
)
def test_marginal_is_not_stable(A, dt):
    assert not mn.is_mean_square_stable(A, dt=dt)


def test_exactly_at_the_limit_is_not_stable():
    assert not mn.is_mean_square_stable(open_loop(0.6 * rotation(3), 0.8 * rotation(3, 1)))


@pytest.mark.parametrize("trans", [False, True])
def test_sparse_and_dense_terms_together(trans):
    n = 16
    rng = np.random.default_rng(0)
    directions = [rng.standard_normal((n, n)) / 4, np.eye(n), np.zeros((n, n))]
    directions += [rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.03) for _ in range(20)]
    sys = open_loop(ref.random_system(0, n).A, *directions)
    limit = ref.stability_limit(sys)
    assert_limit(sys, limit)
    sys = ref.times(sys, limit / 2)
    assert_allclose(
        mn.mdlyap(sys, 1, trans=trans), ref.lyapunov(sys, np.eye(n), trans=trans), atol=1e-11
    )


def test_stiff_continuous_system(method):
    poles = -np.logspace(-3, 4, 20)
    T = rotation(20)
    sys = open_loop(T @ np.diag(poles) @ T.T, 0.01 * np.eye(20), dt=0)
    expected = T @ np.diag(-1 / (2 * poles + 1e-4)) @ T.T
    assert scipy.linalg.norm(mn.mclyap(sys, 1, method=method) - expected) < 1e-8 * expected.max()


@given(SEEDS, st.integers(2, 6), st.sampled_from([True, 0]), st.booleans())
def test_states_that_nothing_excites(seed, n, dt, trans):
    rng = np.random.default_rng(seed)
    A = np.tril(rng.uniform(-0.8, 0.8, (n, n))).round(1) - (not dt) * np.eye(n)
    sys, Q = open_loop(A, np.diag(rng.choice([0, 0.1], n)), dt=dt), np.diag(rng.integers(2, size=n))
    expected = ref.lyapunov(sys, Q, trans=trans)
    assert_allclose(solver(dt)(sys, Q, trans=trans), expected, atol=1e-12 * expected.max())


def test_a_state_whose_excitations_cancel():
    A = [[0.3, 0, 0], [0, 0.3, 0], [0.7, -0.1, 0.6]]
    b = np.array([0.1, 0.7, 0])
    assert_allclose(mn.mdlyap(A, np.outer(b, b)), np.outer(b, b) / 0.91, atol=1e-15)


def test_very_large_limit_is_finite():
    A = 0.5 * np.eye(5) + 0.01 * (np.eye(5, k=1) + np.eye(5, k=-1))
    gain = sum(np.linalg.matrix_power(A, k)[0, -1] ** 2 for k in range(200))
    assert_limit(open_loop(A, np.eye(5, k=-4)), 1 / gain)


def test_magnitudes_past_floating_point_are_errors():
    with pytest.raises(ValueError, match="change the units"):
        mn.is_mean_square_stable(np.eye(2) / 2, noise=mn.NoiseTerm(np.ones((2, 2)), variance=1e200))
    with pytest.raises(ValueError, match="overflows"):
        mn.mdlyap(0.9, 1e308)
