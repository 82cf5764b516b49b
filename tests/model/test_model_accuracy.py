"""Building a model never turns rounding into a verdict."""

import pickle

import control as ct
import mpmath
import numpy as np
import plants
import pytest
from expressions.test_taylor_models import precise
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn
from control_multinoise._expressions.program import Program
from control_multinoise._expressions.taylor_enclosure import enclosed

P, SEEDS, EPS = mn.Parameter, st.integers(0, 10**6), np.finfo(float).eps
s, N = ct.tf("s"), np.array([1.0, 2, 3])

pytestmark = pytest.mark.filterwarnings("error::control_multinoise.ModelWarning")


def inverse(M):
    return np.array((mpmath.matrix(M.tolist()) ** -1).tolist())


def ill_conditioned(rng, n, kind):
    """A matrix as a function of two numbers near 1, whose condition number reaches 1e8."""
    U, V = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in "UV")
    small = 10 ** -rng.uniform(3, 8)
    M, outer = U * np.append(1, [small] * (n - 1)) @ V, np.outer(U[:, 0], V[0])
    return {
        "scaled": lambda a, b: M * a,
        "rows": lambda a, b: M * np.array([a, b, a * b, a, b][:n])[:, None],
        "sum": lambda a, b: outer * a + small * U @ V * b,
        "entry": lambda a, b: M + np.eye(n, k=n - 1) * ((a - 1) * small / 4),
    }[kind]


@pytest.mark.parametrize("kind", ["scaled", "rows", "sum", "entry"])
@pytest.mark.parametrize("where", ["E", "algebraic loop", "tustin"])
@settings(max_examples=8)
@given(SEEDS, st.integers(2, 5))
def test_an_inverse_loses_only_what_its_condition_number_takes(kind, where, seed, n):
    rng = np.random.default_rng(seed)
    M, I, X = ill_conditioned(rng, n, kind), np.eye(n), rng.standard_normal((n, n))
    typed = M(P("a", 1, percent=10), P("b", 1, percent=10))
    values = dict(zip("ab", rng.uniform(0.9, 1.1, 2), strict=True))
    true = M(*precise(list(values.values())))
    if where == "E":
        sys, expected = mn.ss(X, I, E=typed), inverse(true) @ X
    elif where == "tustin":
        sys, expected = ct.c2d(mn.ss(I - typed, I), 2, "tustin"), 2 * inverse(true) - I
    else:
        sys, expected = mn.feedback(mn.ss(0 * I, I, X, typed - I), 1), -inverse(true) @ X
    found = sys.at(**{name: values[name] for name in sys.parameters}).A
    error = np.abs(found - expected).max() / np.abs(expected).max()
    assert error < 100 * EPS * np.linalg.cond(true.astype(float))


@given(SEEDS)
def test_every_entry_keeps_its_digits_over_many_decades(seed):
    rng = np.random.default_rng(seed)

    def loop(module, exp, T, R):
        rate = 1e9 * exp(-10000 / T)
        first, second = (module(-rate, R, 1), module(-1 / R - 1e-30, rate, R))
        return first, second

    T, R = P("T", 500, range=(100, 600)), P("R", 1e3, range=(1e-15, 1e15))
    values = {"T": rng.uniform(100, 600), "R": 10 ** rng.uniform(-15, 15)}
    first, second = loop(lambda *x: mn.ss(*x, 0), np.exp, T, R)
    (a, b, c), (d, e, f) = loop(lambda *x: x, mpmath.exp, *precise(list(values.values())))
    expected = np.array([[a, -b * f], [e * c, d]], float)
    for sys in (closed := mn.feedback(first, second), pickle.loads(pickle.dumps(closed))):
        assert_allclose(sys.at(**values).A, expected, rtol=1e-12)
    assert_allclose(closed.fix(T=values["T"]).at(R=values["R"]).A, expected, rtol=1e-12)
    assert mn.ss(-R, 1).at(R=values["R"]).A[0, 0] == -values["R"]


def test_a_small_difference_from_a_large_value_keeps_its_digits():
    f, value = P("f", 1e9 + 1, plusminus=0.5), 1e9 + 1.3
    typed = mn.ss(-1, 0.1 * (f - 1e9), 1, 0)
    connected = mn.ss(-1, 1, 1, 0) * (mn.ss([], [], [], f) - 1e9)
    for sys, size in ((typed, 0.1), (connected, 1)):
        squared = (sys * sys).at(f=value).dcgain()
        assert squared == pytest.approx((size * (value - 1e9)) ** 2, rel=1e-13)


@pytest.mark.parametrize("small", [3e-8, 1e-8])
def test_a_mass_matrix_that_is_nearly_of_rank_one(small):
    """The response is 14 / (14 L s + 1), whose squared H2 norm is 7 / L."""
    E = (np.outer(N, N) + small * np.eye(3)) * P("L", 1, percent=10)
    gain = mn.worst_case_gain(mn.ss(-np.eye(3), N, N, 0, E=E), 2)
    assert gain.lower == pytest.approx((7 / 0.9) ** 0.5, rel=1e-6) and gain.gap <= 0.01


def test_a_mass_matrix_whose_determinant_is_all_rounding():
    E = (1 + 1e-9 * np.eye(3)) * P("L", 1, percent=10)
    margin = mn.robust_margin(mn.ss(-np.eye(3), N, E=E))
    assert margin.upper_scale == pytest.approx(10) and margin.met


def lead(lag, s=s):
    return 100 * (s + 1) ** 3 / (lag * s + 1) ** 3


SLOW = mn.mntf(P("g", -0.005, range=(-0.012, -0.004)), [1, 4, 6, 4, 1], 0)


@pytest.mark.parametrize(
    "forward",
    [
        lambda: SLOW * lead(1.2e-4),
        lambda: mn.mnss(lead(1.2e-4)) * SLOW,
        lambda: mn.ss(SLOW.nominal) * lead(1.2e-4) * (SLOW.parameters["g"] / -0.005),
        lambda: lead(1.2e-4) * mn.tf(SLOW),
    ],
)
def test_a_fast_lead_keeps_its_gain(forward):
    """A pole reaches the origin at g = -0.01."""
    margin = mn.robust_margin(ct.feedback(forward(), 1))
    assert margin.met is False and margin.upper_scale == pytest.approx(5 / 7, rel=2e-3)


@pytest.mark.parametrize("realize", [mn.ss, lambda H: SLOW * H, lambda H: mn.ss(mn.tf(H))])
def test_a_lead_that_no_realization_holds_is_warned_of_and_the_advice_works(realize):
    with pytest.warns(mn.ModelWarning, match=r"off by about.*mn\.tf\(G\) \* C"):
        realize(lead(1e-6))
    margin = mn.robust_margin(ct.feedback(mn.tf(SLOW) * lead(1e-6), 1))
    assert margin.scale <= 5 / 7 <= margin.upper_scale and margin.gap <= 0.01


def test_a_loop_that_rounding_has_moved_is_warned_of_and_the_advice_works():
    factor = mn.ss((s + 1) / (2e-5 * s + 1))
    with pytest.warns(mn.ModelWarning, match="rounding them moves its slowest pole"):
        mn.robust_margin(ct.feedback(SLOW * (100 * factor**3), 1))
    advised = mn.robust_margin(ct.feedback(mn.tf(SLOW) * lead(2e-5, mn.tf("s")), 1))
    assert advised.upper_scale == pytest.approx(5 / 7, rel=1e-4)


@pytest.mark.parametrize("H", [(s + 2) / (s**2 + s + 3), plants.lead(10, 0.05), 150 + 600 / s])
def test_accurate_coordinates_stay_python_controls(H):
    assert_allclose(mn.ss(H).A, ct.ss(H).A, rtol=0)
    assert_allclose((SLOW * H).B[: ct.ss(H).nstates], ct.ss(H).B, rtol=0)


def test_a_plain_transfer_function_that_hides_an_unstable_pole():
    hidden = (s - 1) / (s + 2) * (1 / (s - 1))
    with pytest.warns(mn.ModelWarning, match=r"not stable.*mn\.tf\(H\)"):
        SLOW * hidden
    with pytest.raises(mn.UnstableError):
        mn.robust_margin(ct.feedback(SLOW * mn.tf(hidden), 1))


D = P("d", 0.7, range=(-1, 1))


@pytest.mark.parametrize("feedthrough", [D**2 - 1, (D**2 - 1) / 49 * 49, (D - 0.25) ** 2 - 1])
def test_a_divisor_that_touches_zero(feedthrough):
    margin = mn.robust_margin(ct.feedback(mn.ss(-1, 1, 1, feedthrough), 1))
    assert not margin and margin.scale < 0.42


def test_a_rate_over_thirteen_decades():
    sys = mn.ss(-1e9 * np.exp(-10000 / P("T", 500, range=(180, 600))), 1)
    assert mn.robust_margin(sys).met


@pytest.mark.parametrize(
    "sys",
    [
        mn.ss(-((D - 0.3) ** 2) - 1e-30, 1),
        mn.ss(-P("k", 1, range=(1e-20, 2)), 1),
        mn.ss(-1 / P("k", 1, range=(1e-20, 2)), 1),
        mn.ss(np.exp(-np.exp(-10000 / P("T", 5000, range=(180, 6000)))), 1, dt=True),
    ],
)
def test_a_plant_that_is_barely_stable_refutes_nothing(sys, small_budget):
    margin = mn.robust_margin(sys)
    assert margin.met is not False and "not met" not in str(margin)


def test_a_pole_that_touches_the_boundary_exactly_refutes_the_ranges(small_budget):
    margin = mn.robust_margin(sys := mn.ss(-((D - 0.25) ** 2), 1))
    assert margin.met is False and sys.at(**margin.worst_parameters).A[0, 0] == 0


@pytest.mark.parametrize("size", [1e-150, 1e-80, 1e80, 1e150])
@pytest.mark.parametrize("function", [np.sqrt, np.log, lambda x: 1 / x, lambda x: x**-0.3])
def test_the_remainder_of_a_series_far_from_one(function, size):
    x = P("x", size)
    program, radius = Program([function(x)._node], [x]), np.array([[0.3 * size]])
    model = enclosed(program, 0 * radius, radius, 4)[-1]
    for d in (-1, 1):
        error = abs(np.polyval(model.coefficients[::-1, 0], d) - function(size * (1 + 0.3 * d)))
        assert error <= model.remainder[0] < 0.01 * abs(function(size))
