"""Fixed-structure synthesis: tunable Parameters, and compensators of a given order.

It may import `minimax`, `_analysis` and all below that.
"""
