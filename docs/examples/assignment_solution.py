"""A solution of the first assignment: a levitating magnet."""

import numpy as np

import control_multinoise as mn

Q, R = np.eye(2), 1

# 1. E[x^2] is multiplied by 0.8^2 + variance in each step, so the limit is 1 - 0.64. At 0.5 nearly
# all of E[x^2] comes from paths so rare that 1,000 trials seldom hold one.
variance_limit = mn.stability_limit(0.8, noise=mn.NoiseTerm(A=1))
scalar = mn.mnss(0.8, 1, noise=mn.NoiseTerm(A=1, variance=0.5))
_, mean, covariance = mn.moment_response(scalar, 30, initial_state=1)
second_moment = covariance[0, 0, -1] + mean[0, -1] ** 2
simulated = np.mean(
    mn.monte_carlo_response(scalar, 30, initial_state=1, rng=0).states[0, :, -1] ** 2
)
print(f"1. limit {variance_limit:.2f}; E[x] = {mean[0, -1]:.4f}, E[x^2] = {second_moment:.1f}")
print(f"   1,000 paths give E[x^2] = {simulated:.3f}")

# 2. A weight of zero holds the coil's term at its nominal value.
field = mn.NoiseTerm(A=[[0, 0], [1, 0]], name="field")
coil = mn.NoiseTerm(B=[0, 1], name="coil")
magnet = mn.ss([[0, 1], [4, 0]], [0, 1], noise=[field, coil]).sample(0.05, method="euler")
K_plain, S_plain, _ = mn.mlqr(magnet.nominal, Q, R)
field_margin = mn.robust_margin(magnet, K_plain, weights=[1, 0])
radius = max(abs(magnet.closed_loop(K_plain).perturbed(field_margin.worst_case).poles()))
print(
    f"2. the field may be wrong by {field_margin.bounds[0]:.3f}; there the radius is {radius:.6f}"
)

# 3. With one input, only the unstable poles decide the critical loss.
critical_loss, too_much = 0, 1
while too_much - critical_loss > 1e-5:
    loss = (critical_loss + too_much) / 2
    try:
        mn.mlqr(mn.packet_loss(magnet.nominal, loss), Q, R)
        critical_loss = loss
    except mn.UnstabilizableError:
        too_much = loss
lossy = mn.packet_loss(magnet.nominal, 0.6)
survives = [
    mn.is_mean_square_stable(lossy.closed_loop(K)) for K in (K_plain, mn.mlqr(lossy, Q, R)[0])
]
print(f"3. critical loss {critical_loss:.4f}; 1 / p^2 = {max(abs(magnet.poles())) ** -2:.4f}")
print(f"   stable at 60%: plain gain {survives[0]}, designed gain {survives[1]}")

# 4. An upper scale below 1 means that the box holds an unstable plant.
box = [3, 0.3]
plain_margin = mn.robust_margin(magnet, K_plain, weights=box)
design = mn.robust_design(magnet, Q, R, bounds=box)
print(f"4. the plain gain fails at {plain_margin.upper_scale:.2f} of the box")
print(
    f"   K = {design.K.round(2)} costs {np.trace(design.S) / np.trace(S_plain):.2f} times as much"
)

# 5. Theorem 4.1 has one Lyapunov matrix for its box, so there the errors may also vary in time.
theorem = mn.robust_margin(magnet, design.K, weights=box, method="auxiliary")
print(
    f"5. Theorem 4.1 proves {theorem.scale:.3f} of the box, the default {design.margin.scale:.3f}"
)
