"""A motor's PID under three goals.

It should reject slow disturbances and roll off past 10 rad/s. Its poles must be well damped, and
not too fast for the drive. The motor and the goals are from MathWorks' example of robust tuning.
"""

import matplotlib.pyplot as plt

import control_multinoise as mn

s, P = mn.tf("s"), mn.Parameter
R, L, b = P("R", 2, percent=40), P("L", 0.5, percent=40), P("b", 0.2, percent=50)
J, K = P("J", 0.02, percent=20), P("K", 0.015, range=(0.012, 0.019))
motor = K / ((L * s + R) * (J * s + b) + K**2)

start = {"kp": 10, "ki": 20, "kd": 1, "tf": 0.1}
kp, ki, kd, tf = (P(name, value) for name, value in start.items())
loop_gain = motor * (kp + ki / s + kd * s / (tf * s + 1))
S, T = 1 / (1 + loop_gain), loop_gain / (1 + loop_gain)

soft = [mn.goals.Gain(S, 1.25 * s / (s + 2)), mn.goals.Gain(T, 10 / s)]
hard = [mn.goals.Poles(T, decay=0.1, damping=0.5, frequency=50)]
tuned = mn.robust_tune(soft, [kp, ki, kd, tf], require=hard)
print(tuned)

figure, axes = plt.subplots(1, 2, sharey=True, figsize=(9, 3.5), layout="constrained")
steps = [mn.worst_case_step(T.fix(**values), 5) for values in (start, tuned.values)]
for axis, title, step in zip(axes, ("Before", "Tuned"), steps, strict=True):
    print(title, step, sep="\n")
    step.plot(axis, title=title)
plt.show()
