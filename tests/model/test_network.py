"""Lost packets against every pattern of losses, and responses with gains and additive noise."""

import itertools
import pickle

import control as ct
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import control_multinoise as mn

STEPS, INPUTS, START = 3, np.array([[1.0, -2, 0.5, 3]]), [1.0, -1]
PLANT = mn.mnss(
    [[0.5, 1], [-0.3, 0.8]], [0.2, 1], [1, -0.5], 0.7, noise=mn.NoiseTerm(B=[1, 0], variance=0.25)
)


def every_run(before, after, hold, D):
    """The chance and the outputs of each way that it can go, with w = +-0.5."""
    for run in itertools.product(itertools.product((0, 1), (0, 1), (-0.5, 0.5)), repeat=STEPS + 1):
        x, u, y, chance, outputs = np.array(START), 0.0, 0.0, 1.0, []
        for (is_sent, is_seen, w), wanted in zip(run, INPUTS[0], strict=True):
            u = wanted if is_sent else u * hold
            y = PLANT.C[0] @ x + D * u if is_seen else y * hold
            x = PLANT.A @ x + (PLANT.B[:, 0] + [w, 0]) * u
            chance *= abs(is_sent - before) * abs(is_seen - after) / 2
            outputs.append(y)
        yield chance, outputs


@pytest.mark.parametrize(
    ("before", "after", "hold", "D"),
    [
        (0.3, 0, False, 0),
        (0.3, 0, False, 0.7),
        (0, 0.4, False, 0.7),
        (0.3, 0.4, False, 0.7),
        (0.3, 0.4, True, 0.7),
    ],
)
def test_moments_are_exact_and_paths_are_possible(before, after, hold, D):
    plant = mn.mnss(PLANT.A, PLANT.B, PLANT.C, D, noise=PLANT.noise)
    lossy = mn.packet_loss(plant, before or None, outputs=after or None, hold=hold)
    lossy, start = (
        pickle.loads(pickle.dumps(mn.mnss([], [], [], 1) * lossy)),
        START + [0] * 2 * hold,
    )
    chances, outputs = map(np.array, zip(*every_run(before, after, hold, D), strict=True))
    exact = mn.moment_response(lossy, STEPS, INPUTS, start)
    assert_allclose(exact.output_mean[0], chances @ outputs)
    assert_allclose(
        exact.output_covariance[0, 0], chances @ (outputs - chances @ outputs) ** 2, atol=1e-14
    )
    paths = mn.monte_carlo_response(
        lossy, STEPS, INPUTS, start, trials=300, rng=0, distribution="rademacher"
    )
    distances = np.abs(paths.outputs[0][:, None] - outputs[chances > 0]).max(2)
    assert distances.min(1).max() < 1e-12
    assert_allclose(paths.outputs[0].mean(0), exact.output_mean[0], atol=0.25)


def test_a_state_with_two_possible_values():
    loop = mn.packet_loss(mn.mnss(1, 1), 0.25).closed_loop(2.2)
    states = mn.monte_carlo_response(loop, 1, 0, 0.1, trials=4000, rng=0).states[0, :, 1]
    assert_allclose(np.unique(states.round(12)), [-0.12, 0.1])
    assert (states > 0).mean() == pytest.approx(0.25, abs=0.02)


def test_outputs_that_are_lost_together():
    lossy = mn.packet_loss(mn.mnss(np.eye(2), [1, 1]), outputs=0.5, independent=False)
    y = mn.monte_carlo_response(lossy, 1, 0, [1, 2], trials=50, rng=0).outputs
    assert_allclose(y[1], 2 * y[0], atol=1e-14)
    assert [term.name for term in lossy.noise] == ["loss of all outputs"]


def test_a_loss_multiplies_a_parameter_exactly():
    lossy = mn.packet_loss(mn.mnss(0.77, mn.Parameter("b", 1, range=(0.5, 1.5))), 0.1)
    assert pytest.approx(1.2 * 1.5) == lossy.perturbed([0.3, 0.5]).B
    assert mn.robust_margin(lossy, 1.0).met is False


@pytest.mark.parametrize("dt", [True, 0])
def test_additive_noise_leads_to_the_steady_covariance(dt):
    sys = ref.times(ref.random_system(0, 2, 1, 1, 1, radius=1.1, dt=dt), 0.02)
    K, W = mn.mlqr(sys, 1, 1)[0], np.array([[2, 1], [1, 1]])
    steady, V = ref.lyapunov(sys, W, K), np.diag([1, 3]) * dt
    exact = mn.moment_response(sys, 100, K=K, W=W, V=V)
    assert_allclose(exact.covariance[:, :, -1], steady, rtol=1e-6)
    assert_allclose(exact.output_covariance[:, :, -1], steady + V, rtol=1e-6)
    paths = mn.monte_carlo_response(sys, np.arange(20.0), K=K, W=W, V=V, trials=20000, rng=0)
    assert_allclose(np.cov(paths.outputs[:, :, -1]), steady + V, atol=0.05 * steady.max())
    assert_allclose(paths.inputs, -np.tensordot(K, paths.states, 1))


def test_additive_noise_on_a_stiff_system():
    sys = mn.mnss(np.diag([-1e6, -1]), [0, 0], dt=0)
    x = mn.monte_carlo_response(sys, [0, 1], W=np.diag([2e6, 2]), trials=20000, rng=0).states
    assert_allclose(x[:, :, 1].var(1), [1, 1 - np.exp(-2)], rtol=0.05)


def test_a_gain_for_each_step():
    sys, K = (
        mn.mnss(2, 1, 1, 1, noise=mn.NoiseTerm(B=1, variance=0.25)),
        np.reshape([1, 3], (2, 1, 1)),
    )
    exact = mn.moment_response(sys, 2, 0, 1, K=K)
    assert_allclose(exact.mean[0], [1, 1, -1])
    assert_allclose(exact.covariance[0, 0], [0, 0.25, 1.25 * (1 + 9 / 4) - 1])
    assert_allclose(exact.output_mean[0], [0, -2, -1])
    paths = mn.monte_carlo_response(sys, 2, 0, 1, K=K, trials=20000, rng=0)
    assert_allclose(paths.outputs[0].var(0), exact.output_covariance[0, 0], rtol=0.05)
    with pytest.raises(ValueError, match="each of the 3 steps"):
        mn.moment_response(sys, 3, K=K)
    with pytest.raises(ValueError, match="infinite variance"):
        mn.moment_response(mn.mnss(-1, 1, dt=0), 1, V=1)


@pytest.mark.parametrize("dt", [True, 0])
def test_the_loop_of_a_gain_with_integral_action(dt):
    sys, C = ref.times(ref.random_system(0, 2, 1, 1, 1, dt=dt), 0.02), [[1, 0]]
    K, S, E = mn.mlqr(sys, 1, 1, integral_action=C)
    loop = sys.closed_loop(K, integral_action=C)
    assert_allclose(np.poly(loop.A), np.poly(E))
    assert_allclose(ref.lyapunov(loop, np.eye(3) + K.T @ K, trans=True), S)
    assert ct.dcgain(loop)[0, 0] == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="integral_action="):
        sys.closed_loop(K)
