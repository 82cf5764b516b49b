"""System identification: reading logs, least squares, confidence regions and residual tests.

It may import `_support` and `_linalg`.
"""
