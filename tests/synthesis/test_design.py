"""robust_design: the paper's table, and the designs that go past it."""

import control as ct
import numpy as np
import plants
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn

Q, R = np.eye(2), np.eye(1)
CONTINUOUS = mn.mnss([[0, 1], [5, 0]], [0, 1], dt=0, noise=mn.NoiseTerm(ref.MASS))


def design(**options):
    return mn.robust_design(ref.pendulum(), Q, R, **options)


def radius(K, mu):
    return ref.loop_growth(ref.pendulum(), K, np.reshape(mu, (-1, 1))).max() + 1


def assert_sound(sys, found):
    K, S, E, margin = found
    assert ref.attack(sys, K, margin.bounds, margin.one_sided) < 0
    assert_allclose(np.poly(E), np.poly(sys.A - sys.B @ K), atol=1e-8, rtol=1e-8)
    expected = ref.lyapunov(mn.mnss(sys.nominal), np.eye(len(S)) + K.T @ K, K, trans=True)
    assert_allclose(S, expected, atol=1e-7 * S.max())


@pytest.mark.parametrize(
    ("options", "K", "bound"),
    [
        (dict(method="shared", one_sided=True, backoff=0.0186038), [103.8769, 19.8515], 6.9974),
        (dict(method="auxiliary", backoff=0.0073234), [104.5283, 19.9486], 3.9707),
        (dict(method="shared", one_sided=True), [104.3974, 19.9204], 7.0316),
        (dict(method="shared"), [104.3974, 19.9204], 7.0302),
        (dict(method="auxiliary"), [104.3555, 19.9297], 3.96),
        (dict(method="auxiliary", bounds=1), [39.352915, 11.521754], 1),
    ],
)
def test_pendulum(options, K, bound):
    found = design(**options)
    assert_allclose(found.K, [K], atol=6e-5)
    assert_allclose(found.margin.bounds, [bound], atol=6e-5)
    assert_sound(ref.pendulum(), found)


def test_spectral_radii_of_table_1():
    """The table cuts its figures off after three decimals."""
    first = design(method="shared", one_sided=True, backoff=0.0186038)
    second = design(method="auxiliary", backoff=0.0073234)
    gains = [np.zeros((1, 2)), mn.mlqr(ref.pendulum().nominal, Q, R)[0], first.K, second.K]

    def cut(radii):
        return [int(1000 * value) for value in radii]

    assert cut(radius(K, 0.5) for K in gains) == [1316, 1019, 222, 225]
    assert cut(radius(K, 0) for K in gains) == [1223, 833, 60, 20]
    worst = (radius(K, np.linspace(0, margin.scale)) for K, _, _, margin in (first, second))
    assert cut(worst) == [841, 632]


def test_the_limits_are_approached_by_the_deadbeat_gain():
    for method, bound in (("shared", 50**0.5), ("auxiliary", 4)):
        found = design(method=method, backoff=1e-6)
        assert_allclose(found.K, [[105, 20]], atol=1e-3)
        assert found.margin.scale == pytest.approx(bound, rel=1e-4)


def test_auto_and_direct_on_the_pendulum():
    assert 9.8 <= design().margin.scale < design(method="direct").margin.scale < 10
    found = design(method="direct", one_sided=True)
    assert 19 <= found.margin.scale < 20
    assert_sound(ref.pendulum(), found)


def test_least_worst_cost_on_the_pendulum():
    def cost(found):
        return ref.worst_cost(ref.pendulum(), found.K, Q, R, [1])

    assert cost(design(bounds=1, method="auxiliary")) == pytest.approx(2592.6, abs=0.05)
    found = design(bounds=1)
    assert cost(found) <= 1500 and found.margin.bounds[0] >= 1
    assert_allclose(found.K, [[25.7, 7.0]], atol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        dict(bounds=8),
        dict(bounds=9.9),
        dict(bounds=18, one_sided=True),
        dict(bounds=5, method="shared"),
    ],
)
def test_boxes_past_algorithm_2(options):
    found = design(**options)
    assert found.margin.bounds[0] >= options["bounds"]
    assert_sound(ref.pendulum(), found)


@pytest.mark.parametrize(("method", "reach"), [("auto", 10), ("auxiliary", 4), ("shared", 7.03)])
def test_a_box_out_of_reach_says_what_can_be_had(method, reach):
    with pytest.raises(mn.UnstabilizableError, match="bounds=") as caught:
        design(bounds=12, method=method)
    assert caught.value.limit * 12 == pytest.approx(reach, rel=0.01)
    assert design(bounds=0.99 * 12 * caught.value.limit, method=method).margin.scale >= 1


def test_algorithms_solve_their_riccati_equations_with_input_uncertainty():
    sys = ref.random_system(0, 3, 1, on_A=1, on_B=1, joint=1, radius=1.1)
    weights, cross = np.array([1, 0.3, 2]), np.full((3, 1), 0.1)

    def noisy(variances, factor=1):
        noise = [mn.NoiseTerm(t.A, t.B, v) for t, v in zip(sys.noise, variances, strict=True)]
        return mn.mnss(factor * sys.A, factor * sys.B, noise=noise)

    def gain(system):
        X = ref.riccati_by_sdp(system, np.eye(3), R, cross)
        return ref.riccati_residual(system, X, np.eye(3), R, cross)[1]

    K = mn.robust_design(sys, 1, 1, cross, weights=weights, method="shared", backoff=0.2).K
    assert_allclose(
        K, gain(noisy(0.8 * mn.stabilizability_limit(noisy(weights)) * weights)), atol=1e-5
    )
    K, *_, margin = mn.robust_design(
        sys, 1, 1, N=cross, weights=weights, method="auxiliary", backoff=0.2
    )
    eta = margin.bounds
    assert_allclose(K, gain(noisy(eta * (1 + eta.sum()), np.sqrt(1 + eta.sum()))), atol=1e-5)
    eta = eta / 0.8
    at_limit = noisy(eta * (1 + eta.sum()), np.sqrt(1 + eta.sum()))
    assert ref.stabilizability_slack(at_limit) == pytest.approx(0, abs=1e-7)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_random_designs_are_sound(seed, one_sided):
    sys = ref.design_plant(seed)
    found = {
        method: mn.robust_design(sys, 1, 1, method=method, one_sided=one_sided)
        for method in ("shared", "auxiliary", "auto")
    }
    for each in found.values():
        assert_sound(sys, each)
        true = mn.robust_margin(sys, each.K, one_sided=one_sided)
        assert found["auto"].margin.scale >= true.scale * 0.999
    plain = ct.dlqr(sys.A, sys.B, np.eye(sys.nstates), np.eye(sys.ninputs))[0]
    true = mn.robust_margin(sys, plain, one_sided=one_sided)
    assert found["auto"].margin.scale >= true.scale * 0.999


@pytest.mark.parametrize("dt", [True, 0])
@pytest.mark.parametrize("seed", range(4))
def test_box_designs_cost_no_more_than_algorithm_2(seed, dt):
    sys = ref.random_system(seed, 3, 1, on_A=1, on_B=1, radius=1.1, dt=dt)
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.robust_design(sys, 1, 1, bounds=[10, 20], method="auxiliary")
    bounds = 0.7 * caught.value.limit * np.array([10, 20])
    costs = []
    for method in ("auto", "auxiliary"):
        found = mn.robust_design(sys, 1, 1, bounds=bounds, method=method)
        assert (found.margin.bounds >= bounds).all()
        assert_sound(sys, found)
        costs.append(ref.worst_cost(sys, found.K, np.eye(3), R, bounds))
    assert costs[0] <= costs[1]


def test_direct_beats_quadratic_stabilization():
    ratios = []
    for seed in range(3):  # The benchmark has thirty.
        sys = ref.design_plant(seed)
        found = mn.robust_design(sys, 1, 1, method="direct")
        assert_sound(sys, found)
        assert found.margin.scale >= mn.robust_design(sys, 1, 1).margin.scale
        ratios.append(found.margin.scale / ref.quadratic_stabilization(sys)[0])
    assert np.median(ratios) >= 1.2


LOSES_TO_LQR = mn.mnss(
    [[0.3, 0.8], [-0.7, 0]],
    [0.3, -0.3],
    noise=[mn.NoiseTerm([[0, 1], [1, -1]]), mn.NoiseTerm(B=[-1, -1])],
)


@pytest.mark.parametrize("sys", [LOSES_TO_LQR, plants.cart_pole()], ids=["small", "cart-pole"])
def test_the_default_beats_the_regulator_and_ends_the_tradeoff(sys):
    plain = ct.dlqr(sys.A, sys.B, np.eye(sys.nstates), 1)[0]
    found = mn.robust_design(sys, 1, 1, weights=1)
    assert_sound(sys, found)
    assert ref.attack(sys, plain, found.margin.bounds) > 0
    direct = mn.robust_design(sys, 1, 1, weights=1, method="direct").margin.scale
    assert 0.9 * direct <= found.margin.scale <= direct

    curve = mn.robust_tradeoff(sys, 1, 1, weights=1, points=6)
    assert len(curve.designs) == 6
    assert_allclose(curve.gains[[0, -1]], [plain, found.K], rtol=1e-6)
    assert (np.diff(curve.costs) > 0).all() and (np.diff(curve.scales) > 0).all()


def test_a_start_that_the_first_round_falls_below():
    """A sampled magnetic levitator, on which Algorithm 2's gain is hard to beat at first."""
    plant = ct.c2d(
        ct.ss([[0, 1, 0], [980, 0, -2.8], [0, 0, -100]], [0, 0, 100], np.eye(3), 0), 0.005
    )
    noise = [mn.NoiseTerm(plants.entry(3, 1, 0, 4.9)), mn.NoiseTerm(plants.entry(3, 1, 2, 0.014))]
    sys = mn.mnss(plant, noise=noise)
    start, found = mn.robust_design(sys, 1, 1, method="auxiliary"), mn.robust_design(sys, 1, 1)
    assert ref.attack(sys, found.K, found.margin.bounds) < 0
    assert ref.attack(sys, start.K, 0.97 * found.margin.bounds) > 0


def test_a_tradeoff_needs_no_most_robust_gain():
    """A motor, whose margin creeps up to 1 with ever larger gains."""
    noise = [
        *map(mn.NoiseTerm, (np.diag([0, 10, 0]), np.diag([0, 0, 2]))),
        mn.NoiseTerm(B=[0, 0, 2]),
    ]
    motor = mn.mnss([[0, 1, 0], [0, -10, 1], [0, -0.02, -2]], [0, 0, 2], dt=0, noise=noise)
    with pytest.raises(ValueError, match="ever larger gains"):
        mn.robust_design(motor, 1, 1)
    assert 0.98 < mn.robust_tradeoff(motor, 1, 1, points=4).scales[-1] < 1


def test_the_regulator_and_the_direct_design_on_the_small_plant():
    plain = ct.dlqr(LOSES_TO_LQR.A, LOSES_TO_LQR.B, np.eye(2), 1)[0]
    assert mn.robust_margin(LOSES_TO_LQR, plain).upper_scale == pytest.approx(0.722, abs=1e-3)
    direct = mn.robust_design(LOSES_TO_LQR, 1, 1, method="direct").margin
    assert direct.upper_scale > 0.825


def test_a_refusal_names_one_limit_that_no_served_box_passes():
    plant = ref.random_system(0, 4, radius=1.1)
    noise = [mn.NoiseTerm(plants.entry(4, *divmod(k, 4))) for k in range(12)]
    sys = mn.mnss(plant, noise=[*noise, *(mn.NoiseTerm(B=unit) for unit in np.eye(4)[:3])])
    shape, limits = np.linspace(1, 2, 15), []
    for size in (0.7, 3):
        with pytest.raises(mn.UnstabilizableError) as caught:
            mn.robust_design(sys, 1, 1, bounds=size * shape)
        limits.append(size * caught.value.limit)
    assert limits[0] == pytest.approx(limits[1], rel=1e-9)
    for share in (0.6, 0.9999):
        found = mn.robust_design(sys, 1, 1, bounds=share * limits[0] * shape)
        assert found.margin.met and share * found.margin.scale <= 1.01  # The margin's own gap.
        assert_sound(sys, found)


def test_many_unknowns_in_the_gain():
    sys = ref.random_system(0, 21, 5, on_A=1, on_B=1, radius=1.05)
    found, paper = (
        mn.robust_design(sys, 1, 1, bounds=0.05, method=m) for m in ("auto", "auxiliary")
    )
    costs = [ref.worst_cost(sys, d.K, np.eye(21), np.eye(5), [0.05] * 2, 3) for d in (found, paper)]
    assert found.margin.scale >= 1 and costs[0] < costs[1]


def test_units_do_not_matter():
    x, u = np.array([1e6, 1e-5]), np.array([1e-7])
    sys = ref.transformed(ref.pendulum(), np.diag(x), u)
    for options, least in ((dict(), 9.9), (dict(method="direct"), 9.9), (dict(bounds=8), 8)):
        found = mn.robust_design(sys, np.diag(x**-2), u**-2, **options)
        assert least <= found.margin.bounds[0] < 10


def test_singular_state_weight():
    for options in (dict(), dict(method="auxiliary"), dict(bounds=2), dict(method="direct")):
        K, *_, margin = mn.robust_design(ref.pendulum(), np.diag([1, 0]), 1, **options)
        assert ref.attack(ref.pendulum(), K, margin.bounds) < 0 and margin.bounds[0] >= 2


@pytest.mark.parametrize("method", ["auto", "shared", "direct"])
def test_infinite_limit_asks_for_bounds(method):
    sys = mn.mnss(0.5, 1, noise=mn.NoiseTerm(B=1))
    with pytest.raises(ValueError, match="Pass bounds="):
        mn.robust_design(sys, 1, 1, method=method)
    found = mn.robust_design(sys, 1, 1, method=method, bounds=100)
    assert found.margin.bounds[0] >= 100
    assert_sound(sys, found)


@pytest.mark.parametrize("method", ["auto", "shared", "auxiliary", "direct"])
def test_continuous_pendulum(method):
    with pytest.raises(ValueError, match=r"ever larger gains\. Pass bounds="):
        mn.robust_design(CONTINUOUS, Q, R, method=method)
    found = mn.robust_design(CONTINUOUS, Q, R, method=method, bounds=5)
    assert found.margin.bounds[0] >= 5
    assert_sound(CONTINUOUS, found)


def test_continuous_design_is_the_optimum_of_the_heaviest_pendulum():
    K = mn.robust_design(CONTINUOUS, Q, R, bounds=5).K
    X = scipy.linalg.solve_continuous_are([[0, 1], [10, 0]], CONTINUOUS.B, Q, R)
    assert_allclose(K, CONTINUOUS.B.T @ X, rtol=1e-2)


def test_continuous_input_uncertainty():
    sys = mn.mnss(1, 1, dt=0, noise=mn.NoiseTerm(B=1))  # The margin is 1 - 1 / K.
    with pytest.raises(ValueError, match="ever larger gains"):
        mn.robust_design(sys, 1, 1)
    assert mn.robust_design(sys, 1, 1, bounds=0.9).K[0, 0] > 10
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.robust_design(sys, 1, 1, bounds=2)
    assert 0.49 < caught.value.limit < 0.5


@pytest.mark.parametrize("bounds", [None, 0.1])
@pytest.mark.parametrize("method", ["auto", "shared", "auxiliary", "direct"])
@pytest.mark.parametrize("dt", [True, 0])
def test_unstabilizable_nominal_pair(bounds, method, dt):
    sys = mn.mnss(np.diag([2, -0.5]), [0, 1], dt=dt, noise=mn.NoiseTerm(np.eye(2)))
    with pytest.raises(mn.UnstabilizableError, match="mode at 2"):
        mn.robust_design(sys, 1, 1, method=method, bounds=bounds)


def test_progress_and_printout(capsys):
    found = design(bounds=1, progress=True)
    assert "robust_design: " in capsys.readouterr().err
    assert str(found).startswith("K = [[25.") and "mass" in str(found)
