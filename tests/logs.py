"""Recorded runs of textbook plants, for repeated experiments."""

import warnings

import control as ct
import numpy as np
from scipy.signal import lfilter

import control_multinoise as mn


def reactor():
    """The batch reactor of Walsh, Ye and Bushnell (2002), held at 0.1 s; and its logging gain."""
    A = [
        [1.38, -0.2077, 6.715, -5.676],
        [-0.5814, -4.29, 0, 0.675],
        [1.067, 4.273, -6.654, 5.893],
        [0.048, 4.273, 1.343, -2.104],
    ]
    sys = ct.c2d(ct.ss(A, [[0, 0], [5.679, 0], [1.136, -3.146], [1.136, 0]], np.eye(4), 0), 0.1)
    return sys.A, sys.B, ct.dlqr(sys, np.eye(4), 10 * np.eye(2))[0]


def slow():
    """Four coupled lags, in open loop."""
    A = np.diag([0.95, 0.9, 0.92, 0.97]) + np.diag([0.05, -0.06, 0.04], 1) + np.diag([0.03] * 3, -1)
    return A, np.array([[0.1], [0], [0.05], [0.02]]), np.zeros((1, 4))


def integrator():
    return np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.zeros((1, 2))


def random(n, seed=0):
    """Unstable, with n / 2 inputs, under a regulator."""
    rng, m = np.random.default_rng(seed), n // 2
    A, B = rng.standard_normal((n, n)), rng.standard_normal((n, m)) / n**0.5
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    return A, B, ct.dlqr(A, B, np.eye(n), np.eye(m))[0]


def run(plant, steps, seed, process=0.05, sensor=0.0, hold=1, draw="standard_normal"):
    """Arrays (signal, time) of what is logged, under pushes of deviation 0.5 and the gain."""
    (A, B, K), rng = plant, np.random.default_rng(seed)
    n, m = B.shape
    w = (
        rng.standard_t(3, (steps, n)) / 3**0.5
        if draw == "heavy"
        else rng.standard_normal((steps, n))
    )
    v = sensor * rng.standard_normal((steps + 1, n))
    pushes = 0.5 * rng.standard_normal((steps, m)).repeat(hold, 0)[:steps] - v[:-1] @ K.T
    x, F, drive = np.zeros((steps + 1, n)), A - B @ K, pushes @ B.T + process * w
    for t in range(steps):
        x[t + 1] = F @ x[t] + drive[t]
    return (x + v).T, (pushes - x[:-1] @ K.T).T


def holds(sys, bounds, A, B):
    """Whether a box or an ellipsoid holds this plant, going by the system's own terms."""
    directions = np.array([np.hstack((term.A, term.B)).ravel() for term in sys.noise])
    mu = np.linalg.solve(directions.T, np.hstack((A - sys.A, B - sys.B)).ravel())
    if not isinstance(bounds, mn.Ellipsoid):
        return bool((np.abs(mu) < bounds).all())
    Z = mu / np.sqrt([term.variance for term in sys.noise])
    return bool(np.linalg.norm(Z.reshape(len(A), -1), 2) < bounds.radius)


def repeated(plant, steps, repeats, log=None, **options):
    """In how many experiments the region holds the truth; and the warnings that they got."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [
            mn.estimate_model(*run(plant, steps, seed, **(log or {})), rng=seed, **options)
            for seed in range(repeats)
        ]
    return sum(holds(*fit, *plant[:2]) for fit in fits), [str(each.message) for each in caught]


def lagging_sensor():
    """A heater whose sensor lags, held at 3 s."""
    heater = ct.ss([[-1 / 130, 0], [1 / 22, -1 / 22]], [[0.4 / 130], [0]], [[0, 1]], 0)
    return ct.c2d(heater, 3)


def heated(seed, steps=200):
    """Its readings around 21 degrees with noise of deviation 0.1, under a new input every 20."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(0, 100, steps // 20).repeat(20)
    y = ct.forced_response(lagging_sensor(), inputs=u).outputs
    return 21 + y + 0.1 * rng.standard_normal(steps), u


def dead_time(seed, steps=200):
    """A lag behind a dead time of 2 to 10 samples, under a white input; and that dead time."""
    rng, delay = np.random.default_rng(seed), 2 + seed % 9
    u = rng.standard_normal(steps + delay)
    drive = 0.5 * u[:-delay] + 0.1 * rng.standard_normal(steps)
    return lfilter([0, 1], [1, -0.9], drive), u[delay:], delay


def warned(call, *args, **options):
    """Its result, and the texts of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*args, **options), [str(each.message) for each in caught]


def integral_control(y, u, **options):
    """The model of a log of outputs, and a proved controller with integral action, or None."""
    options = {"order": "auto", "offset": True, "region": "ellipsoid"} | options
    sys, region = mn.estimate_model(y, u, **options)
    try:
        K = mn.robust_design(sys, 1, 1, bounds=region, integral_action=sys.C).K
    except mn.UnstabilizableError:
        return sys, None
    return sys, sys.controller(K, sys.C)


def stabilizes(plant, controller):
    """Whatever their periods."""
    loop = ct.feedback(ct.ss(*ct.ssdata(plant), True), ct.ss(*ct.ssdata(controller), True))
    return bool(np.abs(loop.poles()).max() < 1)
