"""From a log to a controller.

The certainty-equivalent gain trusts the estimate, and gives no sign when it fails. A robust design
is proved for a 95% confidence region, and refuses when no gain can be.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import control_multinoise as mn

A, B = np.array([[1, 0.1], [1, 1]]), np.array([0, 0.1])  # The true pendulum.
Q, R = np.eye(2), 1
LENGTHS = 10, 20, 40, 160
TRIALS = 60
BOX_TRIALS = 5  # A design for the box takes far longer.
rng = np.random.default_rng(0)


def record(steps):
    """A log of the pendulum under a rough controller, with small random pushes."""
    x, rows = np.zeros(2), []
    for _ in range(steps + 1):
        torque = -30 * x[0] - 10 * x[1] + rng.standard_normal()
        rows.append((*x, torque))
        x = A @ x + B * torque + [0.003, 0.1] * rng.standard_normal(2)
    return pd.DataFrame(rows, 0.1 * np.arange(steps + 1), ["angle", "rate", "torque"])


def fails(K):
    return max(abs(np.linalg.eigvals(A - np.outer(B, K)))) >= 1


def estimate(steps, region):
    log = record(steps)
    return mn.estimate_model(log[["angle", "rate"]], log["torque"], region=region)


def trusting_fails(steps):
    return fails(mn.mlqr(estimate(steps, "ellipsoid")[0].nominal, Q, R)[0])


def is_proved(steps, region):
    sys, bounds = estimate(steps, region)
    try:
        proved_gains.append(mn.robust_design(sys, Q, R, bounds=bounds).K)
    except mn.UnstabilizableError:
        return False
    return True


proved_gains, shares = [], pd.DataFrame(index=pd.Index(LENGTHS, name="Steps of data"))
for name, trial, count in (
    ("Certainty equivalence fails", trusting_fails, TRIALS),
    ("The ellipsoid gives a proof", lambda steps: is_proved(steps, "ellipsoid"), TRIALS),
    ("The box gives a proof", lambda steps: is_proved(steps, "box"), BOX_TRIALS),
):
    shares[name] = [np.mean([trial(steps) for _ in range(count)]) for steps in LENGTHS]
print(shares.round(2).to_string())
print(
    f"Of {len(proved_gains)} proved gains, {sum(map(fails, proved_gains))} fail on the true plant"
)
axis = shares.plot(logx=True, marker="o", ylabel="Share of the experiments", figsize=(6.4, 3.6))
axis.set_xticks(LENGTHS, LENGTHS)
axis.minorticks_off()
plt.show()
