"""Packet loss.

Control over a link that loses packets: how many may be lost, and what ignoring it costs.
The plant is the dual of an example by Sinopoli et al. (2004). With its one unstable pole at 1.25,
it can be stabilized exactly while fewer than 1 / 1.25**2 = 64% of the packets are lost.
"""

import numpy as np

import control_multinoise as mn

plant = mn.mnss([[1.25, 0, 0], [1, 0.9, 0], [0, 7, 0.6]], [1, 0, 2])
Q, R = np.eye(3), 1
naive = mn.mlqr(plant, Q, R)[0]

print("loss   mean-square radius: ignoring it   designed for it")
for loss in (0.1, 0.3, 0.5, 0.63, 0.65):
    lossy = mn.packet_loss(plant, loss)
    try:
        K = mn.mlqr(lossy, Q, R)[0]
        designed = f"{mn.mean_square_radius(lossy.closed_loop(K)):.3f}"
    except mn.UnstabilizableError:
        designed = "no gain exists"
    print(f"{loss:4.0%}   {mn.mean_square_radius(lossy.closed_loop(naive)):31.3f}   {designed:>15}")
