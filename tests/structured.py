"""Published loops with dynamic uncertainty or delays."""

import numpy as np

import control_multinoise as mn

P, s, I = mn.Parameter, mn.tf("s"), np.eye(2)
DELTA = mn.UncertainDynamics("delta")
COLUMN_GAIN = np.array([[87.8, -86.4], [108.2, -109.6]])


def inverse_response(gain):
    """Skogestad and Postlethwaite, Multivariable Feedback Control, example 7.9."""
    error = DELTA * (10 * s + 0.33) / (10 * s / 5.25 + 1)
    plant = 3 * (1 - 2 * s) / (5 * s + 1) / (10 * s + 1) * (1 + error)
    return mn.feedback(plant * gain * (12.7 * s + 1) / (12.7 * s), 1)


def lag(bandwidth):
    """The sensitivity in MathWorks' example of worst-case gains."""
    plant = 1 / (s / P("b", 5, percent=10) + 1) * (1 + DELTA * (10 * s + 4.483) / (s + 89.66))
    return 1 / (1 + plant * (0.2828 * bandwidth - 1 + bandwidth**2 / (5 * s)))


def satellite(error):
    return mn.feedback(mn.ss([[0, 10], [-10, 0]], I, [[1, 10], [-10, 1]], 0) * (I + error), I)


def column_parts():
    """The distillation column of the same book, its input weight and its performance weight."""
    return COLUMN_GAIN / (75 * s + 1), (s + 0.2) / (0.5 * s + 1), (5 * s + 0.5) / (10 * s + 1e-5)


def column(controller):
    plant, input_weight, weight = column_parts()
    errors = mn.append(mn.UncertainDynamics("first"), mn.UncertainDynamics("second"))
    return weight * mn.feedback(I, plant * (I + errors * input_weight) * controller)


def inverse_controller():
    return 0.7 * (75 * s + 1) / (s + 1e-5) * np.linalg.inv(COLUMN_GAIN)


def tunable_controller():
    """One PID-like controller for each singular direction, and their Parameters."""
    starts = enumerate([(0.03, 0.1, 10, 1), (5, 0.05, 1, 1)])
    tunable = [
        [P(f"{name}{i}", x) for name, x in zip("kabc", row, strict=True)] for i, row in starts
    ]
    parts = [k * (s + a) * (s + b) / (s + 1e-6) / (s + c) for k, a, b, c in tunable]
    U, _, Vt = np.linalg.svd(COLUMN_GAIN)
    return Vt.T * mn.append(*parts) * U.T, tunable


def motor():
    """The loop gain of MathWorks' motor, whose inertia is not a rigid body's."""
    R, L, b = P("R", 2, percent=40), P("L", 0.5, percent=40), P("b", 0.2, percent=50)
    K, J = P("K", 0.015, range=(0.012, 0.019)), 0.02 * (1 + 0.15 * DELTA)
    return K / ((L * s + R) * (J * s + b) + K**2) * 84 * (0.233 * s + 1) / (0.0357 * s**2 + s)


def dead_time():
    k, tau, theta = (P(name, 2.5, range=(2, 3)) for name in ("k", "tau", "theta"))
    return 1 / (1 + k * mn.delay(theta) / (tau * s + 1) * (0.2 + 0.08 / s))
