"""The distillation column.

Its two inputs are each 20% uncertain, and more so at high frequency (Skogestad and Postlethwaite,
Multivariable Feedback Control). A controller that inverts the plant is robustly stable, but its
performance collapses. One with four states, tuned for the worst case, meets the specification.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_multinoise as mn

s, I = mn.tf("s"), np.eye(2)
gain = np.array([[87.8, -86.4], [108.2, -109.6]])
errors = mn.append(mn.UncertainDynamics("reflux"), mn.UncertainDynamics("boilup"))
plant = gain / (75 * s + 1) * (I + (s + 0.2) / (0.5 * s + 1) * errors)
weight = 0.5 * (10 * s + 1) / (10 * s + 1e-5)

inverse = 0.7 * (75 * s + 1) / (s + 1e-5) * np.linalg.inv(gain)
before = weight * mn.feedback(I, plant * inverse)
print(mn.worst_case_gain(before))

# One controller for each singular direction of the plant.
tunable, parts = [], []
for i, start in enumerate([(0.03, 0.1, 10, 1), (5, 0.05, 1, 1)]):
    k, a, b, c = (
        mn.Parameter(f"{x}{i}", y, range=(0, 100)) for x, y in zip("kabc", start, strict=True)
    )
    tunable += [k, a, b, c]
    parts.append(k * (s + a) * (s + b) / (s + 1e-6) / (s + c))
U, _, Vt = np.linalg.svd(gain)
tuned = mn.robust_tune(weight * mn.feedback(I, plant * Vt.T * mn.append(*parts) * U.T), tunable)
print(f"After tuning, the worst weighted sensitivity is at most {tuned.objective:.3f}")

# Mu for robust performance is that of the loop with one more block.
performance = mn.UncertainDynamics("performance", (2, 2))
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for axis, title, loop in zip(axes, ("Inverse", "Tuned"), (before, tuned.loop), strict=True):
    mn.robust_margin(mn.feedback(loop, performance)).plot(axis, title=f"{title} controller")
plt.show()
