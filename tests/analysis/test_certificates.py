"""Each certificate alone: it never lets go of an unstable plant, and it proves what it should."""

from functools import cache

import exact
import numpy as np
import plants
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import open_loop

import control_multinoise as mn
from control_multinoise._analysis.branch_and_bound.certificate import Cells
from control_multinoise._analysis.branch_and_bound.cover import Cover
from control_multinoise._analysis.branch_and_bound.incumbent import Incumbent
from control_multinoise._analysis.certificates import (
    dg_scalings,
    polynomial_lyapunov,
)
from control_multinoise._analysis.certificates.affine_lyapunov import AffineLyapunov
from control_multinoise._analysis.certificates.characteristic_polynomial import (
    CharacteristicPolynomial,
)
from control_multinoise._analysis.certificates.lft_lyapunov import LFTLyapunov
from control_multinoise._analysis.certificates.mu_upper_bound import MuUpperBound
from control_multinoise._analysis.certificates.paper_theorems import PaperTheorems
from control_multinoise._analysis.certificates.polynomial_lyapunov import PolynomialLyapunov
from control_multinoise._arguments.parsing import parse
from control_multinoise._expressions.monomials import exponents
from control_multinoise._family.diagonal_blocks import DiagonalBlock
from control_multinoise._family.family import TaylorModel
from control_multinoise._family.loop import Loop
from control_multinoise._linalg import lmi_barrier
from control_multinoise._linalg.dense import quiet
from control_multinoise._uncertainty.box import uncertain_plant

CERTIFICATES = {
    "cells": lambda loop, block: PolynomialLyapunov(block.family),
    "affine": lambda loop, block: AffineLyapunov(block.family),
    "scalings": lambda loop, block: MuUpperBound(block.family.lft),
    "polynomial": lambda loop, block: CharacteristicPolynomial(block.exact),
    "lft": lambda loop, block: LFTLyapunov(block.family.lft),
    "theorems": lambda loop, block: PaperTheorems(loop),
}
EACH = pytest.mark.parametrize("name", CERTIFICATES)
SEEDS, TIMEBASES = st.integers(0, 10**6), st.sampled_from([True, 0])


def sheared(sys, size):
    """The same loop, exactly, in coordinates whose condition number is about size**2."""
    T, back = (np.eye(sys.nstates) + plants.entry(sys.nstates, 0, 1, x) for x in (size, -size))
    T, back = T.T @ T, back @ back.T
    return open_loop(T @ sys.A @ back, *(T @ term.A @ back for term in sys.noise), dt=sys.dt)


OSCILLATOR = open_loop([[0, 1], [-1, -1]], [[0, 0], [0, -1]], dt=0)
# For each loop, a point of the stability boundary that is nearest to zero. The margins are closed
# forms or published, and `test_the_known_points_are_on_the_boundary` confirms them.
KNOWN = {
    "only 1 rad/s shows it": (OSCILLATOR, [-1]),
    "sheared": (sheared(OSCILLATOR, 2.0**7), [-1]),
    "light damping": (open_loop([[0, 1], [-1, -1e-6]], [[0, 0], [0, -1e-6]], dt=0), [-1]),
    "island": (open_loop([[-1, -0.3], [0.3, 1e-6]], [[0, 1], [-1, 0]], dt=0), [0.299]),
    "at z = -1": (open_loop([[-0.5, 1], [0, 0.25]], [[0, 0], [1, 0]]), [0.625]),
    "repeated": (open_loop([[0.3, 0.4], [-0.4, 0.3]], [[0.6, 0.8], [-0.8, 0.6]]), [0.5]),
    "ninefold pole": (
        open_loop(scipy.linalg.companion(np.poly([0.75] * 9)), np.eye(9, k=8)),
        [0.25**9],
    ),
    "de Gaston": (plants.de_gaston(), np.multiply(3.417396, [1, 1, 1])),
    "fast controller": (plants.four_integrators(), [-0.8867]),
    "two carts": (plants.two_carts(), [-0.8972, -0.8972]),
}


def as_loop(sys, K=None, one_sided=False):
    model, _ = parse("test", (sys,), None, None, inputs=True)
    K = np.zeros(sys.B.T.shape) if K is None else K
    return Loop(uncertain_plant(model, np.ones(len(sys.noise)), one_sided), K)


class Blind(Incumbent):
    """It learns nothing, so only the certificate stands between a cover and a false proof."""

    def examine(self, block, suspects):
        return False

    def examine_touch(self, block, points):
        pass


@quiet
def cover(name, loop, scale, rounds):
    """The cover after some rounds."""
    incumbent = Blind(loop)
    (block,) = incumbent.blocks
    found = Cover(block, CERTIFICATES[name](loop, block), incumbent, scale, 0.01)
    for _ in range(rounds):
        if found.open.size and found.outlook < np.inf:
            found.advance()
    return found


def holds(cells, point):
    return ((cells.low <= point) & (point <= cells.high)).all(1).any()


@cache
def just_unstable(case):
    sys, point = KNOWN[case]
    return next(x for x in np.outer([1.001, 1.009], point) if not exact.is_stable_at(sys, x))


@pytest.mark.parametrize("case", KNOWN)
def test_the_known_points_are_on_the_boundary(case):
    sys, point = KNOWN[case]
    reach = np.full(len(point), 0.999 * np.abs(point).max())
    assert exact.is_stable_on_grid(sys, -reach, reach)
    assert not exact.is_stable_at(sys, just_unstable(case))


@EACH
@pytest.mark.parametrize("case", KNOWN)
def test_a_box_one_percent_too_large_keeps_its_unstable_plant(name, case):
    sys, point = KNOWN[case]
    found = cover(name, as_loop(sys), 1.01 * np.abs(point).max(), 14)
    assert holds(found.open, just_unstable(case))


@pytest.mark.parametrize("name", ["cells", "scalings", "polynomial"])
@pytest.mark.parametrize("case", KNOWN)
def test_a_box_one_percent_smaller_is_proved(name, case):
    sys, point = KNOWN[case]
    assert not cover(name, as_loop(sys), 0.99 * np.abs(point).max(), 100).open.size


@pytest.mark.parametrize(
    ("name", "sys", "scale"),
    [
        ("affine", ref.spring_chain(3, 1e-4, 3), 0.99),
        ("affine", ref.spring_chain(3, 1e-3, 3, 1e-4), 0.99),
        ("lft", ref.spring_chain(5, 1e-4, 5), 0.99),
        ("theorems", open_loop(0.5, 1), 0.49),
    ],
)
def test_the_certificates_of_a_whole_box_prove_their_own_kind(name, sys, scale):
    assert not cover(name, as_loop(sys), scale, 1).open.size


def test_the_aircraft_one_percent_past_its_published_margin():
    sys = plants.aircraft()
    point = mn.robust_margin(sys, bounds=5.45).worst_case
    assert not exact.is_stable_at(sys, point)
    assert holds(cover("scalings", as_loop(sys), 1.01 * 5.4281, 25).open, point)


@settings(max_examples=15)
@given(SEEDS, st.integers(1, 4), st.integers(1, 3), TIMEBASES, st.booleans())
def test_no_cell_that_holds_an_unstable_plant_passes(seed, n, terms, dt, one_sided):
    sys = ref.random_system(seed, n, 2, on_A=0, joint=terms, radius=1.1, dt=dt)
    K = mn.mlqr(sys.A, sys.B, 1, 1, dt=dt)[0]
    point = mn.robust_margin(sys, K, one_sided=one_sided).worst_case
    if point is None:
        return
    assert not exact.is_stable_at(sys, point, K)
    loop, size = as_loop(sys, K, one_sided), np.abs(point).max()
    for name in CERTIFICATES:
        assert holds(cover(name, loop, 1.01 * size, 8).open, point)
    # Wherever the point lies in a cell, and whatever the order.
    rng = np.random.default_rng(seed)
    radii = size * 10 ** rng.uniform(-4, 0, (200, terms))
    centres = point + radii * rng.choice([-1, -0.99, 0.5, 1], radii.shape)
    for order in (1, 2, 3, 4):
        found = quiet(polynomial_lyapunov.examine)(
            Incumbent(loop).blocks[0].family, centres, radii, order
        )
        assert ((found.excess >= 1) | found.suspect).all()


def test_scalings_do_not_trust_their_search(monkeypatch):
    honest = dg_scalings.search

    def lie(*arguments):
        found = honest(*arguments)
        return found._replace(found=np.ones_like(found.found))

    monkeypatch.setattr(dg_scalings, "search", lie)
    assert holds(cover("scalings", as_loop(OSCILLATOR), 1.01, 10).open, [-1.001])


def test_scalings_agree_with_slycot():
    """Without splitting, the bound at one frequency is that of ab13md."""
    slycot = pytest.importorskip("slycot")
    rng, ones = np.random.default_rng(0), np.ones(5, int)
    M, I = rng.standard_normal((4, 5, 10)).view(complex), np.eye(5)
    bounds = np.array([slycot.ab13md(each, ones, ones)[0] for each in M])[:, None, None]
    for share, is_met in ((0.98, True), (1.02, False)):
        a, b = share * M / bounds - I, -share * M / bounds - I
        found = quiet(dg_scalings.search)(
            dg_scalings.Scalings(ones), 0 * M + I, a, b, np.zeros(4)
        ).found
        assert (found == is_met).all()


@pytest.mark.parametrize(("corner", "is_feasible"), [(0.99, True), (1.01, False)])
def test_the_barrier_method_on_a_thin_cone(corner, is_feasible):
    """[[x, c z], [c z, y]] > 0, z > x and z > y have a solution exactly if c < 1."""
    F = np.zeros((2, 3, 2, 2))
    F[0] = [np.diag([1, 0]), np.diag([0, 1]), [[0, corner], [corner, 0]]]
    F[1] = [np.diag([-1, 0]), np.diag([0, -1]), np.eye(2)]
    outcome = lmi_barrier.solve([lmi_barrier.Table(F)], np.array([[1.0, 2, 0.1]]), 50, 0.1)
    assert (outcome.depth[0] > 0) == is_feasible and outcome.steps < 30
    assert (np.linalg.eigvalsh(np.tensordot(F, outcome.x[0], (1, 0))).min() > 0) == is_feasible


class Parabola:
    """A family that is not affine: damping of 1 - a**2 - a b, sampled by Euler's rule or not."""

    states, terms, degree, natural, lft, work = 2, 2, 2, 1.0, None, (0, 0)

    def __init__(self, discrete):
        self.discrete, step = discrete, 0.5 if discrete else 1.0
        self.E = step * np.array([[0, 1], [-1, -1 - 0.5 * discrete]])
        self.H = step * np.diag([0.0, 1])

    def error(self, points):
        return np.full(len(points), 1e-15)

    def taylor(self, centres, radii):
        (a, b), (r, s) = centres.T, radii.T
        assert exponents(2, 2).tolist() == [[2, 0], [1, 1], [0, 2]]
        parts = [[a * a + a * b], [(2 * a + b) * r, a * s], [r * r, r * s, 0 * s]]
        parts = [np.multiply.outer(part, self.H) for part in parts]
        return TaylorModel([parts[0] + self.E, *parts[1:]], self.error(centres))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("certificate", [PolynomialLyapunov, AffineLyapunov])
def test_a_family_that_is_not_affine(certificate, discrete):
    """The damping vanishes at the corner a = b = sqrt(1 / 2)."""
    family = Parabola(discrete)
    block = DiagonalBlock(family, np.arange(2), False)
    for share, is_stable in ((0.9, True), (1.01, False)):
        found = Cover(block, certificate(family), Blind(as_loop(OSCILLATOR)), share / 2**0.5, 0.01)
        for _ in range(12):
            if found.open.size:
                quiet(found.advance)()
        assert (not found.open.size) == is_stable


def test_cells_leave_no_crack():
    low, high = np.random.default_rng(0).uniform(0.1, 1, (2, 500, 1)).cumsum(0)
    centres, radii = map(exact.rational, Cells(low, high, []).centres_and_radii())
    assert (centres - radii <= exact.rational(low)).all()
    assert (centres + radii >= exact.rational(high)).all()
