"""robust_tune and robust_lqg, against published optima, closed forms and brute force."""

import itertools
import pickle

import control as ct
import numpy as np
import plants
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import control_multinoise as mn
from control_multinoise._model.substitution import with_values
from control_multinoise._synthesis.minimax.slsqp import minimax

P = mn.Parameter
pytestmark = pytest.mark.filterwarnings("error:.*run away")


def motor_loop(is_ranged=True, kp=150, ki=600):
    gains = [
        P(name, value, range=(1, top) if is_ranged else None)
        for name, value, top in (("kp", kp, 200), ("ki", ki, 1000))
    ]
    return ct.feedback(plants.motor() * mn.mntf(gains, [1, 0], 0), 1), gains


def corners(sys):
    for values in itertools.product(*(x.range for x in sys.parameters.values())):
        yield sys.at(**dict(zip(sys.parameters, values, strict=True)))


@pytest.mark.parametrize("start", [(150, 600), (1, 1000)], ids=["stable", "unstable"])
def test_the_motor_for_decay(start):
    tuned = mn.robust_tune(*motor_loop(True, *start), objective="decay")
    assert tuned.values == pytest.approx({"kp": 200, "ki": 429.6}, rel=1e-3)
    slowest = min(-each.poles().real.max() for each in corners(tuned.loop))
    assert 0.997 * slowest < tuned.objective < slowest == pytest.approx(1.700, abs=5e-4)
    assert list(tuned.loop.parameters) == list("JKLRb") and tuned.margin.met
    assert str(pickle.loads(pickle.dumps(tuned))) == str(tuned)


def test_gains_that_run_away(small_budget):
    with pytest.warns(mn.ModelWarning, match="run away.*kp, ki"):
        tuned = mn.robust_tune(*motor_loop(False), objective="decay")
    assert tuned.objective > 1.7 and "run away" in str(tuned)
    k = P("k", 0)
    with pytest.warns(mn.ModelWarning, match="run away"):
        assert mn.robust_tune(mn.mnss(1 - k, 1, 1, 0, dt=0), k).objective < 1e-3


def test_nn2_from_a_gain_that_does_not_stabilize():
    k = P("k", 0)
    loop = mn.mnss([[0, 1], [-1, -k]], np.eye(2), [[1, 0], [0, -k]], 0, dt=0)
    tuned = mn.robust_tune(loop, "k", objective="h2")
    assert tuned.values["k"] == pytest.approx((2 / 3) ** 0.5, rel=2e-3)
    assert 6**0.25 <= tuned.objective < 6**0.25 * (1 + 1e-5) and tuned.margin is None


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([0, True]))
def test_static_gains_reach_what_a_stabilizing_start_reaches(seed, dt):
    A, B, C, K = ref.static_problem(seed, 6, 2, 3, dt)
    tuned = mn.robust_tune(*plants.static_loop(A, B, C, dt), objective="h2")
    assert tuned.objective < 1.005 * ref.best_static_norm(A, B, C, K, dt)
    assert tuned.attained == pytest.approx(ct.system_norm(tuned.loop.nominal, 2), rel=1e-6)


def test_a_full_static_gain_is_the_regulator():
    A, B = np.eye(4, k=1), np.eye(4)[:, 3:]  # Four equal poles, on the boundary.
    tuned = mn.robust_tune(*plants.static_loop(A, B, np.eye(4)), objective="h2")
    K, S, _ = ct.lqr(A, B, np.eye(4), 1)
    assert tuned.objective == pytest.approx(S.trace() ** 0.5, rel=1e-4)
    assert list(tuned.values.values()) == pytest.approx(K[0], rel=0.02)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_h_infinity_with_a_noise_term_against_a_grid(dt):
    plant = mn.mnss([[0, 1], [-1, -0.1]], [0, 1], dt=0, noise=mn.NoiseTerm([[0, 0], [1, 0]]))
    plant, k = ct.c2d(plant, dt) if dt else plant, P("k", 0.1)
    loop = np.array([[1, 0], [0, k]]) * plant.closed_loop([0, k])
    tuned = mn.robust_tune(loop, k, bounds=0.3)
    worst = [
        max(ct.linfnorm(loop.perturbed([mu, value - 0.1]))[0] for mu in (-0.3, 0, 0.3))
        for value in np.linspace(0.3, 2.5, 45)
    ]
    assert tuned.attained <= min(worst) * (1 + 1e-4) and tuned.objective < 1.01 * tuned.attained
    assert ct.linfnorm(tuned.loop.perturbed(0.3))[0] <= tuned.objective


def test_the_margin_as_the_objective():
    """|0.9 - k + mu| < 1 tolerates most at k = 0.9."""
    k = P("k", 3)
    loop = mn.mnss(0.9 - k, 1, noise=mn.NoiseTerm(1, variance=0.25))
    tuned = mn.robust_tune(loop, [k], objective="margin")
    assert tuned.values["k"] == pytest.approx(0.9, abs=0.01)
    assert 1.98 < tuned.objective == tuned.margin.scale < 2


def test_decay_is_for_each_unit_of_time():
    """The worst pole is at best 0.2 from zero."""
    k, a = P("k", 0), P("a", 1.1, plusminus=0.2)
    tuned = mn.robust_tune(mn.mnss(a - k, 1, dt=0.1), k, objective="decay")
    assert 0.997 * -np.log(0.2) / 0.1 < tuned.objective < -np.log(0.2) / 0.1


def test_an_optimal_start_is_not_made_worse():
    loop, gains = motor_loop(True, 200, 429.634)
    first = min(
        -each.poles().real.max()
        for each in corners(ct.feedback(plants.motor() * ct.tf([200, 429.634], [1, 0]), 1))
    )
    assert mn.robust_tune(loop, gains, objective="decay").attained >= first * (1 - 1e-6)


def test_refusals_say_how_much_can_be_had():
    k, a = P("k", 0, range=(0, 2)), P("a", 1, plusminus=2)
    with pytest.raises(mn.UnstabilizableError, match="box is too large") as caught:
        mn.robust_tune(mn.mnss(a - k, 1, 1, 0, dt=0), k)
    assert caught.value.limit == pytest.approx(0.5, rel=0.02)
    with pytest.raises(mn.UnstabilizableError, match="nominal") as caught:
        mn.robust_tune(mn.mnss([[0, 1], [-k, 0]], [0, 1], dt=0), k)
    assert caught.value.limit == 0


K = P("k", 1)
SCALAR = mn.mnss(-K, 1, 1, 0, dt=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mn.robust_tune(SCALAR, "q"), "not in the loop, whose Parameters are: k"),
        (lambda: mn.robust_tune(SCALAR, P("k", 2)), "not in the loop"),
        (lambda: mn.robust_tune(SCALAR, 2 * K), "must hold Parameters"),
        (lambda: mn.robust_tune(SCALAR, []), "at least 1"),
        (lambda: mn.robust_tune(SCALAR, K, objective="fast"), "unknown objective"),
        (lambda: mn.robust_tune(SCALAR, K, objective="margin"), "something uncertain"),
        (lambda: mn.robust_tune(SCALAR + 1, K, objective="h2"), "feedthrough"),
        (lambda: mn.robust_lqg(SCALAR, 1, 1, 1, 1, order=0), "order"),
        (lambda: mn.robust_lqg(SCALAR, 1, 1, 1, 1, order=10**9), "size limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ct.ControlArgument, match=message):
        call()


@settings(max_examples=10)
@given(st.floats(0.6, 1.9), st.floats(-0.3, 0.3), st.floats(0.8, 1.2))
def test_fixing_a_parameter_commutes_with_evaluation(value, mu, other):
    k, m = P("k", 1), P("m", 1, percent=20)
    E = np.eye(4) + np.diag([k, m, k * m], 1) + np.diag([0.1, 0.1 * k, 0.1], -1)
    plant = mn.mnss(
        -np.diag([k, np.exp(-k), m, 1]), [1, k, 0, m], E=E, dt=0, noise=mn.NoiseTerm(B=[0, 0, 1, 0])
    )
    loop = ct.c2d(plant, 0.1).closed_loop([k, 1 / k, m, 0]) * ct.c2d(mn.mntf(k, [1, m], 0), 0.1)
    fixed = mn.MultNoiseStateSpace(with_values(loop._model, {k: value}), dt=0.1)
    ours, theirs = fixed.perturbed([mu, other - 1]), loop.perturbed([mu, value - 1, other - 1])
    assert np.allclose(ours.A, theirs.A, atol=1e-12) and np.allclose(ours.B, theirs.B, atol=1e-12)


def average_cost(plant, controller, Q, R, W, V):
    """Under u = -controller(y), by the loop's own Lyapunov equation."""
    c = controller
    A = np.block([[plant.A, -plant.B @ c.C], [c.B @ plant.C, c.A - c.B @ plant.D @ c.C]])
    assert ref.growth(A, plant.dt) < 0
    noise = scipy.linalg.block_diag(W, c.B @ V @ c.B.T)
    X = ct.dlyap(A, (noise + noise.T) / 2) if plant.dt else ct.lyap(A, (noise + noise.T) / 2)
    return np.vdot(X, scipy.linalg.block_diag(Q, c.C.T @ R @ c.C))


def assert_meets_the_two_mass_benchmark(design, order):
    sys, *weights = plants.two_masses()
    costs = [
        average_cost(sys.at(k=k), design.controller, *weights) for k in np.linspace(0.5, 2, 31)
    ]
    assert max(costs) <= design.cost <= min(1.01 * max(costs), 14.5) and design.margin.met
    assert type(design.controller) is ct.StateSpace and design.controller.nstates == order
    assert str(pickle.loads(pickle.dumps(design))) == str(design)


def test_the_two_mass_benchmark_at_a_lower_order():
    """The test of the example holds the full order to the same."""
    assert_meets_the_two_mass_benchmark(mn.robust_lqg(*plants.two_masses(), order=3), 3)


def test_the_benchmark_with_both_masses_uncertain():
    sys, weights = plants.physical_carts(30), plants.two_masses()[1:]
    design = mn.robust_lqg(sys, *weights)
    worst = max(average_cost(each, design.controller, *weights) for each in corners(sys))
    assert worst <= design.cost <= 14.5 and design.margin.met


@pytest.mark.parametrize("dt", [0, True])
def test_without_uncertainty_it_is_plain_lqg(dt):
    sys, I, J = mn.mnss(ref.output_system(0, 3, dt=dt), noise=[]), np.eye(3), np.eye(2)
    design = mn.robust_lqg(sys, I, J, I, J)
    K, L = (
        (ct.dlqr if dt else ct.lqr)(sys.A, sys.B, I, J)[0],
        (ct.dlqe if dt else ct.lqe)(sys.A, I, sys.C, I, J)[0],
    )
    plain = ct.ss(sys.A - sys.B @ K - L @ (sys.C - sys.D @ K), L, K, 0, dt)
    assert design.cost == pytest.approx(average_cost(sys, plain, I, J, I, J), rel=1e-5)
    assert average_cost(sys, design.controller, I, J, I, J) <= design.cost and design.margin is None


def test_noise_terms_on_every_matrix_in_discrete_time():
    sys, I, J = ref.output_system(1, 2, 1, 1), np.eye(2), np.eye(1)
    design = mn.robust_lqg(sys, I, J, I, J, bounds=0.03)
    points = itertools.product([-0.03, 0.03], repeat=4)
    worst = max(average_cost(sys.perturbed(mu), design.controller, I, J, I, J) for mu in points)
    assert worst <= design.cost <= 1.01 * worst


def test_an_input_gain_that_changes_sign_is_refused():
    sys = mn.mnss(1.2, P("b", 1, range=(-1, 2)), 1, 0)
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.robust_lqg(sys, 1, 1, 1, 1)
    assert 0.1 < caught.value.limit < 0.5


@pytest.mark.parametrize(("start", "price"), [(0, 0.1), (1, 1e-3)])
def test_a_far_optimum_on_a_double_integrator_is_no_runaway(start, price):
    K = np.array([[P("k1", start), P("k2", start)]])
    A, B, I = np.eye(2, k=1), np.eye(2)[:, 1:], np.eye(2)
    tuned = mn.robust_tune(
        mn.mnss(A - B @ K, I, np.vstack((I, price * K)), 0, dt=0), K, objective="h2"
    )
    assert tuned.objective == pytest.approx(ct.lqr(A, B, I, price**2)[1].trace() ** 0.5, rel=2e-4)


def test_a_plant_that_needs_no_control_is_never_refused():
    """Under cheap control, plain LQG cancels the resonance, and fails when that moves."""
    k = P("k", 1, range=(0.3, 3))
    sys, I, J = mn.mntf(1, [1, 1.02, k + 0.02, k], 0), np.eye(3), 1e-6 * np.eye(1)
    design = mn.robust_lqg(sys, I, J, I, J)
    idle = max(ct.lyap(each.A, I).trace() for each in corners(sys))
    assert design.margin.met and design.cost < idle


def test_the_optimizer_recovers_from_a_first_step_over_a_cliff():
    """The value falls with the slope 4 up to z = 0.03. Beyond, it is high and flat."""

    def evaluate(z):
        return (np.array([3.0]), np.zeros((1, 1))) if z[0] > 0.03 else (-4 * z, np.array([[-4.0]]))

    z, gain = minimax(evaluate, 1, 60, 1e-9, 5.0)
    assert 0.01 < z[0] <= 0.03 and gain == pytest.approx(4 * z[0])
