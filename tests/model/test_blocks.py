"""Dynamic blocks and delays on their way through a block diagram."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_multinoise as mn
from control_multinoise._arguments.parsing import parse_own
from control_multinoise._family.block_system import BlockSystem
from control_multinoise._uncertainty.box import uncertain_system

P, D, s = mn.Parameter, mn.UncertainDynamics, mn.tf("s")
K, THETA, DELTA = P("k", 1, percent=20), P("theta", 0.5, range=(0, 1)), D("delta")
G = K / (s + 1) ** 2 * mn.delay(THETA) * (1 + 0.2 * s / (s + 5) * DELTA)
C = 1 + 0.5 / s + 0.3 * s
VALUE, FREQUENCIES = ct.tf([1, -1], [1, 2]), np.array([0.3, 2, 40])
# python-control 0.10.2 does what NumPy 2.5 deprecates.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Setting the shape:DeprecationWarning")


def exact_response(sys, point):
    """With the true delays, at a point of the box."""
    parsed = parse_own(mn.ss(sys))
    system = BlockSystem(uncertain_system(parsed, parsed.model.sides()))
    return system.responses(np.array([point], float), FREQUENCIES[None])[0]


def by_names():
    blocks = [mn.tf(G, inputs="u", outputs="y"), mn.tf(C, inputs="e", outputs="u")]
    return mn.interconnect(
        [*blocks, ct.summing_junction(["r", "-y"], "e")], inputs="r", outputs="y"
    )


SPELLINGS = {
    "quotient": lambda: C * G / (1 + C * G),
    "sensitivity": lambda: 1 - 1 / (1 + G * C),
    "mn.feedback": lambda: mn.feedback(G * C, 1),
    "ct.feedback": lambda: ct.feedback(mn.ss(C * G), 1),
    "state space first": lambda: mn.feedback(mn.ss(G) * C, 1),
    "series": lambda: mn.feedback(mn.series(ct.tf([0.3, 1, 0.5], [1, 0]), G), 1),
    "by names": by_names,
    "lft": lambda: mn.ss(
        np.array([[0, 0], [1, 0]]) + np.array([[1], [-1]]) * (C * G) * np.array([[0, 1]])
    ).lft(mn.ss(mn.tf(1, 1))),
    "exp": lambda: mn.feedback(
        C * K * np.exp(-THETA * s) * (1 + DELTA * s / (5 * s + 25)) / (s + 1) ** 2, 1
    ),
    "pickled": lambda: pickle.loads(pickle.dumps(mn.feedback(G * C, 1))),
    "copied": lambda: copy.deepcopy(mn.ss(mn.feedback(G * C, 1))),
    "repr": lambda: eval(repr(mn.feedback(G * C, 1)), vars(mn)),
    "repr of state space": lambda: eval(repr(mn.ss(mn.feedback(G * C, 1))), vars(mn)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_keeps_the_block_and_the_true_delay(name):
    z = 1j * FREQUENCIES
    L = 1.2 * np.exp(-0.75 * z) / (z + 1) ** 2 * (1 + 0.2 * z / (z + 5) * VALUE(z)) * C(z)
    found = exact_response(SPELLINGS[name]().fix(delta=VALUE), [1, 0.5])
    assert found.ravel() == pytest.approx(L / (1 + L), rel=1e-8)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_random_diagrams_against_the_same_algebra_on_numbers(seed):
    rng, z = np.random.default_rng(seed), 1j * FREQUENCIES[:, None, None]
    wide = rng.standard_normal((2, 3))
    tall = rng.standard_normal((3, 2))
    leaves = [
        (D("wide", (2, 3)) * tall, wide @ tall * VALUE(z.ravel())[:, None, None]),
        (DELTA * np.eye(2), 0.3 * np.eye(2) + 0 * z),
        (mn.append(mn.delay(0.7), mn.delay(THETA)), np.exp(-z * [0.7, 0.5]) * np.eye(2)),
        (mn.ss(tall[:2] / (s + 2)), tall[:2] / (z + 2)),
    ]
    sys, true = leaves[-1]
    for _ in range(4):
        other, value = leaves[rng.integers(len(leaves))]
        match rng.integers(4):
            case 0:
                sys, true = sys * other, true @ value
            case 1:
                sys, true = other * sys, value @ true
            case 2:
                sys, true = sys - other / (s + 1), true - value / (z + 1)
            case _:
                sys, true = mn.feedback(sys, other), np.linalg.solve(np.eye(2) + true @ value, true)
    values = {"wide": mn.ss(mn.tf(VALUE) * wide).nominal, "delta": 0.3}
    fixed = sys.fix({each.name: values[each.name] for each in mn.ss(sys)._model.dynamic_blocks})
    assert np.abs(exact_response(fixed, [0] * len(fixed.parameters)) - true).max() < 1e-8


def test_what_python_control_sees_and_what_at_gives():
    pade = ct.tf(*ct.pade(0.8, 3))
    assert mn.delay(0.8, 3)(2j) == pytest.approx(pade(2j))
    for sys in (mn.delay(THETA, 3), mn.ss(mn.delay(THETA, 3))):
        assert sys.at(theta=0.8)(2j) == pytest.approx(pade(2j))
        assert sys.at(theta=0)(2j) == 1
        with pytest.raises(ValueError, match="cannot be negative"):
            sys.at(theta=-0.1)
    assert "Uncertain dynamics delta" in str(G) and "Exact delay(theta)" in str(mn.ss(G))
    assert (
        repr(pickle.loads(pickle.dumps(D("d", (2, 1), bound=3))))
        == "UncertainDynamics('d', (2, 1), bound=3.0)"
    )


@pytest.mark.parametrize("dt", [0, 0.1])
def test_samples_stay_within_the_bound(dt):
    lag = mn.tf(0.5, [1, -0.5], dt) if dt else 1 / (s + 1)
    points = np.exp(1j * np.linspace(0, 3, 20)) if dt else 1j * np.linspace(0, 9, 20)
    samples = (lag * D("d", (2, 1), bound=3)).samples(20, rng=0)
    gains = [(np.linalg.norm(x(points), axis=(0, 1)) / np.abs(lag(points))).max() for x in samples]
    assert 2 < max(gains) <= 3 and all(x.dt == dt for x in samples)


def test_results_pickle():
    loop = mn.feedback(1 / s * (1 + 0.4 * DELTA) * mn.delay(0.1), 1)
    for result in (mn.robust_margin(loop), mn.worst_case_gain(loop), mn.worst_disk_margins(loop)):
        stored = pickle.dumps(result, protocol=0)
        assert str(pickle.loads(stored)) == str(result) and b"multinoise._" not in stored


def test_tustins_method_keeps_the_margin():
    loop = mn.feedback(1 / s / (s + 1) * (1 + 0.4 * DELTA), 1)
    found = mn.robust_margin(ct.c2d(loop, 0.5, "tustin"))
    assert found.upper_scale == pytest.approx(0.75**0.5 / 0.4, rel=1e-5)


NEEDING_MATRICES = {
    "noise": mn.is_mean_square_stable,
    "mlqr": lambda sys: mn.mlqr(sys, 1, 1),
    "simulation": lambda sys: mn.moment_response(sys, [0, 1], 1),
    "H2": lambda sys: mn.worst_case_gain(sys, 2),
    "decay": lambda sys: mn.robust_margin(sys, decay=0.01),
    "varying": lambda sys: mn.robust_margin(sys, time_varying=True),
    "the paper": lambda sys: mn.robust_margin(sys, method="auxiliary"),
    "a gain": lambda sys: mn.robust_margin(sys, np.zeros(sys.nstates)),
    "closed_loop": lambda sys: sys.closed_loop(np.zeros(sys.nstates)),
    "design": lambda sys: mn.robust_design(sys, 1, 1),
    "first_order": lambda sys: sys.first_order,
    "a hold": lambda sys: ct.c2d(sys, 0.1),
    "tuning": lambda sys: mn.robust_tune(sys, "a", objective="decay"),
    "mass": lambda sys: mn.ss(sys, E=2 * np.eye(sys.nstates)),
}
LAG = 1 / (s + P("a", 2, range=(1, 3), variance=0.1))


@pytest.mark.parametrize("name", NEEDING_MATRICES)
def test_no_function_ignores_a_block(name):
    call = NEEDING_MATRICES[name]
    with pytest.raises(ValueError, match=r"uncertain dynamics, such as delta"):
        call(sys := mn.ss(LAG * (1 + DELTA)))
    call(sys.fix({"delta": 0}))
    with pytest.warns(mn.ModelWarning, match=r"Pade approximation of delay\(0.5\)"):
        result = call(mn.ss(LAG * mn.delay(0.5, 1)))
    if name not in ("noise", "mlqr", "simulation"):
        assert "Pade approximation of delay(0.5)" in str(result)


def test_python_control_names_the_block_that_it_drops():
    for block, name in ((DELTA, "delta"), (mn.delay(2), r"delay\(2\)")):
        with pytest.warns(mn.ModelWarning, match=f"{name} is lost"):
            ct.feedback(ct.tf(1, [1, 1]), block)
    with pytest.warns(mn.ModelWarning, match="froze delta"):
        mn.worst_case_gain(mn.ss(LAG * (1 + DELTA)).at(a=1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mn.delay(-1), "cannot be negative"),
        (lambda: np.exp(2 * s), "cannot be negative"),
        (lambda: mn.delay(P("t", 1, plusminus=2)), "cannot be negative"),
        (lambda: np.exp(-(s**2)), "only exponential"),
        (lambda: ct.pade(THETA), "mn.delay"),
        (lambda: mn.delay(1) * mn.tf("z"), "timebases"),
        (lambda: mn.ss(1 / mn.delay(1)), "no inverse"),
        (lambda: DELTA * D("delta", bound=2), "the name 'delta'"),
        (lambda: DELTA * P("delta", 1), "the name 'delta'"),
        (lambda: D("d", bound=0), "positive"),
        (lambda: (LAG * DELTA).fix(delta=np.eye(2)), "shape"),
        (lambda: mn.robust_margin(mn.ss(LAG * DELTA), noise=[]), "would replace"),
    ],
)
def test_slips(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_scalar_block_that_is_added_to_the_identity():
    with pytest.warns(mn.ModelWarning, match=r"np.eye\(n\) \* \(1 \+ sys\)"):
        np.eye(2) + LAG * DELTA
    assert (np.eye(2) * (1 + LAG * DELTA)).at(a=2, delta=1)(0) == pytest.approx(1.5 * np.eye(2))
