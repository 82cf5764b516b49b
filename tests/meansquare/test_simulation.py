"""moment_response and monte_carlo_response, against closed forms and against each other."""

import control as ct
import numpy as np
import pytest
import reference as ref
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import control_multinoise as mn

BOTH = pytest.mark.parametrize("dt", [0.1, 0])
TIMES = 0.1 * np.arange(16)
INPUTS = np.array([np.sin(3 * TIMES), 1 + 0 * TIMES])


def plant(dt, n=3):
    inner = ref.times(ref.random_system(0, n, 2, 1, 1, 1, radius=0.6, dt=dt), 0.1)
    return mn.mnss(inner.A, inner.B, np.ones((1, n)), [[1, 2]], dt, noise=inner.noise)


def assert_mean_near(samples, expected, axis):
    error = samples.std(axis) / np.sqrt(samples.shape[axis])
    assert (np.abs(samples.mean(axis) - expected) <= 4.5 * error + 1e-10).all()


def test_scalar_closed_forms():
    noise = mn.NoiseTerm(1, variance=0.25)
    t, mean, covariance = mn.moment_response(mn.mnss(0.9, 1, noise=noise), 20, initial_state=2)
    assert_allclose(mean[0], 2 * 0.9**t)
    assert_allclose(covariance[0, 0], 4 * (1.06**t - 0.81**t))
    sys = mn.mnss(-0.1, 1, dt=0, noise=noise)
    t, mean, covariance = mn.moment_response(sys, [0, 0.1, 1, 30], initial_state=2)
    assert_allclose(mean[0], 2 * np.exp(-0.1 * t))
    assert_allclose(covariance[0, 0], 4 * (np.exp(0.05 * t) - np.exp(-0.2 * t)), rtol=1e-12)


@BOTH
@pytest.mark.parametrize("stride", [1, 3])
def test_the_mean_is_the_nominal_response(dt, stride):
    sys, times = plant(dt), stride * TIMES
    expected = ct.forced_response(sys.nominal, times, INPUTS, [1, 2, 3])
    exact = mn.moment_response(sys, times, INPUTS, [1, 2, 3])
    assert_allclose(exact.mean, expected.states, atol=1e-10)
    assert_allclose(exact.output_mean, expected.y, atol=1e-10)
    quiet = mn.monte_carlo_response(sys.nominal, times, INPUTS, [1, 2, 3], trials=2)
    assert_allclose(quiet.outputs[:, 1], expected.y, atol=1e-10)


@pytest.mark.parametrize("n", [3, 16])
def test_continuous_covariance_matches_an_ode_solver(n):
    sys = plant(0, n)

    def change(t, v):
        mean, C = v[:n], v[n:].reshape(n, n)
        u = np.array([np.interp(t, TIMES, row) for row in INPUTS])
        dC = sys.A @ C + C @ sys.A.T
        for term in sys.noise:
            push = term.A @ mean + term.B @ u
            dC += term.variance * (term.A @ C @ term.A.T + np.outer(push, push))
        return np.append(sys.A @ mean + sys.B @ u, dC)

    start = np.append(np.ones(n), np.zeros(n * n))
    end = scipy.integrate.solve_ivp(change, (0, TIMES[-1]), start, rtol=1e-10, atol=1e-12).y[n:, -1]
    found = mn.moment_response(sys, TIMES, INPUTS, 1).covariance[:, :, -1]
    assert_allclose(found, end.reshape(n, n), atol=1e-7)


@BOTH
@pytest.mark.parametrize(
    "distribution",
    [
        "normal",
        "uniform",
        "rademacher",
        scipy.stats.bernoulli(0.3),
        lambda rng, size: rng.laplace(0, 0.5**0.5, size),
    ],
    ids=["normal", "uniform", "rademacher", "scipy", "function"],
)
def test_paths_have_the_exact_moments(dt, distribution):
    sys = plant(dt)
    exact = mn.moment_response(sys, TIMES, INPUTS, 1)
    paths = mn.monte_carlo_response(
        sys, TIMES, INPUTS, 1, trials=20000, rng=0, distribution=distribution
    )
    assert_mean_near(paths.states, exact.mean, 1)
    deviation = paths.states - exact.mean[:, None]
    assert_mean_near(deviation[:, None] * deviation, exact.covariance, 2)
    assert_mean_near((paths.outputs[0] - exact.output_mean) ** 2, exact.output_covariance[0, 0], 0)


def test_entrywise_terms_have_the_exact_moments():
    sys = mn.mnss(plant(0.1), noise=mn.entrywise_noise(np.full((3, 3), 0.1), np.eye(3, 2)))
    exact = mn.moment_response(sys, TIMES, INPUTS, 1)
    paths = mn.monte_carlo_response(sys, TIMES, INPUTS, 1, trials=20000, rng=0)
    assert_mean_near((paths.states - exact.mean[:, None]) ** 2, exact.covariance.diagonal().T, 1)


def test_coarse_time_points_do_not_bias_continuous_paths():
    sys = mn.mnss([[-1, 8], [-8, -1]], [0, 1], dt=0, noise=mn.NoiseTerm(ref.MASS, variance=1.5))
    exact = mn.moment_response(sys, [0, 1], 0, 1)
    paths = mn.monte_carlo_response(sys, [0, 1], 0, 1, trials=100_000, rng=0)
    assert_mean_near((paths.states - exact.mean[:, None]) ** 2, exact.covariance.diagonal().T, 1)


@BOTH
def test_simulated_cost_is_the_riccati_cost(dt):
    sys, start = plant(dt), np.array([1, -1, 2])
    K, S, _ = mn.mlqr(sys, 1, 1)
    times = 0.1 * np.arange(40) if dt else np.linspace(0, 10, 401)
    x = mn.monte_carlo_response(sys.closed_loop(K), times, 0, start, trials=4000, rng=1).states
    rate = (x**2).sum(0) + (np.tensordot(K, x, 1) ** 2).sum(0)
    assert_mean_near(
        rate.sum(1) if dt else scipy.integrate.simpson(rate, x=times), start @ S @ start, 0
    )


def test_paths_are_a_time_response():
    sys = mn.mnss(0.5, 1, 1, 0, noise=mn.NoiseTerm(1), inputs="push", outputs="place")
    paths = mn.monte_carlo_response(sys, 5, 1, trials=7, rng=3)
    assert isinstance(paths, ct.TimeResponseData) and paths.ntraces == 7
    assert paths.outputs.shape == paths.states.shape == paths.inputs.shape == (1, 7, 6)
    assert (paths.input_labels, paths.output_labels) == (["push"], ["place"])
    again = mn.monte_carlo_response(sys, 5, 1, trials=7, rng=np.random.default_rng(3))
    assert_array_equal(again.outputs, paths.outputs)
    assert mn.monte_carlo_response(sys, 5, trials=1).outputs.shape == (1, 1, 6)


@pytest.mark.parametrize("simulate", [mn.moment_response, mn.monte_carlo_response])
def test_bad_input(simulate):
    sys = plant(0.1)
    for arguments, message in (
        (([0, 0.15, 0.3],), "multiple of dt=0.1"),
        (([0, 0.2, 0.1],), "increasing"),
        ((TIMES, INPUTS.T), r"inputs must have shape \(2, 16\)"),
        ((TIMES, 0, [1, 2]), "initial_state must have one number for each state"),
        ((1e9,), "past the limit"),
    ):
        with pytest.raises(ValueError, match=message):
            simulate(sys, *arguments)
    with pytest.raises(OverflowError, match="shorten"):
        simulate(mn.mnss(1e9, 1), 100, 0, 1)
