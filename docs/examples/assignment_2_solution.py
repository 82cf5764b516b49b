"""A solution of the second assignment: a servo with a neglected lag."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_multinoise as mn

s = mn.tf("s")
k = mn.Parameter("k", 2, percent=25)
model = k / (s * (0.5 * s + 1))

# 1. The lag's relative error is -tau s / (tau s + 1), whose gain grows with tau.
W = 0.1 * s / (0.1 * s + 1)
omega = np.logspace(-1, 3, 200)
for tau in (0.02, 0.05, 0.1):
    plt.loglog(omega, abs((1 / (tau * s + 1) - 1)(1j * omega)), label=f"Error for tau = {tau}")
plt.loglog(omega, abs(W(1j * omega)), "k--", label="Weight W")
plt.gca().set(xlabel="Frequency [rad/s]", ylabel="Gain")
plt.legend()
G = model * (1 + W * mn.UncertainDynamics("delta"))

# 2. By the small-gain theorem, the margin for delta alone is 1 over the peak gain of W T.
T = mn.feedback(6 * G, 1)
small_gain = 1 / ct.linfnorm((W * T).nominal)[0]
delta_margin = mn.robust_margin(T.fix(k=2))
print(f"2. Small-gain theorem: {small_gain:.4f}. Proved: {delta_margin.scale:.4f}")

# 3. By Routh's test, the loop with the true lag is stable if 6 k < 2 + 1 / tau. That fails for
# k = 2.5 and tau = 0.1, so the verdict is not merely due to the many plants that delta adds.
margin = mn.robust_margin(T)
worst_pole = T.at(**margin.worst_parameters).poles().real.max()
print("3.", margin, f"The worst plant has a pole with the real part {worst_pole:.2g}", sep="\n")

# 4. A soft goal for tracking, and two hard ones for robustness.
kp, kd = mn.Parameter("kp", 1, range=(0, 20)), mn.Parameter("kd", 0.5, range=(0, 10))
C = kp + kd * s / (0.02 * s + 1)
S = 1 / (1 + C * G)
hard = [mn.goals.Gain(S, 1.8), mn.goals.DiskMargins(C * G, phase_deg=35)]
tuned = mn.robust_tune([mn.goals.Gain(S, s / 4)], [kp, kd], require=hard)
print("4.", tuned, sep="\n")

# 5. A bound on delta's peak gain does not bound its step response, so the lag is a Parameter here.
lag = mn.Parameter("tau", 0.05, range=(0.02, 0.1))
loop = mn.feedback(C.fix(**tuned.values) * model / (lag * s + 1), 1)
step = mn.worst_case_step(loop)
print("5.", step, sep="\n")
plt.figure()
step.plot()
plt.show()
