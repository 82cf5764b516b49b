"""A PI controller for a process with uncertain dead time.

The gain, the time constant and the delay are each between 2 and 3. The proofs are about the true
delay. A first-order Pade model of it would promise a far larger margin than the loop has.
"""

import matplotlib.pyplot as plt

import control_multinoise as mn

s = mn.tf("s")
k, tau, theta = (mn.Parameter(name, 2.5, range=(2, 3)) for name in ("k", "tau", "theta"))
lag = k / (tau * s + 1)
kp, ki = mn.Parameter("kp", 0.2, range=(0, 1)), mn.Parameter("ki", 0.08, range=(0, 1))
controller = kp + ki / s
S = 1 / (1 + controller * lag * mn.delay(theta))

margin = mn.robust_margin(S.fix(kp=0.2, ki=0.08))
print(margin)
pade = (1 - theta * s / 2) / (1 + theta * s / 2)
by_pade = mn.robust_margin(mn.feedback(controller * lag * pade, 1).fix(kp=0.2, ki=0.08))
print(f"A first-order Pade model promises {by_pade.scale:.3g}")

# The weight asks for a sensitivity below 2, and for a bandwidth of 0.1 rad/s.
weight = (s / 2 + 0.1) / (s + 1e-3)
tuned = mn.robust_tune(weight * S, [kp, ki])
print(tuned.values, f"give a weighted sensitivity of at most {tuned.objective:.3f}")
mn.worst_case_gain(S.fix(**tuned.values)).plot(title="The sensitivity after tuning")
plt.show()
