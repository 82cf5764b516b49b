"""estimate_model."""

import control as ct
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import control_multinoise as mn

A, B = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[0], [1.0]])
MIXING = np.array([[0.1, 0], [0.2, 0.3]])


def experiment(seed, steps, mixing=MIXING, plant=A, growing=False):
    rng = np.random.default_rng(seed)
    u, x = rng.standard_normal((1, steps)), np.zeros((2, steps + 1))
    for t, w in enumerate(rng.standard_normal((steps, 2))):
        x[:, t + 1] = plant @ x[:, t] + B @ u[:, t] + mixing @ w * (u[0, t] if growing else 1)
    return x, u


def directions(sys):
    return np.array([np.hstack((term.A, term.B)).ravel() for term in sys.noise])


def holds_truth(sys, bounds, plant=A):
    mu = np.linalg.solve(directions(sys).T, np.hstack((plant - sys.A, B - sys.B)).ravel())
    return (np.abs(mu) < bounds).all()


def test_matches_the_textbook_formulas():
    x, u = experiment(0, 60)
    sys, bounds = mn.estimate_model(x, u, dt=0.5)
    Z = np.vstack((x[:, :-1], u))
    estimate = np.linalg.lstsq(Z.T, x[:, 1:].T, rcond=None)[0].T
    residuals = x[:, 1:] - estimate @ Z
    assert_allclose(np.hstack((sys.A, sys.B)), estimate, atol=1e-12)
    variances = [term.variance for term in sys.noise]
    expected = np.kron(residuals @ residuals.T / 57, np.linalg.inv(Z @ Z.T))
    assert_allclose(directions(sys).T * variances @ directions(sys), expected, atol=1e-13)
    assert sys.dt == 0.5 and bounds.shape == (6,)


@pytest.mark.parametrize(
    ("steps", "options", "model"),
    [
        (12, {}, {}),
        (100, {}, {}),
        (100, {"confidence": 0.6}, {}),
        (40, {}, {"plant": 1.15 * A}),
        (100, {"method": "bootstrap", "samples": 150}, {}),
        (400, {"method": "bootstrap", "samples": 150}, {"growing": True}),
    ],
    ids=["short", "long", "low confidence", "unstable", "bootstrap", "uneven noise"],
)
def test_coverage_by_repeated_experiment(steps, options, model):
    repeats = 150 if "samples" in options else 400
    plant, hits = model.get("plant", A), 0
    for seed in range(repeats):
        sys, bounds = mn.estimate_model(*experiment(seed, steps, **model), rng=seed, **options)
        hits += holds_truth(sys, bounds, plant)
    assert scipy.stats.binomtest(int(hits), repeats, options.get("confidence", 0.95)).pvalue > 0.001


@pytest.mark.parametrize("method", ["analytic", "bootstrap"])
@pytest.mark.parametrize(
    "mixing", [0 * MIXING, np.diag([0, 0.1])], ids=["exact", "one noisy state"]
)
def test_states_without_process_noise(mixing, method):
    sys, bounds = mn.estimate_model(*experiment(0, 80, mixing), method=method, rng=0)
    assert holds_truth(sys, bounds)
    assert (bounds @ np.abs(directions(sys)))[:3].max() < 1e-11  # The first row of [A B] is exact.
    assert mn.robust_design(sys, 1, 1, bounds=bounds).margin.scale >= 1


def test_forms_of_data():
    x, u = experiment(1, 40)
    expected, box = mn.estimate_model(x, u)
    halves = [x[:, :21], x[:, 20:]], [u[:, :20], u[:, 20:]]
    padded = np.append(u, 7)
    response = ct.TimeResponseData(0.1 * np.arange(41), x, x, padded, state_labels=["q", "v"])
    for data in (
        (x.tolist(), u[0]),
        (x, padded),
        halves,
        ([x[:, :6], x[:, 5:]], [u[0, :6], u[0, 5:]]),
        (np.stack(halves[0], 1), np.stack(halves[1], 1)),
        (response,),
    ):
        sys, bounds = mn.estimate_model(*data)
        assert_allclose(sys.A, expected.A)
        assert_allclose(bounds, box)
    assert sys.dt == 0.1 and sys.state_labels == ["q", "v"]


def test_from_simulated_trials():
    true = mn.mnss(A, B, dt=0.1, noise=mn.NoiseTerm(np.eye(2), variance=1e-4))
    inputs = np.random.default_rng(0).standard_normal(31)
    sys, _ = mn.estimate_model(
        mn.monte_carlo_response(true, 3, inputs, trials=20, rng=0),
        method="bootstrap",
        samples=50,
        rng=0,
    )
    assert_allclose(sys.A, A, atol=0.01)


@pytest.mark.parametrize("simulate", [ct.forced_response, ct.input_output_response])
def test_responses_whose_inputs_were_not_held(simulate):
    plant = ct.ss([[0, 1], [-2, -1]], B, [1, 0], 0)
    times, inputs = 0.1 * np.arange(100), np.random.default_rng(0).standard_normal(100)
    with pytest.raises(ValueError, match="not held"):
        mn.estimate_model(simulate(plant, times, inputs))
    sampled = ct.c2d(plant, 0.1)
    assert_allclose(mn.estimate_model(simulate(sampled, times, inputs))[0].B, sampled.B)


def test_units_do_not_matter():
    x, u = experiment(2, 50)
    units = np.array([[1e8], [1e-8]])
    sys, bounds = mn.estimate_model(x, u)
    scaled, scaled_bounds = mn.estimate_model(x * units, u * 1e5)
    assert_allclose(scaled.A / units * units.T, sys.A)
    margin = mn.robust_margin(scaled, weights=scaled_bounds).upper_scale
    assert margin == pytest.approx(mn.robust_margin(sys, weights=bounds).upper_scale, rel=0.01)


X, U = experiment(0, 30)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X[:, :4], U[:, :3]), {}, "too little data.*at least 5 steps"),
        (
            (X[:, :6], U[:, :5]),
            {"method": "bootstrap", "rng": 0},
            "too little data for the bootstrap",
        ),
        ((X, 0 * U), {}, r"no excitation: u\[0\]"),
        ((X, X[0] - 2 * X[1]), {}, r"not enough excitation: x\[0\], x\[1\], u\[0\]"),
        ((X * np.nan, U), {}, "states must be finite.*NaN"),
        ((X.T, U.T), {}, "transposed"),
        ((X, U.T), {}, "transposed"),
        ((X.T, U), {}, "transposed"),
        ((X, U[:, :20]), {}, "as many time points"),
        (([X, X], [U]), {}, "2 runs"),
        ((X, U), {"confidence": 95}, "confidence must lie"),
        ((X, U), {"dt": 0}, "discrete-time"),
    ],
)
def test_bad_data(data, options, message):
    with pytest.raises(ValueError, match=message):
        mn.estimate_model(*data, **options)
