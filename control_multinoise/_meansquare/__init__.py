"""The equations of multiplicative noise: Lyapunov, Riccati, estimators and moments.

It may import `_linalg`.
"""
