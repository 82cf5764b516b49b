"""The mean-variance portfolio.

Four periods, with the figures of Li and Ng (2000).
Wealth earns 4% without risk. The amounts u in three risky assets earn a random excess on top, which
is noise on B. The least variance for a given mean comes from steering the wealth to a target, so
the state is the wealth less what would grow to that target without risk.
"""

import numpy as np

import control_multinoise as mn

periods, growth = 4, 1.04
excess = np.array([0.122, 0.206, 0.188])
covariance = np.array([[146, 187, 145], [187, 854, 104], [145, 104, 289]]) / 1e4

noise = mn.covariance_noise(np.pad(covariance, (1, 0)), 1, 3)  # Of [A B], in which A is certain.
market = mn.mnss(growth, [excess], noise=noise)
K, S = mn.mlqr_finite(market, 0, 0, horizon=periods, Qf=1)
print("Invest, for each unit of shortfall:", K[0, :, 0].round(4))

frontier = []
print("target   final wealth: mean   deviation")
for target in (1.5, 2, 3):
    shortfall = target / growth**periods - 1
    final = mn.moment_response(market, periods, initial_state=-shortfall, K=K)
    frontier.append((target + final.mean[0, -1], final.covariance[0, 0, -1] ** 0.5))
    print(f"{target:6.1f}   {frontier[-1][0]:18.3f}   {frontier[-1][1]:9.3f}")
