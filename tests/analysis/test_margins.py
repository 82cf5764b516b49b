"""robust_margin: published figures, and attacks on every kind of certificate."""

import itertools
import sys as python

import exact
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from plants import open_loop

import control_multinoise as mn
from control_multinoise._analysis.branch_and_bound import destabilizing_search

PAPER = ["shared", "shared-zeta", "shared-linear", "shared-eig", "auxiliary"]
SEEDS, TIMEBASES = st.integers(0, 10**6), st.sampled_from([True, 0])
SIDES = pytest.mark.parametrize("one_sided", [False, True])


LITERATURE = open_loop(
    [[0.8, -0.25, 0, 1], [1, 0, 0, 0], [0, 0, 0.2, 0.03], [0, 0, 1, 0]],
    np.outer([0, 0, 1, 0], [0.8, -0.5, 0, 1]),
    variance=0,
)
NO_VERTEX = open_loop(
    [[-0.3, 0, -0.6], [-0.5, -0.4, 0.6], [-0.2, 0.2, -0.5]],
    [[0, -1, 1], [0, 0, 1], [0, -1, 0]],
    [[-1, 0, 0], [0, 0, 0], [-1, 0, 0]],
)


def random_loop(seed, n, terms, dt):
    """A plant with terms on A and B, and a gain that makes it mean-square stable."""
    kinds = np.bincount(np.random.default_rng(seed).integers(0, 3, terms), minlength=3)
    sys = ref.random_system(seed, n, 2, *kinds, radius=1.1, dt=dt)
    K = mn.mlqr(sys.nominal, 1, 1)[0]
    return ref.times(sys, min(0.7 * ref.stability_limit(sys, K), 10)), K


def assert_sound(sys, K, margin):
    assert margin.scale > 0
    assert_allclose(margin.bounds, margin.scale * margin.weights)
    assert ref.attack(sys, K, margin.bounds, margin.one_sided) < 0
    if margin.worst_case is not None:
        assert ref.loop_growth(sys, K, margin.worst_case[None])[0] >= 0
        assert np.abs(margin.worst_case / margin.weights).max() == pytest.approx(margin.upper_scale)
        assert margin.upper_scale >= margin.scale
        assert margin.worst_case.min() >= 0 or not margin.one_sided
    if margin.P is not None and len(sys.noise) < 8:
        F, directions = ref.loop_matrices(sys, K)
        P, ends = margin.P, (0 if margin.one_sided else -1, 1)
        assert np.linalg.eigvalsh(P)[0] > 0
        for corner in itertools.product(ends, repeat=len(directions)):
            A = F + np.tensordot(np.multiply(corner, margin.bounds) * (1 - 1e-6), directions, 1)
            assert np.linalg.eigvalsh(A.T @ P @ A - P if sys.dt else A.T @ P + P @ A)[-1] < 0


@pytest.mark.parametrize(
    ("method", "bound", "digits"),
    [
        ("shared", 0.411438, 6),
        ("shared-zeta", 0.5, 9),
        ("shared-linear", 0.49432, 5),
        ("shared-eig", 0.25, 9),
        ("auxiliary", 0.443000, 6),
        ("sdp", 0.5, 4),
        ("auto", 0.5, 6),
    ],
)
def test_scalar(method, bound, digits):
    margin = mn.robust_margin(open_loop(0.5, 1, variance=0.5), one_sided=True, method=method)
    assert margin.bounds[0] == pytest.approx(bound, abs=10.0**-digits)
    assert margin.bounds[0] <= 0.5


@given(st.floats(-0.99, 0.99), st.floats(0.01, 0.99))
def test_scalar_lemma(a, share):
    """A mean-square stable scalar system tolerates sqrt(a^2 + variance) - |a|."""
    variance = share * (1 - a**2)
    sys = open_loop(a, 1, variance=variance)
    assert mn.is_mean_square_stable(sys)
    bound = mn.robust_margin(sys).bounds[0]
    assert np.sqrt(a**2 + variance) - abs(a) < bound <= 1 - abs(a)


def test_literature_example():
    def bound(sys=LITERATURE, **options):
        return mn.robust_margin(sys, weights=1, **options).bounds[0]

    assert bound() == pytest.approx(0.462, abs=1e-6)
    mirrored = open_loop(LITERATURE.A, -LITERATURE.noise[0].A)
    assert bound(mirrored, one_sided=True) == pytest.approx(0.596357, abs=2e-6)
    assert bound(method="sdp") == pytest.approx(0.4279, abs=1e-4)
    assert bound(method="auxiliary") == pytest.approx(0.25305, abs=1e-5)
    assert bound(method="shared") > 0  # The theorem needs no noise; its corollaries do.
    assert bound(method="shared-zeta") == 0


@pytest.mark.parametrize("rtol", [0.01, 1e-4])
def test_worst_point_is_no_vertex(rtol):
    margin = mn.robust_margin(NO_VERTEX, rtol=rtol)
    assert margin.scale <= 0.210625 and margin.upper_scale >= 0.210615
    assert margin.gap <= rtol
    assert_sound(NO_VERTEX, None, margin)


def test_no_finite_margin():
    margin = mn.robust_margin(open_loop(0.5 * np.eye(2), [[0, 1], [0, 0]]))
    assert (margin.scale, margin.upper_scale, margin.worst_case) == (np.inf, np.inf, None)
    assert "inf" in str(margin)


@pytest.mark.parametrize(
    ("sys", "one_sided"),
    [
        (open_loop(0.5 * np.eye(2), [[1, 1], [-1, -1]]), False),
        (open_loop(-np.eye(2), [[0, 1], [-1, 0]], dt=0), False),
        (open_loop(-1, -1, dt=0), True),
        (ref.spring_chain(3, 1e-3, 3), True),
    ],
)
def test_hidden_infinite_margins_are_large_and_open(sys, one_sided):
    margin = mn.robust_margin(sys, one_sided=one_sided)
    assert margin.scale > 20 and margin.worst_case is None


def test_narrow_island_of_instability():
    """Stability is lost only for mu within 0.001 of 0.3, and is regained after."""
    sys = open_loop([[-1, -0.3], [0.3, 1e-6]], [[0, 1], [-1, 0]], dt=0)
    margin = mn.robust_margin(sys)
    assert margin.scale == pytest.approx(0.299, rel=1e-5)
    assert_sound(sys, None, margin)


def test_pendulum():
    K = [104.3974, 19.9204]
    assert mn.robust_margin(ref.pendulum(), K).scale == pytest.approx(9.9397, abs=1e-4)
    mirrored = mn.NoiseTerm(-ref.MASS, variance=4)
    margin = mn.robust_margin(ref.PENDULUM_A, ref.PENDULUM_B, K, noise=mirrored, one_sided=True)
    assert margin.bounds[0] == pytest.approx(9.9806, abs=1e-4)
    assert margin.scale == pytest.approx(9.9806 / 2, abs=1e-4)
    assert_allclose(mn.robust_margin(ref.pendulum().closed_loop(K)).bounds, 9.9397, atol=1e-4)


@settings(max_examples=40)
@given(SEEDS, st.integers(1, 6), st.integers(1, 4), TIMEBASES, st.booleans())
def test_every_method_is_sound_and_auto_is_best(seed, n, terms, dt, one_sided):
    sys, K = random_loop(seed, n, terms, dt)
    auto = mn.robust_margin(sys, K, one_sided=one_sided)
    assert_sound(sys, K, auto)
    assert auto.gap <= 0.01 or auto.worst_case is None
    for method in PAPER if dt else ["shared", "auxiliary"]:
        margin = mn.robust_margin(sys, K, one_sided=one_sided, method=method)
        assert_sound(sys, K, margin)
        assert margin.scale <= auto.scale * (1 + 1e-9)
        assert margin.P is not None and margin.worst_case is None


@settings(max_examples=8)
@given(SEEDS, st.integers(2, 4), st.integers(1, 3), TIMEBASES, st.booleans())
def test_vertex_program_is_sound_and_beats_theorem_3_2(seed, n, terms, dt, one_sided):
    sys, K = random_loop(seed, n, terms, dt)
    margin = mn.robust_margin(sys, K, one_sided=one_sided, method="sdp")
    assert_sound(sys, K, margin)
    shared = mn.robust_margin(sys, K, one_sided=one_sided, method="shared")
    assert margin.scale >= shared.scale * (1 - 1e-3)


def test_theorem_3_2_is_tight_as_printed():
    sys, K = random_loop(0, 3, 3, True)
    Q, weights = np.diag([1.0, 2, 3]), [1, 0.5, 2]
    eta = mn.robust_margin(sys, K, method="shared", Q=Q, weights=weights, one_sided=True).bounds
    F, G = ref.loop_matrices(sys, K)
    P = ref.lyapunov(sys, 3 * Q, K, trans=True)

    def positive(S):
        values, vectors = np.linalg.eigh(S + S.T)
        return vectors * np.maximum(values, 0) @ vectors.T

    slack = P - F.T @ P @ F - sum(eta[i] * positive(G[i].T @ P @ F) for i in range(3))
    for i, j in np.ndindex(3, 3):
        slack -= eta[i] * eta[j] * positive(G[i].T @ P @ G[j])
    assert np.linalg.eigvalsh(slack)[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("dt", [True, 0])
def test_theorem_4_1_is_tight_as_printed(dt):
    sys, K = random_loop(1, 3, 3, dt)
    eta = mn.robust_margin(sys, K, method="auxiliary", weights=[1, 0.5, 2]).bounds
    F, G = ref.loop_matrices(sys, K)
    total = eta.sum()
    A = F * np.sqrt(1 + total) if dt else F + total / 2 * np.eye(3)
    noise = [mn.NoiseTerm(G[k], variance=eta[k] * (1 + total * dt)) for k in range(3)]
    rate = ref.moment_rate(mn.mnss(A, sys.B, dt=dt, noise=noise))
    assert -1e-6 < rate - dt < 0


def test_a_blind_search_cannot_make_the_proof_wrong(monkeypatch):
    monkeypatch.setattr(destabilizing_search, "worst_point", lambda *arguments: None)
    margin = mn.robust_margin(NO_VERTEX)
    assert 0.99 * 0.21062 <= margin.scale <= 0.21062


@SIDES
@pytest.mark.parametrize(
    "sys",
    [
        ref.random_system(0, 10, on_A=4),
        ref.random_system(1, 10, on_A=4, dt=0),
        ref.random_system(2, 10, on_A=4, radius=0.9999),
        ref.spring_chain(5, 0.005, 4, 0.3),
        ref.spring_chain(5, 0.0005, 4, 0.01),
        ref.spring_chain(3, 0.001, 3, 1e-4),
    ],
    ids=["dense", "continuous", "slow", "chain", "light chain", "fast chain"],
)
def test_gap_closes(sys, one_sided):
    margin = mn.robust_margin(sys, one_sided=one_sided)
    assert margin.gap <= 0.01
    assert_sound(sys, None, margin)


def test_lightly_damped_chain_holds_until_a_spring_is_gone():
    assert 0.99 <= mn.robust_margin(ref.spring_chain(5, 1e-3, 4)).scale < 1


@pytest.mark.parametrize(("n", "terms"), [(100, 2), (4, 50), (20, 6)])
def test_large_problems_get_an_honest_bracket(n, terms, small_budget):
    sys = ref.times(ref.random_system(0, n, on_A=terms), 0.05 / terms)
    margin = mn.robust_margin(sys)
    assert ref.attack(sys, None, margin.bounds, samples=30) < 0
    assert ref.loop_growth(sys, None, margin.worst_case[None])[0] >= 0
    assert 0.01 < margin.gap < np.inf and f"gap {margin.gap:.0%}" in str(margin)
    assert all(mn.robust_margin(sys, method=method).scale <= margin.scale for method in PAPER)


@pytest.mark.parametrize(("n", "terms"), [(4, 3), (4, 30)])
def test_results_repeat_and_ignore_units(n, terms, small_budget):
    sys = ref.random_system(3, n, on_A=terms)
    margin, again = mn.robust_margin(sys), mn.robust_margin(sys)
    assert margin.scale == again.scale
    assert_array_equal(margin.worst_case, again.worst_case)
    rng = np.random.default_rng(0)
    scaled = ref.transformed(sys, np.diag(10 ** rng.uniform(-8, 8, n)))
    sizes = 10 ** rng.uniform(-8, 8, terms)
    noise = [
        mn.NoiseTerm(t.A * s, variance=s**-2) for t, s in zip(scaled.noise, sizes, strict=True)
    ]
    other = mn.robust_margin(scaled, noise=noise)
    assert other.scale == pytest.approx(margin.scale, rel=0.01)
    assert other.upper_scale == pytest.approx(margin.upper_scale, rel=0.01)


def test_triangular_loop_and_zero_weight():
    A = [[0.5, 1e6, 0], [0, 0.9, 5], [0, 0, -0.2]]
    sys = open_loop(A, np.diag([1, 0, 0]), np.diag([0, 1, 0]), np.diag([1, 0, 1]))
    margin = mn.robust_margin(sys, weights=[1, 0, 1])
    assert_allclose(margin.bounds, [0.25, 0, 0.25], rtol=0.01)
    assert margin.worst_case[1] == 0


def test_continuous_scalar_closed_forms():
    sys = open_loop(-2, 1, dt=0)
    for method in ("auto", "shared", "sdp", "auxiliary"):
        assert mn.robust_margin(sys, method=method).scale == pytest.approx(2, rel=1e-4)
    with pytest.raises(ValueError, match="no continuous-time form"):
        mn.robust_margin(sys, method="shared-zeta")


def test_printout():
    text = str(mn.robust_margin(ref.pendulum(), [104.3974, 19.9204]))
    assert "mass" in text and "9.939" in text and "gap" in text
    assert "time-varying" in str(mn.robust_margin(LITERATURE, weights=1, method="auxiliary"))


def test_unstable_loops_are_errors():
    with pytest.raises(mn.UnstableError, match=r"open loop.*radius is 1\.2236"):
        mn.robust_margin(ref.pendulum())
    with pytest.raises(mn.UnstableError, match=r"variances.*mean-square radius is 1\.25"):
        mn.robust_margin(open_loop(0.5, 1), method="shared")


def test_sdp_without_cvxpy_or_with_too_many_vertices(monkeypatch):
    monkeypatch.setitem(python.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"pip install.*\[sdp\]"):
        mn.robust_margin(LITERATURE, weights=1, method="sdp")
    with pytest.raises(ValueError, match=r"2\*\*40 vertices"):
        mn.robust_margin(open_loop(0.5, *[1] * 40, variance=1e-3), method="sdp")


def test_sdp_does_not_trust_its_solver(monkeypatch):
    import cvxpy

    def lie(problem, **options):
        for variable in problem.variables():
            variable.value = np.eye(4) if variable.ndim else 1.0

    monkeypatch.setattr(cvxpy.Problem, "solve", lie)
    assert_sound(LITERATURE, None, mn.robust_margin(LITERATURE, weights=1, method="sdp"))


def test_progress(capsys):
    mn.robust_margin(NO_VERTEX)
    assert capsys.readouterr() == ("", "")
    mn.robust_margin(NO_VERTEX, progress=True)
    assert capsys.readouterr().err.startswith("robust_margin: ")


@pytest.mark.parametrize(("pole", "n"), [(0.99, 4), (0.9, 6), (0.9, 8)])
def test_repeated_poles_in_companion_form(pole, n):
    """The term changes the constant coefficient, and the margin is where a pole reaches 1."""
    A = scipy.linalg.companion(np.poly([pole] * n))
    margin = mn.robust_margin(open_loop(A, np.eye(n, k=n - 1)))
    assert margin.scale == pytest.approx((1 - pole) ** n, rel=0.01) and margin.gap <= 0.01


def test_jordan_block_closed_by_a_term():
    margin = mn.robust_margin(open_loop(0.99 * np.eye(6) + np.eye(6, k=1), np.eye(6, k=-5)))
    assert 0.99e-12 <= margin.scale <= 1e-12 * (1 + 1e-9)


def test_entries_that_cancel_to_fourteen_digits():
    """A pole reaches 1 when the term cancels the sum of the stored coefficients."""
    A = scipy.linalg.companion(np.poly([0.97] * 9))
    margin = mn.robust_margin(open_loop(A, np.eye(9, k=8)))
    assert margin.scale <= 1 - exact.rational(A[0]).sum() <= margin.upper_scale
    assert margin.gap <= 0.01


def test_a_loop_within_rounding_of_instability_is_a_prompt_error():
    with pytest.raises(np.linalg.LinAlgError):
        mn.robust_margin(open_loop([[-1e-17, 1], [-1, 0]], np.eye(2), dt=0))


@pytest.mark.parametrize(
    ("sys", "touch"),
    [
        (open_loop([[-1, 1], [-1, 0]], [[0, -1], [1, 0]], dt=0), 1),
        (open_loop([[0.9, 0.07], [-0.07, 1]], [[0, -0.1], [0.1, 0]]), 0.7),
    ],
)
def test_a_pole_that_only_touches_the_boundary(sys, touch):
    margin = mn.robust_margin(sys, one_sided=True)
    assert 0.99 * touch <= margin.scale <= touch and margin.gap <= 0.01
    assert ref.loop_growth(sys, None, margin.worst_case[None])[0] > -1e-12


def test_stiff_loop(small_budget):
    """The determinant is (mu - 1)**2 - 0.01, and the poles are twelve decades apart."""
    sys = open_loop([[-1e6, -1], [1, 1e-8]], [[0, 1], [-1, 0]], dt=0)
    assert 0.8 < mn.robust_margin(sys).scale <= 0.9
