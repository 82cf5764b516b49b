"""A decay rate, errors that vary in time, and integral action, in margins and designs."""

import itertools
import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import plants
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st

import control_multinoise as mn
from control_multinoise._analysis.branch_and_bound.certificate import Cells
from control_multinoise._analysis.certificates.quadratic_stability import (
    GivenMatrix,
    QuadraticStability,
)
from control_multinoise._arguments.parsing import parse
from control_multinoise._family.diagonal_blocks import uncertain_blocks
from control_multinoise._family.loop import Loop
from control_multinoise._linalg.dense import quiet
from control_multinoise._uncertainty.box import uncertain_plant

P = mn.Parameter


def grid(sys, ranges, steps=3):
    for values in itertools.product(*(np.linspace(*ends, steps) for ends in ranges.values())):
        yield sys.at(**dict(zip(ranges, values, strict=True)))


def rate(sys):
    poles = sys.poles()
    return -np.log(np.abs(poles).max()) / sys.dt if sys.dt else -poles.real.max()


def decays(P, A, dt):
    return np.linalg.eigvalsh(A.T @ P @ A - P if dt else A.T @ P + P @ A)[-1] < 0


@pytest.mark.parametrize("method", ["auto", "auxiliary", "shared", "sdp"])
@pytest.mark.parametrize(
    ("a", "dt", "decay", "true"),
    [(-3, 0, 1, 2), (0.5, True, 0.1, np.exp(-0.1) - 0.5), (-0.5, 0.01, 20, np.exp(-0.2) - 0.5)],
)
def test_the_margin_of_a_scalar_for_a_decay_rate(a, dt, decay, true, method):
    noise = mn.NoiseTerm(1, variance=0.01)
    margin = mn.robust_margin(a, noise=noise, dt=dt, weights=1, decay=decay, method=method)
    assert (0.999 if method in ("auto", "sdp") else 0.1) * true < margin.scale <= true
    assert margin.decay == decay and margin.loop.A[0, 0] == a
    assert str(pickle.loads(pickle.dumps(margin))).startswith(f"Decays faster than exp(-{decay} t)")


@pytest.mark.parametrize(
    "make",
    [plants.PHYSICAL["Motor under a PI controller"][0], lambda: plants.held_cart_pole(0.1)],
)
def test_decay_on_physical_plants(make):
    sys = make()
    margin = mn.robust_margin(sys, decay=(wanted := rate(sys) / 2))
    assert margin.gap < 0.01 and rate(sys.at(**margin.worst_parameters)) < wanted
    assert min(map(rate, grid(sys, margin.ranges, 2))) > wanted


def test_the_motor_meets_its_published_rate_and_no_more():
    sys = plants.PHYSICAL["Motor under a PI controller"][0]()
    assert [mn.robust_margin(sys, decay=x).met for x in (0.78, 0.79)] == [True, False]


def test_decay_on_a_stiff_loop():
    """The slowest roots of the characteristic polynomial cross -0.3 at the margin."""
    margin = mn.robust_margin(plants.four_integrators(), decay=0.3)
    for share, is_fast in ((margin.scale * 0.999, True), (margin.upper_scale * 1.001, False)):
        polynomial = np.poly1d([1e-3, 1]) ** 3 * np.poly1d([1, 0]) ** 4
        roots = (polynomial + 10 * (1 - share) * np.poly1d([1, 1]) ** 3).roots
        assert (roots.real.max() < -0.3) == is_fast


def test_the_plot_shows_the_required_decay():
    plot = mn.robust_margin(-3, noise=mn.NoiseTerm(1), dt=0, decay=1).plot()
    (line,) = (x for x in plot.axes[0, 0].lines if x.get_label() == "Required decay")
    assert line.get_ydata()[0] == -1
    plt.close("all")


@pytest.mark.parametrize("time_varying", [False, True])
@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_design_with_integral_action_and_a_decay_rate(dt, time_varying):
    J, R = P("J", 0.02, percent=30), P("R", 2, percent=40)
    motor = mn.mnss([[-0.2, 0.015], [-0.015, -R]], [0, 1], E=np.diag([J, 0.5]), dt=0)
    motor = ct.c2d(motor, dt) if dt else motor
    options = {"integral_action": [1, 0], "decay": 2, "time_varying": time_varying}
    K, S, E, margin = mn.robust_design(motor, np.eye(3), 1, **options)
    loop = motor.closed_loop(K, integral_action=[1, 0])
    assert margin.met and min(map(rate, grid(loop, margin.ranges))) > 2
    assert np.allclose(np.sort_complex(E), np.sort_complex(loop.poles()))
    assert mn.robust_margin(motor, K, **options).met
    assert np.allclose(S, (ct.dlyap if dt else ct.lyap)(loop.A.T, np.eye(3) + K.T @ K))


def test_integral_action_on_bare_matrices_and_in_a_tradeoff():
    options = {"noise": mn.NoiseTerm(1), "integral_action": 1, "bounds": 0.2}
    K = mn.robust_design(0.9, 1, np.eye(2), 1, **options).K
    for mu in (-0.2, 0.2):
        assert ref.growth(np.array([[0.9 + mu, 0], [1, 1]]) - [[1], [0]] @ K, True) < 0
    curve = mn.robust_tradeoff(0.9, 1, np.eye(2), 1, points=3, decay=0.05, **options)
    assert curve.gains.shape[1:] == (1, 2) and curve.scales[-1] >= 1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mn.robust_margin(plants.island(), decay=-1), ValueError, "pass decay=1"),
        (
            lambda: mn.robust_margin(0.5, noise=mn.NoiseTerm(1), decay=1),
            mn.UnstableError,
            "0.693147",
        ),
        (lambda: mn.robust_margin(0.5, noise=mn.NoiseTerm(1), decay=1e9), ValueError, "rounding"),
        (lambda: mn.robust_margin(plants.island(), time_varying="no"), ValueError, "True or False"),
        (
            lambda: mn.robust_design(
                np.diag([0.9, 2]), [0, 1], 1, 1, noise=mn.NoiseTerm(np.eye(2)), bounds=0.01, decay=1
            ),
            mn.UnstabilizableError,
            "decay=1",
        ),
        (
            lambda: mn.robust_design(1, 1, 1, 1, noise=mn.NoiseTerm(1), dt=0, time_varying=True),
            ValueError,
            "no most robust gain",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


# A spring that varies in time. By the circle criterion, one Lyapunov matrix serves exactly the
# errors below 1 over the peak of 1 / (s^2 + 0.2 s + 1), where constant ones may reach 1.
SPRING = plants.open_loop([[0, 1], [-1, -0.2]], [[0, 0], [1, 0]], dt=0)
CIRCLE = 0.2 * 0.99**0.5


def test_a_varying_spring():
    margin = mn.robust_margin(SPRING, time_varying=True)
    assert 0.99 * CIRCLE < margin.scale < CIRCLE and margin.upper_scale == pytest.approx(1)
    assert "time-varying" in str(margin) and margin.method == "quadratic"
    verdicts = [mn.robust_margin(SPRING, bounds=x, time_varying=True).met for x in (0.19, 0.2, 1.1)]
    assert verdicts == [True, None, False]


def whole_block(sys):
    model, _ = parse("test", (sys,), None, None, inputs=False, reading="uncertainty")
    loop = Loop(uncertain_plant(model, np.ones(len(sys.noise)), False), model.B.T)
    return uncertain_blocks(loop, is_whole=True)[0]


def test_the_certificate_fails_just_past_the_circle():
    block = whole_block(SPRING)
    test = quiet(QuadraticStability(block).test)
    assert [test(Cells.of(*block.box(x * CIRCLE))).proved for x in (0.999, 1.001)] == [1, 0]


@pytest.mark.parametrize("dt", [0, True])
def test_a_given_matrix_fails_where_only_the_inside_of_a_cell_is_at_fault(dt):
    q = P("q", 0)
    for bump, proved in ((0.4, 1), (0.501, 0)):
        block = whole_block(mn.mnss(dt - 0.5 + 4 * bump * q * (1 - q), 1, dt=dt))
        test, ends = quiet(GivenMatrix(block.family, np.eye(1)).test), np.linspace(0, 1, 6)[:, None]
        assert (test(Cells(ends[:-1], ends[1:], [None] * 5)).proved == 5) == proved


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([0, True]), st.booleans())
def test_it_matches_the_semidefinite_program(seed, dt, one_sided):
    sys = ref.times(ref.random_system(seed, 3, on_A=3, dt=dt), 0)
    options = {"weights": [1, 2, 0.5], "one_sided": one_sided}
    margin = mn.robust_margin(sys, time_varying=True, **options)
    assert margin.scale == pytest.approx(
        mn.robust_margin(sys, method="sdp", **options).scale, rel=0.02
    )
    for corner in itertools.product([one_sided - 1, 1], repeat=3):
        assert decays(margin.P, sys.perturbed(corner * margin.bounds).A, dt)


def test_the_matrix_serves_the_inside_of_a_physical_box():
    sys = plants.held_cart_pole(0.1)
    margin = mn.robust_margin(sys, time_varying=True)
    assert margin.met and all(decays(margin.P, x.A, True) for x in grid(sys, margin.ranges, 5))


def test_a_cascade_has_the_margin_of_its_weakest_stage():
    directions = (plants.entry(3, k, k) for k in range(3))
    sys = plants.open_loop([[-1, 50, 0], [0, -1, 50], [0, 0, -2]], *directions, dt=0)
    assert 0.98 < mn.robust_margin(sys, time_varying=True).scale < 1


def test_many_terms_fall_back_on_the_theorem():
    margin = mn.robust_margin(sys := plants.entries(0, 6, 20), time_varying=True)
    corners = np.random.default_rng(0).choice([-1, 1], (50, 20)) * margin.bounds
    assert margin.scale > 0 and all(decays(margin.P, sys.perturbed(mu).A, 0) for mu in corners)


@pytest.mark.parametrize("seed", range(3))
def test_the_design_matches_quadratic_stabilization_in_cvxpy(seed):
    sys = ref.random_system(seed, 3, joint=2, on_A=0, radius=1.2)
    limit, I = ref.quadratic_stabilization(sys, 1e-3)[0], np.eye(3)
    largest = mn.robust_design(sys, I, 1, weights=1, time_varying=True).margin
    assert largest.scale == pytest.approx(limit, rel=0.02)
    K, _, _, margin = mn.robust_design(sys, I, 1, bounds=0.97 * limit, time_varying=True)
    for corner in itertools.product([-1, 1], repeat=2):
        plant = sys.perturbed(0.97 * limit * np.array(corner))
        assert decays(margin.P, plant.A - plant.B @ K, True)
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.robust_design(sys, I, 1, bounds=2 * limit, time_varying=True)
    assert caught.value.limit == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("dt", [0, True])
def test_a_tiny_box_gives_the_regulator(dt):
    sys, Q = ref.random_system(0, 3, radius=1.2, dt=dt), np.diag([1, 10, 100])
    K = mn.robust_design(sys, Q, 1, bounds=1e-6, time_varying=True).K
    assert pytest.approx((ct.dlqr if dt else ct.lqr)(sys.A, sys.B, Q, 1)[0], rel=0.02) == K
