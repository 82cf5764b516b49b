"""The paper's Table 1.

The table of Gravell, Mohajerin Esfahani and Summers (2020), and what the true margins are.
The model of an inverted pendulum has a mass constant of 5. The real one has 10.
"""

import numpy as np

import control_multinoise as mn

mass = mn.NoiseTerm(A=[[0, 0], [1, 0]], name="mass")
model = mn.mnss([[1, 0.1], [0.5, 1]], [[0], [0.1]], dt=0.1, noise=mass)
true_mu = 0.5  # The error in A[1, 0]: the missing 5 of mass, times the period.
Q, R = np.eye(2), 1

# The algorithms' limits are not attained. These backoffs stop where the paper's iteration did.
first = mn.robust_design(model, Q, R, method="shared", one_sided=True, backoff=0.0186038)
second = mn.robust_design(model, Q, R, method="auxiliary", backoff=0.0073234)
designs = {
    "Open loop": (np.zeros((1, 2)), None),
    "Certainty equivalent": (mn.mlqr(model.nominal, Q, R)[0], None),
    "Algorithm 1": (first.K, first.margin.bounds[0]),
    "Algorithm 2": (second.K, second.margin.bounds[0]),
}


def radius(K, mu):
    return max(abs(model.closed_loop(K).perturbed(mu).poles()))


def cut(value):
    """The paper cuts its figures off instead of rounding them."""
    return f"{np.floor(value * 1000) / 1000:.3f}"


columns = [["Table 1", "K (u = -K x)", "radius, true", "radius, nominal", "bound", "worst radius"]]
for name, (K, bound) in designs.items():
    gain = f"[{K[0, 0]:.4f}, {K[0, 1]:.4f}]"
    column = [name, gain, cut(radius(K, true_mu)), cut(radius(K, 0)), "-", "-"]
    if bound is not None:
        column[4:] = cut(bound), cut(max(radius(K, mu) for mu in np.linspace(0, bound)))
    columns.append(column)
for label, *cells in zip(*columns, strict=True):
    print(f"{label:16}" + "".join(map(str.rjust, cells, (17, 22, 21, 21))))

print("\nThe gain of Algorithm 2 tolerates more than the algorithm proves:")
print(mn.robust_margin(model, second.K))
