"""A controller that learns: log, estimate, design, repeat.

While the log is short, the robust gain guards against a wide region of plants. The region shrinks
as data arrive, and the gain tends to the optimal one. Certainty equivalence trusts each estimate.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_multinoise as mn

A, B = np.array([[1, 0.1], [1, 1]]), np.array([[0], [0.1]])  # The true pendulum.
Q, R, NOISE = np.eye(2), np.eye(1), np.array([0.003, 0.1])
ROUGH = np.array([[30, 10]])  # It holds the pendulum up during the first experiment.
EPISODES, RUNS = (10, 10, 20, 40, 80, 160, 320, 640), 50


def robust(sys, region):
    try:
        return mn.robust_design(sys, Q, R, bounds=region).K
    except mn.UnstabilizableError:  # No gain is proved for the whole region yet.
        return mn.robust_design(sys, Q, R, weights=region).K


def trusting(sys, region):
    return ct.dlqr(sys.A, sys.B, Q, R)[0]


def cost(K):
    """The mean cost of a step on the true plant."""
    if max(abs(np.linalg.eigvals(A - B @ K))) >= 1:
        return np.inf
    return np.diag(ct.dlyap((A - B @ K).T, Q + K.T @ R @ K)) @ NOISE**2


def learn(design, rng):
    """The cost of the gain after each episode. An operator takes over from one that fails."""
    K, states, inputs, costs = ROUGH, [], [], []
    for steps in EPISODES:
        x, u = np.zeros((2, steps + 1)), rng.standard_normal((1, steps))
        for t in range(steps):
            u[:, t] -= K @ x[:, t]
            x[:, t + 1] = A @ x[:, t] + B @ u[:, t] + NOISE * rng.standard_normal(2)
        states.append(x)
        inputs.append(u)
        K = design(*mn.estimate_model(states, inputs, region="ellipsoid"))
        costs.append(cost(K))
        K = K if costs[-1] < np.inf else ROUGH
    return costs


optimum, logged, results = cost(ct.dlqr(A, B, Q, R)[0]), np.cumsum(EPISODES), {}
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for name, design in (("Robust", robust), ("Certainty equivalence", trusting)):
    costs = np.array([learn(design, np.random.default_rng(run)) for run in range(RUNS)]) / optimum
    results[name] = costs
    low, median, high = np.quantile(costs, [0.25, 0.5, 0.75], axis=0, method="nearest")
    left.loglog(logged, median, "o-", label=name)
    left.fill_between(logged, low, high, alpha=0.2)
    right.semilogx(logged, 100 * np.isinf(costs).mean(0), "o-")
    print(f"{name}: {np.isinf(costs).sum()} of {costs.size} gains fail; at last {median[-1]:.3f}")
left.axhline(1, color="black", linestyle="--", label="Optimum for the true plant")
left.set(xlabel="Steps logged", ylabel="Cost / optimum (median and quartiles)")
right.set(xlabel="Steps logged", ylabel="Gains that are unstable (%)")
left.set_yticks([1, 2, 3, 5], [1, 2, 3, 5])
left.minorticks_off()
left.legend()
plt.show()
