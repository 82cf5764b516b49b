"""Numerical linear algebra: dense helpers, extended and exact arithmetic, and the LMI solver.

It imports nothing else of the package.
"""
