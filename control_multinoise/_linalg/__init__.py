"""Numerical linear algebra: dense helpers, extended and exact arithmetic, and the LMI solver.

Of the package, it imports only `_deadline`.
"""
