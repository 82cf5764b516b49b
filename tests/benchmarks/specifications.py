"""Tuning for goals and step bands, against a search on the corners and samples. Neither proves."""

import itertools
import time
from functools import partial

import control as ct
import numpy as np
import specified
from scipy.optimize import differential_evolution
from timing import ms, row, table, timed

import control_multinoise as mn

SAMPLES, PATIENCE = 2000, 120
S = 1j * np.geomspace(1e-2, 1e3, 300)


def _responses(numerators, denominators, controller):
    """The characteristic polynomials, and the responses of the plants and of the sensitivities."""
    top, bottom = controller
    pairs = zip(numerators, denominators, strict=True)
    closed = [np.polyadd(np.polymul(d, bottom), np.multiply(n, top)) for n, d in pairs]
    plants = np.divide(numerators, np.polyval(np.transpose(denominators), S[:, None])).T
    poles = np.concatenate(list(map(np.roots, closed)))
    return poles, plants, 1 / (1 + plants * np.polyval(top, S) / np.polyval(bottom, S))


def _pi(gains, x):
    poles, G, sensitivity = _responses(gains, [[1, 3, 3, 1]] * len(gains), (x, [1, 0]))
    return np.abs(G * sensitivity / S).max(), np.abs(sensitivity).max() / 1.4, poles


def _motor(damping, frequency, x):
    kp, ki, kd, tf = x
    ends = (1.2, 2.8), (0.3, 0.7), (0.1, 0.3), (0.016, 0.024), (0.012, 0.019)
    R, L, b, J, K = np.transpose(list(itertools.product(*ends)))
    denominators = np.transpose([L * J, L * b + R * J, R * b + K**2])
    controller = [kp * tf + kd, kp + ki * tf, ki], [tf, 1, 0]
    poles, _, sensitivity = _responses(K, denominators, controller)
    soft = np.abs([sensitivity * (S + 2) / 1.25 / S, (1 - sensitivity) * S / 10]).max()
    rates = np.maximum(-poles.real, 1e-9)
    hard = np.max([0.1 / rates, damping * np.abs(poles) / rates, np.abs(poles) / frequency])
    return soft, hard, poles


PEERS = [
    partial(_pi, [1]),
    partial(_pi, [0.8, 1.2]),
    partial(_motor, 0.7, 25),
    partial(_motor, 0.5, 50),
]


def _evolved(measures, tunable, target):
    """The time until differential evolution is as good, on polynomials and 300 frequencies."""

    def cost(x):
        soft, hard, poles = measures(x)
        return np.log(soft) + 10 * max(np.log(hard), 0) + 100 * (poles.real.max() >= 0)

    began = time.perf_counter()

    def is_done(intermediate_result):
        return intermediate_result.fun <= np.log(target) or time.perf_counter() > began + PATIENCE

    ranges = [each.range for each in tunable]
    found = differential_evolution(cost, ranges, seed=0, tol=0, callback=is_done, polish=False)
    return np.exp(found.fun), time.perf_counter() - began


def goals():
    columns = "Proved / best known", "Time", "Differential evolution: value / ours", "Its time"
    table("Tuning for goals", "Problem", *columns)
    for (name, (make, best)), peer in zip(specified.TUNINGS.items(), PEERS, strict=True):
        soft, tunable, hard = make()
        tuned, ours = timed(partial(mn.robust_tune, soft, tunable, require=hard))
        value, theirs = _evolved(peer, tunable, tuned.objective)
        ratios = tuned.objective / best, value / tuned.objective
        row(name, f"{ratios[0]:.3f}", ms(ours), f"{ratios[1]:.3f}", ms(theirs))

    plant, pid = specified.mass_and_spring(), specified.pid
    loops = {
        "Mass and spring under a PID": mn.feedback(plant * pid(), 1),
        "The same, held at 0.05 s": mn.feedback(
            ct.c2d(plant, 0.05) * ct.c2d(pid(), 0.05, "tustin")
        ),
        "10 states, 4 Parameters, a fast filter": specified.ten_states(),
    }
    columns = "Gap / final value", "Overshoot: attained, proved", "Time", "Of the sampling"
    table("Step bands", "Loop", *columns)
    for name, loop in loops.items():
        step, ours = timed(partial(mn.worst_case_step, loop))
        times = step.time if loop.dt else np.linspace(0, step.time[-1], 500)
        sampling = partial(mn.ss(loop).samples, SAMPLES, 0)
        theirs = timed(lambda f=sampling, t=times: [ct.step_response(x, t) for x in f()])[1]
        overshoot = ", ".join(f"{x:.2f}%" for x in step.overshoot)
        row(name, f"{step.gap:.2%}", overshoot, ms(ours), f"{ours / theirs:.3f}")
