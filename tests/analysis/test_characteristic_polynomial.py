"""The exact transfer function, and the certificate that rests on it."""

from fractions import Fraction

import control as ct
import numpy as np
import plants
import pytest
import reference as ref
import sympy
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st

import control_multinoise as mn
from analysis.test_certificates import Blind, holds
from control_multinoise._analysis.branch_and_bound.cover import Cover
from control_multinoise._analysis.certificates.characteristic_polynomial import (
    CharacteristicPolynomial,
)
from control_multinoise._analysis.certificates.mu_upper_bound import MuUpperBound
from control_multinoise._arguments.parsing import parse_own
from control_multinoise._expressions.laurent import exponents
from control_multinoise._family.input_output import balanced_system
from control_multinoise._family.loop import Loop
from control_multinoise._linalg.dense import quiet
from control_multinoise._uncertainty.box import uncertain_plant, uncertain_system

P, s, SEEDS = mn.Parameter, mn.tf("s"), st.integers(0, 10**6)


@quiet
def alone(sys, scale, rounds, certificate=lambda block: CharacteristicPolynomial(block.exact)):
    """The cells that one certificate leaves open, with no search to help it."""
    parsed = parse_own(mn.ss(sys))
    incumbent = Blind(Loop(uncertain_plant(parsed, parsed.model.sides(), False), parsed.B.T))
    (block,) = incumbent.blocks
    cover = Cover(block, certificate(block), incumbent, scale, 0.01)
    for _ in range(rounds):
        if cover.open.size and cover.outlook < np.inf:
            cover.advance()
    return cover.open


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([0, True]))
def test_the_polynomials_are_those_of_sympy(seed, dt):
    rng = np.random.default_rng(seed)
    constants = rng.integers(-8, 9, (4, 5, 4)) * (rng.random((4, 5, 4)) < 0.4) / 4
    constants[0] += 1

    def matrix(a, b):
        return constants[0] + constants[1] * a + constants[2] / b + constants[3] * (a * a / (a + b))

    S = matrix(P("a", 2, percent=10), P("b", 3, percent=30))
    parsed = parse_own(mn.ss(S[:3, :3], S[:3, 3:], S[3:, :3], S[3:, 3:], dt), inputs=True)
    exact = balanced_system(uncertain_system(parsed, parsed.model.sides())).block.exact
    assert exact.finished(np.inf)

    def value(node):
        if node.op == "variable":
            return {"a": Fraction(17, 8), "b": Fraction(5, 2)}[node.data[0].name]
        return 1 / (Fraction(17, 8) + Fraction(5, 2))

    atoms = [(value(x.node) - Fraction(x.centre)) / Fraction(x.unit) for x in exact.atoms]
    pairs = zip(exponents(exact.polynomials, len(atoms)), exact.polynomials.values(), strict=True)
    found = sum(
        x * np.prod([y ** int(k) for y, k in zip(atoms, powers, strict=True)])
        for powers, x in pairs
    )
    constants = np.vectorize(sympy.Rational)(constants)
    true = sympy.Matrix(matrix(sympy.Rational(17, 8), sympy.Rational(5, 2)))
    pencil = 7 * sympy.eye(3) - true[:3, :3]
    response = true[3:, :3] * pencil.inv() * true[:3, 3:] + true[3:, 3:]
    at_seven = np.polyval(found, 7)
    assert at_seven[0] / found[0, 0] == pencil.det()
    assert list(at_seven[1:] / at_seven[0]) == list(response)


def cubic(k):
    return mn.feedback(k / (s + 1) ** 3, 1)


a, b = P("a", 1, percent=50), P("b", 2, percent=25)
# Each loop, with the point of the box's own units at which it first fails.
MARGINS = {
    "Routh: k < 8": (cubic(P("k", 4, percent=50)), [2]),
    "a product: a b < 4": (cubic(2 * a * b), [17**0.5 - 3] * 2),
    "a vanishing leading coefficient": (mn.tf(1, [a, 3, 2]), [-2]),
    "a vanishing sum": (mn.tf(1, [a + b, 3, 2]), [-3, -3]),
    "a divisor that cancels": (mn.ss([[-1, a / (b + 1 - a)], [a - b - 1, -1]], [0, 1]), [2, -2]),
    "the edge of a root": (mn.ss(-1 - np.sqrt(a), 1), [-2]),
    "at z = -1": (mn.tf(1, [1, P("p", 0.5, plusminus=0.25)], 0.1), [2]),
    "on the circle": (mn.tf(1, [1, -1, a * b / 4], 0.1), [17**0.5 - 3] * 2),
    "1 kHz": (mn.ss(1 - 1e-3 * a, 1, 1, 0, 1e-3), [-2]),
}


@pytest.mark.parametrize("case", MARGINS)
def test_it_proves_one_percent_less_and_keeps_the_plant_that_fails(case):
    sys, point = MARGINS[case]
    size = np.abs(point).max()
    assert not alone(sys, 0.99 * size, 80).size
    assert holds(alone(sys, 1.01 * size, 24), np.multiply(point, 1 + 1e-12))


def test_the_exponential_of_a_sampled_plant_as_an_lft():
    """A pole exp(-0.1 (1 + mu)) + k (1 - that) / (1 + mu), which is 1 at mu = k - 1."""
    plant = ct.c2d(mn.ss(-1, 1, noise=mn.NoiseTerm(A=-1)), 0.1)
    loop = mn.mnss(plant.closed_loop(-0.5))

    def bound(block):
        return MuUpperBound(block.family.lft)

    unit = loop.noise[0].variance ** 0.5
    assert not alone(loop, 0.99 * 0.5 / unit, 40, bound).size
    assert holds(alone(loop, 1.01 * 0.5 / unit, 24, bound), [-0.5 / unit])


@settings(max_examples=10)
@given(SEEDS)
def test_that_lft_is_within_its_bound_of_the_sampled_plant(seed):
    rng, plant = np.random.default_rng(seed), ref.random_system(seed, 3, 1, joint=2, dt=0)
    loop = ct.c2d(plant, rng.uniform(0.01, 0.2)).closed_loop(rng.standard_normal((1, 3)) / 10)
    parsed = parse_own(loop)
    weights = np.full(len(loop.noise), 0.1)
    (block,) = Blind(Loop(uncertain_plant(parsed, weights, False), parsed.B.T)).blocks
    lft, point = block.family.lft, rng.uniform(-1, 1, (1, len(weights)))
    delta = np.diag(np.repeat(point[0], lft.ranks))
    closed = lft.U @ delta @ np.linalg.solve(np.eye(len(delta)) - lft.W @ delta, lft.V)
    rows, columns = block.coordinates.basis()
    true = rows @ (loop.perturbed(weights * point[0]).A - np.eye(3)) @ columns
    assert np.linalg.norm(lft.A_delta + closed - true, 2) <= lft.ranges(point, point)[2][0] < np.inf


@pytest.mark.parametrize("form", textbook.FORMS)
@pytest.mark.parametrize(
    "name", ["motor", "cart_pole", "reactor", "many_products", "digital_resonance", "two_carts"]
)
def test_textbook_loops_close_in_either_form(name, form):
    sys = textbook.sensitivity(name, form)
    margin, gain = mn.robust_margin(sys), mn.worst_case_gain(sys)
    assert margin.gap < 0.01 and gain.gap < 0.01
    factors, controller, *_ = textbook.LOOPS[name]()
    frequencies = np.geomspace(1e-2, 1e3, 2000)
    points = np.exp(0.1j * frequencies) if controller.dt else 1j * frequencies

    def peak(values):
        loop = controller(points)
        for num, den in factors:
            factor = mn.tf(num, den, controller.dt)
            loop = loop * factor.at({key: values[key] for key in factor.parameters})(points)
        return np.abs(1 / (1 + loop)).max()

    assert peak(gain.worst_parameters) == pytest.approx(gain.lower, rel=2e-3)
    rng = np.random.default_rng(0)
    for _ in range(5):
        assert peak({key: rng.choice(x.range) for key, x in sys.parameters.items()}) < gain.upper


def test_the_published_sensitivity_of_the_motor():
    factors, controller, _ = textbook.motor()
    found = mn.worst_case_gain(mn.feedback(1, mn.mntf(*factors[0], 0) * controller))
    assert found.lower == pytest.approx(5.3123, rel=1e-4) and found.gap < 0.01


def test_loops_without_uncertainty():
    found = [mn.worst_case_gain(mn.ss(sys)) for sys in textbook.certain_loops().values()]
    assert all(each.gap < 0.01 for each in found)
    assert found[0].lower == pytest.approx(1.3659, rel=1e-4)


def test_a_circuit_over_four_decades():
    L, C = P("L", 1e-3, range=(1e-5, 0.1)), P("C", 1e-6, range=(1e-8, 1e-4))
    R = P("R", 10, range=(1, 1000))
    assert mn.robust_margin(circuit := 1 / (L * C * s**2 + R * C * s + 1)).met
    # The quality factor is at most sqrt(L / C) / R.
    assert mn.worst_case_gain(circuit).lower == pytest.approx(1e7**0.5)


def test_eight_lightly_damped_springs():
    assert mn.robust_margin(ref.spring_chain(8, 1e-4, 8)).scale > 0.99


def test_an_h2_bound_for_twelve_terms():
    loop, rng = plants.entries(0, 10, 12), np.random.default_rng(0)
    sys = mn.ss(loop.A, *rng.standard_normal((2, 10)), 0, noise=loop.noise)
    found = mn.worst_case_gain(sys, 2, bounds=0.05, rtol=0.1)
    assert found.gap < 0.1
    assert ct.system_norm(sys.perturbed(found.worst_case), 2) == pytest.approx(found.lower)


@pytest.mark.parametrize("s", [s, ct.tf("s")], ids=["mn", "ct"])
def test_a_pole_that_cancels_is_named_and_each_way_round_works(s):
    plant, weight = mn.tf(1, [1, P("a", 1, percent=30)]), (s + 2) / (1.25 * s)
    S = mn.feedback(1, L := (2 + 2 / s) * plant)
    for call in (mn.worst_case_gain, mn.robust_margin):
        with pytest.raises(
            mn.UnstableError, match=r"s = 0 cancels for every plant.*s \+ 1e-6 for s"
        ):
            call(weight * S)
    with pytest.raises(mn.UnstabilizableError, match="s = 0 cancels for every plant"):
        mn.robust_tune(mn.tf(weight) * mn.feedback(1, (P("kp", 2) + 2 / s) * plant), "kp")
    moved = (s + 2) / 1.25 / (s + 1e-6)
    for mended in (weight / (1 + L), moved * S, mn.tf(moved) / (1 + mn.ss(L))):
        assert mn.worst_case_gain(mended).lower == pytest.approx(1.04, rel=1e-5)
    with pytest.raises(mn.UnstableError, match=r"below 0$"):
        mn.worst_case_gain(weight * plant)


def test_a_feedthrough_that_is_held_at_zero_and_a_root_at_the_end_of_its_range():
    found = mn.worst_case_gain(mn.ss(-a, 1, 1, P("d", 0)), 2)
    assert found.lower == pytest.approx(1) and found.gap < 0.01
    k = P("k", 1, range=(0, 4))
    tuned = mn.robust_tune(mn.ss(-1 + np.sqrt(k) / 2, 1, 1, 0), k)
    assert tuned.objective == pytest.approx(1, rel=1e-3)
