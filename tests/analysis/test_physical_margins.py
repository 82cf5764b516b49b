"""Margins and designs of plants that are written as in a textbook."""

import itertools
import pickle

import control as ct
import formulas
import matplotlib.pyplot as plt
import numpy as np
import plants
import pytest
import reference as ref
from expressions.test_taylor_models import loop_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn
from analysis.test_certificates import Blind, holds
from control_multinoise._analysis.branch_and_bound.cover import Cover
from control_multinoise._analysis.certificates.affine_lyapunov import AffineLyapunov
from control_multinoise._analysis.certificates.mu_upper_bound import MuUpperBound
from control_multinoise._analysis.certificates.polynomial_lyapunov import PolynomialLyapunov
from control_multinoise._analysis.certificates.theorem_4_1_on_taylor_models import FirstOrderTheorem
from control_multinoise._linalg.dense import quiet


def is_stable(plant):
    return ref.growth(plant.A, plant.dt) < 0


def assert_stable_on_a_grid(sys, ranges, steps=3):
    for values in itertools.product(*(np.linspace(*ends, steps) for ends in ranges.values())):
        assert is_stable(sys.at(**dict(zip(ranges, values, strict=True))))


@pytest.mark.parametrize("name", plants.PHYSICAL)
def test_published_margins(name):
    make, true = plants.PHYSICAL[name]
    margin = mn.robust_margin(make())
    assert margin.upper_scale == pytest.approx(true, rel=1e-4) and margin.gap <= 0.01
    assert margin.scale < true * (1 + 1e-5) and margin.met == (true > 1)
    assert f"The stated ranges are {'met' if true > 1 else 'not met'}" in str(margin)
    assert str(pickle.loads(pickle.dumps(margin))) == str(margin)


def test_the_bus_fails_where_it_should():
    worst = mn.robust_margin(plants.bus()).worst_parameters
    assert worst == pytest.approx({"v": 31.837, "m": 5.168}, abs=1e-3)
    assert np.roots(plants.bus_polynomial(**worst)).real.max() > 0


def test_the_motor_is_better_than_its_linearization():
    loop = plants.PHYSICAL["Motor under a PI controller"][0]()
    linearized = mn.robust_margin(loop.first_order)
    assert linearized.met is False and 0.89 < linearized.upper_scale < 0.895 * 1.01
    with pytest.warns(mn.ModelWarning, match="first_order"):
        margin = mn.robust_margin(loop, method="auxiliary")
    assert "first-order model" in str(margin) and margin.met is None


def test_sampling_is_exact_for_noise_terms():
    """exp(0.1 a) - 15 (exp(0.1 a) - 1) / a is 1 at a = 15."""
    sampled = ct.c2d(mn.mnss(1, 1, dt=0, noise=mn.NoiseTerm(1)), 0.1)
    margin = mn.robust_margin(sampled, 15, weights=1)
    assert 13.999 < margin.scale < 14 < margin.upper_scale < 14.001


@pytest.mark.parametrize("method", ["zoh", "bilinear"])
def test_a_stiff_loop_that_is_sampled_whole_keeps_its_margin(method):
    margin = mn.robust_margin(ct.c2d(plants.two_carts(), 0.01, method), weights=1)
    assert margin.upper_scale == pytest.approx(0.8972, abs=1e-4) and margin.gap <= 0.01


def test_a_large_sampled_plant_is_not_refused():
    plant = plants.entries(0, 40, 30)
    sampled = ct.c2d(
        mn.mnss(plant.A, np.ones(40), dt=0, noise=[mn.NoiseTerm(t.A) for t in plant.noise]), 0.1
    )
    K = ct.dlqr(sampled.nominal, np.eye(40), 1)[0]
    margin = mn.robust_margin(sampled, K, bounds=0.03)
    assert margin.met and is_stable(sampled.closed_loop(K).perturbed(margin.bounds))


def test_a_chain_written_entry_by_entry():
    sys = plants.physical_chain(3)
    margin = mn.robust_margin(sys)
    assert margin.gap <= 0.01 and not is_stable(sys.at(**margin.worst_parameters))
    assert_stable_on_a_grid(sys, margin.ranges, 2)


@pytest.mark.parametrize(
    ("ends", "true", "worst"),
    [((0.4, 0.9), 1.25, 1), ((-1.5, 0.6), 0.75, -1), ((0.5, 0.7), 2.5, 1)],
)
@pytest.mark.parametrize("power", [1, 3])
def test_asymmetric_ranges(ends, true, worst, power):
    margin = mn.robust_margin(mn.Parameter("a", 0.5, range=ends) ** power)
    assert margin.upper_scale == pytest.approx(true) and true * 0.999 < margin.scale < true
    assert margin.worst_parameters == {"a": pytest.approx(worst)}
    assert_allclose(margin.ranges["a"], 0.5 + margin.scale * np.subtract(ends, 0.5))
    assert_allclose(margin.bounds, margin.scale * np.abs(np.subtract(ends, 0.5)).min())


@pytest.mark.parametrize("where", ["A", "B", "root", "E"])
def test_a_mass_of_zero_ends_the_margin(where):
    m = mn.Parameter("m", 2, percent=25)
    sys = {
        "A": lambda: mn.mnss(-1 / m**2, 1, dt=0),
        "B": lambda: mn.mnss(-1, 1 / m, dt=0),
        "root": lambda: mn.mnss(-1 - np.sqrt(m), 1, dt=0),
        "E": lambda: mn.mnss(
            -np.eye(4), np.ones(4), E=np.eye(4) + (m - 1) / 4 * np.ones((4, 4)), dt=0
        ),
    }[where]()
    margin = mn.robust_margin(sys)
    assert 3.96 < margin.scale < 4 == pytest.approx(margin.upper_scale) and margin.is_undefined
    assert "not defined" in str(margin) and margin.met


def test_weights_and_bounds_by_name():
    a, b = mn.Parameter("a", 0.5, percent=10), mn.Parameter("b", 1)
    assert mn.robust_margin(a * b).ranges["b"] == (1, 1)
    margin = mn.robust_margin(a * b, weights={"b": 0.5})
    assert margin.upper_scale == pytest.approx(2) and margin.met is None
    assert mn.robust_margin(a * b, bounds={a: 0.1, "b": 0.6}).met
    assert mn.robust_margin(a * b, bounds={"a": 0.1, "b": 0.7}).met is False


CERTIFICATES = {
    "cells": PolynomialLyapunov,
    "affine": AffineLyapunov,
    "scalings": lambda family: family.lft and MuUpperBound(family.lft),
    "first order": FirstOrderTheorem,
}


@quiet
def cover(name, sys, scale, rounds):
    incumbent = Blind(loop_of(sys))
    block = incumbent.blocks[0]
    if (certificate := CERTIFICATES[name](block.family)) is None:
        pytest.skip("the family has no fraction")
    found = Cover(block, certificate, incumbent, scale, 0.01)
    for _ in range(rounds):
        if found.open.size and found.outlook < np.inf:
            found.advance()
    return found


@pytest.mark.parametrize("certificate", CERTIFICATES)
@pytest.mark.parametrize("name", plants.PHYSICAL)
def test_a_box_one_percent_too_large_keeps_its_unstable_plant(name, certificate):
    make, true = plants.PHYSICAL[name]
    sys = make()
    point = quiet(lambda: (found := Blind(loop_of(sys)), found.search())[0])().point
    point = [-0.3 / 1.1, 0.153 / 0.85] if "island" in name else point
    assert np.abs(point).max() == pytest.approx(true, rel=1e-4)
    assert holds(cover(certificate, sys, 1.01 * true, 12).open, point)


@pytest.mark.parametrize("dt", [0, True])
def test_the_first_order_theorem_just_inside_and_just_past_a_margin(dt):
    a = mn.Parameter("a", 0, plusminus=1)
    sys = mn.mnss(dt - 0.1 + a + a**2, 1, dt=dt)  # The boundary is at a = 0.09161.
    assert not cover("first order", sys, 0.091, 1).open.size
    assert cover("first order", sys, 0.092, 1).open.size


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([None, "zoh", "bilinear"]))
def test_random_formulas_are_stable_where_they_are_proved(seed, method):
    rng = np.random.default_rng(seed)
    A, B = (
        formulas.matrix(rng, 2, 2)(formulas.PARAMETERS),
        formulas.matrix(rng, 2, 1)(formulas.PARAMETERS),
    )
    sys = mn.mnss(A + formulas.PARAMETERS[2] * np.eye(2), B + 1, dt=0)
    sys = ct.c2d(sys, 0.2, method) if method else sys
    loop = sys.closed_loop(ct.lqr(sys.nominal, np.eye(2), 1)[0])
    margin = mn.robust_margin(loop)
    assert margin.gap <= 0.01 and not is_stable(loop.at(**margin.worst_parameters))
    assert_stable_on_a_grid(loop, margin.ranges, 5)


def test_a_design_serves_the_stated_ranges_of_the_exact_plant():
    sys = ct.c2d(plants.physical_cart_pole(), 0.1)
    design = mn.robust_design(sys, np.eye(4), 1)
    assert design.margin.met and "stated ranges are met" in str(design)
    stated = {name: p.range for name, p in sys.parameters.items()}
    assert_stable_on_a_grid(sys.closed_loop(design.K), stated)

    def worst_cost(K):
        corners = (
            sys.at(**dict(zip(stated, x, strict=True))) for x in itertools.product(*stated.values())
        )
        return max(np.trace(ct.dlyap((x.A - x.B @ K).T, np.eye(4) + K.T @ K)) for x in corners)

    assert worst_cost(design.K) < worst_cost(ct.dlqr(sys.nominal, np.eye(4), 1)[0])


def test_the_largest_margin_and_a_box_out_of_reach():
    """The pole is exp(a) - K (exp(a) - 1) / a, so the best gain serves a between two roots."""
    a = mn.Parameter("a", 1, range=(0.5, 2))
    sys = ct.c2d(mn.mnss(a, 1, dt=0), 1)
    design = mn.robust_design(sys, 1, 1, bounds=np.inf, method="direct")
    scales = np.linspace(0.5, 1.5, 10001)[:-1]
    low = 1 - 0.5 * scales
    best = scales[1 + scales < low / np.tanh(low / 2)].max()
    assert 0.98 * best < design.margin.scale < best * 1.001
    wide = ct.c2d(mn.mnss(mn.Parameter("a", 1, range=(0, 3)), 1, dt=0), 1)
    with pytest.raises(mn.UnstabilizableError) as caught:
        mn.robust_design(wide, 1, 1)
    assert caught.value.limit == pytest.approx(best / 2, rel=0.02)


def test_the_papers_algorithms_start_from_the_first_order():
    sys = ct.c2d(plants.physical_cart_pole(), 0.1)
    with pytest.warns(mn.ModelWarning, match="first_order"):
        design = mn.robust_design(sys, 1, 1, bounds=np.inf, method="auxiliary")
    assert_allclose(
        design.K, mn.robust_design(sys.first_order, 1, 1, bounds=np.inf, method="auxiliary").K
    )
    assert design.margin.is_first_order


def test_a_tradeoff_and_the_plots_speak_in_values():
    m = mn.Parameter("m", 1, range=(0.5, 3))
    sys = mn.mnss([[0, 1], [9.81, 0]], [0, 1 / m], dt=0)
    curve = mn.robust_tradeoff(sys, 1, 1, points=4)
    assert curve.scales[0] < 1 <= curve.scales[-1] and curve.designs[-1].margin.met
    assert "stated ranges" in curve.plot().axes[0, 0].get_xlabel()
    margin = curve.designs[0].margin
    axis = margin.plot(ax=plt.subplots()[1]).axes[0, 0]
    values, abscissas = axis.lines[0].get_data()
    assert axis.get_xlabel() == "m"
    assert abscissas[400] == pytest.approx(margin.loop.at(m=values[400]).poles().real.max())
    plt.close("all")


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_a_parameters_units_do_not_matter(unit):
    """6 c^2 / (s + 1)^3 is stable below the gain 8."""
    c = mn.Parameter("c", unit, percent=30)
    margin = mn.robust_margin(ct.feedback(mn.mntf(6 * (c / unit) ** 2, [1, 3, 3, 1], 0)))
    assert margin.upper_scale == pytest.approx(((8 / 6) ** 0.5 - 1) / 0.3) and margin.gap < 1e-5


def test_ranges_round_inward():
    c = mn.Parameter("c", 1e9, plusminus=1e-3)
    assert mn.robust_margin(c - 1e9 - 1, dt=0).ranges["c"][1] < 1e9 + 1


def test_prewarping_past_the_nyquist_frequency_does_not_keep_stability():
    sys = mn.mnss(-mn.Parameter("a", 1, percent=50), 1, dt=0)
    with pytest.raises(mn.UnstableError):
        mn.robust_margin(ct.c2d(sys, 0.1, "tustin", prewarp_frequency=40))
