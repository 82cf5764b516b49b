"""From data to a controller, many times over: how often does each gain stabilize the true plant?

The certainty-equivalent gain trusts the estimate. The robust design is proved for a 95%
confidence box, and refuses when no gain can be.
"""

import numpy as np

import control_multinoise as mn

A, B = np.array([[1, 0.1], [1, 1]]), np.array([[0], [0.1]])  # The true pendulum.
Q, R = np.eye(2), 1
EXPERIMENTS = 20
rng = np.random.default_rng(0)


def experiment(runs):
    """Short runs with random pushes, since the pendulum soon falls: (signal, run, time)."""
    u, x = rng.standard_normal((1, runs, 5)), np.zeros((2, runs, 6))
    x[:, :, 0] = 0.03 * rng.standard_normal((2, runs))
    for t in range(5):
        x[:, :, t + 1] = A @ x[:, :, t] + B @ u[:, :, t]
        x[1, :, t + 1] += 0.1 * rng.standard_normal(runs)  # A disturbing torque.
    return x, u


def stabilizes(K):
    return max(abs(np.linalg.eigvals(A - B @ K))) < 1


counts = {}
print(f"Of {EXPERIMENTS} experiments   certainty equivalent   robust design")
print("steps of data        stable  unstable       stable  unstable  refused")
for runs in (2, 8, 100):
    trusting = robust = refused = 0
    for _ in range(EXPERIMENTS):
        sys, bounds = mn.estimate_model(*experiment(runs), dt=0.1)
        trusting += stabilizes(mn.mlqr(sys.nominal, Q, R)[0])
        try:
            robust += stabilizes(mn.robust_design(sys, Q, R, bounds=bounds).K)
        except mn.UnstabilizableError:
            refused += 1
    counts[5 * runs] = (
        trusting,
        EXPERIMENTS - trusting,
        robust,
        EXPERIMENTS - robust - refused,
        refused,
    )
    print("{:13}{:14}{:10}{:13}{:10}{:9}".format(5 * runs, *counts[5 * runs]))
