"""Loops of the kind that control courses set, each as a transfer function and in state space.

A loop is a plant under a controller in unit feedback, and stands for its sensitivity. Each is
stable on its stated ranges.
"""

import warnings
from functools import reduce
from operator import mul

import control as ct
import numpy as np

import control_multinoise as mn

s, z, P = ct.tf("s"), ct.tf([1, 0], 1, 0.1), mn.Parameter


def within(percent, **nominal):
    return [P(name, value, percent=percent) for name, value in nominal.items()]


def pid(kp, ki=0, kd=0, lag=0.01):
    return kp + (ki / s if ki else 0) + (kd * s / (lag * s + 1) if kd else 0)


def lags(count, percent=20):
    times = [P(f"tau{k}", 0.7**k, percent=percent) for k in range(count)]
    return [(1, [tau, 1]) for tau in times]


def pade(delay):
    return [delay**2 / 12, -delay / 2, 1], [delay**2 / 12, delay / 2, 1]


# Each function gives the plant's factors (numerator, denominator), the controller, and perhaps the
# plant's physical state-space model.


def motor():
    R, L, b = *within(40, R=2, L=0.5), P("b", 0.2, percent=50)
    J, K = P("J", 0.02, percent=15), P("K", 0.015, range=(0.012, 0.019))
    physical = mn.ss([[-b, K], [-K, -R]], [0, 1], [1, 0], 0, E=np.diag([J, L]))
    factors = [(K, [L * J, L * b + R * J, R * b + K**2])]
    return factors, 84 * (0.233 * s + 1) / (0.0357 * s**2 + s), physical


def motor_position():
    R, L, K, J, b = within(20, R=4, L=2.75e-6, K=0.0274, J=3.2284e-6, b=3.5077e-6)
    A = [[0, 1, 0], [0, -b / J, K / J], [0, -K / L, -R / L]]
    factors = [(K, [L * J, L * b + R * J, R * b + K**2, 0])]
    return factors, pid(21, 500, 0.15, 1e-4), mn.ss(A, [0, 0, 1 / L], [1, 0, 0], 0)


def cruise_control():
    m, b, tau = within(30, m=1000, b=50, tau=0.5)
    return [(1, [m, b]), (1, [tau, 1])], pid(800, 40)


def mass_spring_damper():
    m, c, k = P("m", 3, percent=40), P("c", 1, percent=20), P("k", 2, percent=30)
    physical = mn.ss([[0, 1], [-k / m, -c / m]], [0, 1 / m], [1, 0], 0)
    return [(1, [m, c, k])], pid(8, 4, 8), physical


def two_carts():
    m1, m2, k = within(20, m1=1, m2=1, k=1)
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k / m1, k / m1, 0, 0], [k / m2, -k / m2, 0, 0]]
    physical = mn.ss(A, [0, 0, 1 / m1, 0], [0, 1, 0, 0], 0)
    factors = [(k, [m1 * m2, 0, k * (m1 + m2), 0, 0])]
    return factors, 100 * (s + 1) ** 3 / (0.001 * s + 1) ** 3, physical


def flexible_shaft():
    J1, J2, k, c = within(20, J1=1, J2=0.1, k=0.091, c=0.0036)
    A = [[0, 1, 0, 0], [-k, -c, k, c], [0, 0, 0, 1], [k, c, -k, -c]]
    physical = mn.ss(A, [0, 1, 0, 0], [1, 0, 0, 0], 0, E=np.diag([1, J1, 1, J2]))
    factors = [([J2, c, k], [J1 * J2, c * (J1 + J2), k * (J1 + J2), 0, 0])]
    return factors, 0.25 * (2 * s + 1) / (0.05 * s + 1), physical


def quarter_car():
    m1, m2, k1, k2, c = within(15, m1=290, m2=59, k1=16812, k2=190000, c=1000)
    A = [[0, 1, 0, 0], [-k1, -c, k1, c], [0, 0, 0, 1], [k1, c, -k1 - k2, -c]]
    physical = mn.ss(A, [0, 1, 0, -1], [1, 0, 0, 0], 0, E=np.diag([1, m1, 1, m2]))
    den = [m1 * m2, c * (m1 + m2), k1 * (m1 + m2) + m1 * k2, c * k2, k1 * k2]
    return [([m2, 0, k2], den)], 2500 * s / (0.01 * s + 1), physical


def inverted_pendulum():
    m, length, b = within(20, m=0.2, length=0.3, b=0.01)
    J = m * length**2
    physical = mn.ss([[0, 1], [9.81 / length, -b / J]], [0, 1 / J], [1, 0], 0)
    return [(1, [J, b, -9.81 * m * length])], pid(3, 2, 0.3), physical


def cart_pole():
    M, m, length, I, b = within(15, M=0.5, m=0.2, length=0.3, I=0.006, b=0.1)
    J, ml, g = I + m * length**2, m * length, 9.81
    E = [[M + m, 0, -ml], [0, 1, 0], [-ml, 0, J]]
    physical = mn.ss([[-b, 0, 0], [0, 0, 1], [0, g * ml, 0]], [1, 0, 0], [0, 1, 0], 0, E=E)
    den = [(M + m) * J - ml**2, b * J, -(M + m) * g * ml, -b * g * ml]
    return [([ml, 0], den)], 20 * (s + 5) * (s + 1) / (s - 1) / (0.005 * s + 1), physical


def ball_and_beam():
    g, tau = within(25, g=7, tau=0.05)
    return [(g, [1, 0, 0]), (1, [tau, 1])], 0.5 * (s + 1) / (0.1 * s + 1)


def levitation():
    a, k, L, R = within(15, a=1600, k=20, L=0.01, R=1)
    physical = mn.ss([[0, 1, 0], [a, 0, k], [0, 0, -R / L]], [0, 0, 1 / L], [1, 0, 0], 0)
    return [(k, [1, 0, -a]), (1, [L, R])], 250 * (s / 40 + 1) / (s / 2000 + 1), physical


def buck_converter():
    L, C, R, V = within(20, L=1e-4, C=2.2e-4, R=5, V=24)
    physical = mn.ss([[0, -1 / L], [1 / C, -1 / (R * C)]], [V / L, 0], [0, 1], 0)
    return [(V, [L * C, L / R, 1])], pid(0.1, 200, 2e-5, 2e-6), physical


def boost_converter():
    L, C, R, V, off = within(10, L=1e-4, C=4.7e-4, R=10, V=12, off=0.5)
    factors = [([-V * L / (R * off**2), V], [L * C, L / R, off**2])]
    return factors, pid(0.005, 4, 5e-6, 1e-5)


def rc_ladder():
    R1, R2, R3, C1, C2, C3 = within(20, R1=1e3, R2=2e3, R3=1e3, C1=1e-6, C2=5e-7, C3=1e-6)
    g1, g2, g3 = 1 / R1, 1 / R2, 1 / R3
    A = [[-g1 - g2, g2, 0], [g2, -g2 - g3, g3], [0, g3, -g3]]
    physical = mn.ss(A, [g1, 0, 0], [0, 0, 1], 0, E=np.diag([C1, C2, C3]))
    first = R1 * (C1 + C2 + C3) + R2 * (C2 + C3) + R3 * C3
    second = R1 * C1 * (R2 * (C2 + C3) + R3 * C3) + (R1 + R2) * C2 * R3 * C3
    return [(1, [R1 * R2 * R3 * C1 * C2 * C3, second, first, 1])], pid(3, 600), physical


def amplifier():
    gain, first, second = P("gain", 1e5, percent=50), *within(30, first=0.016, second=8e-8)
    return [(gain, [first, 1]), (1, [second, 1])], 0.5 / (1e-8 * s + 1)


def coupled_tanks():
    A1, A2, R1, R2 = within(25, A1=1, A2=2, R1=3, R2=2)
    A = [[-1 / (A1 * R1), 1 / (A1 * R1)], [1 / (A2 * R1), -(1 / R1 + 1 / R2) / A2]]
    den = [A1 * A2 * R1 * R2, A1 * R1 + A2 * R2 + A1 * R2, 1]
    return [(R2, den)], pid(2, 0.25), mn.ss(A, [1 / A1, 0], [0, 1], 0)


def pipe_with_outflow():
    level, area, valve = within(30, level=2, area=3, valve=0.5)
    return [(1, [area, 0.4 / np.sqrt(level)]), (1, [valve, 1])], pid(2, 0.4)


def reactor():
    T, flow = P("T", 350, plusminus=5), P("flow", 1, percent=20)
    rate = 7.2e10 * np.exp(-8750 / T)
    return [(flow * rate, [1, flow + rate]), (1, [1, flow]), (1, [0.1, 1])], pid(3, 3)


def dead_time():
    k, tau, delay = (P(name, 2.5, range=(2, 3)) for name in ("k", "tau", "delay"))
    return [(k, [tau, 1]), pade(delay)], pid(0.2, 0.08)


def heat_exchanger():
    k, first, second, delay = within(20, k=1, first=21, second=5, delay=14)
    return [(k, [first, 1]), (1, [second, 1]), pade(delay)], pid(0.8, 0.03)


def inverse_response():
    k, zero, first, second = within(20, k=3, zero=2, first=5, second=10)
    return [([-k * zero, k], [first, 1]), (1, [second, 1])], pid(0.5, 0.04)


def aircraft_pitch():
    Za, Ma, Mq, Md, tau = within(20, Za=0.313, Ma=0.788, Mq=0.426, Md=1.151, tau=0.05)
    A = [[-Za, 1, 0, 0], [-Ma, -Mq, 0, Md], [0, 1, 0, 0], [0, 0, 0, -1 / tau]]
    factors = [([Md, Md * Za], [1, Za + Mq, Za * Mq + Ma, 0]), (1, [tau, 1])]
    return factors, pid(5, 1.5, 3), mn.ss(A, [0, 0, 0, 1 / tau], [0, 0, 1, 0], 0)


def ship():
    k, T1, T2, T3, rudder = within(25, k=0.185, T1=118, T2=7.8, T3=18.5, rudder=2)
    return [([k * T3, k], [T1, 1]), (1, [T2, 1, 0]), (1, [rudder, 1])], pid(1.5, 0.005, 25, 2)


def car_steering():
    m, J, v, front, rear = within(15, m=1500, J=2500, v=20, front=8e4, rear=9e4)
    a, b = -(front + rear) / (m * v), (1.5 * rear - 1.2 * front) / (m * v) - v
    c, d = (1.5 * rear - 1.2 * front) / (J * v), -(1.44 * front + 2.25 * rear) / (J * v)
    physical = mn.ss([[a, b], [c, d]], [front / m, 1.2 * front / J], [0, 1], 0) / (0.05 * s + 1)
    num = [1.2 * front / J, c * front / m - a * 1.2 * front / J]
    return [(num, [1, -a - d, a * d - b * c]), (1, [0.05, 1])], pid(0.2, 2), physical


def hydraulic_servo():
    k, w, zeta, valve = within(20, k=50, w=120, zeta=0.2, valve=0.003)
    return [(k * w**2, [1, 2 * zeta * w, w**2, 0]), (1, [valve, 1])], 0.3 / (0.005 * s + 1)


def disk_drive():
    k, w1, w2, z1, z2 = within(10, k=1, w1=20, w2=45, z1=0.03, z2=0.02)
    modes = [(w**2, [1, 2 * zeta * w, w**2]) for w, zeta in ((w1, z1), (w2, z2))]
    return [(k, [1, 0.05, 0]), *modes], 0.4 * (3 * s + 1) / (0.3 * s + 1)


def load_frequency():
    H, D, turbine, governor, droop = within(20, H=5, D=0.8, turbine=0.5, governor=0.2, droop=0.05)
    return [(1 / droop, [governor, 1]), (1, [turbine, 1]), (1, [2 * H, D])], pid(0.8, 0.2)


def voltage_regulator():
    k1, k2, k3, t1, t2, t3, t4 = within(20, k1=10, k2=1, k3=1, t1=0.1, t2=0.4, t3=1, t4=0.01)
    factors = [(k1, [t1, 1]), (k2, [t2, 1]), (k3, [t3, 1]), (1, [t4, 1])]
    return factors, pid(0.6, 0.4, 0.2)


def eight_lags():
    return lags(8), pid(0.6, 0.3)


def fifteen_states():
    w, zeta, delay = within(15, w=12, zeta=0.3, delay=0.2)
    filters = [(400, [1, 28, 400]), (1, [0.02, 1])]
    factors = [*lags(5, 15), (w**2, [1, 2 * zeta * w, w**2]), pade(delay), *filters, (1, [0.01, 1])]
    return factors, pid(0.8, 0.35, 0.3, 0.1)


def many_products():
    """As in the Fiat Dedra engine: degree 7, and 7 Parameters to the first or second power."""
    sizes = zip(
        "abcdefg", (3.4, 0.16, 0.1, 0.27, 0.5, 0.33, 1), (40, 35, 80, 25, 50, 20, 60), strict=True
    )
    a, b, c, d, e, f, g = (P(name, value, percent=percent) for name, value, percent in sizes)
    factors = [([a * d, a * e * f + c], [1, b + f * g + e, b * f * g + a * c * d])]
    factors += [(d * e, [1, e + g * f]), ([g, 1], [0.2, 1 + c, 2])]
    return factors, 0.25 * (s + 0.2) / s / (0.1 * s + 1)


def digital_lags():
    k, a, b = P("k", 1, percent=30), P("a", 0.9, plusminus=0.03), P("b", 0.6, plusminus=0.1)
    return [(k * (1 - a), [1, -a]), (1 - b, [1, -b]), (1, [1, 0])], 1 + 0.1 * z / (z - 1)


def digital_mass():
    m, gain = within(25, m=1, gain=1)
    return [([0.005 / m, 0.005 / m], [1, -2, 1]), (gain, [1, 0])], 15 * (z - 0.93) / (z - 0.3)


def digital_resonance():
    radius, angle = P("radius", 0.9, plusminus=0.03), P("angle", 0.6, percent=15)
    k, a = P("k", 0.3, percent=20), P("a", 0.8, plusminus=0.05)
    factors = [(k, [1, -2 * radius * np.cos(angle), radius**2]), (1 - a, [1, -a])]
    return factors, 0.05 * z / (z - 1)


LOOPS = {
    each.__name__: each
    for each in (
        *(motor, motor_position, cruise_control, mass_spring_damper, two_carts, flexible_shaft),
        *(quarter_car, inverted_pendulum, cart_pole, ball_and_beam, levitation, buck_converter),
        *(boost_converter, rc_ladder, amplifier, coupled_tanks, pipe_with_outflow, reactor),
        *(dead_time, heat_exchanger, inverse_response, aircraft_pitch, ship, car_steering),
        *(hydraulic_servo, disk_drive, load_frequency, voltage_regulator, eight_lags),
        *(fifteen_states, many_products, digital_lags, digital_mass, digital_resonance),
    )
}
FORMS = "transfer function", "state space"


def sensitivity(name, form):
    factors, controller, *physical = LOOPS[name]()
    if form == "transfer function":
        return 1 / (1 + controller * reduce(mul, (mn.tf(*x, controller.dt) for x in factors)))
    blocks = physical or [mn.mntf(*x, controller.dt) for x in factors]
    return mn.feedback(1, mn.series(controller, *blocks))


def certain_loops():
    """Closed loops without uncertainty, in the realizations that python-control gives."""
    plant, weight = ct.ss(200 / (10 * s + 1) / (0.05 * s + 1) ** 2), (s / 1.5 + 10) / (s + 0.001)
    column = ct.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
    weights = [ct.append(*[ct.ss(x)] * 2) for x in ((s / 2 + 0.05) / (s + 1e-4), s / (s + 2) + 0.1)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Of python-control's own calls.
        mixed = ct.mixsyn(plant, ct.ss(weight), ct.ss([], [], [], 1))[1]
        optimal = ct.hinfsyn(ct.augw(column, *weights), 2, 2)[1]
    stiff = ct.feedback(10 * (s + 1) ** 3 / (0.001 * s + 1) ** 3 / s**4)
    return {"From ct.mixsyn": mixed, "From ct.hinfsyn": optimal, "From ct.ss": ct.ss(stiff)}
