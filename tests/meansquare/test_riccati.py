"""mlqr, mdare, mcare and stabilizability_limit."""

import subprocess
import sys as python

import control as ct
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import control_multinoise as mn

BOTH = pytest.mark.parametrize("dt", [True, 0])
SEEDS = st.integers(0, 10**6)


def plant(seed, n, m, dt=True, radius=1.05):
    return ref.random_system(seed, n, m, on_A=2, on_B=1, joint=1, radius=radius, dt=dt)


def assert_solves(sys, Q, R, N=None, method=None, residual=1e-12):
    K, S, E = mn.mlqr(sys, Q, R, N, method=method)
    size, gain = ref.riccati_residual(sys, S, Q, R, N)
    assert size <= residual
    assert_allclose(K, gain, atol=1e-7 * np.abs(gain).max())
    assert_allclose(np.poly(E), np.poly(sys.A - sys.B @ K), rtol=1e-7, atol=1e-7)
    if sys.nstates <= 20:
        assert ref.is_stable(sys, K)
    else:
        assert np.linalg.eigvalsh(S)[0] > 0  # With a definite weight, that proves stability.
    return K, S


def assert_verdicts(sys, limit, distance, method=None):
    Q, R = np.eye(sys.nstates), np.eye(sys.ninputs)
    assert_solves(ref.times(sys, limit * (1 - distance)), Q, R, method=method, residual=1e-11)
    with pytest.raises(mn.UnstabilizableError, match="noise is too strong") as caught:
        mn.mlqr(ref.times(sys, limit * (1 + distance)), Q, R, method=method)
    assert caught.value.limit == pytest.approx(1 / (1 + distance), abs=distance / 10)


def test_pendulum(method):
    K, _, E = mn.mlqr(ref.pendulum().nominal, np.eye(2), 1, method=method)
    assert_allclose(K, [[9.139465, 4.153018]], atol=1e-6)
    assert E.dtype == np.complex128
    K, S, _ = mn.mlqr(ref.pendulum(25), np.eye(2), 1, method=method)
    assert_allclose(K, [[48.070740, 11.830656]], atol=1e-6)
    assert_allclose(S, [[19547.4817, 1702.2737], [1702.2737, 283.6186]], atol=1e-4)
    noise = [mn.NoiseTerm(ref.MASS, variance=4), mn.NoiseTerm(B=ref.PENDULUM_B, variance=0.04)]
    K, _, _ = mn.mlqr(ref.pendulum(25), np.eye(2), 1, noise=noise, method=method)
    assert_allclose(K, [[19.525869, 6.652310]], atol=1e-6)


def test_pendulum_limit(method):
    assert mn.stabilizability_limit(ref.pendulum()) == pytest.approx(100, rel=1e-9)
    assert_verdicts(ref.pendulum(), 100, 1e-6, method)
    with pytest.raises(mn.UnstabilizableError):
        mn.mlqr(ref.pendulum(100), 1, 1, method=method)


@BOTH
def test_without_noise_is_python_controls(dt, method):
    sys = plant(0, 6, 2, dt).nominal
    Q, R, N = np.eye(6), np.diag([1.0, 2]), 0.1 * np.ones((6, 2))
    for ours, theirs in zip(
        mn.mlqr(sys, Q, R, N, method=method)[:2], ct.lqr(sys, Q, R, N, method="scipy"), strict=False
    ):
        assert_allclose(ours, theirs, atol=1e-9)
    X, L, G = (mn.mdare if dt else mn.mcare)(sys.A, sys.B, Q, R, N, method=method)
    expected = (ct.dare if dt else ct.care)(sys.A, sys.B, Q, R, N, np.eye(6), method="scipy")
    assert_allclose(X, expected[0], atol=1e-9)
    assert_allclose(np.poly(L), np.poly(expected[1]), atol=1e-5)
    assert_allclose(G, expected[2], atol=1e-9)


@BOTH
@pytest.mark.parametrize("n", [3, 16])
def test_integral_action(dt, n):
    sys = ref.times(plant(1, n, 2, dt, radius=0.5), 0.01)
    C = np.eye(n)[:1]
    K = mn.mlqr(sys.nominal, np.eye(n + 1), 1, integral_action=C)[0]
    expected = ct.lqr(sys.nominal, np.eye(n + 1), np.eye(2), integral_action=C)[0]
    assert_allclose(K, expected, atol=1e-8)

    sys = mn.mnss(sys, noise=[*sys.noise, mn.NoiseTerm(np.eye(n), variance=0.01)])
    A = np.block([[sys.A, np.zeros((n, 1))], [C, np.full((1, 1), float(dt))]])
    grow = ((0, 1), (0, 0))
    noise = [mn.NoiseTerm(np.pad(t.A, (0, 1)), np.pad(t.B, grow), t.variance) for t in sys.noise]
    augmented = mn.mnss(A, np.pad(sys.B, grow), dt=dt, noise=noise)
    S = mn.mlqr(sys, 1, 1, integral_action=C)[1]
    assert ref.riccati_residual(augmented, S, np.eye(n + 1), np.eye(2))[0] < 1e-12


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_matches_the_semidefinite_program(dt, seed):
    sys = plant(seed, 4, 2, dt)
    limit = mn.stabilizability_limit(sys)
    assert ref.stabilizability_slack(ref.times(sys, limit * 0.9999)) > 1e-8
    assert ref.stabilizability_slack(ref.times(sys, limit * 1.0001)) < 1e-9
    sys = ref.times(sys, limit / 2)
    Q, R, N = np.eye(4), np.eye(2), 0.2 * np.ones((4, 2))
    S = mn.mlqr(sys, Q, R, N)[1]
    assert_allclose(S, ref.riccati_by_sdp(sys, Q, R, N), atol=1e-5 * S.max())


@given(
    SEEDS,
    st.sampled_from([(1, 1), (2, 5), (3, 1), (6, 2), (13, 3), (14, 3), (15, 4)]),
    st.sampled_from([True, 0]),
    st.sampled_from([0.1, 0.9, 0.999]),
)
def test_random_plants(seed, size, dt, share):
    sys = plant(seed, *size, dt)
    limit = mn.stabilizability_limit(sys)
    if size == (2, 5) and not dt:
        limit = min(limit, 0.5)  # Beyond, spare inputs take gains too large to be well scaled.
    assert_solves(ref.times(sys, share * min(limit, 100)), np.eye(size[0]), np.eye(size[1]))


@BOTH
@pytest.mark.parametrize(("n", "m"), [(2, 1), (3, 4), (13, 3), (14, 3), (40, 10), (41, 10)])
def test_verdict_at_the_limit(dt, n, m, method):
    sys = plant(n, n, m, dt)
    assert_verdicts(sys, mn.stabilizability_limit(sys), 1e-6 if n < 20 else 1e-4, method)


@pytest.mark.parametrize(
    ("a", "b", "va", "vb"), [(1.2, 1, 0.3, 0.5), (0.5, 2, 1, 0), (3, 0.1, 0, 1), (-1.0001, 1, 1, 9)]
)
def test_uncertainty_threshold(a, b, va, vb, method):
    """Athans, Ku and Gershwin: stabilizable while a^2 + va - a^2 b^2 / (b^2 + vb) < 1."""
    roots = np.roots([va * vb, va * b**2 + (a**2 - 1) * vb, -(b**2)])
    sys = mn.mnss(a, b, noise=[mn.NoiseTerm(1, variance=va), mn.NoiseTerm(B=1, variance=vb)])
    assert mn.stabilizability_limit(sys) == pytest.approx(roots.max(), rel=1e-8)
    assert_verdicts(sys, roots.max(), 1e-6, method)


def lossy(p):
    b = np.array([1, 0, 2])
    A = [[1.25, 0, 0], [1, 0.9, 0], [0, 7, 0.6]]
    return mn.mnss(A, p * b, noise=mn.NoiseTerm(B=b, variance=p * (1 - p)))


def test_packet_loss(method):
    assert mn.stabilizability_limit(lossy(0.365)) == pytest.approx(1.0218723, abs=1e-7)
    assert mn.stabilizability_limit(lossy(0.355)) == pytest.approx(0.9784668, abs=1e-7)
    assert_solves(lossy(0.365), np.eye(3), np.eye(1), method=method)
    assert_verdicts(lossy(0.36), 1, 1e-6, method)


@pytest.mark.parametrize(
    "poles",
    [[1.5, 1.5], [1.2, 1.2, 1.2], [2, 1, 0.5], [1.0001, 0.9999, 1.0002], [1.1] + [0.5] * 19],
    ids=str,
)
def test_input_noise_limit_is_set_by_the_unstable_poles(poles, method):
    """With one input, the limit is 1 / (product of the unstable poles squared - 1) (Elia, 2005)."""
    n = len(poles)
    A = np.diag(poles) + min(abs(poles[0] - 1), 0.3) * np.eye(n, k=-1)
    b = np.eye(n)[0]
    sys = mn.mnss(A, b, noise=mn.NoiseTerm(B=b))
    limit = 1 / (np.prod(np.maximum(poles, 1)) ** 2 - 1)
    assert mn.stabilizability_limit(sys) == pytest.approx(limit, rel=1e-7)
    assert_verdicts(sys, limit, 1e-6 if n < 20 else 1e-4, method)


@pytest.mark.parametrize("coupling", [0, 1e-3, 1e-9])
def test_limit_set_by_a_mode_out_of_reach(coupling, method):
    sys = mn.mnss([[0.5, coupling], [1, 2]], [0, 1], noise=mn.NoiseTerm([[1, 0], [0, 0]]))
    # However weak the coupling, a gain can use it to move the pole at 0.5 towards zero.
    limit = mn.stabilizability_limit(sys)
    if coupling == 0:
        assert limit == pytest.approx(0.75, rel=1e-8)
        assert_verdicts(sys, 0.75, 1e-6, method)
    else:
        assert limit == pytest.approx(0.8, rel=1e-6)


@pytest.mark.parametrize(
    "sys",
    [
        mn.mnss(0.5, 1, noise=mn.NoiseTerm(B=1)),
        mn.mnss([[1, 1], [0, 1]], [0, 1], noise=mn.NoiseTerm(B=[0, 1])),
        mn.mnss(2, 1),
        mn.mnss(2, 1, noise=[mn.NoiseTerm(1, variance=0), mn.NoiseTerm(0)]),
        mn.mnss(0.5, 1, noise=mn.NoiseTerm(1, 2)),
        mn.mnss(np.diag([2, 3]), np.eye(2), noise=mn.NoiseTerm([[0, 1], [0, 0]])),
        mn.mnss([[0, 1], [5, 0]], [0, 1], dt=0, noise=mn.NoiseTerm(ref.MASS)),
        mn.mnss(1, 1, dt=0, noise=mn.NoiseTerm(1)),
    ],
    ids=range(8),
)
def test_infinite_limits(sys):
    assert mn.stabilizability_limit(sys) == np.inf
    assert_solves(ref.times(sys, 100), np.eye(sys.nstates), np.eye(sys.ninputs), residual=1e-9)


def test_continuous_joint_noise(method):
    """The example in the manual of Briat's MVST toolbox."""
    noise = mn.NoiseTerm([[0, 0], [0.3, 0]], [[0], [0.2]])
    K = mn.mlqr([[0, 1], [-1, 0.2]], [[0], [1]], 1, 1, noise=noise, dt=0, method=method)[0]
    assert_allclose(K, [[0.504049, 1.542146]], atol=1e-6)


def test_continuous_scalar_closed_forms(method):
    X = mn.mcare(1, 2, 3, 1, noise=mn.NoiseTerm(1, variance=4), method=method)[0]
    assert X[0, 0] == pytest.approx(np.roots([-4, 6, 3]).max(), rel=1e-13)
    sys = mn.mnss(3, 2, dt=0, noise=mn.NoiseTerm(B=1))
    assert_verdicts(sys, 2**2 / (2 * 3), 1e-6, method)


@pytest.mark.parametrize(
    ("A", "B", "Q", "R", "S"),
    [
        ([[2, -1], [1, 0]], [1, 0], np.diag([0, 1]), 0, np.eye(2)),  # DAREX 1.1
        (np.eye(3, k=1), [0, 0, 1], 1, 1, np.diag([1, 2, 3])),
        (2, 1, 0, 1, [[3]]),
        (0.5, 1, 0, 1, [[0]]),
        (np.diag([2, 0.5]), [1, 1], 0, 1, np.diag([3, 0])),
        (1, 1, 1e-16, 1, [[1e-8]]),
    ],
    ids=["singular R", "nilpotent", "undetectable", "no cost", "partly undetectable", "tiny Q"],
)
def test_closed_forms(A, B, Q, R, S, method):
    assert_allclose(mn.mdare(A, B, Q, R, method=method)[0], S, atol=1e-12)


def test_nearly_unstabilizable(method):
    Q = np.array([[9, 6], [6, 4]])  # DAREX 2.1
    X = mn.mdare([[4, 3], [-4.5, -3.5]], [1, -1], Q, 1e6, method=method)[0]
    assert_allclose(X, (1 + np.sqrt(1 + 4e6)) / 2 * Q, rtol=1e-9)


@BOTH
@pytest.mark.parametrize("n", [4, 16])
def test_singular_weights_with_noise(dt, n, method):
    sys = plant(2, n, 2, dt)
    sys = ref.times(sys, mn.stabilizability_limit(sys) / 2)
    assert_solves(sys, np.ones((n, n)), np.eye(2), method=method)
    assert_solves(sys, np.zeros((n, n)), np.eye(2), method=method)
    assert_solves(sys, np.eye(n), np.zeros((2, 2)), method=method)


@pytest.mark.parametrize("turn", [0, 0.7])
@pytest.mark.parametrize(("pole", "dt"), [(1, True), (-1, True), (0, 0)])
def test_undetectable_mode_on_the_boundary(turn, pole, dt, method):
    with pytest.raises(LinAlgError, match=f"no stabilizing solution: the mode at {pole} "):
        mn.mlqr(pole, 1, 0, 1, dt=dt, method=method)
    T = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    A, Q = T @ np.diag([pole, 2]) @ T.T, T @ np.diag([0, 1]) @ T.T
    with pytest.raises(LinAlgError, match="no stabilizing solution"):
        mn.mlqr(A, T @ [1, 1], Q, 1, dt=dt, method=method)


def test_undetectable_mode_on_the_mean_square_boundary():
    with pytest.raises(LinAlgError, match="no stabilizing solution"):
        mn.mlqr(0.5, 1, 0, 1, noise=mn.NoiseTerm(1, variance=0.75))


def test_gain_that_is_not_unique(method):
    with pytest.raises(LinAlgError, match="R is singular"):
        mn.mlqr(2, [[1, 1]], 1, 0, method=method)
    with pytest.raises(LinAlgError, match="R is singular"):
        mn.mlqr(2, 1, 1, 0, dt=0, method=method)


@pytest.mark.parametrize("n", [2, 20])
def test_uncontrollable(n, method):
    B = np.eye(n)[-1]
    K = mn.mlqr(np.diag([0.5] * (n - 1) + [2]), B, 1, 1, method=method)[0]
    assert_allclose(K[0], (1 + 5**0.5) / 2 * B, atol=1e-12)
    T = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    for pole in (2, 1):
        A = np.diag([pole] + [0.5] * (n - 1))
        for pair in ((A, B), (T @ A @ T.T, T @ B)):
            with pytest.raises(mn.UnstabilizableError, match=f"nominal.*mode at {pole},") as caught:
                mn.mlqr(*pair, 1, 1, method=method)
            assert caught.value.limit == 0


def test_indefinite_cost():
    with pytest.raises(ValueError, match="joint weight"):
        mn.mlqr(0.5, 1, 1, 1, 2)


def test_scalings_that_defeat_dlqr(method):
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    assert_allclose(mn.mlqr(A, B, 1e8, 1e8, method=method)[0], [[0.91707, 1.63560]], atol=1e-5)
    for variance in (0, 0.1):
        sys = mn.mnss(A, B, noise=mn.NoiseTerm(ref.MASS, B, variance))
        assert_solves(sys, 1e10 * np.eye(2), np.eye(1), method=method)
        assert_solves(sys, np.eye(2), 1e10 * np.eye(1), method=method)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "sys",
    [ref.pendulum(), lossy(0.5), plant(3, 4, 2), plant(4, 4, 2, 0), plant(5, 16, 4)],
    ids=["pendulum", "packet loss", "dense", "continuous", "large"],
)
def test_units_do_not_matter(sys, seed, method):
    n, m = sys.B.shape
    rng = np.random.default_rng(seed)
    sys = ref.times(sys, 0.99 * mn.stabilizability_limit(sys))
    K, S = assert_solves(sys, np.eye(n), np.eye(m))
    x, u, cost = (10.0 ** rng.choice([-8, -3, 0, 8], size) for size in (n, m, 1))
    scaled = ref.transformed(sys, np.diag(x), u)
    noise = [mn.NoiseTerm(1e8 * t.A, 1e8 * t.B, 1e-16 * t.variance) for t in scaled.noise]
    Q, R = np.diag(cost / x**2), np.diag(cost / u**2)
    gain, value, _ = mn.mlqr(scaled, Q, R, noise=noise, method=method)
    assert_allclose(gain * x / u[:, None], K, atol=1e-8 * np.abs(K).max())
    assert_allclose(value * np.outer(x, x) / cost, S, atol=1e-8 * S.max())
    assert mn.stabilizability_limit(scaled) == pytest.approx(1 / 0.99, rel=1e-7)


@pytest.mark.parametrize("n", [3, 16])
def test_fast_sampling(n, method):
    slow = plant(n, n, 2, dt=0)
    period = 1e-4
    noise = [mn.NoiseTerm(t.A, t.B, period) for t in slow.noise]
    sys = mn.mnss(np.eye(n) + period * slow.A, period * slow.B, dt=period, noise=noise)
    limit = mn.stabilizability_limit(sys)
    assert limit == pytest.approx(mn.stabilizability_limit(slow), rel=1e-2)
    assert_verdicts(sys, limit, 1e-6 if n < 10 else 1e-4, method)


def test_every_entry_noisy():
    n, m = 16, 4
    entries = np.eye(n * (n + m)).reshape(-1, n, n + m)
    sys = mn.mnss(plant(0, n, m), noise=[mn.NoiseTerm(G[:, :n], G[:, n:]) for G in entries])
    assert_verdicts(sys, mn.stabilizability_limit(sys), 1e-4)


def test_lost_accuracy_is_an_error():
    poles = np.linspace(1.5, 3, 30)  # The solution's condition number is far beyond 1e16.
    with pytest.raises(LinAlgError, match="accurately"):
        mn.mlqr(np.diag(poles), np.ones(30), 1, 1)


def test_imports_and_solves_without_slycot_or_cvxpy():
    script = (
        "import sys; sys.modules['slycot'] = sys.modules['cvxpy'] = None\n"
        "import control_multinoise as mn\n"
        "print(round(mn.mlqr(2, 1, 0, 1, method='slycot')[1].item(), 9))"
    )
    assert subprocess.check_output([python.executable, "-c", script], text=True).strip() == "3.0"


def integrators(n, period):
    return np.eye(n) + period * np.eye(n, k=1), period * np.eye(n)[:, -1:]


@pytest.mark.parametrize(("n", "period"), [(6, 1e-5), (8, 1e-4), (12, 1e-4), (15, 1e-3)])
def test_fast_sampled_integrators_with_an_output_cost(n, period, method):
    """In continuous time the poles are Butterworth's, and S[0, 0] is 1 / sin(pi / 2n)."""
    Q = np.diag(np.eye(n)[0])
    A, B = integrators(n, period)
    K, S, E = mn.mlqr(A, B, Q, 1, method=method)
    assert mn.is_mean_square_stable(A - B @ K)
    assert (1 - np.abs(E).max()) / period == pytest.approx(np.sin(np.pi / (2 * n)), rel=0.01)
    assert S[0, 0] * period == pytest.approx(1 / np.sin(np.pi / (2 * n)), rel=10 * period)


@pytest.mark.parametrize("turn", [0, 0.7])
@pytest.mark.parametrize(
    ("slow", "fast", "dt"), [(-1e-3, -1e4, 0), (-1e-3, 5e3, 0), (1 - 1e-7, 1.5, True)]
)
def test_slow_stable_mode_that_the_cost_does_not_see(turn, slow, fast, dt, method):
    T = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    A, Q = T @ np.diag([slow, fast]) @ T.T, T @ np.diag([0, 1]) @ T.T
    value = np.roots([1, -(fast**2), -1] if dt else [1, -2 * fast, -1]).max()
    S = mn.mlqr(A, T @ [1, 1], Q, 1, dt=dt, method=method)[1]
    assert_allclose(S, value * Q, atol=1e-6 * value)


def test_free_control_of_a_plant_with_a_marginal_zero():
    with pytest.raises(LinAlgError, match="R is singular"):
        mn.mlqr([[1, 0.1], [0, 1]], [0.005, 0.1], np.diag([1, 0]), 0)


def test_cost_that_a_gain_can_cancel():
    K, S, _ = mn.mlqr([[2, 1], [0, 0.5]], [1, 0], np.outer([1.7, 0.3], [1.7, 0.3]), 1, [1.7, 0.3])
    assert_allclose(K, [[1.7, 0.3]])
    assert_allclose(S, 0, atol=1e-14)


def test_very_large_limits_are_finite():
    direction = np.zeros((8, 8))
    direction[-1, 0] = 0.1
    noise = mn.NoiseTerm(direction)
    assert mn.stabilizability_limit(*integrators(8, 0.1), noise=noise) == pytest.approx(1e16)


@pytest.mark.parametrize("n", [3, 6])
@BOTH
def test_hidden_integrators_tolerate_any_input_noise(n, dt):
    B = np.eye(n)[:, -1:]
    sys = mn.mnss(np.eye(n, k=1) + dt * np.eye(n), B, dt=dt, noise=mn.NoiseTerm(B=B))
    T = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    assert mn.stabilizability_limit(ref.transformed(sys, T)) == np.inf


@pytest.mark.parametrize("distance", [1e-4, 1e-5, 1e-6])
def test_limit_that_needs_ever_larger_gains(distance):
    noise = mn.NoiseTerm([[0, 0], [0, 0.5]], variance=2 * (1 - distance))
    sys = mn.mnss([[1, 0], [0, 0]], [1, 2], dt=0, noise=noise)
    K, S, _ = mn.mlqr(sys, 1, 1)
    xx, ux, _ = ref.riccati_blocks(sys, S, np.eye(2), np.eye(1))
    assert np.abs(xx - ux.T @ K).max() < 1e-7 * np.abs(xx).max()
    assert np.linalg.eigvalsh(S)[0] > 0


def test_limit_where_rounding_in_the_data_decides_the_answer():
    """S grows as distance**-2, so at 1e-7 the last bit of A[0, 0] moves its second digit."""
    sys = mn.mnss([[1, 1], [0, 0]], [1, 1], noise=mn.NoiseTerm([[1, 0], [0, 0]]))
    assert_solves(ref.times(sys, 1 - 1e-4), np.eye(2), np.eye(1))
    with pytest.raises(LinAlgError, match=r"some gain stabilizes.*accurately"):
        mn.mlqr(ref.times(sys, 1 - 1e-7), 1, 1)


@pytest.mark.parametrize("q", range(1, 12))
def test_singular_R_that_is_not_diagonal(q, method):
    with pytest.raises(LinAlgError, match="R is singular"):
        mn.mcare(-1, [[1, 0]], q, [[8, 8], [8, 8]], method=method)


def test_no_cost_at_all():
    with pytest.raises(LinAlgError, match="R is singular"):
        mn.mcare(1, 1, 0, 0, noise=mn.NoiseTerm(B=0.2))


def test_free_control_that_cancels_a_chain_of_states(method):
    A, Q = [[-0.6, 0.3, 0], [0, 0, 0.6], [0, 0, 0.3]], np.diag([1, 0, 0])
    X, _, K = mn.mdare(A, [2, -2, 0], Q, 0, method=method)
    assert_allclose(X, Q, atol=1e-12)
    assert_allclose(K, [[-0.3, 0.15, 0]], atol=1e-12)
