"""Margins and designs for an ellipsoid, against the textbook matrix inequalities in cvxpy."""

import pickle
import tracemalloc

import control as ct
import cvxpy as cp
import logs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
import scipy.linalg
import scipy.stats
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import control_multinoise as mn
from control_multinoise._analysis.small_gain import is_proved, small_gain_bracket
from control_multinoise._family.norm_bounded import NormBounded
from control_multinoise._sysid.confidence import radius
from control_multinoise._sysid.regression import Fit

pytestmark = pytest.mark.filterwarnings("error::control_multinoise.ModelWarning")
REACTOR = logs.reactor()


def estimate(steps=100, seed=0, plant=REACTOR, **options):
    return mn.estimate_model(*logs.run(plant, steps, seed), region="ellipsoid", **options)


def on_the_surface(region, count, scale=1.0):
    """Plants [A B] for which every singular value of Z is as large as it may be."""
    rng, shape = np.random.default_rng(0), region.centre.shape
    for left, _, right in (np.linalg.svd(rng.standard_normal(shape), False) for _ in range(count)):
        yield region.centre + scale * region.radius * region.left @ left @ right @ region.right


def by_cvxpy(region, Q=None, R=None):
    """The largest scale that one Lyapunov matrix serves; with weights, the least cost bound."""
    (n, width), zero = region.centre.shape, np.zeros
    # The solver needs states in which the regulator's cost matrix is the identity.
    plain = ct.dlqr(region.centre[:, :n], region.centre[:, n:], np.eye(n), np.eye(width - n))[1]
    T = np.linalg.cholesky(plain).T
    back = scipy.linalg.block_diag(np.linalg.inv(T), np.eye(width - n))
    U, V = T @ region.left * region.radius, region.right @ back
    U, V = U / np.linalg.norm(U, 2), V * np.linalg.norm(U, 2)
    X, Y, price = cp.Variable((n, n), symmetric=True), cp.Variable((width - n, n)), cp.Variable()
    joint = cp.vstack([X, -Y])
    F = T @ region.centre @ back @ joint
    if Q is None:
        seen = V / np.linalg.norm(V, 2) @ joint
        rows = [[X, F.T, seen.T], [F, X - U @ U.T, zero((n, width))]]
        rows.append([seen, zero((width, n)), price * np.eye(width)])
        least = cp.Problem(cp.Minimize(price), [cp.bmat(rows) >> 0]).solve("CLARABEL")
        return least**-0.5 / np.linalg.norm(V, 2)
    cost = np.sqrt(scipy.linalg.block_diag(Q, R)) @ back @ joint
    rows = [[X, F.T, (V @ joint).T, cost.T], [F, X - price * U @ U.T, zero((n, 2 * width))]]
    rows.append([V @ joint, zero((width, n)), price * np.eye(width), zero((width, width))])
    rows.append([cost, zero((width, n + width)), np.eye(width)])
    S, I = cp.Variable((n, n), symmetric=True), np.eye(n)
    constraints = [cp.bmat(rows) >> 0, cp.bmat([[S, I], [I, X]]) >> 0]
    return cp.Problem(cp.Minimize(cp.trace(T.T @ S @ T)), constraints).solve("CLARABEL")


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from([2, 3, 4]))
def test_the_design_succeeds_exactly_where_the_textbook_inequality_holds(seed, n):
    sys, region = estimate(60, seed, logs.random(n, seed))
    limit, Q, R = by_cvxpy(region), np.diag(np.arange(1.0, n + 1)), 2 * np.eye(n // 2)
    assert mn.robust_design(sys, Q, R, bounds=0.999 * limit * region).margin.met
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.robust_design(sys, Q, R, bounds=region * (1.003 * limit))
    assert caught.value.limit == pytest.approx(1 / 1.003, abs=2e-3)
    assert mn.robust_design(sys, Q, R, weights=region).margin.scale > 0.985 * limit

    smaller = region * (0.6 * limit)
    K, _, _, margin = mn.robust_design(sys, Q, R, bounds=smaller)
    try:
        least = by_cvxpy(smaller, Q, R)
    except cp.SolverError:
        reject()
    assert margin.cost_bound == pytest.approx(least, rel=1e-3)
    for G in on_the_surface(smaller, 10):
        F = G @ np.vstack((np.eye(n), -K))
        assert ct.dlyap(F.T, Q + (K.T @ R @ K + (K.T @ R @ K).T) / 2).trace() < margin.cost_bound


def test_the_margin_is_one_over_a_norm_and_its_two_ends_hold():
    (sys, region), K = estimate(), REACTOR[2]
    margin, feedback = mn.robust_margin(sys, K, bounds=region), np.vstack((np.eye(4), -K))
    loop = ct.ss(sys.A - sys.B @ K, region.radius * region.left, region.right @ feedback, 0, True)
    assert 1 - 1e-4 < margin.scale * ct.linfnorm(loop)[0] < 1
    for G in on_the_surface(region, 20, margin.scale):
        assert np.linalg.eigvalsh((G @ feedback).T @ margin.P @ G @ feedback - margin.P)[-1] < 0
    worst = sys.perturbed(margin.worst_case)
    assert ref.growth(worst.A - worst.B @ K, True) > 0 and margin.gap < 0.1
    assert region.distance(worst.A, worst.B) == pytest.approx(margin.upper_scale)
    corner = sys.perturbed(margin.bounds)
    assert region.distance(corner.A, corner.B) == pytest.approx(margin.scale)
    assert str(pickle.loads(pickle.dumps(margin))) == str(margin)
    assert "times the ellipsoid" in str(margin) and margin.plot().lines.size
    plt.close("all")


def test_the_certificate_fails_just_past_the_margin():
    """0.9 - K + Z [1, -K]' with K = 0.75 is stable for |Z| < 0.85 / 1.25."""
    ball, K = NormBounded(np.array([[0.9, 1]]), np.eye(1), np.eye(2)), np.array([[0.75]])
    found = small_gain_bracket(ball, K)
    assert 0.6799 < found.proof.scale < 0.68 < np.linalg.norm(found.worst) < 0.6801
    matrices = np.linspace(0.01, 1, 1000).reshape(-1, 1, 1)
    assert any(is_proved(ball, K, P, 0.679) for P in matrices)
    assert not any(is_proved(ball, K, P, 0.6801) for P in matrices)


def test_the_region_follows_the_system_through_interconnections():
    (sys, region), K = estimate(), REACTOR[2]
    scale = mn.robust_margin(sys, K, bounds=region).scale
    for args in (
        (sys.closed_loop(K),),
        (ct.feedback(sys, K),),
        (sys.A, sys.B, K),
        (sys.nominal, K),
    ):
        assert mn.robust_margin(*args, bounds=region).scale == pytest.approx(scale)
    lag = ct.append(*[ct.ss(0.2, 0.8, 1, 0, True)] * 2)
    slower = sys * lag
    K = mn.robust_design(slower, 1, 1, bounds=region).K
    plant = ct.ss(*REACTOR[:2], np.eye(4), 0, True) * lag
    assert ref.growth(plant.A - plant.B @ K, True) < 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sys, r: mn.robust_margin(sys.nominal.A - sys.B @ REACTOR[2], bounds=r), "no terms"),
        (
            lambda sys, r: mn.robust_design(
                mn.mnss(sys, noise=sys.noise[::-1][1:] + sys.noise[-1:]), 1, 1, bounds=r
            ),
            "from elsewhere",
        ),
        (lambda sys, r: mn.robust_design(sys, 1, 1, bounds=r, method="shared"), "about boxes"),
        (lambda sys, r: mn.robust_design(sys, 1, 1, bounds=r, one_sided=True), "no sides"),
        (lambda sys, r: mn.robust_lqg(sys, 1, 1, 1, 1, bounds=r), "take an ellipsoid"),
        (lambda sys, r: mn.robust_design(estimate(seed=1)[0], 1, 1, bounds=r), "from elsewhere"),
        (lambda sys, r: -1 * r, "positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*estimate())


def test_integral_action_a_decay_rate_and_the_tradeoff():
    (sys, region), C = estimate(2000, dt=0.1), np.eye(4)[1]
    K, _, E, margin = mn.robust_design(sys, 1, 1, bounds=region, integral_action=C, decay=1)
    for G in on_the_surface(region, 10):
        loop = mn.mnss(G[:, :4], G[:, 4:], dt=0.1).closed_loop(K, integral_action=C)
        assert np.abs(loop.poles()).max() < np.exp(-0.1)
    assert margin.met and len(E) == 5
    curve = mn.robust_tradeoff(sys, 1, 1, weights=region, points=5)
    assert len(curve.designs) > 2 and (np.diff([curve.costs, curve.scales]) > 0).all()
    assert curve.costs[0] == pytest.approx(ct.dlqr(sys.A, sys.B, np.eye(4), np.eye(2))[1].trace())


def test_fifty_steps_of_the_reactor_give_a_proof_where_a_box_points_to_the_ellipsoid():
    proved = 0
    for seed in range(10):
        try:
            sys, region = estimate(50, seed)
            K = mn.robust_design(sys, 1, 1, bounds=region).K
        except mn.UnstabilizableError:
            continue
        proved += ref.growth(REACTOR[0] - REACTOR[1] @ K, True) < 0
    assert proved >= 9
    sys, box = mn.estimate_model(*logs.run(logs.random(2), 20, 0))
    with pytest.raises(mn.UnstabilizableError, match='region="ellipsoid"'):
        mn.robust_design(sys, 1, 1, bounds=50 * box, method="auxiliary")


def test_a_refusal_says_about_how_much_data_it_takes():
    def design(steps, seed):
        sys, region = mn.estimate_model(*logs.run(REACTOR, steps, seed, 0.5), region="ellipsoid")
        return mn.robust_design(sys, 1, 1, bounds=3 * region)

    with pytest.raises(mn.UnstabilizableError, match=r"[\d,]+ steps in place of 200") as caught:
        design(200, 0)
    needed = 200 / caught.value.limit**2
    assert design(int(2 * needed), 1).margin.met
    with pytest.raises(mn.UnstabilizableError):
        design(int(needed / 2), 1)


def test_units_and_exact_states_do_not_matter():
    x, u = logs.run(logs.integrator(), 100, 0)
    x[0] = np.append(0, np.cumsum(0.1 * x[1, :-1]))  # No noise reaches the position.
    scales = []
    for units in (np.ones(2), np.array([1e7, 1e-6])):
        sys, region = mn.estimate_model(x * units[:, None], u * 1e4, region="ellipsoid")
        scales.append(mn.robust_design(sys, np.diag(units**-2), 1e-8, weights=region).margin.scale)
    assert scales[0] == pytest.approx(scales[1], rel=0.01) and scales[0] > 1


def test_fifty_states_need_no_memory_of_the_fourth_power():
    plant = logs.random(50)
    data = logs.run(plant, 2500, 0)
    tracemalloc.start()
    sys, region = mn.estimate_model(*data, region="ellipsoid")
    K = mn.robust_design(sys, 1, 1, bounds=region).K
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * region.centre.size**2 / 4 and ref.growth(plant[0] - plant[1] @ K, True) < 0


@pytest.mark.parametrize(("n", "width", "spare"), [(1, 2, 5), (2, 3, 8), (4, 6, 44), (8, 10, 30)])
def test_the_radius_is_the_quantile_of_roys_root(n, width, spare):
    rng = np.random.default_rng(0)
    Z, E = rng.standard_normal((4000, n, width)), rng.standard_normal((4000, n, spare))
    roots = np.linalg.cholesky(E @ E.swapaxes(1, 2) / spare)
    sizes = np.linalg.norm(np.linalg.solve(roots, Z), 2, (1, 2))
    fit = Fit(np.zeros((n, width)), *[None] * 4, spare, None)
    assert 0.94 < np.mean(sizes < radius(fit, 0.95)) < 0.985


@pytest.mark.parametrize(
    ("plant", "steps", "options"),
    [
        (REACTOR, 15, {}),
        (REACTOR, 100, {"offset": True}),
        (logs.slow(), 60, {}),
        (REACTOR, 60, {"method": "bootstrap", "samples": 40}),
    ],
)
def test_coverage_by_repeated_experiment(plant, steps, options):
    hits, _ = logs.repeated(plant, steps, 150, region="ellipsoid", **options)
    assert scipy.stats.binomtest(hits, 150, 0.95, "less").pvalue > 0.001


def test_an_exact_log_of_a_fast_sampled_servo():
    servo = ct.c2d(ct.ss([[0, 1, 0], [0, -10, 1], [0, -0.02, -2]], [0, 0, 2], np.eye(3), 0), 1e-3)
    x, u = logs.run((servo.A, servo.B, np.zeros((1, 3))), 1500, 0, process=0)
    sys, region = mn.estimate_model(x * [[1], [1e3], [1]], u, region="ellipsoid")
    assert mn.robust_margin(sys, mn.robust_design(sys, 1, 1, bounds=region).K, bounds=region).met


def test_a_log_whose_inputs_nearly_repeat_its_states():
    """The design must serve whatever the logging gain is proved for."""
    (A, B, K), rng = REACTOR, np.random.default_rng(0)
    x, u = np.zeros((4, 301)), 1e-6 * rng.standard_normal((2, 300))
    for t in range(300):
        u[:, t] -= K @ x[:, t]
        x[:, t + 1] = A @ x[:, t] + B @ u[:, t] + 0.05 * rng.standard_normal(4)
    sys, region = mn.estimate_model(x, u, region="ellipsoid")
    logged = mn.robust_margin(sys, K, bounds=region).scale
    assert mn.robust_design(sys, 1, 1, bounds=0.99 * logged * region).margin.met
