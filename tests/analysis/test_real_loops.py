"""Margins and mean-square answers on published loops, stiff ones, and those with many terms."""

import control as ct
import exact
import numpy as np
import plants
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plants import s

import control_multinoise as mn
from control_multinoise._analysis import stability_margin as strategy
from control_multinoise._analysis.branch_and_bound.cover import Cover

STIFF = {
    "integrators": plants.four_integrators(1e-4),
    "carts": plants.two_carts(30, 1e-4),
    "controller first": ct.feedback(mn.mnss(ct.ss(plants.lead(10, 1e-4))) * plants.carts(), 1),
    "controller behind": ct.feedback(plants.carts(), plants.lead(10, 1e-3)),
    "observer": plants.observed_carts(1e4),
    "sampled": ct.feedback(
        plants.carts().sample(5e-5) * ct.c2d(ct.ss(plants.lead(10, 1e-4)), 5e-5, "tustin"), 1
    ),
}


@pytest.fixture
def work(monkeypatch):
    """The work of each step of every cover."""
    steps, advance = [], Cover.advance

    def counted(cover):
        steps.append((result := advance(cover))[0])
        return result

    monkeypatch.setattr(Cover, "advance", counted)
    return steps


@pytest.mark.parametrize(
    ("sys", "published", "digits"),
    [
        (plants.four_integrators(), 0.8867, 4),
        (plants.two_carts(), 0.8972, 4),
        (plants.aircraft(), 5.4281, 4),
        (plants.de_gaston(), 3.417396, 6),
        (plants.open_loop([[0, 1], [-1, -1]], [[0, 0], [0, -1]], dt=0), 1, 6),
    ],
    ids=["fast controller", "two carts", "aircraft", "de Gaston", "oscillator"],
)
def test_published_margins(sys, published, digits):
    margin = mn.robust_margin(sys)
    assert margin.upper_scale == pytest.approx(published, abs=10.0**-digits)
    assert margin.gap <= 0.01 and not exact.is_stable_at(sys, margin.worst_case)


@pytest.mark.parametrize(
    "sys",
    [*STIFF.values(), plants.two_carts(10), plants.two_carts(30)],
    ids=[*STIFF, "gain 10", "gain 30"],
)
def test_a_stiff_loop_gets_the_margin_of_its_stored_matrices(sys):
    margin = mn.robust_margin(sys, weights=1)
    assert margin.gap <= 0.01 and not exact.is_stable_at(sys, margin.worst_case)
    assert exact.is_stable_on_grid(sys, -margin.bounds, margin.bounds)


def test_gain_and_weights_do_not_round_a_stiff_loop():
    forward = plants.carts() * plants.lead(10, 1e-4)
    margin = mn.robust_margin(forward, forward.C / 3, weights=[1 / 3, 0.7], rtol=1e-4)
    assert margin.gap <= 1e-4 and not exact.is_stable_at(forward, margin.worst_case, forward.C / 3)
    assert exact.is_stable_on_grid(forward, -margin.bounds, margin.bounds, K=forward.C / 3)


def test_a_realization_that_rounding_has_made_unstable_says_so():
    rounded = plants.open_loop(scipy.linalg.companion(np.poly([0.99] * 9)), np.eye(9, k=8))
    assert not exact.is_stable_at(rounded, [0])
    with pytest.raises(mn.UnstableError, match="first-order state-space factors"):
        mn.robust_margin(rounded)
    factor = ct.ss((s + 1) / (1e-4 * s + 1))
    advised = ct.feedback(plants.carts() * (100 * factor * factor * factor), 1)
    assert mn.robust_margin(advised).gap <= 0.01


@pytest.mark.parametrize("variance", [1, 0.1, 1e-6])
def test_stability_limit_under_a_fast_controller(variance):
    limit = mn.stability_limit(plants.four_integrators(variance=variance))
    assert limit * variance == pytest.approx(0.1472958, abs=1e-7)


@pytest.mark.parametrize("case", ["integrators", "controller behind", "observer", "sampled"])
def test_mean_square_questions_on_stiff_loops(case):
    limit = mn.stability_limit(STIFF[case])
    below, above = (ref.times(STIFF[case], limit * share) for share in (0.9999, 1.0001))
    assert exact.is_mean_square_stable(below) and not exact.is_mean_square_stable(above)
    assert mn.is_mean_square_stable(below) and not mn.is_mean_square_stable(above)

    sys = ref.times(STIFF[case], limit / 2)
    rate = mn.mean_square_radius(sys) - 1 if sys.dt else mn.mean_square_abscissa(sys)
    assert exact.is_mean_square_stable(sys, rate=0.999 * rate)
    assert not exact.is_mean_square_stable(sys, rate=1.001 * rate)
    X, true = (mn.mdlyap if sys.dt else mn.mclyap)(sys, 1), exact.covariance(sys).astype(float)
    units = np.sqrt(np.outer(true.diagonal(), true.diagonal()))
    assert_allclose(X / units, true / units, atol=1e-6)


def test_a_stiff_block_among_many_states():
    """Above 14 states the directions are sparse. The states that are added change no limit."""
    stiff = STIFF["integrators"]
    large = stiff * ct.ss(np.diag(-np.arange(1.0, 11)), np.ones((10, 1)), np.ones((1, 10)), 0)
    assert mn.stability_limit(large) == pytest.approx(mn.stability_limit(stiff), rel=1e-7)
    assert mn.robust_margin(large).scale == pytest.approx(mn.robust_margin(stiff).scale, rel=1e-5)


def test_the_plot_of_a_stiff_loop_crosses_at_its_margin():
    margin = mn.robust_margin(STIFF["integrators"])
    plot = margin.plot()
    mu, abscissa = plot.lines[0, 0][0].get_data()
    assert (abscissa[np.abs(mu) < margin.scale] < 0).all() and abscissa[0] > 0
    plot.figure.clear()


def sampled(sys, period):
    noise = [mn.NoiseTerm(term.A * period) for term in sys.noise]
    return mn.mnss(np.eye(sys.nstates) + period * sys.A, sys.B, noise=noise)


@pytest.mark.parametrize(
    ("sys", "one_sided"),
    [
        (plants.entries(0, 10, 12), False),
        (plants.entries(0, 10, 13), False),
        (plants.entries(0, 30, 20), False),
        (plants.entries(1, 12, 16), True),
        (plants.chain(0, 16, 8), False),
        (plants.chain(0, 40, 12), False),
        (sampled(plants.entries(2, 12, 14), 0.3), False),
        (sampled(plants.chain(1, 16, 6), 0.01), False),
        (ref.random_system(2, 10, on_A=8, dt=0), False),
    ],
)
def test_many_terms(sys, one_sided):
    margin = mn.robust_margin(sys, one_sided=one_sided)
    assert margin.gap <= 0.01 and ref.loop_growth(sys, None, margin.worst_case[None])[0] >= 0
    assert ref.attack(sys, None, margin.bounds, one_sided, samples=100) < 0


def test_work_that_cannot_close_the_gap_uses_its_budget(work, monkeypatch):
    monkeypatch.setattr(strategy, "FULL", budget := strategy.FULL / 40)
    assert mn.robust_margin(ref.random_system(0, 10, on_A=13)).gap > 0.01
    assert 0.3 * budget < sum(work) < budget


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(1, 12), st.booleans())
def test_a_smaller_rtol_never_proves_less(seed, n, terms, is_dense):
    sys = ref.random_system(seed, n, on_A=terms) if is_dense else plants.entries(seed, n + 2, terms)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(strategy, "FULL", strategy.FULL / 100)  # So that it often runs out.
        scales = [mn.robust_margin(sys, rtol=rtol).scale for rtol in (0.5, 0.01, 0.002, 1e-6)]
    assert scales == sorted(scales)


def test_a_tolerance_is_decided_with_less_work_than_a_margin(work):
    sys = plants.aircraft()
    mn.robust_margin(sys)
    whole = sum(work)
    for bounds, is_met in ((1, True), (6, False)):
        work.clear()
        margin = mn.robust_margin(sys, bounds=bounds)
        assert margin.met is is_met and sum(work) < whole / 2
        assert ("tolerance is met" if is_met else "tolerance is not met") in str(margin)
        assert 0 < margin.bounds[0] <= 5.4281 <= margin.upper_scale * bounds


@pytest.mark.parametrize(("share", "is_met"), [(0.999, True), (1.001, False)])
@pytest.mark.parametrize(
    ("sys", "true"), [(plants.de_gaston(), 3.417396), (plants.two_carts(), 0.8972)]
)
def test_a_tolerance_next_to_the_margin(sys, true, share, is_met):
    margin = mn.robust_margin(sys, bounds=share * true)
    assert margin.met is is_met
    assert is_met or not exact.is_stable_at(sys, margin.worst_case)


def test_undecided_tolerances():
    on_the_edge = mn.robust_margin(-1, noise=mn.NoiseTerm(1), dt=0, bounds=1)
    assert on_the_edge.met is None and on_the_edge.scale > 0.9999
    weak = mn.robust_margin(plants.de_gaston(), bounds=3, method="auxiliary")
    assert weak.met is None and "tolerance is undecided" in str(weak)
    assert mn.robust_margin(plants.de_gaston()).met is None


def test_tolerances_of_zero_and_on_terms_that_move_no_pole():
    assert mn.robust_margin(plants.de_gaston(), bounds=[0, 0, 5]).met
    assert mn.robust_margin(plants.open_loop(0.5 * np.eye(2), [[0, 1], [0, 0]]), bounds=1e9).met
    with pytest.raises(ValueError, match="not both"):
        mn.robust_margin(plants.de_gaston(), bounds=1, weights=1)


def test_the_printout_shows_one_joint_point():
    text = str(mn.robust_margin(plants.two_carts()))
    assert "one plant, which has all those values at the same time" in text
    assert "together" not in str(mn.robust_margin(plants.four_integrators()))


@pytest.mark.parametrize("method", ["auto", "shared", "auxiliary"])
@pytest.mark.parametrize("gain", [4e8, 4e12, 7e12])
@pytest.mark.parametrize("where", ["A", "direction"])
def test_a_gain_that_cancels_is_applied_exactly(method, gain, where):
    inputs, K = np.array([[0.6, 0.2]]), np.array([[gain / 3], [-gain]])
    term = mn.NoiseTerm(1, inputs * (where == "direction"), variance=0.1)
    sys = mn.mnss(0.5, inputs * (where == "A"), noise=term)
    margin = mn.robust_margin(sys, K, weights=1, method=method)
    assert margin.scale > 0.3
    assert exact.is_stable_on_grid(
        sys, -margin.bounds * (1 - 1e-12), margin.bounds * (1 - 1e-12), K=K
    )


def test_a_coupling_that_rounds_to_zero_is_no_structure():
    sys = mn.mnss(-np.eye(2), [[0, 0], [0.2, 0.5]], dt=0, noise=mn.NoiseTerm([[0, 1], [0, 0]]))
    K = np.array([[2e10, 0], [-8e9, 0]])
    true = 1 / abs(exact.matrix_at(sys, [0], K)[1, 0])
    assert 0.99 * true <= mn.robust_margin(sys, K).scale <= true


@pytest.mark.parametrize("bounds", [None, 1e5])
def test_ill_conditioned_poles_make_no_worst_case(bounds, monkeypatch):
    """The poles are -1 to -5 for every mu, but a large mu makes them very sensitive."""
    monkeypatch.setattr(strategy, "FULL", strategy.FULL / 60)
    P = np.eye(5) + np.eye(5, k=-1)
    A, H = (P @ M @ np.linalg.inv(P) for M in (-np.diag(np.arange(1.0, 6)), np.eye(5, k=1)))
    margin = mn.robust_margin(plants.open_loop(A, H, dt=0), bounds=bounds)
    assert margin.worst_case is None and margin.met is not False


def test_a_pole_that_only_creeps_towards_zero_is_no_worst_case(monkeypatch):
    monkeypatch.setattr(strategy, "FULL", strategy.FULL / 60)
    damped = plants.open_loop([[0, 1], [-1, -1]], [[0, 0], [0, -1]], dt=0)
    margin = mn.robust_margin(damped, bounds=1e9, one_sided=True)
    assert margin.met is not False and margin.bounds[0] > 100


@pytest.mark.parametrize(("lag", "period"), [(1e-4, 4e-4), (1.2e-4, 4e-4), (1e-4, 1e-3)])
def test_a_stiff_loop_that_is_sampled_whole(lag, period):
    G = ct.ss(1 / s**3)
    controller = 10 * (s + 1) ** 2 / (lag * s + 1) ** 2
    loop = ct.feedback(mn.mnss(G, noise=mn.NoiseTerm(B=G.B)) * controller, 1).sample(period)
    limit = mn.stability_limit(loop)
    padded = loop.append(ct.ss(0.5 * np.eye(10), np.ones((10, 1)), np.ones((1, 10)), 0, period))
    assert mn.stability_limit(padded) == pytest.approx(limit, rel=1e-6)
    noisy = ref.times(loop, limit / 2)
    assert_allclose(
        mn.mdlyap(noisy, 1).diagonal(), exact.covariance(noisy).diagonal().astype(float)
    )


@pytest.mark.parametrize("coupling", [0.1, 0])
def test_a_weight_whose_square_underflows(coupling):
    """The first term alone moves a pole to 1, where (0.5 - mu) - coupling**2 vanishes."""
    sys = plants.open_loop([[0.5, coupling], [coupling, 0]], np.diag([1, 0]), np.diag([0, 1]))
    true = 0.5 - coupling**2
    assert 0.99 * true <= mn.robust_margin(sys, weights=[1, 1e-170]).scale <= true
