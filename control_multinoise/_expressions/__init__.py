"""Expression graphs of Parameters, and the arithmetics in which they are evaluated.

Those are floating point, intervals, Taylor models and exact polynomials. It may import `_linalg`.
"""
