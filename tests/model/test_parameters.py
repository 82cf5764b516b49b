"""Parameters, and systems that are written with them: the dependence is exact everywhere."""

import copy
import math
import operator
import pickle
import sys as python

import control as ct
import formulas
import numpy as np
import plants
import pytest
import reference as ref
from formulas import PARAMETERS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn
from model.test_interconnect import BINARY, UNARY, assert_equal_systems
from model.test_lost_noise import network

SEEDS = st.integers(0, 10**6)
M, K = mn.Parameter("m", 2, percent=25), mn.Parameter("k", 3, range=(1, 4))
SAMPLING = [
    {},
    {"method": "euler"},
    {"method": "bilinear", "prewarp_frequency": 2},
    {"method": "gbt", "alpha": 0.3},
    {"method": "backward_diff"},
    {"method": "foh"},
]


class Case:
    """A random system with formulas and two NoiseTerms everywhere, and its plain twin."""

    def __init__(self, seed, size=2, dt=True, n=3, feedthrough=0.2, has_formulas=True):
        rng, shapes = np.random.default_rng(seed), [(n, n), (n, size), (size, n), (size, size)]
        sizes = [1, 1, 1, feedthrough]
        self.makers = [formulas.matrix(rng, *x, s) for x, s in zip(shapes, sizes, strict=True)]
        self.fixed = None if has_formulas else formulas.point(rng)
        self.directions = [
            [s * rng.standard_normal(x) for x, s in zip(shapes, sizes, strict=True)] for _ in "12"
        ]
        noise = [mn.NoiseTerm(A, B, C=C, D=D) for A, B, C, D in self.directions]
        self.sys = mn.mnss(*(at(self.fixed or PARAMETERS) for at in self.makers), dt, noise=noise)
        self.dt, self.mu = dt, rng.uniform(-0.3, 0.3, 2)

    def plain(self, values):
        moves = (self.mu[0] * a + self.mu[1] * b for a, b in zip(*self.directions, strict=True))
        matrices = (at(self.fixed or values).astype(float) for at in self.makers)
        return ct.ss(*map(operator.add, matrices, moves), self.dt)


def assert_exact(operation, *cases, seed=0):
    values = formulas.point(np.random.default_rng(seed))
    result = mn.mnss(operation(*(case.sys for case in cases)))
    moves = [
        x - p.nominal
        for x, p in zip(values, PARAMETERS, strict=True)
        if p.name in result.parameters
    ]
    mu = np.concatenate([*(case.mu for case in cases), moves])
    assert_equal_systems(result.perturbed(mu), operation(*(case.plain(values) for case in cases)))
    # The directions are the derivatives.
    for step, term in zip(1e-6 * np.eye(len(mu)), result.noise, strict=True):
        up, down = result.perturbed(step), result.perturbed(-step)
        for name in "ABCD":
            slope = (getattr(up, name) - getattr(down, name)) / 2e-6
            assert_allclose(getattr(term, name), slope, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", BINARY)
@settings(max_examples=4)
@given(SEEDS, st.sampled_from([1, 2]), st.sampled_from([True, 0]), st.booleans())
def test_two_operands_share_their_parameters(name, seed, size, dt, has_formulas):
    first, second = Case(seed, size, dt, has_formulas=has_formulas), Case(seed + 1, size, dt, n=2)
    assert_exact(BINARY[name], first, second, seed=seed)
    assert_exact(BINARY[name], first, first, seed=seed)


@pytest.mark.parametrize("name", [name for name in UNARY if name != "by own name"])
def test_one_operand(name):
    assert_exact(UNARY[name], Case(0))


@settings(max_examples=5)
@given(SEEDS)
def test_lft_interconnect_and_closed_loop(seed):
    assert_exact(lambda a, b: a.lft(b, 1, 1), Case(seed), Case(seed + 1))
    actuator = Case(seed + 2, 1, n=2, feedthrough=0)
    assert_exact(lambda a, b: network(b, a), actuator, Case(seed))
    gain = np.random.default_rng(seed).standard_normal((2, 3))
    assert_exact(lambda sys: mn.mnss(sys).closed_loop(gain), Case(seed))


@pytest.mark.parametrize("options", SAMPLING, ids=str)
@settings(max_examples=4)
@given(SEEDS, st.integers(1, 5), st.booleans(), st.sampled_from([0.02, 0.3]))
def test_sampling(options, seed, n, has_formulas, period):
    case = Case(seed, dt=0, n=n, has_formulas=has_formulas)
    assert_exact(lambda sys: ct.c2d(sys, period, **options), case, seed=seed)
    other = Case(seed + 1, dt=period, n=1, feedthrough=0.05)
    assert_exact(lambda a, b: ct.feedback(ct.c2d(a, period, **options), b), case, other, seed=seed)


def test_sampling_by_impulse_and_with_only_B_uncertain():
    assert_exact(lambda sys: ct.c2d(sys, 0.1, "impulse"), Case(0, dt=0, feedthrough=0))
    sampled = ct.c2d(mn.mnss(-1, 1, dt=0, noise=mn.NoiseTerm(B=1)), 0.1)
    assert sampled.perturbed(2).B[0, 0] == pytest.approx(3 * (1 - np.exp(-0.1)))
    assert mn.robust_margin(sampled, 5, method="auxiliary").P is not None  # It is still affine.


@given(SEEDS, st.integers(1, 5), st.booleans())
def test_a_mass_matrix(seed, n, is_triangular):
    rng = np.random.default_rng(seed)
    mass, A, values = (
        formulas.matrix(rng, n, n, 0.15),
        formulas.matrix(rng, n, n),
        formulas.point(rng),
    )

    def E(values):
        return np.eye(n) + (np.tril if is_triangular else np.array)(mass(values))

    sys = mn.mnss(
        A(PARAMETERS), np.ones(n), E=E(PARAMETERS), noise=mn.NoiseTerm(B=np.ones(n), name="w")
    )
    known = {p.name: x for p, x in zip(PARAMETERS, values, strict=True) if p.name in sys.parameters}
    plant, E = sys.at(w=0.5, **known), E(values).astype(float)
    assert_allclose(E @ plant.A, A(values).astype(float), atol=1e-12)
    assert_allclose(E @ plant.B, 1.5)


G, H = ct.ss(-1, 1, 2, 0.5), ct.tf(1, [1, 2])
AS_A_GAIN = [
    lambda k: k * G,
    lambda k: G * k,
    lambda k: G / k,
    lambda k: k - G,
    lambda k: G + k / 2,
    lambda k: k * H,
    lambda k: H * k + k,
    lambda k: k + k**2 / ct.tf("s"),
    lambda k: 1 / (k * ct.tf("s") ** 2 + k),
    lambda k: ct.feedback(mn.mnss(G), k),
    lambda k: np.array([[k], [1]]) * mn.mnss(G),
    lambda k: k * mn.mnss(ct.append(G, G)),
    lambda k: mn.mnss(G).closed_loop([[k]]),
    lambda k: mn.mntf([k, 0, 1], [k + 1, 2, k * k], 0),
    lambda k: mn.mntf(k, [0, 2], 0) * G,
]


@pytest.mark.parametrize("make", AS_A_GAIN)
def test_a_parameter_as_a_gain(make):
    assert_allclose(make(K).at(k=1.7)(0.3j), make(1.7)(0.3j))


def test_transfer_functions_and_arrays():
    assert mn.mntf([K, 1], [M, 0.1, K], 0).at(m=2.2)(2j) == pytest.approx(
        ct.tf([3, 1], [2.2, 0.1, 3])(2j)
    )
    stiffness = np.array([[K, -K], [-K, K]])
    A = np.block(
        [[np.zeros((2, 2)), np.eye(2)], [-np.diag([1 / M, 1]) @ stiffness, np.zeros((2, 2))]]
    )
    assert_allclose(mn.mnss(A, np.ones(4), dt=0).at(k=1, m=4).A[2:, :2], [[-0.25, 0.25], [1, -1]])
    assert [x.nominal for x in np.sqrt(np.array([M * 2, K * 3]))] == [2, 3]


def test_what_a_parameter_holds():
    assert (M.name, M.nominal, M.range, M.variance) == ("m", 2, (1.5, 2.5), pytest.approx(1 / 12))
    assert mn.Parameter("x", -10, percent=(-10, 20)).range == (-11, -8)
    assert mn.Parameter("x", 1).range is None and mn.Parameter("x", 1, variance=2).variance == 2
    with pytest.raises(AttributeError, match="immutable"):
        M.nominal = 3
    assert repr(-K / M + 1).replace(" ", "") == "-k*m**-1+1" and eval(repr(M), vars(mn)) == M


def test_order_first_order_and_samples():
    sys = mn.mnss(-K / M, 1 / M, dt=0, noise=mn.NoiseTerm(1, variance=0.01, name="w"))
    assert [term.name for term in sys.noise] == ["w", "k", "m"] and sys.parameters == {
        "k": K,
        "m": M,
    }
    assert_allclose([term.A[0, 0] for term in sys.noise], [1, -1 / 2, 3 / 4])
    assert sys.first_order.at(m=3).A == -1.5 + 0.75 and sys.perturbed({"m": 1}).A == -1
    masses = [1 / plant.B[0, 0] for plant in sys.samples(200, rng=0)]
    assert 1.5 <= min(masses) < 1.55 and 2.45 < max(masses) <= 2.5
    twin = mn.mnss(sys.A, sys.B, dt=0, noise=sys.noise)
    assert_allclose(mn.mlqr(sys, 1, 1)[0], mn.mlqr(twin, 1, 1)[0])
    assert_allclose(
        mn.mlqr(-K / M, 1 / M, 1, 1, dt=0, noise=sys.noise[0])[0], mn.mlqr(twin, 1, 1)[0]
    )


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: eval(repr(x), vars(mn)),
    ],
)
def test_copies_keep_the_dependence(duplicate):
    sys = ct.feedback(ct.c2d(Case(0, dt=0).sys, 0.1), Case(1, dt=0.1, n=1).sys)
    twin, mu = duplicate(sys), np.linspace(-0.1, 0.1, len(sys.noise))
    assert_equal_systems(twin.perturbed(mu), sys.perturbed(mu))
    assert twin.noise == sys.noise and (twin * sys).parameters == sys.parameters
    assert "1 to 2.5" in str(twin) and "1 to 2.5" in twin._repr_html_()


def test_a_pickle_names_nothing_private():
    stored = pickle.dumps([plants.held_cart_pole(0.1), M / K, mn.robust_margin(plants.island())], 0)
    assert b"control_multinoise._" not in stored and b"\nV_" not in stored
    assert pickle.loads(stored)[1] == M / K


def test_deep_expressions_need_no_recursion_and_have_a_limit():
    x, number = M, 2.2
    for _ in range(3 * python.getrecursionlimit()):
        x, number = np.sin(x) + 0.1, np.sin(number) + 0.1
    sys = pickle.loads(pickle.dumps(mn.mnss(copy.deepcopy(x), 1)))
    assert pytest.approx(number) == (2 * sys).at(m=2.2).A and len(repr(x)) < 300
    with pytest.raises(ValueError, match="10,000 operations deep"):
        for _ in range(10_000):
            x = np.sin(x)


WIDE = mn.Parameter("w", 1, range=(-1, 2))


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: math.sin(M), TypeError, r"np\.sin"),
        (lambda: float(M / K), TypeError, r"\.nominal"),
        (lambda: np.zeros(2).__setitem__(0, M), TypeError, "dtype=object"),
        (lambda: M > 0, TypeError, r"\.nominal"),
        (lambda: abs(M), TypeError, "smooth"),
        (lambda: ct.ss(-M, 1, 1, 0), TypeError, r"mn\.mnss"),
        (lambda: ct.tf([1], [M, 1]), TypeError, r"mn\.mntf"),
        (lambda: ct.tf(M, [1, 1]), TypeError, r"mn\.mntf"),
        (lambda: mn.Parameter("x", 1, range=(-0.1, 0.1)), ValueError, "outside.*plusminus"),
        (lambda: mn.Parameter("x", 0, percent=10), ValueError, "plusminus"),
        (lambda: mn.Parameter("x", 1, percent=1, plusminus=1), ValueError, "only one"),
        (lambda: mn.mnss(M, mn.Parameter("m", 1)), ValueError, "one name"),
        (lambda: mn.mnss(M, 1) * mn.mnss(mn.Parameter("m", 1), 1), ValueError, "one name"),
        (lambda: mn.mnss(1 / WIDE, 1), ValueError, "pole.*divisor.*w = -1.*Narrow"),
        (lambda: mn.mnss(1 / WIDE**2, 1), ValueError, "pole"),
        (lambda: mn.mnss(1 / (M - K), 1), ValueError, "pole"),
        (lambda: mn.mnss(np.tan(WIDE), 1), ValueError, "pole"),
        (lambda: mn.mnss(np.sqrt(WIDE), 1), ValueError, "root"),
        (lambda: mn.mnss(1, 1, E=WIDE), ValueError, "pole"),
        (lambda: mn.mntf(1, [WIDE, 1], 0), ValueError, "pole"),
        (lambda: 1 / (M - 2), ValueError, "nominal values"),
        (lambda: mn.mnss(np.eye(2), [1, 1], E=[[M, M], [K, K]]), ValueError, "E is singular"),
        (lambda: mn.mntf([M, 1], 1, 0), ValueError, "improper"),
        (lambda: mn.mntf(1, [M, 1]), TypeError, "dt"),
        (lambda: mn.mnss(M, 1).at(mass=1), ValueError, "terms are: m"),
        (lambda: mn.mnss(1 / M, 1).at(m=0), ValueError, "not defined"),
        (lambda: mn.mnss(M, 1).samples(10**9), ValueError, "limit"),
        (lambda: mn.mlqr(1, 1, M, 1), TypeError, "Q must hold numbers"),
        (lambda: mn.robust_margin(mn.mnss(-K / M, 1)), mn.UnstableError, "dt=0"),
        (lambda: mn.mnss(-K / M, 1) * H, ValueError, "dt=0"),
        (lambda: mn.robust_margin(mn.Parameter("x", 0.5)), ValueError, "no Parameter has a range"),
    ],
)
def test_what_cannot_work_says_how_to_write_it(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_replacing_the_terms_of_an_exact_model_is_not_silent():
    for sys in (mn.mnss(1 / M, 1), ref.times(plants.carts(), 1).sample(0.1)):
        with pytest.warns(mn.ModelWarning, match="only a linearization"):
            mn.mnss(sys, noise=sys.noise)


# Terms on the outputs, as noise


def test_a_product_of_two_terms_is_a_further_term():
    plant = mn.mnss(
        0.5, 1, 1, 0, noise=[mn.NoiseTerm(B=1, variance=2), mn.NoiseTerm(C=1, variance=3)]
    )
    # E (0.5 - 0.2 (1 + v) (1 + w))^2
    assert mn.mean_square_radius(ct.feedback(plant, 0.2)) == pytest.approx(
        0.25 - 0.2 + 0.04 * 3 * 4
    )
    assert mn.mean_square_radius(ct.feedback(plant, 0.2).first_order) == pytest.approx(0.29)


@pytest.mark.parametrize(
    ("terms", "dt", "message"),
    [
        ([mn.NoiseTerm(B=1, C=1)], True, "multiplies itself"),
        ([mn.NoiseTerm(D=1)], True, "algebraic loop"),
        ([mn.NoiseTerm(B=1), mn.NoiseTerm(C=1)], 0, "continuous time"),
    ],
)
def test_what_has_no_reading_as_white_noise_still_has_its_margin(terms, dt, message):
    loop = ct.feedback(mn.mnss(0.5 if dt else -1, 1, 1, 0, dt, noise=terms), 0.2)
    with pytest.raises(ValueError, match=message):
        mn.is_mean_square_stable(loop)
    margin = mn.robust_margin(loop)
    # 0.5 - 0.2 (1 + mu)^2 = -1; 0.5 - 0.2 / (1 + 0.2 mu) = -1; -1 - 0.2 (1 - mu^2) = 0
    expected = {"m": 7.5**0.5 - 1, "a": (1 - 2 / 15) / 0.2, "c": 6**0.5}[message[0]]
    assert margin.scale <= expected == pytest.approx(margin.upper_scale) and margin.gap < 0.01


def test_simulated_outputs_see_the_same_noise_as_the_state():
    sys = mn.mnss(0.5, 0, 2, 0, noise=mn.NoiseTerm(1, variance=0.25, C=1, D=3))
    paths = mn.monte_carlo_response(sys, 4, 1, 1, trials=20000, rng=0)
    x, y = paths.states[0], paths.outputs[0]
    assert_allclose(y[:, 0] - 2, 4 * (x[:, 1] - 0.5), atol=1e-12)
    exact = mn.moment_response(sys, 4, 1, 1).output_covariance[0, 0]
    assert exact[0] == 4 and np.allclose(y.var(0), exact, rtol=0.06)
    with pytest.raises(ValueError, match="infinite variance"):
        mn.moment_response(mn.mnss(-1, 1, 1, 0, 0, noise=sys.noise), 1)
