"""mlqg_finite, against the loop's own moments in Kronecker form."""

import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import control_multinoise as mn

STEPS, START, SPREAD = 6, np.array([1.0, -2.0]), np.diag([0.3, 0.1])
W, V, QF = np.diag([0.1, 0.2]), 0.3, np.diag([2.0, 1.0])
Q = np.arange(1, STEPS + 1)[:, None, None] * np.eye(2)


def plant(seed, variance=0.1):
    """Each term acts on all four matrices."""
    S, *terms = np.random.default_rng(seed).standard_normal((3, 3, 3)) * 0.6

    def parts(M):
        return M[:2, :2], M[:2, 2:], M[2:, :2], M[2:, 2:]

    named = (dict(zip("ABCD", parts(M), strict=True)) for M in terms)
    return mn.mnss(*parts(S), noise=[mn.NoiseTerm(**x, variance=variance) for x in named])


def designed(sys):
    start = {"initial_state": START, "initial_covariance": SPREAD}
    return mn.mlqg_finite(sys, Q, 0.5, W, V, horizon=STEPS, Qf=QF, **start)


def cost(sys, gains, estimators):
    """And the last second moment of (x, xhat)."""
    X, total = np.outer(*[np.tile(START, 2)] * 2) + block_diag(SPREAD, 0 * SPREAD), 0.0
    for weight, K, L in zip(Q, gains, estimators, strict=True):
        total += np.vdot(block_diag(weight, 0.5 * K.T @ K), X)
        F = np.block([[sys.A, -sys.B @ K], [L @ sys.C, sys.A - sys.B @ K - L @ sys.C]])
        step = np.kron(F, F)
        for x in sys.noise:
            F = np.block([[x.A, -x.B @ K], [L @ x.C, -L @ x.D @ K]])
            step = step + x.variance * np.kron(F, F)
        X = (step @ X.ravel()).reshape(4, 4) + block_diag(W, V * L @ L.T)
    return total + np.vdot(QF, X[:2, :2]), X


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_cost_is_the_loops_and_no_nearby_gains_do_better(seed):
    design = designed(sys := plant(seed))
    true, last = cost(sys, design.K, design.L)
    assert design.cost == pytest.approx(true, rel=1e-10)
    rng = np.random.default_rng(seed)
    dK, dL = (1e-4 * rng.standard_normal(x.shape) for x in (design.K, design.L))
    for sign in (1, -1):
        assert cost(sys, design.K + sign * dK, design.L + sign * dL)[0] > true
    _, mean, covariance = mn.moment_response(sys, STEPS, K=design)
    assert_allclose(covariance[..., -1] + np.outer(*[mean[:, -1]] * 2), last, 1e-9, 1e-12)


@pytest.mark.parametrize("variance", [0, 0.1])
def test_random_paths_have_that_cost(variance):
    design = pickle.loads(pickle.dumps(designed(sys := plant(1, variance))))
    sys = sys if variance else sys.nominal
    paths = mn.monte_carlo_response(sys, STEPS, K=design, trials=40_000, rng=0)
    x, u = paths.states[:2], paths.inputs[0]
    costs = (x[..., :-1] ** 2).sum(0) @ Q[:, 0, 0] + 0.5 * (u**2).sum(1) + [2, 1] @ x[..., -1] ** 2
    assert abs(costs.mean() - design.cost) < 4 * costs.std() / 200
    exact = mn.moment_response(sys, STEPS, K=design).output_covariance[0, 0]
    assert_allclose(paths.outputs[0].var(0), exact, 0.06)
    assert paths.state_labels[2] == "estimate of x[0]" and "local optimum" in str(design)


def test_without_terms_it_is_the_regulator_and_the_kalman_filter():
    design, P = designed(sys := plant(2, 0)), SPREAD
    assert_allclose(design.K, mn.mlqr_finite(sys, Q, 0.5, horizon=STEPS, Qf=QF)[0])
    for L in design.L:
        assert_allclose(L, sys.A @ P @ sys.C.T / (sys.C @ P @ sys.C.T + V))
        P = (sys.A - L @ sys.C) @ P @ sys.A.T + W


def test_a_long_horizon_tends_to_mlqg():
    sys = mn.mnss([[1, 0.1], [-1, 0.88]], [0, 0.1], [1, 0], 0, noise=mn.NoiseTerm(B=[0, 0.3]))
    steady, design = mn.mlqg(sys, 1, 1, W, V), mn.mlqg_finite(sys, 1, 1, W, V, horizon=500)
    assert_allclose(design.K[250], steady.K, 1e-5)
    assert_allclose(design.L[250], steady.L, 1e-5)


def test_slips():
    with pytest.raises(ValueError, match="c2d"):
        mn.mlqg_finite(mn.ss(-1, 1, 1, 0), 1, 1, 1, 1, horizon=3)
    with pytest.raises(ValueError, match="Q"):
        mn.mlqg_finite(plant(0), -1, 1, 1, 1, horizon=3)
    with pytest.raises(ct.ControlDimension, match="covers 6 steps, but timepts has 9"):
        mn.moment_response(plant(0), 9, K=designed(plant(0)))
    with pytest.raises(ct.ControlDimension, match="the design is for"):
        mn.moment_response(mn.mnss(1, 1), 3, K=designed(plant(0)))
