"""A pendulum over a lossy network, with a noisy sensor.

Commands and measurements are lost at random, and the controller is not told which. Plain LQG for
the mean plant then loses mean-square stability, where the right compensator keeps it.
"""

import control as ct
import numpy as np

import control_multinoise as mn

pendulum = ct.c2d(mn.ss([[0, 1], [9.81, -0.1]], [0, 1], [1, 0], 0), 0.05)
lossy = mn.packet_loss(pendulum, 0.2, outputs=0.2)
Q, R, W, V = np.diag([100, 1]), 0.01, np.diag([0, 1e-4]), 1e-6

design = mn.mlqg(lossy, Q, R, W, V)
designs = {"plain LQG": mn.mlqg(lossy, Q, R, W, V, noise=[]), "mlqg": design}
radii = {}
for name, each in designs.items():
    radii[name] = mn.mean_square_radius(ct.feedback(lossy, each.controller))
    print(f"{name:10} mean-square radius {radii[name]:.3f}")

# Recovery from a tilt of 0.1 rad: the exact moments, and paths with real losses.
loop, tilt = ct.feedback(lossy, design.controller), [0.1, 0, 0, 0]
moments = mn.moment_response(loop, 0.5, initial_state=tilt)
paths = mn.monte_carlo_response(loop, 0.5, initial_state=tilt, trials=20_000, rng=0)
exact, simulated = moments.covariance[0, 0, -1] ** 0.5, paths.states[0, :, -1].std()
print(f"Spread of the angle after 0.5 s: {exact:.4f} rad; simulated, {simulated:.4f}")
