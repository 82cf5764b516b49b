"""Noisy systems among python-control's: interconnections, sampling, and what drops the noise."""

import operator
import re
import warnings
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import control_multinoise as mn


def noisy(seed, size=2, dt=True, n=3):
    rng = np.random.default_rng(seed)
    inner = ref.times(ref.random_system(seed, n, size, 1, 1, 1, dt=dt), 1 + seed % 3)
    C, D = rng.standard_normal((size, n)), 0.3 * rng.standard_normal((size, size))
    return mn.mnss(inner.A, inner.B, C, D, dt, noise=inner.noise)


def assert_equal_systems(first, second):
    for name in "ABCD":
        assert_allclose(getattr(first, name), getattr(second, name), atol=1e-9, rtol=1e-9)
    assert first.dt == second.dt


def assert_law(operation, *systems):
    """Connecting, then perturbing, is perturbing, then connecting."""
    result = operation(*systems)
    assert type(result) is mn.MultNoiseStateSpace
    assert [t.variance for t in result.noise] == [t.variance for s in systems for t in s.noise]
    rng = np.random.default_rng(0)
    mus = [rng.standard_normal(len(sys.noise)) for sys in systems]
    expected = operation(*(sys.perturbed(mu) for sys, mu in zip(systems, mus, strict=True)))
    assert_equal_systems(result.perturbed(np.concatenate(mus)), expected)


BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "parallel": ct.parallel,
    "feedback": ct.feedback,
    "positive feedback": lambda a, b: ct.feedback(a, b, 1, name="loop"),
    "append": ct.append,
}


@pytest.mark.parametrize("name", BINARY)
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]), st.sampled_from([True, 0, 0.1]))
def test_binary_operations(name, seed, size, dt):
    operation, sys, other = BINARY[name], noisy(seed, size, dt), noisy(seed + 1, size, dt, n=2)
    assert_law(operation, sys, other)
    assert_law(operation, sys, sys)
    operands = [other.nominal, other.D] + (
        [2, np.float64(0.5), ct.tf(1, [1, 0.5], dt)] * (size == 1)
    )
    for operand in operands:
        assert_law(lambda s, operand=operand: operation(s, operand), sys)
        if name in "+-*" and not isinstance(operand, ct.TransferFunction):
            assert_law(lambda s, operand=operand: operation(operand, s), sys)


G = ct.ss(0.3, 1, 1, 2, True)
UNARY = {
    "-sys": operator.neg,
    "negate": ct.negate,
    "scalar": lambda s: 2 * s * 3 + 1,
    "/ scalar": lambda s: s / 4,
    "/ system": lambda s: s / G,
    "/ transfer function": lambda s: s / ct.tf([2, 1], [1, 0.5], True),
    "square": lambda s: s**2,
    "first power": lambda s: s**1,
    "zeroth power": lambda s: s**0,
    "series": lambda s: ct.series(G, s, 2, name="chain"),
    "unit feedback": lambda s: s[0, 1].feedback(),
    "slice": lambda s: s[:, 1],
    "by name": lambda s: s["y[1]", ["u[1]", "u[0]"]],
    "by own name": lambda s: (s.update_names(outputs=["q", "v"]), s["v", 0])[1],
    "broadcast": lambda s: s[0, 0] * np.ones((2, 3)),
    "lft": lambda s: s.lft(G, 1, 1),
}


@pytest.mark.parametrize("name", UNARY)
def test_operations_with_one_noisy_operand(name):
    assert_law(UNARY[name], noisy(0))


def test_two_noisy_operands_in_lft_and_series():
    assert_law(lambda a, b: a.lft(b, 1, 1), noisy(0), noisy(1))
    assert_law(lambda a, b: ct.series(b, a), noisy(0), noisy(1))  # series(b, a) is a * b.
    assert_law(operator.mul, noisy(0, 1), noisy(1, 2))


def test_removing_useless_states_cannot_part_states_from_noise():
    sys = mn.mnss(np.diag([0.5, 0]), [1, 0], [1, 1], 0, noise=mn.NoiseTerm(B=[0, 1]))
    with ct.config.defaults({"statesp.remove_useless_states": True}):
        assert_allclose((2 * sys).noise[0].B, [[0], [2]])


@pytest.mark.parametrize(
    "operation",
    [
        lambda s: 1 / s,
        lambda s: G / s,
        lambda s: s / s,
        lambda s: s**-1,
        lambda s: s.minreal(),
        lambda s: ct.minreal(s),
        lambda s: s * ct.frd([1, 2], [1, 2]),
        lambda s: ct.feedback(s, ct.nlsys(None, lambda t, x, u, p: u, inputs=1, outputs=1)),
    ],
)
def test_what_cannot_carry_noise_says_so(operation):
    with pytest.raises(ValueError, match=r"cannot carry .*nominal would say nothing"):
        operation(noisy(0, 1))


def test_python_control_functions_work():
    sys = ref.pendulum(4)
    K = mn.mlqr(sys, 1, 1)[0]
    loop = sys.closed_loop(K)
    assert_allclose(ct.step_response(loop, 2).outputs, ct.step_response(loop.nominal, 2).outputs)
    assert ct.bode_plot(loop[0, 0]).axes.shape == (2, 1)
    plt.close("all")
    _, closed = ct.create_statefbk_iosystem(sys, K)
    assert_allclose(np.poly(ct.poles(closed)), np.poly(ct.poles(loop)), atol=1e-7)


def documented_rows():
    text = (Path(__file__).parents[2] / "docs" / "python-control.md").read_text()
    rows = re.findall(
        r"^\| (`.*?) \| (kept|recovered|warned|silent|nominal|error) \|(.*)\|$", text, re.MULTILINE
    )
    assert len(rows) > 12
    return rows


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(("calls", "outcome", "way_round"), documented_rows())
def test_the_documented_table_is_true(calls, outcome, way_round):
    sys = ref.times(noisy(0, 1, 0), 0.01)
    names = dict(ct=ct, mn=mn, np=np, sys=sys, G=ct.ss(-1, 1, 1, 2), H=ct.tf([1, 2], [1, 3]))
    names.update(K=np.ones((1, 3)), T=np.triu(np.ones((3, 3))), Q=np.eye(3), R=1, t=[0, 1, 2])

    names["Gi"] = ct.interconnect([names["G"]], inplist="u", outlist="y")
    names["x"], names["result"] = mn.tf(sys), ct.interconnect([sys], inplist="u", outlist="y")
    names["full"] = mn.mnss(sys.A, sys.B, dt=0, noise=sys.noise)

    def has_noise(value):
        if isinstance(value, tuple):
            return any(map(has_noise, value))
        is_linear = isinstance(value, (ct.StateSpace, ct.TransferFunction))
        return is_linear and bool(mn.mnss(value).noise)

    for call in re.findall("`(.*?)`", calls):
        if outcome == "error":
            with pytest.raises(ValueError, match="nominal"):
                eval(call, names)
        else:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                value = eval(call, names)
            assert any("is lost" in str(x.message) for x in caught) == (outcome == "warned"), call
            assert has_noise(value) == (outcome in ("kept", "recovered")), call
    remedies = [eval(call, names) for call in re.findall("`(.*?)`", way_round)]
    assert bool(remedies) == (outcome not in ("kept", "recovered"))
    for remedy in remedies:
        if outcome != "error" and isinstance(remedy, ct.InputOutputSystem):
            assert has_noise(remedy) or "perturbed" in way_round


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "euler"},
        {"method": "bilinear", "prewarp_frequency": 2},
        {"method": "gbt", "alpha": 0.3},
        {"method": "backward_diff"},
        {"method": "foh"},
    ],
    ids=str,
)
def test_sampled_directions_are_derivatives(options):
    sys = noisy(1, dt=0)
    sampled = ct.c2d(sys, 0.2, **options)
    assert_equal_systems(sampled, ct.c2d(sys.nominal, 0.2, **options))
    for mu, term, original in zip(1e-6 * np.eye(3), sampled.noise, sys.noise, strict=True):
        up, down = (ct.c2d(sys.perturbed(sign * mu), 0.2, **options) for sign in (1, -1))
        assert_allclose(term.A, (up.A - down.A) / 2e-6, atol=1e-8)
        assert_allclose(term.B, (up.B - down.B) / 2e-6, atol=1e-8)
        assert term.variance == pytest.approx(original.variance / 0.2)


def test_sampled_regulator_approaches_the_continuous_one():
    noise = mn.NoiseTerm([[0, 0], [0.3, 0]], [[0], [0.2]])
    sys = mn.mnss([[0, 1], [-1, 0.2]], [0, 1], dt=0, noise=noise)
    errors = [
        np.abs(mn.mlqr(sys.sample(period), 1, 1)[0] - [0.504049, 1.542146]).max()
        for period in (0.1, 0.01, 0.001)
    ]
    assert_allclose(np.divide(errors[:-1], errors[1:]), 10, rtol=0.1)


def test_the_papers_pendulum_by_sampling():
    mass = mn.NoiseTerm(ref.MASS, name="mass")
    sys = mn.mnss([[0, 1], [5, 0]], [0, 1], dt=0, noise=mass, states=["angle", "rate"], name="p")
    sampled = sys.sample(0.1, method="euler")
    assert_equal_systems(sampled.perturbed(5), ref.pendulum().perturbed(0.5))
    assert (sampled.noise[0].name, sampled.name) == ("mass", "p$sampled")
    assert sampled.state_labels == ["angle", "rate"]
    with pytest.raises(ValueError, match="dt=0"):
        sampled.sample(0.1)
