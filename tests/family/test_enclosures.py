"""Every error bound that a proof leans on holds the value that exact arithmetic gives."""

from fractions import Fraction

import exact
import numpy as np
import plants
import pytest
import reference as ref
from analysis.test_certificates import as_loop
from exact import rational
from hypothesis import given, settings
from hypothesis import strategies as st

from control_multinoise._family.diagonal_blocks import uncertain_blocks
from control_multinoise._family.lft import Band
from control_multinoise._linalg.extended_precision import Precise, closed
from control_multinoise._meansquare.balanced_realization import balanced_coordinates
from control_multinoise._meansquare.directions import Noise

SEEDS = st.integers(0, 10**6)


def miss(found, true):
    return np.abs(rational(found.high) + rational(found.low) - true)


@given(SEEDS, st.integers(1, 40), st.integers(0, 12))
def test_precise_products(seed, inner, decades):
    rng = np.random.default_rng(seed)
    A, B, C = (
        rng.standard_normal(shape) * 10 ** rng.uniform(-decades, decades, shape)
        for shape in ((3, inner), (inner, 2), (2, 2))
    )
    found, true = Precise.of(A).times(B), rational(A) @ rational(B)
    assert (miss(found, true) <= rational(found.error)).all()
    assert (found.error <= 1e-25 * np.outer(np.abs(A).max(1), np.abs(B).max(0))).all()
    again = found.times(C).plus(A[:, :1])
    assert (miss(again, true @ rational(C) + rational(A[:, :1])) <= rational(again.error)).all()


def test_a_loop_is_closed_without_rounding():
    rng = np.random.default_rng(0)
    B, K = rng.standard_normal((3, 2)) * [1e9, 1e-9], rng.standard_normal((2, 3)) * [[1e-9], [1e9]]
    found = closed(B @ K, B, K)
    assert (miss(found, rational(B @ K) - rational(B) @ rational(K)) <= rational(found.error)).all()
    assert found.high.any() and found.error.max() < 1e-26


def inverse(M):
    return np.column_stack([exact.solve(M, unit) for unit in rational(np.eye(len(M)))])


@pytest.mark.parametrize(
    "sys",
    [plants.four_integrators(1e-4), plants.two_carts(), ref.random_system(0, 5, dt=0)],
    ids=["fast controller", "two carts", "random"],
)
def test_changes_of_coordinates(sys):
    stack = np.array([sys.A, *(term.A for term in sys.noise)])
    coordinates = balanced_coordinates(Precise.of(sys.A), Noise(stack[1:]), False)
    T = rational(np.diag(1 / coordinates.scale))
    for step in coordinates.steps:
        T = T @ rational(step.columns)
    moved, error = coordinates.of(Precise.of(stack))
    assert (np.abs(inverse(T) @ rational(stack) @ T - rational(moved)) <= rational(error)).all()
    assert error[0].max() < 1e-12 * np.abs(moved[0]).max()
    assert np.linalg.eigvalsh(moved[0] + moved[0].T)[-1] < 0.1  # Nearly no transient growth.


def response(E, U, V, num, den):
    """den V inv(num I - den E) U, with each complex number as a real 2-by-2 block."""

    def block(z):
        return np.array([[z[0], -z[1]], [z[1], z[0]]])

    T = np.kron(block(num), rational(np.eye(len(E)))) - np.kron(block(den), E)
    M = np.kron(block(den), V) @ inverse(T) @ np.vstack((U, 0 * U))
    return M[: len(V)].astype(float) + 1j * M[len(V) :].astype(float)


@settings(max_examples=20)
@given(SEEDS, st.sampled_from([True, 0]), st.integers(2, 7), st.sampled_from([0, 1e-4]))
def test_frequency_responses(seed, dt, depth, change):
    rng = np.random.default_rng(seed)
    lft = uncertain_blocks(as_loop(ref.random_system(seed, 3, dt=dt)))[0].family.lft
    Z = rng.standard_normal((3, 3))
    E = rational(lft.A_delta) + rational(change * Z / np.linalg.norm(Z))
    pivot = Fraction(lft.boundary(1.0)[0].imag)
    radius = 2.0 ** -(depth + 1)
    for centre in (radius, 1 - radius, radius * (2 * rng.integers(2**depth) + 1)):
        if (enclosure := lft.enclosure(Band(centre, radius))) is None:
            continue
        for t in (-1, 0.25, 1):
            u = Fraction(centre + t * radius)
            num, den = (0 * u, pivot * u), (1 - u, -pivot * u / 2 * bool(dt))
            true = response(E, rational(lft.U), rational(lft.V), num, den)
            found = np.polynomial.polynomial.polyval(t, enclosure.coefficients)
            assert (np.abs(found - true) <= enclosure.error(change)).all()


def test_a_narrow_band_is_enclosed_tightly_and_one_at_a_pole_is_not():
    lft = uncertain_blocks(as_loop(ref.spring_chain(1, 1e-3, 1)))[0].family.lft
    assert lft.enclosure(Band(0.5, 2.0**-6)) is None
    enclosure = lft.enclosure(Band(0.25, 2.0**-8))
    assert 0 < enclosure.error(0).max() < 1e-11 * np.abs(enclosure.coefficients[0]).max()


def test_what_a_factor_leaves_out_counts_as_error():
    sys = plants.open_loop(-np.eye(2) + [[0, 1], [-1, 0]], np.diag([1, 1e-10]), dt=0)
    family = uncertain_blocks(as_loop(sys))[0].family
    lft = family.lft
    assert lft.ranks.tolist() == [1]
    assert 1e-11 < np.linalg.norm(family.H[0] - lft.U @ lft.V) <= lft.errors[1]
