"""Transfer functions as the formulas that were typed: arithmetic, realization and polynomials.

It may import `uncertain_model` and what lies below `_model`, but not `interconnection`.
"""
