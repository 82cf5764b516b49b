"""Robust controller design: state feedback, and controllers of a fixed structure.

Both use the optimizer in `minimax`, and trust it with nothing: each result goes to `_analysis` for
its proof. It may import `_analysis` and all below it.
"""
