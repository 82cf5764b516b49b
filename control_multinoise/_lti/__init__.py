"""Linear systems without noise: norms, integral action, Riccati games and LMIs.

It may import `_meansquare`, for its Lyapunov solvers, and `_linalg`.
"""
