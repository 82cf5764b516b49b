"""A hand reaches for a target, with a muscle whose noise grows with the command.

The model is after Todorov, Neural Computation 17 (2005). Hard pushes would scatter the hand, so the
best movement is smooth, with the bell-shaped speed that people show.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_multinoise as mn

# The states are position, speed, force, the muscle's activation, and the target.
A = np.diag([1, 1, 0.75, 0.75, 1]) + np.diag([0.01, 0.01, 0.25, 0], 1)
B, sensed = [0, 0, 0, 0.25, 0], ["position", "speed", "force"]
muscle = mn.NoiseTerm(B=B, variance=0.25)
arm = mn.mnss(A, B, np.eye(3, 5), 0, dt=0.01, noise=muscle, outputs=sensed)

# After 29 steps, the hand should rest on the target. Effort costs little.
miss = np.array([[1, 0, 0, 0, -1], [0, 0.2, 0, 0, 0], [0, 0, 0.02, 0, 0]])
V, start = np.diag([0.01, 0.1, 0.5]) ** 2, [0, 0, 0, 0, 0.1]
design = mn.mlqg_finite(arm, 0, 1e-5 / 29, 0, V, horizon=29, Qf=miss.T @ miss, initial_state=start)
print(design)

reaches = mn.monte_carlo_response(arm, 0.29, K=design, trials=30, rng=0)
figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for axis, name, paths in zip(axes, sensed, reaches.states, strict=False):
    axis.plot(reaches.time, paths.T, "C0", alpha=0.3)
    axis.set(xlabel="Time (s)", title=name.capitalize())
plt.show()
