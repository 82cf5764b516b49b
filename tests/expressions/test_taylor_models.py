"""Every enclosure of an expression holds the value that 50 digits give."""

import control as ct
import formulas
import mpmath
import numpy as np
import plants
import pytest
from formulas import PARAMETERS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn
from control_multinoise._arguments.parsing import parse
from control_multinoise._expressions import intervals, scalars
from control_multinoise._expressions.monomials import exponents
from control_multinoise._expressions.node import Node, exponentials
from control_multinoise._expressions.program import Program
from control_multinoise._expressions.taylor_enclosure import enclosed
from control_multinoise._expressions.varying import of_entries
from control_multinoise._family.diagonal_blocks import uncertain_blocks
from control_multinoise._family.loop import Loop
from control_multinoise._uncertainty.box import box_of, uncertain_plant
from control_multinoise.parameters import nodes_of

SEEDS, ORDERS = st.integers(0, 10**6), st.integers(1, 4)


def precise(M):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(M, float))


def exactly(node, values):
    """A node's value in 50 digits, with no help from the code under test."""
    args = [exactly(arg, values) for arg in node.args]
    match node.op:
        case "variable":
            return node.data[1] + values[node.data[0]]
        case "sum":
            return node.data[0] + mpmath.fdot(node.data[1:], args)
        case "product":
            return mpmath.fprod(args)
        case "power":
            return args[0] ** node.data[0]
        case "matrix":
            total, (features, blocks) = precise(node.data[0]), node.parts()
            for x, D in zip(args, node.data[1], strict=False):
                total = total + precise(D) * x
            for x, (L, block, R) in zip(args[len(features) :], blocks, strict=True):
                total = total + precise(L) @ (x * block.moves) @ precise(R)
            return total
        case "matmul":
            return args[0] @ args[1]
        case "inverse":
            return np.array((mpmath.matrix(args[0].tolist()) ** -1).tolist())
        case "expm1":
            return np.array(mpmath.expm(mpmath.matrix(args[0].tolist())).tolist()) - np.eye(
                len(args[0])
            )
    return getattr(mpmath, node.op)(args[0])


def assert_contained(node, rng, order, largest=0.3):
    """On cells from a point to a wide one. Return the remainders."""
    centres = np.array([formulas.point(rng)] * 4) - [p.nominal for p in PARAMETERS]
    radii = largest * np.array([0, 1e-4, 0.1, 1])[:, None] * rng.uniform(0.3, 1, (4, 3))
    program = Program([node], PARAMETERS)
    model = enclosed(program, centres, radii, order)[-1]
    for cell in range(4):
        for d in (rng.choice([-1.0, 1], 3), rng.uniform(-1, 1, 3)):
            at = precise(centres[cell]) + precise(radii[cell]) * precise(d)
            true = exactly(node, dict(zip(PARAMETERS, at, strict=True)))
            monomials = (precise(d) ** model.space.powers.astype(int)).prod(1)
            if np.isfinite(model.remainder[cell]).all():
                found = np.tensordot(monomials, precise(model.coefficients[:, cell]), 1)
                assert np.all(abs(true - found) <= model.remainder[cell])
            if node.moves is None:
                ends = intervals.ranges(program, centres - 1.01 * radii, centres + 1.01 * radii)
                assert not (true < ends[0, 0, cell] or true > ends[0, 1, cell])
    return model.remainder.reshape(4, -1).max(1)


@settings(max_examples=150)
@given(SEEDS, ORDERS)
def test_random_formulas(seed, order):
    rng = np.random.default_rng(seed)
    formula = formulas.formula(rng, 3)
    if isinstance(expression := formula(PARAMETERS), float):
        return
    values = precise(formulas.point(rng))
    deviations = {p: x - p.nominal for p, x in zip(PARAMETERS, values, strict=True)}
    assert float(exactly(expression._node, deviations)) == pytest.approx(
        float(formula(values)), 1e-9
    )
    assert assert_contained(expression._node, rng, order)[0] < 1e-9 * (1 + abs(formula(values)))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("what", [-7, -1, -0.5, 0.5, 2, 3, 7, 12.5, "exp", "log", "sin", "cos"])
def test_each_function_on_wide_cells(what, order):
    a = PARAMETERS[0]._node
    node = scalars.function(what, a) if isinstance(what, str) else scalars.power(a, float(what))
    for seed in range(5):
        remainders = assert_contained(node, np.random.default_rng(seed), order, 0.95)
        assert remainders[2] < np.inf


@pytest.mark.parametrize("op", ["expm1", "inverse", "matmul"])
@settings(max_examples=5)
@given(SEEDS, ORDERS, st.sampled_from([1e-4, 1, 8]))
def test_matrix_functions_and_their_slopes(op, seed, order, size):
    rng = np.random.default_rng(seed)
    entries = formulas.matrix(rng, 3, 3, size)(PARAMETERS) + size * PARAMETERS[0] * np.eye(3)
    M = of_entries(
        nodes_of(entries, np.array([[getattr(x, "nominal", x) for x in row] for row in entries]))
    )
    node = Node(op, [M.without_constant().node] * 2 if op == "matmul" else [M.node])
    assert assert_contained(node, rng, order, 0.1)[1] < np.inf
    program, W = Program([node], PARAMETERS), rng.standard_normal((3, 3))
    slopes = program.gradient(
        program.values(np.full((1, 3), 0.125)), program.roots[0], W[None, None]
    )[0, 0]
    step = mpmath.mpf(10) ** -20
    sums = [
        (exactly(node, dict(zip(PARAMETERS, 0.125 + step * e, strict=True))) * W).sum()
        for e in np.eye(4, 3)
    ]
    expected = [float((x - sums[3]) / step) for x in sums[:3]]
    assert_allclose(slopes, expected, atol=1e-8 * np.abs(expected).max() + 1e-15)


def test_a_cell_with_a_pole_has_no_bound():
    a = PARAMETERS[0]
    for expression in (1 / a, np.log(a), np.sqrt(a), np.tan(a / 2)):
        program, radii = Program([expression._node], [a]), np.array([[1.7], [0.1]])
        remainder = enclosed(program, 0 * radii, radii, 4)[-1].remainder
        assert not remainder[0] < np.inf and remainder[1] < 1e-4
        assert np.isnan(intervals.ranges(program, -radii, radii)[0, 0]).tolist() == [True, False]


def test_exponentials_keep_the_digits_of_a_small_step():
    assert_allclose(exponentials(np.array([[0, 1e-9], [-1e-9, 0]]))[0], [-5e-19, 1e-9], rtol=1e-14)


def loop_of(sys):
    model, _ = parse("test", (sys,), None, None, inputs=False, reading="uncertainty")
    return Loop(uncertain_plant(model, box_of(model, None, None).sides, False), model.B.T)


@pytest.mark.parametrize("name", plants.PHYSICAL)
def test_a_family_has_the_poles_of_its_loop(name):
    """In its own coordinates: by its values, by a Taylor model, and by its fraction."""
    sys = plants.PHYSICAL[name][0]()
    (block,), rng = uncertain_blocks(loop := loop_of(sys)), np.random.default_rng(0)
    family, d, n = block.family, rng.uniform(-1, 1, len(block.terms)), sys.nstates
    centre, radius = rng.uniform(-0.8, 0.8, (1, len(d))), np.full((1, len(d)), 0.005)
    point, record = centre + radius * d, sys._model
    true = exactly(
        record.exact.node, dict(zip(record.labels, precise(point[0] * loop.weights), strict=True))
    )
    poles = mpmath.eig(
        mpmath.matrix((true[:n, :n] - loop.discrete * np.eye(n)).tolist()), right=False
    )
    E = family.at(point)[0]
    assert_allclose(np.poly(E), np.poly(np.array(poles, complex)).real, rtol=1e-8)
    parts, remainder, *_ = family.taylor(centre, radius)
    found = sum(
        np.tensordot((d ** exponents(len(d), k)).prod(1), x[:, 0], 1) for k, x in enumerate(parts)
    )
    assert np.linalg.norm(found - E) <= remainder[0] < 1e-3 * np.linalg.norm(E)
    if (lft := family.lft) is not None:
        low, high, change = lft.ranges(point, point)
        delta = np.repeat((low + high)[0] / 2, lft.ranks)
        closed = lft.A_delta + lft.U * delta @ np.linalg.solve(
            np.eye(len(delta)) - lft.W * delta, lft.V
        )
        assert min(np.linalg.norm(closed - E), np.linalg.norm(closed.T - E)) <= change[
            0
        ] + 1e-13 * np.linalg.norm(E)
        assert change[0] < 1e-5 * np.linalg.norm(E)


def test_each_mass_and_spring_of_a_chain_takes_one_channel():
    (block,) = uncertain_blocks(loop_of(plants.physical_chain()))
    assert block.family.lft.ranks.tolist() == [1] * 20


def test_what_a_realization_leaves_out_counts_as_error():
    k = mn.Parameter("k", 1, percent=50)
    sys = mn.mnss([[-1 / k, 1], [-1, -1 - 1e-10 / k]], [0, 0], dt=0)
    lft = uncertain_blocks(loop_of(ct.series(sys)))[0].family.lft
    assert lft.ranks.tolist() == [1]
    assert 1e-11 < lft.ranges(-np.ones((1, 1)), np.ones((1, 1)))[2][0] < 1e-9
