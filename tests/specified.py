"""Loops with specifications, and the best values that are known for them."""

import control_multinoise as mn
from control_multinoise import goals

P, s = mn.Parameter, mn.tf("s")


def pi_under_a_limit(percent):
    """The soft goals, the tunable Parameters and the hard goals."""
    plant = (P("k", 1, percent=percent) if percent else 1) / (s + 1) ** 3
    kp, ki = P("kp", 0.3, range=(0, 2)), P("ki", 0.1, range=(0, 2))
    L = plant * (kp + ki / s)
    return [goals.Gain(plant / (1 + L), s)], [kp, ki], [goals.Gain(1 / (1 + L), 1.4)]


def motor_pid(damping, frequency):
    R, L, b = P("R", 2, percent=40), P("L", 0.5, percent=40), P("b", 0.2, percent=50)
    J, K = P("J", 0.02, percent=20), P("K", 0.015, range=(0.012, 0.019))
    kp, ki = P("kp", 10, range=(0, 100)), P("ki", 10, range=(0, 200))
    kd, tf = P("kd", 1, range=(0, 10)), P("tf", 0.1, range=(1e-3, 0.2))
    gain = K / ((L * s + R) * (J * s + b) + K**2) * (kp + ki / s + kd * s / (tf * s + 1))
    S, T = 1 / (1 + gain), gain / (1 + gain)
    soft = [goals.Gain(S, 1.25 * s / (s + 2)), goals.Gain(T, 10 / s)]
    return soft, [kp, ki, kd, tf], [goals.Poles(T, decay=0.1, damping=damping, frequency=frequency)]


TUNINGS = {
    "PI under a sensitivity limit": (lambda: pi_under_a_limit(0), 3.0739),
    "The same, with the gain within 20%": (lambda: pi_under_a_limit(20), 3.6887),
    "Motor PID, damping 0.7": (lambda: motor_pid(0.7, 25), 2.78),
    "Motor PID, damping 0.5": (lambda: motor_pid(0.5, 50), 1.279),
}


def mass_and_spring():
    return 1 / (P("m", 3, percent=40) * s**2 + P("c", 1, percent=20) * s + P("k", 2, percent=30))


def pid(speed=100):
    return 8 + 4 / s + 8 * s / (s / speed + 1)


def ten_states():
    """With four Parameters, and a derivative filter 1,000 times as fast as the loop."""
    actuator = P("g", 1, percent=15) / (0.02 * s + 1) ** 2 * 900 / (s**2 + 40 * s + 900)
    sensor = (s + 3) / (s + 2.9) / (0.01 * s + 1)
    return mn.feedback(mass_and_spring() * pid(2000) * actuator * sensor, 1)
