"""Logs of outputs: ARX models, the choice of their order, their controllers, and wrong models."""

import pickle

import control as ct
import logs
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import control_multinoise as mn

pytestmark = pytest.mark.filterwarnings("error::control_multinoise.ModelWarning")
DENOMINATOR, NUMERATOR = [1, -1.2, 0.5], [0.5, 0.2]
POINTS = np.exp(1j * np.linspace(0.1, 3, 7))


def second_order(seed, steps=300, delay=0, noise=0.1):
    rng = np.random.default_rng(seed)
    u, w = rng.standard_normal((2, steps))
    drive = lfilter([0] * (1 + delay) + NUMERATOR, 1, u) + noise * w
    return lfilter([1], DENOMINATOR, drive), u


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.integers(0, 3))
def test_the_model_is_that_of_plain_least_squares(seed, order, input_order, delay):
    y, u = np.random.default_rng(seed).standard_normal((2, 2, 80))
    times = np.arange(max(order, input_order + delay) - 1, 79)
    past = [y[:, times - k] for k in range(order)]
    past += [u[:, times - delay - k] for k in range(input_order)]
    blocks = np.hsplit(np.linalg.lstsq(np.vstack(past).T, y[:, times + 1].T)[0].T, len(past))
    sys = logs.warned(mn.estimate_model, y, u, order=(order, input_order), delay=delay)[0][0]
    for z in POINTS:
        A = z * np.eye(2) - sum(x / z**k for k, x in enumerate(blocks[:order]))
        B = sum(x / z ** (k + delay) for k, x in enumerate(blocks[order:]))
        assert_allclose(sys(z), np.linalg.solve(A, B), atol=1e-9)
    assert not any(term.A[2:].any() or term.B[2:].any() for term in sys.noise)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("delay", [0, 1, 7])
def test_auto_finds_the_order_and_the_dead_time(delay, noise):
    sys, _ = mn.estimate_model(*second_order(0, delay=delay, noise=noise), order="auto")
    sys = pickle.loads(pickle.dumps(sys))
    assert f"order=(2, 2) and delay={delay}" in str(sys) and (sys.order, sys.delay) == (
        (2, 2),
        delay,
    )
    true = ct.tf(NUMERATOR, DENOMINATOR + [0] * delay, True)
    assert_allclose(sys(POINTS), true(POINTS), atol=1e-9 + 2 * noise)


def test_a_response_gives_its_outputs_and_names():
    plant = ct.tf(NUMERATOR, DENOMINATOR, 0.5, inputs="valve", outputs="level")
    response = ct.forced_response(plant, np.arange(50) / 2, second_order(0, 50)[1])
    sys, _ = mn.estimate_model(response, order=2)
    assert sys.state_labels == ["level", "level(t-1)", "valve(t-1)"] and sys.dt == 0.5
    assert_allclose(sys(POINTS), plant(POINTS))
    with pytest.raises(ValueError, match="order may be too high"):
        mn.estimate_model(response, order=3)


def test_a_gap_splits_the_history_too():
    y, u = second_order(0)
    log = pd.DataFrame({"y": y, "u": u}).drop(100)
    parts = mn.estimate_model([y[:100], y[101:]], [u[:100], u[101:]], order=2)[0]
    assert_allclose(mn.estimate_model(log.y, log.u, order=2)[0].A, parts.A)
    assert mn.estimate_model(log.y, log.u, order=2, region="ellipsoid")[1].steps == 98 + 197


def test_an_offset():
    y, u = second_order(0, 2000, delay=2)
    with pytest.warns(mn.ModelWarning, match="offset=True"):
        mn.estimate_model(y + 20, u + 3, order="auto")
    sys, _ = mn.estimate_model(y + 20, u + 3, order="auto", offset=True)
    x, held = point = sys.operating_point
    assert_allclose(sys.A @ x + sys.B @ held + sys.offset, x)
    assert point.outputs == pytest.approx(20 + (held - 3) * 0.7 / 0.3, abs=0.03)


@pytest.mark.parametrize("method", ["analytic", "bootstrap"])
def test_the_ellipsoid_covers(method):
    A, B = [[1.2, -0.5, 0.5, 0.2], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]], [0, 0, 1, 0]
    options = {"order": 2, "delay": 1, "region": "ellipsoid", "method": method, "samples": 40}
    logged = (second_order(seed, 100, delay=1) for seed in range(60))
    regions = [mn.estimate_model(*log, rng=0, **options)[1] for log in logged]
    hits = sum(region.contains(A, B) for region in regions)
    assert scipy.stats.binomtest(hits, 60, 0.95, "less").pvalue > 0.01
    assert regions[0].distance(A, [0.1, 0, 1, 0]) == np.inf


@pytest.mark.parametrize("region", ["box", "ellipsoid"])
@pytest.mark.parametrize("has_integrator", [False, True])
def test_the_controller_closes_the_loop_that_was_proved(region, has_integrator):
    sys, bounds = mn.estimate_model(*second_order(0, delay=1), order=2, delay=1, region=region)
    action = sys.C if has_integrator else None
    K, _, poles, margin = mn.robust_design(sys, 1, 1, bounds=bounds, integral_action=action)
    control = sys.controller(K, integral_action=action)
    loop = ct.feedback(sys.nominal, control)
    assert margin.met and type(control) is ct.StateSpace
    assert_allclose(np.poly(loop.A)[: len(poles) + 1], np.poly(poles), atol=1e-9)
    true = ct.tf(NUMERATOR, [*DENOMINATOR, 0], True)
    assert logs.stabilizes(true, control)
    if has_integrator:
        assert ct.feedback(true * control, 1).dcgain() == pytest.approx(1)
        with pytest.raises(ValueError, match="integral_action"):
            sys.controller(K)


def test_the_margin_fails_just_past_its_worst_plant():
    sys, region = mn.estimate_model(*second_order(0), order=2, region="ellipsoid")
    K = mn.mlqr(sys, 1, 1)[0]
    margin = mn.robust_margin(sys, K, weights=region)
    assert mn.robust_margin(sys, K, bounds=0.99 * margin.scale * region).met
    assert not mn.robust_margin(sys, K, bounds=1.01 * margin.scale * region).met


@pytest.mark.parametrize(("outputs", "inputs"), [([1, 1], 1), ([1e3, 1e-2], 1), ([1, 1], 1e6)])
def test_two_loops_with_dead_time_in_any_units(outputs, inputs):
    (y, u), (z, v) = second_order(0, delay=3), second_order(1, delay=3)
    mixing = np.diag(outputs) @ [[1, 0.3], [0, 1]]
    sys, control = logs.integral_control(mixing @ [y, z], inputs * np.array([u, v]))
    one = ct.ss(ct.tf(NUMERATOR, [*DENOMINATOR, 0, 0, 0], True))
    assert (sys.order, sys.delay) == ((2, 2), 3)
    assert logs.stabilizes(mixing / inputs * ct.append(one, one), control)


@pytest.mark.parametrize("method", ["analytic", "bootstrap", "instrumental"])
@pytest.mark.parametrize("log", [logs.heated, logs.dead_time])
def test_a_wrong_model_is_warned_of_under_every_method(log, method):
    options = {"offset": True, "method": method, "samples": 20, "region": "ellipsoid", "rng": 0}
    texts = [logs.warned(mn.estimate_model, *log(seed)[:2], **options)[1] for seed in range(20)]
    assert sum('pass order="auto"' in "".join(each) for each in texts) >= 19


def test_the_advice_for_a_lagging_sensor_gives_controllers_that_hold():
    controllers = [logs.integral_control(*logs.heated(seed))[1] for seed in range(20)]
    proved = [each for each in controllers if each is not None]
    assert len(proved) >= 18 and all(logs.stabilizes(logs.lagging_sensor(), x) for x in proved)


def test_the_advice_for_a_high_order():
    y, u = logs.heated(2, 400)
    sys, region = mn.estimate_model(y, u, order=12, offset=True, region="ellipsoid")
    with pytest.raises(mn.UnstabilizableError, match="A lower order="):
        mn.robust_design(sys, 1, 1, bounds=region, integral_action=sys.C)
    with pytest.warns(mn.ModelWarning, match="order may be too low"):
        assert logs.stabilizes(logs.lagging_sensor(), logs.integral_control(y, u, order=4)[1])


def test_the_advice_for_a_dead_time_and_for_a_low_order():
    for seed in range(9):
        y, u, delay = logs.dead_time(seed)
        with pytest.warns(mn.ModelWarning, match='or the delay wrong: pass order="auto"'):
            mn.estimate_model(y, u, order=1, delay=delay + 1)
        sys, control = logs.integral_control(y, u)
        assert (sys.order, sys.delay) == ((1, 1), delay)
        assert logs.stabilizes(ct.tf(0.5, [1, -0.9] + [0] * delay, True), control)


def test_the_bootstrap_is_not_advised_for_correlated_residuals():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(300) * (rng.random(300) < 0.1)
    y = ct.forced_response(logs.lagging_sensor(), inputs=u).outputs
    for method in ("analytic", "bootstrap"):
        with pytest.warns(mn.ModelWarning, match='pass order="auto"'):
            mn.estimate_model(y, u, method=method, samples=50, rng=0)
    assert_allclose(mn.estimate_model(y, u, order="auto")[0](POINTS), logs.lagging_sensor()(POINTS))


def under_feedback(seed, dither, sensor=0.0):
    """An unstable lag under a gain."""
    v, w, d = np.random.default_rng(seed).standard_normal((3, 600))
    x = lfilter([0, 1], [1, -0.7], 0.5 * (dither * d - 0.8 * sensor * v) + 0.1 * w * (not sensor))
    return (y := x + sensor * v), dither * d - 0.8 * y


@pytest.mark.parametrize("seed", range(3))
def test_feedback_is_not_taken_for_a_dead_time(seed):
    with pytest.raises(ValueError, match="pure feedback"):
        mn.estimate_model(*under_feedback(seed, 0, 0.1), order="auto")
    rounded = np.round(under_feedback(seed, 0, 0.1), 3)
    assert logs.warned(logs.integral_control, *rounded)[0][1] is None
    control = logs.integral_control(*under_feedback(seed, 0.3))[1]
    assert logs.stabilizes(ct.tf(0.5, [1, -1.1], True), control)


@pytest.mark.parametrize("hold", [1, 20])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_feedthrough_and_the_advice_for_it(noise, hold):
    plant, rng = ct.c2d(ct.tf([1, 2], [1, 1]), 0.1), np.random.default_rng(1)
    u = rng.standard_normal(400 // hold).repeat(hold)
    y = ct.forced_response(plant, inputs=u).outputs + noise * rng.standard_normal(400)
    with pytest.warns(mn.ModelWarning, match=r"same row.*pass y\[:-1\] and u\[1:\]"):
        mn.estimate_model(y, u, order="auto")
    for shifted in ((y[:-1], u[1:]), (pd.Series(y).shift(), pd.Series(u))):
        sys = mn.estimate_model(*shifted, order="auto")[0]
        assert_allclose(sys(POINTS), plant(POINTS) / POINTS, atol=0.03)


def test_auto_is_not_warned_of_its_own_choice():
    plant = ct.c2d(ct.tf(2, [1, 1.5, 1]), 0.1)
    for seed in range(5):
        u, v = np.random.default_rng(seed).standard_normal((2, 400))
        y = ct.forced_response(plant, inputs=u).outputs + 0.002 * v
        assert mn.estimate_model(y, u, order="auto")[0].dcgain() == pytest.approx(2, rel=0.03)


def test_a_plant_that_no_order_explains():
    """A finite past cannot predict noise that has been differenced four times."""
    y = np.diff(np.random.default_rng(0).standard_normal(2000), 4)
    with pytest.warns(mn.ModelWarning, match="no order up to 30 explains"):
        mn.estimate_model(y, order="auto")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"order": 0}, "order"),
        ({"order": "best"}, "auto"),
        ({"order": 2, "delay": 1.5}, "in samples"),
        ({"order": 2, "method": "instrumental"}, 'pass order="auto"'),
        ({"order": 100}, "too little data"),
    ],
)
def test_slips(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mn.estimate_model(*second_order(0), **options)


def test_a_controller_needs_states_that_it_can_remember():
    with pytest.raises(ValueError, match="mlqg"):
        mn.ss(logs.lagging_sensor()).controller([1, 1])
    sys = mn.estimate_model(*logs.run(logs.random(2), 60, 0))[0]
    assert sys.controller([1, 2]).D.tolist() == [[1, 2]]
