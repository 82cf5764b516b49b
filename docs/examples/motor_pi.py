"""A motor's PI controller.

It is tuned so that even the slowest plant in the ranges settles fast.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_multinoise as mn

R, L = mn.Parameter("R", 2, percent=40), mn.Parameter("L", 0.5, percent=40)
J, b = mn.Parameter("J", 0.02, percent=30), mn.Parameter("b", 0.2, percent=50)
K = mn.Parameter("K", 0.015, percent=20)
motor = mn.ss([[-b, K], [-K, -R]], [0, 1], [1, 0], 0, E=np.diag([J, L]))
s = mn.tf("s")

kp, ki = mn.Parameter("kp", 150, range=(1, 200)), mn.Parameter("ki", 600, range=(1, 1000))
loop = mn.feedback((kp + ki / s) * motor, 1)
tuned = mn.robust_tune(loop, [kp, ki], objective="decay")
print(tuned)

before = loop.fix(kp=150, ki=600)
figure, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 3), layout="constrained")
for axis, title, each in zip(axes, ("Before", "Tuned"), (before, tuned.loop), strict=True):
    for plant in each.samples(40, rng=0):
        axis.plot(*ct.step_response(plant, 3), color="tab:blue", alpha=0.4, linewidth=0.8)
    axis.set(title=title, xlabel="Time [s]")
axes[0].set_ylabel("Speed [rad/s]")
plt.show()
