"""The estimator, the compensator, the finite horizon and the norm."""

import pickle

import control as ct
import numpy as np
import plants
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import control_multinoise as mn

SEEDS, TIMEBASES = st.integers(0, 10**6), st.sampled_from([True, 0])
BOTH = pytest.mark.parametrize("dt", [True, 0])
W_PENDULUM = np.diag([0, 0.01])


def pendulum(variance):
    """Gravell, Gargiani, Lygeros and Summers; the figures are from their code."""
    noise = mn.NoiseTerm(B=[0, 1], variance=variance)
    return mn.mnss([[1, 0.1], [-1, 0.88]], [0, 0.1], [1, 0], 0, noise=noise)


def limit_of(sys):
    with pytest.raises(mn.UnstabilizableError, match="too strong") as caught:
        mn.mlqg(ref.times(sys, 1e3), 1, 1, 1, 1)
    return 1e3 * caught.value.limit


def in_units(sys, x, u, y):
    rows, columns = np.append(x, y)[:, None], np.append(x, u)

    def moved(part):
        S, n = rows * ref.whole(part) / columns, len(x)
        return S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:]

    noise = [
        mn.NoiseTerm(*moved(t)[:2], t.variance, C=moved(t)[2], D=moved(t)[3]) for t in sys.noise
    ]
    return mn.mnss(*moved(sys), sys.dt, noise=noise)


def test_the_published_compensator():
    design = mn.mlqg(pendulum(1), 1, 1, W_PENDULUM, 0.001)
    assert_allclose(design.K, [[-0.044818, 0.087111]], atol=1e-6)
    assert_allclose(design.L, [[0.647722], [0.702116]], atol=1e-6)
    assert design.cost == pytest.approx(0.236545, abs=1e-6)
    assert mn.mlqg(pendulum(0.1), 1, 1, W_PENDULUM, 0.001).cost == pytest.approx(0.141091, abs=1e-6)
    plain = mn.mlqg(pendulum(0), 1, 1, W_PENDULUM, 0.001)
    radii = [mn.mean_square_radius(ct.feedback(pendulum(1), x.controller)) for x in (plain, design)]
    assert radii[1] < 1 < radii[0] and type(design.controller) is ct.StateSpace
    assert str(pickle.loads(pickle.dumps(design))) == str(design)


@given(SEEDS, TIMEBASES)
def test_without_noise_they_are_python_controls(seed, dt):
    sys = mn.mnss(ref.output_system(seed, 3, dt=dt), noise=[])
    A, B, C, I = sys.A, sys.B, sys.C, np.eye(3)
    lqe, QN, RN = ct.dlqe if dt else ct.lqe, np.diag([1.0, 2]), np.diag([0.5, 3])
    expected = lqe(A, B, C, QN, RN, method="scipy")
    for found in (mn.mlqe(sys, QN, RN), mn.mlqe(A, B, C, QN, RN, dt=dt, measured=True)):
        for k, key in enumerate((np.array, np.array, np.poly)):
            assert_allclose(key(found[k]), key(expected[k]), rtol=1e-5, atol=1e-7)
    design = mn.mlqg(sys, I, QN, I, RN)
    assert_allclose(design.K, ct.lqr(sys, I, QN, method="scipy")[0], rtol=1e-6, atol=1e-9)
    assert_allclose(design.L, lqe(A, I, C, I, RN, method="scipy")[0], rtol=1e-6, atol=1e-9)
    stable = ref.output_system(seed, 3, dt=dt, radius=0.8).nominal
    stable.D *= dt
    assert mn.mean_square_norm(stable) == pytest.approx(ct.system_norm(stable, 2, method="scipy"))


@BOTH
@pytest.mark.parametrize("share", [0.3, 0.95])
@pytest.mark.parametrize("seed", range(3))
def test_the_cost_is_the_loops_own_and_no_nearby_compensator_is_cheaper(seed, share, dt):
    sys = ref.output_system(seed, 3, dt=dt, terms=5)
    sys, rng = ref.times(sys, share * limit_of(sys)), np.random.default_rng(seed)
    weights = np.diag([1.0, 2, 3]), 0.5 * np.eye(2), np.eye(3), np.diag([0.1, 1])
    design = mn.mlqg(sys, *weights)
    parts = design.controller.A, design.L, design.K
    assert ref.compensated_cost(sys, *parts, *weights) == pytest.approx(design.cost, rel=1e-8)
    for _ in range(10):
        moved = (M + 1e-4 * np.abs(M).max() * rng.standard_normal(M.shape) for M in parts)
        assert ref.compensated_cost(sys, *moved, *weights) > design.cost


def test_the_cost_by_simulation_and_by_the_plain_iteration():
    sys = ref.output_system(0, 3, terms=5)
    sys, I, J = ref.times(sys, 0.1 * limit_of(sys)), np.eye(3), np.eye(2)
    design = mn.mlqg(sys, I, J, I, J)
    K, L, cost = ref.plain_lqg_iteration(sys, I, J, I, J)
    assert_allclose(np.hstack((design.K, design.L.T)), np.hstack((K, L.T)), atol=1e-9)
    W = scipy.linalg.block_diag(I, design.L @ design.L.T)
    z = mn.monte_carlo_response(
        ct.feedback(sys, design.controller), 200, W=W, trials=2000, rng=0
    ).states
    simulated = (z[:3, :, 60:] ** 2).sum(0) + (np.tensordot(K, z[3:, :, 60:], 1) ** 2).sum(0)
    assert design.cost == pytest.approx(cost) == pytest.approx(simulated.mean(), rel=0.03)


def test_the_limit_of_a_compensator():
    """With x+ = w x + u there is nothing to predict. With only B noisy, it is the regulator's."""
    assert limit_of(mn.mnss(0, 1, 1, 0, noise=mn.NoiseTerm(1, variance=0.25))) == pytest.approx(4)
    for sys in (
        mn.mnss(2, 1, 1, 0, noise=mn.NoiseTerm(B=1)),
        mn.mnss(2, 1, 1, 0, noise=mn.NoiseTerm(C=1)),
    ):
        # The input acts on what was measured a step before: 1 / variance = a^4 - a^2.
        limit = limit_of(sys)
        assert limit == pytest.approx(1 / 12, rel=1e-5)
        assert mn.mlqg(ref.times(sys, 0.999 * limit), 1, 1, 1, 1).cost > 1e3
        with pytest.raises(mn.UnstabilizableError):
            mn.mlqg(ref.times(sys, 1.001 * limit), 1, 1, 1, 1)


@pytest.mark.parametrize(
    ("B", "C", "message"),
    [([0, 1], [1, 1], "not stabilizable"), ([1, 1], [0, 1], "not detectable")],
)
def test_a_nominal_plant_that_is_at_fault(B, C, message):
    sys = mn.mnss(np.diag([2, 0.5]), B, C, 0, noise=mn.NoiseTerm(np.eye(2), variance=0.01))
    with pytest.raises(mn.UnstabilizableError, match=message) as caught:
        mn.mlqg(sys, 1, 1, 1, 1)
    assert caught.value.limit == 0


@settings(max_examples=8)
@given(SEEDS, TIMEBASES)
def test_units_do_not_matter(seed, dt):
    sys, rng = (
        ref.times(ref.output_system(seed, 3, dt=dt, radius=0.7), 0.02),
        np.random.default_rng(seed),
    )
    x, u, y = (10 ** rng.uniform(-6, 6, size) for size in (3, 2, 2))
    Q, R, W, V = np.diag(x**-2), np.diag(u**-2), np.diag(x**2), np.diag(y**2)
    design, moved = mn.mlqg(sys, 1, 1, 1, 1), mn.mlqg(in_units(sys, x, u, y), Q, R, W, V)
    assert moved.cost == pytest.approx(design.cost, rel=1e-9)
    assert_allclose(moved.L * y / x[:, None], design.L, atol=1e-8)
    sys = mn.mnss(sys, noise=[sys.noise[0], sys.noise[2]])
    for measured in (False, True):
        L = mn.mlqe(in_units(sys, x, u, y), np.diag(u**2), V, measured=measured)[0]
        assert_allclose(L * y / x[:, None], mn.mlqe(sys, 1, 1, measured=measured)[0], atol=1e-8)
    K = mn.mlqr_finite(in_units(ref.output_system(seed, 3), x, u, y), Q, R, horizon=5)[0]
    assert_allclose(
        K * x / u[:, None],
        mn.mlqr_finite(ref.output_system(seed, 3), 1, 1, horizon=5)[0],
        atol=1e-9,
    )


def error_covariance(sys, L, measured):
    """By the Kronecker system of (x, error), for unit covariances."""
    n, I, O = 3, np.eye(3), np.zeros((3, 3))
    terms = [(t.A, t.A - L @ t.C, t.variance) for t in sys.noise]
    noise = [
        mn.NoiseTerm(np.block([[A, O], [O, E] if measured else [E, O]]), variance=v)
        for A, E, v in terms
    ]
    loop = mn.mnss(
        scipy.linalg.block_diag(sys.A, sys.A - L @ sys.C), np.ones(6), dt=sys.dt, noise=noise
    )
    W = sys.B @ sys.B.T + sum(t.variance * t.B @ t.B.T for t in sys.noise)
    return ref.lyapunov(loop, np.kron(np.ones((2, 2)), W) + np.kron(np.diag([0, 1]), L @ L.T @ I))[
        n:, n:
    ]


@BOTH
@pytest.mark.parametrize("measured", [False, True])
def test_no_nearby_estimator_is_better(measured, dt):
    sys, rng = ref.output_system(1, 3, dt=dt, terms=5, radius=0.7), np.random.default_rng(0)
    sys = mn.mnss(sys, noise=[mn.NoiseTerm(t.A, t.B * dt, 0.05, C=t.C) for t in sys.noise])
    L, P, _ = mn.mlqe(sys, 1, 1, measured=measured)
    assert_allclose(error_covariance(sys, L, measured), P, rtol=1e-9)
    for _ in range(5):
        other = error_covariance(sys, L + 1e-3 * rng.standard_normal(L.shape), measured)
        assert np.trace(other) > np.trace(P)


def test_lost_measurements():
    plant = mn.mnss(-1.25, 1)
    assert mn.mlqe(mn.packet_loss(plant, outputs=1 - 0.3601), 1, 1, measured=True)[1] > 1e3
    with pytest.raises(mn.UnstabilizableError, match="too strong") as caught:
        mn.mlqe(mn.packet_loss(plant, outputs=0.7), 1, 1, measured=True)
    assert caught.value.limit == pytest.approx(0.3 / 0.7 / (1.25**2 - 1))
    with pytest.raises(mn.UnstabilizableError, match="measured=True"):
        mn.mlqe(mn.packet_loss(plant, outputs=0.1), 1, 1)


def test_unseen_noise_needs_only_its_own_states_stable():
    noise = mn.NoiseTerm(np.diag([0, 1]), variance=0.5)
    P = mn.mlqe(np.diag([2, 0.5]), np.eye(2), [1, 0], 1, 1, noise=noise)[1]
    assert_allclose(P, np.diag([2 + 5**0.5, 4]), atol=1e-12)
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.mlqe(0.5, 1, 1, 1, 1, noise=mn.NoiseTerm(1, variance=3))
    assert caught.value.limit == pytest.approx(0.25)


def test_the_portfolio_of_li_and_ng():
    cov = np.array([[146, 187, 145], [187, 854, 104], [145, 104, 289]]) / 1e4
    noise = mn.covariance_noise(scipy.linalg.block_diag(0, cov), 1, 3)
    K, S = mn.mlqr_finite(1.04, [0.122, 0.206, 0.188], 0, 0, horizon=4, Qf=1, noise=noise)
    assert_allclose(K[:, :, 0], [[0.40041, 0.64958, 2.31333]] * 4, atol=1e-5)
    assert S.shape == (5, 1, 1) and S[4] == 1


def test_a_long_horizon_reaches_mlqr():
    sys = ref.times(ref.output_system(0, 3), 0.05)
    K, S = mn.mlqr_finite(sys, 1, 2, 0.1 * np.ones((3, 2)), horizon=400)
    assert_allclose(K[0], mn.mlqr(sys, 1, 2, 0.1 * np.ones((3, 2)))[0], rtol=1e-9)
    assert not S[-1].any()


def test_the_cost_of_a_horizon_is_the_simulated_one_and_the_least():
    sys, rng, start = (
        ref.times(ref.output_system(0, 3), 0.5),
        np.random.default_rng(0),
        np.array([1, -2, 3]),
    )
    Q, R = np.arange(1, 7)[:, None, None] * np.diag([1, 0, 2]), np.arange(6, 0, -1)
    K, S = mn.mlqr_finite(sys, Q, R, horizon=6, Qf=4)

    def cost(K):
        _, mean, covariance = mn.moment_response(sys, 6, 0, start, K=K)
        X = (covariance + mean * mean[:, None]).T
        return np.vdot(X[:-1], Q + R[:, None, None] * K.swapaxes(1, 2) @ K) + 4 * np.trace(X[-1])

    assert cost(K) == pytest.approx(start @ S[0] @ start)
    assert cost(K + 1e-3 * rng.standard_normal(K.shape)) > cost(K)


def test_norms():
    assert mn.mean_square_norm(
        mn.mnss(0.5, 1, 1, 0, noise=mn.NoiseTerm(1, variance=0.5))
    ) == pytest.approx(2)
    assert mn.mean_square_norm(mn.mnss(-1, 1, 3, 0, 0, noise=mn.NoiseTerm(1))) == pytest.approx(3)
    assert mn.mean_square_norm(mn.mnss(-1, 1, 1, 1, 0)) == np.inf
    sys = ref.times(ref.output_system(0, 20, terms=5, radius=0.5), 0.1)
    X = ref.lyapunov(sys, sys.B @ sys.B.T + sum(t.variance * t.B @ t.B.T for t in sys.noise))
    powers = [np.trace(t.C @ X @ t.C.T + t.D @ t.D.T) for t in (sys, *sys.noise)]
    assert mn.mean_square_norm(sys) ** 2 == pytest.approx(powers[0] + 0.1 * sum(powers[1:]))


def test_the_norm_of_a_stiff_loop():
    """The integral of the squared response, from the transfer function itself."""
    w = np.geomspace(1e-4, 1e7, 200_001)
    s = 1j * w
    gain = 100 * ((s + 1) / (0.001 * s + 1)) ** 3 / (s**2 * (s**2 + 2))
    expected = (np.trapezoid(abs(gain / (1 + gain)) ** 2, w) / np.pi) ** 0.5
    assert mn.mean_square_norm(plants.two_carts(), noise=[]) == pytest.approx(expected, rel=1e-4)


CONTINUOUS = mn.mnss(-1, 1, 1, 0, 0, noise=mn.NoiseTerm(B=1))


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: mn.mean_square_norm(mn.mnss(2, 1)), mn.UnstableError, "not mean-square stable"),
        (lambda: mn.mean_square_norm(CONTINUOUS), ValueError, "infinite power"),
        (lambda: mn.mlqe(CONTINUOUS, 1, 1), ValueError, "no meaning"),
        (lambda: mn.mlqe(1, 1), TypeError, "call mlqe"),
        (lambda: mn.mlqe(1, 1, 1, 0, 1), LinAlgError, "no best estimator"),
        (lambda: mn.mlqg(CONTINUOUS, 1, 1, -1, 1), ValueError, "W must be positive semi"),
        (lambda: mn.mlqg(mn.mnss(1, 1), 0, 1, 1, 1), LinAlgError, "no stabilizing solution"),
        (lambda: mn.mlqr_finite(CONTINUOUS, 1, 1, horizon=2), ValueError, "discrete time"),
        (lambda: mn.mlqr_finite(1, 1, 1, 0, horizon=3), LinAlgError, "at step 2"),
        (lambda: mn.mlqr_finite(1, 1, [1, 2], 1, horizon=3), ValueError, "each of the 3 steps"),
        (lambda: mn.mlqr_finite(1, 1, 1, 1, horizon=10**9), ValueError, "limit"),
        (lambda: mn.mlqr_finite(1e20, 0, 1, 1, horizon=20), LinAlgError, "range of floating"),
    ],
)
def test_errors(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


SPRING = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)


def with_gain_noise(plant, parts, variance):
    noise = [mn.NoiseTerm(**{key: getattr(plant, key)}, variance=variance) for key in parts]
    return mn.mnss(plant, noise=noise)


@pytest.mark.parametrize(
    ("sys", "R", "V", "cost"),
    [
        (with_gain_noise(ct.c2d(SPRING, 0.02), "C", 100), 1, 1e-3, 0.00582396),
        (mn.packet_loss(mn.mnss(ct.c2d(SPRING, 0.1)), outputs=0.7), 0.01, 1e-4, 0.01507995),
        (with_gain_noise(SPRING, "BC", 1), 1, 1e-3, 0.287894),
    ],
)
def test_a_stable_plant_under_strong_noise(sys, R, V, cost):
    """The costs are from a direct search over K and L on the Kronecker system."""
    W = sys.B @ sys.B.T
    assert mn.mlqg(sys, np.diag([1, 0]), R, W, V).cost == pytest.approx(cost, rel=2e-6)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("variance", [0.3, 30, 3000])
def test_noise_on_the_gains_never_makes_a_stable_plant_impossible(dt, variance):
    sys, Q = with_gain_noise(ct.c2d(SPRING, dt) if dt else SPRING, "BC", variance), np.eye(2)
    idle = np.trace(ref.lyapunov(mn.mnss(sys, noise=[]), Q))
    assert mn.mlqg(sys, Q, 1, Q, 1e-3).cost <= idle * (1 + 1e-9)


def test_ever_smaller_gains_serve_any_noise_on_a_double_integrator():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    design = mn.mlqg(with_gain_noise(plant, "BC", 1e3), np.diag([1, 0]), 1, np.diag([0, 1]), 1e-3)
    assert design.cost == pytest.approx(1.9775e12, rel=1e-4)  # Checked in 60 digits.


def test_just_past_a_limit_that_is_approached_slowly():
    """With an exact sensor, the limit is that of state feedback: 1 / (2 * pole)."""
    plant = ct.ss([[0, 1], [24.5, 0]], [[0], [12.5]], [[1, 0]], 0)
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.mlqg(with_gain_noise(plant, "B", 0.11), np.diag([1, 0]), 1, np.diag([0, 156]), 1e-3)
    assert 0.11 * caught.value.limit == pytest.approx(0.5 / 24.5**0.5, rel=1e-3)
